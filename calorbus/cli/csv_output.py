"""Rows as CSV on standard output."""

import csv
import sys
from collections.abc import Iterable, Sequence

import numpy as np
import orjson

from calorbus.bus.rows import Column, Rows


def write_csv(names: Sequence[str], pieces: Iterable[Sequence[Sequence[str]]]) -> None:
    """Write a header, then pieces that are each a list of text columns."""
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(names)
    for columns in pieces:
        writer.writerows(zip(*columns, strict=True))


def seconds_text(time_ns: Column) -> list[str]:
    """Exact decimal seconds; a float would round them to a quarter of a microsecond."""
    split = ((t < 0, *divmod(abs(t), 10**9)) for t in time_ns.tolist())
    return [f"{'-' * negative}{whole}.{f'{part:09d}'.rstrip('0') or '0'}" for negative, whole, part in split]


def column_text(rows: Rows, name: str) -> list[str]:
    """Numbers in full, `nan` where not known, and text that a spreadsheet will not run as a formula."""
    if name not in rows:
        return ["nan"] * len(rows)
    column = rows[name]
    if column.dtype == object:
        return [f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text for text in column]
    if np.isinf(column).any():
        return list(map(repr, column.tolist()))
    listed = orjson.dumps(np.ascontiguousarray(column), option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return listed[1:-1].replace("null", "nan").split(",") if len(column) else []
