"""The `events` stream. Each writer has its own part of it, so that every topic keeps one writer."""

import logging
from collections.abc import Iterable, Mapping, Sequence

from calorbus.api.clock import now_ns
from calorbus.api.plugin import Event, Level, Plugin
from calorbus.bus.ports import Writer
from calorbus.bus.rows import Block, Rows
from calorbus.bus.streams import MAX_TEXT_BYTES, Field, Stream
from calorbus.runtime import checkpoint
from calorbus.runtime.faults import redact

log = logging.getLogger(__name__)
EVENTS = "events"
ALARMS = "alarms"
MONITOR = "monitor"
RESERVED_NAMES = (EVENTS, ALARMS, MONITOR)
"""Streams and writers of calorbus itself, whose names no source may take."""
SYSTEM = "_system"
"""The 'cell' under which calorbus reports on itself."""
NOTE = "note"
"""The code, and the writer, of the events that are lab notes."""
PROCESSOR_STUCK, PROCESSOR_WORKS = "processor_stuck", "processor_works"
_MAX_MESSAGE_CHARS = MAX_TEXT_BYTES // 4
_HUB_PATIENCE_S = 2.0
_SAID_ONCE = "said_once"
_FIELDS = (
    Field("level", "info, warning or error", kind="text"),
    Field("source", "The source, processor or node that reports", kind="text", key=True),
    Field("message", "What happened", kind="text"),
    Field("code", "The kind of event, for programs; may be empty", kind="text"),
)


def event_stream(cell: str, writer: str, revision: int = 0) -> Stream:
    """One writer's part of a cell's `events` stream."""
    return Stream(cell, EVENTS, _FIELDS, writer=writer, part=writer, revision=revision)


def processor_code(kind: str, stream: Stream) -> str:
    """The code of a worker's event about one processor of one cell, such as `processor_stuck:A1/heat`."""
    return f"{kind}:{stream.cell}/{stream.name}"


def event_rows(events: Sequence[Event], writer: str) -> Rows:
    """The events as rows. A message that is too long is cut."""
    return Rows(
        [event.time_ns for event in events],
        level=[str(event.level) for event in events],
        source=writer,
        message=[str(event.message)[:_MAX_MESSAGE_CHARS].encode(errors="replace").decode() for event in events],
        code=[str(event.code) for event in events],
    )


class EventLog:
    """A node's events about its cells, or about calorbus itself if it has none."""

    def __init__(self, publisher: Writer, writer: str, cells: Iterable[str] = ()) -> None:
        self._publisher, self._writer = publisher, writer
        self.streams = {cell: event_stream(cell, writer) for cell in list(cells) or [SYSTEM]}
        for stream in self.streams.values():
            publisher.declare(stream)
        self._numbered = False

    def blocks(self, events: Sequence[Event]) -> list[Block]:
        """The events as the next blocks of their topics, to be committed with the rows that they are about."""
        events = [Event(e.time_ns, e.level, redact(str(e.message)), e.cell, e.code) for e in events]
        for event in events:
            log.log(logging.getLevelNamesMapping().get(event.level.upper(), logging.INFO), "%s", event.message)
        blocks = []
        if events and not self._numbered:  # after a lost spool, the hub knows which row numbers are taken
            self._numbered = self._publisher.follow_hub([s.topic for s in self.streams.values()], _HUB_PATIENCE_S)
        for cell, stream in self.streams.items() if events else ():
            if own := [event for event in events if event.cell == cell or event.cell not in self.streams]:
                blocks.append(
                    Block(stream.topic, self._publisher.next_row(stream.topic), event_rows(own, self._writer))
                )
        return blocks

    def remind(self, plugin: Plugin) -> None:
        """Tell a new instance of this node's source or sink what the earlier ones have said once."""
        if saved := self._publisher.checkpoint(_SAID_ONCE):
            plugin.said_once = checkpoint.load(saved)

    def commit(self, plugin: Plugin, blocks: Sequence[Block] = (), notes: Mapping[str, bytes] | None = None) -> None:
        """Publish the plugin's new events together with these blocks and checkpoints, if there is anything."""
        notes = dict(notes or {})
        if events := plugin.take_events():
            notes[_SAID_ONCE] = checkpoint.dump(plugin.said_once)
        if blocks or notes:
            self._publisher.commit([*blocks, *self.blocks(events)], notes)

    def add(self, level: Level, message: str, code: str = "") -> None:
        """Publish one event now."""
        self._publisher.commit(self.blocks([Event(now_ns(), level, message, None, code)]))


class OpenFault:
    """The fault that was last reported of a plugin. It is kept in the spool, so that a restart does not forget it."""

    def __init__(self, publisher: Writer, key: str) -> None:
        self._publisher, self._key = publisher, f"fault:{key}"
        self.text = (publisher.checkpoint(self._key) or b"").decode()

    def change_to(self, text: str) -> bool:
        """Note the present fault, or with '' that there is none. True if that is news."""
        is_news, self.text = text != self.text, text
        if is_news:
            self._publisher.commit([], {self._key: text.encode(errors="replace")})
        return is_news
