"""Running sums over one half-cycle."""

from typing import Any, NamedTuple

import numpy as np

from calorbus.api import Rows
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.ocv.in_force import ocv_at

Sums = dict[str, Any]
_LEAST_COVERAGE = 0.95
_OCV_POINTS, _LEAST_OCV_COVERAGE = 400, 0.98
"""The OCV is steep at its ends, so only the little that a coarse log misses there may be taken as level."""
_PAUSE_NS = 60 * 10**9
_CLASSES, _CLASSES_PER_E, _CLASS_OF_1_A = 320, 10, 220
"""Currents are sorted into classes 10 % wide, from below 1 nA to above 10 kA."""


class HalfFigures(NamedTuple):
    """What `cycles` gives for each half. The three heats are means over the time under load."""

    capacity_Ah: float
    energy_Wh: float
    mean_V: float
    current_A: float
    load_s: float
    peak_degC: float
    heat_W: float
    irreversible_W: float
    reversible_W: float


def no_sums() -> Sums:
    """The sums of a half-cycle that has no rows yet."""
    sums: Sums = dict.fromkeys(["Ah", "Wh", "net_Ah", "net_Wh", "load_s", "degC", "degC_s"], 0.0)
    sums |= dict.fromkeys(["put_in_Wh", "any_load_s", "heat_J", "heat_s", "last_step_Ah", "last_step_V"], 0.0)
    sums |= {"peak_degC": np.nan, "peak_internal_degC": np.nan, "limit_V": np.nan, "last_V": np.nan}
    sums |= {"pauses": 0, "last_load": None, "broken": False, "resting": False, "from_Ah": None, "end": None}
    return sums | {"class_Ah": np.zeros(_CLASSES), "class_s": np.zeros(_CLASSES)}


def add_rows(sums: Sums, rows: Rows, half: int) -> None:
    """Rows have `moved_Ah`, `moved_Wh`, `span_s` and `gap` for the interval that each of them ends."""
    _add_heat(sums, rows, half)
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
    steps_V = np.nan_to_num(np.abs(np.diff(voltage_V[-2:], prepend=sums["last_V"])))
    sums["last_step_V"], sums["last_V"] = float(steps_V[-1]), float(voltage_V[-1])
    sums["last_step_Ah"] = abs(float(rows["moved_Ah"][-1]))
    if "degC" in rows:
        known = np.isfinite(rows["degC"])
        sums["degC"] = _add(sums["degC"], (rows["degC"] * span_s)[known])
        sums["degC_s"] = _add(sums["degC_s"], span_s[known])
    last_ns, last_step = sums["last_load"] or (rows.time_ns[0], rows["step"][0])
    resumed = (np.diff(rows["step"], prepend=last_step) > 0) & (np.diff(rows.time_ns, prepend=last_ns) >= _PAUSE_NS)
    sums["pauses"] += int(resumed.sum())
    sums["last_load"] = (int(rows.time_ns[-1]), float(rows["step"][-1]))
    current_A = np.fmax(np.abs(rows["current_A"]), 1e-12)
    classes = np.clip(np.log(current_A) * _CLASSES_PER_E + _CLASS_OF_1_A + 0.5, 0, _CLASSES - 1).astype(np.int64)
    np.add.at(sums["class_Ah"], classes, current_A * span_s / 3600)
    np.add.at(sums["class_s"], classes, span_s)


def _add_heat(sums: Sums, rows: Rows, half: int) -> None:
    """The electrical energy and the heat, also of short pulses against the half-cycle's direction."""
    if sums["from_Ah"] is None:
        sums["from_Ah"] = float(rows["charge_Ah"][0] - rows["moved_Ah"][0])
    sums["end"] = [float(rows[name][-1]) for name in ("charge_Ah", "soc", "gaps")]
    span_s, loaded = rows["span_s"], rows["direction"] != 0
    sums["put_in_Wh"] = _add(sums["put_in_Wh"], rows["moved_Wh"])
    sums["any_load_s"] = _add(sums["any_load_s"], span_s[loaded])
    if "heat_W" in rows:
        # Smoothing carries some of a pulse's heat into the rests around it, as it does some of its current.
        is_beside_load = (rows["mean_current_A"] * half > 0) & (span_s < rows["window_s"])
        known = np.isfinite(rows["heat_W"])
        sums["heat_J"] = _add(sums["heat_J"], (rows["heat_W"] * span_s)[known & (loaded | is_beside_load)])
        sums["heat_s"] = _add(sums["heat_s"], span_s[known & loaded])


def hand_over(ended: Sums, following: Sums) -> None:
    """Short pulses open a half-cycle only once they add up. What they moved until then is the new half's."""
    for unit in ("Ah", "Wh"):
        following[f"net_{unit}"] += float(np.nan_to_num(ended[unit] - ended[f"net_{unit}"]))


def figures(sums: Sums, ocv: Rows, capacity_Ah: float | None) -> HalfFigures:
    """The half-cycle's figures, with its heat split by this curve of `ocv_curve`. Those of a broken one are NaN."""
    known = 1.0 if sums["Ah"] > 0 and sums["load_s"] and not sums["broken"] else np.nan
    heat_W = _mean(sums["heat_J"], sums["heat_s"], sums["any_load_s"]) * known
    irreversible_W = _irreversible_W(sums, ocv, capacity_Ah) if known == 1 and capacity_Ah else np.nan
    return HalfFigures(
        capacity_Ah=sums["Ah"] * known,
        energy_Wh=sums["Wh"] * known,
        mean_V=sums["Wh"] / (sums["Ah"] * known),
        current_A=usual_current_A(sums),
        load_s=sums["load_s"] * known,
        peak_degC=sums["peak_degC"],
        heat_W=heat_W,
        irreversible_W=irreversible_W,
        reversible_W=heat_W - irreversible_W,
    )


def mean_degC(sums: Sums) -> float:
    """The mean temperature under load."""
    return _mean(sums["degC"], sums["degC_s"], sums["load_s"])


def _mean(total: float, known_s: float, whole_s: float) -> float:
    """NaN unless it is known nearly all the time."""
    return total / known_s if known_s >= _LEAST_COVERAGE * whole_s > 0 else np.nan


def _irreversible_W(sums: Sums, ocv: Rows, capacity_Ah: float) -> float:
    """The energy that was put in, less what the OCV says was stored. No smoothing enters, so pulses do no harm."""
    to_Ah, to_soc, gaps = sums["end"]
    charge_Ah = sums["from_Ah"] + (to_Ah - sums["from_Ah"]) * (np.arange(_OCV_POINTS) + 0.5) / _OCV_POINTS
    ocv_V = ocv_at(ocv, charge_Ah, to_soc + (charge_Ah - to_Ah) / capacity_Ah, gaps)
    known = np.flatnonzero(np.isfinite(ocv_V))
    if len(known) < _LEAST_OCV_COVERAGE * _OCV_POINTS:
        return np.nan
    stored_Wh = np.interp(np.arange(_OCV_POINTS), known, ocv_V[known]).mean() * (to_Ah - sums["from_Ah"])
    lost_Wh = sums["put_in_Wh"] - stored_Wh
    return float(3600 * lost_Wh / sums["any_load_s"]) if lost_Wh >= 0 else np.nan  # `heat_split` reports that fault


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
