"""The cell's `ocv` table."""

from pathlib import Path

import numpy as np

from calorbus.api import UserError, read_table
from calorbus.physics.thermodynamics import Floats


def read_ocv_table(path: Path) -> dict[str, Floats]:
    """The columns `soc` and `ocv_V`, checked and in order of state of charge."""
    table = read_table(path, ["soc", "ocv_V"])
    order = np.argsort(table["soc"])
    soc, ocv_V = table["soc"][order], table["ocv_V"][order]
    if len(soc) < 2 or not (np.diff(soc) > 0).all() or not np.isfinite(ocv_V).all():
        raise UserError(f"{path}: an OCV table needs two or more rows, each with its own soc. Remove the repeats.")
    if soc[0] < -0.5 or soc[-1] > 1.5:
        raise UserError(f"{path}: column soc runs from {soc[0]:g} to {soc[-1]:g}. Give it from 0 to 1, not in %.")
    if np.abs(ocv_V).max() > 100:
        raise UserError(f"{path}: column ocv_V reaches {ocv_V.max():g}. Give it in volts.")
    return {"soc": soc, "ocv_V": ocv_V}
