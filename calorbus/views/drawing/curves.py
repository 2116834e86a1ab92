"""Turns a stream's rows into its panels' figures, a block at a time and in bounded memory."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from calorbus.api import Panel, Rows, Stream
from calorbus.api.gaps import PACE_ROWS, gaps_before
from calorbus.bus.rows import Column
from calorbus.views.drawing import choices
from calorbus.views.drawing.choices import ALL, MAX_CYCLES, UNKNOWN, CycleProtocols, Spread
from calorbus.views.drawing.thinning import Thinned, broken
from calorbus.views.parts import Curve, Figure, Origin, Trend
from calorbus.views.wording.labels import axis_label, field_label, value_label

MAX_FAMILIES = 48
_POINTS_ALONG_X = 1200
_SPARSE_GAP_STEPS = 5
_FIRST = {"discharge": -2, "charge": -1}  # so that these look the same whichever came first
_FEW_CYCLES = 3
"""So few can be told apart in one plot, whatever their protocols."""


@dataclass(frozen=True)
class Detail:
    """How much of the history figures hold."""

    points: int = 60_000
    """For each curve against time."""
    span_s: float | None = None
    """Only this much of the newest time; by default, all."""
    whole: bool = False
    """Whether the summary's time axis holds all the history too, and not only the newest cycles."""
    held_cycles: int = MAX_CYCLES
    """Of each protocol, for the reader to choose from."""
    named_cycles: tuple[int, ...] = ()
    """These are held as well."""


@dataclass(frozen=True)
class Pace:
    """What counts as a gap in a stream."""

    max_gap_s: float
    per_sample: bool


class Line:
    """The rows that share all their `curves_by` values: a curve for each y field."""

    def __init__(self, panel: Panel, pace: Pace, points: int) -> None:
        self._panel, self._pace = panel, pace
        self.thinned = {name: Thinned(points) for name in panel.y}
        self.count, self._recent_ns, self._last_step_ns = 0, np.empty(0, np.int64), np.inf

    def add(self, rows: Rows) -> None:
        """Take the line's next rows."""
        panel, after_gap = self._panel, self._after_gap(rows.time_ns)
        place = self.count + np.arange(len(rows)) if panel.x else rows.time_ns
        for name, thinned in self.thinned.items():
            std = rows[panel.std] if panel.std and name == panel.y[0] else None
            thinned.add(place, rows[panel.x] if panel.x else rows.time_ns, rows[name], std, after_gap)
        self.count += len(rows)

    def _after_gap(self, time_ns: Column) -> Column:
        known, time_ns = len(self._recent_ns), np.r_[self._recent_ns, time_ns]
        steps_ns = np.diff(time_ns, prepend=time_ns[0])[known:]
        after_gap = (steps_ns < 0) | gaps_before(time_ns, self._pace.max_gap_s * 1e9)[known:]
        self._recent_ns = time_ns[-PACE_ROWS:].copy()
        if not self._pace.per_sample:  # a row for each cycle or pulse is missing when it is late by its own pace
            forward = np.flatnonzero(steps_ns > 0)
            before_ns = np.r_[self._last_step_ns, steps_ns[forward]]
            after_gap[forward] &= steps_ns[forward] > _SPARSE_GAP_STEPS * before_ns[:-1]
            self._last_step_ns = before_ns[-1]
        return after_gap


class _Kind(NamedTuple):
    """What lines share that differ only in their cycle."""

    protocol: str
    method: str
    values: tuple[Any, ...]
    """Those of the panel's other `curves_by` fields."""


_Families = Mapping[_Kind, Spread[Line]]
Trends = Mapping[tuple[str, str], Trend]
"""By protocol and field."""


