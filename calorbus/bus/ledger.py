"""The hub's books: which streams exist, how far each has come, and its rows."""

import math
import re
import time
from collections import OrderedDict
from collections.abc import Collection, Iterable, Mapping
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, NamedTuple

from calorbus.bus import wire
from calorbus.bus.archive import DamagedFile
from calorbus.bus.changes import ChangeLog
from calorbus.bus.history import declared_again
from calorbus.bus.journal import Entry, Journal
from calorbus.bus.rows import first_difference
from calorbus.bus.store import archive_in, journal_path, next_rows
from calorbus.bus.streams import Stream
from calorbus.bus.writers import Writers

MAX_STREAMS = 200_000
"""All revisions of a stream count as one."""
RETIRE_S = 300.0
"""A replaced revision stays in the books for this long after its last change, so that its newest file has lasted."""
_RETIRED_AT_ONCE = 200
_PAGE_BYTES = 200_000
_TOPIC = re.compile(r"([^/]{1,80}/){2,4}")
_WIRE_KINDS = {"float": "f8", "int": "i8", "text": "text"}


class Notice(NamedTuple):
    """Damage, loss or a refusal that has yet to be reported as an event."""

    code: str
    message: str


class Taken(ValueError):
    """Another writer holds the topic."""


class Clash(ValueError):
    """The topic has other rows under these numbers, from `row` on."""

    def __init__(self, topic: str, row: int) -> None:
        super().__init__(f"row {row} of {topic} is stored with other values; number new rows after the stored ones")
        self.row = row


