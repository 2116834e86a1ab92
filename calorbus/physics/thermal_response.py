"""C and R from the whole temperature response to a known electrical history.

Heat is I·(V − U_H), and the enthalpy potential U_H depends on charge alone. Where charge flows both ways, U_H can be
fitted with the thermal model. A zero-mean square wave is the simplest case: U_H drops out (Damay 2023 eq. 9).
This fit has one lag and one clock. `forward_fit`, which calorbus itself uses, also allows for the sensor's.
"""

from typing import NamedTuple

import numpy as np

from calorbus.physics.calibration import LONGEST_TAU_S, SHORTEST_TAU_S, Estimate, lagged, residual_variance
from calorbus.physics.thermodynamics import Floats

__all__ = ["History", "ResponseFit", "convection_W_per_m2_K", "fit_response", "per_unit", "residuals_of"]

_KNOTS = 40
_ENERGY_STD = 0.002
"""Of the heat, from the cycler's own accuracy."""
_MODEL_STD = 0.05
"""Where U_H is fitted: an allowance for its change with direction, and for steps that fall between rows."""
_POTENTIAL_STD_V = 0.1
"""How far U_H may be from the mean voltage, where it is not fitted."""


class History(NamedTuple):
    """Rows of a cell's temperature, with the net energy and charge that have been put in so far."""

    time_s: Floats
    cell_degC: Floats
    surroundings_degC: Floats
    energy_J: Floats
    charge_C: Floats


class ResponseFit(NamedTuple):
    """The result of `fit_response`. `offset_K` is where the resting cell settles above its surroundings."""

    heat_capacity_J_per_K: Estimate
    resistance_K_per_W: Estimate
    time_constant_s: Estimate
    offset_K: Estimate
    residuals_K: Floats


def fit_response(history: History, fixed_potential_V: float | None = None) -> ResponseFit:
    """Least squares for C·dT/dt = Q − (T − surroundings − offset)/R. At a given τ = R·C, all else is linear."""
    from scipy.optimize import minimize_scalar

    time_s, charge_C = history.time_s - history.time_s[0], history.charge_C - history.charge_C[0]
    heats_J = [history.energy_J - history.energy_J[0] - (fixed_potential_V or 0.0) * charge_C]
    if fixed_potential_V is None:
        heats_J += _stored_energies(charge_C)

    def solve(tau_s: float) -> tuple[Floats, Floats, Floats]:
        responses = [heat_J - lagged(time_s, heat_J, tau_s) for heat_J in heats_J]
        design = np.column_stack([np.ones_like(time_s), np.exp(-time_s / tau_s), *responses])
        target = history.cell_degC - lagged(time_s, history.surroundings_degC, tau_s)
        fitted = np.linalg.lstsq(design, target, rcond=1e-12)[0]
        return design, fitted, target - design @ fitted

    def cost(log_tau: float) -> float:
        return float(np.square(solve(np.exp(log_tau))[2]).sum())

    grid = np.linspace(np.log(SHORTEST_TAU_S), np.log(LONGEST_TAU_S), 15)
    best = int(np.argmin([cost(log_tau) for log_tau in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    tau_s = float(np.exp(minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 1e-5}).x))
    design, fitted, residuals_K = solve(tau_s)

    # The linear values follow τ, so each has a part of its own and a part that comes from τ.
    _, shifted, shifted_residuals_K = solve(tau_s * 1.001)
    variance = residual_variance(residuals_K, len(fitted) + 1)
    tau_share = np.sqrt(variance / max(np.square((shifted_residuals_K - residuals_K) / 0.001).sum(), 1e-300))
    if not 1.05 * SHORTEST_TAU_S < tau_s < 0.95 * LONGEST_TAU_S:
        tau_share = np.inf
    own = np.sqrt(variance * np.square(np.linalg.pinv(design, rcond=1e-12)).sum(axis=1))
    by_tau = (shifted - fitted) / 0.001
    gain = float(fitted[2]) or np.nan  # 1/C
    heat_share = _MODEL_STD
    if fixed_potential_V is not None:
        heat_share = np.hypot(_ENERGY_STD, _POTENTIAL_STD_V * charge_C[-1] / (heats_J[0][-1] or np.nan))
    common = np.hypot(own[2] / gain, heat_share)
    return ResponseFit(
        Estimate(1 / gain, float(np.hypot(common, by_tau[2] / gain * tau_share) / abs(gain))),
        Estimate(tau_s * gain, float(np.hypot(common, (1 + by_tau[2] / gain) * tau_share) * abs(tau_s * gain))),
        Estimate(tau_s, float(tau_s * tau_share)),
        Estimate(float(fitted[0]), float(np.hypot(own[0], by_tau[0] * tau_share))),
        residuals_K,
    )


def residuals_of(history: History, heat_capacity_J_per_K: float, tau_s: float, offset_K: float) -> Floats:
    """What a given model leaves over, with only U_H and the first temperature fitted."""
    time_s = history.time_s - history.time_s[0]
    electrical, *stored = (
        (heat_J - lagged(time_s, heat_J, tau_s)) / heat_capacity_J_per_K
        for heat_J in (history.energy_J, *_stored_energies(history.charge_C))
    )
    target = history.cell_degC - lagged(time_s, history.surroundings_degC, tau_s) - offset_K - electrical
    design = np.column_stack([np.exp(-time_s / tau_s), *stored])
    return target - design @ np.linalg.lstsq(design, target, rcond=1e-12)[0]


def _stored_energies(charge_C: Floats) -> list[Floats]:
    """∫U_H dq for each corner of a piecewise linear U_H. Corners crowd at both ends, where U_H bends most."""
    low, span = charge_C.min(), np.ptp(charge_C)
    even = np.linspace(0, 1, _KNOTS + 1)[:-1]
    corners = low + span * (even + (1 - np.cos(np.pi * even)) / 2) / 2
    return [charge_C, *(np.maximum(charge_C - corner, 0) ** 2 / (2 * span) for corner in corners)]


def per_unit(value: Estimate, amount: float) -> Estimate:
    """Specific heat from C and the mass (Damay 2023 eq. 11), say."""
    return Estimate(value.value / amount, value.std / amount)


def convection_W_per_m2_K(resistance_K_per_W: Estimate, area_m2: float) -> Estimate:
    """h = 1/(R·A) (LeBel 2025 eq. 12)."""
    value = 1 / (resistance_K_per_W.value * area_m2)
    return Estimate(value, value * resistance_K_per_W.relative_std)
