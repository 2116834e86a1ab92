"""Digests: objects that are given a stream's rows once, a block at a time, and keep what a page needs of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from calorbus.api import Block, Rows, Stream
from calorbus.bus.store import Store


class Digest(Protocol):
    """Anything that takes a stream's rows in order."""

    def add(self, rows: Rows) -> None:
        """Take the next rows. There is at least one."""


D = TypeVar("D", bound=Digest)
_MOST_DIGESTS = 32
"""Of one topic. Each choice of cycles on the live page makes new ones, so the longest unused go."""


def where(rows: Rows, **wanted: object) -> Rows:
    """The rows whose fields have these values."""
    if not len(rows) or not wanted:
        return rows
    matches = np.all([rows[name] == value for name, value in wanted.items()], axis=0)
    return rows[np.flatnonzero(matches)]


def completed(rows: Rows, stream: Stream) -> Rows:
    """The rows with every field of the stream. One that was added after they were stored is not known in them."""
    added_since = {f.name: "" if f.kind == "text" else np.nan for f in stream.fields if f.name not in rows}
    return Rows(rows.time_ns, rows.columns | added_since) if added_since else rows


class StreamSummary:
    """A stream's extent: its rows and times, and each number field's count of known values, and their range."""

    def __init__(self) -> None:
        self.rows = self.first_ns = self.last_ns = 0
        self.known: dict[str, int] = {}
        self.lowest: dict[str, float] = {}
        self.highest: dict[str, float] = {}

    def add(self, rows: Rows) -> None:
        """Count these rows in."""
        if not len(rows):
            return
        first_ns, last_ns = int(rows.time_ns.min()), int(rows.time_ns.max())
        self.first_ns = min(self.first_ns, first_ns) if self.rows else first_ns
        self.last_ns = max(self.last_ns, last_ns) if self.rows else last_ns
        self.rows += len(rows)
        for name, column in rows.columns.items():
            known = column[:0] if column.dtype == object else column[np.isfinite(column)]
            if len(known):
                self.known[name] = self.known.get(name, 0) + len(known)
                self.lowest[name] = min(self.lowest.get(name, np.inf), float(known.min()))
                self.highest[name] = max(self.highest.get(name, -np.inf), float(known.max()))


class Selection:
    """Keeps the rows that have the `wanted` values: all their fields, or those of `fields` that they have."""

    def __init__(self, fields: Sequence[str] | None, wanted: Mapping[str, object]) -> None:
        self._fields, self._wanted = fields, wanted
        self._pieces: list[Rows] = []

    def add(self, rows: Rows) -> None:
        """Keep what is wanted of these rows."""
        rows = where(rows, **self._wanted)
        if self._fields is not None:
            rows = Rows(rows.time_ns, {name: rows[name] for name in self._fields if name in rows})
        self._pieces.append(rows)

    def rows(self) -> Rows:
        """All that was kept."""
        self._pieces = [Rows.concat(self._pieces)]
        return self._pieces[0][:]


class Newest:
    """Keeps the last `count` rows."""

    def __init__(self, count: int) -> None:
        self._count, self.rows = count, Rows()

    def add(self, rows: Rows) -> None:
        """Let these rows push out the oldest."""
        rows = Rows.concat([self.rows, rows[-self._count :]])
        self.rows = rows[np.arange(max(len(rows) - self._count, 0), len(rows))]  # a copy, so the block can go


class Digests:
    """Digests that have each been given their topic's rows so far."""

    def __init__(self) -> None:
        self._topics: dict[str, dict[tuple[Any, str], Any]] = {}
        self._next_rows: dict[int, int] = {}

    def of(self, topic: str, make: Callable[..., D], *arguments: Any, from_row: int = 0) -> D:
        """The digest as far as it has been fed. It is given no row before `from_row`."""
        digests, key = self._topics.setdefault(topic, {}), (make, repr(arguments))
        if key not in digests:
            digests[key] = make(*arguments)
            self._next_rows[id(digests[key])] = 0
        digest = digests[key] = digests.pop(key)
        if len(digests) > _MOST_DIGESTS:
            del self._next_rows[id(digests.pop(next(iter(digests))))]
        self._next_rows[id(digest)] = max(self._next_rows[id(digest)], from_row)
        return digest

    def feed(self, stream: Stream, end_row: int, open_store: Callable[[], Store]) -> None:
        """Give each of the stream's digests the rows that it has not had. The store is opened only if there are any."""
        topic, next_rows = stream.topic, self._next_rows
        digests = self._topics[topic]
        from_row = min(next_rows[id(digest)] for digest in digests.values())
        if from_row >= end_row:
            return
        for stored in open_store().blocks(topic, from_row):
            block = Block(topic, stored.first_row, completed(stored.rows, stream))
            for key, digest in list(digests.items()):
                rows = block.since(next_rows[id(digest)]).rows
                if not len(rows):
                    continue
                try:
                    digest.add(rows)
                except Exception:
                    del digests[key]  # half fed, so it could only mislead
                    raise
                next_rows[id(digest)] = block.end_row
