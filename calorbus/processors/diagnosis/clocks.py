"""Compares a logger's clock with the cycler's, from how the cell's temperature follows its load."""

import numpy as np
from numpy.typing import NDArray

from calorbus.api import Rows
from calorbus.processors.diagnosis.offset import FINE_S, MINUTE_S, Floats, fine_offset, rough_offsets
from calorbus.processors.diagnosis.wiring import Verdict
from calorbus.processors.streaming.accumulators import Binner

_HOUR_NS = 3600 * 10**9
_KEPT_NS = 36 * _HOUR_NS
_FIRST_REVIEWS_H, _REVIEW_EVERY_H = (8, 16), 24
"""With fewer hours, one part of a cycle can pass for another."""
_STEP_SHARE, _STEP_WITHIN_S, _ALONE_S, _KEPT_STEPS = 0.2, 65.0, 280.0, 48
_LONGEST_INTERVAL_S, _USUAL_LAG_S, _NEAR_S, _GOOD_FIT, _CLEARLY_WORSE = 330.0, 15.0, 240.0, 0.3, 2.3
"""A small offset needs a fit that leaves less than this share. A large one must be this much better than none."""
_FINE_WITHIN_S, _ROUGH_WITHIN_S = 20.0, 50.0
_SOUND_S, _SOUND_WITH_LAG_S = (-32.0, 42.0), (-50.0, 95.0)
"""What a healthy rig can show: once the sensor's lag is fitted, and with the usual one taken off."""


