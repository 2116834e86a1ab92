"""The lags of ETIS heat sensors and the offsets of their clocks, from three things that are known of the heat.

- At f it is in phase with the current, but for a little Joule heat. That gives each sensor's whole delay, though
  only within half a period.
- At 2f it is Joule heat, which is known electrically. A lag shrinks it and a clock does not, which tells them apart.
- It starts when the current does. That counts the half periods, and shows a lag as a rounded start.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calorbus.physics.calibration import lagged
from calorbus.physics.etis import fit_harmonics
from calorbus.physics.thermodynamics import Floats

__all__: list[str] = []

Complexes = NDArray[np.complex128]
TRUSTED_GAIN, DOUBTED_GAIN = 0.02, 0.15
"""How well a sensor's calibration is taken to be known: to tell a lag from a clock, and to find fault with either."""
_OUT_OF_PHASE = 0.005
"""The share of the heat at f that a sound cell may release out of phase."""
_LEAST_NOISE = 0.003
"""Of the heat's swing, for the model's own error at the start."""
_LEAST_TREND_PERIODS = 4
_QUIET_SHARE, _CLEAR_WAVE = 0.4, 6
_FIT_BEFORE, _FIT_AFTER = 1.0, 1.8
"""The periods around the start that are fitted."""


class Waves(NamedTuple):
    """Complex amplitudes, with a row for each period. Those of the heat have a column for each sensor, as it read."""

    frequency_Hz: float
    current_A: Complexes
    impedance_ohm: Complexes
    joule_W: Complexes
    first_W: Complexes
    second_W: Complexes
    noise_W: Floats
    """Of the real or the imaginary part of an amplitude."""

    def without_leak(self, time_s: Floats) -> "Waves":
        """Heat at f that grows within a period is fitted in part as 2f. The periods' times show that growth."""
        if len(time_s) < _LEAST_TREND_PERIODS:
            return self
        centred_s, current_A = time_s - time_s.mean(), self.current_A[:, None]
        growth = centred_s @ (self.first_W / current_A) / (centred_s @ centred_s) * current_A
        return self._replace(
            second_W=self.second_W + 1j * (growth + growth.conj() / 3) / (2 * np.pi * self.frequency_Hz)
        )

    def response(self, lags_s: Floats, ahead_s: Floats, harmonic: int) -> Complexes:
        """What each sensor makes of a unit of heat at this multiple of the frequency."""
        turn = 2j * np.pi * self.frequency_Hz * harmonic
        return np.exp(-turn * ahead_s) / (1 + turn * lags_s)

    def reversible_V(self, lags_s: Floats, ahead_s: Floats) -> Complexes:
        """Each sensor's heat at f, less its share of the Joule heat, over the current. This is T·dU/dT, and real."""
        second_W = np.nan_to_num(self.second_W) / self.response(lags_s, ahead_s, 2)  # a table may not reach 2f
        towards_ohm = (second_W / self.current_A[:, None] ** 2).sum(axis=0)
        shares = np.clip((towards_ohm / towards_ohm.sum()).real, 0, 1) if towards_ohm.sum() else 1 / len(lags_s)
        first_W = self.first_W / self.response(lags_s, ahead_s, 1)
        return (first_W - self.joule_W[:, None] * shares) / self.current_A[:, None]

    def dissipating_ohm(self, lags_s: Floats, ahead_s: Floats) -> tuple[complex, float]:
        """The mean impedance that the heat at 2f shows, and the noise of either part of it."""
        response, squares = self.response(lags_s, ahead_s, 2), self.current_A[:, None] ** 2 / 2
        noise_ohm = np.linalg.norm(self.noise_W / np.abs(response * squares)) / len(squares)
        return complex((self.second_W * (1 / (response * squares))).sum(axis=1).mean()), float(noise_ohm)

    def gain(self, lags_s: Floats, ahead_s: Floats) -> tuple[float, float]:
        """The heat at 2f over the Joule heat, and its noise."""
        found_ohm, noise_ohm = self.dissipating_ohm(lags_s, ahead_s)
        wanted_ohm = float(self.impedance_ohm.real.mean()) or np.nan
        return found_ohm.real / wanted_ohm, abs(noise_ohm / wanted_ohm)

    def misfits(self, lags_s: Floats, ahead_s: Floats, gain_std: float) -> Floats:
        """How far the heat at f and 2f is from what it must be, in standard uncertainties."""
        reversible_V, amplitude_A = self.reversible_V(lags_s, ahead_s), np.abs(self.current_A).mean()
        # The mean square has twice the phase, so that a dU/dT that changes its sign does not cancel a delay.
        square_V2 = (reversible_V**2).mean(axis=0)
        size_V = np.maximum(np.abs(square_V2) ** 0.5, 1e-15)
        noise_V = self.noise_W.mean(axis=0) / np.abs(self.response(lags_s, ahead_s, 1)) / amplitude_A
        noise_V *= np.hypot(1, noise_V / size_V) / len(reversible_V) ** 0.5
        allowed_V = _OUT_OF_PHASE * size_V + 0.1 * np.abs(self.joule_W).mean() / amplitude_A
        at_first = size_V * np.sin(np.angle(square_V2) / 2) / np.hypot(noise_V, allowed_V)

        (found_ohm, noise_ohm), wanted_ohm = self.dissipating_ohm(lags_s, ahead_s), self.impedance_ohm.mean()
        in_phase = (found_ohm.real - wanted_ohm.real) / np.hypot(noise_ohm, gain_std * wanted_ohm.real)
        # Of Im Z, the part from the OCV's slope stores energy and makes no heat; how much that is, is not known.
        loose_ohm = abs(wanted_ohm.imag) / 2 + max(gain_std, 0.05) * abs(wanted_ohm)
        out_of_phase = (found_ohm.imag - wanted_ohm.imag / 2) / np.hypot(noise_ohm, loose_ohm)
        return np.nan_to_num(np.r_[at_first, in_phase, out_of_phase])


