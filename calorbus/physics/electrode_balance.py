"""Locates a cell's two electrodes by their own curves, and gives what they have lost between two check-ups.

Each electrode has Q = q·m + δ. Its four `values` are m₊ and m₋ in g, then δ₊ and δ₋ in mAh, as in `fingerprint`.
"""

from typing import NamedTuple

import numpy as np

from calorbus.physics.fingerprint import HalfCell, fit_half_cells, placings
from calorbus.physics.thermodynamics import Floats

TABLE_STD_V = 0.005
"""Half-cell curves are measured in other cells, at a small current, and are seldom better than this."""
_TABLE_KNOTS = (2, 7, 25)
"""A table's error is taken as a tilt, a slow wave and a quick one, each of the whole size."""
_POINT_STD_V, _HYSTERESIS_STD_V = 0.001, 0.02
_ALIKE_SHARE = 0.15
"""A measured curve's own error is much the same over this share of its range."""
_SLIP_STD = 0.002
"""The cell loses about this share of its lithium within one check-up, which lasts for a day or more."""
_NARROW_STEP, _WIDE_STEP = 0.002, 0.02
"""A slope over the first sees a table's shape and not its kinks. Over the second it does not see its noise either."""
_FINE_ROWS = 100
"""In a coarser table, noise cannot be told from features."""
_STEPS, _DAMPING = 20, 0.6


class Located(NamedTuple):
    """Where the electrodes lie, and how far each source of error moves them."""

    values: Floats
    covariance: Floats
    """From the errors that are this curve's own."""
    by_table: Floats
    """The change of `values` for one standard uncertainty of each of the tables' errors, which all fits share."""
    misfit: float
    """Root mean square, in the curve's unit."""

    @property
    def std(self) -> Floats:
        """The whole standard uncertainty of `values`."""
        return np.sqrt(np.abs(np.diag(self.covariance)) + (self.by_table**2).sum(axis=1))


def curves_at(charge_mAh: Floats, values: Floats, positive: HalfCell, negative: HalfCell) -> tuple[Floats, Floats]:
    """Each electrode's curve at these charges of the full cell."""
    positive_q, negative_q = (charge_mAh - values[2:, None]) / values[:2, None]
    return positive.at(positive_q), negative.at(negative_q)


def locate_by_ocv(
    charge_mAh: Floats, ocv_V: Floats, std_V: Floats, side: Floats, positive: HalfCell, negative: HalfCell
) -> Located:
    """Fits measured points of the OCV, by generalised least squares. The tables' second columns are in volts.

    `side` is 1 for a point after a charge pulse and -1 after a discharge pulse, so that hysteresis does no harm.
    """
    positive, negative = _without_noise(positive), _without_noise(negative)
    plain = fit_half_cells(charge_mAh, ocv_V, positive, negative)
    values = plain.values
    # What the plain fit leaves from point to point is the roughness of the tables.
    rough_V = np.median(np.abs(np.diff(plain.residual_mV_per_K)))
    for _ in range(_STEPS):
        slopes = _slopes(charge_mAh, values, positive, negative, _WIDE_STEP)
        slipped_V = slopes[:, 3] * _SLIP_STD * np.ptp(charge_mAh)
        shared_errors = np.array([_HYSTERESIS_STD_V * side, slipped_V * side])
        own = _smooth_error(charge_mAh, std_V) + shared_errors.T @ shared_errors
        own += np.diag(_POINT_STD_V**2 + rough_V**2 + (slipped_V / 2) ** 2)
        table_errors = _table_errors(charge_mAh, values, positive, negative)
        weights = np.linalg.inv(own + table_errors @ table_errors.T).astype(np.float64)
        gain = _gain(slopes, weights)
        step = _DAMPING * gain @ (ocv_V - np.subtract(*curves_at(charge_mAh, values, positive, negative)))
        mass_change = float(np.abs(step[:2] / values[:2]).max())
        values = values + (step if mass_change <= 0.1 else step * 0.1 / mass_change)  # by a tenth at most
    residual = ocv_V - np.subtract(*curves_at(charge_mAh, values, positive, negative))
    # What the tables' errors cannot explain is larger noise of the points.
    excess = max(float(residual @ weights @ residual) / max(len(side) - 4, 1), 1)
    hysteresis_V = side @ residual / max(float(side @ side), 1.0)
    misfit_V = float(np.sqrt(np.mean((residual - side * hysteresis_V) ** 2)))
    return Located(values, excess * gain @ own @ gain.T, excess**0.5 * gain @ table_errors, misfit_V)


