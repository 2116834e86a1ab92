"""Thins a curve of any length to a bounded number of its own points. Peaks survive and gaps stay gaps."""

import numpy as np

from calorbus.api import Rows
from calorbus.bus.rows import Column

_WIDEST_SHIFT = 62
_PIECE_COST = 20  # in points: even an empty piece takes memory


class Thinned:
    """Keeps the first, lowest, highest and last point of each bin. Bins double in width as the curve grows.

    Points know which unbroken stretch they came from, and only those of one stretch are ever joined.
    """

    def __init__(self, max_points: int) -> None:
        self._max_bins = max(max_points // 4, 2)
        self._shift = self._stretch = 0
        self._pieces: list[Rows] = []
        self._unthinned = 0

    def __len__(self) -> int:
        return len(self._kept())

    def add(self, place: Column, x: Column, y: Column, std: Column | None, after_gap: Column) -> None:
        """`place` is what bins divide: a time, or a count of rows."""
        known = np.isfinite(x) & np.isfinite(y)
        stretch = self._stretch + np.cumsum(after_gap | ~known)
        self._stretch = int(stretch[-1]) if len(stretch) else self._stretch
        points = Rows(place, x=x, y=y, stretch=stretch, **({} if std is None else {"std": std}))
        self._pieces.append(points if known.all() else points[known])
        self._unthinned += len(self._pieces[-1]) + _PIECE_COST
        if self._unthinned > 16 * self._max_bins:
            self._kept()

    def forget_before(self, place: int) -> None:
        """Drop the points before this place."""
        if len(kept := Rows.concat(self._pieces)):
            self._pieces = [kept[kept.time_ns >= place]]

    def _kept(self) -> Rows:
        points = Rows.concat(self._pieces)
        if self._unthinned and (self._shift or len(points) > 4 * self._max_bins):
            points = self._extremes(points)
        self._pieces, self._unthinned = [points], 0
        return points

    def _extremes(self, points: Rows) -> Rows:
        if not len(points):
            return points
        while True:
            bins = points.time_ns >> self._shift
            starts = np.flatnonzero(np.r_[True, bins[1:] != bins[:-1]])
            if len(starts) <= self._max_bins or self._shift == _WIDEST_SHIFT:
                break
            self._shift += 1
        y, lengths = points["y"], np.diff(starts, append=len(points))
        keep = np.zeros(len(points), dtype=bool)
        keep[starts] = keep[starts + lengths - 1] = True
        for extreme in (np.minimum, np.maximum):
            at_extreme = np.flatnonzero(y == np.repeat(extreme.reduceat(y, starts), lengths))
            keep[at_extreme[np.searchsorted(at_extreme, starts)]] = True
        return points[np.flatnonzero(keep)]

    @property
    def is_thinned(self) -> bool:
        """Whether any point was left out."""
        return len(self) > 0 and self._shift > 0

    def points(self) -> tuple[Column, Column, Column | None]:
        """x, y and std, with a NaN in y wherever the line must break."""
        if not len(kept := self._kept()):
            return np.empty(0), np.empty(0), None
        breaks = np.flatnonzero(np.diff(kept["stretch"])) + 1
        return broken(kept["x"], kept["y"], kept.columns.get("std"), breaks)


def broken(x: Column, y: Column, std: Column | None, before: Column) -> tuple[Column, Column, Column | None]:
    """The curve with a break before each of these positions."""
    y = np.insert(y.astype(float), before, np.nan)
    return np.insert(x, before, x[before]), y, None if std is None else np.insert(std.astype(float), before, np.nan)
