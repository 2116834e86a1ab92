"""What `thermal_model` tells the user."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from calorbus.physics.calibration import Estimate
from calorbus.physics.forward_fit import ForwardFit, Known
from calorbus.processors.heat.fit_trust import REFUSALS
from calorbus.processors.heat.self_calibration import FROM_GIVEN_CAPACITY, Model

WITHDRAWN = (
    "The temperature no longer follows the cell's heat, so the last cycle's energy balance fails. The sensor may have "
    "fallen off. There is no heat from here on, until a cycle's balance holds again."
)
_SAME_TAU = 0.5
"""A loose sensor leaves τ as it was, while other cooling changes it as much as R. This is the line between them."""


def adopted(model: Model) -> str:
    """The first model's values."""
    (capacity, capacity_std), (resistance, resistance_std) = model.capacity, model.resistance
    return (
        f"Thermal model ({model.origin}): C = {capacity:.4g} ± {capacity_std:.2g} J/K, "
        f"R = {resistance:.4g} ± {resistance_std:.2g} K/W."
    )


def refused(model: Model, known: Known) -> str:
    """Why there is no model, and what to do."""
    reason, advice = REFUSALS[model.refusal]
    rests = f" The rests give only R·C = {model.tau.value:.0f} ± {model.tau.std:.0f} s."
    shows_tau = np.isfinite(model.tau.value) and np.isnan(model.resistance.value)
    instead = "Or give the `thermal` line that `calorbus calibrate thermal` prints for another run on this rig."
    if model.overrules_offset:
        instead = "The given equilibrium or ambient offset cannot be right: remove it from the cell's `thermal` table."
    elif any(known):
        instead = "The values in the cell's `thermal` table are not enough without that."
    return f"Heat cannot be computed: {reason}.{rests * bool(shows_tau)} {advice} {instead}"


def contradicted(fit: ForwardFit, model: Mapping[str, Any], given_keys: list[str], *, was_right: bool) -> str:
    """A cycle contradicts an R that the user gave, with the other keys that may share the blame."""
    cause = _cause(fit, model)
    if not was_right:
        unproven = "No cycle has borne it out, so it may be wrong for this rig, or the voltage may include leads."
        cause = f"{unproven} If not: {cause[0].lower()}{cause[1:]}"
    return (
        f"{_balance(fit, model)} Heat is still computed with the given resistance_K_per_W, so it is off by about "
        f"{100 * (fit.resistance_K_per_W.value / model['resistance_K_per_W'] - 1):+.0f} %, and its band is widened. "
        f"{cause} To calibrate from the cycling, remove {', '.join(given_keys)} from the cell's `thermal` table."
    )


def disturbed(fit: ForwardFit, usual_residual_K: float) -> str:
    """No one R fits the cycle."""
    return (
        f"The last cycle's energy balance cannot be closed: its fit leaves {fit.residual_K:.2g} K unexplained, against "
        f"{usual_residual_K:.2g} K before. Its heat is in doubt. The temperature sensor may have come loose or been "
        "moved, or the chamber was disturbed."
    )


def replaced(fit: ForwardFit, model: Mapping[str, Any]) -> str:
    """A self-calibrated model gives way to a new one."""
    return (
        f"{_balance(fit, model)} The thermal model is replaced from here on; heat in the last cycle is off. "
        f"{_cause(fit, model)}"
    )


def _balance(fit: ForwardFit, model: Mapping[str, Any]) -> str:
    found = fit.resistance_K_per_W
    return (
        f"The last cycle's energy balance gives R = {found.value:.3g} ± {found.std:.2g} K/W, "
        f"against {model['resistance_K_per_W']:.3g} K/W in the thermal model."
    )


def _cause(fit: ForwardFit, model: Mapping[str, Any]) -> str:
    if model["origin"] == FROM_GIVEN_CAPACITY:
        return "The old R came from the given C, which may be wrong."
    resistance_change = np.log(fit.resistance_K_per_W.value / model["resistance_K_per_W"])
    tau_change = np.log(fit.time_constant_s.value / model["time_constant_s"])
    if resistance_change < 0 and tau_change > _SAME_TAU * resistance_change:
        return "Most likely the temperature sensor has come loose; or else the cell's cooling has changed."
    return "Most likely the cell's cooling has changed; or else its temperature sensor has moved."


def other_capacity(fit: ForwardFit, given_J_per_K: float) -> str:
    """The cycling shows another C than the given one."""
    found = fit.heat_capacity_J_per_K
    effect = "That value makes changes of heat too large."
    if found.value > given_J_per_K:
        effect = "A surface sensor sees more than mass × specific heat, so that value makes changes of heat too small."
    return (
        f"The cycling shows a heat capacity of {found.value:.3g} ± {found.std:.2g} J/K, but {given_J_per_K:.3g} is "
        f"given. {effect} Remove heat_capacity_J_per_K from the cell's `thermal` table to use the calibrated one."
    )


def other_offset(key: str, given: float, found: Estimate, error_W: float) -> str:
    """The data contradict a given offset. `error_W` is what that has done to the heat so far, if it has served."""
    effect = "The given value is not used."
    if error_W:
        effect = f"Heat so far may be off by {error_W:.2g} W; from here on the given value is not used."
    return (
        f"The data contradict the given {key} = {given:g}: they give {found.value:.3f} ± {found.std:.2g}. {effect} "
        f"Remove {key} from the cell's `thermal` table, and it is found from the data throughout."
    )


def offset_moved(change_K: float, resistance_K_per_W: float) -> str:
    """The chamber is not where it was."""
    return (
        f"The resting cell now settles {change_K:+.2f} K from before, so heat in the last cycle may be off by up to "
        f"{abs(change_K) / resistance_K_per_W:.2g} W. The model follows the chamber from cycle to cycle, and this is "
        "not said again. An ambient sensor would remove the error."
    )
