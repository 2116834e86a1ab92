"""Joins a cell's streams on the rows of the first: sampled streams by time, and all others by cycle."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from calorbus.api import Block, Cell, Field, Rows, Stream, UserError
from calorbus.api.gaps import PACE_ROWS
from calorbus.bus.rows import Column
from calorbus.bus.store import Store
from calorbus.results.tables import Selection, chosen_names, has_cycles, table_of
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import ALARMS, EVENTS
from calorbus.runtime.processing.align import Aligner
from calorbus.runtime.processing.row_cache import RowCache
from calorbus.runtime.processing.stored import find_stream
from calorbus.views.reading.digests import completed

if TYPE_CHECKING:
    import pyarrow as pa

_SLOWEST_LOG_S = 2 * 3600.0
"""What is a gap depends on the pace of the rows before it, so those around a selection are read too."""


def joined(
    campaign: Campaign, store: Store, streams: Sequence[Stream], selection: Selection, names: Sequence[str] | None
) -> pa.Table:
    """The selected rows of the first stream, with the others' fields, or only with those that have these names."""
    import pyarrow as pa

    first, *others = streams
    for stream in streams:
        _check(campaign, stream, is_first=stream is first)
    join = _Join(campaign, store, first, selection)
    columns = _named_fields(first, others, {other.name: join.keys(other) for other in others})
    owner = "The join of '" + "' and '".join(stream.name for stream in streams) + "'"
    columns = {name: columns[name] for name in chosen_names(columns, names, owner)}
    for other in others:
        join.add(other, {name: field for name, (stream, field) in columns.items() if stream is other})
    described = (table_of([], [field]).schema[1].with_name(name) for name, (_, field) in columns.items())
    schema = pa.schema([*table_of([], []).schema, *described])
    if not len(join.rows):
        return schema.empty_table()
    # An integer that is not known is NaN by now, and becomes null.
    arrays = [pa.array(join.rows[name], from_pandas=field.kind == "int") for name, (_, field) in columns.items()]
    return pa.table([join.rows.time_ns, *arrays], schema.names).cast(schema)


def _check(campaign: Campaign, stream: Stream, *, is_first: bool) -> None:
    if stream.name in (EVENTS, ALARMS):
        raise UserError(f"'{stream.name}' cannot be joined with other streams. Ask for it alone.")
    if not is_first and not _is_sampled(campaign, stream) and not has_cycles(stream):
        raise UserError(f"'{stream.name}' has neither a row for each reading nor cycle numbers. Name it first.")
    if not stream.revision and any(each.changes_rows and each.is_about(stream) for each in campaign.file.corrections):
        message = f"'{stream.name}' is joined as it was measured. The campaign's corrections are only in the results."
        warnings.warn(message, stacklevel=4)


def _is_sampled(campaign: Campaign, stream: Stream) -> bool:
    processor = campaign.registry.classes["processor"].get(stream.provenance.get("plugin", stream.name))
    if stream.revision and processor is None:  # its plugin is no longer installed
        return not any(field.key for field in stream.fields) and not has_cycles(stream)
    return not stream.revision or bool(processor and processor.per_sample)


def _named_fields(
    first: Stream, others: Sequence[Stream], keys: dict[str, list[str]]
) -> dict[str, tuple[Stream, Field]]:
    """Each column of the join, with the stream and the field that it comes from."""
    columns = {field.name: (first, field) for field in first.fields}
    numbered = has_cycles(first)
    for other in others:
        for field in other.fields:
            is_cycle = field.name == "cycle" and has_cycles(other)
            if not (numbered if is_cycle else field.name in keys[other.name]):
                name = f"{other.name}.{field.name}" if field.name in columns else field.name
                columns[name] = (other, field)
        numbered |= has_cycles(other)
    return columns


