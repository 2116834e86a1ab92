"""Finds the intervals between a cycler's rows in which the current is not known."""

import numpy as np
from numpy.typing import NDArray

from calorbus.api import Cell, Rows
from calorbus.api.gaps import PACE_ROWS, SLACK
from calorbus.processors.streaming.accumulators import copy_from

Mask = NDArray[np.bool_]
Places = NDArray[np.intp]
_LONGEST_BRIDGED_NS = round(Cell().max_gap_s * 1e9)
"""A raised `max_gap_s` must not make charge out of a pause, so the default holds for all but a steady load."""
_DOUBTFUL_HOURS = 0.01
"""A step between two rows matters if its time can change the charge by this share of the capacity."""
_STANDS_OUT = 4.5
"""An interval this many times longer than those around it lacks rows, also in a log that is driven by the voltage."""
_PACE_SHARE = 0.25
"""Of the intervals at one current, this share must be long. Else they are the pauses between a train's pulses."""
_SAME_INTERVAL, _SAME_CURRENT, _SAME_C_RATE = 0.02, 0.1, 0.005


class Intervals:
    """Marks the rows that end a `pause`, and those of a step that came `late` in a long interval.

    This is the rule of `calorbus.api.gaps`, but it also waits for the rows after a long interval, which show whether
    the log has only changed its pace.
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
        span_ns = np.diff(rows.time_ns, prepend=rows.time_ns[0])
        step_A = np.abs(np.diff(rows["current_A"], prepend=rows["current_A"][0]))
        is_long = span_ns > min(self.max_gap_ns, _LONGEST_BRIDGED_NS)
        hides_step = span_ns * step_A > _DOUBTFUL_HOURS * 3.6e12 * rows["one_c_A"]
        pause, late, waits = np.zeros((3, len(rows)), dtype=bool)
        if len(at := start + np.flatnonzero((is_long | hides_step)[start:])):
            spans = Rows(rows.time_ns, rows.columns, span_ns=span_ns, step_A=step_A)
            pause[at], late[at], waits[at] = self._judge(spans, at, is_long[at], hides_step[at])
        stop = int(waits.argmax()) if waits.any() and not ending else len(rows)
        kept_from = max(stop - PACE_ROWS, 0)
        self.rows, self.given = copy_from(rows, kept_from), stop - kept_from
        return Rows(rows.time_ns, rows.columns, pause=pause, late=late)[start:stop]

    def _judge(self, rows: Rows, at: Places, is_long: Mask, hides_step: Mask) -> tuple[Mask, Mask, Mask]:
        """Which of these intervals are pauses, which have a late step, and which need more rows to tell."""
        earlier, later = _neighbours(rows, at, -1), _neighbours(rows, at, 1)
        span_ns, current_A, step_A = rows["span_ns"][at], rows["current_A"][at], rows["step_A"][at]
        before_ns, after_ns = (np.sort(np.nan_to_num(side["span_ns"][:, :8]))[:, -2] for side in (earlier, later))
        is_repeated = np.abs(later["span_ns"][:, 0] - span_ns) <= _SAME_INTERVAL * span_ns
        is_odd = is_long & ~(is_repeated | _is_pace(rows, at, earlier) | _is_pace(rows, at, later))
        is_uneven = (span_ns <= self.max_gap_ns) & (span_ns <= _STANDS_OUT * np.maximum(before_ns, after_ns))
        load_goes_on = is_uneven & (step_A < _SAME_CURRENT * np.abs(current_A))

        # A step whose next rows come quickly would have had such rows earlier, had it begun earlier.
        stays = np.abs(later["current_A"][:, :2] - current_A[:, None]).max(axis=1) < _SAME_CURRENT * step_A
        lacks_rows = hides_step & stays & (span_ns > _STANDS_OUT * later["span_ns"][:, :2].max(axis=1))
        is_hole = lacks_rows & (span_ns > _STANDS_OUT * np.nan_to_num(earlier["span_ns"]).max(axis=1))

        pause = (is_odd & ~load_goes_on) | is_hole
        return pause, lacks_rows & ~pause, at + np.where(is_odd, PACE_ROWS - 1, 2 * hides_step) >= len(rows)


def _neighbours(rows: Rows, at: Places, side: int) -> dict[str, NDArray[np.float64]]:
    """For each of these intervals, those on one side of it, nearest first. NaN where there are none."""
    places = at[:, None] + side * np.arange(1, PACE_ROWS)
    exists, places = (places > 0) & (places < len(rows)), np.clip(places, 0, len(rows) - 1)
    return {name: np.where(exists, rows[name][places], np.nan) for name in ("span_ns", "current_A", "step_A")}


def _is_pace(rows: Rows, at: Places, side: dict[str, NDArray[np.float64]]) -> Mask:
    """Whether two of the neighbours are about as long, and such ones are common: among all, or at either current."""
    is_as_long = SLACK * side["span_ns"] >= rows["span_ns"][at, None]
    are_two = np.cumsum(is_as_long, axis=1) >= 2
    found = are_two & _is_common(is_as_long, np.isfinite(side["span_ns"]), 0)
    for current_A in (rows["current_A"][at - 1, None], rows["current_A"][at, None]):
        margin_A = _SAME_CURRENT * np.abs(current_A) + _SAME_C_RATE * rows["one_c_A"][at, None]
        alike = (np.abs(side["current_A"] - current_A) <= margin_A) & (side["step_A"] <= margin_A)
        is_own = rows["step_A"][at, None] <= margin_A
        is_common = _is_common(is_as_long, alike, is_own)
        # Where steps cut up nearly all intervals, one other will do, if this load has few rows on the whole side.
        has_one = is_own[:, 0] & is_as_long.any(axis=1) & is_common[:, -1] & np.isfinite(side["span_ns"][:, -1])
        found |= (are_two & is_common) | has_one[:, None]
    return np.asarray(found.any(axis=1))


def _is_common(is_as_long: Mask, group: Mask, own: Mask | int) -> Mask:
    """For each number of neighbours, whether long intervals are common in a group. The `own` one may belong to it."""
    long_count, count = np.cumsum(group & is_as_long, axis=1) + own, np.cumsum(group, axis=1) + own
    return np.asarray(long_count >= np.maximum(_PACE_SHARE * count, 1))
