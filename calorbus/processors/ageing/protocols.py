"""Tells a campaign's kinds of cycle apart: ordinary ones, check-ups at other rates, GITT."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

OTHER = "other"
NOT_WHOLE = PARTIAL, UNFINISHED, GAP = "partial", "unfinished", "gap"
_MOST = 24
_RATE_FACTOR, _LIMIT_V, _DEPTH_FACTOR, _WARMER_K = 1.2, 0.05, 1.1, 8.0
_SAME_RANGE = 0.02
"""Wide enough for the scatter of a log with a row a minute at 1C."""
_SAME_RANGE_AFTER_ANOTHER, _STEPS_OF_DOUBT = 0.006, 1.5
"""After another protocol a shift is likely, so less is allowed: this share, and the charge of so many rows."""


class Protocols:
    """A cycle is compared with each protocol's latest, so slow ageing does not make a new one.

    It is given as `current_A`, `limit_V` and `pulsed`, each for (charge, discharge), with `discharge_Ah` and `degC`.
    """

    def __init__(self, capacity_Ah: float | None) -> None:
        self.capacity_Ah = capacity_Ah
        self.latest: dict[str, dict[str, Any]] = {}
        self.previous: str | None = None

    def match(self, cycle: dict[str, Any]) -> str | None:
        """The known protocol that the cycle belongs to, if any."""
        alike = [name for name, latest in self.latest.items() if _alike(cycle, latest)]
        return min(alike, key=lambda name: _factor(cycle["current_A"], self.latest[name]["current_A"]), default=None)

    def is_comparable(self, cycle: dict[str, Any], last_step_Ah: float) -> bool:
        """Whether a cycle, not yet added, ends where it began, or as far from there as the last of its protocol did.

        A cycle that follows a deeper or a shallower one covers another range on charge than on discharge. That
        changes its mean voltages and heats by more than many cycles of ageing do.
        """
        name, allowed = self.match(cycle), _SAME_RANGE
        if name and name != self.previous:
            allowed = min(allowed, _SAME_RANGE_AFTER_ANOTHER + _STEPS_OF_DOUBT * last_step_Ah / cycle["discharge_Ah"])
        latest = self.latest.get(name or "", {"coulombic_efficiency": 1.0})
        usual = np.array([1.0, latest["coulombic_efficiency"]])
        return bool(np.abs(cycle["coulombic_efficiency"] - usual).min() <= allowed)

    def add(self, cycle: dict[str, Any]) -> str:
        """The name of the cycle's protocol."""
        name = self.previous = self.match(cycle)
        if name is None:
            if len(self.latest) >= _MOST:
                return OTHER
            halves = map(self._describe, ("charge", "discharge"), cycle["current_A"], cycle["pulsed"])
            name = plain = ", ".join(halves)
            for number in range(2, _MOST + 2):
                name = f"{plain} ({number})" if name in self.latest else name
        self.latest[name], self.previous = cycle, name
        return name

    def _describe(self, direction: str, current_A: float, pulsed: bool) -> str:
        if not self.capacity_Ah:
            rate = f"{_rounded(current_A)} A" if current_A >= 0.1 else f"{_rounded(current_A * 1000)} mA"
        elif current_A > 0.34 * self.capacity_Ah:
            rate = f"{_rounded(current_A / self.capacity_Ah)}C"
        else:
            rate = f"C/{_rounded(self.capacity_Ah / current_A)}"
        return f"{rate} {'pulsed ' * pulsed}{direction}"


def commonest(protocols: Iterable[str]) -> str | None:
    """The protocol of the ordinary cycles; None if no cycle is whole."""
    counts = Counter(protocol for protocol in protocols if protocol not in NOT_WHOLE)
    return max(counts, key=counts.__getitem__, default=None)


def _alike(one: dict[str, Any], other: dict[str, Any]) -> bool:
    # Either alone is no sign: coarse logs miss the limit, and capacity can collapse.
    other_window = np.abs(np.subtract(one["limit_V"], other["limit_V"])).max() > _LIMIT_V
    other_window &= _factor(one["discharge_Ah"], other["discharge_Ah"]) > _DEPTH_FACTOR
    same_rates = _factor(one["current_A"], other["current_A"]) <= _RATE_FACTOR and one["pulsed"] == other["pulsed"]
    return bool(same_rates and not other_window and not abs(one["degC"] - other["degC"]) > _WARMER_K)


def _factor(one: Any, other: Any) -> float:
    return float(np.max(np.maximum(one, other) / np.minimum(one, other)))


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"
