"""Straight lines and correlations through points that arrive one at a time, without keeping the points."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calorbus.physics.thermodynamics import Floats

__all__ = ["Lines", "lines", "no_moments", "with_point"]


class Lines(NamedTuple):
    """Least-squares lines of y on x. Values are NaN with fewer than three points, which any line fits."""

    points: Floats
    slope: Floats
    slope_std: Floats
    intercept: Floats
    scatter: Floats
    """The standard deviation of the points about the line."""
    pearson: Floats


def no_moments(*shape: int) -> Floats:
    """The count, means and centred sums of products of as many series as `shape` holds."""
    return np.zeros((6, *shape))


def with_point(moments: Floats, x: ArrayLike, y: ArrayLike) -> Floats:
    """The moments with one more point, by Welford's update. A series whose x or y is NaN stays as it was."""
    count, mean_x, mean_y, xx, xy, yy = moments
    dx, dy = np.asarray(x) - mean_x, np.asarray(y) - mean_y
    count = count + 1
    share = 1 - 1 / count
    sums = [xx + share * dx * dx, xy + share * dx * dy, yy + share * dy * dy]
    return np.where(np.isfinite(dx + dy), [count, mean_x + dx / count, mean_y + dy / count, *sums], moments)


def rebased(moments: Floats, x: float, y: Floats) -> Floats:
    """The moments with all points moved up or down so that their line meets this one. Where y is NaN, they stay."""
    count, mean_x, mean_y, xx, xy, yy = moments
    step = y - mean_y - np.nan_to_num(lines(moments).slope) * (x - mean_x)
    return np.array([count, mean_x, mean_y + np.where(count > 0, np.nan_to_num(step), 0), xx, xy, yy])


def lines(moments: Floats) -> Lines:
    """Least-squares lines, with the standard errors that hold for independent scatter."""
    count, mean_x, mean_y, xx, xy, yy = moments
    xx = np.where((count >= 3) & (xx > 0), xx, np.nan)
    slope = xy / xx
    scatter = np.sqrt(np.maximum(yy - slope * xy, 0) / np.maximum(count - 2, 1))
    # What varies only by rounding correlates with nothing.
    varies = (xx > 1e-20 * count * mean_x**2) & (yy > 1e-20 * count * mean_y**2)
    pearson = np.clip(xy / np.sqrt(np.where(varies, xx * yy, np.nan)), -1, 1)
    return Lines(count, slope, scatter / np.sqrt(xx), mean_y - slope * mean_x, scatter, pearson)
