"""The galvanostatic intermittent titration technique: what a pulse's overpotential is made of (Huang 2023 fig. 3)."""

import numpy as np

from calorbus.physics.interpolation import pchip
from calorbus.physics.thermodynamics import Floats

__all__ = ["as_branch", "hysteresis_V", "mean_branch", "ocv_on", "overpotential_parts_V"]

Branch = tuple[Floats, Floats]
"""The relaxed voltages of one direction's pulses: rising charge or state of charge, and the OCV there."""
_UNSURE_SHARE, _UNSURE_V = 0.5, 0.002
"""How far the transport part can be from the root of the time, whether it is one fast decay or a slow ramp."""


def overpotential_parts_V(loaded_V: float, released_V: float, relaxed_V: float, direction: int) -> tuple[float, float]:
    """The instant (ohmic) and the slow (transport) part, from the voltage before, at and long after a pulse's end.

    Both are losses, and so positive in either direction.
    """
    return direction * (loaded_V - released_V), direction * (released_V - relaxed_V)


def ocv_on(branch: Branch, charge: Floats) -> Floats:
    """The branch between its points, by PCHIP; NaN beyond them."""
    points, ocv_V = (np.asarray(values, dtype=float) for values in branch)
    at = np.asarray(charge, dtype=float)
    return np.where((points[0] <= at) & (at <= points[-1]), pchip(points, ocv_V, at), np.nan)


def steep_ocv_V(
    done: Floats, loaded_V: Floats, relaxed_V: tuple[float, float], parts_V: tuple[float, float], direction: int
) -> Floats:
    """The OCV within a pulse that crosses a step or a knee, which no curve through the relaxed points can draw.

    `done` is the share of the pulse that had passed at each of `loaded_V`. `relaxed_V` are the OCVs before and after
    the pulse, and `parts_V` its ohmic and transport part. The transport part is taken to grow as the root of the time.
    That is only roughly so, and the result is all NaN unless it is clearly off the line between the two OCVs.
    """
    (before_V, after_V), (ohmic_V, transport_V) = relaxed_V, parts_V
    ocv_V = np.clip(loaded_V - direction * (ohmic_V + transport_V * np.sqrt(done)), min(relaxed_V), max(relaxed_V))
    off_line_V = np.abs(ocv_V - (before_V + done * (after_V - before_V)))
    is_steep = off_line_V.max(initial=0) > _UNSURE_SHARE * abs(transport_V) + _UNSURE_V
    return ocv_V if is_steep else np.full(len(done), np.nan)


def hysteresis_V(charge: float, ocv_V: float, direction: int, opposite: Branch) -> float:
    """Half of the charge OCV less the discharge OCV, at this charge."""
    return direction * (ocv_V - float(ocv_on(opposite, np.array([charge]))[0])) / 2


def mean_branch(first: Branch, second: Branch, charge: Floats) -> Floats:
    """Half-way between two branches. Where only one reaches, it is moved by the nearest known half gap."""
    one, other = ocv_on(first, charge), ocv_on(second, charge)
    both = np.isfinite(one + other)
    half_gap_V = np.interp(charge, charge[both], (other - one)[both] / 2) if both.any() else 0.0
    return np.where(np.isfinite(one), one + half_gap_V, other - half_gap_V)


def as_branch(charge: Floats, ocv_V: Floats) -> Branch:
    """A branch from points in any order. Repeated and unknown points are left out."""
    known = np.isfinite(charge + ocv_V)
    rising, first = np.unique(charge[known], return_index=True)
    return rising, ocv_V[known][first]
