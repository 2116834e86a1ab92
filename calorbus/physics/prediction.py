"""The electro-thermal cell driven by a measured current, and its resistances found from a measured voltage."""

from typing import NamedTuple

import numpy as np

from calorbus.physics.electrothermal import CellModel, CellState, Curve
from calorbus.physics.thermodynamics import ZERO_DEGC_K, Floats

__all__ = ["Drive", "Prediction", "Resistances", "arrhenius", "fit_activation_K", "fit_resistances", "predict", "recur"]

_SOONEST_S, _INSTANT_S, _LATEST_S, _SHORTEST_REST_S = 0.2, 2.0, 10.5, 100.0
_KNOT_SOC, _STIFFNESS = 0.025, 0.02
USUAL_ACTIVATION_K = 3000.0
"""Activation energy over the gas constant: 25 kJ/mol. Whole cells mostly lie between 15 and 40."""
_ACTIVATIONS_K = np.arange(0.0, 8001, 1000)


class Drive(NamedTuple):
    """Each row's values hold over the `step_s` that it ends."""

    step_s: Floats
    current_A: Floats
    soc: Floats
    ambient_degC: Floats
    voltage_V: Floats | None = None
    """If it is given, irreversible heat comes from it and not from the resistances."""


class Prediction(NamedTuple):
    """The model's values for each row of a drive. Heat is positive when the cell releases it."""

    cell_degC: Floats
    voltage_V: Floats
    heat_W: Floats


def recur(start: float, kept: Floats, added: Floats) -> Floats:
    """y ← kept·y + added, row by row. No scan is used: the last digit must not depend on where rows are cut."""
    value = start
    return np.array([value := keep * value + add for keep, add in zip(kept.tolist(), added.tolist(), strict=True)])


def predict(model: CellModel, state: CellState, drive: Drive) -> Prediction:
    """Runs the model along a measured current, and moves `state` on to the last row."""
    pairs = [(ohm, seconds if callable(seconds) else Curve.level(seconds)) for ohm, seconds in model.rc_pairs]
    tables = [model.ocv_V, model.series_ohm, *(table for pair in pairs for table in pair)]
    ocv_V, series_ohm, *rc = (table.along(drive.soc) if isinstance(table, Curve) else None for table in tables)
    if ocv_V is None or series_ohm is None or len(known := [each for each in rc if each is not None]) < len(rc):
        return _row_by_row(model, state, drive)
    # Without tables in temperature the model is linear in its state, and all but the recurrences is done at once.
    current_A, dudt_V_per_K = drive.current_A, model.dudt_mV_per_K.along(drive.soc) / 1000
    overpotential_V = current_A * series_ohm
    for index, (resistance_ohm, time_constant_s) in enumerate(zip(known[::2], known[1::2], strict=True)):
        share = -np.expm1(-drive.step_s / time_constant_s)
        polarisation_V = recur(state.polarisation_V[index], 1 - share, share * current_A * resistance_ohm)
        overpotential_V, state.polarisation_V[index] = overpotential_V + polarisation_V, float(polarisation_V[-1])
    heat_at_0_degC_W = current_A * (overpotential_V + ZERO_DEGC_K * dudt_V_per_K)
    heat_W_per_K = current_A * dudt_V_per_K
    if drive.voltage_V is not None:
        heat_at_0_degC_W = current_A * (drive.voltage_V - ocv_V + (model.ocv_degC + ZERO_DEGC_K) * dudt_V_per_K)
        heat_W_per_K = np.zeros(len(current_A))
    resistance = model.resistance_K_per_W
    share = -np.expm1(-drive.step_s / (model.heat_capacity_J_per_K * resistance))
    cell_degC = recur(
        state.cell_degC,
        1 - share * (1 - resistance * heat_W_per_K),
        share * (drive.ambient_degC + resistance * heat_at_0_degC_W),
    )
    before_degC = np.concatenate([[state.cell_degC], cell_degC[:-1]])
    state.cell_degC, state.soc = float(cell_degC[-1]), float(drive.soc[-1])
    voltage_V = ocv_V + dudt_V_per_K * (before_degC - model.ocv_degC) + overpotential_V
    return Prediction(cell_degC, voltage_V, heat_at_0_degC_W + heat_W_per_K * before_degC)


def _row_by_row(model: CellModel, state: CellState, drive: Drive) -> Prediction:
    measured_V = [None] * len(drive.soc) if drive.voltage_V is None else drive.voltage_V.tolist()
    rows = []
    for step_s, current_A, soc, ambient_degC, voltage_V in zip(
        *(c.tolist() for c in drive[:4]), measured_V, strict=True
    ):
        state.soc = soc
        model.polarise(state, current_A, step_s)
        response = model.respond(state, current_A)
        irreversible_W = response.irreversible_W if voltage_V is None else current_A * (voltage_V - response.ocv_V)
        model.warm(state, irreversible_W + response.reversible_W, ambient_degC, step_s)
        rows.append((state.cell_degC, response.voltage_V, irreversible_W + response.reversible_W))
    return Prediction(*np.transpose(rows))


class Resistances(NamedTuple):
    """The result of `fit_resistances`, as the columns of a twin's table."""

    columns: dict[str, Floats | float]
    """`soc` and `series_ohm`; with an RC pair, `rc1_ohm` and `rc1_s` too."""
    misfit_V: float
    """Root mean square, over the charge that flowed."""


def arrhenius(cell_degC: Floats, reference_degC: float, activation_K: float) -> Floats:
    """A resistance at these temperatures, over that at the reference."""
    return np.exp(activation_K * (1 / (cell_degC + ZERO_DEGC_K) - 1 / (reference_degC + ZERO_DEGC_K)))


