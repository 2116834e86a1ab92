"""Points of U that are better than a cycle's own voltages: from a GITT, a slower run or a table."""

from typing import Any

import numpy as np

from calorbus.api import Rows
from calorbus.physics.gitt import Branch, as_branch, steep_ocv_V
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.ocv.in_force import GITT
from calorbus.processors.streaming.halves import Half

Reference = dict[str, Any]
"""`points` has `place`, `ocv_V`, `std_V`, and `side`: the direction of the pulse before the point, or 0.

It also has an `origin`, the `gaps` of the count that places it, and the time `middle_ns` at which it was measured.
"""
MEASURED_STD_V = 0.003
"""Of a GITT or a table. Rests of half an hour leave about this much relaxation."""
_MOST_POINTS = 50
"""More would only cost time: the correction that they give is smooth."""


def reference(origin: str, points: Rows, gaps: int, middle_ns: int, **more: float) -> Reference:
    """A reference with no more points than are needed."""
    kept = np.unique(np.linspace(0, len(points) - 1, _MOST_POINTS).round().astype(np.int64))
    return {"origin": origin, "points": points[kept], "gaps": gaps, "middle_ns": middle_ns, **more}


def plain_points(place: Floats, ocv_V: Floats, std_V: Floats | float) -> Rows:
    """The known points of a curve that stands for both directions."""
    points = Rows(np.zeros(len(place)), place=place, ocv_V=ocv_V, std_V=std_V, side=0, unrelaxed_V=0.0)
    return points[np.isfinite(points["ocv_V"] + points["std_V"])]


def gitt_reference(pulses: Rows, gaps: int, capacity_Ah: float, earlier: Reference | None) -> Reference:
    """One direction's relaxed voltages, joined to the `earlier` ones if those are of the same check-up."""
    points = Rows(
        pulses.time_ns,
        place=pulses["charge_Ah"] / capacity_Ah,
        ocv_V=pulses["ocv_V"],
        std_V=MEASURED_STD_V,
        side=pulses["direction"],
        unrelaxed_V=np.nan_to_num(pulses["ocv_std_V"]),
    )
    found = reference(GITT, points, gaps, int(np.median(pulses.time_ns)))
    if earlier:
        found["points"] = Rows.concat([earlier["points"], found["points"]])
        found["middle_ns"] = (earlier["middle_ns"] + found["middle_ns"]) // 2
    return found


def gitt_branch(pulses: Rows, half: Half, capacity_Ah: float) -> Branch:
    """One direction's OCV against the place. Across a step or a knee, the voltage under load gives its shape."""
    starts_Ah = pulses["charge_Ah"] - pulses["pulse_Ah"]
    charge_Ah, ocv_V = [starts_Ah[:1], pulses["charge_Ah"]], [pulses["start_ocv_V"][:1], pulses["ocv_V"]]
    bins = half["bins"]
    for index in range(len(pulses)):
        pulse = {name: column[index] for name, column in pulses.columns.items()}
        done = (bins["charge_Ah"] - starts_Ah[index]) / pulse["pulse_Ah"]
        within = (done > 0) & (done < 1)
        relaxed_V, parts_V = (pulse["start_ocv_V"], pulse["ocv_V"]), (pulse["ohmic_V"], pulse["transport_V"])
        charge_Ah.append(bins["charge_Ah"][within])
        ocv_V.append(steep_ocv_V(done[within], bins["voltage_V"][within], relaxed_V, parts_V, pulse["direction"]))
    return as_branch(np.concatenate(charge_Ah) / capacity_Ah, np.concatenate(ocv_V))
