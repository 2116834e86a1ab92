"""The newest straight lines of the `trends` stream."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calorbus.views.reading.cell_view import CellView


class Trend(NamedTuple):
    """A quantity's line, and the cycles that it may span."""

    intercept: float
    slope_per_cycle: float
    from_cycle: float
    last_cycle: float

    def ends(self, cycles: ArrayLike) -> tuple[tuple[float, float], ...]:
        """Its two ends, for a curve with points at these cycles."""
        first = max(float(np.min(cycles)), self.from_cycle)
        return tuple((x, self.intercept + self.slope_per_cycle * x) for x in (first, self.last_cycle))


Trends = dict[tuple[str, str], Trend]
"""By protocol and quantity."""


def trends_of(view: CellView, newest_rows: int | None = None) -> Trends:
    """From the whole stream, or from only so many of its newest rows."""
    rows = view.newest("trends", newest_rows) if newest_rows else view.rows("trends")
    if not len(rows):
        return {}
    from_cycle = view.streams["trends"].provenance.get("settings", {}).get("from_cycle", 1)
    newest = {key: row for row, key in enumerate(zip(rows["protocol"], rows["quantity"], strict=True))}
    intercepts, slopes, cycles = (rows[name] for name in ("intercept", "slope_per_cycle", "cycle"))
    return {
        key: Trend(float(intercepts[row]), float(slopes[row]), from_cycle, float(cycles[row]))
        for key, row in newest.items()
    }
