"""A stream in the Battery Data Format."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from calorbus.bus.rows import Rows
from calorbus.cli.csv_output import column_text, seconds_text, write_csv

REQUIRED = {"voltage_V": "Voltage / V", "current_A": "Current / A"}
_LABELS = REQUIRED | {"surface_degC": "Surface Temperature / degC", "ambient_degC": "Ambient Temperature / degC"}
_UNDATED_BEFORE_NS = 10 * 365 * 86_400 * 10**9
"""A file that does not say when it began is counted from 1970, which is no Unix time to pass on."""


def write_bdf(fields: Sequence[str], pieces: Iterable[Rows]) -> None:
    names = [name for name in _LABELS if name in fields]
    filled = (rows for rows in pieces if len(rows))
    first = next(filled, Rows())
    dated = not len(first) or first.time_ns[0] > _UNDATED_BEFORE_NS

    def text() -> Iterator[list[list[str]]]:
        latest_ns = int(first.time_ns[0])
        zero_ns = latest_ns - (round(np.nan_to_num(first["test_time_s"][0]) * 1e9) if "test_time_s" in first else 0)
        for rows in chain([first], filled):
            rising_ns = np.maximum(np.maximum.accumulate(rows.time_ns), latest_ns)  # the format demands it
            latest_ns = int(rising_ns[-1])
            values = [column_text(rows, name) for name in names]
            yield [seconds_text(rising_ns - zero_ns), *values, *([seconds_text(rows.time_ns)] if dated else [])]

    labels = ["Test Time / s", *(_LABELS[name] for name in names), *(["Unix Time / s"] if dated else [])]
    write_csv(labels, text() if len(first) else [])
