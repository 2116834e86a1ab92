"""Events as pages need them: the newest, each told once with how often it has happened."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from calorbus.api import Rows
from calorbus.api.plugin import Level
from calorbus.runtime.events import NOTE
from calorbus.runtime.monitoring.announcer import OVER
from calorbus.runtime.monitoring.recent_warnings import ALL_CLEAR

KEPT = 50
_MOST_NOTES = 1000
_LONGEST_CHARS = 700
_LEVELS: dict[str, Level] = {"warning": "warning", "error": "error"}


class EventSummary(NamedTuple):
    """An event, and how often it has happened."""

    time_ns: int
    """The last time that it happened."""
    cell: str
    source: str
    level: Level
    message: str
    times: int
    code: str = ""

    @property
    def text(self) -> str:
        """The message, with its count if it was repeated."""
        return self.message if self.times == 1 else f"{self.message} ({self.times:,} times)"

    def repeats(self, text: str) -> bool:
        """Whether a page that shows `text` would say the same thing twice with this event."""
        return bool(text) and (self.message in text or text in self.message)

    def tells_of(self, alarm: "EventSummary") -> bool:
        """Whether this event is about the rule of a raised alarm, on its cell."""
        return self.cell == alarm.cell and self.message.startswith(f"Alarm '{alarm.source}' is ")


class EventSummaries:
    """One writer's events about a cell, but for notes. Levels are kept apart, so that no chatter hides an error."""

    def __init__(self, cell: str) -> None:
        self._cell = cell
        self._by_level: dict[str, dict[str, EventSummary]] = {}

    def add(self, rows: Rows) -> None:
        """Take the writer's next events."""
        columns = (rows.time_ns.tolist(), rows["source"], rows["level"], rows["message"], _codes(rows))
        for time_ns, source, level, message, code in zip(*columns, strict=True):
            if code == NOTE:
                continue
            message = message if len(message) <= _LONGEST_CHARS else f"{message[:_LONGEST_CHARS]}…"
            level = _LEVELS.get(level, "info")
            kept = self._by_level.setdefault(level, {})
            before = kept.pop(message, None)
            times = before.times + 1 if before else 1
            kept[message] = EventSummary(time_ns, self._cell, source, level, message, times, code)
            if len(kept) > KEPT:
                del kept[next(iter(kept))]

    def kept(self) -> list[EventSummary]:
        """The newest events of each level."""
        return [summary for kept in self._by_level.values() for summary in kept.values()]


class Notes:
    """The lab notes among one writer's events. Each stands alone and whole."""

    def __init__(self, cell: str) -> None:
        self._cell = cell
        self._notes: deque[EventSummary] = deque(maxlen=_MOST_NOTES)

    def add(self, rows: Rows) -> None:
        """Take the writer's next events."""
        columns = (rows.time_ns.tolist(), rows["source"], rows["message"], _codes(rows))
        for time_ns, source, message, code in zip(*columns, strict=True):
            if code == NOTE:
                self._notes.append(EventSummary(time_ns, self._cell, source, "info", message, 1, code))

    def kept(self) -> list[EventSummary]:
        """The notes that were written last."""
        return list(self._notes)


class RaisedAlarms:
    """A cell's alarms that are still raised, however long ago that happened."""

    def __init__(self, cell: str) -> None:
        self._cell = cell
        self._by_rule: dict[str, EventSummary] = {}

    def add(self, rows: Rows) -> None:
        """Take the next changes of the cell's alarms."""
        columns = (rows[name] for name in ("rule", "active", "message"))
        for time_ns, rule, active, message in zip(rows.time_ns.tolist(), *columns, strict=True):
            before = self._by_rule.pop(rule, None)
            if active:
                since_ns = before.time_ns if before else time_ns
                self._by_rule[rule] = EventSummary(since_ns, self._cell, rule, "error", message, 1)

    def kept(self) -> list[EventSummary]:
        """Each raised alarm, with the rule's name as its source and the time that it was raised."""
        return list(self._by_rule.values())


def newest_first(writers: Iterable[EventSummaries | Notes | RaisedAlarms]) -> list[EventSummary]:
    """What several writers have kept, as one list."""
    return sorted((each for writer in writers for each in writer.kept()), key=lambda each: -each.time_ns)


def has_ended(warning: EventSummary, events: Iterable[EventSummary]) -> bool:
    """Whether a later event of the same writer says that the warning is over, or withdraws it."""
    later = (each for each in events if each.source == warning.source and each.time_ns > warning.time_ns)
    return any(each.code == warning.code + OVER or each.code.endswith(ALL_CLEAR) for each in later)


def _codes(rows: Rows) -> Iterable[str]:
    """Events that were stored before they had codes have none."""
    return rows["code"] if "code" in rows else [""] * len(rows)
