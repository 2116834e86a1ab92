"""Stores that are written and read in one process, without a hub."""

import contextlib
import sqlite3
import time
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np

from calorbus.bus import wire
from calorbus.bus.archive import Archive
from calorbus.bus.history import declared_again
from calorbus.bus.journal import Entry, Journal
from calorbus.bus.rows import Block, joined
from calorbus.bus.streams import SHARES, Stream
from calorbus.errors import UserError

_HELD_BYTES, _HELD_OF_A_TOPIC_BYTES = 40 << 20, 10 << 20
"""Beyond either, the topic with the most rows in memory is written. More would give fewer and larger files."""
_MERGED_VALUES = 500_000
"""Only files that are smaller than this together are merged, so that nearly all rows are written once."""
_SPOOLED_BYTES = 32 << 10
"""Fewer rows than this, such as events, reach the spool in one step with their checkpoints, and stay as a copy."""
_FLUSH_EVERY_S = 60.0


class StoreFailure(BaseException):
    """The data folder has failed, as `__cause__` says. It is no `Exception`, lest it be taken for a plugin's fault."""


class MemoryStore:
    """A `Writer` and a `Reader` that keeps everything in memory."""

    def __init__(self) -> None:
        self.streams: dict[str, Stream] = {}
        self.heads: dict[str, int] = {}
        self.ended: set[str] = set()
        self.blocks: dict[str, list[Block]] = {}
        self._checkpoints: dict[str, bytes] = {}

    def declare(self, *streams: Stream) -> None:
        """Enter streams in the catalogue, or change their entries."""
        for stream in streams:
            self.streams[stream.topic] = stream
            self.heads.setdefault(stream.topic, 0)

    def commit(self, blocks: Iterable[Block], checkpoints: Mapping[str, bytes] | None = None) -> None:
        """Derived rows that were stored before are dropped. Measured rows go to the end of their topic."""
        for block in blocks:
            head, is_derived = self.heads[block.topic], self.streams[block.topic].revision
            new = block.since(head) if is_derived else Block(block.topic, head, block.rows)
            if len(new.rows):
                self._keep(new)
        self._checkpoints |= checkpoints or {}

    def _keep(self, block: Block) -> None:
        self.blocks.setdefault(block.topic, []).append(block)
        self.heads[block.topic] = block.end_row

    def checkpoint(self, key: str) -> bytes | None:
        """The last checkpoint that was committed under this key."""
        return self._checkpoints.get(key)

    def next_row(self, topic: str) -> int:
        """The number that the topic's next row gets."""
        return self.heads[topic]

    def follow_hub(self, topics: Iterable[str], timeout_s: float) -> bool:
        """New rows always follow the stored ones."""
        return True

    def flush(self, timeout_s: float, *, acknowledged: bool = True) -> bool:
        """There is nothing to wait for."""
        return True

    def fetch(self, cursors: Mapping[str, int], *, end_rows: Mapping[str, int] | None = None) -> list[Block]:
        """For each cursor, the rest of the block that it points into."""
        found = []
        for topic, row in cursors.items():
            if block := self._block_with(topic, row):
                end_row = (end_rows or {}).get(topic, block.end_row)
                if end_row > block.first_row:  # else the block lies beyond a gap
                    block = Block(topic, block.first_row, block.rows[: end_row - block.first_row])
                found.append(block.since(row))
        return found

    def _block_with(self, topic: str, row: int) -> Block | None:
        blocks = self.blocks.get(topic, [])
        place = bisect_right(blocks, row, key=lambda block: block.end_row)
        return blocks[place] if place < len(blocks) else None

    def is_archived(self, rows_by_topic: Mapping[str, int]) -> bool:
        """Without an archive, revisions share no rows."""
        return False


@contextlib.contextmanager
def _on_disk() -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error, UserError) as error:
        raise StoreFailure from error


