"""The thermal model in force: as given, or calibrated from ordinary cycling, and checked against every cycle."""

from collections.abc import Callable
from typing import Any

import numpy as np

from calorbus import api
from calorbus.api import Field, Rows, Unavailable
from calorbus.physics.calibration import Estimate, fit_rests
from calorbus.physics.forward_fit import Cycling, ForwardFit, Known, Start, fit_forward
from calorbus.processors.heat import fit_trust, model_messages
from calorbus.processors.heat.cycling_log import HOUR_NS, STATE_FIELDS, CyclingLog, cycling_of
from calorbus.processors.heat.self_calibration import (
    FROM_GIVEN_CAPACITY,
    Model,
    calibrate,
    given_model,
    known_of,
    model_of,
)
from calorbus.processors.streaming.accumulators import runs
from calorbus.processors.streaming.backfill import FOREVER_NS
from calorbus.processors.streaming.temperatures import COARSEST_STEP_K, Temperatures, temperature_inputs

_TICK_NS = HOUR_NS // 2
_PATIENCE_CYCLES, _PATIENCE_NS = 3, 6 * HOUR_NS
"""Rows wait for the first model for this many cycles, and at least this long."""
_GOOD_RESISTANCE = 0.05
"""A first model is taken at once if R is known this well. A rougher one waits for more cycles."""
_LEAST_CHECKED_TAUS = 6
_BRIDGED_TAUS = 0.5
"""A cycle is checked across a hole in its temperatures up to this long: the cell still holds most of that heat."""
_PLAIN_CHANGE, _PLAIN_SIGMAS = 0.2, 5
"""One cycle that departs by this much replaces the model. A smaller departure needs two cycles in a row."""
_WRONG_CAPACITY = 0.15
_LONG_REST_NS = 4 * HOUR_NS
_NOTABLE_OFFSET_K = 0.3
_UNCHECKED_AMBIENT = Estimate(0.0, 0.5)
_UNBALANCED = ("given R", "withdrawn", "disturbed")
_NO_CHECK = {"energy_balance": np.nan, "residual_K": np.nan, "problem": ""}


def _is_final(model: Model) -> bool:
    """Whether more cycles would add little to this first model: it is precise, and from a whole cycle."""
    if model.fit is None:  # an R that rests on a given C is no better than that C
        return model.origin != FROM_GIVEN_CAPACITY
    has_both_directions = np.isfinite(model.fit.voltage.half_gap_V).mean() > 0.5
    return bool(has_both_directions and model.fit.resistance_K_per_W.relative_std < _GOOD_RESISTANCE)


