"""Columns that hold the unit of another column, row by row."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from calorbus.delimited.numbers import is_blank, is_number
from calorbus.delimited.units import Name, Unit, find_unit, unit_is_for
from calorbus.plugins.files import formats
from calorbus.plugins.files.column_mapping import Values, as_floats, distinct_labels


def find_unit_columns(names: Sequence[Name], first_cells: Sequence[str]) -> dict[int, int]:
    """For each column that has one, its column of units. `first_cells` are the first that are not empty."""
    found = {}
    for place, (name, cell) in enumerate(zip(names, first_cells, strict=True)):
        start, unit = unit_is_for(name.key), find_unit(cell)
        follows_probe = place > 0 and formats.TEMPERATURE.fullmatch(names[place - 1].key)
        is_degrees = unit and (re.match("°|deg", cell) or name.key == "scale" or (follows_probe and not name.key))
        if (start is not None or is_degrees) and not is_number(cell):
            served = [at for at, other in enumerate(names) if start and other.key.startswith(start) and at != place]
            if unit and unit.quantity == "temperature" and not served:  # one column may serve all the probes
                served = [at for at, other in enumerate(names) if formats.TEMPERATURE.fullmatch(other.key)]
                served = [at for at in served if at not in found and not names[at].unit and at != place]
            for at in served if start and served else [*served, place - 1]:
                if at >= 0 and _may_be_in(names[at], unit):
                    found[at] = place
    return found


def _may_be_in(name: Name, unit: Unit | None) -> bool:
    """Beside `Voltage (V)`, a `Unit` A is a device's name."""
    own = find_unit(name.unit)
    return not name.unit or bool(own and unit and own.quantity == unit.quantity)


def in_one_unit(column: Any, units: Any, to: Unit) -> tuple[Values, dict[str, int]]:
    """The column in the unit `to`, and the first row of each other unit. NaN where that cannot be converted."""
    values, others = as_floats(column).copy(), {}
    labels, label_of_row = distinct_labels(units)
    for number, label in enumerate(labels):
        if not is_blank(label) and (unit := find_unit(label)) != to:
            rows = np.flatnonzero(label_of_row == number)
            values[rows] = unit.convert(values[rows], to) if unit and unit.quantity == to.quantity else np.nan
            others[label] = int(rows[0])
    return values, others
