"""Measured rows as a few thousand points of temperature, energy and charge, and what kind of run they are."""

from typing import NamedTuple

import numpy as np

from calorbus.api import Cell, Field, Rows, Unavailable
from calorbus.api.gaps import gaps_before
from calorbus.bus.rows import FOREVER
from calorbus.calibration import Say
from calorbus.calibration.inputs import Measured, Sources
from calorbus.processors.state.state import State
from calorbus.processors.streaming.accumulators import Binner, runs
from calorbus.processors.streaming.temperatures import Temperatures, temperature_inputs
from calorbus.runtime.processing.align import resample
from calorbus.runtime.processing.leads import at_terminals

_MOST_POINTS, _FEWEST_POINTS = 4000, 12
_REST_SHARE = 0.01
_LONGEST_SQUARE_STEP_S, _SQUARE_IMBALANCE = 60.0, 0.05
_LEAST_RETURN = 0.02


class Record(NamedTuple):
    """The points that a calibration is fitted to."""

    points: Rows
    """The temperatures and `excess_K`; with a current, also `load` and what a forward fit needs."""
    has_ambient: bool


class Recording:
    """A cell's measured rows, and the kind of run that they show. Raises `Unavailable` where there is too little."""

    def __init__(self, measured: Measured, sources: Sources, cell: Cell, say: Say) -> None:
        if measured and not any(map(len, measured.values())):
            raise Unavailable("There are no rows in those hours. Lower --from-h.")
        self.cell, self._sources, self._say = cell, sources, say
        self._measured = {field: rows for field, rows in measured.items() if np.isfinite(rows[field]).any()}
        self._temperatures = temperature_inputs(cell.thermal, self._measured.__contains__)
        self.has_ambient = "ambient_degC" in self._temperatures
        sensor = self._temperatures[0]
        readings = Rows(measured[sensor].time_ns, degC=measured[sensor][sensor])
        self.temperature = readings[np.isfinite(readings["degC"])]
        self.cycler = self._cycler()
        """The rows of `state` with current and voltage, on the cycler's own times; none without a current."""
        self.both_ways, self.square_wave_V = _kind(self.cycler) if len(self.cycler) else (False, None)
        """`square_wave_V` is the voltage about which the current swings, if it is all a square wave."""
        is_own_instrument = self.both_ways and sources.get(sensor) != sources.get("current_A")
        self.logger = sources[sensor] if is_own_instrument else ""
        """The temperature's source, if its clock can be held against the cycler's."""

    def _cycler(self) -> Rows:
        if "current_A" not in self._measured:
            return Rows()
        if "voltage_V" not in self._measured:
            raise Unavailable("With a current it needs voltage_V too, for the heat.")
        rows = _aligned(self._measured, ["current_A", "voltage_V"], self.cell)
        return _state(at_terminals(rows, self.cell.lead_resistance_ohm), self.cell)

    def record(self, ahead_s: float = 0.0) -> Record:
        """The points, if the logger's clock is this far ahead of the cycler's."""
        measured = dict(self._measured)
        for field in (field for field in measured if self._sources.get(field) == self.logger):
            measured[field] = Rows(measured[field].time_ns - round(ahead_s * 1e9), measured[field].columns)
        rows = _aligned(measured, self._temperatures, self.cell)
        if len(self.cycler):
            fields = [Field(name) for name in ("energy_Wh", "charge_Ah", "timing_variance", "current_A", "voltage_V")]
            fields += [Field(name, kind="int") for name in ("direction", "half", "gaps")]
            rows.columns |= resample(self.cycler, fields, rows.time_ns, repeats=0, max_gap_ns=FOREVER)
            rows = rows[np.isfinite(rows["gaps"])]
            if not len(rows):
                raise Unavailable("Current and temperature are never known at the same time. Check their clocks.")
        samples = _longest_stretch(_samples(rows, self.cell), self.cell, self._say)
        points = Binner(max(np.ptp(samples.time_ns) / 1e9 / _MOST_POINTS, 1.0)).add(samples, close=True)
        return Record(points, self.has_ambient)


def _samples(rows: Rows, cell: Cell) -> Rows:
    valid, samples = Temperatures(cell.thermal).of(rows)
    samples.columns |= Temperatures(cell.thermal).plain(rows)[valid].columns
    if "direction" in rows:
        samples.columns |= {
            name: rows[name][valid]
            for name in ("energy_Wh", "charge_Ah", "timing_variance", "voltage_V", "half", "gaps")
        }
        samples.columns["current_A"] = (rows["current_A"] * np.abs(rows["direction"]))[valid]
        samples.columns["load"] = np.abs(rows["direction"][valid])
    return samples


def _aligned(measured: Measured, names: list[str], cell: Cell) -> Rows:
    times, gap_ns = measured[names[0]].time_ns, int(cell.max_gap_s * 1e9)
    return Rows(times, {name: resample(measured[name], [Field(name)], times, 0, gap_ns)[name] for name in names})


def _state(cycler: Rows, cell: Cell) -> Rows:
    cycler = cycler[np.isfinite(cycler["current_A"] + cycler["voltage_V"])]
    if not len(cycler):
        raise Unavailable("Current and voltage are never known at the same time. Check their clocks.")
    counter = State(State.Settings(rest_below_A=_REST_SHARE * np.abs(cycler["current_A"]).max()), cell)
    counter.start()
    return Rows(cycler.time_ns, cycler.columns | Rows.concat([counter.process(cycler), counter.finish()]).columns)


def _kind(state: Rows) -> tuple[bool, float | None]:
    moved_Ah = np.abs(state["current_A"]) * np.diff(state.time_ns, prepend=state.time_ns[0]) / 3.6e12
    ways = [state["direction"] == way for way in (1, -1)]
    less_Ah, more_Ah = sorted(moved_Ah[way].sum() for way in ways)
    if less_Ah <= _LEAST_RETURN * more_Ah:
        return False, None
    loaded_steps = [(start, stop) for start, stop in runs(state["step"]) if state["direction"][start]]
    longest_s = max(state.time_ns[stop - 1] - state.time_ns[start] for start, stop in loaded_steps) / 1e9
    is_square = longest_s < _LONGEST_SQUARE_STEP_S and np.ptp(state["charge_Ah"]) < _SQUARE_IMBALANCE * 2 * less_Ah
    middle_V = float(np.mean([state["voltage_V"][way].mean() for way in ways]))
    return True, middle_V if is_square else None


def _longest_stretch(samples: Rows, cell: Cell, say: Say) -> Rows:
    if len(samples) >= _FEWEST_POINTS:
        breaks = np.cumsum(gaps_before(samples.time_ns, cell.max_gap_s * 1e9))
        stretches = [samples[a:b] for a, b in runs(breaks, samples.columns.get("gaps", breaks))]
        samples = max(stretches, key=lambda stretch: int(np.ptp(stretch.time_ns)))
        if len(stretches) > 1:
            say(f"The data has gaps. Using its longest stretch without one: {np.ptp(samples.time_ns) / 3.6e12:.2g} h.")
    if len(samples) < _FEWEST_POINTS or np.ptp(samples.time_ns) < _FEWEST_POINTS * 10**9:
        raise Unavailable(f"It needs {_FEWEST_POINTS} rows or more in a row, at most {cell.max_gap_s:g} s apart.")
    return samples
