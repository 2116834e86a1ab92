"""How a field's values come from a table's columns."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calorbus.delimited.numbers import parse_numbers
from calorbus.delimited.units import Unit

Values = NDArray[np.float64]
PLAIN_NUMBER = Unit("")


@dataclass(frozen=True)
class ColumnMapping:
    """The mean of these columns, each converted from its unit, times `scale`."""

    units: dict[int, Unit]
    to: Unit
    scale: float = 1.0
    vouched: bool = False
    """The user gave the unit, so it is not checked against the values."""
    minus: int | None = None
    """The one of the columns that is subtracted from the mean of the others."""
    within: tuple[float, float] | None = None
    """Values outside this window are not known."""
    possible: tuple[float, float] | None = None
    """Values outside this range are a logger's codes, and are reported. By default, the range of the field's unit."""

    def values(self, columns: dict[int, Any]) -> Values:
        """The field, from the table's columns by place."""
        parts = {at: unit.convert(as_floats(columns[at]), self.to) for at, unit in self.units.items()}
        added = [part for at, part in parts.items() if at != self.minus]
        values: Values = added[0] if len(added) == 1 else sum(added[1:], added[0]) / len(added)
        if self.minus is not None:
            values = values - parts[self.minus]
        if self.within:
            values = np.where((values >= self.within[0]) & (values < self.within[1]), values, np.nan)
        return values if self.scale == 1 else values * self.scale + 0.0


def as_floats(column: Any) -> Values:
    """A typed file may keep its numbers as text."""
    return column.astype(np.float64, copy=False) if isinstance(column, np.ndarray) else parse_numbers(column, ".")[0]


def label_of(cell: Any) -> str:
    """2 is the same label however a spreadsheet or a typed file keeps it."""
    return re.sub(r"^0*(\d+)(?:[.,]0+)?$", r"\1", str(cell).strip())


def distinct_labels(column: Any) -> tuple[list[str], NDArray[Any]]:
    """The different labels in a column, and the number of each row's."""
    import pyarrow as pa

    coded = (pa.array(column) if isinstance(column, np.ndarray) else column).dictionary_encode()
    return [label_of(cell) for cell in coded.dictionary.to_pylist()], coded.indices.to_numpy()
