"""The recent cycling, as the few thousand points that a forward fit needs."""

import numpy as np

from calorbus.api import Rows
from calorbus.api.gaps import PACE_ROWS, gaps_before
from calorbus.physics.forward_fit import Cycling
from calorbus.processors.streaming.accumulators import Binner, Previous, Total, runs

STATE_FIELDS = ("charge_Ah", "energy_Wh", "soc", "cycle", "half", "direction", "gaps", "timing_variance")
"""What the log needs of `state`, besides current and voltage."""
HOUR_NS = 3600 * 10**9
_BIN_S = 10.0
_MOST_POINTS, _LONGEST_S = 2400, 10 * 86400
_KEPT_REST_NS = 6 * HOUR_NS
"""Of a long rest, this much is kept after its start and before its end."""
_LONGEST_HOLE_S = 3600.0
_LEAD_IN_NS = 2 * HOUR_NS


class CyclingLog:
    """Points without a gap between them. Their number is bounded: as they grow old, they are thinned.

    What it holds depends on the rows that were added, and not on how these were cut into blocks.
    """

    def __init__(self, capacity_Ah: float | None, max_gap_s: float) -> None:
        self.capacity_Ah, self.max_gap_ns = capacity_Ah or np.nan, int(max_gap_s * 1e9)
        self.binner = Binner(_BIN_S)
        self.points = Rows()
        self.recent_ns, self.charge, self.unseen_loads = np.empty(0, np.int64), Previous(), Total()

    def add(self, rows: Rows, temperatures: Rows) -> None:
        """`temperatures` has `cell_degC`, `surface_degC` and `ambient_degC` at the rows' times."""
        columns = {
            name: rows[name] for name in ("charge_Ah", "energy_Wh", "half", "gaps", "timing_variance", "voltage_V")
        }
        columns["current_A"] = rows["current_A"] * np.abs(rows["direction"])
        samples = Rows(rows.time_ns, columns | temperatures.columns)
        usable = np.isfinite(sum(samples.columns.values()))
        samples.columns["full_Ah"] = rows["charge_Ah"] + (1 - rows["soc"]) * self.capacity_Ah
        samples = samples if usable.all() else samples[usable]
        samples.columns["gaps"] = samples["gaps"] + self._count_unseen_loads(samples)
        points = self.binner.add(samples)
        for start, stop in runs(points.time_ns // HOUR_NS):
            if len(self.points) and points.time_ns[start] // HOUR_NS != self.points.time_ns[-1] // HOUR_NS:
                self._thin()
            self._append(points[start:stop])

    def _count_unseen_loads(self, samples: Rows) -> np.ndarray:
        """How often charge has moved while the temperatures had a gap."""
        known, time_ns = len(self.recent_ns), np.r_[self.recent_ns, samples.time_ns]
        self.recent_ns = time_ns[-PACE_ROWS:].copy()
        has_moved = samples["charge_Ah"] != self.charge.of(samples["charge_Ah"])
        return self.unseen_loads.add(gaps_before(time_ns, self.max_gap_ns)[known:] & has_moved)

    def _append(self, points: Rows) -> None:
        joined, old = Rows.concat([self.points, points]), max(len(self.points) - 1, 0)
        breaks = np.flatnonzero(np.diff(joined["gaps"][old:]))
        self.points = joined[old + breaks[-1] + 1 :] if len(breaks) else joined

    def _thin(self) -> None:
        if len(self.points) <= _MOST_POINTS:
            return
        time_ns, loaded = self.points.time_ns, self.points["current_A"] != 0
        last_load_ns = np.maximum.accumulate(np.where(loaded, time_ns, time_ns[0]))
        next_load_ns = np.minimum.accumulate(np.where(loaded, time_ns, time_ns[-1])[::-1])[::-1]
        points = self.points[np.minimum(time_ns - last_load_ns, next_load_ns - time_ns) <= _KEPT_REST_NS]
        elapsed_s = elapsed_s_of(points)
        points = points[elapsed_s >= elapsed_s[-1] - _LONGEST_S]
        doublings = np.ceil(np.log2(min(elapsed_s[-1], _LONGEST_S) / _BIN_S / (0.8 * _MOST_POINTS)))
        self.points = Binner(_BIN_S * 2 ** max(doublings, 0)).add(points, close=True)

    def since(self, time_ns: int) -> Rows:
        """The points from this time on, with the rest before it, which shows where the cell settles."""
        points = self.points
        if not len(points):
            return points
        first = int(np.searchsorted(points.time_ns, time_ns - _BIN_S * 10**9))
        loaded_before = np.flatnonzero(points["current_A"][: max(first - 1, 0)])
        rest_from = loaded_before[-1] + 1 if len(loaded_before) else 0
        return points[max(rest_from, np.searchsorted(points.time_ns, time_ns - _LEAD_IN_NS)) :]

    def forget_before(self, time_ns: int) -> None:
        """Drops the points that `since` does not give for this time."""
        points = self.since(time_ns)
        self.points = points[np.arange(len(points))]  # a copy, so that the rest can go


def elapsed_s_of(points: Rows) -> np.ndarray:
    """Time from the first point, in which the middle of a long rest is left out."""
    return np.r_[0, np.cumsum(np.minimum(np.diff(points.time_ns) / 1e9, _LONGEST_HOLE_S))]


def cycling_of(points: Rows, capacity_Ah: float | None, full_Ah: float = np.nan) -> Cycling:
    """The points as a fit's input. `full_Ah` is the net charge at the latest full charge, if that is known.

    Each point counts its state of charge from the full charge before it, so that a drift of the count does no harm.
    """
    charge_Ah = points["charge_Ah"]
    anchors_Ah = points["full_Ah"]
    known = np.isfinite(anchors_Ah)
    if known.any():
        # A guessed initial_soc is far from the first full charge that is seen, which then holds for all before it.
        last_Ah = full_Ah if np.isfinite(full_Ah) else anchors_Ah[known][-1]
        known &= np.abs(anchors_Ah - last_Ah) < 0.02 * (capacity_Ah or np.inf)
        anchors_Ah = np.where(known, anchors_Ah, last_Ah)
    else:
        anchors_Ah = np.full(len(points), full_Ah if np.isfinite(full_Ah) else charge_Ah.max())
    scale_Ah = capacity_Ah or max(np.ptp(charge_Ah), 1e-12)
    return Cycling(
        time_s=elapsed_s_of(points),
        cell_degC=points["cell_degC"],
        surface_degC=points["surface_degC"],
        ambient_degC=points["ambient_degC"],
        energy_J=3600 * points["energy_Wh"],
        charge_C=3600 * charge_Ah,
        soc=1 + (charge_Ah - anchors_Ah) / scale_Ah,
        current_A=points["current_A"],
        voltage_V=points["voltage_V"],
        half=points["half"],
        unplaced_C=3600 * float(np.ptp(points["timing_variance"])) ** 0.5,
    )
