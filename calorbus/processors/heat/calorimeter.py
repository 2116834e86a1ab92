"""Holds a calorimeter's heat against the electrical loss: over a closed loop of charge, the two are equal."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from calorbus.api import Rows
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.streaming.accumulators import Integral, Previous, Total, runs

_STATE = ("charge_Ah", "energy_Wh", "voltage_V", "gaps", "timing_variance")
_FIRST_SLOT_NS, _MOST_POINTS = 10**9, 1000
_CLOSED = 0.02
"""A loop is closed if no more than this share of its depth is missing, or was moved while no heat was measured."""
_POTENTIAL_STD_V = 0.1
"""How far the enthalpy potential may be from the voltage at which a small deficit of charge is closed."""
_LAG_S = 600.0
"""Heat may reach a calorimeter this late, which matters as far as the two ends of a loop differ in heat."""
_TOLERATED = 0.15
_LEAST_DEPTH = 0.3
"""Of the cycle's range. A top-up before a discharge makes a loop whose heat is mostly from before it."""
_SETTLED_REST_S = 1200.0


class Balance(NamedTuple):
    """One loop of charge."""

    loss_J: float
    heats_J: dict[str, float]
    """By the field that measured it."""
    baselines_W: dict[str, float]
    """What each field read at the end of the longest rest; zero without a long one."""
    duration_s: float
    doubt: float
    """How far from 1 a sound calorimeter's `share` can be in this loop."""

    @property
    def share(self) -> float:
        """The heat over the loss."""
        return sum(self.heats_J.values()) / self.loss_J

    def holds(self, heat_J: float | None = None) -> bool:
        """Whether the measured heat, or this other one, matches the loss."""
        return abs((self.share if heat_J is None else heat_J / self.loss_J) - 1) <= self.doubt


