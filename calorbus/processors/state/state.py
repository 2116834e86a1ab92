"""Steps, cycles, charge and state of charge."""

from typing import Any

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from calorbus import api
from calorbus.api import Field, Panel, Rows
from calorbus.processors.state.full_charge import FullCharge
from calorbus.processors.streaming.accumulators import Previous, Total, copy_from, runs

_KINDS = np.array(["rest", "charge", "discharge"], dtype=object)
_REVERSAL_SHARE = 0.05
_UNCHANGED_REST_V = 0.05
_QUICK_PACE_S = 10.5


class State(api.Processor):
    """Steps, cycles, charge and state of charge, for each of the cycler's rows."""

    name = "state"
    cell_keys = ("capacity_Ah", "initial_soc")
    inputs = ("current_A", "voltage_V")
    fields = (
        Field("charge_Ah", "Net charge put in since the first row"),
        Field("soc", "State of charge: 1 after a full charge"),
        Field("cycle", "From 1; each cycle starts in the direction of the first", kind="int"),
        Field("step_kind", "charge, discharge or rest", kind="text"),
        Field("step", "From 1; counts changes of step_kind", kind="int"),
        Field("direction", "step_kind as 1, -1 or 0", kind="int"),
        Field("half", "1 in a cycle's charge half and -1 in its discharge half, with their rests", kind="int"),
        Field("energy_Wh", "Net electrical energy put in since the first row"),
        Field("gaps", "How many gaps, with unknown charge, have come before", kind="int"),
        Field("timing_variance", "Running sum of the squared charge that the log cannot place at steps", unit="Ah²"),
    )
    panels = (Panel("State of charge", ["soc"]),)

    class Settings(api.Settings):
        """How rests, half-cycles and full charges are recognised."""

        rest_below_A: NonNegativeFloat | None = None
        """A current up to this is a rest. By default C/500, or 1 µA without a capacity."""
        half_cycle_s: NonNegativeFloat = 120.0
        """A reversed current starts a half-cycle after this time, or after 5 % of the capacity."""
        full_voltage_V: PositiveFloat | None = None
        """A charge that ends at this voltage is full. By default, full charges are recognised by their shape."""

    def start(self) -> None:
        self.held = Rows()
        self.previous = {name: Previous() for name in ("time_ns", "current_A", "voltage_V", "direction", "hours")}
        self.totals = {name: Total() for name in ("charge_Ah", "energy_Wh", "gaps", "step", "timing_variance")}
        self.full = FullCharge(self.cell.capacity_Ah, self.cell.initial_soc, self.settings.full_voltage_V)
        self.cycle, self.half, self.opening, self.step, self.gaps = 1, 0, 0, 0, 0
        self.turning_Ah = self.half_start_Ah = 0.0

    def process(self, rows: Rows) -> Rows | None:
        rows = rows[np.isfinite(rows["current_A"]) & np.isfinite(rows["voltage_V"])]
        self.held = Rows.concat([self.held, self._integrate(rows)])
        return self._label(ending=False)

    def finish(self) -> Rows | None:
        return self._label(ending=True)

    def _integrate(self, rows: Rows) -> Rows:
        rest_A = self.settings.rest_below_A
        if rest_A is None:
            rest_A = self.cell.capacity_Ah / 500 if self.cell.capacity_Ah else 1e-6
        current, voltage = rows["current_A"], rows["voltage_V"]
        direction = np.where(np.abs(current) > rest_A, np.sign(current), 0).astype(np.int64)
        current = np.where(direction == 0, 0, current)  # what a cycler reads at rest is its offset
        now = {"time_ns": rows.time_ns, "current_A": current, "voltage_V": voltage, "direction": direction}
        before = {name: self.previous[name].of(values) for name, values in now.items()}
        hours = (rows.time_ns - before["time_ns"]) / 3.6e12
        same_step = direction == before["direction"]
        undisturbed = same_step & (direction == 0) & (np.abs(voltage - before["voltage_V"]) < _UNCHANGED_REST_V)
        gap = (hours * 3600 > self.cell.max_gap_s) & ~undisturbed
        # A cycler logs a step's last moment, so the next interval is the new step's. A logger that keeps a quick,
        # even pace misses that moment, which is then half-way on average.
        periodic = (hours * 3600 <= _QUICK_PACE_S) & (np.abs(hours - self.previous["hours"].of(hours)) <= 0.1 * hours)
        hours = np.where(gap, 0, hours)

        def mean(value: Any, earlier: Any) -> Any:
            return np.where(same_step | periodic, (value + earlier) / 2, value)

        increments = {
            "charge_Ah": hours * mean(current, before["current_A"]),
            "energy_Wh": hours * mean(current * voltage, before["current_A"] * before["voltage_V"]),
            "timing_variance": np.where(periodic & ~same_step, hours * (current - before["current_A"]) / 2, 0) ** 2,
            "gaps": gap,
            "step": ~same_step | gap,
        }
        totals = {name: self.totals[name].add(values) for name, values in increments.items()}
        totals["step"] += 1
        return Rows(
            rows.time_ns, rows.columns | totals, direction=direction, silent_s=(rows.time_ns - before["time_ns"]) / 1e9
        )

    def _label(self, *, ending: bool) -> Rows | None:
        rows = self.held
        if not len(rows):
            return None
        cycle, half, full_Ah = np.empty(len(rows)), np.empty(len(rows)), np.empty(len(rows))
        done = 0
        for start, stop in runs(rows["step"]):
            step = rows[start:stop]
            if step["step"][0] != self.step:
                reverses = self._reverses(step)
                if reverses is False and stop == len(rows) and not ending:
                    break  # it may yet last long enough
                self._begin(step, reverses=bool(reverses))
            if step["direction"][0] == self.half != 0:
                self.turning_Ah = (max if self.half > 0 else min)(self.turning_Ah, float(step["charge_Ah"][-1]))
            if step["direction"][0] == 1:
                self.full.see(step)
            cycle[start:stop] = self.cycle
            half[start:stop] = self.half
            full_Ah[start:stop] = self.full.at_Ah
            done = stop
        self.held = copy_from(rows, done)
        rows = rows[:done]
        return Rows(
            rows.time_ns,
            {name: rows[name] for name in ("charge_Ah", "step", "direction", "energy_Wh", "gaps", "timing_variance")},
            soc=1 + (rows["charge_Ah"] - full_Ah[:done]) / (self.cell.capacity_Ah or np.nan),
            cycle=cycle[:done],
            half=half[:done],
            step_kind=_KINDS[rows["direction"]],
        )

    def _reverses(self, step: Rows) -> bool | None:
        """Whether the step so far is enough to open a half-cycle; None if it is not against the present one."""
        direction = step["direction"][0]
        if direction in (0, self.half):
            return None
        lasted_s = (step.time_ns[-1] - step.time_ns[0]) / 1e9
        moved_share = (step["charge_Ah"][-1] - self.turning_Ah) * direction / (self.cell.capacity_Ah or np.inf)
        return bool(lasted_s >= self.settings.half_cycle_s or moved_share >= _REVERSAL_SHARE)

    def _begin(self, step: Rows, *, reverses: bool) -> None:
        time_ns, after_gap = step.time_ns[0], step["gaps"][0] != self.gaps
        charge_began_Ah = self.half_start_Ah if self.half == 1 and not after_gap else None
        assumptions = [self.full.end_step(charge_began_Ah)]
        if reverses or after_gap:
            assumptions.append(self.full.end_half(by_gap=after_gap))
        for assumption in filter(None, assumptions):
            self.event("info", assumption, time_ns=time_ns, code="full_charge_assumed")
        if after_gap:
            self.full.at_Ah, self.turning_Ah = np.nan, float(step["charge_Ah"][0])
            self.half_start_Ah = self.turning_Ah
            self.event(
                "warning",
                f"No current was logged for {step['silent_s'][0]:.0f} s, so the state of charge is unknown until the "
                "next full charge. If the cycler simply logs this slowly, raise the cell's max_gap_s.",
                time_ns=time_ns,
                code="gap_in_current",
            )
        if reverses:
            self.half, self.half_start_Ah = int(step["direction"][0]), self.turning_Ah
            self.cycle += self.half == self.opening
            self.opening = self.opening or self.half
        self.step, self.gaps = int(step["step"][0]), int(step["gaps"][0])
