"""Chooses which of a cell's entropy profiles to show."""

from collections.abc import Collection

import numpy as np

from calorbus.api import Rows
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.digests import where

METHODS = {
    "fit": "a fit to the measured temperature",
    "pair": "a discharge against the charge beside it",
    "discharge": "the reversible heat of the discharge",
    "charge": "the reversible heat of the charge",
}
"""The methods of `entropy_profile`, best first, each with what it is taken from."""
_RECENT_ROWS = 20_000  # about 50 cycles
_RECENT_GRADES = 4


def best_method(methods: Collection[str]) -> str:
    """The best of these methods, of which there is at least one."""
    present = set(methods)
    return next((method for method in METHODS if method in present), min(present))


def newest_profile(view: CellView) -> Rows:
    """The newest profile by the best method that recent cycles have; empty if there is none."""
    profiles = view.newest("entropy_profile", _RECENT_ROWS)
    if not len(profiles):
        return profiles
    if view.length("entropy_profile") > _RECENT_ROWS:
        profiles = profiles[profiles["cycle"] != profiles["cycle"][0]]  # the first may lack its beginning
    pulses = view.newest("gitt", _RECENT_ROWS)
    steady = ~np.isin(profiles["cycle"], pulses["cycle"] if len(pulses) else [])
    if steady.any():  # pulses give a poor profile
        profiles = profiles[steady]
    profiles = where(profiles, method=best_method(profiles["method"]))
    graded = np.isin(profiles["cycle"], view.newest("quality", _RECENT_GRADES).columns.get("cycle", []))
    if graded.any():  # during a run, a grade follows its profile by up to a cycle
        profiles = profiles[graded]
    return last_curve(where(profiles, cycle=profiles["cycle"].max()))


def last_curve(rows: Rows) -> Rows:
    """The rows that share the last time: a curve's rows all do."""
    return rows[rows.time_ns == rows.time_ns[-1]]
