"""Current, voltage, temperature and heat, one above the other on one time axis."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calorbus.bus.rows import FOREVER, NEVER
from calorbus.views.drawing.stored_curves import curves_between, curves_so_far
from calorbus.views.parts import Curve, Figure, Origin
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.corrected import corrections_of_cell, is_drawable

_NEWEST_CYCLES = 3
_MOST_ROWS = 300_000
_ETIS = "A solid band is the sine wave of ETIS: zoom in to see it."
_UNDATED = "The data have no date, so time counts from 1 January 1970."


class _Lane(NamedTuple):
    quantity: str
    unit: str
    colours: dict[str, int]
    """Each field's colour."""


_LANES = (
    _Lane("Current", "A", {"current_A": 8}),
    _Lane("Voltage", "V", {"voltage_V": 0}),
    _Lane("Temperature", "°C", {"surface_degC": 1, "internal_degC": 3, "ambient_degC": 2}),
    _Lane("Heat", "W", {"heat_W": 7}),
)


def timeline(view: CellView, page: str, span_ns: tuple[int, int] | None = None) -> Iterator[Figure]:
    """Unless a span is chosen it holds the newest cycles, so its cost does not grow with the history."""
    wanted = list(_empty_curves(view))
    note = ""
    if span_ns:
        curves = curves_between(view, wanted, *span_ns, view.detail.points)
    elif view.detail.span_s or view.detail.whole:
        curves = curves_so_far(view, wanted)
    else:
        start_ns, note = _start(view, wanted)
        curves = curves_between(view, wanted, start_ns, FOREVER, view.detail.points)
    drawn: list[Curve] = []
    quantities: list[str] = []
    labels: list[str] = []
    for number, lane in enumerate(_LANES):
        own = [curve for curve in curves if curve.lane == number and np.size(curve.x)]
        if not own:
            continue
        prefix, scale = _prefix(own) if lane.unit in ("A", "W") else ("", 1.0)
        drawn += [_scaled(curve, scale, len(labels)) for curve in own]
        quantities.append(lane.quantity.lower())
        labels.append(f"{lane.quantity} ({prefix}{lane.unit})")
    if drawn:
        notes = [note, _corrections_note(view), _ETIS * bool(view.length("etis")), _UNDATED * (not view.is_dated())]
        note = " ".join(filter(None, notes))
        title = " and ".join(filter(None, [", ".join(quantities[:-1]), quantities[-1]])).capitalize()
        yield Figure(title, drawn, None, labels[0], page=page, note=note, lower_y_labels=labels[1:])


def _empty_curves(view: CellView) -> Iterator[Curve]:
    for number, lane in enumerate(_LANES):
        for field, colour in lane.colours.items():
            stream = view.holder(field)
            if stream is None:
                continue
            std = "heat_std_W" if field == "heat_W" and "heat_std_W" in stream.field_names else None
            name = f"{field.partition('_')[0].capitalize()} temperature" if len(lane.colours) > 1 else ""
            origin = Origin(stream.name, field, std, corrected=True)
            yield Curve([], [], name, look=(colour, 0), label=name or lane.quantity, lane=number, origin=origin)


def _start(view: CellView, curves: list[Curve]) -> tuple[int, str]:
    """Where the figure begins, and a note that says so."""
    start_ns, what = NEVER, ""
    ends_ns = view.rows("cycles").time_ns
    if len(ends_ns) > _NEWEST_CYCLES + 1:
        start_ns, what = int(ends_ns[-_NEWEST_CYCLES - 1]) + 1, "cycles"
    for name in {curve.origin.stream for curve in curves if curve.origin}:
        length = view.length(name)
        oldest = view.rows_from(view.streams[name], length - _MOST_ROWS) if length > _MOST_ROWS else None
        if oldest and oldest.time_ns[0] > start_ns:
            start_ns, what = int(oldest.time_ns[0]), "readings"
    return start_ns, what and f"The newest {what}. The Signals and Heat tabs hold the whole history."


def _corrections_note(view: CellView) -> str:
    corrections = [each for each in corrections_of_cell(view) if each.changes_rows or each.redirects]
    if all(map(is_drawable, corrections)):
        return "With the campaign's corrections." if corrections else ""
    return "Corrections by row number or from another sensor are in the heat, but not in the readings drawn here."


def _prefix(curves: list[Curve]) -> tuple[str, float]:
    """A coin cell's amperes and watts are easier to read as milli- or micro-."""
    size = max(float(np.nanmax(np.abs(curve.y))) for curve in curves)
    if size >= 0.5 or size == 0:
        return "", 1.0
    return ("m", 1e3) if size >= 0.5e-3 else ("µ", 1e6)


def _scaled(curve: Curve, scale: float, lane: int) -> Curve:
    std = None if curve.std is None else np.asarray(curve.std) * scale
    origin = curve.origin._replace(scale=scale) if curve.origin else None
    return replace(curve, y=np.asarray(curve.y) * scale, std=std, origin=origin, lane=lane)
