"""Running values that carry over from block to block."""

from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from calorbus.api import Rows
from calorbus.physics.smoothing import Integers
from calorbus.physics.thermodynamics import Floats

_FEW_ROWS = 5000


def runs(*columns: Any) -> list[tuple[int, int]]:
    """Start and stop of each stretch in which no column changes."""
    changes = np.flatnonzero(reduce(np.logical_or, (column[1:] != column[:-1] for column in columns))) + 1
    edges = [0, *changes.tolist(), len(columns[0])]
    return list(pairwise(edges)) if len(columns[0]) else []


def copy_from(rows: Rows, start: int) -> Rows:
    """The rows from `start` on, as a copy. A slice would keep the whole block in memory."""
    return rows[np.arange(max(start, 0), len(rows))]


def known_mean(values: Floats) -> float:
    """The mean of the finite values; NaN if there are none."""
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else np.nan


def known_median(values: Floats) -> float:
    """The median of the finite values; NaN if there are none."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan


class Previous:
    """Each value's predecessor; the very first is its own."""

    def __init__(self) -> None:
        self.last: Any = None

    def of(self, values: Any) -> Any:
        """The predecessor of each of these next values."""
        if not len(values):
            return values
        before = np.concatenate([values[:1] if self.last is None else [self.last], values[:-1]])
        self.last = values[-1].item()
        return before


class Total:
    """A running sum, added strictly in order, so that it does not depend on how the rows were cut."""

    def __init__(self) -> None:
        self.value = 0.0

    def add(self, increments: Any) -> Floats:
        """The sum after each of these next increments."""
        totals = np.cumsum(np.concatenate([[self.value], increments]))
        self.value = float(totals[-1])
        return totals[1:]


class Integral:
    """The running trapezoid integral over time, in seconds."""

    def __init__(self) -> None:
        self.time, self.value, self.total = Previous(), Previous(), Total()

    def add(self, time_ns: Integers, values: Floats) -> Floats:
        """The integral up to each of these next times, in the values' unit times seconds."""
        span_s = (time_ns - self.time.of(time_ns)) * 1e-9
        return self.total.add(span_s * (values + self.value.of(values)) / 2)


class Binner:
    """Turns rows into points: the mean of the rows in each stretch of time that has any."""

    def __init__(self, width_s: float) -> None:
        self.width_ns = max(1, round(width_s * 1e9))
        self.open = Rows()

    def add(self, rows: Rows, *, close: bool = False) -> Rows:
        """The points of the stretches that are over. With `close`, that of the last stretch too."""
        if len(self.open) and len(rows) > _FEW_ROWS:  # only the rows that end the open stretch are copied to it
            count = int(rows.time_ns.searchsorted((self.open.time_ns[0] // self.width_ns + 1) * self.width_ns))
            if count < len(rows):
                first, self.open = self._points(Rows.concat([self.open, rows[:count]])), Rows()
                return Rows.concat([first, self.add(rows[count:], close=close)])
        rows = Rows.concat([self.open, rows])
        closed = len(rows)
        if closed and not close:
            closed = int(rows.time_ns.searchsorted(rows.time_ns[-1] // self.width_ns * self.width_ns))
        self.open = copy_from(rows, closed)
        return self._points(rows[:closed])

    def _points(self, rows: Rows) -> Rows:
        if not len(rows):
            return rows
        bins = rows.time_ns // self.width_ns
        firsts = np.flatnonzero(np.r_[True, bins[1:] != bins[:-1]])
        counts = np.diff(firsts, append=len(rows))

        def means(column: Any) -> Any:  # about each bin's first value, so that a constant stays exactly itself
            start = column[firsts]
            about_start = start.repeat(counts)
            np.subtract(column, about_start, out=about_start)
            offset = np.add.reduceat(about_start, firsts) / counts
            return start + (offset.astype(np.int64) if column is rows.time_ns else offset)

        return Rows(means(rows.time_ns), {name: means(column) for name, column in rows.columns.items()})
