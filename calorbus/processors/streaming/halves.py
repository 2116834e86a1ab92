"""Half-cycles: values gathered against charge, and the pairing of a charge with a discharge."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from calorbus.api import Rows
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.streaming.accumulators import runs

Half = dict[str, Any]
"""`cycle`, `direction`, `start_ns`, `end_ns`, `gaps`, `full_Ah` (the charge at SoC 1), and `bins`: Rows of means.

`loads` counts how often the current was switched on in the half-cycle's direction.
"""

STATE_INPUTS = ("state.charge_Ah", "state.soc", "state.cycle", "state.half", "state.direction", "state.gaps")
_WIDEST_HOLE = 0.03
_CHECK_UP_C_RATE = 0.13
_CLOSE_MATCH, _LEAST_OVERLAP = 0.8, 0.1


class Halves:
    """Gathers the named columns in bins of charge. Rows must also have the columns of `STATE_INPUTS`."""

    def __init__(self, names: Sequence[str], capacity_Ah: float, bins_per_capacity: int = 200) -> None:
        self.names, self.capacity_Ah = ["charge_Ah", *names], capacity_Ah
        self.bin_Ah = capacity_Ah / bins_per_capacity
        self.open: Half | None = None
        self.first_bin = 0
        self.sums = self.counts = np.zeros((len(self.names), 0))

    def add(self, rows: Rows, usable: np.ndarray) -> list[Half]:
        """Returns the half-cycles that these rows close. A gap in the cycler's rows closes one too."""
        known = np.isfinite(rows["half"]) & (rows["half"] != 0)
        usable = usable & (rows["direction"] == rows["half"])
        closed = []
        if not known.all():
            rows, usable = rows[known], usable[known]

        def full_Ah(index: int) -> float:
            return float(rows["charge_Ah"][index] + (1 - rows["soc"][index]) * self.capacity_Ah)

        for start, stop in runs(rows["cycle"], rows["half"], rows["gaps"]):
            which = {"cycle": int(rows["cycle"][start]), "direction": int(rows["half"][start])}
            which["gaps"] = int(rows["gaps"][start])
            if self.open and any(self.open[key] != value for key, value in which.items()):
                if self.open["gaps"] == which["gaps"]:  # a full charge is recognised only once it is over
                    self.open["full_Ah"] = full_Ah(start)
                closed += self.finish()
            self.open = self.open or {**which, "start_ns": int(rows.time_ns[start]), "loads": 0, "is_loaded": False}
            loaded = np.r_[self.open["is_loaded"], usable[start:stop]]
            self.open["loads"] += int((loaded[1:] & ~loaded[:-1]).sum())
            self.open["is_loaded"] = bool(loaded[-1])
            self.open |= {"end_ns": int(rows.time_ns[stop - 1]), "full_Ah": full_Ah(stop - 1)}
            part = Rows(rows.time_ns[start:stop], {name: rows[name][start:stop] for name in self.names})
            self._gather(part if usable[start:stop].all() else part[usable[start:stop]])
        return closed

    def _gather(self, rows: Rows) -> None:
        if not len(rows):
            return
        bins = np.floor(rows["charge_Ah"] / self.bin_Ah).astype(np.int64)
        if not self.sums.shape[1]:
            self.first_bin = int(bins[0])
        below = self.first_bin - int(bins.min())
        above = int(bins.max()) + 1 - self.first_bin - self.sums.shape[1]
        if below > 0 or above > 0:
            lower, upper = (np.zeros((len(self.names), max(room, 0))) for room in (below, above))
            self.sums, self.counts = (np.concatenate([lower, kept, upper], axis=1) for kept in (self.sums, self.counts))
            self.first_bin -= max(below, 0)
        bins -= self.first_bin
        every_row = np.bincount(bins, minlength=self.sums.shape[1])
        for name, sums, counts in zip(self.names, self.sums, self.counts, strict=True):
            finite = np.isfinite(rows[name])
            if finite.all():
                np.add.at(sums, bins, rows[name])
                counts += every_row
            elif finite.any():
                np.add.at(sums, bins[finite], rows[name][finite])
                counts += np.bincount(bins[finite], minlength=len(counts))

    def finish(self) -> list[Half]:
        """Close the open half-cycle. It is returned if it fills two bins or more."""
        half, self.open = self.open, None
        filled = self.counts[0] > 0
        means = self.sums[:, filled] / np.where(self.counts > 0, self.counts, np.nan)[:, filled]
        bins = Rows(np.zeros(filled.sum()), dict(zip(self.names, means, strict=True)), rows=self.counts[0, filled])
        self.sums = self.counts = np.zeros((len(self.names), 0))
        return [{**half, "bins": bins}] if half and len(bins) > 1 else []