class CycleLoop:
    """The running cycle's charge, energy and measured heat, at a bounded number of its rows."""

    def __init__(self, fields: list[str]) -> None:
        self.heats = {field: Integral() for field in fields}
        self.skipped, self.unseen = Total(), Total()
        self.previous = {name: Previous() for name in ("skipped", "charge_Ah")}
        self.points, self.slot_ns = Rows(), _FIRST_SLOT_NS
        """The first row of each slot of time, and the last row of all."""
        self.last_half = Rows()

    def add(self, rows: Rows) -> None:
        """The cycle's next rows of `state`, with the voltage and the measured heat."""
        known = np.isfinite(sum(rows[name] for name in (*self.heats, "energy_Wh", "voltage_V")))
        skipped, rows = self.skipped.add(~known)[known], rows[known]
        if not len(rows):
            return
        moved_Ah = np.abs(rows["charge_Ah"] - self.previous["charge_Ah"].of(rows["charge_Ah"]))
        columns = {name: rows[name] for name in (*_STATE, *self.heats)}
        columns |= {f"{name}_s": heat.add(rows.time_ns, rows[name]) for name, heat in self.heats.items()}
        columns["unseen_Ah"] = self.unseen.add(moved_Ah * (skipped != self.previous["skipped"].of(skipped)))
        points = Rows.concat([self.points, Rows(rows.time_ns, columns)])
        while (kept := _opens_slot(points.time_ns // self.slot_ns)).sum() > _MOST_POINTS:
            self.slot_ns *= 2
        kept[-1] = True
        self.points = points[kept]

    def close(self) -> Balance | None:
        """Ends the cycle. If it has no loop of charge of its own, it may close one with the half before it."""
        points, self.points, self.slot_ns = self.points, Rows(), _FIRST_SLOT_NS
        before, self.last_half = self.last_half, points[_turn(points["charge_Ah"]) :] if len(points) else Rows()
        return self._balance(points) or self._balance(Rows.concat([before, points]))

    def _balance(self, points: Rows) -> Balance | None:
        """None without a loop that has a known heat and a clear loss."""
        if len(points) < 3:
            return None
        ends = _ends_of_loop(points["charge_Ah"])

        def at_ends(values: Floats) -> Floats:
            return np.interp(ends, np.arange(len(points)), values)

        def change(values: Floats) -> float:
            return float(np.diff(at_ends(values))[0])

        depth_Ah = abs(points["charge_Ah"][_turn(points["charge_Ah"])] - at_ends(points["charge_Ah"])[0])
        deficit_C = 3600 * change(points["charge_Ah"])
        loss_J = 3600 * change(points["energy_Wh"]) - deficit_C * float(at_ends(points["voltage_V"]).mean())
        is_whole = not change(points["gaps"]) and change(points["unseen_Ah"]) < _CLOSED * depth_Ah
        unplaced_J = 3600 * max(change(points["timing_variance"]), 0) ** 0.5 * np.ptp(points["voltage_V"])
        loss_std_J = float(np.hypot(unplaced_J, _POTENTIAL_STD_V * deficit_C))
        if not (is_whole and depth_Ah > _LEAST_DEPTH * np.ptp(points["charge_Ah"]) and loss_J > 5 * loss_std_J):
            return None
        heats_J = {field: change(points[f"{field}_s"]) for field in self.heats}
        late_J = _LAG_S * abs(sum(change(points[field]) for field in self.heats))
        # As a share of the larger of the two, so that a factor of a thousand does not excuse itself.
        doubt = _TOLERATED + loss_std_J / loss_J + late_J / max(loss_J, abs(sum(heats_J.values())))
        duration_s = change((points.time_ns - points.time_ns[0]) / 1e9)
        return Balance(loss_J, heats_J, _baselines_W(points, list(self.heats)), duration_s, doubt)


def _opens_slot(slots: np.ndarray) -> np.ndarray:
    return np.diff(slots, prepend=slots[0] - 1) > 0


def _turn(charge_Ah: Floats) -> int:
    """The place between the two halves: the highest or the lowest charge, whichever is further from both ends."""
    extremes = int(np.argmax(charge_Ah)), int(np.argmin(charge_Ah))
    return max(extremes, key=lambda place: np.abs(charge_Ah[[0, -1]] - charge_Ah[place]).min())


def _ends_of_loop(charge_Ah: Floats) -> list[float]:
    """The places, in points, between which the charge returns to itself: the longer of the two halves is cut."""
    last = len(charge_Ah) - 1
    turn = _turn(charge_Ah)
    away_Ah = np.abs(charge_Ah - charge_Ah[turn])
    if abs(away_Ah[0] - away_Ah[-1]) <= _CLOSED * away_Ah.max():
        return [0, last]

    def reach(half_Ah: Floats, wanted_Ah: float) -> float:
        return float(np.interp(wanted_Ah, np.maximum.accumulate(half_Ah), np.arange(len(half_Ah))))

    if away_Ah[0] > away_Ah[-1]:
        return [turn - reach(away_Ah[turn::-1], away_Ah[-1]), last]
    return [0, turn + reach(away_Ah[turn:], away_Ah[0])]


def _baselines_W(points: Rows, fields: list[str]) -> dict[str, float]:
    rest = max((points[start:stop] for start, stop in runs(points["charge_Ah"])), key=lambda rest: np.ptp(rest.time_ns))
    late = rest[len(rest) * 2 // 3 :]
    late_s = np.ptp(late.time_ns) / 1e9
    if np.ptp(rest.time_ns) < _SETTLED_REST_S * 1e9 or not late_s:
        return dict.fromkeys(fields, 0.0)
    return {field: float(late[f"{field}_s"][-1] - late[f"{field}_s"][0]) / late_s for field in fields}


def imbalance(balance: Balance, corrections: Mapping[str, str]) -> str:
    """The warning for a balance that does not hold. `corrections` has the start of each field's correction."""
    share, heats_J = balance.share, balance.heats_J
    percent = f"{100 * share:.0f}" if abs(share) > 0.1 else f"{100 * share:z.2g}"
    found = f"The measured heat is {percent} % of the electrical loss over a closed loop of charge."

    def lines(key: str, values: Mapping[str, float]) -> str:
        return "; and ".join(f"{corrections[field]}, {key} = {value:.3g}" for field, value in values.items())

    if balance.holds(sum(map(abs, heats_J.values()))):
        reversed_fields = {field: -1.0 for field, heat_J in heats_J.items() if heat_J < 0}
        return f"{found} Its sign is reversed: released heat must be positive. Add {lines('scale', reversed_fields)}."
    baseline_W = sum(balance.baselines_W.values())
    if balance.holds(sum(heats_J.values()) - baseline_W * balance.duration_s):
        offsets_W = {field: -each_W for field, each_W in balance.baselines_W.items()}
        return f"{found} The cause is its baseline of {baseline_W:.3g} W at rest. Add {lines('offset', offsets_W)}."
    if not share:
        return f"{found} Check that the calorimeter is connected."
    return (
        f"{found} Heat and dU/dT are off by that factor{', and their sign is reversed' * (share < 0)}. Check the "
        "calorimeter's sensitivity, area and baseline, and that the voltage is measured at the cell's terminals. "
        f"To correct the factor, add {lines('scale', dict.fromkeys(heats_J, 1 / share))}."
    )
