"""A twin's tables, from what a campaign has measured on one of its cells."""

from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from calorbus.api import Cell, Rows, UserError
from calorbus.calibration.stored_cell import StoredCell, best_profile, curve_for
from calorbus.calibration.twin_cycles import cycle_rows, one_of_each_kind
from calorbus.physics.prediction import USUAL_ACTIVATION_K, arrhenius, fit_activation_K, fit_resistances
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.streaming.accumulators import known_mean
from calorbus.processors.twin.seen_range import SeenRange
from calorbus.processors.twin.twin_tables import CELL, ENTROPY, OCV, RESISTANCE
from calorbus.runtime.campaign.campaign import Campaign

Table = dict[str, Any]
Tables = dict[str, Table]
"""Each table's columns, by the name of its file."""
Entropy = Literal["auto", "profile", "potentiometric"]
_FEWEST_LOADED_ROWS = 20
_BETWEEN_CYCLES_S = 60.0
"""Cycles are fitted end to end, this far apart: too far for a step of the current between them to count."""
_LEAST_SPREAD_K = 5.0
"""The activation energy is fitted if the cycles differ this much at equal charge; else the OCV's error decides it."""
_GAS_CONSTANT_KJ = 8.314e-3
_COLDER_K, _WARMER_K, _TABLE_STEP_K = 20, 40, 5
_GOOD_POINTS, _GOOD_SPAN = 8, 0.7
"""Potentiometric points are more accurate than a profile from heat, and preferred once they are enough for a curve."""


class MeasuredTwin(NamedTuple):
    """A twin as a campaign shows it."""

    tables: Tables
    origins: dict[str, str]
    """For each table, where it came from or why there is none."""
    surroundings_degC: float
    """Where the resting cell would have settled in the twin's own cycle; NaN if that is not known."""


def measure_twin(
    campaign: Campaign, cell: str, cycle: int | None, *, needs_resistance: bool = True, entropy: Entropy = "auto"
) -> MeasuredTwin:
    """The twin of one cycle; by default, that of the latest ordinary one with all other rates and temperatures."""
    stored = StoredCell(campaign, cell)
    if cell not in campaign.cells:
        fix = "Put it back, with the cell's capacity_Ah."
        raise UserError(f"{campaign.path} no longer has a table [cells.{cell}]. {fix}")
    try:
        found = _measure(stored, campaign.cells[cell], cycle, entropy)
        if needs_resistance and RESISTANCE not in found.tables:
            raise UserError(f"There are no resistances: {found.origins[RESISTANCE]}. Choose with --cycle.")
    except UserError as error:
        raise UserError(f"{campaign.path}, cell '{cell}': {error}") from None
    return found


def _measure(stored: StoredCell, cell: Cell, only_cycle: int | None, entropy: Entropy) -> MeasuredTwin:
    if not cell.capacity_Ah:
        raise UserError("A twin needs the cell's capacity_Ah. Give it, and run the campaign again.")
    own = only_cycle or _latest_ordinary_cycle(stored)
    numbers = [own] if only_cycle else one_of_each_kind(stored, own)
    cycles = {number: cycle_rows(stored, number, cell.capacity_Ah, cell.lead_resistance_ohm) for number in numbers}
    if not len(cycles[own]):
        raise UserError(f"Cycle {own} is missing, has a gap or has no known state of charge. Choose with --cycle.")
    thermal = _thermal_model(stored, cycles[own].time_ns[-1])
    cycles = {n: rows for n, rows in cycles.items() if n == own or (len(rows) and np.isfinite(rows["cell_degC"]).all())}
    ocv, ocv_degC = _ocv_for(stored, cycles)

    constants = {name: thermal[name][0] for name in ("heat_capacity_J_per_K", "resistance_K_per_W", "equilibrium_degC")}
    constants |= {"ocv_degC": ocv_degC, **_ranges(Rows.concat(cycles.values()))}
    tables: Tables = {
        CELL: {"capacity_Ah": cell.capacity_Ah} | {name: each for name, each in constants.items() if np.isfinite(each)},
        OCV: {"soc": ocv["soc"], "ocv_V": ocv["ocv_V"]},
    }
    origins = {
        CELL: f"thermal model {thermal['origin'][0]}",
        OCV: f"{ocv['origin'][0]} of cycle {ocv['cycle'][0]}" if ocv["cycle"][0] else ocv["origin"][0],
    }
    tables[ENTROPY], origins[ENTROPY] = _entropy(stored, own, entropy)
    tables[RESISTANCE], origins[RESISTANCE] = _resistances(cycles, tables, ocv_degC)
    surroundings_degC = _surroundings_degC(stored.measured("ambient_degC", own), thermal)
    return MeasuredTwin({name: table for name, table in tables.items() if table}, origins, surroundings_degC)


