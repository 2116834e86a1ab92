"""What sources, processors and sinks have in common."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self

from calorbus.api.clock import now_ns
from calorbus.api.panel import Panel
from calorbus.api.settings import Settings as BaseSettings

Level = Literal["info", "warning", "error"]
"""How serious an event is."""


class _EventParts(NamedTuple):
    time_ns: int
    level: Level
    message: str
    cell: str | None


class Event(_EventParts):
    """Something that a user should know of. It unpacks as `time_ns, level, message, cell`."""

    code: str = ""
    """The kind of event, such as `stuck_sensor`. Programs decide by this, since a message may be reworded."""

    def __new__(cls, time_ns: int, level: Level, message: str, cell: str | None, code: str = "") -> Self:
        event = super().__new__(cls, time_ns, level, message, cell)
        event.code = code
        return event


class RetryLater(Exception):
    """A passing fault. The host reports it and tries again, after `after_s` if that is given."""

    def __init__(self, message: str, after_s: float | None = None) -> None:
        super().__init__(message)
        self.after_s = after_s


class Plugin:
    """What sources, processors and sinks share: a name, settings, panels and events."""

    name: ClassVar[str] = ""
    """What the campaign file calls it. A class without a name of its own is a base class and is not registered."""
    Settings: ClassVar[type[BaseSettings]] = BaseSettings
    panels: Sequence[Panel] | None = None
    """Its plots; None for one per unit."""

    def __init__(self, settings: Any) -> None:
        self.settings = settings
        self._events: list[Event] = []
        self.said_once: dict[str, str] = {}
        """The message of each `once` key of `event`. The host keeps it. Remove a key to let it be said again."""

    def event(
        self,
        level: Level,
        message: str,
        *,
        time_ns: int | None = None,
        cell: str | None = None,
        code: str = "",
        once: str = "",
    ) -> None:
        """Add a row to the `events` stream, by default now and for every cell that this plugin serves.

        Of the events with the same `once` key only the first is added, also across restarts.
        """
        if once in self.said_once:
            return
        if once:
            self.said_once[once] = message
        self._events.append(Event(now_ns() if time_ns is None else int(time_ns), level, message, cell, code))

    def take_events(self) -> list[Event]:
        """The events since the last call. The host calls this."""
        events, self._events = self._events, []
        return events
