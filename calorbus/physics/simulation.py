"""The electro-thermal cell under a load that is set: a current or a power, constant or a profile."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from calorbus.physics.electrothermal import CellModel, CellState
from calorbus.physics.thermodynamics import Floats

__all__ = ["Limits", "Load", "Run", "simulate"]

COLUMNS = ("test_time_s", "current_A", "voltage_V", "soc", "surface_degC", "irreversible_W", "reversible_W")
AT_LIMIT = "at_limit"
_EMPTY_V = 0.05
"""A cell that is held at its lower limit is empty once its OCV is this close to that."""


class Load(NamedTuple):
    """A current or a power; both are positive on charge."""

    duration_s: float
    ambient_degC: float
    current_A: float | None = None
    power_W: float = 0.0


class Limits(NamedTuple):
    """Where a run stops. The lower limits end a discharge, and the upper ones a charge."""

    min_V: float = -math.inf
    max_V: float = math.inf
    min_soc: float = 0.0
    max_soc: float = 1.0


class Run(NamedTuple):
    """A simulation's rows, and in words what ended it."""

    columns: dict[str, Floats]
    """Each row's current and heat hold until the next row."""
    ended_by: str


def simulate(
    model: CellModel,
    state: CellState,
    loads: Iterable[Load],
    limits: Limits,
    step_s: float = 1.0,
    *,
    holds_limits: bool = False,
) -> Run:
    """Runs the model until the loads end or a limit is reached. It changes `state`.

    With `holds_limits`, the current is cut back to stay within the limits, as a cycler does in a drive profile. The
    column `at_limit` is then 1 in such rows, and only an empty cell ends the run early.
    """
    rows: list[tuple[float, ...]] = []
    time_s = current_A = wanted_A = 0.0
    is_cut = False

    def record() -> tuple[float, float]:
        voltage_V, _, *heats_W = model.respond(state, current_A)
        rows.append((round(time_s, 6), current_A, voltage_V, state.soc, state.cell_degC, *heats_W, is_cut))
        return voltage_V, sum(heats_W)

    def run(ended_by: str) -> Run:
        names = (*COLUMNS, AT_LIMIT) if holds_limits else COLUMNS
        return Run(dict(zip(names, np.reshape(rows, (-1, len(COLUMNS) + 1)).T + 0.0, strict=False)), ended_by)

    for load in loads:
        end_s = time_s + load.duration_s
        while end_s - time_s > 1e-9:
            current_A = model.current_for_power_A(state, load.power_W) if load.current_A is None else load.current_A
            if holds_limits:
                wanted_A, current_A = current_A, _within(limits, model, state, current_A)
                is_cut = current_A != wanted_A
            if math.isnan(current_A):
                return run("more power than the cell can give")
            voltage_V, heat_W = record()
            is_low, is_high = current_A < 0 and voltage_V <= limits.min_V, current_A > 0 and voltage_V >= limits.max_V
            is_empty = is_cut and not wanted_A > 0 and model.ocv_V(state.soc, state.cell_degC) < limits.min_V + _EMPTY_V
            if is_empty if holds_limits else is_low or is_high:
                return run("voltage limit")
            room_soc = (limits.max_soc if current_A > 0 else limits.min_soc) - state.soc
            room_s = 3600 * model.capacity_Ah * room_soc / current_A if current_A else math.inf
            if room_s < 1e-6:
                return run("end of the OCV table")
            span_s = min(step_s, end_s - time_s, room_s)
            model.advance(state, current_A, heat_W, load.ambient_degC, span_s)
            time_s += span_s
    record()
    return run("end of the load")


def _within(limits: Limits, model: CellModel, state: CellState, current_A: float) -> float:
    """As much of the current as the limits allow. NaN stands for a power that the cell cannot give."""
    if current_A > 0 and state.soc >= limits.max_soc - 1e-9:
        return 0.0
    unloaded_V = model.respond(state, 0.0).voltage_V
    series_ohm = max(model.series_ohm(state.soc, state.cell_degC), 1e-9)
    least_A, most_A = min((limits.min_V - unloaded_V) / series_ohm, 0), max((limits.max_V - unloaded_V) / series_ohm, 0)
    if math.isnan(current_A):
        return least_A if math.isfinite(least_A) else current_A
    return min(max(current_A, least_A), most_A)
