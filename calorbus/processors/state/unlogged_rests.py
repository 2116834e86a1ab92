"""Tells whether the cell rested through a pause in its cycler's log, or may have done something else."""

import numpy as np

from calorbus.api import Rows

_UNCHANGED_V, _UNCHANGED_SHARE = 0.05, 0.0125
"""Temperature and self-discharge move a resting cell this far; or a module by this share of its voltage."""
_SETTLING_S = 300.0
"""A rest of this age has done half of its relaxation or more. An older one has that much less to come."""
_LASTING_SHARE, _LASTING_SHARE_AFTER_HOLD = 0.4, 0.75
"""Of the way from a whole half-cycle's first voltage to its mean one, this much remains after any rest. The first
allows for a cold cell or 10C. The second allows for LFP, which falls back by 0.3 V from the end of a hold."""
_HOLD_SHARE, _SPENT_C_RATE = 0.3, 0.05
"""A hold lets the current fall below this share. At this rate it has about 1 % of the charge left to give."""
_LIMIT_SHARE, _LIMIT_ROWS, _LIMIT_CURRENT_FACTOR, _KEPT_ENDS = 0.005, 2, 1.5, 8
"""Ends at one limit differ by this share of the voltage, and by how far the voltage moves in so many rows."""


class UnloggedRests:
    """Follows the steps. A pause is a rest if it has no current after it, and the voltage has only relaxed.

    If it begins under load, it must also begin where such a load usually ends.
    """

    def __init__(self, capacity_Ah: float | None) -> None:
        self.capacity_Ah = capacity_Ah or np.nan
        self.last: dict[str, float] = {}
        """The last row."""
        self.half: dict[str, float] = {"direction": 0}
        """The half-cycle's `direction` and `largest_A`, and the row before it."""
        self.load: dict[str, float] = {}
        """The last load's `step`, the voltage `before_V` it, and its last row."""
        self.furthest: dict[str, float] = {}
        """The load that took this half-cycle furthest."""
        self.ends: dict[int, list[dict[str, float]]] = {1: [], -1: []}
        """Where the latest half-cycles of each direction ended."""

    def begin_half(self, direction: int, step: Rows) -> None:
        """This step opens a half-cycle."""
        self._keep_end()
        self.half = (self.last or _row(step, 0)) | {"direction": direction, "largest_A": 0.0}

    def see(self, step: Rows) -> None:
        """The next rows, which are of one step."""
        loaded = np.flatnonzero((step["faint"] == 0) & (step["direction"] != 0))
        if len(loaded):
            before_V = self.last.get("voltage_V", step["voltage_V"][0])
            if self.load.get("step") != step["step"][0]:
                self._end_load()
                self.load = {"before_V": float(before_V)}
            index = int(loaded[-1])
            change_V = step["voltage_V"][index] - (step["voltage_V"][index - 1] if index else before_V)
            self.load |= _row(step, index) | {"change_V": abs(float(change_V))}
            if step["direction"][0] == self.half["direction"]:
                self.half["largest_A"] = max(self.half["largest_A"], float(np.abs(step["current_A"]).max()))
        self.last = _row(step, -1)

    def explains(self, before: Rows, after: Rows) -> bool:
        """Whether the pause between these two rows was a rest."""
        if not after["faint"][0]:
            return False
        if not before["faint"][0] and not self._is_at_limit(int(before.time_ns[0])):
            return False
        voltage_V = float(before["voltage_V"][0])
        lowest_V, highest_V = self._relaxed_range_V(voltage_V, int(before.time_ns[0]))
        margin_V = max(_UNCHANGED_V, _UNCHANGED_SHARE * abs(voltage_V))
        return bool(lowest_V - margin_V <= after["voltage_V"][0] <= highest_V + margin_V)

    def note_gap(self) -> None:
        """A pause was no rest. If it began at a limit that was not yet known, the next one there will be."""
        self._keep_end()
        self.load = {}

    def _relaxed_range_V(self, voltage_V: float, time_ns: int) -> tuple[float, float]:
        """The voltages that the cell can relax to from here: back towards where its loads took it from."""
        load, half = self.load, self.half
        if not load:
            return voltage_V, voltage_V
        back_to_V = [voltage_V]
        if load["direction"] != half["direction"]:
            back_to_V.append(load["before_V"])
        if half["direction"] and (moved_Ah := load["charge_Ah"] - half["charge_Ah"]) * half["direction"] > 0:
            mean_V = (load["energy_Wh"] - half["energy_Wh"]) / moved_Ah
            depth = np.nan_to_num(min(abs(moved_Ah) / self.capacity_Ah, 1.0), nan=0.5)
            lasting = _LASTING_SHARE_AFTER_HOLD if self._ends_in_hold() else _LASTING_SHARE
            furthest_V = half["voltage_V"] + lasting * depth * (mean_V - half["voltage_V"])
            back_to_V += [furthest_V] if (voltage_V - furthest_V) * half["direction"] > 0 else []
        age_s = (time_ns - load["time_ns"]) / 1e9
        to_come_V = abs(voltage_V - load["voltage_V"]) * _SETTLING_S / age_s if age_s > 1 else np.inf
        return max(min(back_to_V), voltage_V - to_come_V), min(max(back_to_V), voltage_V + to_come_V)

    def _ends_in_hold(self) -> bool:
        return abs(self.load["current_A"]) < _HOLD_SHARE * self.half["largest_A"]

    def _is_at_limit(self, time_ns: int) -> bool:
        load = self.load
        if load.get("time_ns") != time_ns or load["direction"] != self.half["direction"]:
            return False
        if load["direction"] > 0 and self._ends_in_hold() and load["current_A"] <= _SPENT_C_RATE * load["one_c_A"]:
            return True
        return any(_ends_alike(load, usual) for usual in self.ends[int(load["direction"])])

    def _end_load(self) -> None:
        if self.load and self.load["direction"] == self.half["direction"]:
            furthest_V = (self.furthest or self.load)["voltage_V"]
            if (self.load["voltage_V"] - furthest_V) * self.half["direction"] >= -_LIMIT_SHARE * abs(furthest_V):
                self.furthest = dict(self.load)

    def _keep_end(self) -> None:
        self._end_load()
        if self.furthest:
            direction = int(self.half["direction"])
            self.ends[direction] = [*self.ends[direction][1 - _KEPT_ENDS :], self.furthest]
        self.furthest = {}


def _ends_alike(load: dict[str, float], usual: dict[str, float]) -> bool:
    """The current counts too: a charge is at its voltage limit all through its hold."""
    margin_V = _LIMIT_SHARE * abs(usual["voltage_V"]) + _LIMIT_ROWS * load["change_V"]
    is_at_limit = abs(load["voltage_V"] - usual["voltage_V"]) <= margin_V
    return is_at_limit and abs(load["current_A"]) <= _LIMIT_CURRENT_FACTOR * abs(usual["current_A"])


def _row(rows: Rows, index: int) -> dict[str, float]:
    names = ("voltage_V", "current_A", "one_c_A", "charge_Ah", "energy_Wh", "direction", "step")
    return {name: rows[name].item(index) for name in names} | {"time_ns": rows.time_ns.item(index)}
