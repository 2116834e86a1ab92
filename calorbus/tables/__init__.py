"""Delimited text as people save it."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from calorbus.errors import UserError


def read_table(path: Path, columns: Sequence[str], optional: Sequence[str] = ()) -> dict[str, NDArray[np.float64]]:
    """The named columns of a small table of numbers, such as an OCV curve."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file))
        names = [*columns, *(name for name in optional if name in rows[0])]
        return {name: np.array([float(row[name]) for row in rows]) for name in names}
    except (OSError, KeyError, ValueError, IndexError) as error:
        raise UserError(f"{path} is not a table with the columns {', '.join(columns)}: {error}") from None