class Ledger:
    """Takes blocks in, each row once, and gives them out by row number.

    A revision that a newer one has replaced is *retired* once it is archived: it leaves the books and the journal,
    so that old revisions cost nothing. It comes back if it is written or asked for.
    """

    def __init__(self, data_dir: Path) -> None:
        self.journal = Journal(journal_path(data_dir))
        self.archive = archive_in(data_dir)
        self.notices = [Notice("damaged_file", message) for message in self.archive.repair()]
        if self.journal.damaged:
            message = f"The journal was damaged and is kept as {self.journal.damaged}; spools refill it."
            self.notices.append(Notice("damaged_file", message))
        self.writers = Writers()
        self.streams: dict[str, Stream] = {}
        self.heads: dict[str, int] = {}
        """For each topic, the number of the next row to come."""
        self.archived: dict[str, int] = {}
        self.latest_ns: dict[str, int] = {}
        self.grown_s: dict[str, float] = {}
        """When each topic last got rows, by the monotonic clock."""
        self.missing_rows: dict[str, int] = {}
        self.changes = ChangeLog()
        """Of the topics' progress, and of the nodes' reports."""
        self._editions = ChangeLog()
        self._newest: dict[tuple[str, str, str], Stream] = {}
        self._replaced: OrderedDict[str, float] = OrderedDict()
        """The topics that are to be retired, with the times of their last changes, oldest first."""
        self._folded: dict[str, str] = {}
        self._told: dict[str, Notice] = {}
        self._staged: list[Entry] = []
        self._staged_ends: dict[str, tuple[int, int]] = {}
        for stream in self.archive.newest_streams():
            self._enter(stream)
        for topic in self.journal.topics():
            self.recall(topic)

    @property
    def edition(self) -> int:
        """Counts changes to the catalogue."""
        return self._editions.count

    def _enter(self, stream: Stream) -> None:
        topic = stream.topic
        if topic not in self.streams:
            self._count_archived(topic)
            self.grown_s[topic] = time.monotonic()
            self.heads[topic] = max(self.archived[topic], self.journal.end_row(topic))
            for entry in self.journal.read(topic, self.heads[topic] - 1, 1):
                self.latest_ns[topic] = _last_time_ns(wire.inspect(entry.payload))
        self._editions.note(topic)
        self.streams[topic], self._folded[topic.casefold()] = stream, topic
        older, newer = sorted([self._newest.get(stream.series, stream), stream], key=lambda each: each.revision)
        self._newest[stream.series] = newer
        if older.revision and older.topic != newer.topic:
            self._replaced[older.topic] = time.monotonic()

    def recall(self, topic: str) -> bool:
        """Whether the topic is known. A retired one is brought back into the books."""
        if topic not in self.streams and _TOPIC.fullmatch(topic):
            stream = self.archive.stream(topic)
            if stream and stream.topic == topic:
                self._enter(stream)
        return topic in self.streams

    def retire(self) -> None:
        """Retire some of the replaced revisions that are due."""
        now_s, retired = time.monotonic(), []
        due = takewhile(lambda topic: now_s - self._replaced[topic] >= RETIRE_S, self._replaced)
        for topic in list(islice(due, _RETIRED_AT_ONCE)):
            del self._replaced[topic]
            if self.archived[topic] == self.heads[topic] and topic not in self._staged_ends:
                retired.append(topic)
            else:
                self._replaced[topic] = now_s
        for topic in retired:
            for table in (self.streams, self.heads, self.archived, self.latest_ns, self.grown_s, self.missing_rows):
                table.pop(topic, None)
            del self._folded[topic.casefold()]
            self.changes.note(topic)
            self._editions.note(topic)
        if retired:
            self.journal.forget(retired)

    def _note_change(self, topic: str) -> None:
        self.changes.note(topic)
        if self._replaced.pop(topic, None) is not None:
            self._replaced[topic] = time.monotonic()

    def _count_archived(self, topic: str) -> None:
        pieces = self.archive.pieces(topic)
        end_row = pieces[-1].end_row if pieces else 0
        if end_row != self.archived.get(topic):
            self.archived[topic] = end_row
            self._note_change(topic)
        if missing := self.archived[topic] - sum(piece.end_row - piece.first_row for piece in pieces):
            self.missing_rows[topic] = max(missing, self.missing_rows.get(topic, 0))

    def declare(self, stream: Stream) -> None:
        """Enter a stream in the catalogue."""
        topic = stream.topic
        if self.recall(topic):
            stream = declared_again(stream, self.streams[topic], self.heads[topic])
            if stream == self.streams[topic]:
                return
        elif twin := self._folded.get(topic.casefold()):
            raise ValueError(f"{topic} differs from the stored {twin} only in letter case; rename it")
        elif stream.series not in self._newest and len(self._newest) >= MAX_STREAMS:
            raise ValueError(f"a hub holds at most {MAX_STREAMS} streams; split the campaign")
        self.archive.declare(stream)
        self._enter(stream)

    def catalogue_page(self, since: int) -> tuple[list[dict[str, Any]], int]:
        """Entries made after an edition, as many as are quick to send, and the edition that they reach."""
        page, page_bytes = [], 0
        for topic, edition in self._editions.after(since):
            if topic in self.streams:
                page.append(self.streams[topic].to_plain())
                page_bytes += len(wire.pack(page[-1]))
                if page_bytes > _PAGE_BYTES:
                    return page, edition
        return page, self.edition

    def admit(self, topic: str, writer: str) -> None:
        """Give the topic to this writer, unless another holds it. A writer without a name holds nothing."""
        if rival := self.writers.rival(topic, writer):
            message = f"A second writer of {topic} was refused ({writer or 'unnamed'}). It is written from {rival}."
            self._tell_once(topic, Notice("second_writer", message))
            raise Taken(f"another client publishes {topic}, from {rival}. Close that one, or use another name")
        if writer:
            self.writers.give(topic, writer)

    def _tell_once(self, topic: str, notice: Notice) -> None:
        if self._told.get(topic) != notice:
            self._told[topic] = notice
            self.notices.append(notice)

    def stage(self, topic: str, payload: bytes, believed_head: int, writer: str = "") -> None:
        """Keep the rows of a block that are new, for the next commit.

        A publisher that believes the topic is further on than it is gets nothing stored, and resends from the
        true head. One that knows the head and still skips rows has lost them: that is a gap. A measured row whose
        number is taken must equal the stored one. A derived row does so by its recipe.
        """
        if not self.recall(topic):
            raise ValueError(f"{topic!r:.200} has not been declared")
        block, kinds = wire.inspect(payload), _kinds(self.streams[topic])
        if wrong := [name for name, column in block["columns"].items() if kinds.get(name) != column[0]]:
            raise ValueError(f"{topic} does not declare '{wrong[0]}' in that kind")
        head = self._staged_ends[topic][0] if topic in self._staged_ends else self.heads[topic]
        if believed_head > head:
            return
        if block["first_row"] < head and not self.streams[topic].revision:
            self._check_repeat(Entry(topic, block["first_row"], block["end_row"], payload), writer)
        if block["end_row"] <= head:
            return
        self.admit(topic, writer)
        if block["first_row"] < head:
            payload = wire.encode(wire.decode(topic, payload).since(head))
        self._staged.append(Entry(topic, max(head, block["first_row"]), block["end_row"], payload))
        self._staged_ends[topic] = block["end_row"], _last_time_ns(block)

    def _check_repeat(self, sent: Entry, writer: str) -> None:
        topic = sent.topic
        if self.journal.read(topic, sent.first_row, 1) == [sent]:  # the usual case, without the cost of arrays
            return
        block = wire.decode(topic, sent.payload)
        for held in wire.decode_all(topic, self._held(sent)):
            if (row := first_difference(block, held)) is not None:
                self.admit(topic, writer)
                if not writer:  # it may be of an earlier release, and then does not number its rows again
                    message = f"Rows for {topic} were refused: other rows have their numbers. Has it two writers?"
                    self._tell_once(topic, Notice("second_writer", message))
                raise Clash(topic, row)

    def _held(self, sent: Entry) -> Iterable[bytes]:
        """The stored and the staged blocks that may have rows of the same numbers."""
        topic, row = sent.topic, sent.first_row
        while row < min(sent.end_row, self.heads[topic]):
            payloads = list(self._payloads(topic, row, len(sent.payload)))
            if not payloads:
                break
            yield from payloads
            row = wire.inspect(payloads[-1])["end_row"]
        yield from (entry.payload for entry in self._staged if entry.topic == topic)

    def commit(self) -> list[Entry]:
        """Write all staged blocks with one flush of the disk. If that fails, they count as never received."""
        entries, ends = self._staged, self._staged_ends
        self._staged, self._staged_ends = [], {}
        if entries:
            self.journal.append(entries)
        for topic, first_row, end_row, _ in entries:
            if missing := first_row - self.heads[topic]:
                self.missing_rows[topic] = self.missing_rows.get(topic, 0) + missing
                message = f"{missing} rows of {topic}, before row {first_row}, never reached the hub."
                self.notices.append(Notice("rows_lost", message))
            self.grown_s[topic] = time.monotonic()
            self.heads[topic], self.latest_ns[topic] = end_row, ends[topic][1]
            self._note_change(topic)
        return entries

    def read(self, cursors: Mapping[str, int], max_bytes: int, end_rows: Mapping[str, int]) -> list[bytes]:
        """Topic and payload frames after the cursors, in their order, up to about `max_bytes` and any `end_rows`."""
        frames: list[bytes] = []
        for topic, cursor in cursors.items():
            if max_bytes > 0 and cursor < self.heads.get(topic, 0):
                for payload in self._payloads(topic, cursor, max_bytes, end_rows.get(topic, math.inf)):
                    frames += (topic.encode(), payload)
                    max_bytes -= len(payload)
        return frames

    def _payloads(self, topic: str, cursor: int, max_bytes: int, end_row: float = math.inf) -> Iterable[bytes]:
        try:
            found = next_rows(self.journal, self.archive, topic, cursor, max_bytes, end_row)
        except DamagedFile as damage:
            self.notices.append(Notice("damaged_file", self.archive.set_aside(damage.path)))
            self._count_archived(topic)
            return self._payloads(topic, cursor, max_bytes, end_row)
        return found if isinstance(found, list) else [payload for _, payload in wire.encode_all(found)]

    def trim(self, topics: list[str], spared: Collection[str] = ()) -> None:
        """Note what the archive now holds, and drop from the journal what it held the time before.

        So the newest file's rows are still here, should a power cut tear it. The topics in `spared` have a spare
        copy of that file instead, and leave the journal.
        """
        before = {topic: self.archived[topic] for topic in topics}
        for topic in topics:
            self._count_archived(topic)
        end_rows = {topic: rows for topic, rows in before.items() if rows < self.archived[topic]}
        self.journal.trim(end_rows | {topic: self.archived[topic] for topic in spared})


def _kinds(stream: Stream) -> dict[str, str]:
    return {field.name: _WIRE_KINDS[field.kind] for field in stream.fields}


def _last_time_ns(block: Mapping[str, bytes]) -> int:
    return int.from_bytes(block["time_ns"][-8:], "little", signed=True)
