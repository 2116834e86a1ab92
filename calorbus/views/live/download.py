"""Every stored row of a figure against time, as CSV. It has the same columns as the page's own downloads."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat

import numpy as np

from calorbus.bus.rows import Column
from calorbus.delimited.spreadsheets import inert
from calorbus.views.parts import Figure
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.corrected import rows_between


def figure_csv(view: CellView, figure: Figure, start_ns: int, end_ns: int) -> Iterator[str]:
    """The text in pieces, one curve after the other."""
    yield "\ufeff" + _lines([["curve", "quantity", "time_utc", "value", "standard_uncertainty"]])
    quantities = [figure.y_label, *figure.lower_y_labels]
    for curve in figure.curves:
        origin = curve.origin
        if origin is None or origin.stream not in view.streams:
            continue
        name, quantity = inert(curve.label or curve.name), inert(quantities[curve.lane])
        for rows in rows_between(view, view.streams[origin.stream], start_ns, end_ns, correct=origin.corrected):
            times = np.datetime_as_string(rows.time_ns.astype("datetime64[ns]"), unit="us", timezone="UTC").tolist()
            values = _numbers((rows[origin.field] - origin.zero) * origin.scale)
            stds = _numbers(rows[origin.std] * origin.scale) if origin.std else [""] * len(rows)
            yield _lines(zip(repeat(name), repeat(quantity), times, values, stds))


def _numbers(column: Column) -> list[str]:
    return [f"{value:.12g}" if value == value else "" for value in column.tolist()]


def _lines(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