def on_grid(half: Half, name: str, soc: Floats, full_Ah: float, capacity_Ah: float) -> Floats:
    """A gathered column at these states of charge; NaN outside the half-cycle and in holes within it."""
    bins = half["bins"]
    is_filled = np.isfinite(bins[name])
    known = 1 + (bins["charge_Ah"][is_filled] - full_Ah) / capacity_Ah
    if len(known) < 2:
        return np.full(len(soc), np.nan)
    above = np.clip(np.searchsorted(known, soc), 1, len(known) - 1)
    values = np.interp(soc, known, bins[name][is_filled], left=np.nan, right=np.nan)
    return np.where(known[above] - known[above - 1] <= _WIDEST_HOLE, values, np.nan)


def soc_grid(half: Half, full_Ah: float, capacity_Ah: float, points_per_capacity: int) -> Floats:
    """The states of charge within the half-cycle that are whole multiples of 1 / `points_per_capacity`."""
    low, high = np.clip(1 + (half["bins"]["charge_Ah"][[0, -1]] - full_Ah) / capacity_Ah, -1, 2)
    return np.arange(np.ceil(low * points_per_capacity), high * points_per_capacity) / points_per_capacity


def usual_current_A(half: Half) -> float:
    """The median over the charge that was moved. The half-cycle must have gathered `current_A`."""
    return float(np.median(half["bins"]["current_A"]))


def is_slow(half: Half, capacity_Ah: float) -> bool:
    """Whether a half-cycle is slow enough for a check-up."""
    return abs(usual_current_A(half)) <= _CHECK_UP_C_RATE * capacity_Ah


class Pairs:
    """Pairs each half-cycle with the one before, if that is still single and covers the same charge.

    After a partial cycle, all pairs then reach across two cycles. If it `keeps_step`, they return to the cycles: one
    charge is used twice, or not at all. Either way each discharge is in one pair at most.
    """

    def __init__(self, capacity_Ah: float, *, keeps_step: bool = False) -> None:
        self.capacity_Ah, self.keeps_step = capacity_Ah, keeps_step
        self.recent: list[Half] = []
        self.is_out_of_step = False

    def add(self, half: Half) -> list[tuple[Half, Half]]:
        """The pair that this half completes, as (charge, discharge), both with the later one's `full_Ah`."""
        self.recent = [*self.recent[-1:], {**half, "paired": False}]
        earlier, is_check_up = self.recent[0], is_slow(half, self.capacity_Ah)
        # A check-up's first half belongs with its second, not with the fast half before it.
        waits = is_check_up and abs(usual_current_A(earlier)) > 2 * abs(usual_current_A(half))
        is_free = not waits and not earlier["paired"]
        if self.is_out_of_step and half["direction"] < 0 and not (is_check_up or is_slow(earlier, self.capacity_Ah)):
            is_free, self.is_out_of_step = half["cycle"] == earlier["cycle"], False
        return self._pair(_CLOSE_MATCH) if is_free else []

    def finish(self) -> list[tuple[Half, Half]]:
        """A last discharge that is still single accepts any overlap, and a charge that is paired already."""
        return self._pair(0) if any(h["direction"] < 0 and not h["paired"] for h in self.recent) else []

    def _pair(self, least_share: float) -> list[tuple[Half, Half]]:
        earlier, later = self.recent[0], self.recent[-1]
        if earlier["direction"] == later["direction"] or earlier["gaps"] != later["gaps"]:
            return []
        lows, highs = np.transpose([half["bins"]["charge_Ah"][[0, -1]] for half in self.recent])
        overlap_Ah = highs.min() - lows.max()
        widest_Ah = (highs - lows).max()
        if overlap_Ah < max(_LEAST_OVERLAP * self.capacity_Ah, least_share * widest_Ah):
            return []
        earlier["paired"] = later["paired"] = True
        self.is_out_of_step = self.keeps_step and earlier["cycle"] != later["cycle"]
        earlier = {**earlier, "full_Ah": later["full_Ah"], "end_ns": later["end_ns"]}
        return [(earlier, later) if earlier["direction"] > 0 else (later, earlier)]