class _Plot:
    def __init__(
        self, panel: Panel, stream: Stream, pace: Pace, detail: Detail, protocols: CycleProtocols | None
    ) -> None:
        self._panel, self._stream, self._pace, self._detail = panel, stream.name, pace, detail
        self._fields = {field.name: field for field in stream.fields}
        self._by_cycle = "cycle" in panel.curves_by and self._fields["cycle"].kind != "text"
        chosen = [name for name in ("protocol", "method") if name in self._fields and self._fields[name].kind == "text"]
        self._keys = [name for name in panel.curves_by if name not in (*chosen, *["cycle"] * self._by_cycle)]
        self._protocols = protocols
        self._families: dict[_Kind, Spread[Line]] = {}
        self._overflowed = False

    def add(self, rows: Rows) -> None:
        panel, detail = self._panel, self._detail
        start_ns = int(rows.time_ns[-1] - detail.span_s * 1e9) if detail.span_s and not panel.x else None
        if start_ns is not None:
            for thinned in self._all_thinned():
                thinned.forget_before(start_ns)
            rows = rows[rows.time_ns >= start_ns]
        self._sort_out_new_cycles()
        needed = filter(None, (*panel.y, panel.x, panel.std, *panel.curves_by))
        for values, group in _groups(Rows(rows.time_ns, {name: rows[name] for name in needed}), panel.curves_by):
            if line := self._line(values, group):
                line.add(group)

    def _line(self, values: dict[str, Any], rows: Rows) -> Line | None:
        own, cycle = tuple(values.pop(name) for name in self._keys), values.get("cycle")
        protocol = self._protocol_of(cycle) if self._by_cycle else choices.offered(values.get("protocol", UNKNOWN))
        kind = _Kind(protocol, values.get("method", ""), own)
        if kind in self._families and cycle in self._families[kind].held:
            return self._families[kind].held[cycle]
        drawable = np.any([np.isfinite(rows[name]) for name in self._panel.y], axis=0)
        if not (drawable & np.isfinite(rows[self._panel.x] if self._panel.x else 0)).any():
            return None
        if kind not in self._families and self._is_full(kind):
            self._overflowed = True
            return None
        points = _POINTS_ALONG_X if self._panel.curves_by and (self._by_cycle or self._panel.x) else self._detail.points
        line = Line(self._panel, self._pace, points)
        self._admit(kind, cycle, line)
        return line

    def _is_full(self, new: _Kind) -> bool:
        """Whether any of its parts has had too many values."""
        return any(len(set(values)) > MAX_FAMILIES for values in zip(new, *self._families, strict=True))

    def _admit(self, kind: _Kind, cycle: float | None, line: Line) -> None:
        spread = self._families.setdefault(kind, Spread(self._detail.held_cycles, self._detail.named_cycles))
        spread.admit(cycle, line)

    def _protocol_of(self, cycle: Any) -> str:
        return choices.offered(self._protocols.by_cycle.get(cycle, UNKNOWN)) if self._protocols else UNKNOWN

    def _sort_out_new_cycles(self) -> None:
        """A cycle's protocol is known only at its end, which may be after its first rows have come."""
        for kind, family in list(self._families.items()):
            if kind.protocol == UNKNOWN and any(map(self._protocol_of, family.held)):
                for cycle, line in self._families.pop(kind).held.items():
                    self._admit(kind._replace(protocol=self._protocol_of(cycle)), cycle, line)

    def _all_thinned(self) -> list[Thinned]:
        return [t for family in self._families.values() for line in family.held.values() for t in line.thinned.values()]

    def figures(self, trends: Trends) -> Iterator[Figure]:
        """One for each protocol and method, the default first."""
        self._sort_out_new_cycles()
        protocols = self._offered_protocols()
        for protocol in protocols:
            # The cycle under way, and a curve that belongs to no cycle, are drawn with the default.
            wanted = (protocol, UNKNOWN) if protocol == protocols[0] else (protocol,)
            own = {k: family for k, family in self._families.items() if protocol in (ALL, "") or k.protocol in wanted}
            for method in choices.methods_in_order(self._counts(own, "method")) if own else ():
                families = {kind: family for kind, family in own.items() if kind.method == method}
                yield self._figure(families, protocol, method, trends)

    def _counts(self, families: _Families, by: Literal["protocol", "method"]) -> dict[str, int]:
        """About how many cycles each protocol or method has."""
        counts: dict[str, int] = {}
        for kind, family in families.items():
            count = family.seen if self._by_cycle else family.held[None].count
            counts[getattr(kind, by)] = max(counts.get(getattr(kind, by), 0), count)
        return counts

    def _offered_protocols(self) -> list[str]:
        """The default first. An empty name stands for all, where there is nothing to choose."""
        counts = self._counts(self._families, "protocol")
        counts.pop(UNKNOWN, None)
        cycles = {cycle for family in self._families.values() for cycle in family.held}
        if not self._protocols or not counts or (self._by_cycle and len(cycles) <= _FEW_CYCLES):
            return [""]
        order = choices.protocols_in_order(counts, self._protocols.ordinary())
        if len(order) == 1:
            return order
        is_no_plain_trend = not self._by_cycle and (counts[order[0]] < _FEW_CYCLES or self._keys)
        return [ALL, *order] if is_no_plain_trend else [*order, ALL]

    def _figure(self, families: _Families, protocol: str, method: str, trends: Trends) -> Figure:
        panel, kinds = self._panel, sorted(families, key=lambda kind: [_FIRST.get(value, 0) for value in kind.values])
        drawn = {kind: families[kind].drawn()[-1:] if protocol == ALL else families[kind].drawn() for kind in kinds}
        cycles = {cycle for own in drawn.values() for cycle in own}
        names_protocols = not self._by_cycle and len({kind.protocol for kind in kinds}) > 1
        newest: dict[tuple[Any, ...], float] = {}
        for kind, own in drawn.items():
            newest[kind.values] = max(newest.get(kind.values, 0), own[-1] or 0)
        curves, spare = [], []
        for kind in kinds:
            family, words = families[kind], list(filter(None, map(value_label, self._keys, kind.values)))
            words = [choices.short(kind.protocol), *words] if names_protocols else words
            for cycle, line in family.held.items():
                is_drawn, has_band = cycle in drawn[kind], (cycle or 0) == newest[kind.values]
                may_be_named = self._detail.held_cycles > MAX_CYCLES or cycle in self._detail.named_cycles
                is_spare = protocol != ALL and may_be_named and not (is_drawn and (has_band or not panel.std))
                own_curves = self._curves(line, cycle, words, len(cycles) > 1) if is_drawn or is_spare else ()
                for field, curve in own_curves:
                    if trend := trends.get((kind.protocol, field)) if panel.x == "cycle" else None:
                        curve = replace(curve, trend=trend.ends(curve.x))
                    curves += [curve if has_band else replace(curve, std=None)] * is_drawn
                    spare += [(family.importance(cycle), curve)] * is_spare
        return Figure(
            panel.title,
            curves,
            axis_label([self._fields[panel.x]]) if panel.x else None,
            axis_label([self._fields[name] for name in panel.y]),
            page=panel.page,
            note=" ".join(filter(None, self._notes(families, protocol, method, sorted(filter(None, cycles))))),
            protocol=protocol,
            method=method,
            spare=[curve for _, curve in sorted(spare, key=lambda each: each[0], reverse=True)],
        )

    def _notes(self, families: _Families, protocol: str, method: str, cycles: list[float]) -> Iterator[str]:
        yield self._panel.note
        yield f"Method: `{method}`." if method else ""
        protocols = {kind.protocol for kind in families} - {UNKNOWN}
        if len(protocols) == 1:
            (only,) = protocols
            under_way = " The newest cycle has not ended." * bool(cycles and not self._protocol_of(cycles[-1]))
            yield f"{only}." if only == choices.INCOMPLETE else f"Protocol: {only}.{under_way}"
        if len(protocols) > 1:
            known = [cycle for cycle in cycles if self._protocol_of(cycle)]
            yield from (f"Cycle {cycle:g}: {choices.short(self._protocol_of(cycle))}." for cycle in known)
        elif len(cycles) == 1:
            yield f"Cycle {cycles[0]:g}."
        if protocol != ALL and any(family.seen > len(family.drawn()) for family in families.values()):
            yield f"An even selection of the {max(family.seen for family in families.values())} cycles is drawn."
        if self._overflowed:
            keys = "`, `".join(self._keys or self._panel.curves_by)
            yield f"Only the first {MAX_FAMILIES} values of `{keys}` are drawn."

    def _curves(self, line: Line, cycle: float | None, words: list[str], shaded: bool) -> Iterator[tuple[str, Curve]]:
        """Each field, with its curve."""
        panel = self._panel
        variant, *words = words if not shaded and len(words) + (len(panel.y) > 1) > 1 else ["", *words]
        for name, thinned in line.thinned.items():
            if not len(thinned):
                continue
            x, y, std = thinned.points()
            style: Literal["lines", "points", "lines+points"] = panel.style
            if style == "lines" and not self._pace.per_sample:
                if panel.x and not thinned.is_thinned:
                    x, y, std = broken(x, y, std, holes_in_grid(x))
                style = "lines+points" if len(x) <= 30 and not shaded else style
            label = [field_label(self._fields[name])] if len(panel.y) > 1 or not words else []
            curve = Curve(
                x,
                y,
                ", ".join([*label, *words]),
                std=std,
                style=style,
                shade=cycle if shaded and cycle else None,  # 0 is no cycle
                variant=variant,
                origin=self._origin(name),
                thinned=thinned.is_thinned,
                cycle=cycle or None,
            )
            yield name, curve

    def _origin(self, field: str) -> Origin | None:
        panel = self._panel
        if panel.x or panel.curves_by:
            return None
        return Origin(self._stream, field, panel.std if field == panel.y[0] else None)


