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
        self.fit: dict[str, Any] = {}
        self.swing: dict[str, Any] = {}
        """How the sensor has answered the load, when each last could be seen: step by step, and over a cycle."""

    def during(self, repeat: dict[str, Any], load: Rows, cell: Cell) -> dict[str, float]:
        """How far the load up to these rows must have moved the repeated reading, in K.

        The estimates are a `fit` of the sensor's past, its `swing` in earlier cycles, and the `given` thermal
        resistance; or, with none of these, the `usual` cell. The repeat keeps their running extremes.
        """
        if "past" in repeat:
            self.readings = Rows.concat([self.readings, repeat.pop("past")])[-DAY_OF_POINTS:]
        time_ns, lagged_A2 = self._points(load)
        inside = time_ns > repeat.get("seen_ns", repeat["start_ns"])
        if not inside.any():
            return {}
        capacity_Ah, thermal = cell.capacity_Ah or np.nan, cell.thermal
        usual_K_per_A2 = _USUAL_K_PER_W_AT_1_AH * capacity_Ah ** (-2 / 3) * _USUAL_V_PER_C / capacity_Ah
        if "seen_ns" not in repeat and len(self.readings):
            self._learn(time_ns[~inside][-DAY_OF_POINTS:], lagged_A2[~inside][-DAY_OF_POINTS:], usual_K_per_A2)
        lagged_A2, slowest_A2 = lagged_A2[inside], lagged_A2[inside, -1]
        fitted_K = (lagged_A2 * self.fit.get("K_per_A2", 0)).sum(axis=(1, 2))
        fitted_K[(slowest_A2 > self.fit.get("most_A2", 0)).any(axis=1)] = np.nan
        series = np.c_[fitted_K, slowest_A2.sum(axis=1), slowest_A2]
        lowest = np.fmin.accumulate(np.vstack([repeat.get("lowest", series[0]), series]))
        rises = np.fmax.reduce([repeat.get("rises", np.zeros(4)), *(series - lowest[1:])])
        highest = np.fmax.reduce([repeat.get("highest", series[0]), *series])
        repeat |= {"lowest": lowest[-1], "highest": highest, "rises": rises, "seen_ns": int(time_ns[-1])}
        (moved_K, moved_A2), rises_A2 = (highest - lowest[-1])[:2], rises[2:]
        # In one direction, the entropic heat may cancel the rest. So all but the fit need a load in each.
        found, moved_A2 = {}, min(moved_A2, 2 * rises_A2.min())
        if abs(self.fit.get("degC", np.inf) - repeat["value"]) <= _ALIKE_K:
            found["fit"] = min(moved_K, self.fit["largest_K"]) - self.fit["error_K"]
        if abs(self.swing.get("degC", np.inf) - repeat["value"]) <= _ALIKE_K:
            found["swing"] = self.swing["K"] * (rises_A2 > self.swing["A2"] / 2).all()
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
        """Take `swing` and `fit` from the readings before a repeat, as far as these show them."""
        degC = np.interp(time_ns, self.readings.time_ns, self.readings["degC"], left=np.nan, right=np.nan)
        alike = np.abs(degC - self.readings["degC"][-1]) <= 2 * _ALIKE_K
        if alike.sum() < _LEAST_POINTS:
            return
        hours, degC, lagged_A2 = (time_ns[alike] - time_ns[-1]) / 3.6e12, degC[alike], lagged_A2[alike]
        # A load that has only begun may have begun with a step of the chamber.
        has_ended = _fall(lagged_A2[:, 0]) > 0.9 * lagged_A2[:, 0].max(axis=0)
        if has_ended.all():
            # A chamber seldom goes up and down in both halves of the cycling. A cell does.
            heat = np.cumsum(lagged_A2[:, 0].sum(axis=1))
            swing_K = min(
                _fall(sign * half) for half in np.split(degC, [np.searchsorted(heat, heat[-1] / 2)]) for sign in (1, -1)
            )
            range_A2 = np.ptp(lagged_A2[:, -1], axis=0)
            if not swing_K > _MOST_OVER_USUAL * usual_K_per_A2 * lagged_A2[:, 0].max():
                self.swing = {"K": swing_K, "A2": range_A2, "degC": degC.mean()}
        # The readings are fitted as a drift plus the lagged loads, with the time constant that leaves least.
        drift = np.linalg.qr(np.vander(hours, 2))[0]
        columns = np.c_[degC, lagged_A2.reshape(len(degC), -1)]
        columns -= drift @ (drift.T @ columns)
        change_K, most_left = columns[:, 0], _MOST_LEFT * np.sum(columns[:, 0] ** 2)
        for tau, loads_A2 in enumerate(np.split(columns[:, 1:], len(_TAUS_S), axis=1)):
            gains = np.linalg.lstsq(loads_A2, change_K, rcond=0.01)[0]
            left, gains = np.sum((change_K - loads_A2 @ gains) ** 2), np.maximum(gains, 0) * has_ended
            if left < most_left and gains.any() and not gains.max() > _MOST_OVER_USUAL * usual_K_per_A2:
                most_left, self.fit = left, {"K_per_A2": np.outer(np.arange(len(_TAUS_S)) == tau, gains)}
                self.fit |= {"largest_K": np.ptp(loads_A2 @ gains), "error_K": 3 * np.sqrt(left / len(degC))}
                # A load in a direction that the fit does not know may hold the temperature up.
                self.fit |= {"degC": degC.mean(), "most_A2": np.where(gains > 0, np.inf, lagged_A2[:, -1].max() / 10)}


def _fall(values: Floats) -> Any:
    """The largest fall from an earlier value, for each column."""
    return (np.maximum.accumulate(values) - values).max(axis=0, initial=0)
