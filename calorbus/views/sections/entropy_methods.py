"""Every entropy method and rate that a cell has, on one plot, with the differences between them."""

from collections.abc import Iterator
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np

from calorbus.api import Rows
from calorbus.physics.agreement import agreement, in_bins
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.streaming.accumulators import runs
from calorbus.views.parts import Curve, Figure, Part, Table
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.profiles import METHODS, best_method
from calorbus.views.reading.sweeps import Sweeps

_PAGE = "Thermodynamics"
PAGES = (_PAGE,)
_SAME_RATE, _MOST_RATES, _FULLER = 1.12, 6, 1.25


class _Profile(NamedTuple):
    name: str
    soc: Floats
    dudt_mV_per_K: Floats
    std_mV_per_K: Floats | None
    style: Literal["lines", "points"] = "lines"


class _FirstProfiles:
    """For each method and rate, the earliest profile, so that age does not pass for disagreement.

    A later one takes its place if it covers much more.
    """

    def __init__(self) -> None:
        self.kept: list[Rows] = []
        self.open = Rows()

    def add(self, rows: Rows) -> None:
        rows = Rows.concat([self.open, rows])
        *whole, self.open = (rows[a:b] for a, b in runs(rows.time_ns, rows["cycle"], rows["method"]))
        for profile in whole:
            self.kept = _with(self.kept, profile[np.arange(len(profile))])

    def profiles(self) -> list[Rows]:
        return _with(self.kept, self.open) if len(self.open) else self.kept


def _with(kept: list[Rows], new: Rows) -> list[Rows]:
    rivals = [old for old in kept if old["method"][0] == new["method"][0]]
    for old in rivals:
        if abs(np.log(old["c_rate"][0] / new["c_rate"][0])) < np.log(_SAME_RATE):
            return [new if each is old else each for each in kept] if len(new) > _FULLER * len(old) else kept
    return [*kept, new] if len(rivals) < _MOST_RATES else kept


def _profiles(view: CellView) -> Iterator[_Profile]:
    calorimetric = view.digest("entropy_profile", _FirstProfiles).profiles()
    for rows in sorted(calorimetric, key=lambda rows: (list(METHODS).index(rows["method"][0]), rows["c_rate"][0])):
        name = f"{rows['method'][0].capitalize()}, {rows['c_rate'][0]:.2g}C, cycle {rows['cycle'][0]}"
        soc, dudt, std = _curve(rows[np.argsort(rows["soc"])])
        is_best = rows["method"][0] == best_method([each["method"][0] for each in calorimetric])
        yield _Profile(name, soc, dudt, std if is_best else None)
    for name, rows in view.digest("etis", Sweeps).sweeps()[:_MOST_RATES]:
        yield _Profile(f"ETIS, {name}", *in_bins(*_curve(rows), 0.005))
    rows = view.rows("potentiometric")
    if len(rows):
        rows = rows[np.isfinite(rows["soc"])]
        yield _Profile("Potentiometric", *_curve(rows[np.argsort(rows["soc"])]), "points")


def _curve(rows: Rows) -> tuple[Floats, Floats, Floats]:
    return rows["soc"], rows["dudt_mV_per_K"], rows["dudt_std_mV_per_K"]


def _drawn(profile: _Profile) -> Curve:
    """The legend has a colour for each rate and a dash for each method. The pointer tells the rest."""
    method, *details = profile.name.split(", ")
    name, variant = (details[0], method.lower()) if method.lower() in METHODS else (method, "")
    soc, dudt, std = profile[1:4]
    return Curve(soc, dudt, name, std=std, style=profile.style, variant=variant, label=profile.name)


def parts(view: CellView) -> Iterator[Part]:
    """Nothing, unless the cell has at least two profiles to compare."""
    profiles = [profile for profile in _profiles(view) if len(profile.soc)]
    if len(profiles) < 2:
        return
    curves = list(map(_drawn, profiles))
    note = "The first full profile of each method and rate. Of those from cycling, only the best method has bands."
    yield Figure("Entropy by method and rate", curves, "State of charge", "dU/dT (mV/K)", page=_PAGE, note=note)
    rows = [
        [
            one.name,
            other.name,
            found.rms,
            found.mean,
            found.points,
            f"{found.lowest_soc:.2f} to {found.highest_soc:.2f}",
        ]
        for one, other in combinations(profiles, 2)
        if (found := agreement(one[1:3], other[1:3]))
    ]
    if rows:
        header = ["First", "Second", "RMS difference (mV/K)", "Mean, first minus second", "Points", "State of charge"]
        note = "Where the OCV is the mean voltage, `charge` and `discharge` are not independent of `pair`."
        yield Table("Differences between entropy methods", header, rows, page=_PAGE, note=note, folded=len(rows) > 15)
