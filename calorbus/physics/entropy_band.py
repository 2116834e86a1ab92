"""The error of dU/dT that no residual shows: that of U, and that of heat which the cell releases late.

Both grow with the polarisation, half the gap between the charge and discharge voltages. The shares of it that are
taken here are empirical; docs/entropy.md says on which cells they were tried.
"""

from typing import NamedTuple

import numpy as np

from calorbus.physics.thermodynamics import Floats
from calorbus.physics.voltage_fit import VoltageFit

__all__ = ["CheckedOcv", "Conditions", "check_ocv", "drift_std_mV_per_K", "model_std_V"]

POLARISATION_SHARE = 0.15
"""The standard uncertainty of T·dU/dT over the polarisation, away from knees and turning points."""
OCV_SHARE_OF_ERROR = 0.7
"""About half of that error's variance is U's, which a better OCV removes. The other half is U_H's, and stays."""
_STEEP_V_PER_SOC = 1.0
_TURN_SHARE, _TURN_SOC = 0.3, 0.05
_SMOOTHING_SOC = 0.02
_KNEE, _LEAST_KNEE_V = 1.5, 0.1
_UNSEEN_COOLING, _LOSS_LEAK = 0.01, 0.5
"""A change of R that no balance would show, and the share of the losses that an error of R leaks into dU/dT."""
_SPANS = np.linspace(0.7, 1.4, 141)
_LEAST_BETWEEN, _BETWEEN_V = 0.9, 0.005


def model_std_V(soc: Floats, ocv_V: Floats, polarisation_V: Floats) -> Floats:
    """The standard uncertainty of T·dU/dT that comes from working away from equilibrium. NaN in the knee.

    `soc` is an even, rising grid. The error is larger where U is steep, since under load the particles' surfaces
    run ahead of the counted charge; and near both ends, where one direction has only just begun.
    """
    known = np.isfinite(ocv_V + polarisation_V)
    std_V = np.full(len(soc), np.nan)
    if known.sum() < 3:
        return std_V
    at = soc[known]
    polarisation = _smoothed(at, np.abs(polarisation_V[known]))
    polarisation = np.maximum(polarisation, 0.7 * np.median(polarisation))  # a hold closes the gap, not the error
    slope = np.abs(_smoothed(at, np.gradient(_smoothed(at, ocv_V[known]), at)))
    steepness = np.maximum(slope - np.median(slope), 0) / _STEEP_V_PER_SOC
    from_turn = np.minimum(at - at[0], at[-1] - at)
    share = np.hypot(POLARISATION_SHARE * np.hypot(1, steepness), _TURN_SHARE * np.exp(-from_turn / _TURN_SOC))
    std_V[known] = share * polarisation
    return np.where(_knee(soc, polarisation_V), np.nan, std_V)


def _knee(soc: Floats, polarisation_V: Floats) -> np.ndarray:
    """The points at the low end where the discharge voltage collapses: the polarisation is large, and rising."""
    known = np.isfinite(polarisation_V)
    if known.sum() < 3:
        return np.zeros(len(soc), dtype=bool)
    at, polarisation = soc[known], _smoothed(soc[known], np.abs(polarisation_V[known]))
    collapsed = polarisation > _LEAST_KNEE_V
    if collapsed.any():
        collapsed &= (polarisation > _KNEE * np.median(polarisation)) & (at < np.quantile(at, 0.25))
    return soc <= at[collapsed].max(initial=-np.inf)


def _smoothed(soc: Floats, values: Floats) -> Floats:
    low, high = np.searchsorted(soc, soc - 1.01 * _SMOOTHING_SOC), np.searchsorted(soc, soc + 1.01 * _SMOOTHING_SOC)
    totals = np.r_[0, np.cumsum(values)]
    return (totals[high] - totals[low]) / (high - low)


class Conditions(NamedTuple):
    """What the error of a measured dU/dT depends on. The first four are in mV/K."""

    dudt: Floats
    random: Floats
    systematic: Floats
    loss: Floats
    """The polarisation over the temperature."""
    energy_balance: Floats
    ocv_source: Floats
    """0 for a forward fit against the cycle's own voltages, whose error follows the losses alone; else a label."""


def drift_std_mV_per_K(now: Conditions, then: Conditions) -> Floats:
    """The standard uncertainty of a change in dU/dT between two cycles of one protocol.

    Most of the method's error is the same in both and cancels. What remains is the part that grew with the cell's
    resistance, and the part that a change of the cooling since then would explain.
    """
    growth = np.abs(now.loss - then.loss) / np.maximum(np.maximum(now.loss, then.loss), 1e-9)
    method = np.maximum(np.abs(now.systematic - then.systematic), growth * now.systematic)
    new_error = np.sqrt(np.abs(now.systematic**2 - then.systematic**2))
    method = np.where(now.ocv_source > 0, np.maximum(method, new_error), method)
    method = np.where(now.ocv_source == then.ocv_source, method, np.hypot(now.systematic, then.systematic))
    cooling = np.hypot(np.nan_to_num(now.energy_balance / then.energy_balance - 1), _UNSEEN_COOLING)
    from_cooling = cooling * np.hypot(now.dudt, _LOSS_LEAK * now.loss)
    return np.sqrt(now.random**2 + then.random**2 + method**2 + from_cooling**2)


class CheckedOcv(NamedTuple):
    """How an OCV curve from elsewhere compares with a cycle's own voltages."""

    span: float
    """By how much the curve must be stretched from full charge downwards to fit the cycle. 1 is a match."""
    between: bool
    """Whether, unstretched, it lies between the charge and the discharge voltage, as an OCV must."""


def check_ocv(soc: Floats, ocv_V: Floats, cycle: VoltageFit) -> CheckedOcv:
    """Compares a curve (rising `soc`) with a cycle, away from its knee. The span is NaN if they share too little."""
    std_V = model_std_V(cycle.soc, cycle.ocv_V, cycle.half_gap_V)
    shared = np.isfinite(std_V) & (cycle.soc >= soc[0]) & (cycle.soc <= soc[-1])
    if shared.sum() < max(10, np.isfinite(std_V).sum() / 2):
        return CheckedOcv(np.nan, False)
    at = cycle.soc[shared]
    stretched_V = np.interp(1 - (1 - at) / _SPANS[:, None], soc, ocv_V)
    misfit = np.sum(((stretched_V - cycle.ocv_V[shared]) / np.maximum(std_V[shared], 1e-4)) ** 2, axis=1)
    plain_V = np.interp(at, soc, ocv_V)
    inside = (plain_V > cycle.discharge_V[shared] - _BETWEEN_V) & (plain_V < cycle.charge_V[shared] + _BETWEEN_V)
    return CheckedOcv(float(_SPANS[np.argmin(misfit)]), bool(inside.mean() >= _LEAST_BETWEEN))