class ArchiveStore(MemoryStore):
    """Moves its rows on from memory to the archive, on a second thread. No hub may run on the folder meanwhile.

    It leaves the spool as a `Publisher` would: with its streams, its checkpoints, and the last rows of each topic
    that these account for. After a crash the archive may have more rows than that, as a hub may. Should a topic's
    newest file be torn, the spool or a spare copy has its rows.
    """

    problem = ""
    """Rows never wait: a fault is raised."""

    def __init__(self, archive: Archive, spool: Path) -> None:
        super().__init__()
        self._archive = archive
        with _on_disk():
            self.spool = Journal(spool)
        self._own: dict[str, Stream] = {}
        """The streams that it writes, as they were declared."""
        self._unstored: set[str] = set()
        """The topics whose catalogue entries are only in memory."""
        self._unfollowed: set[str] = set()
        self._held_bytes: Counter[str] = Counter()
        self._last_rows: dict[str, Block] = {}
        """Of the topics that have grown since the last flush."""
        self._thread = ThreadPoolExecutor(1)
        self._writing: tuple[Future[None], list[Block]] | None = None
        self._flushed_s = time.monotonic()
        for note in self.spool.notes("stream:").values():
            stream = Stream.from_plain(wire.unpack(note)["stream"])
            self._own[stream.topic] = stream

    def catalogue(self, cell: str) -> list[Stream]:
        """Look up a cell's newest streams, so that they can be read."""
        with _on_disk():
            for stream in self._archive.newest_streams(cell):
                if stream.topic not in self.streams:
                    self.streams[stream.topic] = stream
                    self.heads[stream.topic] = self._archive.end_row(stream.topic)
        return [stream for stream in self.streams.values() if stream.cell == cell]

    def declare(self, *streams: Stream) -> None:
        """Their entries reach the disk before any further row does."""
        with _on_disk():
            for stream in streams:
                self._declare(stream)
            for stream in streams:
                if SHARES in stream.provenance and not self.heads[stream.topic]:
                    self._store_entries()  # from which the archive learns what rows it has already
                    self.heads[stream.topic] = self._archive.end_row(stream.topic)

    def _declare(self, stream: Stream) -> None:
        topic = stream.topic
        known = self.streams.get(topic) or self._archive.stream(topic)
        if topic not in self.heads:
            self.heads[topic] = self._archive.end_row(topic) if known else 0
            if not stream.revision:
                self._unfollowed.add(topic)
        self.streams[topic] = declared_again(stream, known, self.heads[topic]) if known else stream
        if self.streams[topic] != known or self._own.get(topic) != stream:
            self._own[topic] = stream
            self._unstored.add(topic)

    def _store_entries(self) -> None:
        topics, self._unstored = sorted(self._unstored), set()
        if topics:  # the spool first: a later `Publisher` declares again what that has
            self.spool.append([], {f"stream:{t}": wire.pack({"stream": self._own[t].to_plain()}) for t in topics})
        for topic in topics:
            self._archive.declare(self.streams[topic])

    def commit(self, blocks: Iterable[Block], checkpoints: Mapping[str, bytes] | None = None) -> None:
        """Derived rows that were stored before are dropped. Measured rows go to the end of their topic."""
        super().commit(blocks, checkpoints)
        if time.monotonic() - self._flushed_s > _FLUSH_EVERY_S:
            self.flush()
        with _on_disk():
            held = self._held_bytes
            while held.total() > _HELD_BYTES or max(held.values(), default=0) > _HELD_OF_A_TOPIC_BYTES:
                self._start_writing(held.most_common(1)[0][0])

    def _keep(self, block: Block) -> None:
        super()._keep(block)
        self._unfollowed.discard(block.topic)
        self._held_bytes[block.topic] += block.rows.nbytes
        self._last_rows[block.topic] = Block(block.topic, block.end_row - 1, block.rows[np.array([-1])])

    def _start_writing(self, topic: str) -> None:
        """Its rows stay in `blocks` until they can be read from the archive."""
        self._store_entries()
        self._finish_writing()
        blocks = list(self.blocks[topic])
        del self._held_bytes[topic]
        self._writing = self._thread.submit(self._append, blocks), blocks

    def _append(self, blocks: list[Block]) -> None:
        for block in joined(blocks):
            self._archive.append(block, _MERGED_VALUES)

    def _finish_writing(self) -> None:
        if self._writing:
            (written, blocks), self._writing = self._writing, None
            written.result()
            del self.blocks[blocks[0].topic][: len(blocks)]

    def _write_now(self, topics: Iterable[str]) -> None:
        for topic in topics:
            self._start_writing(topic)
        self._finish_writing()

    def flush(self, timeout_s: float = 0.0, *, acknowledged: bool = True) -> bool:
        """Put everything on disk. No checkpoint gets there before the rows that it accounts for."""
        with _on_disk():
            self._store_entries()
            self._write_now([topic for topic, size_bytes in self._held_bytes.items() if size_bytes > _SPOOLED_BYTES])
            tails = [tail for topic, last in self._last_rows.items() for tail in joined(self.blocks[topic] or [last])]
            entries = [Entry(tail.topic, tail.first_row, tail.end_row, wire.encode(tail)) for tail in tails]
            self.spool.append(entries, {f"checkpoint:{key}": saved for key, saved in self._checkpoints.items()})
            for topic in self._last_rows.keys() - self._held_bytes.keys():
                self._archive.keep_spare(topic)
            self._write_now(list(self._held_bytes))
            self.spool.trim({entry.topic: entry.first_row for entry in entries})
        self._checkpoints, self._last_rows, self._flushed_s = {}, {}, time.monotonic()
        return True

    def checkpoint(self, key: str) -> bytes | None:
        """The last checkpoint that was committed under this key."""
        with _on_disk():
            return self._checkpoints[key] if key in self._checkpoints else self.spool.notes(f"checkpoint:{key}").get("")

    def next_row(self, topic: str) -> int:
        """Until `follow_hub`, a measured topic's count is the one that the spool's checkpoints account for."""
        return self.spool.end_row(topic) if topic in self._unfollowed else self.heads[topic]

    def next_rows(self) -> dict[str, int]:
        """That number for every topic that it has written or declared."""
        return {topic: self.next_row(topic) for topic in self._own if topic in self.heads}

    def follow_hub(self, topics: Iterable[str], timeout_s: float) -> bool:
        """Number new rows after those that the archive has."""
        self._unfollowed.difference_update(topics)
        return True

    def _block_with(self, topic: str, row: int) -> Block | None:
        if (held := self.blocks.get(topic)) and held[0].first_row <= row:
            return super()._block_with(topic, row)
        with _on_disk():
            return self._archive.read(topic, row) or super()._block_with(topic, row)

    def is_archived(self, rows_by_topic: Mapping[str, int]) -> bool:
        """Whether the archive has so many rows of each topic, without a hole."""
        self.flush()
        with _on_disk():
            wanted = ((topic, rows) for topic, rows in rows_by_topic.items() if rows)
            return all(self._archive.end_row(topic) >= rows and not self._archive.gaps(topic) for topic, rows in wanted)

    def drop_earlier_revisions(self, streams: Iterable[Stream]) -> None:
        """Take the earlier revisions of these streams out of the spool."""
        self.flush()
        in_use = {stream.series: stream.revision for stream in streams}
        topics = [topic for topic, stream in self._own.items() if 0 < stream.revision < in_use.get(stream.series, 0)]
        with _on_disk():
            self.spool.forget(topics, [f"{kind}:{topic}" for topic in topics for kind in ("stream", "checkpoint")])
        for topic in topics:
            del self._own[topic]

    def close(self) -> None:
        """Stop. What has not been flushed is lost, as in a crash."""
        self._thread.shutdown()
        self.spool.close(shrink=True)
