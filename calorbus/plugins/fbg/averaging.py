"""Means over fixed intervals, for readings that come faster than they are stored."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from calorbus.physics.thermodynamics import Floats


def average(
    time_ns: NDArray[np.int64], readings: Floats, interval_ns: int, held: dict[str, Any]
) -> tuple[NDArray[np.int64], Floats]:
    """The mean time and readings (a column each) of every interval that is over; `held` keeps the sums of the last.

    A mean is NaN unless more than half of its readings are known.
    """
    intervals, into_ns = np.divmod(time_ns, interval_ns)
    known = np.isfinite(readings)
    terms = np.column_stack([np.ones(len(time_ns)), into_ns, known, np.where(known, readings, 0.0)])
    if held:
        intervals, terms = np.concatenate([[held["interval"]], intervals]), np.vstack([held["sums"], terms])
    starts = np.concatenate([[0], np.flatnonzero(np.diff(intervals)) + 1])
    sums = np.add.reduceat(terms, starts)
    held.update(interval=int(intervals[-1]), sums=sums[-1].copy())
    count, into_sum_ns, known_count, total = np.split(sums[:-1], [1, 2, 2 + readings.shape[1]], axis=1)
    mean_ns = intervals[starts[:-1]] * interval_ns + np.round(into_sum_ns / count).astype(np.int64).ravel()
    return mean_ns, total / np.where(2 * known_count > count, known_count, np.nan)
