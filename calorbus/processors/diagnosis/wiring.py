"""Evidence on the sign and the size of a cell's current, from its voltage and its capacity."""

from typing import NamedTuple

import numpy as np

from calorbus.api import Rows

_VOTES, _LEAST_VOTES, _MAJORITY = 10, 2, 4
_STEP_SHARE, _STEP_V, _STEP_S, _DRIFT_V = 0.5, 0.003, 130.0, 0.25
"""A step changes the current by this share of the larger side, and the voltage by this much, within this time."""
_TOO_MUCH, _TOO_MUCH_TO_BE_AMPERES, _FAST_C_RATE, _FAST_SHARE = 1.25, 100.0, 20.0, 3.0
_LARGEST_CELL_AH = 700.0
_GENTLE_C_RATE, _LEAST_C_RATE, _TOO_LITTLE, _ENOUGH = 0.35, 2e-5, 0.3, 0.55
"""Above the first rate, a cold cell's resistance alone can take it across its range of voltage."""
_WIDE_V, _CELL_V = 1.0, 4.2
"""Voltages here are for one cell. They grow in proportion for a module."""
Choices = tuple[tuple[float, float], ...]
"""The ranges that an estimate may lie in."""


class Verdict(NamedTuple):
    """What a check has found at one time. `fault` is an event's code, or empty if all is well."""

    time_ns: int
    fault: str
    value: float
    choices: Choices = ()


class SignCheck:
    """A cell's voltage moves the way of its current: at once at a step, and slowly while the current lasts."""

    def __init__(self) -> None:
        self.last = Rows()
        self.votes: list[bool] = []
        """Whether each of the latest signs agreed with the current."""
        self.load_start_V = np.nan
        """The voltage when the present load began, until that load has voted."""

    def take(self, rows: Rows) -> list[Verdict]:
        """A verdict after each sign, once the signs are clear."""
        rows = Rows.concat([self.last if len(self.last) else rows[:1], rows])
        is_first, self.last = not len(self.last), rows[np.array([-1])]
        current_A, voltage_V, direction = rows["current_A"], rows["voltage_V"], rows["direction"]
        step_A, step_V = np.diff(current_A), np.diff(voltage_V)
        turns = np.flatnonzero(direction[1:] != direction[:-1])
        larger_A = np.maximum(np.abs(current_A[turns]), np.abs(current_A[turns + 1]))
        is_clear = (np.abs(step_A[turns]) >= _STEP_SHARE * larger_A) & (np.abs(step_V[turns]) >= _STEP_V)
        steps = turns[is_clear & (np.diff(rows.time_ns)[turns] <= _STEP_S * 1e9)]
        signs = [(int(index) + 1, bool(step_A[index] * step_V[index] > 0)) for index in steps]
        for start, stop in zip([0, *(turns + 1)], [*(turns + 1), len(rows)], strict=True):
            if start or is_first:
                self.load_start_V = float(voltage_V[start]) if direction[start] else np.nan
            drift_V = (voltage_V[start:stop] - self.load_start_V) * direction[start]
            if len(far := np.flatnonzero(np.abs(drift_V) >= _DRIFT_V * _cells(self.load_start_V))):
                signs.append((int(start + far[0]), bool(drift_V[far[0]] > 0)))
                self.load_start_V = np.nan
        verdicts = []
        for index, agrees in sorted(signs):
            self.votes = [*self.votes[1 - _VOTES :], agrees]
            verdicts += self.verdict(int(rows.time_ns[index]), _LEAST_VOTES)
        return verdicts

    def verdict(self, time_ns: int, least_votes: int) -> list[Verdict]:
        """The verdict, if the signs so far are clear. Its value is the share of them that agree with the current."""
        agreeing = sum(self.votes)
        fewer, more = sorted([agreeing, len(self.votes) - agreeing])
        if more < max(least_votes, _MAJORITY * fewer):
            return []
        return [Verdict(time_ns, "" if agreeing == more else "reversed_current", agreeing / len(self.votes))]