class Drive(NamedTuple):
    """The first periods of the current. Times count from its start."""

    time_s: Floats
    current_A: Floats
    voltage_V: Floats


class Onset:
    """One sensor's readings around the start of the heat's wave, which lies near `rough_s` on its own clock."""

    def __init__(self, drive: Drive, time_s: Floats, heat_W: Floats, rough_s: float, period_s: float) -> None:
        near = (time_s > rough_s - _FIT_BEFORE * period_s) & (time_s < rough_s + _FIT_AFTER * period_s)
        self.time_s, self.heat_W, self.rough_s, self.period_s = time_s[near], heat_W[near], rough_s, period_s
        current_A, swing_V = drive.current_A, drive.voltage_V - drive.voltage_V.mean()
        charge_C = np.r_[0, np.cumsum(np.diff(drive.time_s) * (current_A[1:] + current_A[:-1]) / 2)]
        # Reversible heat changes with the charge, and Joule heat is some part of I² and of I·V.
        causes = np.array([current_A**0, *(current_A * each for each in (1, charge_C, current_A, swing_V))])
        causes /= np.maximum(np.abs(causes).max(axis=1, keepdims=True), 1e-30)
        began_s = _began_s(drive, period_s)
        self.drive_s = np.r_[began_s - 1e-6, began_s, drive.time_s[1:]]
        self.causes = np.pad(causes, ((0, 0), (1, 0)))
        self.noise_W = 1.0

    def misfits(self, lag_s: float, ahead_s: float) -> Floats:
        """The residuals, over the noise, of the best mix of reversible and Joule heat through this lag."""
        sensed = (lagged(self.drive_s, cause, max(lag_s, 1e-9)) for cause in self.causes)
        columns = [np.interp(self.time_s - ahead_s, self.drive_s, each) for each in sensed]
        design = np.column_stack([*columns, self.time_s**0, (self.time_s - self.rough_s) / self.period_s])
        return (self.heat_W - design @ np.linalg.lstsq(design, self.heat_W, rcond=1e-9)[0]) / self.noise_W

    def locate(self) -> tuple[float, float]:
        """The lag and the clock's offset by this start alone. It also learns the noise from what they leave."""
        from scipy.optimize import least_squares

        period_s, self.noise_W = self.period_s, max(float(np.ptp(self.heat_W)), 1e-30)
        shifts_s = self.rough_s + period_s * np.arange(-10, 9) / 16
        tried = [(lag_s, ahead_s) for lag_s in (0.03 * period_s, 0.2 * period_s) for ahead_s in shifts_s]
        start = min(tried, key=lambda timing: float(np.square(self.misfits(*timing)).sum()))
        fit = least_squares(lambda timing: self.misfits(*timing), start, bounds=([0, -np.inf], np.inf), max_nfev=20)
        self.noise_W *= max(float(np.std(fit.fun)), _LEAST_NOISE)
        return float(fit.x[0]), float(fit.x[1])


def _began_s(drive: Drive, period_s: float) -> float:
    """A wave begins before its first row and after the one before: as a sine or a cosine, if that falls there."""
    first_s, spacing_s = drive.time_s[0], drive.time_s[1] - drive.time_s[0]
    phase = np.angle(fit_harmonics(drive.time_s - first_s, drive.current_A, 1 / period_s, 0.0).first)
    earlier_s = ((phase + np.pi / 4) % (np.pi / 2) - np.pi / 4) * period_s / (2 * np.pi)
    return float(first_s - (max(earlier_s, 0) if -spacing_s / 4 < earlier_s < spacing_s else spacing_s / 2))


