"""A thermal model from a stretch of cycling, with whatever the cell's `thermal` table gives."""

from typing import NamedTuple

import numpy as np

from calorbus.api import Thermal
from calorbus.physics.calibration import Estimate, fit_rests
from calorbus.physics.forward_fit import Cycling, ForwardFit, Known, fit_forward
from calorbus.processors.heat.fit_trust import WORST_TAU, refusal_after_fit, refusal_before_fit, rests_of

UNKNOWN = Estimate(np.nan, np.nan)
FROM_GIVEN_CAPACITY = "C given, R from rests"
_WORST_OFFSET_K = 0.5


class Model(NamedTuple):
    """A thermal model, as far as it was found. If it is not whole, `refusal` has the code of the reason."""

    capacity: Estimate = UNKNOWN
    resistance: Estimate = UNKNOWN
    correlation: float = 0.0
    tau: Estimate = UNKNOWN
    offset: Estimate = UNKNOWN
    origin: str = "incomplete"
    refusal: str = ""
    fit: ForwardFit | None = None


def known_of(thermal: Thermal, *, has_ambient: bool) -> Known:
    """What the user has given."""
    offset_K = thermal.ambient_offset_K if has_ambient else thermal.equilibrium_degC
    resistance, capacity = thermal.resistance_K_per_W, thermal.heat_capacity_J_per_K
    if resistance and capacity:
        capacity += thermal.sensor_lag_s / resistance  # heat is computed with one lag, which is the sum of the two
    return Known(
        Estimate(resistance, thermal.resistance_std_K_per_W) if resistance else None,
        Estimate(capacity, thermal.heat_capacity_std_J_per_K) if capacity else None,
        None if offset_K is None else Estimate(offset_K, thermal.offset_std_K),
    )


def given_model(known: Known, offset: Estimate, origin: str) -> Model:
    """The model of a given C and R."""
    resistance, capacity = known.resistance_K_per_W or UNKNOWN, known.heat_capacity_J_per_K or UNKNOWN
    tau_s = resistance.value * capacity.value
    tau = Estimate(tau_s, tau_s * float(np.hypot(capacity.relative_std, resistance.relative_std)))
    return Model(capacity, resistance, 0.0, tau, offset, origin)


def calibrate(cycling: Cycling, known: Known) -> Model:
    """What is given stays as it is. Rests serve where they are enough; otherwise the temperature is fitted forward."""
    resistance, capacity, _ = known
    by_rests = _from_rests(cycling, known) if resistance and capacity else None
    if by_rests and not by_rests.refusal:
        return by_rests
    refusal = refusal_before_fit(cycling)
    if not refusal:
        # One given value does not bind the other, since mass × specific heat is not the C that the sensor sees.
        fit = fit_forward(cycling, known if resistance and capacity else Known(offset_K=known.offset_K))
        refusal = refusal_after_fit(cycling, fit)
        if refusal and bool(resistance) != bool(capacity):
            fit = fit_forward(cycling, known)
            refusal = refusal_after_fit(cycling, fit)
        if resistance and capacity and fit.offset_K.std < _WORST_OFFSET_K:
            return given_model(known, fit.offset_K, "C and R given, offset from the cycling")._replace(fit=fit)
        if not refusal and not (resistance and capacity):
            return model_of(fit, known)
    by_rests = by_rests or _from_rests(cycling, known)
    return by_rests._replace(refusal=refusal or by_rests.refusal) if by_rests.refusal else by_rests


def model_of(fit: ForwardFit, known: Known) -> Model:
    """The model of a fit that is trusted."""
    origin = "calibrated from the cycling"
    if known.heat_capacity_J_per_K or known.resistance_K_per_W:
        origin = "C given, R from the cycling" if known.heat_capacity_J_per_K else "R given, C from the cycling"
    resistance = known.resistance_K_per_W or fit.resistance_K_per_W
    capacity = known.heat_capacity_J_per_K or fit.heat_capacity_J_per_K
    tau = Estimate(resistance.value * capacity.value, fit.time_constant_s.std)
    return Model(capacity, resistance, fit.correlation, tau, known.offset_K or fit.offset_K, origin, fit=fit)


def _from_rests(cycling: Cycling, known: Known) -> Model:
    """Rests give τ = R·C and the offset, so the model is whole only if C or R is given."""
    resistance, capacity, offset = known
    given = given_model(known, offset or UNKNOWN, "incomplete")._replace(refusal="no_rest")
    if not (rests := rests_of(cycling)):
        return given
    fit = fit_rests(rests[-8:], given.tau if resistance and capacity else None, offset.value if offset else None)
    tau = fit.time_constant_s
    if resistance and capacity:
        return given_model(known, fit.offset_K, "C and R given, offset from rests")
    if not tau.relative_std < WORST_TAU:
        return given
    if capacity:
        resistance, correlation = _quotient(tau, capacity)
        return Model(capacity, resistance, correlation, tau, fit.offset_K, FROM_GIVEN_CAPACITY)
    if resistance:
        capacity, correlation = _quotient(tau, resistance)
        return Model(capacity, resistance, correlation, tau, fit.offset_K, "R given, C from rests")
    return given._replace(tau=tau, offset=fit.offset_K)


def _quotient(tau: Estimate, factor: Estimate) -> tuple[Estimate, float]:
    """The other factor of τ = R·C, and the correlation of the two."""
    value, relative_std = tau.value / factor.value, float(np.hypot(tau.relative_std, factor.relative_std))
    return Estimate(value, value * relative_std), -factor.relative_std / relative_std if relative_std else 0.0
