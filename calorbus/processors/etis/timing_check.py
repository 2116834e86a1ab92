"""Holds the settings for the heat sensors' timing against the heat itself: what to set, and how wrong it may be."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from calorbus.api import Rows
from calorbus.physics import etis_timing
from calorbus.physics.etis import Electrical, lag
from calorbus.physics.etis_timing import DOUBTED_GAIN, TRUSTED_GAIN, Drive, Fit, Onset, TimingProblem, Waves
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.etis.etis_heat import Heat
from calorbus.processors.etis.heat_waves import Period

REACH_NS = 300 * 10**9
"""The heat's start is looked for this far before and after the current's."""
_PERIODS, _MOST_PERIODS, _EARLY_PERIODS = 20, 400, (1, 4)
"""A review is of this many periods. Without a start to wait for, the first few get reviews of their own."""
_DRIVE_PERIODS = 3
_SIMPLER, _OTHER_GAIN, _REJECTED = 4.0, 9.0, 25.0
"""Rises in the sum of squared misfits, of 2, 3 and 5 standard uncertainties."""
_HARMLESS_V, _HARMLESS_SHARE, _HARMLESS_PERIODS = 0.0015, 0.01, 1 / 8
"""An error of timing is named if it moves T·dU/dT by both of the first (0.5 J/mol/K), or is as long as the last."""
_SAME_LAG = 0.001
"""Of a period."""
_WORST_GAIN = 0.25
_MISMATCH = (
    "ETIS values may be wrong: the heat at 2f shows {gain:z.0%} of the Joule heat, and no lag or clock explains that. "
    "Check the sensors' calibration and sign. Corrections with scale = {scale:.3g} for their fields would mend it."
)
_LOST = (
    "ETIS values may be wrong, even in sign: the heat does not begin to oscillate within five minutes of the current. "
    "Check that the sensors are connected, and the clock of '{}'. A [[corrections]] table with shift_s mends a clock."
)


class Sensors(NamedTuple):
    """What the settings and the campaign say of the sensors, in their order."""

    lags_s: Sequence[float]
    lag_keys: Sequence[str]
    loggers: Sequence[str]
    """The source of each, or nothing if it has the cycler's clock."""


class Complaint(NamedTuple):
    """A warning. Each `code` is said once."""

    code: str
    message: str


