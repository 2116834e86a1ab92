"""What a charge and a discharge say about U by themselves."""

from typing import Any

import numpy as np

from calorbus.api import Rows
from calorbus.physics.entropy_band import OCV_SHARE_OF_ERROR, model_std_V
from calorbus.physics.ocv_share import DEPTH
from calorbus.physics.thermodynamics import Floats
from calorbus.physics.voltage_fit import LOSS_EXPONENT, VoltageFit, fit_voltage
from calorbus.processors.streaming.halves import Half, usual_current_A

Loop = dict[str, Any]
"""A charge and a discharge over the same range. Its curves lie on `place`: the counted charge over the capacity.

`ocv_V` is the first U, between `charge_V` and `discharge_V`, and `std_V` its uncertainty. `gap_V` is the distance
between the two directions; NaN where one is missing. The discharge runs from the place `top` down to `bottom`.
"""
GATHERED = ("current_A", "voltage_V", "drive")
_KNEE_STD = 0.2
"""As a share of the gap. Where the discharge voltage collapses, U could be anywhere in the gap's upper half."""
_SETTLING = 0.03
"""A half-cycle takes this much of the capacity to build up its losses."""


def with_drive(rows: Rows) -> Rows:
    """The cycler's rows, ready to be gathered. A short pulse against the half-cycle's direction is part of it."""
    drive = np.sign(rows["current_A"]) * np.abs(rows["current_A"]) ** LOSS_EXPONENT
    return Rows(rows.time_ns, rows.columns, drive=drive, direction=rows["half"] * np.abs(rows["direction"]))


def loop_of(charge: Half, discharge: Half, capacity_Ah: float) -> Loop | None:
    """None unless the charge voltage lies above the discharge voltage, as it must."""
    bins = Rows.concat([charge["bins"], discharge["bins"]])
    steady_A = np.sign(bins["drive"]) * np.abs(bins["drive"]) ** (1 / LOSS_EXPONENT)
    half = np.repeat([1, -1], [len(charge["bins"]), len(discharge["bins"])])
    fit = fit_voltage(bins["charge_Ah"] / capacity_Ah, steady_A, bins["voltage_V"], half)
    gap_V = np.where(fit.half_gap_V > 0, 2 * fit.half_gap_V, np.nan)
    if np.isfinite(gap_V).sum() < max(3, np.isfinite(fit.half_gap_V).sum() / 2):
        return None
    bottom, top = discharge["bins"]["charge_Ah"][[0, -1]] / capacity_Ah
    charged_from = charge["bins"]["charge_Ah"][0] / capacity_Ah
    if charged_from > bottom + _SETTLING:  # as after a fast discharge; other cycles have their full losses there
        gap_V[fit.soc < charged_from + _SETTLING] = np.nan
    if np.isfinite(gap_V).sum() < 3:
        return None
    std_V = OCV_SHARE_OF_ERROR * model_std_V(fit.soc, fit.ocv_V, gap_V / 2)
    return {
        "place": fit.soc,
        "ocv_V": fit.ocv_V,
        "charge_V": fit.charge_V,
        "discharge_V": fit.discharge_V,
        "gap_V": gap_V,
        "std_V": np.where(np.isfinite(std_V), std_V, _KNEE_STD * gap_V),
        "usual_gap_V": float(np.nanmedian(gap_V)),
        "top": float(top),
        "bottom": float(bottom),
        "current_A": [abs(usual_current_A(half)) for half in (charge, discharge)],
        "gaps": discharge["gaps"],
        "middle_ns": (min(charge["start_ns"], discharge["start_ns"]) + discharge["end_ns"]) // 2,
    }


def depth_of(loop: Loop, place: Floats) -> Floats:
    """0 at the start of the loop's discharge, and 1 at its end."""
    return (loop["top"] - place) / (loop["top"] - loop["bottom"])


def by_depth(loop: Loop, curve: Floats) -> Floats:
    """One of the loop's curves at each `DEPTH`; level where it is not known."""
    known = np.isfinite(curve)
    return np.interp(DEPTH, depth_of(loop, loop["place"][known])[::-1], curve[known][::-1])


def on_soc(loop: Loop, full: float) -> VoltageFit:
    """The loop against state of charge, given the place of a full charge."""
    return VoltageFit(1 + loop["place"] - full, loop["ocv_V"], loop["charge_V"], loop["discharge_V"])
