"""The thermal model that heat is computed with, and how each later cycle keeps, doubts or replaces it."""

from typing import Any

import numpy as np

from calorbus.api import Level
from calorbus.physics.calibration import Estimate, fit_rests
from calorbus.physics.forward_fit import Cycling, ForwardFit, Known, Start
from calorbus.processors.heat import fit_trust, model_messages
from calorbus.processors.heat.fit_trust import Finding
from calorbus.processors.heat.self_calibration import Model, fit_own_model, model_of, offset_against_given

Check = dict[str, Any]
"""A cycle's `energy_balance`, `residual_K` and `problem`, as the stream has them."""
NO_CHECK: Check = {"energy_balance": np.nan, "residual_K": np.nan, "problem": ""}
UNBALANCED = ("given R", "withdrawn", "disturbed")
"""The kinds of warning that stand until a cycle bears the model out again."""
WRONGLY_GIVEN = ("given C", "given offset")
"""The kinds that stand until the campaign file is mended."""
_PLAIN_CHANGE, _PLAIN_SIGMAS = 0.2, 5
"""One cycle that departs by this much replaces the model. A smaller departure needs two cycles in a row."""
_WRONG_CAPACITY, _CAPACITY_SIGMAS = 0.15, 4
_NOTABLE_OFFSET_K = 0.3


