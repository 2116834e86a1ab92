"""Steps, cycles, charge and state of charge."""

from typing import Any

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from calorbus import api
from calorbus.api import Field, Panel, Rows
from calorbus.api.clock import NEVER
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.state.full_charge import FullCharge
from calorbus.processors.state.intervals import Intervals
from calorbus.processors.state.unlogged_rests import UnloggedRests
from calorbus.processors.streaming.accumulators import Previous, Total, copy_from, runs

_KINDS = np.array(["rest", "charge", "discharge"], dtype=object)
_REVERSAL_SHARE = 0.05
_REST_C_RATE, _FAINT_C_RATE, _NOISE_NS = 1 / 500, 1 / 200, 300 * 10**9
"""A simple cycler's noise at rest reaches the second rate. So such a current is a load only once it has lasted."""
_SWITCHED_OFF = 10
"""A hold's current tapers off. One that falls by this factor from row to row was switched off."""
_LEAST_A = 1e-6
_HELD_VOLTAGE_NS = 300 * 10**9
"""The energy is counted with the last known voltage for this long."""
_QUICK_PACE_S = 10.5


class State(api.Processor):
    """Steps, cycles, charge and state of charge, for each of the cycler's rows."""

    name = "state"
    version = 2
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
        """A current up to this is a rest. By default C/500, or 1 µA without a capacity; and noise up to C/200."""
        half_cycle_s: NonNegativeFloat = 120.0
        """A reversed current starts a half-cycle after this time, or after 5 % of the capacity."""
        full_voltage_V: PositiveFloat | None = None
        """A charge that ends at this voltage is full. By default, full charges are recognised by their shape."""

    def start(self) -> None:
        self.intervals, self.held, self.last = Intervals(self.cell.max_gap_s), Rows(), Rows()
        self.previous = {name: Previous() for name in ("time_ns", "current_A", "voltage_V", "direction", "hours")}
        self.totals = {name: Total() for name in ("charge_Ah", "energy_Wh", "gaps", "step", "timing_variance")}
        self.full = FullCharge(self.cell.capacity_Ah, self.cell.initial_soc, self.settings.full_voltage_V)
        self.marked_steps = Total()
        self.rests = UnloggedRests(self.cell.capacity_Ah)
        self.cycle, self.half, self.opening, self.step, self.gaps = 1, 0, 0, 0, 0
        self.turning_Ah = self.half_start_Ah = self.largest_A = 0.0
        self.still_ns = self.loaded_ns = self.voltage_ns = NEVER

    def process(self, rows: Rows) -> Rows | None:
        rows = rows[np.isfinite(rows["current_A"])]
        largest_A = np.maximum.accumulate(np.r_[self.largest_A, np.abs(rows["current_A"])])
        self.largest_A, one_c_A = float(largest_A[-1]), self.cell.capacity_Ah or largest_A[1:]
        return self._count(self.intervals.take(Rows(rows.time_ns, rows.columns, one_c_A=one_c_A), ending=False))

    def finish(self) -> Rows | None:
        return Rows.concat([self._count(self.intervals.take(Rows(), ending=True)), self._label(ending=True)])

    def _count(self, rows: Rows) -> Rows | None:
        """Goes from pause to pause, since each is judged by the steps before it."""
        if not len(rows):
            return None
        given_A = self.settings.rest_below_A
        faint_A = np.maximum(_FAINT_C_RATE * rows["one_c_A"], _LEAST_A) if given_A is None else given_A
        rows = Rows(rows.time_ns, rows.columns, faint=np.abs(rows["current_A"]) <= faint_A)
        labelled = []
        for start, stop in runs(np.cumsum(rows["pause"])):
            part = rows[start:stop]
            is_gap = bool(part["pause"][0]) and not self.rests.explains(self.last, part[:1])
            self.held = Rows.concat([self.held, self._integrate(part, after_gap=is_gap)])
            labelled.append(self._label(ending=False))
        return Rows.concat(labelled)

    def _directions(self, rows: Rows) -> np.ndarray:
        """1, -1, or 0 at rest. A faint current soon after a row that was certainly at rest is noise."""
        current_A, faint = rows["current_A"], rows["faint"] == 1
        if self.settings.rest_below_A is not None:
            return np.where(faint, 0, np.sign(current_A)).astype(np.int64)
        rest_A = _REST_C_RATE * self.cell.capacity_Ah if self.cell.capacity_Ah else _LEAST_A
        before_A = np.r_[self.last["current_A"] if len(self.last) else 0.0, current_A[:-1]]
        is_steady = (current_A * before_A >= 0) & (np.abs(before_A) < _SWITCHED_OFF * np.abs(current_A))
        is_still = faint & ((np.abs(current_A) <= rest_A) | ~is_steady | (rows["pause"] == 1))
        still_ns, loaded_ns = _latest_ns(rows, is_still, self.still_ns), _latest_ns(rows, ~faint, self.loaded_ns)
        self.still_ns, self.loaded_ns = int(still_ns[-1]), int(loaded_ns[-1])
        is_noise = faint & (still_ns > loaded_ns) & (still_ns >= rows.time_ns - _NOISE_NS)
        return np.where(is_still | is_noise, 0, np.sign(current_A)).astype(np.int64)

    def _voltages(self, rows: Rows) -> tuple[Floats, np.ndarray]:
        """The voltage, or else the last known one; and where that is recent enough to count the energy with."""
        voltage_V, known = rows["voltage_V"], np.isfinite(rows["voltage_V"])
        known_ns = _latest_ns(rows, known, self.voltage_ns)
        self.voltage_ns = int(known_ns[-1])
        if not known.all():
            latest = np.maximum.accumulate(np.where(known, np.arange(len(rows)), -1))
            voltage_V = np.r_[voltage_V, self.last["voltage_V"] if len(self.last) else np.nan][latest]
        return voltage_V, known_ns >= rows.time_ns - _HELD_VOLTAGE_NS

    def _integrate(self, rows: Rows, *, after_gap: bool) -> Rows:
        direction, (voltage, has_voltage) = self._directions(rows), self._voltages(rows)
        rows = Rows(rows.time_ns, rows.columns, voltage_V=voltage, has_voltage=has_voltage, direction=direction)
        self.last = copy_from(rows, len(rows) - 1)
        current = np.where(direction == 0, 0, rows["current_A"])  # what a cycler reads at rest is its offset
        now = {"time_ns": rows.time_ns, "current_A": current, "voltage_V": voltage, "direction": direction}
        before = {name: self.previous[name].of(values) for name, values in now.items()}
        hours = (rows.time_ns - before["time_ns"]) / 3.6e12
        same_step = direction == before["direction"]
        # A cycler logs a step's last moment, so the next interval is the new step's. A logger that keeps a quick,
        # even pace misses that moment, which is then half-way on average.
        is_even = np.abs(hours - self.previous["hours"].of(hours)) <= 0.1 * hours
        periodic = is_even & (hours * 3600 <= _QUICK_PACE_S)
        # Slower even rows may be either, until steps come with rows of their own.
        marked_steps = self.marked_steps.add(np.where(same_step | rows["pause"], 0, np.where(is_even, -1, 2)))
        unplaced = ~same_step & (periodic | (is_even & (marked_steps < 0)))
        hours = np.where(rows["pause"], 0, hours)
        gap = (rows["pause"] == 1) & after_gap

        def mean(value: Any, earlier: Any) -> Any:
            return np.where(rows["late"], earlier, np.where(same_step | periodic, (value + earlier) / 2, value))

        increments = {
            "charge_Ah": hours * mean(current, before["current_A"]),
            "energy_Wh": np.nan_to_num(hours * mean(current * voltage, before["current_A"] * before["voltage_V"])),
            "timing_variance": np.where(unplaced, hours * (current - before["current_A"]) / 2, 0) ** 2,
            "gaps": gap,
            "step": ~same_step | gap,
        }
        totals = {name: self.totals[name].add(values) for name, values in increments.items()}
        totals["step"] += 1
        return Rows(rows.time_ns, rows.columns | totals, silent_s=(rows.time_ns - before["time_ns"]) / 1e9)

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
            if step["direction"][0] == 1 and len(measured := step[np.isfinite(step["voltage_V"])]):
                self.full.see(measured)
            self.rests.see(step)
            cycle[start:stop] = self.cycle
            half[start:stop] = self.half
            full_Ah[start:stop] = self.full.at_Ah
            done = stop
        self.held = copy_from(rows, done)
        rows = rows[:done]
        return Rows(
            rows.time_ns,
            {name: rows[name] for name in ("charge_Ah", "step", "direction", "gaps", "timing_variance")},
            energy_Wh=np.where(rows["has_voltage"], rows["energy_Wh"], np.nan),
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
            self.rests.note_gap()
            self.event(
                "warning",
                f"No current was logged for {step['silent_s'][0]:.0f} s, and the cell may not have rested meanwhile. "
                "So this cycle has no capacity, and the state of charge is unknown until the next full charge.",
                time_ns=time_ns,
                code="gap_in_current",
            )
        if reverses:
            self.half, self.half_start_Ah = int(step["direction"][0]), self.turning_Ah
            self.rests.begin_half(self.half, step)
            self.cycle += self.half == self.opening
            self.opening = self.opening or self.half
        self.step, self.gaps = int(step["step"][0]), int(step["gaps"][0])


def _latest_ns(rows: Rows, where: np.ndarray, earlier_ns: int) -> np.ndarray:
    """For each row, the time of the latest one up to it for which `where` holds."""
    return np.maximum.accumulate(np.where(where, rows.time_ns, earlier_ns))
