"""Reads the compared quantities of many cells, and takes the means of their groups."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from calorbus.api import Rows
from calorbus.bus.rows import FOREVER, NEVER, Column
from calorbus.processors.ageing.protocols import GAP, NOT_WHOLE
from calorbus.views.comparison.quantities import TRENDS, Quantity, sensor_trends
from calorbus.views.drawing.curves import holes_in_grid
from calorbus.views.drawing.thinning import broken
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.digests import where
from calorbus.views.reading.profiles import best_method, last_curve
from calorbus.views.wording.verdict import FEWEST_TREND_CYCLES, like_cycles, ordinary_cycles

NEAR_CYCLES = 5
"""A cell without a curve at the chosen cycle is shown at its nearest, if that is no further away than this."""
_MOST_GRID_POINTS = 400
_CYCLE_FIELDS = (
    *("cycle", "protocol", "comparable", "charge_Ah"),
    *(name for quantity in TRENDS if quantity.stream == "cycles" for name in quantity.fields),
)


class Series(NamedTuple):
    """One cell's values, in the order of x. A NaN in y is a stretch that is not known."""

    x: Column
    y: Column
    cycle: int | None = None
    """For a curve, the cycle that it is from."""


class Compared(NamedTuple):
    """One quantity of the cells that have it."""

    series: dict[str, Series]
    method: str | None = None
    std: float = np.nan
    """The median of the values' own standard uncertainties."""


class GroupMean(NamedTuple):
    """The mean of a group's cells, their standard deviation, and how many they are, at each x."""

    x: Column
    mean: Column
    spread: Column
    cells: Column


