"""Gives each row its time. The result depends on the rows alone, not on how they were cut into pieces."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calorbus.plugins.files.time.parse import DAY, HOUR, NO_TIME, SECOND, Times

Report = Callable[[str, int, str], None]
"""Takes the kind of fault, the row's place in the piece, and what to say."""

_REMEMBERED_ROWS = 1000
_STEP_NS = 5 * SECOND
"""A wall clock that leaves test time by this much more than its own grain, from one row to the next, has stepped."""
_SLEW = 100
"""Drift is followed by changing intervals by one part in this many."""
_MINUTE = 60 * SECOND
_LONGEST_INTERVAL_NS = 300 * SECOND
"""Between two steps, a longer wait on the wall clock is a pause."""
_JITTER_NS, _JITTER_SHARE = SECOND // 10, 0.1
"""A step back is harmless if it is no longer than this, nor than this share of the interval before it."""


def _before(values: Times, last: int) -> Times:
    """Each value's predecessor; the first of all is its own."""
    return np.concatenate([values[:1] if last == NO_TIME else [last], values[:-1]])


def _seconds(span_ns: int) -> str:
    return f"{abs(span_ns) / SECOND:.6g} s"


def _two_before(values: Times, last_but_one: int, last: int) -> tuple[Times, Times]:
    """Each value's predecessor but one, and its predecessor."""
    both = np.r_[last_but_one, last, values]
    return both[:-2], both[1:-1]


def _stood_ns(steps: Times, is_same_stamp: NDArray[np.bool_], before_ns: int) -> Times:
    """For each row, the test time that has passed since the wall clock last changed."""
    total_ns = before_ns + np.cumsum(steps.clip(min=0) * is_same_stamp)
    return total_ns - np.maximum.accumulate(total_ns * ~is_same_stamp)


def _follows_stray(written_ns: Times, steps: Times, earlier_steps: Times, usual_steps: Times) -> NDArray[np.bool_]:
    """The rows whose test time goes on from the last row but one, while the row between is off."""
    fall_ns, span_ns = -np.minimum(steps, earlier_steps), steps + earlier_steps
    keeps_pace = np.abs(span_ns - 2 * usual_steps) < usual_steps / 2
    # With uneven rows, the stray must be far off, and the row after it no restart of step time.
    is_far_off = (np.minimum(fall_ns, written_ns) > 10 * np.maximum(span_ns, np.abs(usual_steps))) & (span_ns > 0)
    is_days_ahead = (steps < -DAY) & (span_ns < HOUR)
    return (fall_ns > _JITTER_NS) & (span_ns >= 0) & (keeps_pace | is_far_off | is_days_ahead)


class _Fall(NamedTuple):
    """A row whose test time is less than the row's before."""

    written_ns: int
    step_ns: int
    earlier_step_ns: int
    wall_step_ns: int
    stale_ns: int
    """How much test time had passed under one stamp of the wall clock."""

    def shift_ns(self, grain_ns: int, row: int, report: Report) -> int:
        """What to add to this row's test time and the later ones'."""
        fall_ns = -self.step_ns
        if self.stale_ns > grain_ns and self.wall_step_ns >= fall_ns:
            report("step time", row, "test time starts again with each new date, and is counted from that.")
            return self.wall_step_ns
        restarts = 0 <= self.written_ns < 2 * fall_ns
        if restarts and self.wall_step_ns >= 0 and self.written_ns <= self.wall_step_ns + grain_ns:
            agrees = self.wall_step_ns - self.written_ns < grain_ns / 2
            if agrees or self.wall_step_ns <= _LONGEST_INTERVAL_NS:
                report("step time", row, "test time starts again, as step time does; it is counted on by the clock.")
                return fall_ns + (self.written_ns if agrees else self.wall_step_ns)
        if fall_ns <= min(_JITTER_NS, _JITTER_SHARE * self.earlier_step_ns):
            report("jitter", row, "test time jitters back by 0.1 s or less; it is counted on from the row before.")
        else:
            report("falls", row, f"test time falls back by {_seconds(fall_ns)}; it is counted on from the row before.")
        # The first row of a step comes one interval after the step began.
        is_first_interval = 0 < self.written_ns <= min(1.1 * self.earlier_step_ns, fall_ns)
        return fall_ns + (self.written_ns if is_first_interval and self.wall_step_ns == NO_TIME else 0)


