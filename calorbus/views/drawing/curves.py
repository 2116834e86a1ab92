"""Turns a stream's rows into its panels' figures, a block at a time and in bounded memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from calorbus.api import Panel, Rows, Stream
from calorbus.api.gaps import PACE_ROWS, gaps_before
from calorbus.bus.rows import Column
from calorbus.views.drawing.thinning import Thinned, broken
from calorbus.views.parts import Curve, Figure, Origin
from calorbus.views.wording.labels import axis_label, field_label, value_label

MAX_CYCLES = 12
MAX_FAMILIES = 48
_POINTS_ALONG_X = 1200
_SPARSE_GAP_STEPS = 5
_FIRST = {"fit": -4, "pair": -3, "discharge": -2, "charge": -1}  # so that these look the same whichever came first


@dataclass(frozen=True)
class Detail:
    """How much of the history figures hold."""

    points: int = 60_000
    """For each curve against time."""
    span_s: float | None = None
    """Only this much of the newest time; by default, all."""
    whole: bool = False
    """Whether the summary's time axis holds all the history too, and not only the newest cycles."""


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
        self._count, self._recent_ns, self._last_step_ns = 0, np.empty(0, np.int64), np.inf

    def add(self, rows: Rows) -> None:
        """Take the line's next rows."""
        panel, after_gap = self._panel, self._after_gap(rows.time_ns)
        place = self._count + np.arange(len(rows)) if panel.x else rows.time_ns
        for name, thinned in self.thinned.items():
            std = rows[panel.std] if panel.std and name == panel.y[0] else None
            thinned.add(place, rows[panel.x] if panel.x else rows.time_ns, rows[name], std, after_gap)
        self._count += len(rows)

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


class _Family:
    """Lines that differ only in their cycle. It keeps an even spread of them, and the newest two."""

    def __init__(self) -> None:
        self.lines: dict[float | None, Line] = {}
        self._ordinals: dict[float | None, int] = {}
        self._stride, self.seen = 1, 0

    def admit(self, cycle: float | None, line: Line) -> None:
        self.lines[cycle], self._ordinals[cycle] = line, self.seen
        self.seen += 1
        while self.seen > MAX_CYCLES * self._stride:
            self._stride *= 2
        for old, ordinal in list(self._ordinals.items()):
            if ordinal % self._stride and ordinal < self.seen - 2:
                del self.lines[old], self._ordinals[old]


class _Plot:
    def __init__(self, panel: Panel, stream: Stream, pace: Pace, detail: Detail) -> None:
        self._panel, self._stream, self._pace, self._detail = panel, stream.name, pace, detail
        self._fields = {field.name: field for field in stream.fields}
        self._by_cycle = "cycle" in panel.curves_by and self._fields["cycle"].kind != "text"
        self._keys = [name for name in panel.curves_by if not (self._by_cycle and name == "cycle")]
        self._families: dict[tuple[Any, ...], _Family] = {}
        self._overflowed = False

    def add(self, rows: Rows) -> None:
        panel, detail = self._panel, self._detail
        start_ns = int(rows.time_ns[-1] - detail.span_s * 1e9) if detail.span_s and not panel.x else None
        if start_ns is not None:
            for thinned in self._all_thinned():
                thinned.forget_before(start_ns)
            rows = rows[rows.time_ns >= start_ns]
        needed = filter(None, (*panel.y, panel.x, panel.std, *panel.curves_by))
        for values, group in _groups(Rows(rows.time_ns, {name: rows[name] for name in needed}), panel.curves_by):
            if line := self._line(values, group):
                line.add(group)

    def _line(self, values: dict[str, Any], rows: Rows) -> Line | None:
        key, cycle = tuple(values[name] for name in self._keys), values["cycle"] if self._by_cycle else None
        if key in self._families and cycle in self._families[key].lines:
            return self._families[key].lines[cycle]
        drawable = np.any([np.isfinite(rows[name]) for name in self._panel.y], axis=0)
        if not (drawable & np.isfinite(rows[self._panel.x] if self._panel.x else 0)).any():
            return None
        if key not in self._families and len(self._families) == MAX_FAMILIES:
            self._overflowed = True
            return None
        points = _POINTS_ALONG_X if self._panel.curves_by and (self._by_cycle or self._panel.x) else self._detail.points
        line = Line(self._panel, self._pace, points)
        self._families.setdefault(key, _Family()).admit(cycle, line)
        return line

    def _all_thinned(self) -> list[Thinned]:
        return [
            t for family in self._families.values() for line in family.lines.values() for t in line.thinned.values()
        ]

    def figure(self) -> Figure:
        panel, notes = self._panel, [self._panel.note]
        cycles = {cycle for family in self._families.values() for cycle in family.lines}
        families = sorted(self._families.items(), key=lambda item: [_FIRST.get(value, 0) for value in item[0]])
        curves = [c for key, family in families for c in self._curves(key, family, len(cycles) > 1)]
        if self._keys == ["method"] and panel.std and len(families) > 1:  # their bands would hide each other
            best = curves[0].name
            curves = [curve if curve.name == best else replace(curve, std=None) for curve in curves]
            notes.append(f"Only `{best}` has its band.")
        spread = [family for family in self._families.values() if family.seen > len(family.lines)]
        if spread:
            notes.append(f"An even selection of the {max(family.seen for family in spread)} cycles is drawn.")
        elif len(cycles) == 1 and any(cycles):
            notes.append(f"Cycle {cycles.pop():g}.")
        variants = {curve.variant for curve in curves}
        if len(variants) == 1 and any(variants):
            notes.append(f"For {variants.pop()}.")
        if self._overflowed:
            notes.append(f"Only the first {MAX_FAMILIES} values of `{'`, `'.join(self._keys)}` are drawn.")
        x_label = axis_label([self._fields[panel.x]]) if panel.x else None
        y_label = axis_label([self._fields[name] for name in panel.y])
        return Figure(panel.title, curves, x_label, y_label, page=panel.page, note=" ".join(filter(None, notes)))

    def _curves(self, key: tuple[Any, ...], family: _Family, shaded: bool) -> Iterator[Curve]:
        panel, newest = self._panel, next(reversed(family.lines))
        words = list(filter(None, map(value_label, self._keys, key)))
        variant = words.pop(0) if not shaded and len(words) + (len(panel.y) > 1) > 1 else ""
        for cycle, line in family.lines.items():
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
                std, shade = std if cycle == newest else None, cycle if shaded and cycle else None  # 0 is no cycle
                yield Curve(
                    x,
                    y,
                    ", ".join([*label, *words]),
                    std=std,
                    style=style,
                    shade=shade,
                    variant=variant,
                    origin=self._origin(name),
                    thinned=thinned.is_thinned,
                )

    def _origin(self, field: str) -> Origin | None:
        panel = self._panel
        if panel.x or panel.curves_by:
            return None
        return Origin(self._stream, field, panel.std if field == panel.y[0] else None)


class StreamPlots:
    """The digest that makes the figures of a stream's panels."""

    def __init__(self, stream: Stream, panels: Sequence[Panel], pace: Pace, detail: Detail) -> None:
        self._plots = [_Plot(panel, stream, pace, detail) for panel in panels]

    def add(self, rows: Rows) -> None:
        """Take the stream's next rows."""
        for plot in self._plots:
            plot.add(rows)

    def figures(self) -> list[Figure]:
        """Those that have something to draw."""
        return [figure for plot in self._plots if (figure := plot.figure()).curves]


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