class CapacityCheck:
    """Compares the charge that moves in each half-cycle with the cell's capacity. Values are that charge."""

    def __init__(self, capacity_Ah: float | None) -> None:
        self.capacity_Ah = capacity_Ah or np.nan
        self.half: dict[str, float] = {}
        self.largest_Ah = self.largest_A = 0.0
        self.only_rests = True

    def take(self, rows: Rows) -> list[Verdict]:
        """Rows of one half-cycle, with no gap among them."""
        first = {name: float(rows[name][0]) for name in ("half", "gaps", "charge_Ah")}
        verdicts = []
        if (first["half"], first["gaps"]) != (self.half.get("half"), self.half.get("gaps")):
            turns = first["gaps"] == self.half.get("gaps") and self.half["half"] != 0
            verdicts = self.close(int(rows.time_ns[0]), turns=turns)
            self.half = first | {"turned": turns, "moved_Ah": 0.0, "low_V": np.inf, "high_V": -np.inf, "told": False}
        half = self.half
        moved_Ah = np.abs(rows["charge_Ah"] - half["charge_Ah"])
        half["moved_Ah"] = max(half["moved_Ah"], float(moved_Ah.max()))
        self.largest_A = max(self.largest_A, float(np.abs(rows["current_A"]).max()))
        if self.only_rests and not half["told"]:
            verdicts += self._check_rest(rows)
        half["low_V"] = float(np.fmin.reduce(rows["voltage_V"], initial=half["low_V"]))
        half["high_V"] = float(np.fmax.reduce(rows["voltage_V"], initial=half["high_V"]))
        if not half["told"] and len(too_much := np.flatnonzero(self._is_not_amperes(moved_Ah, rows["current_A"]))):
            half["told"] = True
            verdicts.append(Verdict(int(rows.time_ns[too_much[0]]), "current_unit", float(moved_Ah[too_much[0]])))
        return verdicts

    def _check_rest(self, rows: Rows) -> list[Verdict]:
        """With a capacity that is far too large, every current is so small a share of it that it counts as a rest."""
        resting = np.logical_and.accumulate(rows["direction"] == 0)
        self.only_rests = bool(resting[-1])
        loaded = rows[resting & (np.abs(rows["current_A"]) > _LEAST_C_RATE * self.capacity_Ah)]
        if not len(loaded):
            return []
        start_V = self.half.setdefault("start_V", float(loaded["voltage_V"][0]))
        far = np.flatnonzero(np.abs(loaded["voltage_V"] - start_V) >= _WIDE_V / 2 * _cells(start_V))
        self.half["told"] = bool(len(far))
        return [Verdict(int(loaded.time_ns[index]), "impossible_capacity", 0.0) for index in far[:1]]

    def _is_not_amperes(self, moved_Ah: np.ndarray, current_A: np.ndarray) -> np.ndarray:
        if np.isnan(self.capacity_Ah):
            return moved_Ah > _LARGEST_CELL_AH / 2
        is_fast = np.abs(current_A) >= _FAST_C_RATE * self.capacity_Ah
        return moved_Ah > np.where(is_fast, _FAST_SHARE, _TOO_MUCH_TO_BE_AMPERES) * self.capacity_Ah

    def close(self, time_ns: int, *, turns: bool) -> list[Verdict]:
        """The verdict on the half-cycle that has ended; by a reversal, if it `turns`."""
        half = self.half
        if not half or half["told"] or not half["moved_Ah"] or np.isnan(self.capacity_Ah):
            return []
        share, self.largest_Ah = half["moved_Ah"] / self.capacity_Ah, max(self.largest_Ah, half["moved_Ah"])
        if share > _TOO_MUCH:
            return [Verdict(time_ns, "impossible_capacity", half["moved_Ah"])]
        # Only the best half so far counts here: a cell may fade, and may be cycled in a narrow window.
        is_wide = half["turned"] and turns and half["high_V"] - half["low_V"] >= _WIDE_V * _cells(half["high_V"])
        is_gentle = self.largest_A <= _GENTLE_C_RATE * self.capacity_Ah
        if is_wide and is_gentle and self.largest_Ah < _TOO_LITTLE * self.capacity_Ah:
            return [Verdict(time_ns, "impossible_capacity", self.largest_Ah)]
        return [Verdict(time_ns, "", half["moved_Ah"])] if share >= _ENOUGH and turns else []


def _cells(voltage_V: float) -> float:
    return max(voltage_V / _CELL_V, 1.0)
