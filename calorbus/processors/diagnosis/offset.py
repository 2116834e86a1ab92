"""How far a temperature log is shifted against a cycler's: roughly by its heat balance, then finely by its kinks."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Floats = NDArray[np.float64]
MINUTE_S, FINE_S = 60.0, 10.0
"""The spacing of the rough and of the fine comparison."""
_FURTHEST_MINUTES, _LEAST_MINUTES, _LEAST_COVERAGE = 14 * 60, 60, 0.5
_MOST_LEFT, _TIE, _LEAST_SHARE, _NEAR_MINUTES, _MOST_CHOICES = 0.6, 1.5, 0.5, 3, 5
"""The share of the warming that a fit may leave. Another that leaves the second factor more is as good."""
_LEAST_FAR_MINUTES = 180
"""A shorter stretch of a chamber's movements can pass for some other stretch of the load."""
_MOST_K_PER_A = 80.0
"""An insulated coin cell, with 0.4 V of losses. A temperature that moves further is the chamber's."""
_PARTS, _MODEL_LEFT, _UNCONFIRMED_LEFT = 4, 0.03, 0.1
"""The fit is simple, so smaller shares than this do not tell shifts apart."""
_FIT_S, _REACH_S, _LAGS_S = 300.0, 100.0, (1.0, 10.0, 20.0, 30.0, 45.0, 60.0, 90.0)
_LEAST_STEPS, _CLEAR_KINK = 3, 1.2
_SENSOR_LAG_S, _SHORT_LAG_S = (-15.0, 70.0), 45.0
"""How much later than its first answer a sensor answers on average. A short lag is hard to tell from a shift."""


class Offset(NamedTuple):
    """Seconds that the temperature log is ahead, with the sensor's lag: the range as parts are left out."""

    low_s: float
    high_s: float
    left: float
    over_sound: float
    """At worst: the share of the warming that it leaves, and how many times more a sound rig would leave."""


def rough_offsets(degC: Floats, charge_Ah: Floats, energy_Wh: Floats) -> list[Offset]:
    """Every offset that fits, the smallest first. The values are for each minute, and NaN where they are not known.

    At the right shift, the warming follows from the electrical power, the charge and the temperature itself. Cycles
    repeat, so several shifts may fit. A step of the chamber fits some shift too, but not once its part is left out.
    """
    largest_A = np.fmax.reduce(np.abs(np.diff(charge_Ah))) * 3600 / MINUTE_S
    if not np.fmax.reduce(degC) - np.fmin.reduce(degC) < _MOST_K_PER_A * largest_A:
        return []
    minutes = np.arange(-_FURTHEST_MINUTES, _FURTHEST_MINUTES + 1)
    explained, left = _fit(degC, charge_Ah, energy_Wh, minutes)
    best = int(explained.argmax())
    fits = (left < _MOST_LEFT) & (left <= _TIE * left[best]) & (explained >= _LEAST_SHARE * explained[best])
    lowest_near = sliding_window_view(np.pad(left, _NEAR_MINUTES, "edge"), 2 * _NEAR_MINUTES + 1).min(axis=1)
    shifts = sorted(minutes[fits & (left == lowest_near)].tolist(), key=abs)
    offsets = (_confirmed(degC, charge_Ah, energy_Wh, shift) for shift in shifts[:_MOST_CHOICES])
    return [offset for offset in offsets if offset.over_sound]


