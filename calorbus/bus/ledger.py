"""The hub's books: which streams exist, how far each has come, and its rows."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from calorbus.bus import wire
from calorbus.bus.journal import Entry, Journal
from calorbus.bus.store import archive_in, journal_path
from calorbus.bus.streams import Stream

log = logging.getLogger(__name__)
_WIRE_KINDS = {"float": "f8", "int": "i8", "text": "text"}


class Ledger:
    def __init__(self, data_dir: Path) -> None:
        self.journal = Journal(journal_path(data_dir))
        self.archive = archive_in(data_dir)
        self.streams = {stream.topic: stream for stream in self.archive.streams()}
        self.archived = {topic: self.archive.end_row(topic) for topic in self.streams}
        self.heads = {topic: max(rows, self.journal.end_row(topic)) for topic, rows in self.archived.items()}
        """For each topic, the number of the next row to come."""
        self.edition = 0
        """Counts changes to the catalogue."""
        self._kinds = {topic: _kinds(stream) for topic, stream in self.streams.items()}
        self._staged: list[Entry] = []
        self._staged_heads: dict[str, int] = {}

    def declare(self, stream: Stream) -> None:
        """Enter a stream in the catalogue. It may gain fields later, but keeps its writer and its fields' kinds."""
        topic = stream.topic
        if known := self.streams.get(topic):
            if known.writer != stream.writer:
                raise ValueError(f"{topic} is written by '{known.writer}'; publish under another stream name")
            kinds = _kinds(stream)
            if changed := [name for name, kind in self._kinds[topic].items() if kinds.get(name, kind) != kind]:
                raise ValueError(f"field '{changed[0]}' of {topic} is stored as another kind; give it a new name")
            stream = replace(stream, fields=(*stream.fields, *(f for f in known.fields if f.name not in kinds)))
        elif twin := next((other for other in self.streams if other.casefold() == topic.casefold()), None):
            raise ValueError(f"{topic} differs from the stored {twin} only in letter case; rename it")
        if stream != known:
            self.archive.declare(stream)
            self.streams[topic], self._kinds[topic] = stream, _kinds(stream)
            self.heads.setdefault(topic, self.journal.end_row(topic))
            self.archived.setdefault(topic, 0)
            self.edition += 1

    def stage(self, topic: str, payload: bytes, believed_head: int) -> None:
        """Keep the rows of a block that are new, for the next commit.

        A publisher that believes the topic is further on than it is gets nothing stored, and resends from the
        true head. One that knows the head and still skips rows has lost them: that is a gap.
        """
        if topic not in self.streams:
            raise ValueError(f"{topic!r:.200} has not been declared")
        block, kinds = wire.inspect(payload), self._kinds[topic]
        if wrong := [name for name, column in block["columns"].items() if kinds.get(name) != column[0]]:
            raise ValueError(f"{topic} does not declare '{wrong[0]}' in that kind")
        head = self._staged_heads.get(topic, self.heads[topic])
        if believed_head > head or block["end_row"] <= head:
            return
        if block["first_row"] > head:
            log.warning("Rows %d to %d of %s never reached the hub.", head, block["first_row"] - 1, topic)
        elif block["first_row"] < head:
            payload = wire.encode(wire.decode(topic, payload).since(head))
        self._staged.append(Entry(topic, max(head, block["first_row"]), block["end_row"], payload))
        self._staged_heads[topic] = block["end_row"]

    def commit(self) -> list[Entry]:
        """Write all staged blocks with one flush of the disk. If that fails, they count as never received."""
        entries, heads = self._staged, self._staged_heads
        self._staged, self._staged_heads = [], {}
        if entries:
            self.journal.append(entries)
            self.heads.update(heads)
        return entries

    def read(self, cursors: Mapping[str, int], max_bytes: int) -> list[bytes]:
        """Topic and payload frames after the cursors, in the cursors' order, up to about `max_bytes`."""
        frames: list[bytes] = []
        for topic, cursor in cursors.items():
            if max_bytes > 0 and cursor < self.heads.get(topic, 0):
                for payload in self._payloads(topic, cursor, max_bytes):
                    frames += (topic.encode(), payload)
                    max_bytes -= len(payload)
        return frames

    def _payloads(self, topic: str, cursor: int, max_bytes: int) -> Iterable[bytes]:
        entries = self.journal.read(topic, cursor, max_bytes)
        if not entries or entries[0].first_row > cursor:
            archived = self.archive.read(topic, cursor)
            if archived and (not entries or archived.first_row < entries[0].first_row):
                return [wire.encode(archived)]
        return [entry.payload for entry in entries]

    def trim(self, topic: str) -> None:
        """Drop from the journal what the archive holds; consumers that are behind read it from there."""
        self.archived[topic] = self.archive.end_row(topic)
        self.journal.trim(topic, self.archived[topic])

    def close(self) -> None:
        self.journal.shrink()
        self.journal.close()


def _kinds(stream: Stream) -> dict[str, str]:
    return {field.name: _WIRE_KINDS[field.kind] for field in stream.fields}
