"""The tables of a cell's two electrodes, for `half_cells`."""

from pathlib import Path

import numpy as np

from calorbus.api import UserError, read_table
from calorbus.physics.fingerprint import HalfCell

OCV, DUDT = "ocv_V", "dudt_mV_per_K"
_CAPACITY = "capacity_mAh_per_g"
_LEAST_ROWS = 5
_LAYERED_OXIDE_FROM_MAH_PER_G, _LAYERED_OXIDE_MAH_PER_G = 175.0, 275.0
"""Of the usual positive electrodes, only NMC, NCA and LCO give more than LFP's 170 mAh/g. They all hold about 275."""


def read_electrode(path: Path) -> dict[str, HalfCell]:
    """Each curve that the table has, by the name of its column, checked and in order of capacity."""
    table = read_table(path, [_CAPACITY], optional=[OCV, DUDT])
    order = np.argsort(table[_CAPACITY])
    curves = {}
    for name in (OCV, DUDT):
        if name in table and len(known := order[np.isfinite(table[name][order])]):
            curves[name] = HalfCell(table[_CAPACITY][known], table[name][known])
    if not curves:
        raise UserError(f"{path} has neither {OCV} nor {DUDT}. Add the electrode's curve under one of these names.")
    for curve in curves.values():
        if len(curve.capacity_mAh_per_g) < _LEAST_ROWS or not (np.diff(curve.capacity_mAh_per_g) > 0).all():
            raise UserError(f"{path}: a half-cell table needs five or more whole rows, each with its own capacity.")
    if DUDT in curves and np.nanmax(np.abs(table[DUDT])) > 5:
        raise UserError(f"{path}: {DUDT} is too large. If it is entropy in J/mol/K, divide it by 96.485.")
    if OCV in curves and np.nanmax(np.abs(table[OCV])) > 10:
        raise UserError(f"{path}: column {OCV} reaches {np.nanmax(table[OCV]):g}. Give it in volts.")
    return curves


def emptied_at_mAh_per_g(positive: HalfCell) -> float:
    """The capacity at which the positive electrode would have no lithium left. A layered oxide never gets there."""
    end = float(positive.capacity_mAh_per_g[-1])
    return max(end, _LAYERED_OXIDE_MAH_PER_G) if end > _LAYERED_OXIDE_FROM_MAH_PER_G else end