def write_twin(folder: Path, tables: Tables) -> None:
    """Save the tables as CSV files. A twin that is there already is never overwritten."""
    existing = [name for name in (CELL, OCV, RESISTANCE, ENTROPY) if (folder / name).exists()]
    if existing:
        raise UserError(f"{folder / existing[0]} exists already, and may be in use. Give --out a new folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, table in tables.items():
            values = np.column_stack(np.broadcast_arrays(*table.values()))
            np.savetxt(folder / name, values, "%.7g", ",", header=",".join(table), comments="")
    except OSError as error:
        raise UserError(f"{folder} cannot be written ({error.strerror}). Give --out another folder.") from None


def _latest_ordinary_cycle(stored: StoredCell) -> int:
    cycles = stored.ordinary_cycles()
    if not len(cycles):
        raise UserError("A twin needs a charge and a discharge, and this cell has finished no cycle yet.")
    return int(cycles["cycle"][-1])


def _thermal_model(stored: StoredCell, time_ns: int) -> Rows:
    """The row that was in force at that time."""
    models = stored.rows("thermal_model")
    index = max(int(np.searchsorted(models.time_ns, time_ns, "right")) - 1, 0)
    model = models[index : index + 1]
    if not len(model) or np.isnan(model["heat_capacity_J_per_K"][0] + model["resistance_K_per_W"][0]):
        raise UserError("A twin needs the cell's thermal model, which is not known in this cycle. Its events say why.")
    return model


def _ocv_for(stored: StoredCell, cycles: dict[int, Rows]) -> tuple[Rows, float]:
    """The OCV of the slowest of the cycles that have one, since its losses are the least; and its temperature."""
    curves = stored.rows("ocv_curve")
    if not len(curves):
        raise UserError("A twin needs an OCV curve: a GITT, an `ocv` table, or a charge and discharge of equal range.")
    found = {number: curve_for(curves, number, "origin") for number in cycles}
    widest = max(np.ptp(curve["soc"]) for curve in found.values())
    whole = (number for number, curve in found.items() if np.ptp(curve["soc"]) > 0.9 * widest)
    slowest = min(whole, key=lambda n: (found[n]["cycle"][0] != n, np.abs(cycles[n]["current_A"]).max().round(2)))
    rows = cycles[slowest]
    return found[slowest], known_mean(rows["cell_degC"][rows["current_A"] != 0])


def _ranges(rows: Rows) -> dict[str, float]:
    loaded_degC = rows["cell_degC"][(rows["current_A"] != 0) & np.isfinite(rows["cell_degC"])]
    ends_degC = (loaded_degC.min(), loaded_degC.max()) if len(loaded_degC) else ()
    seen = SeenRange(rows["current_A"].min(), rows["current_A"].max(), *ends_degC)
    return {"min_V": rows["voltage_V"].min(), "max_V": rows["voltage_V"].max(), **seen._asdict()}


def _entropy(stored: StoredCell, cycle: int, wanted: Entropy) -> tuple[Table, str]:
    profile, points = best_profile(stored.profiles(), cycle), _potentiometric_points(stored.rows("potentiometric"))
    if wanted == "potentiometric" and len(points) < 2:
        raise UserError("There are no potentiometric points at two known states of charge. Leave out --entropy.")
    is_curve = len(points) >= _GOOD_POINTS and np.ptp(points["soc"]) >= _GOOD_SPAN
    if wanted == "potentiometric" or (wanted == "auto" and (is_curve or (len(points) > 1 and not len(profile)))):
        rows, origin = points, f"{len(points)} potentiometric points"
    elif len(profile):
        rows, origin = profile, f"the {profile['method'][0]} profile of cycle {profile['cycle'][0]}"
    else:
        return {}, "none, since there is no usable entropy profile; reversible heat is left out"
    return {"soc": rows["soc"], "dudt_mV_per_K": rows["dudt_mV_per_K"]}, origin


def _potentiometric_points(points: Rows) -> Rows:
    """In order of state of charge; of those in the same percent, the latest."""
    if not len(points):
        return points
    newest_first = points[np.flatnonzero(np.isfinite(points["soc"]))[::-1]]
    return newest_first[np.unique(newest_first["soc"].round(2), return_index=True)[1]]


def _resistances(cycles: dict[int, Rows], tables: Tables, ocv_degC: float) -> tuple[Table, str]:
    """One set of resistances against state of charge, times a factor that falls as the cell warms."""
    rows, names = Rows.concat(cycles.values()), f"cycle{'s' * (len(cycles) > 1)} {', '.join(map(str, sorted(cycles)))}"
    steps_s = [np.r_[_BETWEEN_CYCLES_S, np.diff(each.time_ns) / 1e9] for each in cycles.values()]
    reference_degC = float(np.nan_to_num(ocv_degC, nan=25.0))
    cell_degC = np.nan_to_num(rows["cell_degC"], nan=reference_degC)
    ocv_V = np.interp(rows["soc"], tables[OCV]["soc"], tables[OCV]["ocv_V"], left=np.nan, right=np.nan)
    if tables[ENTROPY]:
        ocv_V += np.interp(rows["soc"], *tables[ENTROPY].values()) / 1000 * (cell_degC - reference_degC)
    if np.count_nonzero(np.isfinite(ocv_V) & (rows["current_A"] != 0)) < _FEWEST_LOADED_ROWS:
        return {}, f"none, since there are too few rows under load in {names}"

    log = (np.cumsum(np.concatenate(steps_s)), rows["current_A"], rows["voltage_V"], rows["soc"], ocv_V)
    activation_K, how = USUAL_ACTIVATION_K, "assumed, since no two cycles differ in temperature"
    if _spread_K(cycles) >= _LEAST_SPREAD_K:
        activation_K, how = fit_activation_K(*log, cell_degC), "fitted"
    fit = fit_resistances(*log, arrhenius(cell_degC, reference_degC, activation_K))
    origin = (
        f"fitted to the voltage of {names} within {1000 * fit.misfit_V:.1f} mV RMS, with an activation energy of "
        f"{_GAS_CONSTANT_KJ * activation_K:.0f} kJ/mol ({how})"
    )
    coldest_degC = _TABLE_STEP_K * ((cell_degC.min() - _COLDER_K) // _TABLE_STEP_K)
    table_degC = np.arange(coldest_degC, cell_degC.max() + _WARMER_K, _TABLE_STEP_K)
    return _at_each_temperature(fit.columns, table_degC, arrhenius(table_degC, reference_degC, activation_K)), origin


def _spread_K(cycles: dict[int, Rows]) -> float:
    """How far apart the cycles' mean temperatures on discharge are."""
    means_degC = np.array([known_mean(rows["cell_degC"][rows["current_A"] < 0]) for rows in cycles.values()])
    return float(np.ptp(means_degC[np.isfinite(means_degC)])) if np.isfinite(means_degC).any() else 0.0


def _at_each_temperature(columns: Table, cell_degC: Floats, factors: Floats) -> Table:
    count = len(columns["soc"])
    table = {name: np.tile(np.broadcast_to(values, count), len(factors)) for name, values in columns.items()}
    table |= {name: table[name] * np.repeat(factors, count) for name in table if name.endswith("_ohm")}
    return {"soc": table.pop("soc"), "cell_degC": np.repeat(cell_degC, count), **table}


def _surroundings_degC(ambient: Rows, thermal: Rows) -> float:
    if not len(ambient):
        return float(thermal["equilibrium_degC"][0])
    return float(np.nanmedian(ambient["ambient_degC"])) + float(np.nan_to_num(thermal["ambient_offset_K"][0]))
