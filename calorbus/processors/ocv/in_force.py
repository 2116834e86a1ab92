"""For processors that follow `ocv_curve`: the curve that holds at a time, and U at a row."""

import numpy as np

from calorbus.api import Rows
from calorbus.physics.interpolation import pchip
from calorbus.physics.smoothing import Integers
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.streaming.accumulators import copy_from, runs
from calorbus.processors.streaming.halves import Half

OCV_CURVE = "ocv_curve.ocv_V"
MEAN_VOLTAGE, SLOWER_RUN, CHECK_UP, GITT, TABLE = "mean voltage", "slower run", "check-up", "GITT", "table"
"""A curve's origins: the cycle's own voltages alone, or what has corrected them."""
_BEYOND_CURVE_SOC = 0.01
"""A curve ends in the middle of its last bin, and the next cycle may go a little further."""


class OcvCurves:
    """The followed curves. When a charge and a discharge have just ended, the curve in force is their own."""

    def __init__(self) -> None:
        self.rows = Rows()

    def add(self, rows: Rows) -> None:
        """Takes the next rows of `ocv_curve`."""
        self.rows = Rows.concat([self.rows, rows])

    def changes(self, time_ns: Integers) -> list[tuple[int, int]]:
        """Start and stop of each stretch of these times in which one curve holds."""
        return runs(np.searchsorted(self.rows.time_ns, time_ns, "right"))

    def at(self, time_ns: int) -> Rows:
        """The curve in force, which is empty before the first. Earlier curves are forgotten."""
        count = int(np.searchsorted(self.rows.time_ns, time_ns, "right"))
        curve = newest_curve(self.rows[:count])
        if count > len(curve):
            self.rows = copy_from(self.rows, count - len(curve))
        return curve


def newest_curve(rows: Rows) -> Rows:
    """The last curve among rows of `ocv_curve`."""
    if not len(rows):
        return rows
    start, _ = runs(rows.time_ns, rows["cycle"], rows["origin"], rows["direction"])[-1]
    return rows[start:]


def ocv_at(curve: Rows, charge_Ah: Floats, soc: Floats, gaps: Floats | int) -> Floats:
    """A curve's U, by PCHIP; NaN beyond it.

    Rows are placed by the counted charge, which no wrong guess at a full charge can move. The state of charge serves
    only for a table, and after a gap in the count.
    """
    if len(curve) < 2:
        return np.full(len(charge_Ah), np.nan)
    values = np.full(len(charge_Ah), np.nan)
    by_charge = (gaps == curve["gaps"][0]) & np.isfinite(curve["charge_Ah"][0]) & np.isfinite(charge_Ah)
    for axis, places, chosen in (("charge_Ah", charge_Ah, by_charge), ("soc", soc, ~by_charge & np.isfinite(soc))):
        points = curve[axis]
        if chosen.any() and np.isfinite(points[0]):
            at = places[chosen]
            near = np.abs(at - np.clip(at, points[0], points[-1])) <= _BEYOND_CURVE_SOC * np.ptp(points)
            values[chosen] = np.where(near, pchip(points, curve["ocv_V"], at), np.nan)
    return values


def own_ocv_V(curve: Rows, half: Half, capacity_Ah: float) -> Floats:
    """U in each bin of a half-cycle that has just closed, by the curve then in force."""
    charge_Ah = half["bins"]["charge_Ah"]
    return ocv_at(curve, charge_Ah, 1 + (charge_Ah - half["full_Ah"]) / capacity_Ah, half["gaps"])
