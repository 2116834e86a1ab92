"""The thermal model in force: as given, or calibrated from ordinary cycling, and checked against every cycle."""

from collections.abc import Callable

import numpy as np

from calorbus import api
from calorbus.api import Field, Rows, Unavailable
from calorbus.physics.calibration import Estimate
from calorbus.physics.forward_fit import Cycling, ForwardFit
from calorbus.processors.heat import fit_trust, model_messages
from calorbus.processors.heat.cycling_log import HOUR_NS, STATE_FIELDS, CyclingLog, cycling_of
from calorbus.processors.heat.model_in_force import NO_CHECK, UNBALANCED, WRONGLY_GIVEN, Check, ModelInForce
from calorbus.processors.heat.self_calibration import FROM_GIVEN_CAPACITY, Model, calibrate, given_model, known_of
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
_LONG_REST_NS = 4 * HOUR_NS
_UNCHECKED_AMBIENT = Estimate(0.0, 0.5)


def _is_final(model: Model) -> bool:
    """Whether more cycles would add little to this first model: it is precise, and from a whole cycle."""
    if model.fit is None:  # an R that rests on a given C is no better than that C
        return model.origin != FROM_GIVEN_CAPACITY
    has_both_directions = np.isfinite(model.fit.voltage.half_gap_V).mean() > 0.5
    return bool(has_both_directions and model.fit.resistance_K_per_W.relative_std < _GOOD_RESISTANCE)


