"""dU/dT from the voltage of a resting cell under temperature steps, while that voltage is still relaxing."""

from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from calorbus.physics.calibration import Estimate, lagged, residual_variance
from calorbus.physics.smoothing import Integers
from calorbus.physics.thermodynamics import Floats

__all__ = ["Fit", "Plateau", "find_plateaus", "fit_plateaus"]

LEAST_STEP_K, LEAST_PLATEAUS = 2.0, 2
_RATE_SPAN_S, _SHORTEST_PLATEAU_S = 240.0, 240.0
_QUIET_K_PER_S = (0.05 / 60, 0.25 / 60)
_DECAYS = np.geomspace(0.04, 3, 14)
"""Time constants that are tried for the drift, over the duration of the fit."""
_LAGS = np.r_[0, np.geomspace(0.02, 0.4, 24)]
"""And for the cell's lag behind its sensor, over the duration of a plateau."""
_CHANGED_DRIFT = 0.3
"""The share by which a step of temperature may change the relaxation that was extrapolated across it."""
_UNTESTED_MV_PER_K = 0.024
"""One step cannot show whether dU/dT changes with temperature. 16 real steps lay this far from their runs, RMS."""
_SLOWED, _LONGEST_WAIT_S = 1 / 3, 3600.0


class Plateau(NamedTuple):
    """Positions: the step to it begins at `begin`, and the temperature is quiet from `start` until before `stop`."""

    begin: int
    start: int
    stop: int


class Fit(NamedTuple):
    """The result of `fit_plateaus`.

    `uncorrected_mV_per_K` is the slope of a line through the ends of the plateaus. `ocv_V` holds at the end, at
    `cell_degC`. `drift_V` is how far the voltage relaxed meanwhile, and `residual_V` is the RMS of what is left.
    """

    dudt_mV_per_K: Estimate
    uncorrected_mV_per_K: float
    ocv_V: float
    cell_degC: float
    drift_V: float
    residual_V: float


def find_plateaus(time_s: Floats, cell_degC: Floats) -> list[Plateau]:
    """Quiet stretches with steps between them. A cell that merely cools slows down steadily, and has one at most."""
    later, earlier = (np.interp(time_s + side * _RATE_SPAN_S / 2, time_s, cell_degC) for side in (1, -1))
    rate = np.abs(later - earlier) / _RATE_SPAN_S
    quiet_rate = np.clip(rate.max() / 4, *_QUIET_K_PER_S)
    edges = np.flatnonzero(np.diff(np.r_[False, rate < quiet_rate, False])).reshape(-1, 2)
    plateaus: list[Plateau] = []
    for start, stop in edges[time_s[edges[:, 1] - 1] - time_s[edges[:, 0]] >= _SHORTEST_PLATEAU_S].tolist():
        if not plateaus:
            plateaus.append(Plateau(0, start, stop))
        elif (
            rate[(end := plateaus[-1].stop) : start].max() > 2 * quiet_rate
            and abs(cell_degC[stop - 1] - cell_degC[end - 1]) >= LEAST_STEP_K
        ):
            plateaus.append(Plateau(end, start, stop))
        else:
            plateaus[-1] = plateaus[-1]._replace(stop=stop)
    if len(plateaus) == 1 and abs(cell_degC[-1] - cell_degC[(end := plateaus[0].stop) - 1]) >= 2 * LEAST_STEP_K:
        # A large cell may not have settled when the rest ends. It will do if it has slowed down.
        start = end + int(np.flatnonzero(rate[end:] >= _SLOWED * rate[end:].max())[-1]) + 1
        if start < len(time_s) and time_s[-1] - time_s[start] >= _SHORTEST_PLATEAU_S:
            plateaus.append(Plateau(end, start, len(time_s)))
    return plateaus