@dataclass
class Timeline:
    """Plain data throughout, so that it can be kept with the source's position."""

    recent: Times = field(default_factory=lambda: np.zeros(0, np.int64))
    repeating: bool = False
    seen_ns: int = NO_TIME
    days: dict[str, list[int]] = field(default_factory=dict)
    written_ns: int = NO_TIME
    shift_ns: int = 0
    zero_ns: int = NO_TIME
    """The first time of day, where that has to serve as test time."""
    wall_ns: int = NO_TIME
    origin_ns: int = NO_TIME
    """The time at which test time is zero."""
    ignored_ns: int = 0
    tied: bool = False
    """Whether the origin comes from the wall clock."""
    elapsed_ns: int = NO_TIME
    interval_ns: int = 0
    """The last step of test time as written."""
    earlier_interval_ns: int = 0
    earlier_shift_ns: int = 0
    """The step and the shift of the last row but one."""
    stale_ns: int = 0
    """The test time that has passed since the wall clock last changed."""
    stamp_ns: int = NO_TIME
    stamp_stood_ns: int = 0
    """The last wall clock in UTC, and the same measure of it in test time as it is counted on."""
    beside_ns: int = NO_TIME
    """The last wall clock as written beside test time."""
    leap_ns: int = 0
    """The wall clock's last step away from test time, which it may yet take back."""
    leap_at_ns: int = NO_TIME
    """The test time of that row."""

    def over_midnight(self, clock: str, span_ns: Times, max_step_ns: int) -> Times:
        """h:m:s that starts again at 24 h goes on counting."""
        known = span_ns != NO_TIME
        if not known.any():
            return span_ns
        last_ns, days = self.days.get(clock, (NO_TIME, 0))
        spans = span_ns[known]
        before = _before(spans, last_ns)
        passed = days + np.cumsum((before < DAY) & (spans + DAY - before <= max_step_ns))
        self.days[clock] = [int(spans[-1]), int(passed[-1])]
        counted = span_ns.copy()
        counted[known] += passed * DAY
        return counted

    def new_rows(self, time_ns: Times, prints: Times, report: Report) -> NDArray[np.bool_]:
        """False for rows that go back in time and repeat earlier ones in every value."""
        known, first = np.concatenate([self.recent, prints]), len(self.recent)
        new = np.ones(len(time_ns), dtype=bool)
        starts = np.flatnonzero(time_ns < _before(time_ns, self.seen_ns)).tolist()
        for start in [0] * self.repeating + starts:
            row = start
            while row < len(new) and new[row]:
                if prints[row] not in known[max(first + row - _REMEMBERED_ROWS, 0) : first + row]:
                    break
                report("repeat", row, "repeats an earlier row, and was left out.")
                new[row], row = False, row + 1
        self.recent, self.repeating, self.seen_ns = known[-_REMEMBERED_ROWS:].copy(), not new[-1], int(time_ns[-1])
        return new

    def keep_rising(self, written_ns: Times, report: Report, wall_ns: Times | None = None, grain_ns: int = 0) -> Times:
        """Test time that falls back goes on from where it was, until a leap forward makes up for the fall.

        The wall clock as written, if there is one, tells how long a restart took, and which leaps are real.
        """
        steps = written_ns - _before(written_ns, self.written_ns)
        usual_steps, earlier_steps = _two_before(steps, self.earlier_interval_ns, self.interval_ns)
        self.written_ns, self.interval_ns = int(written_ns[-1]), int(steps[-1])
        self.earlier_interval_ns = int(earlier_steps[-1])
        wall_steps, stale_ns = self._wall_steps(wall_ns, steps)
        is_real = (wall_steps != NO_TIME) & (np.abs(steps - wall_steps) <= grain_ns)
        unexplained = np.where(is_real & (steps > grain_ns), 0, steps)
        returns = _follows_stray(written_ns, steps, earlier_steps, usual_steps) & ~is_real
        shifts = np.r_[self.earlier_shift_ns, self.shift_ns, np.zeros(len(steps), np.int64)]
        own = shifts[2:]
        breaks = np.flatnonzero((steps < 0) | returns).tolist()
        for start, end in zip([0, *breaks], [*breaks, len(steps)], strict=True):
            if start < end and returns[start]:
                self.shift_ns, unexplained[start] = int(shifts[start]), 0
                if steps[start] < 0:
                    report(
                        "lone stamp", start, f"the row before this one has a test time {_seconds(steps[start])} ahead."
                    )
            elif start < end and steps[start] < 0:
                fall = _Fall(*(int(each[start]) for each in (written_ns, steps, earlier_steps, wall_steps, stale_ns)))
                self.shift_ns += fall.shift_ns(grain_ns, start, report)
            while self.shift_ns and len(leaps := np.flatnonzero(unexplained[start:end] >= 0.9 * self.shift_ns)):
                leap = start + int(leaps[0])
                own[start:leap] = self.shift_ns
                self.shift_ns = max(self.shift_ns - int(steps[leap]), 0)
                own[leap], start = self.shift_ns, leap + 1
            own[start:end] = self.shift_ns
        self.earlier_shift_ns = int(shifts[-2])
        # A leap that the wall clock does not make may be a stray too, so its row goes by the clock.
        leaps_ns = np.where(wall_steps > 0, steps + np.diff(shifts[1:]) - wall_steps, 0)
        is_alone = (leaps_ns > grain_ns + _STEP_NS) & (stale_ns <= grain_ns)
        is_alone &= (earlier_steps > 0) & (steps > 2 * earlier_steps)
        return written_ns + own - leaps_ns * is_alone

    def _wall_steps(self, wall_ns: Times | None, steps: Times) -> tuple[Times, Times]:
        """NO_TIME where either row has no wall clock. Also the test time for which the stamp before had stood still."""
        if wall_ns is None:
            return np.full(len(steps), NO_TIME), np.zeros(len(steps), np.int64)
        before_ns, self.beside_ns = np.r_[self.beside_ns, wall_ns[:-1]], int(wall_ns[-1])
        wall_steps = np.where((wall_ns == NO_TIME) | (before_ns == NO_TIME), NO_TIME, wall_ns - before_ns)
        stood_ns = _stood_ns(steps, wall_steps == 0, self.stale_ns)
        stale_ns, self.stale_ns = np.r_[self.stale_ns, stood_ns[:-1]], int(stood_ns[-1])
        return wall_steps, stale_ns

    def by_wall_clock(self, wall_ns: Times, zoneless: bool, report: Report) -> Times:
        """Times as written, but for the hour that comes twice where no zone says so."""
        steps = wall_ns - _before(wall_ns, self.written_ns)
        self.written_ns = int(wall_ns[-1])
        folds = zoneless & (steps >= -HOUR) & (steps < -45 * _MINUTE)
        for row in np.flatnonzero(steps < 0).tolist():
            if folds[row]:
                report("summer time", row, f"the clock falls back an hour; time is counted on. {_SET_ZONE}")
            else:
                problem = f"time runs backwards by {_seconds(steps[row])}. The rows are stored as written."
                report("backwards", row, problem)
        for row in np.flatnonzero(zoneless & (steps > HOUR) & (steps < HOUR + 5 * _MINUTE)).tolist():
            if (wall_ns[row] // DAY + 4) % 7 == 0 and wall_ns[row] % DAY < 5 * HOUR:  # early on a Sunday
                report("summer time", row, f"the clock leaps an hour, which shows as a gap. {_SET_ZONE}")
        shifts = self.shift_ns + np.cumsum(folds) * HOUR
        self.shift_ns = int(shifts[-1])
        return wall_ns + shifts

    def by_both_clocks(self, elapsed_ns: Times, wall_ns: Times, grain_ns: int, report: Report) -> Times:
        """Test time gives the intervals; the wall clock, which other instruments share, gives their place."""
        known = wall_ns != NO_TIME
        leads = np.where(known, wall_ns, 0) - elapsed_ns
        intervals = elapsed_ns - _before(elapsed_ns, self.elapsed_ns)
        stood_ns = _stood_ns(intervals, wall_ns == np.r_[self.stamp_ns, wall_ns[:-1]], self.stamp_stood_ns)
        self.stamp_ns, self.stamp_stood_ns = int(wall_ns[-1]), int(stood_ns[-1])
        known &= stood_ns <= grain_ns  # a stamp that stands for a whole cycle has not been set back
        self.elapsed_ns = int(elapsed_ns[-1])
        if not self.tied:
            self.tied, self.origin_ns, self.leap_at_ns = True, int(leads[0]), int(elapsed_ns[0])
        origins = np.empty(len(leads), np.int64)
        for first in range(0, len(leads), 256):
            part = slice(first, first + 256)
            if (np.abs(leads[part] - self.ignored_ns - self.origin_ns) <= grain_ns).all():
                origins[part] = self.origin_ns
                continue
            for row, lead_ns in enumerate(leads[part].tolist(), first):
                if known[row]:
                    self._follow(lead_ns, int(elapsed_ns[row]), int(intervals[row]), grain_ns, row, report)
                origins[row] = self.origin_ns
        return elapsed_ns + origins

    def _follow(self, lead_ns: int, elapsed_ns: int, interval_ns: int, grain_ns: int, row: int, report: Report) -> None:
        error_ns = lead_ns - self.ignored_ns - self.origin_ns
        if abs(error_ns) <= grain_ns:
            return
        returns = abs(error_ns + self.leap_ns) <= grain_ns + _STEP_NS
        just_leapt = self.leap_at_ns == elapsed_ns - interval_ns and (returns or error_ns < -DAY)
        if abs(error_ns) <= grain_ns + _STEP_NS + max(interval_ns, 0) // _SLEW:
            nudge_ns = min(max(interval_ns, 0) // _SLEW, abs(error_ns) - grain_ns // 2)
            self.origin_ns += nudge_ns if error_ns > 0 else -nudge_ns
        elif returns and self.leap_ns < 0:
            self.ignored_ns, self.leap_ns = self.ignored_ns - self.leap_ns, 0
        elif just_leapt and error_ns < 0 <= self.leap_ns:
            self.origin_ns, self.leap_ns = self.origin_ns + error_ns, 0
            report("lone stamp", row, f"the row before this one has a date that is {_seconds(error_ns)} ahead.")
        elif abs(abs(error_ns) - HOUR) <= grain_ns + _STEP_NS:
            self.ignored_ns += HOUR if error_ns > 0 else -HOUR
            report("summer time", row, f"the clock moves by an hour while test time goes on. {_SET_ZONE}")
        elif error_ns > 0:
            self.origin_ns += error_ns
            self.leap_ns, self.leap_at_ns = error_ns, elapsed_ns
            report("pause", row, f"the clock gains {_seconds(error_ns)} on test time, which is taken as a pause.")
        else:
            self.ignored_ns += error_ns
            self.leap_ns, self.leap_at_ns = error_ns, elapsed_ns
            report("set back", row, f"the clock is set back by {_seconds(error_ns)}; test time is followed.")


_SET_ZONE = 'If that is daylight saving, give the zone: timezone = "Europe/Paris" (option --timezone).'
