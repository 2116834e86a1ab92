"""Acknowledged publishing: rows go to a spool on disk, and from there to the hub."""

from __future__ import annotations

import contextlib
import logging
import sqlite3
import threading
import time
from array import array
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from calorbus.bus import wire
from calorbus.bus.journal import Entry, Journal
from calorbus.bus.link import HubAddress, HubAway, Link, Refused
from calorbus.bus.rows import Block, Rows
from calorbus.bus.streams import Stream

log = logging.getLogger(__name__)
BATCH_S = 0.12
"""Just over a tenth of a second, so that two readings of a 10 Hz instrument share a block."""
_SEND_BYTES = 4 << 20
_PENDING_BYTES = 8 << 20
_IDLE_S = 1.0
_CELLS_AT_ONCE = 8


class Publisher:
    """Numbers rows, batches them, and delivers them however long the hub is away.

    One thread writes the spool, another sends from it. Blocks stay spooled until they are archived, so every row
    is in two places and a lost journal is filled again.
    """

    def __init__(self, hub: HubAddress, spool: Path) -> None:
        self.spool = Journal(spool)
        self.problem = ""
        """Why rows are not reaching the hub at the moment, if they are not."""
        self.spool_is_full = False
        self._link = Link(hub)
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._loose: dict[str, _LooseRows] = {}
        self._streams = {
            topic: Stream.from_plain(wire.unpack(note)["stream"]) for topic, note in self.spool.notes("stream:").items()
        }
        self._next_rows = {topic: self.spool.end_row(topic) for topic in self._streams}
        self._undeclared = set(self._streams)
        self._heads: dict[str, int] = {}
        self._pending: dict[str, list[Block]] = {}
        self._pending_notes: dict[str, bytes] = {}
        self._pending_bytes = 0
        self._spooling = self._hurry = self._closed = False
        self._threads = [threading.Thread(target=loop, daemon=True) for loop in (self._spool_loop, self._send_loop)]
        for thread in self._threads:
            thread.start()

    def declare(self, *streams: Stream) -> None:
        """Streams of one cell that are declared together reach the catalogue together."""
        with self._changed:
            for stream in (stream for stream in streams if self._streams.get(stream.topic) != stream):
                self._gather_loose(stream.topic)
                self._loose.pop(stream.topic, None)
                self._streams[stream.topic] = stream
                self._next_rows.setdefault(stream.topic, self.spool.end_row(stream.topic))
                self._undeclared.add(stream.topic)
                self._pending_notes[f"stream:{stream.topic}"] = wire.pack({"stream": stream.to_plain()})
                self._changed.notify_all()

    def next_row(self, topic: str) -> int:
        return self._next_rows[topic]

    def next_rows(self) -> dict[str, int]:
        with self._changed:
            return dict(self._next_rows)

    def follow_hub(self, topics: Iterable[str], timeout_s: float) -> bool:
        """Number new rows after those that the hub has: for a writer that cannot produce its old rows again."""
        wanted = set(topics)
        with self._changed:
            if heard := self._changed.wait_for(lambda: wanted <= self._heads.keys(), timeout_s):
                self._next_rows |= {topic: max(self._next_rows[topic], self._heads[topic]) for topic in wanted}
            return heard

    def publish(self, topic: str, rows: Rows) -> None:
        """Add rows to the end of a declared topic."""
        with self._changed:
            self.commit([Block(topic, self._next_rows[topic], rows)])

    def publish_row(self, topic: str, time_ns: int, values: Mapping[str, float]) -> None:
        """Add one row of a topic whose fields are all floats, without the cost of making arrays for it."""
        if (loose := self._loose.get(topic)) is None:
            loose = self._loose[topic] = _LooseRows(self._streams[topic])
        row = array("d", [values[name] for name in loose.names])
        with self._lock:
            if not loose.time_ns or self._pending_bytes >= _SEND_BYTES:
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._pending_bytes < _PENDING_BYTES or self._closed)
                self._pending.setdefault(topic, [])
            loose.time_ns.append(time_ns)
            loose.values += row
            self._next_rows[topic] += 1
            self._pending_bytes += 8 + 8 * len(row)

    def _gather_loose(self, topic: str) -> None:
        if (loose := self._loose.get(topic)) and loose.time_ns:
            self._pending[topic].append(Block(topic, self._next_rows[topic] - len(loose.time_ns), loose.take()))

    def commit(self, blocks: Iterable[Block], checkpoints: Mapping[str, bytes] | None = None) -> None:
        """Queue blocks with the checkpoints that account for them; they reach the spool together or not at all.

        Rows that were published before are dropped. This waits while the spool is not keeping up.
        """
        with self._changed:
            self._changed.wait_for(lambda: self._pending_bytes < _PENDING_BYTES or self._closed)
            was_idle = not self._pending and not self._pending_notes
            for block in blocks:
                self._gather_loose(block.topic)
                new = block.since(self._next_rows[block.topic])
                if len(new.rows):
                    self._pending.setdefault(new.topic, []).append(new)
                    self._next_rows[new.topic] = new.end_row
                    self._pending_bytes += new.rows.nbytes
            for key, checkpoint in (checkpoints or {}).items():
                self._pending_notes[f"checkpoint:{key}"] = checkpoint
            if was_idle or self._pending_bytes >= _SEND_BYTES:
                self._changed.notify_all()

    def checkpoint(self, key: str) -> bytes | None:
        """The last checkpoint that reached the spool under this key."""
        return self.spool.notes(f"checkpoint:{key}").get("")

    @property
    def delivered(self) -> bool:
        """Whether the hub has every stream and row."""
        return not self._undeclared and not self.unacknowledged_rows()

    def unacknowledged_rows(self) -> int:
        with self._changed:
            return sum(max(0, rows - self._heads.get(topic, 0)) for topic, rows in self._next_rows.items())

    def flush(self, timeout_s: float, *, acknowledged: bool = True) -> bool:
        """Wait until everything is spooled and, by default, acknowledged. False if time ran out."""

        def flushed() -> bool:
            spooled = not (self._pending or self._pending_notes or self._spooling)
            return spooled and (self.delivered or not acknowledged)

        with self._changed:
            self._hurry = bool(self._pending or self._pending_notes)
            self._changed.notify_all()
            return self._changed.wait_for(flushed, timeout_s)

    def close(self, timeout_s: float = 3.0) -> None:
        """Stop. What the hub has not acknowledged by then is sent by the next publisher on this spool."""
        self.flush(timeout_s)
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()
        self._link.close()
        self.spool.close(shrink=True)

    def _spool_loop(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._pending or self._pending_notes or self._closed)
                self._changed.wait_for(
                    lambda: self._pending_bytes >= _SEND_BYTES or self._hurry or self._closed, BATCH_S
                )
                for topic in self._pending:
                    self._gather_loose(topic)
                pending, notes = self._pending, self._pending_notes
                if not pending and not notes:
                    return
                self._pending, self._pending_notes, self._pending_bytes = {}, {}, 0
                self._spooling, self._hurry = True, False
                self._changed.notify_all()
            self._write_spool([entry for blocks in pending.values() if blocks for entry in _entries(blocks)], notes)
            with self._changed:
                self._spooling = False
                self._changed.notify_all()

    def _write_spool(self, entries: list[Entry], notes: dict[str, bytes]) -> None:
        while True:
            try:
                self.spool.append(entries, notes)
                self.spool_is_full = False
                return
            except sqlite3.Error as error:
                self.spool_is_full = True
                self._complain(f"{self.spool.path} cannot be written ({error}); free some disk space")
                if self._closed:
                    return
                time.sleep(_IDLE_S)

    def _unsent(self) -> dict[str, int]:
        return {topic: head for topic, head in self._heads.items() if self.spool.end_row(topic) > head}

    def _send_loop(self) -> None:
        boot = None
        while not self._closed:
            with self._changed:
                self._changed.wait_for(lambda: self._undeclared or self._unsent() or self._closed, _IDLE_S)
                undeclared = [self._streams[topic] for topic in self._undeclared]
                cells = sorted({stream.cell for stream in undeclared})[:_CELLS_AT_ONCE]
                declaring = [stream for stream in undeclared if stream.cell in cells]
                unsent = self._unsent()
            if self._closed:
                return
            try:
                if declaring:
                    reply = self._link.request("declare", streams=[stream.to_plain() for stream in declaring])
                else:  # with nothing unsent this still finds out whether the hub has restarted
                    reply = self._link.request("publish", self._frames(unsent), heads=unsent)
            except (HubAway, Refused, sqlite3.Error) as error:
                if isinstance(error, Refused):  # perhaps by a new hub that lacks a catalogue entry
                    with self._changed:
                        self._undeclared |= unsent.keys()
                self._complain(str(error), expected=isinstance(error, HubAway))
                time.sleep(BATCH_S if isinstance(error, HubAway) else _IDLE_S)
                continue
            with self._changed:
                self.problem = self.problem if self.spool_is_full else ""
                if boot not in (None, reply["boot"]):  # what the last hub acknowledged may be gone with its journal
                    self._undeclared, self._heads = set(self._streams), {}
                boot = reply["boot"]
                self._undeclared -= {stream.topic for stream in declaring if self._streams[stream.topic] is stream}
                self._heads |= reply["heads"]
                self._changed.notify_all()
            with contextlib.suppress(sqlite3.Error):  # on a full disk; the next reply brings another try
                self.spool.trim(reply["archived"])

    def _frames(self, heads: dict[str, int]) -> list[bytes]:
        frames: list[bytes] = []
        room = _SEND_BYTES
        for topic, head in heads.items():
            for entry in self.spool.read(topic, head, room) if room > 0 else ():
                frames += (topic.encode(), entry.payload)
                room -= len(entry.payload)
        return frames

    def _complain(self, problem: str, *, expected: bool = False) -> None:
        if problem != self.problem:
            log.log(logging.INFO if expected else logging.ERROR, "Rows are waiting: %s.", problem)
        self.problem = problem


class _LooseRows:
    """Single rows, kept as they came until there is a block's worth."""

    def __init__(self, stream: Stream) -> None:
        if any(field.kind != "float" for field in stream.fields):
            raise ValueError(f"stream '{stream.name}' has fields that are not floats")
        self.names = [field.name for field in stream.fields]
        self.time_ns, self.values = array("q"), array("d")

    def take(self) -> Rows:
        table = np.frombuffer(self.values).reshape(len(self.time_ns), -1)
        rows = Rows(self.time_ns, dict(zip(self.names, table.T, strict=True)))
        self.time_ns, self.values = array("q"), array("d")
        return rows


def _entries(blocks: list[Block]) -> Iterable[Entry]:
    """One topic's blocks, joined where they follow one another and cut to a size that is quick to send."""
    breaks = [i for i in range(1, len(blocks)) if blocks[i].first_row != blocks[i - 1].end_row]
    for start, stop in zip([0, *breaks], [*breaks, len(blocks)], strict=True):
        joined = Block(blocks[0].topic, blocks[start].first_row, Rows.concat(b.rows for b in blocks[start:stop]))
        for part, payload in wire.encode_all(joined):
            yield Entry(part.topic, part.first_row, part.end_row, payload)
