"""MATLAB files whose variables are columns, read by scipy."""

import io
import math
from collections import Counter
from pathlib import Path

import numpy as np

from calorbus.api import UserError
from calorbus.delimited.limits import MAX_SHEET_CELLS
from calorbus.plugins.files import formats
from calorbus.plugins.files.column_mapping import Values
from calorbus.plugins.files.containers.records import ArrayTable
from calorbus.plugins.files.problems import NotData, Note

SIGNATURE = b"MATLAB 5.0 MAT-file"
USE_A_FRAME = "Load it in Python, and pass its table to calorbus.analyze as a data frame; or save it as CSV."
_NUMERIC = ("double", "single", "int", "uint")


class MatlabTable(ArrayTable):
    """The variables of the most usual length. A matrix gives the columns `NAME 1`, `NAME 2` and so on."""

    def __init__(self, path: Path, data: bytes) -> None:
        from scipy.io import loadmat, whosmat

        listed = {name: (shape, kind) for name, shape, kind in whosmat(io.BytesIO(data))}
        shapes = {
            name: shape for name, (shape, kind) in listed.items() if kind.startswith(_NUMERIC) and len(shape) == 2
        }
        lengths = {name: max(shape) for name, shape in shapes.items() if max(shape) > 1 and min(shape)}
        if not lengths:
            raise NotData(
                f"{path} holds nested MATLAB data, and no plain columns ({', '.join(listed):.200}). {USE_A_FRAME}"
            )
        length = max(Counter(lengths.values()).items(), key=lambda each: each[::-1])[0]
        wanted = [name for name in lengths if lengths[name] == length]
        if (cells := sum(math.prod(shapes[name]) for name in wanted)) > MAX_SHEET_CELLS:
            raise UserError(f"{path} has {cells:,} values, and the limit is {MAX_SHEET_CELLS:,}. Save it as CSV.")
        variables = loadmat(io.BytesIO(data), variable_names=wanted)
        columns: dict[str, Values] = {}
        for name in (name for name in wanted if np.isrealobj(variables[name])):
            matrix = (variables[name].T if shapes[name][0] == length else variables[name]).astype(np.float64)
            columns |= {f"{name} {at + 1}" if len(matrix) > 1 else name: each for at, each in enumerate(matrix)}
        self.hold(path, columns)
        self.format = formats.by_names(self.names)
        if others := [
            name for name in listed if name not in wanted and (name in lengths or listed[name][1] == "struct")
        ]:
            message = f"The variables {', '.join(others):.300} are not columns of {length:,} rows, and are left out."
            self.notes = [Note("warning", message, "channels_left_out")]
