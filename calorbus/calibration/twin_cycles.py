"""The cycles that a twin's resistances are fitted to: one for each rate and temperature, of about the same age."""

import numpy as np

from calorbus.api import Rows
from calorbus.calibration.stored_cell import StoredCell
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.ageing.protocols import GAP
from calorbus.runtime.processing.leads import at_terminals

_ELECTRICAL = ("current_A", "voltage_V")
_SAME_PEAK_K, _MOST_CYCLES = 5.0, 12
_SAME_AGE = 0.03
"""A cycle is left out if the ordinary ones around it differ by this share of capacity from the twin's own."""


def one_of_each_kind(stored: StoredCell, reference: int) -> list[int]:
    """Of each protocol and peak temperature, the cycle that is nearest to the reference; that one comes first."""
    cycles, ordinary = stored.rows("cycles"), stored.ordinary_cycles()
    numbers, peaks_degC = cycles["cycle"], np.nan_to_num(cycles["peak_degC"])
    capacity_Ah = np.interp([reference, *numbers], ordinary["cycle"], ordinary["discharge_Ah"])
    is_usable = (cycles["protocol"] != GAP) & ~(np.abs(capacity_Ah[1:] / capacity_Ah[0] - 1) > _SAME_AGE)
    chosen: list[int] = []
    for row in sorted(np.flatnonzero(is_usable).tolist(), key=lambda row: abs(numbers[row] - reference)):
        is_as_warm = np.abs(peaks_degC[chosen] - peaks_degC[row]) < _SAME_PEAK_K
        if not (is_as_warm & (cycles["protocol"][chosen] == cycles["protocol"][row])).any():
            chosen.append(row)
    by_warmth = sorted(chosen, key=peaks_degC.__getitem__)
    kept = {by_warmth[round(place)] for place in np.linspace(0, len(chosen) - 1, min(len(chosen), _MOST_CYCLES))}
    return [reference, *(int(numbers[row]) for row in chosen if row in kept and numbers[row] != reference)]


def cycle_rows(stored: StoredCell, cycle: int, capacity_Ah: float, lead_resistance_ohm: float) -> Rows:
    """Its `current_A`, `voltage_V`, `soc` and `cell_degC`; no rows if it is missing, has a gap or has no known soc."""
    state = stored.rows("state", cycle)
    if not len(state) or np.isnan(state["soc"][-1]) or state["gaps"][0] != state["gaps"][-1]:
        return Rows()
    rows = Rows(state.time_ns, {name: _at(stored.measured(name, cycle), name, state.time_ns) for name in _ELECTRICAL})
    rows = at_terminals(rows, lead_resistance_ohm)
    rows.columns["current_A"] = np.where(state["direction"] == 0, 0, rows["current_A"])
    # The cycle's last anchor is the best one: a full charge within it overrules the initial state of charge.
    rows.columns["soc"] = state["soc"][-1] + (state["charge_Ah"] - state["charge_Ah"][-1]) / capacity_Ah
    rows.columns["cell_degC"] = _temperature_at(stored.rows("heat", cycle), state.time_ns)
    return rows


def _at(cycler: Rows, name: str, time_ns: np.ndarray) -> Floats:
    """`state` has the cycler's rows that are in order; of equal times, take the n-th."""
    cycler = cycler[cycler.time_ns >= np.maximum.accumulate(cycler.time_ns)]
    cycler = cycler[np.isfinite(cycler[name])]
    occurrence = np.arange(len(time_ns)) - np.searchsorted(time_ns, time_ns)
    last = np.maximum(np.searchsorted(cycler.time_ns, time_ns, "right") - 1, 0)
    return cycler[name][np.minimum(np.searchsorted(cycler.time_ns, time_ns) + occurrence, last)]


def _temperature_at(heat: Rows, time_ns: np.ndarray) -> Floats:
    known = heat[np.isfinite(heat["cell_degC"])] if len(heat) else heat
    return np.interp(time_ns, known.time_ns, known["cell_degC"]) if len(known) else np.full(len(time_ns), np.nan)
