"""Which experiment a cell has had, so that its summary shows that and asks for no other."""

import numpy as np

from calorbus.processors.ageing.protocols import NOT_WHOLE
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.event_summary import EventSummary

ETIS, POTENTIOMETRIC, GITT = "etis", "potentiometric", "gitt"
"""The experiments other than cycling, by the names of their streams."""
_SIDE_CYCLES = {ETIS: 9, POTENTIOMETRIC: 9, GITT: 2}
"""So many cycles may only prepare the cell. GITT is the usual check-up, so it yields as soon as there is a trend."""
_RECENT_ROWS, _PULSES_PER_POINT = 20_000, 2
ABOUT_CYCLING = ("no_pair", "no_ocv_curve", "no_thermal_model", "unknown_soc")
"""The codes of the warnings which say only that the data give no entropy profile from cycling."""


def experiments(view: CellView) -> list[str]:
    """The cell's experiments, the main one first. Empty if it is mainly cycled."""
    present = [name for name in _SIDE_CYCLES if view.length(name)]
    if GITT in present and view.length(GITT) <= _PULSES_PER_POINT * view.length(POTENTIOMETRIC):
        present.remove(GITT)  # the pulses only lead from one point to the next
    if not present:
        return []
    cycles = view.rows("cycles")
    whole = cycles["cycle"][~np.isin(cycles["protocol"], NOT_WHOLE)] if len(cycles) else np.empty(0)
    steady = np.setdiff1d(whole, unsteady_cycles(view))
    return [name for name in present if len(steady) <= _SIDE_CYCLES[name]]


def unsteady_cycles(view: CellView) -> list[float]:
    """The recent cycles with GITT's pulses or ETIS's sine wave."""
    recent = (view.newest(name, _RECENT_ROWS) for name in (GITT, ETIS))
    return [cycle for rows in recent if len(rows) for cycle in np.unique(rows["cycle"])]


def relevant_warnings(view: CellView) -> list[EventSummary]:
    """The cell's warnings and errors, without those about an experiment that it has not had."""
    warnings = view.warnings()
    is_asked_to_cycle = any(each.code in ABOUT_CYCLING for each in warnings)
    if is_asked_to_cycle and experiments(view):
        return [each for each in warnings if each.code not in ABOUT_CYCLING]
    return warnings
