"""How far the cell's load must have moved a temperature that did not move."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from calorbus.api import Cell, Rows

Floats = NDArray[np.float64]
POINT_NS, DAY_OF_POINTS = 300 * 10**9, 288
_TAUS_S = np.array([200.0, 700.0, 2400.0])
_LEAST_POINTS, _MOST_LEFT, _ALIKE_K = 12, 0.3, 10.0
"""The past counts if the load explains all but this share of its variance, and the cell was about as warm."""
_LEAST_V_PER_C, _USUAL_V_PER_C, _MOST_OVER_USUAL = 0.03, 0.06, 10
"""Overpotentials at 1C. A sensor that seems more sensitive than this many times the usual has seen the chamber move."""
_USUAL_K_PER_W_AT_1_AH = 20.0
"""In a chamber's air. It falls with the cell's surface."""


class Warming:
    """Keeps the squared current on charge and on discharge, lagged by several time constants, at points in time."""

    def __init__(self) -> None:
        self.last = Rows()
        self.heats_A2s = np.zeros((2, 2))
        """Both integrals, up to the last point and up to the last row."""
        self.time_ns, self.lagged_A2 = np.empty(0, np.int64), np.empty((0, len(_TAUS_S), 2))
        self.readings = Rows()
        self.shown: dict[str, Any] = {}
        """How the sensor has answered the load, when that last could be seen."""

    def during(self, repeat: dict[str, Any], load: Rows, cell: Cell) -> dict[str, float]:
        """The movement in K up to these rows: as the sensor has `shown`, by the `given` R, or else as is `usual`."""
        if "past" in repeat:
            self.readings = Rows.concat([self.readings, repeat.pop("past")])[-DAY_OF_POINTS:]
        time_ns, lagged_A2 = self._points(load)
        inside = time_ns > repeat.get("seen_ns", repeat["start_ns"])
        if not inside.any():
            return {}
        capacity_Ah, thermal = cell.capacity_Ah or np.nan, cell.thermal
        usual_K_per_A2 = _USUAL_K_PER_W_AT_1_AH * capacity_Ah ** (-2 / 3) * _USUAL_V_PER_C / capacity_Ah
        if "seen_ns" not in repeat:
            self._learn(time_ns[~inside][-DAY_OF_POINTS:], lagged_A2[~inside][-DAY_OF_POINTS:], usual_K_per_A2)
        is_shown = abs(self.shown.get("degC", np.inf) - repeat["value"]) <= _ALIKE_K
        shown_K = (lagged_A2[inside] * (self.shown["K_per_A2"] if is_shown else 0)).sum(axis=(1, 2))
        series = np.c_[shown_K, lagged_A2[inside, -1].sum(axis=1), lagged_A2[inside, -1]]
        lowest = np.minimum.accumulate(np.vstack([repeat.get("lowest", np.full(4, np.inf)), series]))
        rises = np.vstack([repeat.get("rises", np.zeros(4)), series - lowest[1:]]).max(axis=0)
        highest = np.vstack([repeat.get("highest", lowest[-1]), series]).max(axis=0)
        repeat |= {"lowest": lowest[-1], "highest": highest, "rises": rises, "seen_ns": int(time_ns[-1])}
        moved_K, moved_A2 = (highest - lowest[-1])[:2]
        # In one direction, the entropic heat may cancel the rest. So an estimate needs a load in each.
        moved_A2 = min(moved_A2, 2 * rises[2:].min())
        found = {"shown": min(moved_K, self.shown["largest_K"]) - self.shown["error_K"]} if is_shown else {}
        if resistance := thermal.resistance_K_per_W:
            slower = max(resistance * (thermal.heat_capacity_J_per_K or 0) / _TAUS_S[-1], 1)
            found["given"] = moved_A2 * resistance / slower * _LEAST_V_PER_C / capacity_Ah
        return found or {"usual": moved_A2 * usual_K_per_A2}

    def _points(self, load: Rows) -> tuple[NDArray[np.int64], Floats]:
        """The last day's points, and those among these rows."""
        if not len(load):
            return self.time_ns, self.lagged_A2
        rows = Rows(load.time_ns, current_A=np.nan_to_num(load["current_A"]))
        rows = Rows.concat([self.last if len(self.last) else rows[:1], rows])
        times, self.last = np.maximum.accumulate(rows.time_ns), rows[np.array([-1])]
        self.last.time_ns = times[-1:].copy()
        squares_A2 = np.maximum(rows["current_A"][:, None] * [1, -1], 0) ** 2
        # The smaller end of each interval counts, since a slow log may have caught a short pulse.
        added_A2s = np.minimum(squares_A2[1:], squares_A2[:-1]) * np.diff(times)[:, None] / 1e9
        heats_A2s = np.cumsum(np.vstack([self.heats_A2s[1], added_A2s]), axis=0)
        time_ns = self.time_ns.tolist() or [int(times[0])]
        lagged_A2 = list(self.lagged_A2) or [np.zeros((len(_TAUS_S), 2))]
        for index in np.flatnonzero(np.diff(times // POINT_NS)) + 1:
            span_s = (times[index] - time_ns[-1]) / 1e9
            mean_A2, self.heats_A2s[0] = (heats_A2s[index] - self.heats_A2s[0]) / span_s, heats_A2s[index]
            lagged_A2.append(mean_A2 + (lagged_A2[-1] - mean_A2) * np.exp(-span_s / _TAUS_S)[:, None])
            time_ns.append(int(times[index]))
        self.heats_A2s[1] = heats_A2s[-1]
        self.time_ns, self.lagged_A2 = np.array(time_ns[-DAY_OF_POINTS:]), np.array(lagged_A2[-DAY_OF_POINTS:])
        return np.array(time_ns), np.array(lagged_A2)

    def _learn(self, time_ns: NDArray[np.int64], lagged_A2: Floats, usual_K_per_A2: float) -> None:
        """Fit the earlier readings with a drift and the lagged loads, for the time constant that fits best."""
        readings = self.readings
        if not len(readings):
            return
        degC = np.interp(time_ns, readings.time_ns, readings["degC"], left=np.nan, right=np.nan)
        alike = np.abs(degC - readings["degC"][-1]) <= 2 * _ALIKE_K
        if alike.sum() < _LEAST_POINTS:
            return
        # A load that has only begun may have begun with a step of the chamber.
        quickest_A2 = lagged_A2[alike, 0]
        has_ended = (np.maximum.accumulate(quickest_A2) - quickest_A2 > 0.9 * quickest_A2.max(axis=0)).any(axis=0)
        drift = np.linalg.qr(np.vander((time_ns[alike] - time_ns[-1]) / 3.6e12, 2))[0]
        columns = np.c_[degC[alike], lagged_A2[alike].reshape(alike.sum(), -1)]
        columns -= drift @ (drift.T @ columns)
        change_K, most_left = columns[:, 0], _MOST_LEFT * np.sum(columns[:, 0] ** 2)
        for tau, loads_A2 in enumerate(np.split(columns[:, 1:], len(_TAUS_S), axis=1)):
            gains = np.linalg.lstsq(loads_A2, change_K, rcond=0.01)[0]
            left = np.sum((change_K - loads_A2 @ gains) ** 2)
            if left < most_left and has_ended.any() and not np.abs(gains).max() > _MOST_OVER_USUAL * usual_K_per_A2:
                gains = np.maximum(gains, 0) * has_ended
                most_left, self.shown = left, {"K_per_A2": np.outer(np.arange(len(_TAUS_S)) == tau, gains)}
                self.shown |= {"largest_K": np.ptp(loads_A2 @ gains), "error_K": 3 * np.sqrt(left / len(change_K))}
                self.shown["degC"] = degC[alike].mean()