class _Join:
    """The first stream's rows, which get the others' fields."""

    def __init__(self, campaign: Campaign, store: Store, first: Stream, selection: Selection) -> None:
        self._campaign, self._store, self._first = campaign, store, first
        self._max_gap_s = campaign.cells.get(first.cell, Cell()).max_gap_s
        self.rows = Rows.concat(completed(rows, first) for rows in selection.rows(campaign, store, first))

    def keys(self, other: Stream) -> list[str]:
        """The fields besides the cycle by which a stream is joined, such as the `method` of two profiles."""
        if _is_sampled(self._campaign, other):
            return []
        return [f.name for f in other.fields if f.key and f.name != "cycle" and f.name in self._first.field_names]

    def add(self, other: Stream, fields: dict[str, Field]) -> None:
        """Add some of a stream's fields, under these names."""
        if not len(self.rows) or not fields:
            return
        find = self._by_time if _is_sampled(self._campaign, other) else self._by_cycle
        found = find(other, list(fields.values()))
        self.rows = Rows(self.rows.time_ns, self.rows.columns | {name: found[own.name] for name, own in fields.items()})

    def _by_time(self, other: Stream, fields: Sequence[Field]) -> dict[str, Column]:
        """The aligner leaves out rows whose time runs backwards. They stay, and their values are not known."""
        times, margin_ns = self.rows.time_ns, int(PACE_ROWS * max(self._max_gap_s, _SLOWEST_LOG_S) * 1e9)
        near = Selection(int(times.min()) - margin_ns, int(times.max()) + margin_ns)
        cache, number = RowCache(), Field("row_of_join", kind="int")
        cache.add(Block("first", 0, Rows(times, {number.name: np.arange(len(times))})))
        for rows in near.rows(self._campaign, self._store, other):
            own = completed(rows, other)
            cache.add(Block("other", cache.head("other"), Rows(own.time_ns, {f.name: own[f.name] for f in fields})))
        cache.ends |= {topic: cache.head(topic) for topic in ("first", "other")}
        aligner = Aligner({"first": [number], "other": fields}, {}, self._max_gap_s)
        found = {field.name: _unknown(field, len(times)) for field in fields}
        while not (aligned := aligner.step(cache)).ended:
            for name, column in found.items() if len(aligned.rows) else ():
                column[aligned.rows[number.name]] = aligned.rows[name]
        return found

    def _by_cycle(self, other: Stream, fields: Sequence[Field]) -> dict[str, Column]:
        """A row with several partners is repeated, unless it shares them with other rows."""
        import pyarrow as pa

        rows = Rows.concat(completed(rows, other) for rows in Selection().rows(self._campaign, self._store, other))
        if not len(rows):
            return {field.name: _unknown(field, len(self.rows)) for field in fields}
        names = self.keys(other)
        own = pa.table({"cycle": self._cycles(), **{name: self.rows[name] for name in names}})
        theirs = pa.table({name: rows[name] for name in own.column_names}).cast(own.schema)
        if all(side.group_by(own.column_names).aggregate([]).num_rows < len(side) for side in (own, theirs)):
            raise UserError(
                f"'{other.name}' has several rows for a cycle, and so has what it would be joined to. "
                "Ask for it alone, and choose among its rows."
            )
        own, theirs = (
            own.append_column("own", [np.arange(len(own))]),
            theirs.append_column("their", [np.arange(len(theirs))]),
        )
        pairs = own.join(theirs, ["cycle", *names]).sort_by([("own", "ascending"), ("their", "ascending")])
        self.rows, partners = self.rows[pairs["own"].to_numpy()], pairs["their"].fill_null(-1).to_numpy()
        return {f.name: np.where(partners < 0, _unknown(f, 1), rows[f.name][partners]) for f in fields}

    def _cycles(self) -> Column:
        if has_cycles(self._first):
            return self.rows["cycle"].astype(np.float64)
        (state,) = find_stream(self._campaign, self._store, self._first.cell, "state")
        return self._by_time(state, [field for field in state.fields if field.name == "cycle"])["cycle"]


def _unknown(field: Field, count: int) -> Column:
    return np.full(count, "", dtype=object) if field.kind == "text" else np.full(count, np.nan)