def fit_activation_K(
    time_s: Floats, current_A: Floats, voltage_V: Floats, soc: Floats, ocv_V: Floats, cell_degC: Floats
) -> float:
    """The activation energy, over the gas constant, with which `fit_resistances` fits the voltage best.

    Where the faster cycles are the warmer ones, it also stands for the fall of resistance with the current.
    """
    from scipy.interpolate import CubicSpline

    factors = (arrhenius(cell_degC, float(cell_degC.mean()), each_K) for each_K in _ACTIVATIONS_K)
    misfits_V = [fit_resistances(time_s, current_A, voltage_V, soc, ocv_V, each).misfit_V for each in factors]
    finer_K = np.linspace(_ACTIVATIONS_K[0], _ACTIVATIONS_K[-1], 161)
    return float(finer_K[np.argmin(CubicSpline(_ACTIVATIONS_K, np.square(misfits_V))(finer_K))])


def fit_resistances(
    time_s: Floats, current_A: Floats, voltage_V: Floats, soc: Floats, ocv_V: Floats, factor: Floats | float = 1.0
) -> Resistances:
    """The series resistance comes from steps in the current, and the RC pair's time constant from rests.

    The pair's resistance is then fitted against state of charge, wherever `ocv_V` is known, with rows counting by the
    charge that they move, as they do for heat. Without a quick step and a rest, it is all series resistance.
    Each row's resistances are the fitted ones times its `factor`, as from `arrhenius`.
    """
    from scipy.linalg import solve_banded
    from scipy.optimize import nnls

    step_s, known = np.diff(time_s, prepend=time_s[0]), np.isfinite(ocv_V) & (current_A != 0)
    weights = (step_s * np.abs(current_A))[known]
    current_A = current_A * factor
    series_ohm, time_constant_s = _instant_ohm(time_s, current_A, voltage_V), _settling_s(time_s, current_A, voltage_V)
    has_pair = bool(np.isfinite(series_ohm + time_constant_s))
    knots = np.linspace(soc[known].min(), soc[known].max(), max(round(np.ptp(soc[known]) / _KNOT_SOC), 2) + 1)
    per_ohm_V = np.column_stack([current_A * np.interp(soc, knots, unit) for unit in np.eye(len(knots))])
    wanted_V = voltage_V - ocv_V
    if has_pair:
        # Steps are often seen only at the ends of the range, where resistance is highest.
        series_ohm = min(series_ohm, max(float(np.median(wanted_V[known] / current_A[known])), 0))
        share = -np.expm1(-step_s / time_constant_s)
        recurrence = np.array([np.ones(len(share)), np.r_[share[1:] - 1, 0]])  # as `recur`, for all knots at once
        per_ohm_V = solve_banded((1, 0), recurrence, share[:, None] * per_ohm_V)
        wanted_V = wanted_V - series_ohm * current_A
    weights = np.sqrt(weights / weights.sum())
    terms, wanted_V = per_ohm_V[known] * weights[:, None], wanted_V[known] * weights
    bends = np.diff(np.eye(len(knots)), 2, axis=0) * _STIFFNESS * np.linalg.norm(current_A[known] * weights)
    basis, triangle = np.linalg.qr(np.vstack([terms, bends]))
    ohms, _ = nnls(triangle, wanted_V @ basis[: len(terms)], maxiter=100 * len(knots))
    found = {"series_ohm": series_ohm, "rc1_ohm": ohms, "rc1_s": time_constant_s} if has_pair else {"series_ohm": ohms}
    return Resistances({"soc": knots, **found}, float(np.linalg.norm(terms @ ohms - wanted_V)))


def _instant_ohm(time_s: Floats, current_A: Floats, voltage_V: Floats) -> float:
    """Over the first two seconds, so that it holds whatever is too quick for the one RC pair."""
    large = np.abs(np.diff(current_A)) >= 0.3 * np.abs(current_A).max()
    before = np.flatnonzero(large & (np.diff(time_s) <= _LATEST_S))
    after = np.maximum(np.searchsorted(time_s, time_s[before] + _INSTANT_S, "right") - 1, before + 1)
    # Some cyclers repeat the old voltage in a step's first row.
    after = np.minimum(np.maximum(after, np.searchsorted(time_s, time_s[before] + _SOONEST_S)), len(time_s) - 1)
    change_A = current_A[after] - current_A[before]
    ohms = (voltage_V[after] - voltage_V[before])[change_A != 0] / change_A[change_A != 0]
    return max(float(np.median(ohms)), 0.0) if len(ohms) else np.nan


def _settling_s(time_s: Floats, current_A: Floats, voltage_V: Floats) -> float:
    """How long a rest usually takes to come within 1/e of its last voltage."""
    edges = np.diff(np.r_[current_A == 0, False].astype(int))
    starts, stops = np.flatnonzero(edges > 0) + 1, np.flatnonzero(edges < 0) + 1
    found = []
    for start, stop in zip(starts, stops[len(stops) - len(starts) :], strict=True):
        left_V = np.abs(voltage_V[start:stop] - voltage_V[stop - 1])
        if time_s[stop - 1] - time_s[start] >= _SHORTEST_REST_S and left_V[0] > 1e-3:
            near = int(np.argmax(left_V <= left_V[0] / np.e))
            crossing = slice(start + near - 1, start + near + 1)
            found.append(np.interp(-left_V[0] / np.e, -left_V[near - 1 : near + 1], time_s[crossing]) - time_s[start])
    return max(float(np.median(found)), 1e-3) if found else np.nan
