"""Whether a forward fit can be trusted, the true reason if not, and what it says of a model."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from calorbus.physics.calibration import Estimate, Rest
from calorbus.physics.forward_fit import Cycling, ForwardFit
from calorbus.processors.streaming.accumulators import runs

WORST_TAU, WORST_RESISTANCE = 0.25, 0.25
"""The largest relative uncertainties of a model that is used."""
_SHARP_DEPARTURE = 0.1
"""A departure from R that is known this well counts even if the fit is refused: the cell no longer warms the sensor."""
_LEAST_DEPARTURE, _DEPARTURE_SIGMAS = 0.1, 3
_WORST_TIMING = 0.04
"""With more, a sound rig's balance can be 10 % off."""
_COARSEST_STEP_K, _ROWS_PER_TAU = 0.5, 4
_CHAMBER_STEP_K, _CHAMBER_STEP_S = 1.5, 600.0
"""A change of the set point, which is more than a room or a chamber's control moves in this time."""
_FEWEST_POINTS = 20
_LEAST_RETURN, _LEAST_LOSS_V = 0.3, 0.3
_LEAST_TAUS, _ENOUGH_S = 4.0, 2 * 3600
"""The data must last this many time constants, or this long."""
_WORST_RESIDUAL = 0.5
_DISTURBED_RATIO, _CLEAR_RISE_RATIO = 5, 20
_SHORTEST_REST_S = 290
_SETTLING_S = 50
"""The start of a rest is left out: the sensor lags the core, and concentration gradients still release heat."""


class Finding(Enum):
    """What a cycle's own fit says of the model's R."""

    AGREES = auto()
    DEPARTS = auto()
    """The fit is trusted, and has another R."""
    LOST = auto()
    """The fit is refused, yet rules the model's R out: the cell's heat no longer reaches the sensor."""
    UNCLEAR = auto()


class Refusal(NamedTuple):
    """Why there is no thermal model, and the one change that would help most."""

    reason: str
    advice: str


REFUSALS = {
    "no_heat": Refusal(
        "almost no current flows, and no rest shows the cell cooling",
        "Charge and discharge the cell.",
    ),
    "no_temperature": Refusal(
        "the temperature is missing for most of the cycle",
        "Check the temperature sensor and its logger.",
    ),
    "one_direction": Refusal(
        "no cycle returns to its starting charge, so heat cannot be told from the energy that the cell stores",
        "Record a charge and a discharge over the same range, with no gap in the log.",
    ),
    "gains_energy": Refusal(
        "the cell seems to give out more energy than it takes in",
        "Check the sign of the current: it must be positive on charge.",
    ),
    "too_short": Refusal(
        "the data are too short against the time that the cell takes to cool",
        "Record more cycles, or a rest of an hour after the last.",
    ),
    "not_the_cell": Refusal(
        "the temperature moves mostly for other reasons than the cell's heat",
        "Check that the sensor is on the cell, and log the chamber's temperature as ambient_degC.",
    ),
    "no_rest": Refusal(
        "there is no rest, and the losses vary too little to tell the cell's cooling from the chamber's temperature",
        "Add one rest of 30 minutes or more, or give equilibrium_degC in the cell's `thermal` table.",
    ),
    "weak_heat": Refusal(
        "the cell's heat is too small against the noise and drift of the temperature",
        "Cycle faster, insulate the cell, or use a finer thermometer.",
    ),
}


def refusal_before_fit(cycling: Cycling) -> str:
    """The code of the reason why these rows cannot give R, or nothing if a fit is worth trying."""
    if len(cycling.time_s) < _FEWEST_POINTS:
        return "too_short"
    moved_C = np.diff(cycling.charge_C)
    less_C, more_C = sorted([moved_C[moved_C > 0].sum(), -moved_C[moved_C < 0].sum()])
    loss_J = np.sum(np.diff(cycling.energy_J) - moved_C * cycling.voltage_V[1:])
    if np.mean(cycling.current_A != 0) < 0.02 and not loss_J > 1:
        return "no_heat"
    swings = loss_J > _LEAST_LOSS_V * more_C  # a square wave heats the cell and moves no charge
    return "" if swings or less_C > _LEAST_RETURN * more_C else "one_direction"