def locate_by_entropy(
    charge_mAh: Floats, dudt: Floats, std: Floats, positive: HalfCell, negative: HalfCell, start: Floats | None
) -> Located:
    """Fits an entropy profile, in mV/K. The uncertainty covers every placing that its band `std` allows.

    A profile has few features, and a fast cycle shrinks them. So quite different placings often fit about as well.
    """
    fit = fit_half_cells(charge_mAh, dudt, positive, negative, start)
    error = _smooth_error(charge_mAh, std) + np.diag((std / 2) ** 2)  # the second part allows for the coarse grid
    gain = _gain(_slopes(charge_mAh, fit.values, positive, negative, _NARROW_STEP), np.eye(len(dudt)))
    whiten = np.linalg.inv(np.linalg.cholesky(error))
    (positive_at, positive_curves), (negative_at, negative_curves) = (
        placings(charge_mAh, electrode) for electrode in (positive, negative)
    )
    wanted, taken = (positive_curves - dudt) @ whiten.T, negative_curves @ whiten.T
    cost = (wanted**2).sum(axis=1)[:, None] - 2 * wanted @ taken.T + (taken**2).sum(axis=1)
    odds = np.exp((cost.min() - cost) / 2)
    odds /= odds.sum()
    positive_off, negative_off = positive_at - fit.values[::2], negative_at - fit.values[1::2]
    spread = np.zeros((4, 4))
    spread[::2, ::2] = (positive_off.T * odds.sum(axis=1)) @ positive_off
    spread[1::2, 1::2] = (negative_off.T * odds.sum(axis=0)) @ negative_off
    spread[::2, 1::2] = positive_off.T @ odds @ negative_off
    spread[1::2, ::2] = spread[::2, 1::2].T
    covariance = max([gain @ error @ gain.T, spread], key=lambda each: np.sum(np.diag(each)[:2] / fit.values[:2] ** 2))
    return Located(fit.values, covariance, np.zeros((4, 0)), float(np.sqrt(np.mean(fit.residual_mV_per_K**2))))


def change(now: Located, first: Located, weights: Floats, *, relative: bool) -> tuple[float, float]:
    """How much a weighted sum of the values has grown, with its standard uncertainty; as a share if `relative`."""
    ratio = (weights @ now.values) / (weights @ first.values) if relative else 1.0
    scale = weights @ first.values if relative else 1.0
    variance = weights @ (now.covariance + ratio**2 * first.covariance) @ weights
    variance += np.sum((weights @ (now.by_table - ratio * first.by_table)) ** 2)
    return float(weights @ (now.values - first.values) / scale), float(np.sqrt(abs(variance)) / abs(scale))


def _without_noise(table: HalfCell) -> HalfCell:
    """A fine table of potentials, smoothed as far as it is noisy. A fit would take its noise for features."""
    from scipy.interpolate import UnivariateSpline

    capacity, potential_V = table
    noise_V = 1.48 * np.median(np.abs(np.diff(potential_V, 4))) / 70**0.5 if len(capacity) >= _FINE_ROWS else 0.0
    if noise_V < _POINT_STD_V / 2:
        return table
    return HalfCell(capacity, UnivariateSpline(capacity, potential_V, s=1.2 * len(capacity) * noise_V**2)(capacity))


def _smooth_error(charge_mAh: Floats, std: Floats) -> Floats:
    apart = np.abs(charge_mAh[:, None] - charge_mAh) / np.ptp(charge_mAh)
    return np.outer(std, std) * np.exp(-apart / _ALIKE_SHARE)


def _table_errors(charge_mAh: Floats, values: Floats, positive: HalfCell, negative: HalfCell) -> Floats:
    """A column for each error of the tables: what one standard uncertainty of it does to the full cell's curve."""
    columns = []
    for capacity, table in zip((charge_mAh - values[2:, None]) / values[:2, None], (positive, negative), strict=True):
        for count in _TABLE_KNOTS:
            knots = np.linspace(table.capacity_mAh_per_g[0], table.capacity_mAh_per_g[-1], count)
            columns += [TABLE_STD_V * np.interp(capacity, knots, hat) for hat in np.eye(count)]
    return np.transpose(columns)


def _slopes(charge_mAh: Floats, values: Floats, positive: HalfCell, negative: HalfCell, share: float) -> Floats:
    """How the full cell's curve changes with each value, over steps of this share."""
    steps = np.diag(share * np.r_[values[:2], np.ptp(charge_mAh), np.ptp(charge_mAh)])

    def full_cell(at: Floats) -> Floats:
        return np.subtract(*curves_at(charge_mAh, at, positive, negative))

    return np.transpose([(full_cell(values + step) - full_cell(values - step)) / (2 * step.sum()) for step in steps])


def _gain(slopes: Floats, weights: Floats) -> Floats:
    """From errors of the curve to errors of the values. A featureless electrode gets a huge gain."""
    information = slopes.T @ weights @ slopes
    information += np.diag(1e-12 * np.diag(information) + 1e-30)
    return np.linalg.solve(information, slopes.T @ weights).astype(np.float64)
