"""Readings that come as text, which may state their unit."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from calorbus.delimited.units import find_unit, split_name
from calorbus.plugins.channels import Channel
from calorbus.plugins.channels.channel import UnitName

_LEAST_KELVIN = 100.0
"""No cell is this cold, so a lower value is in another unit than it says."""


class Reading(NamedTuple):
    """A number, and the unit that came with it, as written."""

    value: float
    unit: str = ""


def unit_in_name(name: str) -> str:
    """As in `T (°F)`, `u_mV` or `tempF`. After any other word a lone letter is a label, as in `probe_F`."""
    key, unit = split_name(name)
    is_label = len(unit) == 1 and name.endswith(unit) and not re.fullmatch(r"temp(erature)?\d*[CFcf]", key + unit)
    return "" if is_label else unit


class TextChannel(Channel):
    """A channel whose readings are converted from the unit that they state."""

    true_unit: UnitName | None = None
    """The unit that the reading is really in, such as "degF". By default the one that it states, or the field's."""

    def converted(self, reading: Reading, event: Callable[..., None]) -> float:
        """The value in the unit that the channel expects; NaN if it cannot be in that."""
        written = self.true_unit or reading.unit
        stated, wanted = find_unit(written), self.expected_unit
        # A letter such as S or D after a number is more often a flag than a unit of time.
        if not stated or not wanted or stated == wanted or stated.quantity == "time" or math.isnan(reading.value):
            return reading.value
        if self.offset and abs(self.offset - stated.offset) < 5 < abs(stated.offset):
            return reading.value  # the user's offset converts it
        said = {"code": "stated_unit", "once": f"{self.label} in {written}"}
        fix = 'If it is in another unit, give that, such as true_unit = "degC".'
        if stated.quantity != wanted.quantity or (stated.offset < -200 and reading.value < _LEAST_KELVIN):
            event(
                "warning", f"{self.label} reads {reading.value:g} {written}, which cannot be: it is NaN. {fix}", **said
            )
            return math.nan
        if not self.true_unit:
            event("info", f"{self.label} states {written}, and is converted from that. {fix}", **said)
        return float(stated.convert(np.array(reading.value), wanted))
