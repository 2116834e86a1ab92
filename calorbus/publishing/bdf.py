"""A stream in the Battery Data Format."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calorbus.api import Rows, Stream
from calorbus.bus.store import Store
from calorbus.publishing.csv_text import TextColumns, column_text, seconds_text

_REQUIRED = {"voltage_V": "Voltage / V", "current_A": "Current / A"}
_LABELS = _REQUIRED | {"surface_degC": "Surface Temperature / degC", "ambient_degC": "Ambient Temperature / degC"}
_UNDATED_BEFORE_NS = 10 * 365 * 86_400 * 10**9
"""A file that does not say when it began is counted from 1970, which is no Unix time to pass on."""


def fits_bdf(stream: Stream) -> bool:
    """Whether the stream has the current and the voltage that the format needs."""
    return _REQUIRED.keys() <= stream.field_names


class Cycles(NamedTuple):
    """When each cycle began, and up to when they have been counted."""

    starts_ns: NDArray[np.int64]
    numbers: NDArray[np.int64]
    until_ns: int

    def text(self, time_ns: NDArray[np.int64]) -> list[str]:
        """Each time's cycle; unknown for rows that no processor has seen yet."""
        numbers = self.numbers[np.maximum(np.searchsorted(self.starts_ns, time_ns, "right") - 1, 0)]
        return list(np.where(time_ns <= self.until_ns, numbers.astype(str), "nan").tolist())


def cycles_of(store: Store, stream: Stream) -> Cycles | None:
    """The cycles of the cell's `state`, if that was counted from this stream, on its clock as stored."""
    for state in store.streams(stream.cell, "state"):
        recipe = state.provenance.get("recipe", {})
        is_shifted = any(each.get("shift_s") for each in recipe.get("corrections", {}).get(stream.topic, ()))
        if f"{stream.topic}current_A" in recipe.get("inputs", ()) and not is_shifted:
            starts_ns: dict[int, int] = {}
            until_ns = 0
            for rows in filter(len, store.scan([state])):
                numbers, firsts = np.unique(rows["cycle"], return_index=True)
                starts_ns = dict(zip(numbers.tolist(), rows.time_ns[firsts].tolist(), strict=True)) | starts_ns
                until_ns = max(until_ns, int(rows.time_ns.max()))
            if order := sorted(starts_ns):
                return Cycles(np.maximum.accumulate([starts_ns[number] for number in order]), np.array(order), until_ns)
    return None


def bdf_table(
    stream: Stream, pieces: Iterable[Rows], cycles: Cycles | None = None
) -> tuple[list[str], Iterable[TextColumns]]:
    """The format's column labels, and the stream's rows under them."""
    names = [name for name in _LABELS if name in stream.field_names]
    filled = (rows for rows in pieces if len(rows))
    first = next(filled, Rows())
    dated = not len(first) or bool(first.time_ns[0] > _UNDATED_BEFORE_NS)
    labels = ["Test Time / s", *(_LABELS[name] for name in names)]
    if dated:
        labels.append("Unix Time / s")
    if cycles:
        labels.append("Cycle Count / 1")
    return labels, _text(first, filled, names, dated, cycles) if len(first) else []


def _text(
    first: Rows, others: Iterable[Rows], names: list[str], dated: bool, cycles: Cycles | None
) -> Iterator[TextColumns]:
    latest_ns = int(first.time_ns[0])
    first_test_time_s = np.nan_to_num(first["test_time_s"][0]) if "test_time_s" in first else 0
    zero_ns = latest_ns - round(first_test_time_s * 1e9)
    for rows in chain([first], others):
        rising_ns = np.maximum(np.maximum.accumulate(rows.time_ns), latest_ns)  # the format demands it
        latest_ns = int(rising_ns[-1])
        columns = [seconds_text(rising_ns - zero_ns), *(column_text(rows, name) for name in names)]
        columns += [seconds_text(rows.time_ns)] if dated else []
        yield [*columns, cycles.text(rising_ns)] if cycles else columns