def fit_plateaus(time_s: Floats, voltage_V: Floats, cell_degC: Floats, plateaus: list[Plateau]) -> Fit:
    """V = U + dU/dT·T + drift(t) by least squares, over the settled part of each plateau.

    Drift is a straight line plus one decay or two. How much the answer depends on that choice is in its uncertainty.
    With only one step, the drift is extrapolated from the rest before it.
    """
    if len(plateaus) == 2:
        return _fit_one_step(time_s, voltage_V, cell_degC, *plateaus)
    usual_s = float(np.median([time_s[p.stop - 1] - time_s[p.begin] for p in plateaus[1:]]))
    used = np.concatenate([_settled(time_s, plateau, usual_s) for plateau in plateaus])
    since_s, mean_degC = time_s[used] - time_s[used[0]], float(cell_degC[used].mean())
    share, target_V = since_s / since_s[-1], voltage_V[used] - voltage_V[used[0]]
    excess_K = np.array([(lagged(time_s, cell_degC, lag * usual_s) if lag else cell_degC)[used] for lag in _LAGS])
    excess_K -= mean_degC
    decays = np.exp(-share / _DECAYS[:, None])
    families = [[[]], [[decay] for decay in decays], [list(pair) for pair in combinations(decays, 2)]]
    fits = [
        min((_solve(np.array([share**0, share, *terms]), excess_K, target_V) for terms in family), key=_cost)
        for family in families
    ]
    slope, best = _choose(fits)
    ends = [plateau.stop - 1 for plateau in plateaus]
    return Fit(
        dudt_mV_per_K=Estimate(1000 * slope.value, 1000 * slope.std),
        uncorrected_mV_per_K=1000 * float(np.polyfit(cell_degC[ends], voltage_V[ends], 1)[0]),
        ocv_V=float(voltage_V[used[0]] + best.background_V[-1]),
        cell_degC=mean_degC,
        drift_V=float(best.background_V[-1] - best.background_V[0]),
        residual_V=float(np.sqrt(np.mean(best.residuals_V**2))),
    )


def _fit_one_step(time_s: Floats, voltage_V: Floats, cell_degC: Floats, first: Plateau, second: Plateau) -> Fit:
    """Each form of drift counts by how well it fits the rest before the step."""
    step_s = time_s[second.begin]
    # However long the rest goes on, the drift is carried no further than the cell needs to settle.
    stop = np.searchsorted(time_s, max(step_s + _LONGEST_WAIT_S, 2 * time_s[second.start] - step_s))
    after = _settled(time_s, second._replace(stop=min(second.stop, int(stop) + 2)), np.inf)
    from_s = max(step_s / 3 + 2 * time_s[0] / 3, step_s - 2 * (time_s[after[-1]] - step_s))
    before = np.arange(min(max(int(np.searchsorted(time_s, from_s)), first.start), first.stop - 2), first.stop)
    fits = [
        _Extrapolation.of(drift, voltage_V, cell_degC, before, after)
        for drift in _drifts(time_s - time_s[0], step_s - time_s[0])
    ]
    misfits = np.array([fit.residuals_V @ fit.residuals_V for fit in fits])
    best = fits[int(np.argmin(misfits))]
    variance = max(residual_variance(best.residuals_V, 3), 1e-18)
    weights = np.exp(-(misfits - misfits.min()) / (2 * variance))
    slopes = np.array([fit.slope_V_per_K for fit in fits])
    slope = float(np.average(slopes, weights=weights))
    of_drift = np.average((slopes - slope) ** 2 + variance * np.array([fit.gain for fit in fits]), weights=weights)

    # What the voltage still does after the step, and the drift does not explain, it may have done since the step.
    left_V = voltage_V[after] - slope * cell_degC[after] - best.background_V[after]
    unexplained_V = np.polyfit(time_s[after] - step_s, left_V, 1)[0] * (time_s[after].mean() - step_s)
    drift_V = best.background_V[after].mean() - best.background_V[before[-1]]
    step_K = cell_degC[after].mean() - cell_degC[before].mean()
    of_step = (unexplained_V**2 + (_CHANGED_DRIFT * drift_V) ** 2) / step_K**2
    untested = (_UNTESTED_MV_PER_K / 1000) ** 2
    ends, mean_degC = [before[-1], after[-1]], float(cell_degC[before].mean() + step_K / 2)
    return Fit(
        dudt_mV_per_K=Estimate(1000 * slope, 1000 * float(np.sqrt(of_drift + of_step + untested))),
        uncorrected_mV_per_K=1000 * float(np.diff(voltage_V[ends])[0] / np.diff(cell_degC[ends])[0]),
        ocv_V=float(best.background_V[after[-1]] + best.slope_V_per_K * mean_degC),
        cell_degC=mean_degC,
        drift_V=float(best.background_V[after[-1]] - best.background_V[before[0]]),
        residual_V=float(np.sqrt(np.mean(np.r_[best.residuals_V, left_V - left_V.mean()] ** 2))),
    )


