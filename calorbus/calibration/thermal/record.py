"""Measured rows as a few thousand points of temperature, energy and charge, and what kind of run they are."""

from typing import NamedTuple

import numpy as np

from calorbus.api import Cell, Field, Rows, Unavailable
from calorbus.bus.rows import FOREVER
from calorbus.calibration import Say
from calorbus.calibration.inputs import Measured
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
    """The points that a calibration is fitted to, and the kind of run that they show."""

    points: Rows
    """The temperatures and `excess_K`; with a current, also `load` and what a forward fit needs."""
    has_ambient: bool
    both_ways: bool = False
    square_wave_V: float | None = None
    """The voltage about which the current swings, if it is all a square wave."""


def record_of(measured: Measured, cell: Cell, say: Say) -> Record:
    """Raises `Unavailable` where there is too little."""
    if measured and not any(map(len, measured.values())):
        raise Unavailable("There are no rows in those hours. Lower --from-h.")
    measured = {field: rows for field, rows in measured.items() if len(rows) and np.isfinite(rows[field]).any()}
    names = temperature_inputs(cell.thermal, measured.__contains__)
    rows = _aligned(measured, names, cell)
    record = Record(Rows(), has_ambient="ambient_degC" in names)
    if "current_A" in measured:
        if "voltage_V" not in measured:
            raise Unavailable("With a current it needs voltage_V too, for the heat.")
        cycler = at_terminals(_aligned(measured, ["current_A", "voltage_V"], cell), cell.lead_resistance_ohm)
        state = _state(cycler, cell)
        fields = [Field(name) for name in ("energy_Wh", "charge_Ah", "timing_variance", "current_A", "voltage_V")]
        fields += [Field(name, kind="int") for name in ("direction", "half", "gaps")]
        rows.columns |= resample(state, fields, rows.time_ns, repeats=0, max_gap_ns=FOREVER)
        rows = rows[np.isfinite(rows["gaps"])]
        if not len(rows):
            raise Unavailable("Current and temperature are never known at the same time. Check their clocks.")
        record = _with_kind(record, state)
    valid, samples = Temperatures(cell.thermal).of(rows)
    samples.columns |= Temperatures(cell.thermal).plain(rows)[valid].columns
    if "direction" in rows:
        samples.columns |= {
            name: rows[name][valid]
            for name in ("energy_Wh", "charge_Ah", "timing_variance", "voltage_V", "half", "gaps")
        }
        samples.columns["current_A"] = (rows["current_A"] * np.abs(rows["direction"]))[valid]
        samples.columns["load"] = np.abs(rows["direction"][valid])
    samples = _longest_stretch(samples, cell, say)
    points = Binner(max(np.ptp(samples.time_ns) / 1e9 / _MOST_POINTS, 1.0)).add(samples, close=True)
    return record._replace(points=points)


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


def _with_kind(record: Record, state: Rows) -> Record:
    moved_Ah = np.abs(state["current_A"]) * np.diff(state.time_ns, prepend=state.time_ns[0]) / 3.6e12
    ways = [state["direction"] == way for way in (1, -1)]
    less_Ah, more_Ah = sorted(moved_Ah[way].sum() for way in ways)
    if less_Ah <= _LEAST_RETURN * more_Ah:
        return record
    loaded_steps = [(start, stop) for start, stop in runs(state["step"]) if state["direction"][start]]
    longest_s = max(state.time_ns[stop - 1] - state.time_ns[start] for start, stop in loaded_steps) / 1e9
    is_square = longest_s < _LONGEST_SQUARE_STEP_S and np.ptp(state["charge_Ah"]) < _SQUARE_IMBALANCE * 2 * less_Ah
    middle_V = float(np.mean([state["voltage_V"][way].mean() for way in ways]))
    return record._replace(both_ways=True, square_wave_V=middle_V if is_square else None)


def _longest_stretch(samples: Rows, cell: Cell, say: Say) -> Rows:
    if len(samples) >= _FEWEST_POINTS:
        breaks = np.cumsum(np.diff(samples.time_ns, prepend=samples.time_ns[0]) > cell.max_gap_s * 1e9)
        stretches = [samples[a:b] for a, b in runs(breaks, samples.columns.get("gaps", breaks))]
        samples = max(stretches, key=lambda stretch: int(np.ptp(stretch.time_ns)))
        if len(stretches) > 1:
            say(f"The data has gaps. Using its longest stretch without one: {np.ptp(samples.time_ns) / 3.6e12:.2g} h.")
    if len(samples) < _FEWEST_POINTS or np.ptp(samples.time_ns) < _FEWEST_POINTS * 10**9:
        raise Unavailable(f"It needs {_FEWEST_POINTS} rows or more in a row, at most {cell.max_gap_s:g} s apart.")
    return samples