def _swings_W(time_s: Floats, heat_W: Floats, period_s: float) -> tuple[Floats, Floats, float]:
    """For windows of a period, 16 to a period: their starts, the oscillation in each, and the usual noise."""
    step_s = period_s / 16
    grid_s = np.arange(time_s[0], time_s[-1], step_s)
    areas_J = np.r_[0, np.cumsum(np.diff(time_s) * (heat_W[1:] + heat_W[:-1]) / 2)]
    windows = np.lib.stride_tricks.sliding_window_view(np.diff(np.interp(grid_s, time_s, areas_J)) / step_s, 16)
    harmonics = np.abs(np.fft.rfft(windows))
    return grid_s[: len(windows)], np.hypot(harmonics[:, 1], harmonics[:, 2]), float(np.median(harmonics[:, 4:8]))


def swings_before(time_s: Floats, heat_W: Floats, period_s: float) -> bool:
    """Whether the heat oscillates in the period before time zero as clearly as in the one after."""
    if len(time_s) < 2 or time_s[0] > -period_s or time_s[-1] < 2 * period_s:
        return False
    starts_s, swing_W, noise_W = _swings_W(time_s, heat_W, period_s)
    before_W, after_W = np.interp([-period_s, 0], starts_s, swing_W)
    return bool(before_W > max(_CLEAR_WAVE * noise_W, 2 * _QUIET_SHARE * after_W))


def rough_start_s(time_s: Floats, heat_W: Floats, period_s: float) -> float:
    """When an oscillation with this period begins, within about a quarter of it; NaN if the rows show no start."""
    if len(time_s) < 2 or np.ptp(time_s) < 3 * period_s:
        return np.nan
    grid_s, swing_W, noise_W = _swings_W(time_s, heat_W, period_s)
    before_W, after_W = swing_W[:-16], swing_W[16:]
    best = int(np.argmax(after_W - 2 * before_W))
    start_s = float(grid_s[best + 16])
    around_s = time_s[slice(*np.searchsorted(time_s, [start_s - period_s, start_s + period_s]))]
    has_rows = np.diff(np.r_[start_s - period_s, around_s, start_s + period_s]).max() < period_s / 4
    is_clear = before_W[best] < _QUIET_SHARE * after_W[best] and after_W[best] > _CLEAR_WAVE * noise_W
    return start_s if has_rows and is_clear else np.nan


class Fit(NamedTuple):
    """`values` are the sensors' lags and then the clocks' offsets, in seconds."""

    values: Floats
    errors: Floats
    """Independent errors of one standard uncertainty each, one to a row."""
    cost: float


class TimingProblem:
    """`clocks` has, for each sensor, the number of its clock, or -1 for the cycler's. `onsets` are by sensor."""

    def __init__(self, waves: Waves, clocks: Sequence[int], onsets: dict[int, Onset]) -> None:
        self.waves, self.clocks, self.onsets = waves, list(clocks), onsets

    def split(self, values: Floats) -> tuple[Floats, Floats]:
        """Each sensor's lag, and how far its clock is ahead."""
        return values[: len(self.clocks)], np.r_[values[len(self.clocks) :], 0.0][self.clocks]

    def misfits(self, values: Floats, gain_std: float) -> Floats:
        """Everything that is known, in standard uncertainties."""
        lags_s, ahead_s = self.split(values)
        starts = (onset.misfits(lags_s[sensor], ahead_s[sensor]) for sensor, onset in self.onsets.items())
        return np.concatenate([self.waves.misfits(lags_s, ahead_s, gain_std), *starts])

    def cost(self, values: Floats, gain_std: float) -> float:
        """The sum of the squared misfits."""
        return float(np.square(self.misfits(values, gain_std)).sum())

    def solve(self, start: Floats, free: NDArray[np.bool_], gain_std: float) -> Fit:
        """Least squares for the values that are `free`, which stay near `start` where the heat says nothing."""
        from scipy.optimize import least_squares

        period_s, lowest = 1 / self.waves.frequency_Hz, np.where(np.arange(len(start)) < len(self.clocks), 0, -np.inf)

        def whole(periods: Floats) -> Floats:
            values = start.copy()
            values[free] += (periods - 1) * period_s
            return values

        # The unknowns are in periods, and begin at one: the solver takes its first stride from their size.
        bounds = (1 + (lowest - start)[free] / period_s - 1e-9, np.inf)
        fit = least_squares(
            lambda periods: np.r_[self.misfits(whole(periods), gain_std), 8 * (periods - 1)],
            np.ones(free.sum()),
            bounds=bounds,
            diff_step=1e-4,
            x_scale=0.03,
            ftol=1e-5,
            max_nfev=30,
        )
        _, sizes, directions = np.linalg.svd(fit.jac, full_matrices=False)
        errors = np.zeros((len(sizes), len(start)))
        errors[:, free] = period_s * directions / sizes[:, None]
        values = np.maximum(whole(fit.x), lowest)
        return Fit(values, errors, self.cost(values, gain_std))
