"""Turns a pandas or polars frame or an Arrow table into a file, so that it is read exactly as files are."""

import hashlib
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from calorbus.bus.files import replacing
from calorbus.errors import UserError
from calorbus.plugins.files.containers.table import PIECE_ROWS

INPUTS = Path("inputs")
"""Where a campaign's folder keeps the frames that it was given."""


def is_frame(data: object) -> bool:
    """Whether it is a table in memory. Neither pandas nor polars is imported to find out."""
    is_lazy = type(data).__name__ == "LazyFrame"
    return is_lazy or (hasattr(data, "__arrow_c_stream__") and type(data).__name__ not in ("Series", "ChunkedArray"))


def as_table(frame: Any, label: str) -> pa.Table:
    """The frame's columns in their order, followed by those of its index that may be a time."""
    frame = frame.collect() if type(frame).__name__ == "LazyFrame" else frame
    if _is_pandas(frame):
        table = _from_pandas(frame)
    else:
        table = frame.to_arrow() if type(frame).__module__.startswith("polars") else pa.table(frame)
    if not table.num_rows or not table.num_columns:
        raise UserError(f"{label} is empty.")
    return table.replace_schema_metadata()


def with_places(frame: Any, columns: Any) -> Any:
    """The reader takes a number for a column's place, from 1. Where a frame's labels are numbers, it is the label."""
    labels = list(frame.columns) if _is_pandas(frame) else []
    if isinstance(columns, Mapping):
        return {key: value if key in ("scale", "unit") else with_places(frame, value) for key, value in columns.items()}
    if isinstance(columns, list):
        return [with_places(frame, each) for each in columns]
    return labels.index(columns) + 1 if type(columns) is int and columns in labels else columns


def save(table: pa.Table, out: Path, name: str) -> Path:
    """Write it as Parquet or CSV, by the name's ending. The path starts from `out`, and follows from the content."""
    sink = pa.BufferOutputStream()
    try:
        if name.endswith(".csv"):
            pyarrow.csv.write_csv(table, sink)
        else:
            pq.write_table(table, sink, row_group_size=PIECE_ROWS, use_dictionary=False, compression="zstd")
    except pa.ArrowException as error:
        raise UserError(f"{Path(name).stem} has a column that cannot be stored ({error}). Leave it out.") from None
    data = sink.getvalue()
    path = INPUTS / hashlib.sha256(data).hexdigest()[:16] / name
    if not (out / path).exists():
        try:
            with replacing(out / path) as scratch:
                scratch.write_bytes(data)
        except OSError as error:
            raise UserError(f"{out} cannot be written ({error.strerror}). Choose another folder.") from None
    return path


def _is_pandas(frame: object) -> bool:
    return "pandas" in sys.modules and isinstance(frame, sys.modules["pandas"].DataFrame)


def _from_pandas(frame: Any) -> pa.Table:
    units = frame.attrs.get("units")
    named = [(label, frame.iloc[:, place]) for place, label in enumerate(frame.columns)]
    for level, label in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if values.dtype.kind in "Mm":  # its type says what it is, whatever its name
            label = "timestamp" if values.dtype.kind == "M" else "test_time_s"
        if label is not None and not any(_holds(column, values, is_namesake=label == own) for own, column in named):
            named.append((label, values))
    arrays, fields = [], []
    for label, values in named:
        unit = units.get(label) if isinstance(units, Mapping) else None
        arrays.append(_array(values))
        fields.append(pa.field(_name(label), arrays[-1].type, metadata={"unit": str(unit)} if unit else None))
    return pa.table(arrays, schema=pa.schema(fields))


def _holds(column: Any, index: Any, *, is_namesake: bool) -> bool:
    """Whether the index only repeats this column."""
    return (
        (is_namesake or index.dtype.kind in "Mm") and column.dtype == index.dtype and index.equals(type(index)(column))
    )


def _name(label: object) -> str:
    """A label of two levels is a name and its unit."""
    if not isinstance(label, tuple):
        return str(label)
    *words, last = [str(part) for part in label if part != "" and not str(part).startswith("Unnamed:")] or [""]
    return f"{' '.join(words)} ({last.strip('[]()')})" if words else last


def _array(values: Any) -> pa.Array:
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # numbers mixed with text, as a file might have them
        array = pa.array([str(value) for value in values], mask=values.isna().__array__())
    return array.cast(pa.float32()) if pa.types.is_float16(array.type) else array
