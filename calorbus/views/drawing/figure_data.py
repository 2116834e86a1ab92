"""A figure as the data that the page's script draws from."""

import base64
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calorbus.bus.rows import Column
from calorbus.views.drawing.choices import ALL
from calorbus.views.drawing.looks import PALETTE, Looks
from calorbus.views.drawing.thinning import Thinned
from calorbus.views.parts import Curve, Figure

MAX_POINTS = 40_000
_TIME_POINTS = 3
"""A figure against time gets this many times more: the script thins it again to what the zoom shows."""
_FEWEST_POINTS, _FAIR_POINTS, _FEWEST_SHADES = 16, 80, 4
_OTHERS_SHARE, _SPARE_CURVE_POINTS, _FEWEST_SPARE_POINTS = 4, 240, 2000
_FEWEST_FOR_METHODS = 200


def figure_data(figure: Figure, max_points: int = MAX_POINTS) -> dict[str, Any]:
    """Thinned so that its curves share `max_points`. What the reader may choose instead takes some more."""
    drawn, against_time = as_drawn(figure, max_points), figure.x_label is None
    looks = Looks(drawn)
    return {
        **{key: getattr(figure, key) for key in ("title", "x_label", "y_label", "lower_y_labels", "log_y", "spread")},
        "stds_drawn": figure.stds_drawn,
        "curves": [
            _points(curve, against_time) | {"label": looks.label(curve), "traces": looks.traces(curve)}
            for curve in drawn.curves
        ],
        "keys": looks.keys(),
        "layout": looks.layout(),
        "marks": [{"x": mark.x / 1e6 if against_time else mark.x, "text": mark.text} for mark in figure.marks],
        "stored": all(curve.origin for curve in figure.curves),
        **_choices(figure, max_points),
    }


def _choices(figure: Figure, max_points: int) -> dict[str, Any]:
    if not (figure.protocol or figure.method or any(curve.cycle for curve in figure.curves)):
        return {}
    spare, left = [], max(max_points, _FEWEST_SPARE_POINTS)
    for curves in _by_cycle(figure.spare):
        curves = [c if np.size(c.x) <= _SPARE_CURVE_POINTS else _thinned(c, False, _SPARE_CURVE_POINTS) for c in curves]
        left -= sum(np.size(curve.x) for curve in curves)
        if left < 0:
            break
        spare += [_points(curve, figure.x_label is None) for curve in curves]
    return {
        "protocol": figure.protocol,
        "method": figure.method,
        "note": f"{figure.note} {figure.std_note}".replace("`", "").strip(),
        "others": [figure_data(other, max_points // _OTHERS_SHARE) for other in _affordable(figure, max_points)],
        "spare": spare,
        "palette": PALETTE,
    }


def _affordable(figure: Figure, max_points: int) -> Sequence[Figure]:
    """Where points are very short, as in the report of a large rack: each other protocol by its preferred method."""
    if max_points >= _FEWEST_FOR_METHODS:
        return figure.others
    preferred: dict[str, Figure] = {figure.protocol: figure}
    for other in (each for each in figure.others if each.protocol != ALL):
        preferred.setdefault(other.protocol, other)
    return list(preferred.values())[1:]


def _by_cycle(curves: Sequence[Curve]) -> list[list[Curve]]:
    found: dict[float | None, list[Curve]] = {}
    for curve in curves:
        found.setdefault(curve.cycle, []).append(curve)
    return list(found.values())


def as_drawn(figure: Figure, max_points: int = MAX_POINTS) -> Figure:
    """The figure with curves that share `max_points`, and hold arrays of floats."""
    max_points *= _TIME_POINTS if figure.x_label is None else 1
    kept = _fewer_shades(figure.curves, max_points)
    points = max(max_points // max(len(kept), 1), _FEWEST_POINTS)
    return replace(figure, curves=[_thinned(curve, figure.x_label is None, points) for curve in kept])


def _fewer_shades(curves: Sequence[Curve], max_points: int) -> Sequence[Curve]:
    """Where points are short, fewer cycles drawn well say more than many drawn badly."""
    shades = sorted({curve.shade for curve in curves if curve.shade is not None})
    count = max(len(shades) * max_points // (_FAIR_POINTS * max(len(curves), 1)), _FEWEST_SHADES)
    if count >= len(shades):
        return curves
    kept = {None, *(shades[round(place)] for place in np.linspace(0, len(shades) - 1, count))}
    return [curve for curve in curves if curve.shade in kept]


def _thinned(curve: Curve, against_time: bool, max_points: int) -> Curve:
    x, y = np.asarray(curve.x, dtype=float), np.asarray(curve.y, dtype=float)
    std = None if curve.std is None else np.broadcast_to(np.asarray(curve.std, dtype=float), y.shape)
    thinned = Thinned(max_points)
    place = np.nan_to_num(x).astype(np.int64) if against_time else np.arange(len(x))
    thinned.add(place, x, y, std, np.zeros(len(x), dtype=bool))
    x, y, std = thinned.points()
    return replace(
        curve,
        x=x,
        y=y,
        name=str(curve.name),
        std=std if std is not None and np.isfinite(std).any() else None,
        shade=float(curve.shade) if curve.shade is not None and np.isfinite(curve.shade) else None,
        thinned=curve.thinned or thinned.is_thinned,
    )


def _points(curve: Curve, against_time: bool) -> dict[str, Any]:
    x = np.asarray(curve.x)
    return {
        "name": ", ".join(filter(None, [curve.variant, str(curve.name)])),
        "cycle": curve.cycle,
        "dotted": curve.style == "points",
        "lane": curve.lane,
        "thinned": curve.thinned,
        "shade": curve.shade,
        "x": _packed(x / 1e6, "<f8") if against_time else _packed(x),
        "y": _packed(np.asarray(curve.y)),
        "std": None if curve.std is None else _packed(np.asarray(curve.std)),
    }


def _packed(values: Column, dtype: str = "<f4") -> dict[str, Any]:
    """An offset keeps the detail of values that vary little, such as a wavelength, in four bytes each."""
    known = values[np.isfinite(values)]
    offset = float(known[0]) if len(known) and np.ptp(known) < abs(known[0]) / 100 else 0.0
    dtype = "<f8" if len(known) and np.abs(known).max() > 1e38 else dtype
    data = base64.b64encode((values - offset).astype(dtype).tobytes()).decode()
    return {"offset": offset, "bytes": np.dtype(dtype).itemsize, "data": data}
