"""Reads a data folder as one: the archive, then the journal's newer rows. Works during a run and after."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from calorbus.bus import wire
from calorbus.bus.archive import Archive
from calorbus.bus.journal import Journal
from calorbus.bus.rows import Block, Rows
from calorbus.bus.streams import Stream, current

_READ_BYTES = 4 << 20


def journal_path(data_dir: Path) -> Path:
    return data_dir / "journal.sqlite"


def archive_in(data_dir: Path) -> Archive:
    return Archive(data_dir / "archive")


class Store:
    """A view of the data folder as it was when opened."""

    def __init__(self, data_dir: Path) -> None:
        self.archive = archive_in(data_dir)
        path = journal_path(data_dir)
        self._journal = Journal(path, writable=False) if path.exists() else None

    def __enter__(self) -> Store:
        return self

    def __exit__(self, *_: object) -> None:
        if self._journal:
            self._journal.close()

    def streams(self, cell: str | None = None, name: str | None = None) -> list[Stream]:
        """The newest revision of every stream, or of those with this cell and name."""
        return [s for s in current(self.archive.streams()) if cell in (None, s.cell) and name in (None, s.name)]

    def end_row(self, topic: str) -> int:
        return max(self.archive.end_row(topic), self._journal.end_row(topic) if self._journal else 0)

    def blocks(self, topic: str, from_row: int = 0) -> Iterator[Block]:
        """The topic's rows from `from_row` on, a few megabytes at a time."""
        end_row = self.end_row(topic)
        while from_row < end_row and (blocks := self._read(topic, from_row)):
            for block in blocks:
                yield block.since(from_row)
                from_row = block.end_row

    def _read(self, topic: str, from_row: int) -> list[Block]:
        # The journal comes first: whatever it no longer has was archived before it was trimmed.
        entries = self._journal.read(topic, from_row, _READ_BYTES) if self._journal else []
        if not entries or entries[0].first_row > from_row:
            archived = self.archive.read(topic, from_row)
            if archived and (not entries or archived.first_row < entries[0].first_row):
                return [archived]
        # Only the first run: a break after it may be rows that were trimmed during the read.
        return [next(wire.decode_all(topic, (entry.payload for entry in entries)))] if entries else []

    def scan(self, streams: list[Stream]) -> Iterator[Rows]:
        """The rows of one stream in pieces, or of several parts of a stream (events) merged by time."""
        pieces = (block.rows for stream in streams for block in self.blocks(stream.topic))
        if len(streams) == 1:
            yield from pieces
        elif len(merged := Rows.concat(pieces)):
            yield merged[np.argsort(merged.time_ns, kind="stable")]

    def rows(self, cell: str, name: str) -> Rows:
        """A whole stream in memory; empty if there is none."""
        return Rows.concat(self.scan(self.streams(cell, name)))
