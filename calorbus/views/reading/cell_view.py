"""What pages read from. Each row is read once, however often a page is drawn again."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from calorbus.api import Cell, Rows, Stream
from calorbus.bus.store import Store
from calorbus.bus.time_spans import blocks_within
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import ALARMS, EVENTS, SYSTEM
from calorbus.runtime.processing.routes import is_left_out, is_retired
from calorbus.runtime.processing.yielding import surest_streams
from calorbus.views.drawing.curves import Detail
from calorbus.views.reading.digests import D, Digests, Newest, Selection, StreamSummary, completed
from calorbus.views.reading.event_summary import EventSummaries, EventSummary, Notes, RaisedAlarms, newest_first

_GLIMPSE_ROWS = 2000
_SHORT_ROWS = 200_000
_PROBES = 6
_UNDATED_NS = 10 * 365 * 86400 * 10**9


class Snapshot:
    """The data folder at one moment. The catalogue and the hub's `heads`, if given, save looking at the disk."""

    def __init__(self, data: Path | Store, streams: list[Stream] | None = None, heads: Mapping[str, int] | None = None):
        self._data, self._heads, self._open = data, dict(heads or {}), ExitStack()
        self.is_held = isinstance(data, Store)
        """Whether the results are held in memory. Their campaign cannot change, and its files may be gone."""
        self.streams = self.store.streams() if streams is None else streams

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    @cached_property
    def store(self) -> Store:
        """The data folder, opened when it is first needed."""
        return self._data if isinstance(self._data, Store) else self._open.enter_context(Store(self._data))

    @cached_property
    def by_cell(self) -> dict[str, list[Stream]]:
        """Each cell's streams."""
        found: dict[str, list[Stream]] = {}
        for stream in self.streams:
            found.setdefault(stream.cell, []).append(stream)
        return found

    def end_row(self, topic: str) -> int:
        """How many rows the topic has."""
        if topic not in self._heads:
            self._heads[topic] = self.store.end_row(topic)
        return self._heads[topic]


