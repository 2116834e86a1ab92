"""What an entropy profile says about a cell's health (Huang 2024)."""

from typing import NamedTuple

import numpy as np

from calorbus.physics.thermodynamics import Floats

__all__ = ["Balance", "HalfCell", "configurational_J_per_mol_K", "fit_half_cells", "plateau_step_soc", "region_weights"]

GAS_CONSTANT_J_PER_MOL_K = 8.314462618
NVPF_REGIONS = {"I": 3.0, "II": 2.4, "III": 2.2, "IV": 2.0, "V": 1.8, "VI": 1.3}
"""The x in NaxV2(PO4)2F3 at which each region starts on charge. The last ends where the charge does."""
NVPF_AH_PER_G = 0.064
"""For one sodium."""


def configurational_J_per_mol_K(soc: Floats, soc_low: float, soc_high: float) -> Floats:
    """R·ln((x2 − x)/(x − x1)) (eq. 9) of an ideal solid solution in the positive electrode; NaN outside it."""
    inside = np.where((soc > soc_low) & (soc < soc_high), soc, np.nan)
    return GAS_CONSTANT_J_PER_MOL_K * np.log((inside - soc_low) / (soc_high - inside))


def plateau_step_soc(soc: Floats, ocv_V: Floats) -> float:
    """The middle of the steepest rise of the OCV between 25 and 75 % charge; NaN if no step stands out there."""
    middle, slope = (soc[1:] + soc[:-1]) / 2, np.diff(ocv_V) / np.diff(soc)
    usable = np.isfinite(slope) & (np.abs(middle - 0.5) < 0.25)
    middle, slope = middle[usable], slope[usable]
    if len(slope) < 10 or slope.max() <= 3 * abs(np.median(slope)):
        return np.nan
    return float(np.average(middle, weights=np.maximum(slope - slope.max() / 2, 0)))


def region_weights(soc: Floats, spacing: float, soc_low: Floats, soc_high: Floats) -> Floats:
    """For each region, how much state of charge each point of an even grid stands for within it."""
    low, high = np.maximum(soc - spacing / 2, soc_low[:, None]), np.minimum(soc + spacing / 2, soc_high[:, None])
    return np.maximum(high - low, 0)


def drift_at_equal_ocv(
    then_ocv_V: Floats, then: Floats, weights: Floats, now_ocv_V: Floats, now: Floats
) -> tuple[Floats, Floats]:
    """Each region's mean change between two profiles at the earlier one's voltages, and the share that both cover.

    Fade moves a whole profile along the state of charge, but leaves each feature at its own OCV. `weights` has a
    row for each region, over the earlier profile's points. Both profiles are in order of state of charge.
    """
    then_V, now_V = _rising(then_ocv_V), _rising(now_ocv_V)
    change = np.interp(then_V, now_V, now, left=np.nan, right=np.nan) - then
    shared = weights * np.isfinite(change)
    covered = shared.sum(axis=1)
    return shared @ np.nan_to_num(change) / np.where(covered > 0, covered, np.nan), covered / weights.sum(axis=1)


def _rising(ocv_V: Floats) -> Floats:
    """On a flat plateau noise makes the OCV run backwards. Its points then keep their order."""
    return np.maximum.accumulate(ocv_V) + 1e-9 * np.arange(len(ocv_V))


class HalfCell(NamedTuple):
    """An electrode's dU/dT against its specific capacity, counted in the direction in which the full cell charges."""

    capacity_mAh_per_g: Floats
    dudt_mV_per_K: Floats

    def at(self, capacity_mAh_per_g: Floats) -> Floats:
        """dU/dT in mV/K at these capacities; level beyond the table."""
        return np.interp(capacity_mAh_per_g, self.capacity_mAh_per_g, self.dudt_mV_per_K)


class Balance(NamedTuple):
    """Q = q·m + δ for each electrode. `values` are m₊ and m₋ in g, then δ₊ and δ₋ in mAh."""

    values: Floats
    covariance: Floats
    residual_mV_per_K: Floats


def fit_half_cells(
    charge_mAh: Floats, dudt_mV_per_K: Floats, positive: HalfCell, negative: HalfCell, start: Floats | None = None
) -> Balance:
    """The balance at which positive less negative best gives the full cell's profile.

    Without `start`, every placing of the two electrodes is tried, since sharp features make many false minima.
    """
    from scipy.optimize import least_squares

    def misfit(values: Floats) -> Floats:
        positive_q, negative_q = (charge_mAh - values[2:, None]) / values[:2, None]
        return positive.at(positive_q) - negative.at(negative_q) - dudt_mV_per_K

    def refine(values: Floats) -> Balance:
        scale = np.r_[values[:2], np.ptp(charge_mAh), np.ptp(charge_mAh)]
        # Tables are piecewise linear and noisy: a difference over 0.2 % sees their shape and not their kinks.
        steps = np.diag(0.002 * scale)

        def jacobian(at: Floats) -> Floats:
            return np.transpose([(misfit(at + step) - misfit(at - step)) / (2 * step.sum()) for step in steps])

        found = least_squares(misfit, values, jacobian, method="lm", x_scale=scale, xtol=1e-5, max_nfev=40)
        return Balance(found.x, _covariance(jacobian(found.x), found.fun), found.fun)

    starts = [start] if start is not None else _best_placings(charge_mAh, dudt_mV_per_K, positive, negative)
    return min(map(refine, starts), key=lambda balance: float(np.sum(balance.residual_mV_per_K**2)))


def placings(charge_mAh: Floats, electrode: HalfCell) -> tuple[Floats, Floats]:
    """Every coarse way to lay an electrode over these charges: a row of m and δ for each, and its curve there."""
    ends = np.linspace(0, 1, 41)
    first, last = np.transpose([(a, b) for a in ends for b in ends if b - a >= 0.25])
    low, span = electrode.capacity_mAh_per_g[0], np.ptp(electrode.capacity_mAh_per_g)
    mass_g = np.ptp(charge_mAh) / ((last - first) * span)
    offset_mAh = charge_mAh.min() - (low + first * span) * mass_g
    return np.transpose([mass_g, offset_mAh]), electrode.at((charge_mAh - offset_mAh[:, None]) / mass_g[:, None])


def _best_placings(charge_mAh: Floats, dudt: Floats, positive: HalfCell, negative: HalfCell) -> list[Floats]:
    places, curves = zip(*(placings(charge_mAh, electrode) for electrode in (positive, negative)), strict=True)
    wanted = curves[0] - dudt
    cost = (wanted**2).sum(axis=1)[:, None] - 2 * wanted @ curves[1].T + (curves[1] ** 2).sum(axis=1)
    best = np.unravel_index(np.argsort(cost, axis=None)[:60:6], cost.shape)
    return [np.transpose([places[0][p], places[1][n]]).ravel() for p, n in zip(*best, strict=True)]


def _covariance(jacobian: Floats, residual: Floats) -> Floats:
    """Widened by the residual's correlation from point to point. A featureless electrode gets a huge variance."""
    squares = max(float(residual @ residual), 1e-300)
    alike = np.clip(residual[1:] @ residual[:-1] / squares, 0, 0.9)
    information = jacobian.T @ jacobian
    information += np.diag(1e-12 * np.diag(information) + 1e-30)
    return np.linalg.inv(information) * squares / (len(residual) - 4) * (1 + alike) / (1 - alike)