class StreamPlots:
    """The digest that makes the figures of a stream's panels. Without `protocols`, all are drawn together."""

    def __init__(
        self,
        stream: Stream,
        panels: Sequence[Panel],
        pace: Pace,
        detail: Detail,
        protocols: CycleProtocols | None = None,
    ) -> None:
        self._plots = [_Plot(panel, stream, pace, detail, protocols) for panel in panels]

    def add(self, rows: Rows) -> None:
        """Take the stream's next rows."""
        for plot in self._plots:
            plot.add(rows)

    def figures(self, trends: Trends | None = None) -> list[Figure]:
        """Those that have something to draw."""
        options = ([figure for figure in plot.figures(trends or {}) if figure.curves] for plot in self._plots)
        return [figure for own in options for figure in choices.as_choices(own)]


def _groups(rows: Rows, names: Sequence[str]) -> Iterator[tuple[dict[str, Any], Rows]]:
    """The rows for each combination of these fields' values, in the order that they first appear."""
    if not names:
        yield {}, rows
        return
    known: Column = np.all([rows[name] == rows[name] for name in names], axis=0)  # a NaN belongs to no curve
    rows = rows[known]
    if not len(rows):
        return
    changed = np.any([rows[name][1:] != rows[name][:-1] for name in names], axis=0)
    starts = np.flatnonzero(np.r_[True, changed])
    numbers: dict[tuple[Any, ...], int] = {}
    keys = zip(*(rows[name][starts].tolist() for name in names), strict=True)
    number = np.repeat([numbers.setdefault(key, len(numbers)) for key in keys], np.diff(starts, append=len(rows)))
    members = np.split(np.argsort(number, kind="stable"), np.cumsum(np.bincount(number))[:-1])
    for key, positions in zip(numbers, members, strict=True):
        yield dict(zip(names, key, strict=True)), rows[positions]


def holes_in_grid(x: Column) -> Column:
    """Where a curve on an even grid skips points."""
    steps = np.abs(np.diff(x))
    usual = np.median(steps) if len(steps) else 0
    is_grid = usual > 0 and np.allclose(steps / usual, np.round(steps / usual), atol=0.01)
    is_grid = is_grid and np.isclose(steps, usual, rtol=0.01, atol=0).mean() > 0.8
    return np.flatnonzero(steps > 1.5 * usual) + 1 if is_grid else np.empty(0, dtype=int)
