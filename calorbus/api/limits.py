"""The one table of what a sensor can read. Sources and checks both go by it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calorbus.bus.streams import Field

POSSIBLE_DEGC = (-200.0, 1400.0)
"""From liquid nitrogen to beyond a cell in thermal runaway."""
OVERLOAD = 1e30
"""Instruments send 9.9e37, or the largest 32-bit float, for an open or overloaded input."""
OPEN_CODES = (-9999.0, -9999.9, -99999.0, -999999.0)
_OPEN_CODES_DEGC = (-127.0, 327.67, 850.0, 999.0, 999.9, 1370.0, 1372.0)
"""Digital sensors' codes, and the full scales of Pt100 and type K inputs."""


class Limits(NamedTuple):
    """See `Field` for the first four."""

    lowest: float = -OVERLOAD
    highest: float = OVERLOAD
    spike: float = np.inf
    varies: bool = False
    codes: tuple[float, ...] = OPEN_CODES
    """Values that stand for an open sensor."""
    recovery_s: float = np.inf
    """The shortest time constant with which a real excursion fades, if there is one."""
    follows_load: bool = False
    """Whether the cell's heat must change it."""

    def impossible(self, values: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which values no working sensor gives. NaN is not among them."""
        found = (values < self.lowest) | (values > self.highest)
        for code in self.codes:
            if self.lowest <= code <= self.highest:
                found |= values == code
        return found


# No cell cools faster than a coin cell in a bath.
_TEMPERATURE = Limits(*POSSIBLE_DEGC, spike=0.5, varies=True, codes=OPEN_CODES + _OPEN_CODES_DEGC, recovery_s=20.0)
_USUAL = {
    "surface_degC": _TEMPERATURE._replace(follows_load=True),
    "internal_degC": _TEMPERATURE._replace(follows_load=True),
    "voltage_V": Limits(-1500.0, 1500.0, spike=2.0),
}


def limits_of(field: Field) -> Limits:
    """The field's own limits, with the usual ones for whatever it leaves open."""
    usual = _USUAL.get(field.name, _TEMPERATURE if field.unit == "°C" else Limits())
    return usual._replace(**field.limits)
