"""A thermal model from a stretch of cycling, with whatever the cell's `thermal` table gives."""

from typing import NamedTuple

import numpy as np

from calorbus.api import Thermal
from calorbus.physics.calibration import Estimate, fit_rests
from calorbus.physics.forward_fit import Cycling, ForwardFit, Known, Start, fit_forward
from calorbus.processors.heat.fit_trust import WORST_TAU, refusal_after_fit, refusal_before_fit, rests_of

UNKNOWN = Estimate(np.nan, np.nan)
FROM_GIVEN_CAPACITY = "C given, R from rests"
SELF_CALIBRATED = ("calibrated from the cycling", "C given, R from the cycling")
"""The origins of an R that makes heat equal the electrical losses."""
_WORST_OFFSET_K = 0.5
_OFFSET_SIGMAS, _OFFSET_SHARE, _RESTS_APART_K = 4, 0.1, 0.3
"""A given offset is wrong if it is off by this share of the mean rise; in rests, by more than baselines wander."""
_PRECISE_RESISTANCE = 0.015
"""A fit that knows R this well has no need of a given offset."""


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
    overrules_offset: bool = False
    """Whether the data contradict a given offset, and it has their own instead."""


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
    """A given C or R stays as it is. Rests serve where they are enough; otherwise the temperature is fitted forward."""
    if known.resistance_K_per_W and known.heat_capacity_J_per_K:
        return _offset_alone(cycling, known)
    refusal, fit = refusal_before_fit(cycling), None
    if refusal:
        overrules_offset = offset_against_given(cycling, known.offset_K) is not None
    else:  # one given value does not bind the other, since mass × specific heat is not the C that the sensor sees
        fit, overrules_offset = fit_own_model(cycling, known.offset_K)
        refusal = refusal_after_fit(cycling, fit)
    if overrules_offset:
        known = known._replace(offset_K=None)
    if fit and refusal and (known.resistance_K_per_W or known.heat_capacity_J_per_K):
        fit = fit_forward(cycling, known)
        refusal = refusal_after_fit(cycling, fit)
    model = model_of(fit, known) if fit and not refusal else _from_rests(cycling, known)
    return model._replace(refusal=model.refusal and refusal, overrules_offset=overrules_offset)


def _offset_alone(cycling: Cycling, known: Known) -> Model:
    by_rests = _from_rests(cycling, known)
    if not by_rests.refusal:
        return by_rests
    if refusal := refusal_before_fit(cycling):
        return by_rests._replace(refusal=refusal)
    fit = fit_forward(cycling, known)
    if fit.offset_K.std < _WORST_OFFSET_K:
        return given_model(known, fit.offset_K, "C and R given, offset from the cycling")._replace(fit=fit)
    return by_rests._replace(refusal=refusal_after_fit(cycling, fit) or by_rests.refusal)


def fit_own_model(cycling: Cycling, offset: Estimate | None, start: Start | None = None) -> tuple[ForwardFit, bool]:
    """The cycling's own C and R, and whether it contradicts the given offset. If it does not, that offset may help."""
    free = fit_forward(cycling, Known(), start)
    if offset is None:
        return free, False
    refusal = refusal_after_fit(cycling, free)
    if not refusal and _is_apart(free.offset_K, offset, _OFFSET_SHARE * free.resistance_K_per_W.value * free.loss_W):
        return free, True
    if not refusal and free.resistance_K_per_W.relative_std < _PRECISE_RESISTANCE:
        return free, False
    held = fit_forward(cycling, Known(offset_K=offset), start)
    if not refusal_after_fit(cycling, held):
        return held, False
    # Without a rest only the sum of the offset and the rise is known, but a cell's losses cannot cool it.
    cools = held.resistance_K_per_W.value < -_OFFSET_SIGMAS * held.resistance_K_per_W.std and held.loss_W > 0
    if refusal in ("no_rest", "too_short") and cools:
        return free, True
    return (held, False) if refusal else (free, _is_apart(free.offset_K, offset, 0.0))


def offset_against_given(cycling: Cycling, given: Estimate | None) -> Estimate | None:
    """Where the last rest settles, if it is long enough to show that, and contradicts the given offset."""
    if given is None or not (rests := rests_of(cycling)):
        return None
    fit = fit_rests(rests[-1:])
    has_settled = np.ptp(rests[-1].time_s) > 2 * fit.time_constant_s.value > 4 * fit.time_constant_s.std
    return fit.offset_K if has_settled and _is_apart(fit.offset_K, given, _RESTS_APART_K) else None


def _is_apart(found: Estimate, given: Estimate, harmless_K: float) -> bool:
    return bool(abs(found.value - given.value) > max(_OFFSET_SIGMAS * np.hypot(found.std, given.std), harmless_K))


def model_of(fit: ForwardFit, known: Known) -> Model:
    """The model of a fit that is trusted."""
    origin = SELF_CALIBRATED[bool(known.heat_capacity_J_per_K)]
    if known.resistance_K_per_W:
        origin = "R given, C from the cycling"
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