class TimingCheck:
    """Reviews the periods in batches. Between reviews it gives each period the error that the last one leaves open."""

    def __init__(self, sensors: Sensors) -> None:
        self.lag_keys, self.loggers = list(sensors.lag_keys), list(dict.fromkeys(filter(None, sensors.loggers)))
        self.clocks = [self.loggers.index(logger) if logger else -1 for logger in sensors.loggers]
        self.given = np.r_[sensors.lags_s, np.zeros(len(self.loggers))]
        self.values, self.errors = self.given, np.zeros((0, len(self.given)))
        """The lags and the clocks' offsets by the last review, and their independent errors."""
        self.gain_error = 0.0
        self.is_counted = not self.loggers
        """Whether the clocks are known to better than half a period."""
        self.is_lost = False
        """Whether the heat's wave has been where the current's was not, or missing where it was."""
        self.was_reviewed = self.was_right = self.is_sign_open = self.has_wrong_gain = False
        self.begin(Period(0, 1), Rows())

    def begin(self, first: Period, cycler: Rows) -> None:
        """A sinusoid begins. The cycler's rows are to reach from a period before it to a period after."""
        before, inside = (
            each.of(cycler) for each in (first._replace(start_ns=first.start_ns - first.length_ns), first)
        )
        is_seen = len(before) > 1 and np.ptp(before.time_ns) > first.length_ns / 4 and len(inside)
        self.began_quiet = bool(is_seen and np.ptp(before["current_A"]) < 0.1 * np.ptp(inside["current_A"]))
        self.start_ns, self.length_ns = first
        self.now_ns = first.start_ns
        self.periods: list[dict[str, Any]] = []
        self.drive = Rows()
        self.awaits_start = bool(self.loggers)
        """Whether the first review is still to come, and needs the sensors' rows from around the start."""

    def see_current(self, period: Period, cycler: Rows) -> None:
        """The cycler's rows of the next period."""
        self.now_ns = period.end_ns
        if self.awaits_start and period.start_ns < self.start_ns + _DRIVE_PERIODS * self.length_ns:
            self.drive = Rows.concat([self.drive, cycler[np.arange(len(cycler))]])

    def add(self, period: Period, response: Electrical, heat: Heat) -> dict[str, Any]:
        """Takes that period's heat. Returns its row of each field of `Waves`, with the given lags put back in."""
        parts, lags_s = heat.electrodes or [heat.cell], self.given[: len(self.clocks)]
        at_first, at_second = (np.array([lag(n * period.frequency_Hz, each) for each in lags_s]) for n in (1, 2))
        noise_W = np.array([np.trace(part.covariance) / 2 for part in parts]) ** 0.5
        amplitudes = {
            "start_ns": period.start_ns,
            "current_A": np.array([response.current.first]),
            "impedance_ohm": np.array([response.impedance_ohm]),
            "joule_W": np.array([response.joule.first]),
            "first_W": np.array([[part.first for part in parts]]) * at_first,
            "second_W": np.array([[part.second for part in parts]]) * at_second,
            "noise_W": noise_W[None] * np.abs(at_first),
        }
        self.periods.append(amplitudes)
        return amplitudes

    @property
    def is_due(self) -> bool:
        """Whether a review is due after this period."""
        count, elapsed_ns = len(self.periods), self.now_ns - self.start_ns
        if self.awaits_start:
            wanted_ns = max(REACH_NS + _DRIVE_PERIODS * self.length_ns, _PERIODS * self.length_ns)
            return elapsed_ns >= min(wanted_ns, _MOST_PERIODS * self.length_ns)
        return count >= _PERIODS or (count in _EARLY_PERIODS and not self.was_reviewed)

    @property
    def has_unsaid(self) -> bool:
        """Whether a sinusoid that ends here needs a last review, because it was too short for a first."""
        return self.awaits_start or (bool(self.periods) and not self.was_reviewed)

    def error_V(self, amplitudes: Mapping[str, Any]) -> Floats:
        """How far each sensor's T·dU/dT in this period may be off for its timing and gain; last, the cell's."""
        problem = TimingProblem(self._waves([amplitudes]), self.clocks, {})

        def in_phase_V(values: Floats) -> Floats:
            parts_V = problem.waves.reversible_V(*problem.split(values))[0].real
            return np.r_[parts_V, parts_V.sum()]

        best_V = in_phase_V(self.values)
        others = [self.given, *(self.values + error for error in self.errors)]
        variance = sum(np.square(in_phase_V(values) - best_V) for values in others)
        return np.sqrt(variance + (self.gain_error**2 + 2 * self.is_sign_open) * best_V**2)

    def lacks_wave(self, period_start_ns: int) -> bool:
        """Whether the heat's wave begins too late, on its logger's clock, for this period to have it."""
        ahead_ns = 1e9 * self.values[len(self.clocks) :].max(initial=0)
        return bool(period_start_ns + _HARMLESS_PERIODS * self.length_ns < self.start_ns + ahead_ns)

    def review(self, readings: Sequence[Rows]) -> Complaint | None:
        """`readings` are each sensor's rows as `heat_W`, if they may show the start of the wave."""
        onsets, start = self._onsets(readings) if self.awaits_start else ({}, self.values)
        self.awaits_start, self.drive = False, Rows()
        wave_ns = self.start_ns + 1e9 * start[len(self.clocks) :].max(initial=0) + 2 * self.length_ns
        periods = [each for each in self.periods if each["start_ns"] >= wave_ns or not onsets] or self.periods
        if not periods:
            return None
        is_early = len(self.periods) in _EARLY_PERIODS and not self.loggers and not self.was_reviewed
        self.periods = self.periods if is_early else []
        problem = TimingProblem(self._waves(periods), self.clocks, onsets)
        if self.has_wrong_gain and not onsets:  # a reversed sensor must not pass for a clock that has moved
            fit, gain_std = Fit(self.values, self.errors, np.inf), DOUBTED_GAIN
        else:
            fit, gain_std = self._fit(problem, start)
        self.values, self.errors = fit.values, fit.errors
        self.is_counted |= bool(onsets) and {self.clocks[sensor] for sensor in onsets} >= set(self.clocks) - {-1}
        gain = self._note_gain(problem, gain_std)
        is_wrong = self._is_wrong(problem, fit)
        self.is_sign_open = not self.is_counted and (self.is_lost or (is_wrong and bool(self._wrong_clocks())))
        if is_early:
            self.has_wrong_gain = False
            return None
        was_right, self.was_right, self.was_reviewed = self.was_right, self.was_right or not is_wrong, True
        if self.is_lost and not self.is_counted:
            return Complaint("etis_timing", _LOST.format(self.loggers[0]))
        if self.has_wrong_gain:
            return Complaint("etis_heat_mismatch", _MISMATCH.format(gain=gain, scale=1 / (gain or np.nan)))
        return Complaint("etis_timing", self._advice(problem, was_right=was_right)) if is_wrong else None

    def _note_gain(self, problem: TimingProblem, gain_std: float) -> float:
        """The heat at 2f over the Joule heat, once the timing is allowed for."""
        gain, noise = problem.waves.gain(*problem.split(self.values))
        excess = np.nan_to_num(max(abs(gain - 1) - 2 * noise, 0) * (gain_std > TRUSTED_GAIN))
        self.gain_error = float(np.nan_to_num(excess / max(abs(gain), 0.1)))
        self.has_wrong_gain = bool(abs(gain - 1) > _WORST_GAIN + 3 * noise)
        self.is_lost |= self.has_wrong_gain and abs(gain) < 3 * noise
        return gain

    def _waves(self, periods: Sequence[Mapping[str, Any]]) -> Waves:
        columns = (np.concatenate([each[name] for each in periods]) for name in Waves._fields[1:])
        times_s = np.array([(each["start_ns"] - self.start_ns) / 1e9 for each in periods])
        return Waves(1e9 / self.length_ns, *columns).without_leak(times_s)

    def _onsets(self, readings: Sequence[Rows]) -> tuple[dict[int, Onset], Floats]:
        """The starts that the sensors show, and the timing by those alone."""
        period_s, start, onsets = self.length_ns / 1e9, self.values.copy(), {}
        drive_s = (self.drive.time_ns - self.start_ns) / 1e9
        if len(drive_s) < 2 or np.diff(np.r_[0, drive_s, _DRIVE_PERIODS * period_s]).max() > period_s / 4:
            return {}, start
        drive = Drive(drive_s, self.drive["current_A"], self.drive["voltage_V"])
        clearest: dict[int, float] = {}
        for sensor, rows in enumerate(readings):
            rows = rows[(rows.time_ns >= self.start_ns - self.length_ns - REACH_NS) & (rows.time_ns < self.now_ns)]
            time_s, clock = (rows.time_ns - self.start_ns) / 1e9, self.clocks[sensor]
            rough_s = etis_timing.rough_start_s(time_s, rows["heat_W"], period_s)
            if clock >= 0 and np.isnan(rough_s) and self.began_quiet:
                self.is_lost |= etis_timing.swings_before(time_s, rows["heat_W"], period_s)
            if clock < 0 or not rough_s < time_s.max(initial=0) - 2 * period_s:
                continue
            onset = onsets[sensor] = Onset(drive, time_s, rows["heat_W"], rough_s, period_s)
            start[sensor], ahead_s = onset.locate()
            if (clarity := float(np.ptp(onset.heat_W)) / onset.noise_W) > clearest.get(clock, 0):
                clearest[clock], start[len(self.clocks) + clock] = clarity, ahead_s
        ahead_s = start[len(self.clocks) :]  # a faint sensor may have taken something else for its start
        return {n: each for n, each in onsets.items() if abs(each.rough_s - ahead_s[self.clocks[n]]) < period_s}, start

    def _fit(self, problem: TimingProblem, start: Floats) -> tuple[Fit, float]:
        """The simplest timing that explains the heat, and how far the sensors' gain had to be doubted for it."""
        is_lag = np.arange(len(start)) < len(self.clocks)
        follows_clocks = self.was_reviewed and bool(self.loggers) and not problem.onsets  # these drift, and lags do not
        likeliest = problem.solve(start if follows_clocks else self.given, is_lag ^ follows_clocks, TRUSTED_GAIN)
        if not problem.onsets and likeliest.cost < _OTHER_GAIN:
            return likeliest, TRUSTED_GAIN
        if not problem.onsets and not follows_clocks:
            start = min(self._starts(start), key=lambda values: problem.cost(values, DOUBTED_GAIN))
        everything = np.ones(len(start), dtype=bool)
        loose = problem.solve(start, everything, DOUBTED_GAIN)
        full, gain_std = problem.solve(loose.values, everything, TRUSTED_GAIN), TRUSTED_GAIN
        if full.cost > loose.cost + _OTHER_GAIN:
            full, gain_std = loose, DOUBTED_GAIN
        elif likeliest.cost < full.cost + _SIMPLER:
            return likeliest, gain_std
        if not self.loggers:
            return full, gain_std
        simpler = [problem.solve(np.where(free, full.values, self.given), free, gain_std) for free in (is_lag, ~is_lag)]
        best = min(simpler, key=lambda fit: fit.cost)
        return best if best.cost < full.cost + _SIMPLER else full, gain_std

    def _starts(self, start: Floats) -> list[Floats]:
        """Timings around the last one, within the half period that the phases can tell apart."""
        period_s, count = self.length_ns / 1e9, len(self.clocks)
        lags = product(*([start[sensor], 0.1 * period_s, 0.3 * period_s] for sensor in range(count)))
        shifts_s = period_s * np.array([0, 1, -1, 2, -2, 3, -3, 4]) / 16 if self.loggers else [0.0]
        return [np.r_[lags_s, start[count:] + shift_s] for lags_s, shift_s in product(lags, shifts_s)]

    def _is_wrong(self, problem: TimingProblem, fit: Fit) -> bool:
        """Whether the heat rules the settings out, whatever the sensors' gain, and by enough to matter."""
        if problem.cost(self.given, DOUBTED_GAIN) < problem.cost(fit.values, DOUBTED_GAIN) + _REJECTED:
            return False
        given_V, best_V = (problem.waves.reversible_V(*problem.split(each)).real for each in (self.given, fit.values))
        harmless_V = np.maximum(_HARMLESS_V, _HARMLESS_SHARE * np.abs(best_V).mean(axis=0))
        return bool((np.abs(given_V - best_V).mean(axis=0) > harmless_V).any()) or self._is_far_ahead()

    def _is_far_ahead(self) -> bool:
        margins_s = 3 * np.linalg.norm(self.errors, axis=0) + _HARMLESS_PERIODS * self.length_ns / 1e9
        return bool((np.abs(self.values) > margins_s)[len(self.clocks) :].any())

    def _wrong_clocks(self) -> dict[str, float]:
        ahead_s = self.values[len(self.clocks) :]
        return {logger: float(each) for logger, each in zip(self.loggers, ahead_s, strict=True) if each}

    def _advice(self, problem: TimingProblem, *, was_right: bool) -> str:
        count, (gain, _) = len(self.clocks), problem.waves.gain(*problem.split(self.given))
        sentences = [
            "The timing of the ETIS heat is not as set, so its entropies are off by about their stated uncertainty. "
            f"The heat at 2f shows {gain:z.0%} of the Joule heat."
        ]
        if np.abs(self.values - self.given)[:count].max() > _SAME_LAG * self.length_ns / 1e9:
            lags = ", ".join(
                f"{key} = {_seconds(lag_s)}" for key, lag_s in zip(self.lag_keys, self.values, strict=False)
            )
            sentences.append(f"For the sensors' lag, set {lags} under [processors.etis].")
        for logger, ahead_s in self._wrong_clocks().items():
            sentences.append(
                f"The clock of '{logger}' is {_seconds(abs(ahead_s))} s {'ahead of' if ahead_s > 0 else 'behind'} the "
                f'cycler\'s. Add [[corrections]] with source = "{logger}", shift_s = {_seconds(-ahead_s)}.'
            )
        if self.is_sign_open:
            sentences.append(
                f"The start of the wave is not in the heat's log, so that may be off by multiples of "
                f"{self.length_ns / 2e9:.4g} s, each of which reverses every sign. Log a rest before the wave."
            )
        if was_right:
            sentences.append(
                "The timing was right earlier, so a clock drifts or was set: give the correction a `since`."
            )
        return " ".join(sentences)


def _seconds(value_s: float) -> str:
    """To a hundredth of a second, and finer for a fast sensor."""
    return f"{value_s:z.{2 if abs(value_s) >= 0.3 else 3}f}"