class Study:
    """A campaign's cells, to be compared. It reads the rows for each cycle, and the curves that are asked for."""

    def __init__(self, views: Sequence[CellView]) -> None:
        self.views = {view.cell: view for view in views}
        self._cycles = {view.cell: view.rows("cycles", _CYCLE_FIELDS) for view in views}
        self.ordinary = {cell: ordinary_cycles(cycles) for cell, cycles in self._cycles.items()}
        """Each cell's rows of `cycles`, without check-ups and cycles that are not whole."""
        self.sensor_trends = sensor_trends(stream for view in views for stream in view.streams.values())
        self.trend_quantities = [*TRENDS, *self.sensor_trends]
        self.groups: dict[str, list[str]] = {}
        for view in views:
            if view.group is not None:
                self.groups.setdefault(view.group, []).append(view.cell)

    def cycle_range(self) -> tuple[int, int] | None:
        """The first and the last cycle of any cell."""
        numbers = list(self._numbers().values())
        return (int(min(each[0] for each in numbers)), int(max(each[-1] for each in numbers))) if numbers else None

    def shared_cycle(self) -> int | None:
        """The newest cycle that most cells of every group have reached. One cell that stopped does not hold it back."""
        reached, numbers = [], self._numbers()
        for cells in self.groups.values() or [list(self.views)]:
            lasts = sorted(int(numbers[cell][-1]) for cell in cells if cell in numbers)
            if lasts:
                reached.append(lasts[(len(lasts) - 1) // 2])
        return min(reached, default=None)

    def trends(self, quantity: Quantity, axis: str = "cycle") -> Compared:
        """One of `trend_quantities` against one of `AXES`."""
        found, method = _of_one_method(quantity, {cell: self._trend_rows(cell, quantity) for cell in self.views})
        series = {}
        for cell, rows in found.items():
            _, first_of_each = np.unique(rows["cycle"], return_index=True)
            rows = rows[first_of_each]
            series[cell] = Series(self._positions(cell, rows["cycle"], axis), quantity.values(rows))
        return Compared(series, method, _typical_std(quantity, found))

    def curves(self, quantity: Quantity, cycle: int) -> Compared:
        """A quantity of `CURVES` at a cycle."""
        near = {cell: self._curve_rows(cell, quantity, cycle) for cell in self.views}
        found, method = _of_one_method(quantity, near)
        series = {}
        for cell, rows in found.items():
            nearest = int(rows["cycle"][np.argmin(np.abs(rows["cycle"] - cycle))])
            curve = last_curve(where(rows, cycle=nearest))
            curve = curve[np.argsort(curve[quantity.x or ""])]
            x = curve[quantity.x or ""]
            x, y, _ = broken(x, quantity.values(curve), None, holes_in_grid(x))
            series[cell] = Series(x, y, nearest)
        return Compared(series, method, _typical_std(quantity, found))

    def graded(self, cell: str, grade: str) -> Column:
        """The cycles whose entropy profile has this grade."""
        rows = self.views[cell].rows("quality", ("cycle", "grade"))
        return rows["cycle"][rows["grade"] == grade] if len(rows) else np.empty(0)

    def _usable(self, cell: str, quantity: Quantity, rows: Rows) -> Rows:
        """The rows with a value, but for the entropy of cycles whose profile cannot be trusted."""
        if not len(rows) or not all(name in rows for name in quantity.fields):
            return Rows()
        usable = np.isfinite(quantity.values(rows))
        if quantity.by_method:
            usable &= ~np.isin(rows["cycle"], self.graded(cell, "none"))
        return rows[usable]

    def _numbers(self) -> dict[str, Column]:
        """The numbers of each cell's ordinary cycles or, while no cell has a whole cycle, of any."""
        cycles = self.ordinary if any(map(len, self.ordinary.values())) else self._cycles
        return {cell: rows["cycle"] for cell, rows in cycles.items() if len(rows)}

    def _trend_rows(self, cell: str, quantity: Quantity) -> Rows:
        if quantity.stream == "cycles":
            ordinary = self.ordinary[cell]
            return self._usable(cell, quantity, like_cycles(ordinary) if quantity.needs_like_cycles else ordinary)
        fields = ("cycle", "method", "comparable", *quantity.fields, *filter(None, [quantity.std]))
        rows = self.views[cell].rows(quantity.stream, fields, **quantity.only)
        rows = like_cycles(rows) if quantity.needs_like_cycles else rows
        return self._usable(cell, quantity, self._ordinary_only(cell, rows))

    def _curve_rows(self, cell: str, quantity: Quantity, cycle: int) -> Rows:
        """The rows of the ordinary cycles near this one. In a short test, a cycle that is not whole may stand in."""
        cycles = self._cycles[cell]
        if not len(cycles):
            return Rows()
        # A curve is stamped within a cycle or so of its own end.
        before = cycles.time_ns[cycles["cycle"] < cycle - NEAR_CYCLES]
        after = cycles.time_ns[cycles["cycle"] > cycle + NEAR_CYCLES + 1]
        start_ns = int(before[-1]) if len(before) else NEVER
        end_ns = int(after[0]) if len(after) else FOREVER
        rows = where(Rows.concat(self.views[cell].between(quantity.stream, start_ns, end_ns)), **quantity.only)
        if len(rows):
            rows = self._usable(cell, quantity, rows[np.abs(rows["cycle"] - cycle) <= NEAR_CYCLES])
        ordinary = self._ordinary_only(cell, rows)
        if len(ordinary) or not len(rows) or len(self.ordinary[cell]) >= FEWEST_TREND_CYCLES:
            return ordinary
        return rows[np.isin(rows["cycle"], cycles["cycle"][np.isin(cycles["protocol"], NOT_WHOLE)])]

    def _ordinary_only(self, cell: str, rows: Rows) -> Rows:
        if not len(rows) or not len(self.ordinary[cell]):
            return Rows()
        return rows[np.isin(rows["cycle"], self.ordinary[cell]["cycle"])]

    def _positions(self, cell: str, numbers: Column, axis: str) -> Column:
        """Where the ends of these cycles lie on an axis."""
        cycles = self._cycles[cell]
        if axis == "throughput":
            along = np.cumsum(_filled(cycles["charge_Ah"], cycles) + _filled(cycles["discharge_Ah"], cycles))
        elif axis == "time":
            along = (cycles.time_ns - (self.views[cell].first_ns() or 0)) / 86400e9
        else:
            along = cycles["cycle"]
        return np.interp(numbers, cycles["cycle"], along)


def group_mean(members: Sequence[Series]) -> GroupMean:
    """Wherever at least half of the cells have a value. A cell is interpolated between its points, never beyond."""
    grid = np.unique(np.round(np.concatenate([member.x for member in members]), 9))
    most_points = max(len(member.x) for member in members)
    if len(grid) > 2 * most_points:  # the cells have no common grid
        grid = np.linspace(grid[0], grid[-1], min(2 * most_points, _MOST_GRID_POINTS))
    values = np.array([np.interp(grid, np.round(m.x, 9), m.y, left=np.nan, right=np.nan) for m in members])
    cells = np.isfinite(values).sum(axis=0)
    enough = 2 * cells >= len(members)
    mean = np.nansum(values, axis=0) / np.where(enough, cells, np.nan)
    squares = np.nansum((values - mean) ** 2, axis=0)
    spread = np.sqrt(squares / np.where(enough & (cells > 1), cells - 1, np.nan))
    return GroupMean(grid, mean, spread, cells)


def welch_p(one: Sequence[float], other: Sequence[float]) -> float:
    """The chance of two means this far apart if the groups do not differ: Welch's t-test, two-sided.

    NaN unless each group has two values.
    """
    from scipy.special import stdtr

    sizes = np.array([len(one), len(other)])
    if sizes.min() < 2:
        return np.nan
    difference = abs(np.mean(one) - np.mean(other))
    variances_of_means = np.array([np.var(one, ddof=1), np.var(other, ddof=1)]) / sizes
    variance = variances_of_means.sum()
    if variance == 0:
        return float(difference == 0)
    degrees_of_freedom = variance**2 / np.sum(variances_of_means**2 / (sizes - 1))
    return float(2 * stdtr(degrees_of_freedom, -difference / np.sqrt(variance)))


def _filled(capacity_Ah: Column, cycles: Rows) -> Column:
    """A half-cycle with missing rows counts like its neighbours. One that never took place counts as nothing."""
    known = np.isfinite(capacity_Ah)
    if not known.any():
        return np.zeros(len(capacity_Ah))
    like_neighbours = np.interp(cycles["cycle"], cycles["cycle"][known], capacity_Ah[known])
    return np.where(known | (cycles["protocol"] == GAP), like_neighbours, 0.0)


def _typical_std(quantity: Quantity, found: Mapping[str, Rows]) -> float:
    stds = np.concatenate([[], *(rows.columns.get(quantity.std or "", []) for rows in found.values())])
    known = stds[np.isfinite(stds)]
    return quantity.scale * float(np.median(known)) if len(known) else np.nan


def _of_one_method(quantity: Quantity, found: Mapping[str, Rows]) -> tuple[dict[str, Rows], str | None]:
    """The cells that have rows, all by one method: the best of those that the most cells have."""
    having = {cell: rows for cell, rows in found.items() if len(rows)}
    if not quantity.by_method or not having:
        return having, None
    counts = Counter(method for rows in having.values() for method in set(rows["method"]))
    method = best_method([method for method, count in counts.items() if count == max(counts.values())])
    chosen = {cell: where(rows, method=method) for cell, rows in having.items()}
    return {cell: rows for cell, rows in chosen.items() if len(rows)}, method
