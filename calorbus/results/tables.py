"""Reads a selection of a stored stream's rows, as an Arrow table that knows its units."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import datetime
from numbers import Integral, Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from calorbus.api import Field, Rows, Stream, UserError
from calorbus.bus.archive import to_arrow
from calorbus.bus.rows import FOREVER, NEVER
from calorbus.bus.store import Store
from calorbus.bus.time_spans import blocks_within
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.text import suggest
from calorbus.runtime.processing.stored import find_stream

if TYPE_CHECKING:
    import pyarrow as pa

Time = datetime | np.datetime64 | str | float
Cycles = int | Iterable[int]
_DTYPES = {"float": np.float64, "int": np.int64, "text": object}


class Selection(NamedTuple):
    """The rows from `start_ns` up to `end_ns` that belong to these cycles, or to any."""

    start_ns: int = NEVER
    end_ns: int = FOREVER
    cycles: list[int] | None = None

    @staticmethod
    def of(start: Time | None = None, end: Time | None = None, cycle: Cycles | None = None) -> Selection:
        """From a user's arguments."""
        return Selection(
            _time_ns(start, NEVER), _time_ns(end, FOREVER), None if cycle is None else _cycle_numbers(cycle)
        )

    def rows(self, campaign: Campaign, store: Store, stream: Stream) -> Iterator[Rows]:
        """The selected rows of a stream, a block at a time."""
        spans, cycles = [(self.start_ns, self.end_ns)], self.cycles
        if cycles is not None and not has_cycles(stream):
            (state,) = find_stream(campaign, store, stream.cell, "state")
            spans = [(max(a, self.start_ns), min(b, self.end_ns)) for a, b in cycle_spans(store, state.topic, cycles)]
            cycles = None
        for rows in blocks_within(store, stream.topic, spans):
            wanted = _is_selected(rows, spans, cycles)
            if wanted.any():
                yield rows if wanted.all() else rows[wanted]


def has_cycles(stream: Stream) -> bool:
    """Whether it has the cycle numbers of `state`, which all results go by. An instrument's own need not be those."""
    return bool(stream.revision) and "cycle" in stream.field_names


def chosen_names(known: Collection[str], names: Sequence[str] | None, owner: str) -> list[str]:
    """The fields that a user names, or else all. `owner` is what a refusal calls their stream."""
    names = list(known) if names is None else [names] if isinstance(names, str) else names
    missing = [name for name in names if name not in (*known, "time")]
    if missing:
        raise UserError(f"{owner} has no field '{missing[0]}'. {suggest(str(missing[0]), known, 'fields')}")
    return [name for name in dict.fromkeys(names) if name != "time"]


def table_of(blocks: Iterable[Rows], fields: Sequence[Field]) -> pa.Table:
    """These fields of all the blocks."""
    import pyarrow as pa

    return pa.concat_tables([described_table(Rows(), fields), *(described_table(rows, fields) for rows in blocks)])


def _is_selected(rows: Rows, spans: list[tuple[int, int]], cycles: list[int] | None) -> np.ndarray:
    selected = np.zeros(len(rows), dtype=bool)
    for start_ns, end_ns in spans:
        selected |= (rows.time_ns >= start_ns) & (rows.time_ns < end_ns)
    return selected if cycles is None else selected & np.isin(rows["cycle"], cycles)


def described_table(rows: Rows, fields: Sequence[Field]) -> pa.Table:
    """The rows with each field's unit and description. A field that was added after they were stored is null."""
    import pyarrow as pa

    schema = to_arrow(Rows([], {field.name: np.empty(0, _DTYPES[field.kind]) for field in fields})).schema
    for index, field in enumerate(fields, 1):
        schema = schema.set(index, schema[index].with_metadata({"unit": field.unit, "description": field.description}))
    columns = {"time": rows.time_ns, **rows.columns}
    arrays = [pa.array(columns[f.name], f.type) if f.name in columns else pa.nulls(len(rows), f.type) for f in schema]
    return pa.table(arrays, schema=schema)


def _time_ns(time: Time | None, default: int) -> int:
    if time is None:
        return default
    if isinstance(time, np.datetime64):
        return int(time.astype("datetime64[ns]").astype(np.int64))
    if isinstance(time, Real) and abs(float(time)) < FOREVER / 1e9:
        return round(float(time) * 1e6) * 1000
    with contextlib.suppress(ValueError):
        moment = datetime.fromisoformat(time) if isinstance(time, str) else time
        if isinstance(moment, datetime) and moment.tzinfo:
            whole_s = round(moment.replace(microsecond=0).timestamp())
            return whole_s * 10**9 + moment.microsecond * 1000 + getattr(moment, "nanosecond", 0)
    raise UserError(f"{time!r} is not a time with its zone. Write it like '2026-03-01T12:00Z', or as Unix seconds.")


def _cycle_numbers(cycle: Cycles) -> list[int]:
    numbers = list(cycle) if isinstance(cycle, Iterable) else [cycle]
    if not all(isinstance(number, Integral) and int(number) > 0 for number in numbers):
        raise UserError(f"cycle={cycle!r:.60} is not a cycle's number or several of them. They count from 1.")
    return sorted(set(map(int, numbers)))


def cycle_spans(store: Store, state: str, cycles: list[int]) -> list[tuple[int, int]]:
    """The times from each run of these cycles' first row up to the first row after it."""
    wanted = set(cycles)
    starts = (_cycle_start_ns(store, state, cycle) for cycle in cycles if cycle - 1 not in wanted)
    ends = (_cycle_start_ns(store, state, cycle + 1) for cycle in cycles if cycle + 1 not in wanted)
    return list(zip(starts, ends, strict=True))


def _cycle_start_ns(store: Store, state: str, cycle: int) -> int:
    """By bisection. For a cycle that has not begun, just after the last row."""
    low, high = 0, store.end_row(state)
    found_ns = NEVER
    while low < high:
        middle = (low + high) // 2
        block = next(store.blocks(state, middle), None)
        at = int(np.searchsorted(block.rows["cycle"], cycle)) if block else 0
        if block and at < len(block.rows):
            found_ns = int(block.rows.time_ns[at])
            low, high = (high, high) if at else (low, middle)
        elif block:
            low, found_ns = block.end_row, max(found_ns, int(block.rows.time_ns[-1]) + 1)
        else:
            high = middle
    return found_ns
