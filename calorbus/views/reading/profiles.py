"""Chooses which of a cell's entropy profiles to show."""

from collections.abc import Collection

import numpy as np

from calorbus.api import Rows
from calorbus.processors.ageing.protocols import NOT_WHOLE, commonest
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.digests import where
from calorbus.views.reading.experiment import experiments, unsteady_cycles

METHODS = {
    "fit": "a fit to the measured temperature",
    "pair": "a discharge against the charge beside it",
    "discharge": "the reversible heat of the discharge",
    "charge": "the reversible heat of the charge",
}
"""The methods of `entropy_profile`, best first, each with what it is taken from."""
_RECENT_ROWS = 20_000  # about 50 cycles
_GRADES = ("good", "rough", "none")


def best_method(methods: Collection[str]) -> str:
    """The best of these methods, of which there is at least one."""
    present = set(methods)
    return next((method for method in METHODS if method in present), min(present))


def best_profile(view: CellView) -> Rows:
    """The best graded of each protocol's newest profiles, by the best method of recent cycles; empty if none."""
    profiles = view.newest("entropy_profile", _RECENT_ROWS)
    if not len(profiles):
        return profiles
    if view.length("entropy_profile") > _RECENT_ROWS:
        profiles = profiles[profiles["cycle"] != profiles["cycle"][0]]  # the first may lack its beginning
    steady = ~np.isin(profiles["cycle"], unsteady_cycles(view))
    if steady.any():  # pulses give a poor profile
        profiles = profiles[steady]
    elif experiments(view):
        return Rows()
    profiles = where(profiles, method=best_method(profiles["method"]))
    numbers, ranks = np.unique(profiles["cycle"]).tolist(), _ranks(view)
    numbers = [number for number in numbers if number in ranks] or numbers  # a grade follows by up to a cycle
    rivals = _newest_of_each_protocol(numbers, view.rows("cycles"))
    best = min(rivals, key=lambda number: (ranks.get(number, ()), -number))
    return last_curve(where(profiles, cycle=best))


def _ranks(view: CellView) -> dict[int, tuple[int, float]]:
    """For each graded cycle, its grade and then its uncertainty. Less is better."""
    rows = view.rows("quality")
    if not len(rows):
        return {}
    bands = np.nan_to_num(rows.columns.get("band_mV_per_K", np.zeros(len(rows))), nan=np.inf)
    ranks = zip(map(_GRADES.index, rows["grade"]), bands.tolist(), strict=True)
    return dict(zip(rows["cycle"].tolist(), ranks, strict=True))


def _newest_of_each_protocol(numbers: list[int], cycles: Rows) -> list[int]:
    """Among the whole cycles with these numbers, but for formation; or else the last number."""
    if not len(cycles):
        return numbers[-1:]
    is_formation = (cycles["cycle"] == 1) & (cycles["protocol"] != commonest(cycles["protocol"]))
    whole = cycles[np.isin(cycles["cycle"], numbers) & ~np.isin(cycles["protocol"], NOT_WHOLE) & ~is_formation]
    return list(dict(zip(whole["protocol"], whole["cycle"].tolist(), strict=True)).values()) or numbers[-1:]


def last_curve(rows: Rows) -> Rows:
    """The rows that share the last time: a curve's rows all do."""
    return rows[rows.time_ns == rows.time_ns[-1]]