class ClockCheck:
    """Reviews at fixed times after the first row, so that the result does not depend on how rows are cut up."""

    def __init__(self) -> None:
        self.readings, self.points, self.binner = Rows(), Rows(), Binner(FINE_S)
        self.totals = Rows()
        """The cycler's charge and energy at its first row of each minute."""
        self.last = Rows()
        self.largest_A = 0.0
        self.steps: list[tuple[int, float]] = []
        """The time and size of each step of the current that is known to stand alone."""
        self.open_step: tuple[int, float] | None = None
        self.stepped_ns = self.start_ns = self.reviews = 0

    def follow(self, time_ns: NDArray[np.int64], degC: Floats) -> None:
        """The logger's next readings."""
        self.readings = Rows.concat([self.readings, Rows(time_ns, degC=degC)[np.isfinite(degC)]])

    def take(self, rows: Rows) -> list[Verdict]:
        """The cycler's next rows."""
        if not len(self.last):
            self.start_ns, self.last = int(rows.time_ns[0]), rows[np.array([0])]
        verdicts = []
        while rows.time_ns[-1] >= (due_ns := self._next_review_ns()):
            count = int(np.searchsorted(rows.time_ns, due_ns))
            self._note(rows[:count], due_ns)
            verdicts += self.review(due_ns) if due_ns - self.last.time_ns[0] < _KEPT_NS else []
            rows, self.reviews = rows[count:], self.reviews + 1
        self._note(rows, int(rows.time_ns[-1]))
        return verdicts

    def _next_review_ns(self) -> int:
        later = self.reviews - len(_FIRST_REVIEWS_H) + 1
        return self.start_ns + _HOUR_NS * (later * _REVIEW_EVERY_H if later > 0 else _FIRST_REVIEWS_H[self.reviews])

    def _note(self, rows: Rows, until_ns: int) -> None:
        if len(self.readings):
            count = int(np.searchsorted(self.readings.time_ns, until_ns))
            self.points = Rows.concat([self.points, self.binner.add(self.readings[:count])])
            self.readings = self.readings[np.arange(count, len(self.readings))]
            self.points = _recent(self.points, until_ns)
        if not len(rows):
            return
        rows, self.last = Rows.concat([self.last, rows]), rows[np.array([-1])]
        firsts = np.flatnonzero(np.diff(rows.time_ns // round(MINUTE_S * 1e9))) + 1
        if len(firsts):
            totals = Rows(rows.time_ns, charge_Ah=rows["charge_Ah"], energy_Wh=rows["energy_Wh"])[firsts]
            totals.columns["row_s"] = np.diff(rows.time_ns)[firsts - 1] / 1e9 * np.abs(rows["direction"][firsts])
            self.totals = _recent(Rows.concat([self.totals, totals]), until_ns)
        largest_A = np.fmax.accumulate(np.fmax(np.abs(rows["current_A"]), self.largest_A))
        step_A, self.largest_A = np.abs(np.diff(rows["current_A"])), float(largest_A[-1])
        for index in np.flatnonzero(step_A > _STEP_SHARE * largest_A[1:] / 2).tolist():
            before_ns, after_ns = rows.time_ns[index : index + 2].tolist()
            is_alone = before_ns - self.stepped_ns > _ALONE_S * 1e9
            if self.open_step and is_alone:
                self.steps = [*self.steps[1 - _KEPT_STEPS :], self.open_step]
            is_sharp = after_ns - before_ns <= _STEP_WITHIN_S * 1e9
            self.open_step = ((before_ns + after_ns) // 2, float(step_A[index])) if is_alone and is_sharp else None
            self.stepped_ns = after_ns

    def review(self, now_ns: int) -> list[Verdict]:
        """The verdict, if the rows so far allow one. Its value is how far the logger's clock is ahead."""
        self.points, self.totals = _recent(self.points, now_ns), _recent(self.totals, now_ns)
        if len(self.points) < 2 or len(self.totals) < 2:
            return []
        start_s = max(-_KEPT_NS, min(self.points.time_ns[0], self.totals.time_ns[0]) - now_ns) / 1e9
        time_s = np.arange(MINUTE_S * (start_s // MINUTE_S), 0, FINE_S)
        degC = _on_grid(self.points, "degC", now_ns, time_s)
        by_minute = degC.reshape(-1, round(MINUTE_S / FINE_S)).mean(axis=1)
        minutes_s = time_s[:: round(MINUTE_S / FINE_S)] + (MINUTE_S - FINE_S) / 2
        charge_Ah, energy_Wh = (_on_grid(self.totals, name, now_ns, minutes_s) for name in ("charge_Ah", "energy_Wh"))
        offsets = rough_offsets(by_minute, charge_Ah, energy_Wh)
        if not offsets or any(abs(each.low_s - offsets[0].low_s) < 2 * _NEAR_S for each in offsets[1:]):
            return []  # quick pulses fit many shifts
        nearest = offsets[0]
        middle_s = (nearest.low_s + nearest.high_s) / 2
        fine_s = fine_offset(time_s, degC, self._large_steps_s(now_ns), middle_s)
        ahead_s, sound_s = (middle_s - _USUAL_LAG_S, _SOUND_WITH_LAG_S) if fine_s is None else (fine_s, _SOUND_S)
        if sound_s[0] <= ahead_s <= sound_s[1]:
            return [Verdict(now_ns, "", ahead_s)]
        # A step lies anywhere between two rows of either log.
        loaded_s = self.totals["row_s"][self.totals["row_s"] > 0]
        row_s = max(np.median(np.r_[loaded_s, 0]), np.median(np.diff(self.points.time_ns)) / 1e9)
        blur_s = float(max(row_s - FINE_S, 0) + (nearest.high_s - nearest.low_s) * (fine_s is None)) / 2
        is_near = abs(ahead_s) < _NEAR_S and abs(middle_s - _USUAL_LAG_S) > 2 * _USUAL_LAG_S
        is_clear = (is_near and nearest.left < _GOOD_FIT) or nearest.over_sound > _CLEARLY_WORSE
        if not is_clear or sound_s[0] - blur_s <= ahead_s <= sound_s[1] + blur_s:
            return []
        choices_s = [ahead_s + (each.low_s + each.high_s) / 2 - middle_s for each in offsets]
        within_s = blur_s + (_ROUGH_WITHIN_S if fine_s is None else _FINE_WITHIN_S)
        return [Verdict(now_ns, "clocks_apart", ahead_s, tuple((s - within_s, s + within_s) for s in choices_s))]

    def _large_steps_s(self, now_ns: int) -> Floats:
        steps = [*self.steps, *([self.open_step] if self.open_step else [])]
        steps = [step for step in steps if now_ns - _KEPT_NS < step[0] < now_ns - _ALONE_S * 1e9]
        least_A = _STEP_SHARE * max((size_A for _, size_A in steps), default=0.0)
        return np.array([(time_ns - now_ns) / 1e9 for time_ns, size_A in steps if size_A >= least_A])


def _recent(rows: Rows, now_ns: int) -> Rows:
    return rows[int(np.searchsorted(rows.time_ns, now_ns - _KEPT_NS)) :]


def _on_grid(rows: Rows, name: str, now_ns: int, grid_s: Floats) -> Floats:
    """A column at these times before now, but NaN outside the rows and across their gaps."""
    time_s = (rows.time_ns - now_ns) / 1e9
    after = np.clip(np.searchsorted(time_s, grid_s), 1, len(time_s) - 1)
    values = np.interp(grid_s, time_s, rows[name], left=np.nan, right=np.nan)
    return np.where(time_s[after] - time_s[after - 1] <= _LONGEST_INTERVAL_S, values, np.nan)