def refusal_after_fit(cycling: Cycling, fit: ForwardFit) -> str:
    """The code of the reason why this fit is not to be trusted, or nothing if it is."""
    resistance, tau = fit.resistance_K_per_W, fit.time_constant_s
    if fit.loss_W < 0:
        return "gains_energy"
    if fit.residual_K > _WORST_RESIDUAL * np.std(fit.response_K):
        lasts = fit.lasting_residual_K > 0.7 * fit.residual_K
        return "not_the_cell" if lasts or is_unheated(fit) else "weak_heat"
    # Slow rows widen the band of the heat, but are no reason to withhold it.
    worst_resistance = np.hypot(WORST_RESISTANCE, min(fit.timing_share, 1))
    if resistance.value > 0 and resistance.relative_std < worst_resistance and tau.relative_std < WORST_TAU:
        return "" if np.ptp(cycling.time_s) > min(_LEAST_TAUS * tau.value, _ENOUGH_S) else "too_short"
    if np.ptp(cycling.time_s) < _ENOUGH_S:
        return "too_short"
    return "weak_heat" if rests_of(cycling) else "no_rest"


def is_unheated(fit: ForwardFit) -> bool:
    """Whether losses that would warm any cell leave this sensor unmoved."""
    return fit.loss_W > 0.02 and float(np.std(fit.response_K)) < 0.02


def is_disturbed(fit: ForwardFit, resistance_K_per_W: float, usual_residual_K: float) -> bool:
    """Whether a cycle with ample heat fits far worse than usual, as when the rig has changed in the middle of it."""
    has_ample_heat = resistance_K_per_W * fit.loss_W > _CLEAR_RISE_RATIO * usual_residual_K
    return has_ample_heat and fit.residual_K > _DISTURBED_RATIO * usual_residual_K


def departure(fit: ForwardFit, resistance_K_per_W: float) -> Estimate:
    """The share by which a cycle's own R lies above the one in force."""
    found = fit.resistance_K_per_W
    return Estimate(found.value / resistance_K_per_W - 1, found.std / resistance_K_per_W)


def balance_of(fit: ForwardFit, rise_K: float, resistance_K_per_W: float) -> float:
    """The heat that this mean rise shows, over the electrical losses; NaN if these depend on when the steps came."""
    return float(rise_K / (resistance_K_per_W * fit.loss_W)) if fit.timing_share < _WORST_TIMING else np.nan


def finding(cycling: Cycling, fit: ForwardFit, model: Mapping[str, Any]) -> Finding:
    """The one rule by which a cycle contradicts a model, which is given as a row of `thermal_model`.

    The departure must be large enough to matter, and real beside the uncertainties of the fit and the calibration.
    """
    resistance = model["resistance_K_per_W"]
    share, model_share = departure(fit, resistance), model["calibration_std_K_per_W"] / resistance
    contradicts = abs(share.value) > max(_DEPARTURE_SIGMAS * np.hypot(share.std, model_share), _LEAST_DEPARTURE)
    if contradicts and _is_hidden(cycling, resistance * fit.loss_W):
        return Finding.UNCLEAR
    if not refusal_after_fit(cycling, fit):
        return Finding.DEPARTS if contradicts else Finding.AGREES
    return Finding.LOST if contradicts and share.std <= _SHARP_DEPARTURE else Finding.UNCLEAR


def _is_hidden(cycling: Cycling, rise_K: float) -> bool:
    """Whether so small a mean rise is lost within a coarse logger's step, or beside a step of the chamber."""
    changes_K = np.abs(np.diff(cycling.surface_degC))
    step_K = min(changes_K.max() or np.inf, _COARSEST_STEP_K) if np.median(changes_K) == 0 else 0.0
    return bool(0 <= rise_K < step_K or _chamber_step_K(cycling) > max(rise_K, _CHAMBER_STEP_K))


def shows_capacity(cycling: Cycling, tau_s: float) -> bool:
    """Whether the rows can show how fast the cell answers. A step of the chamber between two of them hides that."""
    interval_s = np.median(np.diff(cycling.time_s)[cycling.current_A[1:] != 0])
    return bool(_ROWS_PER_TAU * interval_s < tau_s and _chamber_step_K(cycling) < _CHAMBER_STEP_K)


def _chamber_step_K(cycling: Cycling) -> float:
    earlier_degC = np.interp(cycling.time_s - _CHAMBER_STEP_S, cycling.time_s, cycling.ambient_degC)
    return float(np.abs(cycling.ambient_degC - earlier_degC).max())


def rests_of(cycling: Cycling) -> list[Rest]:
    """The stretches without current that are long enough to show the cell cooling."""
    surroundings_degC = cycling.ambient_degC + cycling.cell_degC - cycling.surface_degC
    rests = []
    for start, stop in runs(cycling.current_A == 0):
        elapsed_s = cycling.time_s[start:stop] - cycling.time_s[start]
        used = start + np.flatnonzero(elapsed_s >= _SETTLING_S)
        if cycling.current_A[start] == 0 and elapsed_s[-1] >= _SHORTEST_REST_S and len(used) >= 4:
            rests.append(Rest(cycling.time_s[used], cycling.cell_degC[used], surroundings_degC[used]))
    return rests