class CellView:
    """One cell's stored streams, each at its newest revision.

    `digest`, `summary` and `rows` read a whole stream. The cost of the other readers does not grow with its length.
    """

    def __init__(self, campaign: Campaign, snapshot: Snapshot, cell: str, detail: Detail | None = None) -> None:
        self.campaign, self.cell, self.detail = campaign, cell, detail or Detail()
        self.streams: dict[str, Stream] = {}
        """By name, measured ones first; without `events` and `alarms`."""
        self.catalogue: list[Stream] = []
        """The same, with alarms, each writer's events, and the events about calorbus itself."""
        self.used: dict[str, int] = {}
        """The topics that were asked for, and how long each then was."""
        self.move_to(snapshot)

    def move_to(self, snapshot: Snapshot) -> bool:
        """Read from a newer snapshot. True if the cell has other streams than before."""
        self.snapshot = snapshot
        about_calorbus = [stream for stream in snapshot.by_cell.get(SYSTEM, ()) if stream.name == EVENTS]
        catalogue = sorted([*snapshot.by_cell.get(self.cell, ()), *about_calorbus], key=lambda s: s.revision > 0)
        changed = catalogue != self.catalogue or not catalogue
        if changed:
            self.catalogue, self._digests = catalogue, Digests()
            self._oldest: dict[str, Rows] = {}
            self.streams = {s.name: s for s in catalogue if s.name not in (EVENTS, ALARMS) and not s.part}
        return changed

    @property
    def group(self) -> str | None:
        """The cell's group, if it has one."""
        table = self.campaign.file.cells.get(self.cell)
        return table.group if table else None

    @property
    def meta(self) -> Mapping[str, object]:
        """The cell's free facts."""
        table = self.campaign.file.cells.get(self.cell)
        return table.meta if table else {}

    @property
    def max_gap_s(self) -> float:
        """Rows further apart than this have a gap between them."""
        return self.campaign.cells.get(self.cell, Cell()).max_gap_s

    @property
    def store(self) -> Store:
        """For what the methods below cannot do. A section that uses it is run again whenever any stream grows."""
        self.used |= {stream.topic: self.snapshot.end_row(stream.topic) for stream in self.catalogue}
        return self.snapshot.store

    def measured(self) -> list[Stream]:
        """The sources' streams that have rows."""
        return [stream for stream in self.streams.values() if not stream.revision and self.length(stream)]

    def holder(self, field: str) -> Stream | None:
        """The stream with rows of a sampled field: the one that the cell's `use` names, or else one that is in use."""
        processors = self.campaign.registry.classes["processor"]
        holders = [
            stream
            for stream in self.streams.values()
            if field in stream.field_names
            and (not stream.revision or (stream.name in processors and processors[stream.name].per_sample))
            and self.length(stream)
        ]
        table = self.campaign.file.cells.get(self.cell)
        chosen = [stream for stream in holders if table and stream.name == table.use.get(field)]
        if len(holders) > 1:
            surest = surest_streams(self.cell, field, [stream.name for stream in holders], self.streams.values())
            holders.sort(key=lambda s: (not s.revision and self._is_out_of_use(s, field), s.name not in surest))
        return next(iter(chosen or holders), None)

    def _is_out_of_use(self, stream: Stream, field: str) -> bool:
        return is_retired(self.campaign, stream) or is_left_out(self.campaign, stream, field)

    def length(self, stream: str | Stream) -> int:
        """How many rows a stream has; 0 if there is none."""
        found = self._find(stream)
        if found is None:
            return 0
        self.used[found.topic] = self.snapshot.end_row(found.topic)
        return self.used[found.topic]

    def digest(self, stream: str | Stream, make: Callable[..., D], *arguments: Any, from_row: int = 0) -> D:
        """`make(*arguments)`, whose `add(rows)` has had all of a stream's rows. This is how to read a long stream.

        The object is kept, so that the live page gives it only new rows: `make` is a class, not a lambda.
        """
        found = self._find(stream)
        if found is None or not self.length(found):
            return make(*arguments)
        digest = self._digests.of(found.topic, make, *arguments, from_row=from_row)
        self._digests.feed(found, self.snapshot.end_row(found.topic), lambda: self.snapshot.store)
        return digest

    def share_tally(self, stream: Stream) -> None:
        """Let the stream's next reading serve `summary` too."""
        self._digests.of(stream.topic, StreamSummary)

    def summary(self, stream: str | Stream) -> StreamSummary:
        """The extent of a whole stream."""
        return self.digest(stream, StreamSummary)

    def rows(self, name: str | Stream, fields: Sequence[str] | None = None, **wanted: object) -> Rows:
        """The whole of a stream with a row for each cycle, pulse or the like; empty if there is none.

        `fields` keeps only those columns, and `wanted` only the rows with those values.
        """
        return self.digest(name, Selection, fields, wanted).rows()

    def newest(self, stream: str | Stream, count: int = 1) -> Rows:
        """A stream's last rows."""
        return self.digest(stream, Newest, count, from_row=max(self.length(stream) - count, 0)).rows

    def oldest(self, stream: Stream) -> Rows:
        """Some of a stream's first rows."""
        if not len(self._oldest.get(stream.topic, ())):
            first = self.rows_from(stream, 0)
            self._oldest[stream.topic] = first[np.arange(min(len(first), _GLIMPSE_ROWS))]  # a copy, so the rest can go
        return self._oldest[stream.topic]

    def rows_from(self, stream: Stream, row: int) -> Rows:
        """As many rows from this one on as one reading gives."""
        block = next(self.snapshot.store.blocks(stream.topic, row), None) if self.length(stream) > row else None
        return completed(block.rows, stream) if block else Rows()

    def between(self, stream: str | Stream, start_ns: int, end_ns: int) -> Iterator[Rows]:
        """The rows from `start_ns` up to, but without, `end_ns`, a block at a time."""
        found = self._find(stream)
        if found is None or not self.length(found):
            return
        for rows in blocks_within(self.snapshot.store, found.topic, [(start_ns, end_ns)]):
            inside = (rows.time_ns >= start_ns) & (rows.time_ns < end_ns)
            if inside.any():
                yield completed(rows if inside.all() else rows[inside], found)

    def glimpse(self, stream: str | Stream, fields: Collection[str] = ()) -> StreamSummary:
        """Like `summary`, but from the newest rows. Where those lack one of `fields`, from a few other places too."""
        found, length, summary = self._find(stream), self.length(stream), StreamSummary()
        if found is None or not length:
            return summary
        summary.add(self.newest(found, _GLIMPSE_ROWS))
        if summary.known.keys() >= set(fields):
            return summary
        if length <= _SHORT_ROWS:
            return self.summary(found)
        for place in range(_PROBES):
            summary.add(self.rows_from(found, length * place // _PROBES))
        return summary

    def first_ns(self) -> int | None:
        """The time of the cell's first reading."""
        firsts = (self.oldest(stream) for stream in self.measured())
        return min((int(rows.time_ns[0]) for rows in firsts if len(rows)), default=None)

    def is_dated(self) -> bool:
        """False if the readings come from a file that gives no date. Their times then count from 1970."""
        return (self.first_ns() or 0) > _UNDATED_NS

    def last_ns(self) -> int | None:
        """The time of the cell's newest reading."""
        lasts = (self.newest(stream) for stream in self.measured())
        return max((int(rows.time_ns[-1]) for rows in lasts if len(rows)), default=None)

    def events(self, writer: str | None = None) -> list[EventSummary]:
        """The newest events about the cell and about calorbus itself, or only one writer's; newest first."""
        parts = [s for s in self.catalogue if s.name == EVENTS and writer in (None, s.part)]
        return newest_first(self.digest(part, EventSummaries, part.cell) for part in parts)

    def warnings(self) -> list[EventSummary]:
        """The newest warnings and errors about the cell itself; newest first."""
        return [event for event in self.events() if event.level != "info" and event.cell != SYSTEM]

    def notes(self) -> list[EventSummary]:
        """The lab notes on the cell and on the whole campaign; newest first."""
        return newest_first(self.digest(s, Notes, s.cell) for s in self.catalogue if s.name == EVENTS)

    def raised_alarms(self) -> list[EventSummary]:
        """The cell's alarms that are still raised; newest first."""
        return newest_first(self.digest(s, RaisedAlarms, s.cell) for s in self.catalogue if s.name == ALARMS)

    def _find(self, stream: str | Stream) -> Stream | None:
        return self.streams.get(stream) if isinstance(stream, str) else stream


def cells_of(campaign: Campaign, streams: list[Stream]) -> list[str]:
    """The campaign's cells, then any that have left it and still have data."""
    return list(dict.fromkeys([*campaign.cells, *(s.cell for s in streams if s.cell != SYSTEM)]))
