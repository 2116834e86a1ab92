"""Values that no cell gives: the codes of open channels, and the signs of a wrong unit."""

import numpy as np

from calorbus.api import Rows
from calorbus.api.limits import OVERLOAD, POSSIBLE_DEGC
from calorbus.delimited.units import Unit
from calorbus.plugins.files.column_mapping import ColumnMapping, Values
from calorbus.plugins.files.columns import MEASURED
from calorbus.plugins.files.header import Header, unit_fix
from calorbus.plugins.files.problems import Notes
from calorbus.plugins.files.temperatures import readings
from calorbus.plugins.files.time.parse import Times

_MOST_MODULE_V = 100.0
"""Above this, a value may be a half-cell's millivolts."""
_MOST_PACK_V = 1000.0
"""Above this, a value is most likely a cell's millivolts."""


def without_overloads(
    name: str, take: ColumnMapping, column: Values, line_word: str, lines: Times, notes: Notes
) -> Values:
    """NaN where a channel was open or overloaded."""
    low, high = take.possible or (POSSIBLE_DEGC if name.endswith("_degC") else (-OVERLOAD, OVERLOAD))
    is_code = (column < low) | (column > high)
    if not len(beyond := np.flatnonzero(is_code)):
        return column
    where = f"{line_word.capitalize()} {lines[beyond[0]]}"
    cause = "as an open or overloaded channel does, or a column in another unit"
    problem = f"{name} reads {column[beyond[0]]:.6g}, {cause}; it is left unknown."
    notes.fault(f"overload {name}", f"{where}: {problem}", "open_channel", len(beyond))
    return np.where(is_code, np.nan, column)


def watch_voltage(voltage_V: Values, mapping: ColumnMapping, notes: Notes) -> None:
    """Warn once of a voltage that is high for a module, unless the user has given its unit."""
    if not mapping.vouched and (np.abs(voltage_V) > _MOST_MODULE_V).any():
        advice = f"Say whether that is V or mV, for example: {unit_fix('voltage_V', 'V')}."
        notes.once("warning", f"The voltage goes beyond {_MOST_MODULE_V:.0f} V. {advice}", "high_voltage")


def check_ranges(header: Header, fields: dict[str, ColumnMapping], rows: Rows) -> None:
    """Refuse first rows that are far from what their unit allows."""
    for name, mapping in fields.items():
        place, unit = next(iter(mapping.units.items()))
        known = rows[name][np.isfinite(rows[name])]
        if name.endswith("_degC") and unit.offset:  # in the rows, impossible values are unknown by now
            known = unit.convert(readings(header.numbers(place), unit), mapping.to)
        if not len(known) or mapping.vouched or name not in MEASURED:
            continue
        if name == "voltage_V":
            likely = _likely_voltage_unit(known, unit, is_stated=bool(header.unit(place)))
        else:
            likely = _likely_temperature_unit(known, unit) if name.endswith("_degC") else None
        if likely:
            pack = f"; or, if it is a pack in V: {unit_fix(name, 'V')}" if likely == "mV" else ""
            raise header.error(
                f"{header.label(place)} gives {name} = {np.median(known):.6g}, far outside a cell's range. It "
                f"looks to be in {likely}. Give its true unit, which is then trusted: {unit_fix(name, likely)}{pack}."
            )


def _likely_voltage_unit(voltage_V: Values, unit: Unit, *, is_stated: bool) -> str | None:
    typical_V, written = float(np.median(np.abs(voltage_V))), voltage_V * unit.per
    if typical_V > (_MOST_PACK_V if is_stated else _MOST_MODULE_V):
        return "uV" if typical_V * unit.per > 1e5 else "mV"
    if typical_V > 20 and np.abs(voltage_V).max() > max(3 * typical_V, _MOST_MODULE_V) and len(voltage_V) > 2:
        return "mV" if np.percentile(np.abs(voltage_V), 90) > 2 * typical_V else None  # no pack swings as a half-cell
    return "V" if unit.per > 1 and ((written > 1) & (written < 5.5)).all() else None


def _likely_temperature_unit(temperature_degC: Values, unit: Unit) -> str | None:
    typical_degC = float(np.median(temperature_degC))
    if 230 < abs(typical_degC) < 400 and not unit.offset:
        return "K"
    return "degC" if unit.offset == -273.15 and typical_degC < -150 else None
