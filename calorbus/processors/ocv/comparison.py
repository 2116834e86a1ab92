"""Holds a reference's points against a cycle's own U."""

import numpy as np

from calorbus.physics.ocv_share import DEPTH, Correction, Evidence, fit_correction
from calorbus.physics.thermodynamics import Floats
from calorbus.physics.voltage_fit import LOSS_EXPONENT
from calorbus.processors.ocv.own_voltages import Loop, by_depth, depth_of
from calorbus.processors.ocv.references import Reference
from calorbus.processors.streaming.accumulators import known_median

_PLACE_STD, _PLACE_STD_PER_DAY = 0.002, 0.001
"""How far the count of charge is off between two cycles, by side reactions, self-discharge and the cycler's error."""
_POINT_STD_V = 0.001
_COMMON_STD, _COMMON_STD_PER_IMBALANCE = 0.01, 0.15
"""The first share's mean error. It is small at equal currents, since then the law of the losses hardly matters."""
_BETWEEN_SHARE, _LEAST_BETWEEN = 0.05, 0.75
"""An OCV lies between the two directions' voltages. If over a quarter of the points do not, they are misplaced."""


def compare(reference: Reference, loop: Loop, nearer: Loop | None) -> Correction | None:
    """The correction of this loop's U, with its whole uncertainty; None if the points cannot be placed on it.

    If a like loop was `nearer` to the reference, the points are moved as the OCV has moved since, so that both
    loops get the same error. The discharge voltage shows that, since it does not depend on where the charge began.
    """
    points = reference["points"]

    def at_points(source: Loop, curve: Floats) -> Floats:
        return np.interp(points["place"], source["place"], curve, left=np.nan, right=np.nan)

    own_V, gap_V, low_V = (at_points(loop, loop[name]) for name in ("ocv_V", "gap_V", "discharge_V"))
    depth = depth_of(loop, points["place"])
    shared = np.isfinite(gap_V) & (depth >= 0) & (depth <= 1)
    is_between = np.abs((points["ocv_V"] - low_V) / gap_V - 0.5) < 0.5 + _BETWEEN_SHARE
    if loop["gaps"] != reference["gaps"] or not shared.any() or is_between[shared].mean() < _LEAST_BETWEEN:
        return None
    aged_V = np.zeros(len(points))
    if nearer and nearer["gaps"] == loop["gaps"]:
        more_loss_V = np.nan_to_num(known_median(gap_V - at_points(nearer, nearer["gap_V"]))) / 2
        aged_V = np.nan_to_num(low_V - at_points(nearer, nearer["discharge_V"]) + more_loss_V)
    days = abs(loop["middle_ns"] - reference["middle_ns"]) / 86400e9
    place_std = np.hypot(reference.get("place_std", _PLACE_STD), _PLACE_STD_PER_DAY * days)
    shift_V = place_std * at_points(loop, np.gradient(loop["ocv_V"], loop["place"]))
    used = shared & is_between
    evidence = Evidence(
        depth=depth[used],
        off=((points["ocv_V"] - own_V + aged_V) / gap_V)[used],
        noise=(np.hypot(_POINT_STD_V, shift_V / 2) / gap_V)[used],  # a curve is not only shifted, but also bent
        shift=(shift_V / gap_V)[used],
        per_volt=(points["side"] / gap_V)[used],
    )
    charge, discharge = np.power(loop["current_A"], LOSS_EXPONENT)
    common_std = _COMMON_STD + _COMMON_STD_PER_IMBALANCE * abs(discharge / (charge + discharge) - 0.5)
    unrelaxed_V = float(np.median(points["unrelaxed_V"]))
    found = fit_correction(evidence, by_depth(loop, loop["std_V"] / loop["gap_V"]), common_std, unrelaxed_V)
    order = np.argsort(depth)
    points_std = np.interp(DEPTH, depth[order], points["std_V"][order]) / by_depth(loop, loop["gap_V"])
    return found._replace(std=np.hypot(found.std, points_std))