class ThermalModel(api.Processor):
    """The thermal model: a row when it is found, and after each cycle, with that cycle's check of it.

    The first model also serves the rows from before it was known. C and R are then kept until cycles contradict
    them, so that trends in heat are the cell's and not the calibration's. The offset follows the chamber.
    """

    name = "thermal_model"
    version = 2
    cell_keys = ("capacity_Ah", "thermal")
    per_sample = False
    panels = ()
    fields = (
        Field("heat_capacity_J_per_K", "C, as the sensor sees it"),
        Field("heat_capacity_std_J_per_K"),
        Field("resistance_K_per_W", "R"),
        Field("resistance_std_K_per_W"),
        Field("correlation", "Between the errors of C and R"),
        Field("time_constant_s", "R·C"),
        Field("time_constant_std_s"),
        Field("equilibrium_degC", "Where the resting cell settles, if there is no ambient sensor"),
        Field("ambient_offset_K", "Resting cell minus ambient sensor, if there is one"),
        Field("offset_std_K", "Standard uncertainty of the equilibrium or the offset"),
        Field("origin", "Which values were given and which calibrated", kind="text"),
        Field("sensor_lag_s", "The part of R·C by which the sensor lags behind the cell"),
        Field("unexplained_W", "Error of the heat from the chamber's movements and from the model's misfit"),
        Field("misfit_share", "The part of the misfit that grows with the heat, as a share of it"),
        Field("cycle", "The cycle that this row checks", kind="int"),
        Field("energy_balance", "That cycle's heat, divided by its electrical losses"),
        Field("residual_K", "RMS residual of that cycle's fit"),
        Field("problem", "Why there is no model, or `contradicted`; empty if all is well", kind="text"),
    )

    def choose_inputs(self, available: Callable[[str], bool]) -> None:
        self.inputs = temperature_inputs(self.cell.thermal, available)
        self.has_ambient = "ambient_degC" in self.inputs
        self.known = known_of(self.cell.thermal, has_ambient=self.has_ambient)
        self.has_tau = bool(self.known.resistance_K_per_W and self.known.heat_capacity_J_per_K)
        self.has_cycler = available("state.charge_Ah")
        if self.has_cycler:
            self.inputs += [*(f"state.{name}" for name in STATE_FIELDS), "current_A", "voltage_V"]
        elif not self.has_tau or (self.known.offset_K is None and not self.has_ambient):
            needs = "It needs current_A and voltage_V to calibrate from, or the cell's whole `thermal` table."
            raise Unavailable(needs)

    def start(self) -> None:
        self.temperatures = Temperatures(self.cell.thermal)
        self.log = CyclingLog(self.cell.capacity_Ah, self.cell.max_gap_s)
        self.model: dict[str, Any] = {}
        self.waiting: list[tuple[int, int]] = []
        """The cycles whose rows wait for the first model, each with its start."""
        self.half_starts_ns: list[int] = []
        self.cycle = self.half = self.tick = self.now_ns = self.loaded_ns = self.checked_ns = self.tried_ns = 0
        self.doubted: tuple[int, float] | None = None
        """The start of the last cycle and its departure from R, if it contradicted the model."""
        self.solution: tuple[float, ...] = ()
        """The last trusted fit, from which the next one starts."""
        self.usual_residual_K = np.inf
        """What the fits of cycles that bore the model out have left unexplained."""
        self.withdrawn = False
        self.said: dict[str, str] = {}
        """The message of each kind of event that is not to be repeated."""

    def process(self, rows: Rows) -> Rows | None:
        found = [] if self.now_ns else [self._begin(int(rows.time_ns[0]))]
        if not self.has_cycler:
            return Rows.concat(found)
        cycle = np.fmax.accumulate(np.fmax(rows["cycle"], self.cycle))
        for start, stop in runs(cycle, np.nan_to_num(rows["half"]), rows.time_ns // _TICK_NS):
            part = rows[start:stop]
            found += self._decide(int(part.time_ns[0]), int(cycle[start]), int(np.nan_to_num(part["half"][0])))
            self.log.add(part, self.temperatures.plain(part))
            self.now_ns = int(part.time_ns[-1])
            self.loaded_ns = int(part.time_ns[np.abs(part["direction"]) == 1].max(initial=self.loaded_ns))
        self.settled_ns = self.waiting[0][1] if self.waiting else self.now_ns
        return Rows.concat(found)

    def finish(self) -> Rows | None:
        if not (self.has_cycler and self.now_ns):
            return None
        return Rows.concat([self._calibrate(last_chance=True, ending=True)] if self.waiting else [self._check()])

    def _begin(self, time_ns: int) -> Rows | None:
        self.now_ns = self.checked_ns = self.loaded_ns = self.tried_ns = time_ns
        self.cycle, self.tick, self.half_starts_ns = 1, time_ns // _TICK_NS, [time_ns]
        if not self.has_cycler:
            self.settled_ns = FOREVER_NS
        if self.has_tau and (self.known.offset_K or not self.has_cycler):
            self.model = self._values(self._without_calibration())
            return self._row(time_ns, self.cycle)
        self.waiting = [(self.cycle, time_ns)]
        return None

    def _decide(self, time_ns: int, cycle: int, half: int) -> list[Rows | None]:
        """Decisions fall where a half-cycle or a half hour begins, wherever the blocks of rows happen to end."""
        new_cycle, new_half, new_tick = cycle != self.cycle, half not in (0, self.half), time_ns // _TICK_NS > self.tick
        self.now_ns, found = time_ns, []
        if self.waiting and (new_cycle or new_half or new_tick):
            found.append(self._calibrate_if_due(new_cycle, new_half))
        elif new_cycle:
            found.append(self._check())
        elif new_tick and time_ns - max(self.loaded_ns, self.tried_ns) > _LONG_REST_NS:
            found.append(self._follow_long_rest())
        if self.waiting and new_cycle:
            self.waiting.append((cycle, time_ns))
        if self.model:
            self.log.max_gap_ns = int(max(self.cell.max_gap_s, _BRIDGED_TAUS * self.model["time_constant_s"]) * 1e9)
        if new_half:
            self.half_starts_ns = [*self.half_starts_ns[-1:], time_ns]
        self.cycle, self.half, self.tick = cycle, half or self.half, time_ns // _TICK_NS
        return found

    # The first model

    def _calibrate_if_due(self, new_cycle: bool, new_half: bool) -> Rows | None:
        waited_ns = self.now_ns - self.waiting[0][1]
        out_of_cycles = new_cycle and len(self.waiting) > _PATIENCE_CYCLES
        last_chance = waited_ns > _PATIENCE_NS and (out_of_cycles or (self.has_tau and self.has_ambient))
        # Tries grow rarer as the data grow longer, so that a rig that never calibrates costs little.
        if last_chance or self.now_ns - self.tried_ns > waited_ns / (20 if new_half else 3):
            self.tried_ns = self.now_ns
            return self._calibrate(last_chance=last_chance, cycle_open=not new_cycle)
        return None

    def _calibrate(self, *, last_chance: bool, ending: bool = False, cycle_open: bool = False) -> Rows | None:
        points = self.log.points
        has_points = len(points) > 1
        model = calibrate(self._cycling(points), self.known) if has_points else Model(refusal="no_temperature")
        if model.refusal and last_chance and self.has_tau and self.has_ambient:
            model = self._without_calibration()
        if model.refusal:
            return self._give_up(model, len(self.waiting) if ending else 1) if last_chance else None
        no_cycles_come = model.fit is None and self.now_ns - self.waiting[0][1] > 2 * _PATIENCE_NS
        if not (last_chance or no_cycles_come or self.has_tau or _is_final(model)):
            return None
        self.model = self._values(model)
        self.event("info", model_messages.adopted(model), time_ns=self.now_ns, code="thermal_model")
        waiting, self.waiting = self.waiting, []
        if model.fit and not self.has_tau:
            if not cycle_open:
                self.checked_ns = self.now_ns
            return self._rows_so_far(waiting, points, model.fit)
        first = self._row(waiting[0][1], waiting[0][0])
        return first if cycle_open else Rows.concat([first, self._check()])

    def _rows_so_far(self, waiting: list[tuple[int, int]], points: Rows, fit: ForwardFit) -> Rows:
        """The first model for the cycles that waited. Where the chamber drifted, a row for each half hour."""
        times_ns = np.interp(fit.time_s, self._cycling(points).time_s, points.time_ns)
        air_K = fit.drift_K + fit.time_constant_s.value * np.gradient(fit.drift_K, fit.time_s)
        drifts = np.ptp(fit.drift_K) > 0.05 and not self.known.offset_K
        ends_ns, rows = [*(start_ns for _, start_ns in waiting[1:]), self.now_ns], []
        for (cycle, start_ns), end_ns in zip(waiting, ends_ns, strict=True):
            check, inside = _NO_CHECK, (times_ns >= start_ns) & (times_ns < end_ns)
            if inside.sum() > 3:
                balance = 1 + fit.residuals_K[inside].mean() / (fit.resistance_K_per_W.value * fit.loss_W)
                check = check | {
                    "energy_balance": balance,
                    "residual_K": np.sqrt(np.mean(fit.residuals_K[inside] ** 2)),
                }
            for time_ns in range(start_ns, end_ns, _TICK_NS) if drifts else [start_ns]:
                if drifts:
                    before_K, after_K = np.interp([time_ns, time_ns + _TICK_NS], times_ns, air_K)
                    self._set_offset((before_K + after_K) / 2, np.hypot(fit.offset_K.std, (after_K - before_K) / 3))
                rows.append(self._row(time_ns, cycle, check))
        return Rows.concat(rows)

    def _give_up(self, model: Model, cycles: int) -> Rows:
        """The oldest waiting cycles go without heat."""
        self._say_once(model.refusal, "warning", model_messages.refused(model), "no_thermal_model")
        values, check = self._values(model), _NO_CHECK | {"problem": model.refusal}
        given_up, self.waiting = self.waiting[:cycles], self.waiting[cycles:]
        if self.waiting:
            self.log.forget_before(self.waiting[0][1])
        return Rows.concat(self._row(start_ns, cycle, check, values) for cycle, start_ns in given_up)

    def _without_calibration(self) -> Model:
        if self.known.offset_K:
            return given_model(self.known, self.known.offset_K, "given")
        return given_model(self.known, _UNCHECKED_AMBIENT, "C and R given, ambient sensor assumed right within 0.5 K")

    # Later cycles

    def _check(self) -> Rows | None:
        """Holds the model against the cycle that has just ended."""
        if self.now_ns - self.checked_ns < _LEAST_CHECKED_TAUS * self.model["time_constant_s"] * 1e9 and self.cycle > 1:
            return None  # short cycles are checked several at a time
        start_ns, self.checked_ns = min(self.checked_ns, self.half_starts_ns[0]), self.now_ns
        points = self.log.since(start_ns)
        cycling = self._cycling(points) if len(points) > 1 else None
        check = _NO_CHECK
        if cycling and not fit_trust.refusal_before_fit(cycling):
            check = self._judge(cycling, start_ns)
        elif cycling:
            self._follow_rests(cycling)
        self.log.forget_before(start_ns if self.doubted else self.half_starts_ns[-1])
        return self._row(self.now_ns, self.cycle, check)

    def _judge(self, cycling: Cycling, start_ns: int) -> dict[str, Any]:
        fit, resistance = self._free_fit(cycling), self.model["resistance_K_per_W"]
        refusal, share = fit_trust.refusal_after_fit(cycling, fit), fit_trust.departure(fit, resistance)
        if refusal == "gains_energy":  # the cycler is at fault and not the model; `diagnosis` says so
            return _NO_CHECK | {"problem": refusal}
        rise_K = fit.resistance_K_per_W.value * fit.loss_W + fit.offset_K.value - self.model["offset_K"]
        check = {"energy_balance": rise_K / (resistance * fit.loss_W), "residual_K": fit.residual_K, "problem": ""}
        doubted, self.doubted = self.doubted, None
        self.solution = () if refusal else tuple(fit.solution)
        model_share = self.model["own_resistance_std_K_per_W"] / resistance
        if not fit_trust.contradicts(share, model_share) or (refusal and share.std > fit_trust.SHARP_DEPARTURE):
            self.withdrawn &= bool(refusal)
            is_disturbed = bool(refusal) and fit_trust.is_disturbed(fit, resistance, self.usual_residual_K)
            if is_disturbed:
                message = model_messages.disturbed(fit, self.usual_residual_K)
                self._say_once("disturbed", "warning", message, "energy_balance")
            if is_disturbed or refusal == "not_the_cell":
                self.model["unexplained_W"] = fit.residual_K / resistance
            elif not refusal:
                self._agree(fit, has_rests=bool(fit_trust.rests_of(cycling)))
            return check
        if refusal:
            self.withdrawn = True
            self._say_once("withdrawn", "warning", model_messages.WITHDRAWN, "energy_balance")
            return check
        self.withdrawn = False
        plain = abs(share.value) > max(_PLAIN_CHANGE, _PLAIN_SIGMAS * share.std)
        again = doubted is not None and doubted[1] * share.value > 0
        self.model["resistance_std_K_per_W"] = float(np.hypot(share.value * resistance, fit.resistance_K_per_W.std))
        self.doubted = (start_ns, share.value)
        if not (plain or again):
            return check
        if self.known.resistance_K_per_W:
            self._say_once("given R", "warning", model_messages.contradicted(fit, self.model), "energy_balance")
            self._agree_on_offset(fit, fit.offset_K)
        else:
            self._replace(fit)
        return check | {"problem": "contradicted"}

    def _free_fit(self, cycling: Cycling) -> ForwardFit:
        model = self.model
        in_force = (model["time_constant_s"], np.nan_to_num(model["sensor_lag_s"]), model["resistance_K_per_W"])
        return fit_forward(cycling, Known(offset_K=self.known.offset_K), Start(*(self.solution or in_force)))

    def _replace(self, fit: ForwardFit) -> None:
        self.event("warning", model_messages.replaced(fit, self.model), time_ns=self.now_ns, code="energy_balance")
        self.model, self.doubted = self._values(model_of(fit, self.known)), None
        self._agree_on_offset(fit, fit.offset_K)

    def _agree(self, fit: ForwardFit, *, has_rests: bool) -> None:
        """The cycle bears R out. It also says where the chamber now is, and how well the model fits."""
        resistance, capacity = self.model["resistance_K_per_W"], self.model["heat_capacity_J_per_K"]
        self.said = {kind: message for kind, message in self.said.items() if kind not in _UNBALANCED}
        self.usual_residual_K = min(fit.residual_K, 2 * self.usual_residual_K)  # one poor cycle is not the usual
        self.model["resistance_std_K_per_W"] = self.model["own_resistance_std_K_per_W"]
        found = fit.heat_capacity_J_per_K
        differs = abs(found.value - capacity) > max(4 * found.std, _WRONG_CAPACITY * capacity)
        if differs and self.known.heat_capacity_J_per_K:
            self.model["heat_capacity_std_J_per_K"] = abs(found.value - capacity)
            self._say_once("given C", "warning", model_messages.other_capacity(fit, capacity), "heat_capacity")
        if has_rests:
            self._agree_on_offset(fit, fit.offset_K)
            return
        # Without a rest the offset and R trade against each other: take the offset that goes with the R in force.
        by_resistance_K = fit.offset_per_resistance_W * fit.resistance_K_per_W.std
        offset_K = fit.offset_K.value + fit.offset_per_resistance_W * (resistance - fit.resistance_K_per_W.value)
        self._agree_on_offset(fit, Estimate(offset_K, np.sqrt(max(fit.offset_K.std**2 - by_resistance_K**2, 0))))

    def _agree_on_offset(self, fit: ForwardFit, mean: Estimate) -> None:
        self.model["unexplained_W"] = fit.unexplained_K / self.model["resistance_K_per_W"]
        self.model["misfit_share"] = fit.misfit_share
        last_K = mean.value + fit.drift_K[-1] - fit.offset_K.value
        later_drift_K = np.ptp(fit.drift_K[len(fit.drift_K) // 2 :])
        self._renew_offset(Estimate(last_K, float(np.hypot(mean.std, later_drift_K))))

    def _follow_long_rest(self) -> Rows | None:
        self.tried_ns, before = self.now_ns, dict(self.model)
        points = self.log.points
        points = points[points.time_ns > self.now_ns - _LONG_REST_NS]
        if len(points) > 1:
            self._follow_rests(self._cycling(points))
        return None if self.model["offset_K"] == before["offset_K"] else self._row(self.now_ns, self.cycle)

    def _follow_rests(self, cycling: Cycling) -> None:
        if rests := fit_trust.rests_of(cycling):
            tau = Estimate(self.model["time_constant_s"], self.model["time_constant_std_s"])
            self._renew_offset(fit_rests(rests[-1:], tau).offset_K)

    def _renew_offset(self, offset: Estimate) -> None:
        if self.known.offset_K:
            return
        std_K, old_std_K = np.hypot(offset.std, self._rounding_K()), self.model["offset_std_K"]
        change_K = offset.value - self.model["offset_K"]
        moved = abs(change_K) > 2 * offset.std
        if moved and abs(change_K) > _NOTABLE_OFFSET_K:
            message = model_messages.offset_moved(change_K, self.model["resistance_K_per_W"])
            self._say_once("offset", "info", message, "chamber_moved")
        if moved or std_K < old_std_K:  # a chamber that has moved this far may move as far again
            self._set_offset(offset.value, np.hypot(std_K, change_K if moved else 0))

    # Rows and events

    def _cycling(self, points: Rows) -> Cycling:
        return cycling_of(points, self.cell.capacity_Ah)

    def _rounding_K(self) -> float:
        return min(self.temperatures.step_K, COARSEST_STEP_K) / 12**0.5

    def _set_offset(self, offset_K: float, std_K: float) -> None:
        self.model |= {"offset_K": float(offset_K), "offset_std_K": float(std_K)}

    def _values(self, model: Model) -> dict[str, Any]:
        rounding_K = 0.0 if self.known.offset_K else self._rounding_K()
        numbers = {
            "heat_capacity_J_per_K": model.capacity.value,
            "heat_capacity_std_J_per_K": model.capacity.std,
            "resistance_K_per_W": model.resistance.value,
            "resistance_std_K_per_W": model.resistance.std,
            "own_resistance_std_K_per_W": model.resistance.std,
            "correlation": model.correlation,
            "time_constant_s": model.tau.value,
            "time_constant_std_s": model.tau.std,
            "offset_K": model.offset.value,
            "offset_std_K": np.hypot(model.offset.std, rounding_K),
            "misfit_share": model.fit.misfit_share if model.fit else 0.0,
            "sensor_lag_s": model.fit.sensor_lag_s if model.fit else np.nan,
            "unexplained_W": model.fit.unexplained_K / model.resistance.value if model.fit else 0.0,
        }
        return {name: float(value) for name, value in numbers.items()} | {"origin": model.origin}

    def _row(self, time_ns: int, cycle: int, check: dict[str, Any] = _NO_CHECK, model: Any = None) -> Rows:
        values = (model or self.model) | check | {"cycle": cycle}
        values["ambient_offset_K" if self.has_ambient else "equilibrium_degC"] = values.pop("offset_K")
        del values["own_resistance_std_K_per_W"]
        if self.withdrawn:
            values |= {"heat_capacity_J_per_K": np.nan, "resistance_K_per_W": np.nan, "problem": "not_the_cell"}
        return Rows(time_ns, values)

    def standing_warnings(self) -> list[str]:
        """A failed energy balance stands until a cycle bears the model out again."""
        return [message for kind, message in self.said.items() if kind in _UNBALANCED]

    def _say_once(self, kind: str, level: api.Level, message: str, code: str) -> None:
        if kind not in self.said:
            self.said[kind] = message
            self.event(level, message, time_ns=self.now_ns, code=code)
