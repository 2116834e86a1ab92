"""The state of health, where the discharges can show it."""

from typing import Any

import numpy as np

from calorbus.processors.ageing.half_sums import Sums

_SAME_CHARGE_SHARE, _SAME_VOLTAGE_V = 0.001, 0.002
"""How closely a cycler repeats the limit at which it ends a step."""
_ROWS = 1.5
"""A log may miss the step's last moment by a row."""
_OTHER_LIMIT_V = 0.05


class Health:
    """Holds each discharge against its protocol's first.

    A discharge that stops at a fixed charge or time shows no capacity. It is known by this: the charge stays the same,
    while the voltage at its end moves. As long as both stay the same, the cell has not aged.
    """

    def __init__(self) -> None:
        self.first: dict[str, dict[str, Any]] = {}

    def of(self, protocol: str, discharge: Sums, *, may_be_first: bool) -> float:
        """The discharge's capacity over the first one's; NaN if that is no measure of the cell's health."""
        now = {name: discharge[name] for name in ("Ah", "limit_V", "last_step_Ah", "last_step_V")}
        if protocol not in self.first and not may_be_first:
            return np.nan
        first = self.first.setdefault(protocol, now | {"fixed": False})
        step_Ah, step_V = (max(now[name], first[name]) for name in ("last_step_Ah", "last_step_V"))
        is_same_charge = abs(now["Ah"] - first["Ah"]) <= _SAME_CHARGE_SHARE * first["Ah"] + _ROWS * step_Ah
        moved_V = abs(now["limit_V"] - first["limit_V"])
        first["fixed"] |= bool(is_same_charge and moved_V > _SAME_VOLTAGE_V + _ROWS * step_V)
        # A cell that has faded until it meets the voltage limit gives less, but its first capacity is still unknown.
        is_unknown = first["fixed"] and (is_same_charge or moved_V > _OTHER_LIMIT_V)
        return np.nan if is_unknown else now["Ah"] / first["Ah"]

    def is_fixed(self, protocol: str) -> bool:
        """Whether this protocol's discharges have been seen to stop at a fixed charge."""
        return protocol in self.first and self.first[protocol]["fixed"]