class ThermalModel(api.Processor):
    """The thermal model: a row when it is found, and after each cycle, with that cycle's check of it.

    The first model also serves the rows from before it was known. C and R are then kept until cycles contradict
    them. The offset follows the chamber.
    """

    name = "thermal_model"
    version = 3
    cell_keys = ("capacity_Ah", "thermal")
    per_sample = False
    panels = ()
    fields = (
        Field("heat_capacity_J_per_K", "C, as the sensor sees it"),
        Field("heat_capacity_std_J_per_K"),
        Field("resistance_K_per_W", "R"),
        Field("resistance_std_K_per_W", "Widened while cycles contradict R"),
        Field("calibration_std_K_per_W", "R's uncertainty as it was given or calibrated"),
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
        self.model = ModelInForce(self.known, "ambient_offset_K" if self.has_ambient else "equilibrium_degC")
        self.waiting: list[tuple[int, int]] = []
        """The cycles whose rows wait for the first model, each with its start."""
        self.half_starts_ns: list[int] = []
        self.cycle = self.half = self.tick = self.now_ns = self.loaded_ns = self.checked_ns = self.tried_ns = 0

    def process(self, rows: Rows) -> Rows | None:
        found = [] if self.now_ns else [self._begin(int(rows.time_ns[0]))]
        if not self.has_cycler:
            return Rows.concat(found)
        cycle = np.fmax.accumulate(np.fmax(rows["cycle"], self.cycle))
        for start, stop in runs(cycle, np.nan_to_num(rows["half"]), rows.time_ns // _TICK_NS):
            part = rows[start:stop]
            found += self._decide(int(part.time_ns[0]), int(cycle[start]), int(np.nan_to_num(part["half"][0])))
            self.log.add(part, self.temperatures.plain(part))
            self.model.rounding_K = min(self.temperatures.step_K, COARSEST_STEP_K) / 12**0.5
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
            self.model.adopt(self._without_calibration())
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
        if self.model.values:
            self.log.max_gap_ns = int(max(self.cell.max_gap_s, _BRIDGED_TAUS * self._tau_s) * 1e9)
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
        self.event("info", model_messages.adopted(model), time_ns=self.now_ns, code="thermal_model")
        self.model.adopt(model)
        waiting, self.waiting = self.waiting, []
        if model.fit and not self.has_tau:
            if not cycle_open:
                self.checked_ns = self.now_ns
            found = self._rows_so_far(waiting, points, model.fit)
        else:
            first = self._row(waiting[0][1], waiting[0][0])
            found = Rows.concat([first, None if cycle_open else self._check()])
        self._say_findings()
        return found

    def _rows_so_far(self, waiting: list[tuple[int, int]], points: Rows, fit: ForwardFit) -> Rows:
        """The first model for the cycles that waited. Where the chamber drifted, a row for each half hour."""
        cycling = self._cycling(points)
        problem = self.model.check_given(cycling, fit)
        times_ns = np.interp(fit.time_s, cycling.time_s, points.time_ns)
        air_K = fit.drift_K + fit.time_constant_s.value * np.gradient(fit.drift_K, fit.time_s)
        drifts = np.ptp(fit.drift_K) > 0.05 and not self.model.known.offset_K
        ends_ns, rows = [*(start_ns for _, start_ns in waiting[1:]), self.now_ns], []
        for (cycle, start_ns), end_ns in zip(waiting, ends_ns, strict=True):
            check = self._check_within(fit, (times_ns >= start_ns) & (times_ns < end_ns)) | {"problem": problem}
            for time_ns in range(start_ns, end_ns, _TICK_NS) if drifts else [start_ns]:
                if drifts:
                    before_K, after_K = np.interp([time_ns, time_ns + _TICK_NS], times_ns, air_K)
                    std_K = np.hypot(fit.offset_K.std, (after_K - before_K) / 3)
                    self.model.set_offset((before_K + after_K) / 2, std_K)
                rows.append(self._row(time_ns, cycle, check))
        return Rows.concat(rows)

    def _check_within(self, fit: ForwardFit, inside: np.ndarray) -> Check:
        """The check of one cycle, from its part of a fit of several."""
        if inside.sum() <= 3:
            return NO_CHECK
        residuals_K = fit.residuals_K[inside]
        rise_K = fit.resistance_K_per_W.value * fit.loss_W + residuals_K.mean()
        balance = fit_trust.balance_of(fit, rise_K, self.model.values["resistance_K_per_W"])
        return NO_CHECK | {"energy_balance": balance, "residual_K": np.sqrt(np.mean(residuals_K**2))}

    def _give_up(self, model: Model, cycles: int) -> Rows:
        """The oldest waiting cycles go without heat."""
        message = model_messages.refused(model, self.known)
        self.event("warning", message, time_ns=self.now_ns, code="no_thermal_model", once=model.refusal)
        values = NO_CHECK | self.model.row(model) | {"problem": model.refusal}
        given_up, self.waiting = self.waiting[:cycles], self.waiting[cycles:]
        if self.waiting:
            self.log.forget_before(self.waiting[0][1])
        return Rows.concat(Rows(start_ns, values, cycle=cycle) for cycle, start_ns in given_up)

    def _without_calibration(self) -> Model:
        if self.known.offset_K:
            return given_model(self.known, self.known.offset_K, "given")
        return given_model(self.known, _UNCHECKED_AMBIENT, "C and R given, ambient sensor assumed right within 0.5 K")

    # Later cycles

    def _check(self) -> Rows | None:
        """Holds the model against the cycle that has just ended."""
        if self.now_ns - self.checked_ns < _LEAST_CHECKED_TAUS * self._tau_s * 1e9 and self.cycle > 1:
            return None  # short cycles are checked several at a time
        start_ns, self.checked_ns = min(self.checked_ns, self.half_starts_ns[0]), self.now_ns
        points = self.log.since(start_ns)
        cycling = self._cycling(points) if len(points) > 1 else None
        check = NO_CHECK
        if cycling and not fit_trust.refusal_before_fit(cycling):
            check = self.model.judge(cycling)
        elif cycling:
            self.model.follow_rests(cycling)
        self.log.forget_before(self.half_starts_ns[-1] if self.model.doubted is None else start_ns)
        self._say_findings()
        return self._row(self.now_ns, self.cycle, check)

    def _follow_long_rest(self) -> Rows | None:
        self.tried_ns, before_K = self.now_ns, self.model.values["offset_K"]
        points = self.log.points
        points = points[points.time_ns > self.now_ns - _LONG_REST_NS]
        if len(points) > 1:
            self.model.follow_rests(self._cycling(points))
        self._say_findings()
        return None if self.model.values["offset_K"] == before_K else self._row(self.now_ns, self.cycle)

    # Rows and events

    @property
    def _tau_s(self) -> float:
        return float(self.model.values["time_constant_s"])

    def _cycling(self, points: Rows) -> Cycling:
        return cycling_of(points, self.cell.capacity_Ah)

    def _row(self, time_ns: int, cycle: int, check: Check = NO_CHECK) -> Rows:
        return Rows(time_ns, check | self.model.row(), cycle=cycle)

    def _say_findings(self) -> None:
        model, notes, self.model.notes = self.model, self.model.notes, []
        for kind in UNBALANCED if model.is_borne_out else ():
            self.said_once.pop(kind, None)
        model.is_borne_out = False
        for level, message, code, kind in notes:
            self.event(level, message, time_ns=self.now_ns, code=code, once=kind)

    def standing_warnings(self) -> list[str]:
        """A failed energy balance stands until a cycle bears the model out again; a wrong setting, until mended."""
        return [message for kind, message in self.said_once.items() if kind in (*UNBALANCED, *WRONGLY_GIVEN)]