class ModelInForce:
    """C and R are kept until cycles contradict them, so that trends in heat are the cell's and not the calibration's.

    A given C or R stays in force, with a warning and a wider band. A given offset gives way to the data's.
    """

    def __init__(self, known: Known, offset_key: str) -> None:
        self.given = [estimate and tuple(estimate) for estimate in known]
        self.offset_key = offset_key
        """What the cell's `thermal` table and the stream call the offset."""
        self.values: dict[str, Any] = {}
        """Empty until there is a model."""
        self.rounding_K = 0.0
        """The error that the thermometer's steps can hide in an offset."""
        self.doubted: float | None = None
        """The last cycle's departure from R, if it contradicted the model."""
        self.solution: tuple[float, ...] = ()
        """The last trusted fit, from which the next one starts."""
        self.usual_residual_K = np.inf
        """What the fits of cycles that bore the model out have left unexplained."""
        self.is_withdrawn = False
        self.is_borne_out = False
        """Set by a cycle that bears the model out, for the caller to end its standing warnings."""
        self.notes: list[tuple[Level, str, str, str]] = []
        """The level, message, code and kind of events that are due. Of one kind, only the first is to be said."""

    @property
    def known(self) -> Known:
        """The given values that are in force."""
        return Known(*(Estimate(*pair) if pair else None for pair in self.given))

    @property
    def _was_ever_borne_out(self) -> bool:
        return bool(np.isfinite(self.usual_residual_K))

    def row(self, refused: Model | None = None) -> dict[str, Any]:
        """The model's fields in the stream; or those of an attempt that gave none."""
        values = self._values_of(refused) if refused else dict(self.values)
        values[self.offset_key] = values.pop("offset_K")
        if self.is_withdrawn:
            values |= {"heat_capacity_J_per_K": np.nan, "resistance_K_per_W": np.nan, "problem": "not_the_cell"}
        return values

    # The first model

    def adopt(self, model: Model) -> None:
        """Takes the model into force."""
        if model.overrules_offset:
            self._overrule_offset(model.offset, model.resistance.value, has_served=False)
        self.values = self._values_of(model)

    def check_given(self, cycling: Cycling, fit: ForwardFit) -> str:
        """Holds a given C or R against the fit that gave the other. Returns the `problem` of its cycles."""
        finding = fit_trust.finding(cycling, fit, self.values)
        if finding is Finding.DEPARTS:
            self._depart(fit)
            return "contradicted"
        self._check_given_capacity(fit)
        if finding is Finding.AGREES and self.known.resistance_K_per_W:
            self.usual_residual_K = fit.residual_K
        return ""

    # Later cycles

    def judge(self, cycling: Cycling) -> Check:
        """Fits a cycle by itself, and acts on what that says of the model."""
        fit, overrules_offset = fit_own_model(cycling, self.known.offset_K, self._start())
        refusal = fit_trust.refusal_after_fit(cycling, fit)
        if refusal == "gains_energy":  # the cycler is at fault and not the model; `diagnosis` says so
            return NO_CHECK | {"problem": refusal}
        check = {"energy_balance": self._balance(fit), "residual_K": fit.residual_K, "problem": ""}
        self.solution = () if refusal else tuple(fit.solution)
        if overrules_offset:
            self._overrule_offset(self._offset_of(cycling, fit), self.values["resistance_K_per_W"], has_served=True)

        finding = fit_trust.finding(cycling, fit, self.values)
        if finding is Finding.LOST and refusal != "not_the_cell" and self._is_given_resistance_unproven:
            finding = Finding.DEPARTS  # a weak fit that is far from an unproven R tells against that R
        if finding is Finding.DEPARTS:
            return check | {"problem": "contradicted" * self._depart(fit)}
        self.doubted = None
        if finding is Finding.AGREES:
            self._agree(cycling, fit)
        elif finding is Finding.LOST:
            self._withdraw()
        else:
            self._widen_if_disturbed(fit, refusal)
        return check

    def follow_rests(self, cycling: Cycling) -> None:
        """Takes the offset from the last rest, in data that cannot be fitted as a cycle."""
        if found := offset_against_given(cycling, self.known.offset_K):
            self._overrule_offset(found, self.values["resistance_K_per_W"], has_served=True)
        elif rests := fit_trust.rests_of(cycling):
            tau = Estimate(self.values["time_constant_s"], self.values["time_constant_std_s"])
            self._renew_offset(fit_rests(rests[-1:], tau).offset_K)

    @property
    def _is_given_resistance_unproven(self) -> bool:
        return bool(self.known.resistance_K_per_W) and not self._was_ever_borne_out

    def _start(self) -> Start | None:
        """Where the next fit starts. Given values that no cycle has borne out may be far from the truth."""
        if self.solution:
            return Start(*self.solution)
        if (self.known.resistance_K_per_W or self.known.heat_capacity_J_per_K) and not self._was_ever_borne_out:
            return None
        values = self.values
        return Start(values["time_constant_s"], np.nan_to_num(values["sensor_lag_s"]), values["resistance_K_per_W"])

    def _balance(self, fit: ForwardFit) -> float:
        """The cycle's heat by this model, over its electrical losses."""
        rise_K = fit.resistance_K_per_W.value * fit.loss_W + fit.offset_K.value - self.values["offset_K"]
        return fit_trust.balance_of(fit, rise_K, self.values["resistance_K_per_W"])

    def _agree(self, cycling: Cycling, fit: ForwardFit) -> None:
        """The cycle bears R out. It also says where the chamber now is, and how well the model fits."""
        self.is_withdrawn, self.is_borne_out = False, True
        self.usual_residual_K = min(fit.residual_K, 2 * self.usual_residual_K)  # one poor cycle is not the usual
        self.values["resistance_std_K_per_W"] = self.values["calibration_std_K_per_W"]
        if fit_trust.shows_capacity(cycling, fit.time_constant_s.value):
            self._check_given_capacity(fit)
        self._follow_fit(fit, self._offset_of(cycling, fit))

    def _depart(self, fit: ForwardFit) -> bool:
        """The cycle has another R: the band widens. Returns whether that is proven, by its size or by a repeat."""
        resistance = self.values["resistance_K_per_W"]
        share = fit_trust.departure(fit, resistance)
        is_plain = abs(share.value) > max(_PLAIN_CHANGE, _PLAIN_SIGMAS * share.std)
        is_repeated = self.doubted is not None and self.doubted * share.value > 0
        self.is_withdrawn, self.doubted = False, share.value
        self.values["resistance_std_K_per_W"] = float(np.hypot(share.value * resistance, fit.resistance_K_per_W.std))
        if not (is_plain or is_repeated or self._is_given_resistance_unproven):
            return False
        if self.known.resistance_K_per_W:
            names = ("resistance_K_per_W", "heat_capacity_J_per_K", self.offset_key)
            keys = [name for name, given in zip(names, self.given, strict=True) if given]
            message = model_messages.contradicted(fit, self.values, keys, was_right=self._was_ever_borne_out)
            self.notes.append(("warning", message, "energy_balance", "given R"))
        else:
            self.notes.append(("warning", model_messages.replaced(fit, self.values), "energy_balance", ""))
            self.values, self.doubted = self._values_of(model_of(fit, self.known)), None
        self._follow_fit(fit, fit.offset_K)
        return True

    def _withdraw(self) -> None:
        self.is_withdrawn = True
        self.notes.append(("warning", model_messages.WITHDRAWN, "energy_balance", "withdrawn"))

    def _widen_if_disturbed(self, fit: ForwardFit, refusal: str) -> None:
        """The fit says nothing of R, but its residuals may show that the cycle's heat is in doubt."""
        resistance = self.values["resistance_K_per_W"]
        is_disturbed = fit_trust.is_disturbed(fit, resistance, self.usual_residual_K)
        if is_disturbed:
            message = model_messages.disturbed(fit, self.usual_residual_K)
            self.notes.append(("warning", message, "energy_balance", "disturbed"))
        if is_disturbed or refusal == "not_the_cell":
            self.values["unexplained_W"] = fit.residual_K / resistance

    def _check_given_capacity(self, fit: ForwardFit) -> None:
        found, given = fit.heat_capacity_J_per_K, self.known.heat_capacity_J_per_K
        if not given:
            return
        apart = abs(found.value - given.value)
        if apart > max(_CAPACITY_SIGMAS * found.std, _WRONG_CAPACITY * given.value):
            self.values["heat_capacity_std_J_per_K"] = apart
            self.notes.append(("warning", model_messages.other_capacity(fit, given.value), "heat_capacity", "given C"))

    # The offset

    def set_offset(self, offset_K: float, std_K: float) -> None:
        """Where the resting cell settles from now on."""
        self.values |= {"offset_K": float(offset_K), "offset_std_K": float(std_K)}

    def _offset_of(self, cycling: Cycling, fit: ForwardFit) -> Estimate:
        """Without a rest the offset and R trade against each other: then take the one that suits the R in force."""
        if fit_trust.rests_of(cycling):
            return fit.offset_K
        (offset_K, std_K), found = fit.offset_K, fit.resistance_K_per_W
        offset_K += fit.offset_per_resistance_W * (self.values["resistance_K_per_W"] - found.value)
        return Estimate(offset_K, np.sqrt(max(std_K**2 - (fit.offset_per_resistance_W * found.std) ** 2, 0)))

    def _follow_fit(self, fit: ForwardFit, mean_offset: Estimate) -> None:
        self.values["unexplained_W"] = fit.unexplained_K / self.values["resistance_K_per_W"]
        self.values["misfit_share"] = fit.misfit_share
        last_K = mean_offset.value + fit.drift_K[-1] - fit.offset_K.value
        later_drift_K = np.ptp(fit.drift_K[len(fit.drift_K) // 2 :])
        self._renew_offset(Estimate(last_K, float(np.hypot(mean_offset.std, later_drift_K))))

    def _renew_offset(self, offset: Estimate) -> None:
        if self.known.offset_K:
            return
        std_K, old_std_K = np.hypot(offset.std, self.rounding_K), self.values["offset_std_K"]
        change_K = offset.value - self.values["offset_K"]
        moved = abs(change_K) > 2 * offset.std
        if moved and abs(change_K) > _NOTABLE_OFFSET_K:
            message = model_messages.offset_moved(change_K, self.values["resistance_K_per_W"])
            self.notes.append(("info", message, "chamber_moved", "offset"))
        if moved or std_K < old_std_K:  # a chamber that has moved this far may move as far again
            self.set_offset(offset.value, np.hypot(std_K, change_K if moved else 0))

    def _overrule_offset(self, found: Estimate, resistance_K_per_W: float, *, has_served: bool) -> None:
        given = self.known.offset_K or found
        error_W = abs(found.value - given.value) / resistance_K_per_W if has_served else 0.0
        message = model_messages.other_offset(self.offset_key, given.value, found, error_W)
        self.notes.append(("warning", message, "given_offset", "given offset"))
        self.given[-1] = None
        self.set_offset(found.value, np.hypot(found.std, self.rounding_K))

    def _values_of(self, model: Model) -> dict[str, Any]:
        numbers = {
            "heat_capacity_J_per_K": model.capacity.value,
            "heat_capacity_std_J_per_K": model.capacity.std,
            "resistance_K_per_W": model.resistance.value,
            "resistance_std_K_per_W": model.resistance.std,
            "calibration_std_K_per_W": model.resistance.std,
            "correlation": model.correlation,
            "time_constant_s": model.tau.value,
            "time_constant_std_s": model.tau.std,
            "offset_K": model.offset.value,
            "offset_std_K": np.hypot(model.offset.std, 0.0 if self.known.offset_K else self.rounding_K),
            "misfit_share": model.fit.misfit_share if model.fit else 0.0,
            "sensor_lag_s": model.fit.sensor_lag_s if model.fit else np.nan,
            "unexplained_W": model.fit.unexplained_K / model.resistance.value if model.fit else 0.0,
        }
        return {name: float(value) for name, value in numbers.items()} | {"origin": model.origin}
