"""Learns, for each kind of cycle, how far the U from its own voltages is off."""

from typing import Any

import numpy as np

from calorbus.physics.ocv_share import DEPTH
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.ocv.comparison import compare
from calorbus.processors.ocv.in_force import MEAN_VOLTAGE
from calorbus.processors.ocv.own_voltages import Loop, by_depth, depth_of
from calorbus.processors.ocv.references import Reference
from calorbus.processors.streaming.accumulators import known_median

Learnt = dict[str, Any]
"""A correction: its `share` and `std` at each `DEPTH`, its `origin`, and the cell's `condition` when it was learnt."""
Kind = dict[str, Any]
"""One kind of cycle: its `last` loop, what it has `learnt` for good, and `pending` lessons from fresh references."""
_MOST_KINDS = 8
_SAME_RATE, _SAME_SPAN, _SAME_GAP = 1.2, 1.1, 1.3
"""Against the kind's last cycle, so that ageing never makes a new kind, but another window or temperature does."""
_FRESH_LOOPS = 4
"""A kind of cycle learns from a reference if it runs this soon after it. A check-up can have several cycles."""
_SLOWER_GAP = 0.75
_STALE_PER_CHANGE = 1.5
"""A correction is no better than none once the gap and the capacity have together changed by about a half."""


class Corrections:
    """Keeps the fresh references, and a correction for each of the last few kinds of cycle."""

    def __init__(self) -> None:
        self.kinds: list[Kind] = []
        """The newest last."""
        self.references: list[Reference] = []
        self.loops = self.offered = 0

    def offer(self, reference: Reference, replaces: int = 0) -> int:
        """Adds a reference, in place of the one with that number. Returns its own number."""
        self.offered += 1
        others = [each for each in self.references if each["number"] != replaces]
        self.references = [*others, reference | {"number": self.offered, "count": self.loops}]
        return self.offered

    def pass_loop(self) -> None:
        """Counts a cycle. References that are no longer fresh are dropped."""
        self.loops += 1
        self.references = [each for each in self.references if self.loops - each["count"] <= _FRESH_LOOPS]

    def hysteresis_V(self, gitt: Reference, own: Loop | None) -> float:
        """The hysteresis in a GITT of one direction, by the last steady cycle or else by its `own`; 0 without either.

        Its own cycle is the poorer guide, since short pulses do not reach the losses of a steady current.
        """
        last = self.kinds[-1]["last"] if self.kinds else None
        loop = last if last and self.loops - last["count"] <= _FRESH_LOOPS else own
        found = compare(gitt, loop, None) if loop else None
        return found.hysteresis_V if found else 0.0

    def kind_of(self, loop: Loop) -> Kind:
        """The kind of this cycle, which is a new one if no known kind is like it."""
        found = [index for index, kind in enumerate(self.kinds) if _alike(kind["last"], loop)]
        new: Kind = {"last": None, "learnt": None, "pending": [], "seen": 0, "offered": 0}
        kind = self.kinds.pop(found[-1]) if found else new
        self.kinds = [*self.kinds[1 - _MOST_KINDS :], kind]
        return kind

    def correct(self, kind: Kind, loop: Loop, table: Reference | None) -> tuple[str, Floats, Floats]:
        """The origin, U and uncertainty of a steady cycle. U is NaN where one direction is missing."""
        loop["count"] = self.loops
        # A cycle that follows one of another kind starts from another state, and so has another error near its start.
        # What is learnt from it is therefore learnt again from the next cycle, if that is of the same kind.
        last = kind["last"]
        for reference, lesson in kind["pending"]:
            again = _lesson(reference, loop, last) if last["count"] == self.loops - 1 else None
            kind["learnt"] = _blended(kind["learnt"], again or lesson, loop)
        new = [each for each in self.references if each["number"] > kind["seen"] and _is_slower(each, loop)]
        lessons = [(reference, _lesson(reference, loop)) for reference in [*([table] if table else []), *new]]
        kind |= {"last": loop, "seen": self.offered, "pending": [pair for pair in lessons if pair[1]]}
        learnt = kind["learnt"]
        for _, lesson in kind["pending"]:
            learnt = _blended(learnt, lesson, loop)
        if not learnt:
            return MEAN_VOLTAGE, np.where(np.isfinite(loop["gap_V"]), loop["ocv_V"], np.nan), loop["std_V"]
        depth = depth_of(loop, loop["place"])
        ocv_V = loop["ocv_V"] + loop["gap_V"] * np.interp(depth, DEPTH, learnt["share"])
        std_V = np.minimum(loop["gap_V"] * np.interp(depth, DEPTH, _aged_std(learnt, loop)), loop["std_V"])
        return learnt["origin"], np.clip(ocv_V, loop["discharge_V"], loop["charge_V"]), std_V


def _is_slower(reference: Reference, loop: Loop) -> bool:
    """A GITT has no gap. A run is a reference only for cycles whose gap is clearly wider than its own."""
    return reference.get("gap_V", 0) <= _SLOWER_GAP * loop["usual_gap_V"]


def _lesson(reference: Reference, loop: Loop, nearer: Loop | None = None) -> Learnt | None:
    found = compare(reference, loop, nearer)
    if not found:
        return None
    return {"share": found.share, "std": found.std, "origin": reference["origin"], "condition": _condition(loop)}


def _blended(old: Learnt | None, new: Learnt, loop: Loop) -> Learnt | None:
    """A new correction counts only as far as it is better than the old one has become.

    Two GITTs of an unchanged cell differ by their own errors. Following each in turn would put steps into the trends.
    """
    own_std = by_depth(loop, loop["std_V"] / loop["gap_V"])
    if not old:
        return new if (new["std"] < own_std).any() else None
    old_std, new_std = (np.minimum(_aged_std(each, loop), own_std) for each in (old, new))
    gain = np.maximum(1 - (new_std / old_std) ** 2, 0)
    return {
        "share": old["share"] + gain * (new["share"] - old["share"]),
        "std": old_std + gain * (new_std - old_std),
        "origin": new["origin"] if gain.mean() > 0.5 else old["origin"],
        "condition": _condition(loop),
    }


def _aged_std(learnt: Learnt, loop: Loop) -> Floats:
    change = np.abs(np.log(np.divide(_condition(loop), learnt["condition"]))).sum()
    return learnt["std"] + _STALE_PER_CHANGE * change * known_median(loop["std_V"] / loop["gap_V"])


def _alike(one: Loop, other: Loop) -> bool:
    ratios = np.r_[np.divide(one["current_A"], other["current_A"]), np.divide(_condition(one), _condition(other))]
    return bool(np.all(np.abs(np.log(ratios)) < np.log([_SAME_RATE, _SAME_RATE, _SAME_SPAN, _SAME_GAP])))


def _condition(loop: Loop) -> list[float]:
    return [loop["top"] - loop["bottom"], loop["usual_gap_V"]]
