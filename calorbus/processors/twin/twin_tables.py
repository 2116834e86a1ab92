"""A twin on disk: a folder of four small CSV files."""

import dataclasses
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calorbus.api import UserError, read_table
from calorbus.physics.electrothermal import CellModel, Curve, RcPair, Surface, Table
from calorbus.physics.simulation import Limits
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.twin.seen_range import SeenRange

CELL, OCV, RESISTANCE, ENTROPY = "cell.csv", "ocv.csv", "resistance.csv", "entropy.csv"
_CONSTANTS = ("capacity_Ah", "heat_capacity_J_per_K", "resistance_K_per_W")
_OPTIONAL = ("equilibrium_degC", "ocv_degC", "min_V", "max_V", *SeenRange._fields)
_PAIRS = [(f"rc{number}_ohm", f"rc{number}_s") for number in range(1, 5)]


class TwinTables(NamedTuple):
    """What a twin's folder holds. The model has zeros in place of a table that is missing."""

    model: CellModel
    limits: Limits
    equilibrium_degC: float | None
    has_resistance: bool
    has_entropy: bool
    seen: SeenRange


def without_entropy(model: CellModel) -> CellModel:
    """The same cell without reversible heat."""
    return dataclasses.replace(model, dudt_mV_per_K=Curve.level(0.0))


def read_twin(folder: Path) -> TwinTables:
    """Read and check a twin's folder."""
    if not (folder / CELL).is_file():
        raise UserError(
            f"{folder} is not a twin's folder: it has no {CELL}. Make one with: calorbus calibrate twin CAMPAIGN CELL "
            f"--out {folder}"
        )
    given = read_table(folder / CELL, _CONSTANTS, _OPTIONAL)
    cell = {name: float(values[0]) for name, values in given.items() if len(values) == 1 and np.isfinite(values[0])}
    if bad := [name for name in _CONSTANTS if not cell.get(name, 0) > 0]:
        raise UserError(f"{folder / CELL} must have one row, in which {bad[0]} is above zero.")
    ocv = _read(folder / OCV, ["ocv_V"], ["cell_degC"])
    has_resistance, has_entropy = (folder / RESISTANCE).exists(), (folder / ENTROPY).exists()
    series_ohm, rc_pairs = _resistances(folder / RESISTANCE) if has_resistance else (Curve.level(0.0), [])
    entropy = _read(folder / ENTROPY, ["dudt_mV_per_K"], []) if has_entropy else None
    model = CellModel(
        ocv_V=_table(ocv, "ocv_V"),
        dudt_mV_per_K=_curve(entropy, "dudt_mV_per_K") if entropy else Curve.level(0.0),
        series_ohm=series_ohm,
        rc_pairs=rc_pairs,
        ocv_degC=cell.get("ocv_degC", 25.0),
        **{name: cell[name] for name in _CONSTANTS},
    )
    span = float(ocv["soc"].min()), float(ocv["soc"].max())
    limits = Limits(cell.get("min_V", -math.inf), cell.get("max_V", math.inf), *span)
    seen = SeenRange(**{name: cell[name] for name in SeenRange._fields if name in cell})
    return TwinTables(model, limits, cell.get("equilibrium_degC"), has_resistance, has_entropy, seen)


def _read(path: Path, columns: list[str], optional: list[str]) -> dict[str, Floats]:
    table = read_table(path, ["soc", *columns], optional)
    if blank := [name for name, values in table.items() if not np.isfinite(values).all()]:
        raise UserError(f"{path}: column {blank[0]} has empty cells. Fill them in, or remove the column.")
    if not len(table["soc"]) or np.abs(table["soc"] - 0.5).max() > 1:
        raise UserError(f"{path} needs rows whose soc runs from 0 to 1, not in %.")
    places = list(zip(table["soc"], table.get("cell_degC", 0 * table["soc"]), strict=True))
    if len(set(places)) < len(places):
        raise UserError(f"{path}: two rows have the same soc (and cell_degC). Remove the repeats.")
    return table


def _resistances(path: Path) -> tuple[Table, list[RcPair]]:
    table = _read(path, ["series_ohm"], ["cell_degC", *(name for pair in _PAIRS for name in pair)])
    if negative := [name for name, values in table.items() if name.endswith("_ohm") and values.min() < 0]:
        raise UserError(f"{path}: column {negative[0]} has a value below zero. Give resistances as positive.")
    pairs = [(ohm, seconds) for ohm, seconds in _PAIRS if ohm in table or seconds in table]
    for ohm, seconds in pairs:
        if ohm not in table or seconds not in table or table[seconds].min() <= 0:
            raise UserError(f"{path}: an RC pair needs both {ohm} and {seconds}, its time constant, above zero.")
    return _table(table, "series_ohm"), [RcPair(_table(table, ohm), _table(table, seconds)) for ohm, seconds in pairs]


def _table(table: dict[str, Floats], name: str) -> Table:
    temperatures = np.unique(table.get("cell_degC", []))
    if len(temperatures) < 2:
        return _curve(table, name)
    parts = ({key: table[key][table["cell_degC"] == degC] for key in ("soc", name)} for degC in temperatures)
    return Surface(temperatures.tolist(), [_curve(part, name) for part in parts])


def _curve(table: dict[str, Floats], name: str) -> Curve:
    order = np.argsort(table["soc"])
    return Curve(table["soc"][order].tolist(), table[name][order].tolist())