def _drifts(rest_s: Floats, before_s: float) -> list[Floats]:
    """Forms that a relaxation may have, each as columns: a line, a decay, the two together, diffusion, a logarithm."""
    share = rest_s / before_s
    decays = [np.exp(-share / each) for each in np.geomspace(0.1, 10, 25)]
    slow = [form(share + start) for start in (0.01, 0.05, 0.15, 0.4, 1, 2.5) for form in (np.log, lambda x: x**-0.5)]
    terms = [[share], *([each] for each in (*decays, *slow)), *([share, each] for each in decays[:10:3])]
    return [np.column_stack([share**0, *each]) for each in terms]


class _Extrapolation(NamedTuple):
    slope_V_per_K: float
    gain: float
    """The slope's variance, for points of unit variance."""
    background_V: Floats
    """The voltage at 0 °C, at every point."""
    residuals_V: Floats

    @staticmethod
    def of(drift: Floats, voltage_V: Floats, cell_degC: Floats, before: Integers, after: Integers) -> "_Extrapolation":
        """The drift is fitted before the step. The slope is what the step adds to it, in voltage over temperature."""
        solver = np.linalg.pinv(drift[before], rcond=1e-9)
        reach = drift[after].mean(axis=0) @ solver
        step_V, step_K = (each[after].mean() - reach @ each[before] for each in (voltage_V, cell_degC))
        slope = float(step_V / step_K)
        level_V = (voltage_V - slope * cell_degC)[before]
        background_V = drift @ (solver @ level_V)
        gain = float((reach @ reach + 1 / len(after)) / step_K**2)
        return _Extrapolation(slope, gain, background_V, level_V - background_V[before])


def _settled(time_s: Floats, plateau: Plateau, usual_s: float) -> Integers:
    """The later half of a plateau; of a long one, such as the first, no more than twice the usual length."""
    begin_s, end_s = time_s[plateau.begin], time_s[plateau.stop - 1]
    first = int(np.searchsorted(time_s, max((begin_s + end_s) / 2, end_s - 2 * usual_s)))
    return np.arange(max(first, plateau.start), plateau.stop)


class _Solution(NamedTuple):
    slope: Estimate
    background_V: Floats
    residuals_V: Floats


def _cost(solution: _Solution) -> float:
    return float(solution.residuals_V @ solution.residuals_V)


def _solve(background: Floats, excess_K: Floats, target_V: Floats) -> _Solution:
    """With the best of the rows of `excess_K`."""
    basis = np.linalg.qr(background.T)[0]
    free_K, free_V = excess_K - excess_K @ basis @ basis.T, target_V - basis @ (basis.T @ target_V)
    weights = np.maximum(np.square(free_K).sum(axis=1), 1e-12)
    slopes = free_K @ free_V / weights
    residuals_V = free_V - slopes[:, None] * free_K
    costs = np.square(residuals_V).sum(axis=1)
    best = int(np.argmin(costs))
    variance = max(residual_variance(residuals_V[best], 2 * len(background)), 1e-18)
    if costs[0] - costs[best] < 9 * variance:  # a lag must earn its place
        best = 0
    slope = Estimate(float(slopes[best]), float(np.sqrt(variance / weights[best])))
    return _Solution(slope, target_V - slopes[best] * excess_K[best] - residuals_V[best], residuals_V[best])


def _choose(fits: list[_Solution]) -> tuple[Estimate, _Solution]:
    """The simplest drift that a richer one does not clearly beat."""
    chosen = next(
        (a for a, b in pairwise(fits) if _cost(a) - _cost(fits[-1]) < 9 * residual_variance(b.residuals_V, 8)), fits[-1]
    )
    value, std = chosen.slope
    # Another fit's disagreement counts for less where that fit is itself the less certain.
    spread = max(abs(fit.slope.value - value) * min(3 * std / fit.slope.std, 1) for fit in fits[1:])
    return Estimate(value, float(np.hypot(std, spread))), chosen
