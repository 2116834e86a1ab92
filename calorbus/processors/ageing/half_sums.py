"""Running sums over one half-cycle."""

from typing import Any

import numpy as np

from calorbus.api import Rows
from calorbus.physics.thermodynamics import Floats

Sums = dict[str, Any]
MEANS = ("heat_W", "reversible_W", "irreversible_W", "degC")
_LEAST_COVERAGE = 0.95
_PAUSE_NS = 60 * 10**9
_CLASSES, _CLASSES_PER_E, _CLASS_OF_1_A = 320, 10, 220
"""Currents are sorted into classes 10 % wide, from below 1 nA to above 10 kA."""


def no_sums() -> Sums:
    """The sums of a half-cycle that has no rows yet."""
    sums: Sums = dict.fromkeys(
        ["Ah", "Wh", "net_Ah", "net_Wh", "load_s", *MEANS, *(f"{name}_s" for name in MEANS)], 0.0
    )
    sums |= {"peak_degC": np.nan, "peak_internal_degC": np.nan, "limit_V": np.nan}
    sums |= {"pauses": 0, "last_load": None, "broken": False, "resting": False}
    return sums | {"class_Ah": np.zeros(_CLASSES), "class_s": np.zeros(_CLASSES)}


def add_rows(sums: Sums, rows: Rows, half: int) -> None:
    """Rows have `moved_Ah`, `moved_Wh`, `span_s` and `gap` for the interval that each of them ends."""
    net_Ah, net_Wh = (_running(sums[f"net_{unit}"], half * rows[f"moved_{unit}"]) for unit in ("Ah", "Wh"))
    sums["net_Ah"], sums["net_Wh"] = float(net_Ah[-1]), float(net_Wh[-1])
    furthest = net_Ah.argmax()
    if net_Ah[furthest] > sums["Ah"]:
        sums["Ah"], sums["Wh"] = float(net_Ah[furthest]), float(net_Wh[furthest])
    sums["broken"] |= bool(rows["gap"].any())
    sums["resting"] = bool(rows["direction"][-1] == 0)
    for peak, name in (("peak_degC", "degC"), ("peak_internal_degC", "internal_degC")):
        if name in rows:
            sums[peak] = float(np.fmax.reduce(rows[name], initial=sums[peak]))
    loaded = rows["direction"] == half
    if not loaded.any():
        return
    rows = rows if loaded.all() else rows[loaded]
    span_s, voltage_V = rows["span_s"], rows["voltage_V"]
    sums["load_s"] = _add(sums["load_s"], span_s)
    sums["limit_V"] = float((np.fmax if half > 0 else np.fmin).reduce(voltage_V, initial=sums["limit_V"]))
    for name in (name for name in MEANS if name in rows):
        known = np.isfinite(rows[name])
        if known.any():
            sums[name] = _add(sums[name], (rows[name] * span_s)[known])
            sums[f"{name}_s"] = _add(sums[f"{name}_s"], span_s[known])
    last_ns, last_step = sums["last_load"] or (rows.time_ns[0], rows["step"][0])
    resumed = (np.diff(rows["step"], prepend=last_step) > 0) & (np.diff(rows.time_ns, prepend=last_ns) >= _PAUSE_NS)
    sums["pauses"] += int(resumed.sum())
    sums["last_load"] = (int(rows.time_ns[-1]), float(rows["step"][-1]))
    current_A = np.fmax(np.abs(rows["current_A"]), 1e-12)
    classes = np.clip(np.log(current_A) * _CLASSES_PER_E + _CLASS_OF_1_A + 0.5, 0, _CLASSES - 1).astype(np.int64)
    np.add.at(sums["class_Ah"], classes, current_A * span_s / 3600)
    np.add.at(sums["class_s"], classes, span_s)


def hand_over(ended: Sums, following: Sums) -> None:
    """Short pulses open a half-cycle only once they add up. What they moved until then is the new half's."""
    for unit in ("Ah", "Wh"):
        following[f"net_{unit}"] += float(np.nan_to_num(ended[unit] - ended[f"net_{unit}"]))


def mean_under_load(sums: Sums, name: str) -> float:
    """NaN unless it is known nearly all the time."""
    covered = sums[f"{name}_s"] >= _LEAST_COVERAGE * sums["load_s"] > 0 and not sums["broken"]
    return sums[name] / sums[f"{name}_s"] if covered else np.nan


def usual_current_A(sums: Sums) -> float:
    """The current above which a quarter of the charge moves: for CC-CV, that of the CC part."""
    passed_Ah = np.cumsum(sums["class_Ah"])
    if not passed_Ah[-1]:
        return np.nan
    usual = int(np.searchsorted(passed_Ah, 0.75 * passed_Ah[-1]))
    return float(3600 * sums["class_Ah"][usual] / sums["class_s"][usual])


def _running(total: float, values: Floats) -> Floats:
    """Strictly in order, so that the last digit does not depend on where the rows were cut."""
    return np.cumsum(np.concatenate([[total], values]))


def _add(total: float, values: Floats) -> float:
    return float(_running(total, values)[-1])
