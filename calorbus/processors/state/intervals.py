"""Finds the intervals between a cycler's rows in which the current is not known."""

import numpy as np
from numpy.typing import NDArray

from calorbus.api import Cell, Rows
from calorbus.api.gaps import PACE_ROWS, SLACK, gaps_before, pace_ns
from calorbus.processors.streaming.accumulators import copy_from

_AHEAD_ROWS = 4
_LONGEST_BRIDGED_NS = round(Cell().max_gap_s * 1e9)
"""A raised `max_gap_s` must not make charge out of a pause, so the default holds for all but a steady load."""
_DOUBTFUL_HOURS = 0.01
"""A step between two rows matters if its time can change the charge by this share of the capacity."""
_STANDS_OUT = 4.5
"""An interval this many times longer than those around it lacks rows, also in a log that is driven by the voltage."""
_SAME_INTERVAL, _SAME_CURRENT = 0.02, 0.1


class Intervals:
    """Marks the rows that end a `pause`, and those of a step that came `late` in a long interval.

    The rows after a long interval show whether the log has only changed its pace, so a few of them are waited for.
    """

    def __init__(self, max_gap_s: float) -> None:
        self.max_gap_ns = int(max_gap_s * 1e9)
        self.rows = Rows()
        """The last rows that were given out, then those that wait."""
        self.given = 0

    def take(self, rows: Rows, *, ending: bool) -> Rows:
        """The next rows that can be marked. They need `current_A`, and `one_c_A`, the current of 1C."""
        rows, start = Rows.concat([self.rows, rows]), self.given
        if len(rows) == start:
            return Rows()
        time_ns, current_A = rows.time_ns, rows["current_A"]
        span_ns, step_A = np.diff(time_ns, prepend=time_ns[0]), np.abs(np.diff(current_A, prepend=current_A[0]))
        bridged_ns = min(self.max_gap_ns, _LONGEST_BRIDGED_NS)
        is_long = gaps_before(time_ns, bridged_ns)
        is_long[1:2] |= span_ns[1:2] > bridged_ns  # the first interval has no pace before it
        hides_step = span_ns * step_A > _DOUBTFUL_HOURS * 3.6e12 * rows["one_c_A"]
        at = start + np.flatnonzero((is_long | hides_step)[start:])
        waiting = at[(at + _AHEAD_ROWS >= len(rows)) & (not ending)]
        stop = int(waiting[0]) if len(waiting) else len(rows)
        pause, late = np.zeros((2, len(rows)), dtype=bool)
        if len(at := at[at < stop]):
            pause[at], late[at] = self._judge(rows, span_ns, at, is_long[at], hides_step[at])
        kept_from = max(stop - PACE_ROWS, 0)
        self.rows, self.given = copy_from(rows, kept_from), stop - kept_from
        return Rows(time_ns, rows.columns, pause=pause, late=late)[start:stop]

    def _judge(
        self,
        rows: Rows,
        spans_ns: NDArray[np.int64],
        at: NDArray[np.intp],
        is_long: NDArray[np.bool_],
        hides_step: NDArray[np.bool_],
    ) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        ahead = at[:, None] + np.arange(1, _AHEAD_ROWS + 1)
        span_ns, next_ns = spans_ns[at], np.r_[spans_ns, np.zeros(_AHEAD_ROWS, np.int64)][ahead]
        before_ns = np.where(at > 1, pace_ns(rows.time_ns, at - 1), 0)
        after_ns = np.sort(next_ns, axis=1)[:, -2]
        slows_down = (span_ns <= SLACK * after_ns) | (np.abs(next_ns[:, 0] - span_ns) <= _SAME_INTERVAL * span_ns)

        current_A, step_A = rows["current_A"][at], np.abs(rows["current_A"][at] - rows["current_A"][at - 1])
        is_uneven = (span_ns <= self.max_gap_ns) & (span_ns <= _STANDS_OUT * np.maximum(before_ns, after_ns))
        load_goes_on = is_uneven & (step_A < _SAME_CURRENT * np.abs(current_A))

        # A step whose next rows come quickly would have had such rows earlier, had it begun earlier.
        next_A = np.r_[rows["current_A"], np.full(_AHEAD_ROWS, np.nan)][ahead[:, :2]]
        stays = np.abs(next_A - current_A[:, None]).max(axis=1) < _SAME_CURRENT * step_A
        lacks_rows = hides_step & stays & (span_ns > _STANDS_OUT * next_ns[:, :2].max(axis=1))

        pause = (is_long & ~slows_down & ~load_goes_on) | (lacks_rows & (span_ns > _STANDS_OUT * before_ns))
        return pause, lacks_rows & ~pause
