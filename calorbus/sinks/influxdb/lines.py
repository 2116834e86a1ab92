"""InfluxDB's line protocol, encoded a column at a time, and the names that calorbus adds to a stream's own."""

import re
from collections.abc import Mapping

import numpy as np
import orjson
from numpy.typing import NDArray

from calorbus.api import Field, Rows, Stream

REVISIONS = "calorbus.revisions"
"""The measurement that says which revisions have been replaced. No stream's name holds a dot."""
PROBES = "calorbus.probes"

_NOT_IN_TAGS = re.compile(r"[\\\x00-\x1f]")
_TAG_ESCAPES = str.maketrans({",": r"\,", " ": r"\ ", "=": r"\="})
_TEXT_ESCAPES = str.maketrans({'"': r"\"", "\\": r"\\"})


def is_tag(field: Field) -> bool:
    """Numbers stay fields even if they are keys: tags cannot be compared, sorted or plotted as numbers."""
    return field.key and field.kind == "text"


def stream_tags(campaign: str, stream: Stream) -> dict[str, str]:
    tags = {"campaign": campaign, "cell": stream.cell, "part": stream.part, "revision": str(stream.revision or "")}
    return {key: value for key, value in tags.items() if value}


def series(measurement: str, tags: Mapping[str, str]) -> bytes:
    """The start of a line."""
    pairs = (f",{key}={_tag_value(value)}" for key, value in sorted(tags.items()) if value)
    return (measurement + "".join(pairs)).encode()


def _tag_value(value: str) -> str:
    # A line break would start another line, and the servers do not agree on what a backslash means.
    return _NOT_IN_TAGS.sub(lambda found: f"%{ord(found[0]):02X}", value).translate(_TAG_ESCAPES)


def encode(stream: Stream, tags: Mapping[str, str], rows: Rows, stored_ns: NDArray[np.int64]) -> list[bytes]:
    """One line for each row, at the times `stored_ns`.

    A row that is not stored at its own time carries that as the field `time_ns`. So does a row with no known
    value, since a line needs a field.
    """
    declared = {field.name: field for field in stream.fields}
    keys = [name for name in rows.columns if name in declared and is_tag(declared[name])]
    columns = []
    has_value = np.zeros(len(rows), dtype=bool)
    for name, column in rows.columns.items():
        if name in keys:
            continue
        if column.dtype == object:
            cells = {text: f',{name}="{text.translate(_TEXT_ESCAPES)}"'.encode() for text in set(column)}
            columns.append([cells[text] for text in column])
            has_value[:] = True
        else:
            has_value |= np.isfinite(column)
            whole = declared[name].kind == "int" if name in declared else column.dtype.kind == "i"
            columns.append(_integers(name, column, np.isfinite(column)) if whole else _floats(name, column))
    if (needs_time := ~has_value | (stored_ns != rows.time_ns)).any():
        columns.append(_integers("time_ns", rows.time_ns, needs_time))
    if keys:
        row_keys = list(zip(*(rows[name] for name in keys), strict=True))
        known = {key: series(stream.name, {**tags, **dict(zip(keys, key, strict=True))}) for key in set(row_keys)}
        starts = [known[key] for key in row_keys]
    else:
        starts = [series(stream.name, tags)] * len(rows)
    fields = map(b"".join, zip(*columns, strict=True))
    times = _json(stored_ns).split(b",")
    return [b" ".join((start, values[1:], time)) for start, values, time in zip(starts, fields, times, strict=True)]


def _json(column: NDArray[np.generic]) -> bytes:
    """The values with commas between, in their shortest exact form; `null` for NaN and infinity."""
    return orjson.dumps(np.require(column, requirements=["C", "A"]), option=orjson.OPT_SERIALIZE_NUMPY)[1:-1]


def _floats(name: str, column: NDArray[np.float64]) -> list[bytes]:
    label = f",{name}=".encode()
    text = label + _json(column.astype(np.float64, copy=False)).replace(b",", b"\n" + label)
    return text.replace(label + b"null", b"").split(b"\n")


def _integers(name: str, column: NDArray[np.int64], known: NDArray[np.bool_]) -> list[bytes]:
    label = f",{name}=".encode()
    digits = _json(np.where(known, column, 0).astype(np.int64))
    cells = (label + digits.replace(b",", b"i\n" + label) + b"i").split(b"\n")
    return cells if known.all() else [cell if wanted else b"" for cell, wanted in zip(cells, known, strict=True)]