def _confirmed(degC: Floats, charge_Ah: Floats, energy_Wh: Floats, shift: int) -> Offset:
    # Some readings are easier to explain than others, so it is held against a sound rig on the very same ones.
    known = np.flatnonzero(np.isfinite(charge_Ah))
    shared = np.isin(np.arange(len(degC)), np.intersect1d(known, known + shift)) & np.isfinite(degC)
    if abs(shift) > _NEAR_MINUTES and shared.sum() < _LEAST_FAR_MINUTES:
        return Offset(np.nan, np.nan, np.inf, 0.0)
    moved_Ah = np.cumsum(np.roll(np.nan_to_num(np.abs(np.diff(charge_Ah, prepend=np.nan))), shift) * shared)
    near = shift + np.arange(-_NEAR_MINUTES, _NEAR_MINUTES + 1)

    def fitted(kept: NDArray[np.bool_], model_left: float) -> Offset:
        _, left = _fit(np.where(kept, degC, np.nan), charge_Ah, energy_Wh, np.r_[near, 0, 1])
        best = int(left[:-2].argmin())
        if not (left[best] < _MOST_LEFT and 0 < best < len(near) - 1):
            return Offset(np.nan, np.nan, np.inf, 0.0)
        earlier, lowest, later = np.minimum(left[best - 1 : best + 2], 1)  # a parabola goes between the minutes
        ahead_s = MINUTE_S * (near[best] + (earlier - later) / (2 * (earlier - 2 * lowest + later) + 1e-12))
        return Offset(ahead_s, ahead_s, lowest, (left[-2:].min() + model_left) / (lowest + model_left))

    part = np.minimum(moved_Ah * _PARTS // (moved_Ah[-1] or 1), _PARTS - 1)
    low_s, high_s, left, over_sound = np.transpose([fitted(shared & (part != n), _MODEL_LEFT) for n in range(_PARTS)])
    parts_agree = np.ptp(low_s) < 2 * MINUTE_S
    found = [Offset(low_s.min(), high_s.max(), left.max(), over_sound.min() * parts_agree)]
    # One discharge may be all there is. That can do if the temperature comes back, so that the chamber was steady.
    if shared.any() and abs(degC[shared][-1] - degC[shared][0]) < np.ptp(degC[shared]) / 4:
        found.append(fitted(shared, _UNCONFIRMED_LEFT))
    return max(found, key=lambda each: each.over_sound)


def _fit(degC: Floats, charge_Ah: Floats, energy_Wh: Floats, shifts: NDArray[np.int64]) -> tuple[Floats, Floats]:
    """For each shift, how much of the warming a least-squares fit explains, and what share of it is left."""
    explained, left = np.zeros(len(shifts)), np.full(len(shifts), np.inf)
    moved_Ah, moved_Wh = np.diff(charge_Ah), np.diff(energy_Wh)
    warming_K, level_degC = np.diff(degC), (degC[1:] + degC[:-1]) / 2
    has_load, has_reading = np.isfinite(moved_Ah), np.isfinite(warming_K)
    if min(has_load.sum(), has_reading.sum()) < _LEAST_MINUTES or not moved_Ah[has_load].any():
        return explained, left
    depth = _standard((charge_Ah[1:] + charge_Ah[:-1]) / 2, has_load)
    heats = [moved_Wh, moved_Ah**2, *(moved_Ah * depth**power for power in range(4))]
    load = np.array([has_load, *(_standard(heat, has_load) for heat in heats)])
    reading = np.array([_standard(level_degC, has_reading), _standard(warming_K, has_reading)])
    # Every sum of products that the fit needs, for all shifts at once, is a cross-correlation.
    from_load = np.concatenate([load, np.tile(has_load, (len(reading), 1))])
    from_reading = np.concatenate([np.tile(has_reading, (len(load), 1)), reading])
    size = 1 << int(len(warming_K) + np.abs(shifts).max()).bit_length()
    load_part, reading_part = (np.fft.rfft(each[:, None] * each, size) for each in (from_load, from_reading))
    sums = np.fft.irfft(load_part.conj() * reading_part, size)[:, :, shifts].transpose(2, 0, 1)
    counts = np.round(sums[:, 0, 0])
    is_covered = counts >= max(_LEAST_MINUTES, _LEAST_COVERAGE * counts.max())
    sums, counts = sums[is_covered], counts[is_covered]
    normal, right, total = sums[:, :-1, :-1], sums[:, :-1, -1], sums[:, -1, -1]
    weights = np.linalg.solve(normal + 1e-6 * np.eye(normal.shape[1]), right[:, :, None])[:, :, 0]
    residual, variation = total - (weights * right).sum(axis=1), total - right[:, 0] ** 2 / counts
    explained[is_covered], left[is_covered] = variation - residual, (residual + 1e-3) / (variation + 1e-3)
    return explained, left


def _standard(values: Floats, known: NDArray[np.bool_]) -> Floats:
    """With mean 0 and spread 1, and 0 where they are not known."""
    return np.where(known, (values - values[known].mean()) / (values[known].std() or 1.0), 0.0)


def fine_offset(time_s: Floats, degC: Floats, steps_s: Floats, rough_s: float) -> float | None:
    """When the temperature starts to answer the current's steps, if that agrees with the rough offset.

    A sensor's lag rounds the kink off, while a clock only moves it. So the two are fitted together.
    """
    around_s = np.arange(-_FIT_S, _FIT_S + 1, FINE_S)
    windows = np.interp(steps_s + rough_s + around_s[:, None], time_s, degC, left=np.nan, right=np.nan)
    windows = windows[:, np.isfinite(windows).all(axis=0)]
    if windows.shape[1] < _LEAST_STEPS:
        return None
    onsets_s = np.arange(-_REACH_S - 30, _REACH_S + 1, 5.0)
    misfits = _misfits(around_s, windows - windows.mean(axis=0), onsets_s)
    # Each step counts by its own misfit, so that one which the shapes do not suit cannot outweigh the others.
    misfit = np.exp(np.log(np.maximum(misfits, 1e-12)).mean(axis=2)).min(axis=1)
    best = int(misfit.argmin())
    lag_s = -float(onsets_s[best])
    if best in (0, len(misfit) - 1) or misfit.max() < _CLEAR_KINK * misfit[best]:
        return None
    if not _SENSOR_LAG_S[0] <= lag_s <= _SENSOR_LAG_S[1]:
        return None
    return rough_s - lag_s + min(max(_SHORT_LAG_S - lag_s, 0), lag_s / 2)


def _misfits(around_s: Floats, windows: Floats, onsets_s: Floats) -> Floats:
    """By onset, lag and window: the squared residual about a smooth curve with one lagged kink."""
    since_s = np.maximum(around_s - onsets_s[:, None, None], 0)
    lags_s = np.array(_LAGS_S)[:, None]
    ramps = (since_s + lags_s * np.expm1(-since_s / lags_s)) / _FIT_S
    smooth = [np.broadcast_to((around_s / _FIT_S) ** power, ramps.shape) for power in range(4)]
    bases = np.linalg.qr(np.stack([*smooth, ramps, ramps**2, ramps**3], axis=-1))[0]
    return np.asarray((windows**2).sum(axis=0) - ((bases.swapaxes(-1, -2) @ windows) ** 2).sum(axis=-2))
