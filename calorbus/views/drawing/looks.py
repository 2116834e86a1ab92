"""How a figure looks, in Plotly's terms. The pages' script and `plotly_figure` only add the points."""

import html
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from calorbus.views.parts import Curve, Figure

Plotly = dict[str, Any]
"""A trace, a layout or a part of one."""
T = TypeVar("T")

GREY, _INK = "#5a6876", "#1c2733"
_COLOURS = (
    *("#0b67a8", "#d55e00", "#009e73", "#a3519b", "#c99700", "#56b4e9"),
    *("#6b5b4b", "#d1335b", "#14293d", "#8fb339", "#f08cb4", "#6f5bd6"),
)
_SHADES = ("#46327e", "#365c8d", "#277f8e", "#1fa187", "#4ac16d", "#a0cf39", "#e3b505")
_BESIDE_SHADES = ("#1c2733", "#d1335b", "#d55e00", "#a3519b")
_HALVES = ["discharge", "charge", "pair", "fit"]  # these have the same colours in every figure
_SYMBOLS = ("circle", "diamond-open", "square", "triangle-up-open", "cross", "circle-open", "star", "square-open")
_DASHES = ("solid", "dash", "dot", "dashdot", "longdash")
PALETTE = {"colours": _COLOURS, "dashes": _DASHES, "symbols": _SYMBOLS}
"""For the cycles that a reader names, which only the pages' script knows."""
_MODES = {"points": "markers", "lines+points": "lines+markers"}
_MOST_DASHED_SHADES, _MOST_SINGLE_TICKS = 3, 8
_POINT_SIZES = ((40, 7), (300, 5), (math.inf, 3))  # by the number of points
_LANE_GAP = 0.035


def as_text(text: str) -> str:
    """Plotly reads tags in text; users' names must stay text."""
    return html.escape(text, quote=False)


class Looks:
    """How curves are told apart: names by colour, and variants or a few shades by dash. Many shades take colours."""

    def __init__(self, figure: Figure) -> None:
        self._figure, curves = figure, figure.curves
        self._shades = sorted({curve.shade for curve in curves if curve.shade is not None}, reverse=True)
        self._shaded_names = _distinct(curve.name for curve in curves if curve.shade is not None)
        is_one_family = len(self._shades) > 1 and len(self._shaded_names) == 1
        self._has_bar = len(self._shades) > _MOST_DASHED_SHADES or is_one_family
        names = _distinct(curve.name for curve in curves if curve.shade is None or not self._has_bar)
        self._names = _HALVES if not self._has_bar and set(names) <= set(_HALVES) else names
        newest_first = sorted(curves, key=lambda curve: math.inf if curve.shade is None else -curve.shade)
        self._variants = _distinct(filter(None, map(self._variant, newest_first)))

    def label(self, curve: Curve) -> str:
        """What the pointer and the download call the curve."""
        shade = "" if curve.shade is None else f"{self._figure.shade_label.lower()} {curve.shade:.10g}"
        return ", ".join(filter(None, [*([curve.label] if curve.label else [curve.name, curve.variant]), shade]))

    def traces(self, curve: Curve) -> dict[str, Plotly]:
        """The curve's `line`, its `band` unless that is drawn as bars, its lone `dots`, and its whole `trend`."""
        look = self._look(curve)
        colour = look["line"]["color"]
        common = {
            "name": as_text(self.label(curve)),
            "legendgroup": curve.name,
            "meta": f"#{self._variant(curve)}",
            "showlegend": False,
            "hoverlabel": {"namelength": -1},
            "yaxis": _lane_name("y", curve.lane),
        }
        traces = {"line": common | look}
        if look["mode"] == "lines":
            traces["dots"] = common | {"mode": "markers", "marker": {"color": colour, "size": 3}}
        if curve.std is not None and look["mode"] == "markers":
            traces["line"]["error_y"] = {"color": _faint(colour, 0.5), "thickness": 1, "width": 0}
        elif curve.std is not None:
            fill = {"mode": "none", "fill": "toself", "fillcolor": _faint(colour, 0.18), "hoverinfo": "skip"}
            traces["band"] = common | fill
        if curve.trend:
            x, y = zip(*curve.trend, strict=True)
            line = {"mode": "lines", "line": {"color": _INK, "width": 1}, "hoverinfo": "skip"}
            traces["trend"] = common | line | {"x": x, "y": y, "name": f"{common['name']} trend".strip()}
        return traces

    def keys(self) -> list[Plotly]:
        """Traces without points, which make the legend and the colour bar."""
        figure, keys = self._figure, []
        last_of_name = {curve.name: curve for curve in figure.curves}
        # A lone name needs a legend only if the axis does not say it.
        if len(last_of_name) > 1 or any(name.lower() not in figure.y_label.lower() for name in last_of_name):
            for name in filter(None, last_of_name):
                keys.append(self._look(last_of_name[name], is_key=True) | {"name": as_text(name), "legendgroup": name})
        if len(self._variants) > 1 or len(self._shades) == 1:
            for form, variant in enumerate(self._variants):
                example = next(curve for curve in figure.curves if self._variant(curve) == variant)
                keys.append(_drawn(example, GREY, form) | {"name": as_text(variant), "legendgroup": f"#{variant}"})
        if self._has_bar:
            keys.append(_colour_bar(figure.shade_label, self._shades))
        return [{"x": [None], "y": [None], "showlegend": True, **key} for key in keys]

    def layout(self) -> Plotly:
        """The axes, with a vertical one for each lane, and the type."""
        figure = self._figure
        if figure.x_label is None:
            x_axis = _axis("Time (UTC)", "date", standoff=0)
        else:
            x_axis = _axis(figure.x_label, "log" if figure.log_x else "linear")
        if figure.x_label == "Cycle" and _span(figure.curves) < _MOST_SINGLE_TICKS:
            x_axis["dtick"] = 1
        labels = [figure.y_label, *figure.lower_y_labels]
        share = (1 + _LANE_GAP) / len(labels)
        lanes = {
            _lane_name("yaxis", lane): _axis(label, "log" if figure.log_y else "linear")
            | {"domain": [max(1 + _LANE_GAP - (lane + 1) * share, 0), 1 - lane * share]}
            for lane, label in enumerate(labels)
        }
        return {
            "xaxis": x_axis | {"anchor": _lane_name("y", len(labels) - 1)},
            **lanes,
            "font": {"family": "system-ui, 'Segoe UI', sans-serif", "size": 12, "color": "#3b4856"},
            "showlegend": True,
            "hovermode": "closest",
        }

    def _variant(self, curve: Curve) -> str:
        if curve.shade is None:
            return curve.variant
        return "" if self._has_bar else f"{self._figure.shade_label} {curve.shade:.10g}"

    def _look(self, curve: Curve, *, is_key: bool = False) -> Plotly:
        if curve.look:
            return _drawn(curve, _COLOURS[curve.look[0] % len(_COLOURS)], curve.look[1])
        if self._has_bar and curve.shade is not None:
            high, low = self._shades[0], self._shades[-1]
            colour = GREY if is_key else _shade_colour((curve.shade - low) / (high - low))
            return _drawn(curve, colour, self._shaded_names.index(curve.name))
        colours = _BESIDE_SHADES if self._has_bar else _COLOURS
        rounds, place = divmod(self._names.index(curve.name), len(colours))  # the colours may run out
        variant = self._variant(curve)
        form = self._variants.index(variant) if variant and not is_key else 0
        return _drawn(curve, colours[place], form + rounds * max(len(self._variants), 1))


def _distinct(values: Iterable[T]) -> list[T]:
    return list(dict.fromkeys(values))


def _drawn(curve: Curve, colour: str, form: int) -> Plotly:
    dash = "dash" if curve.style == "dashes" else _DASHES[form % len(_DASHES)]
    size = next(size for most, size in _POINT_SIZES if np.size(curve.y) <= most)
    return {
        "mode": _MODES.get(curve.style, "lines"),
        "line": {"color": colour, "dash": dash, "width": 1.5},
        "marker": {"color": colour, "size": size, "symbol": _SYMBOLS[form % len(_SYMBOLS)]},
    }


def _faint(colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def _shade_colour(share: float) -> str:
    channels = zip(*(bytes.fromhex(colour[1:]) for colour in _SHADES), strict=True)
    stops = np.linspace(0, 1, len(_SHADES))
    return "#" + bytes(round(float(np.interp(share, stops, channel))) for channel in channels).hex()


def _colour_bar(label: str, shades: Sequence[float]) -> Plotly:
    high, low = shades[0], shades[-1]
    bar = {"title": {"text": f"{as_text(label)}<br> "}, "thickness": 10, "outlinewidth": 0, "xpad": 4}
    if all(shade == round(shade) for shade in shades) and high - low < _MOST_SINGLE_TICKS:
        bar["dtick"] = 1
    scale = [[stop / (len(_SHADES) - 1), colour] for stop, colour in enumerate(_SHADES)]
    marker = {"color": [low], "cmin": low, "cmax": high, "colorscale": scale, "colorbar": bar, "showscale": True}
    return {"mode": "markers", "marker": marker, "showlegend": False, "hoverinfo": "skip"}


def _axis(label: str, kind: str, standoff: int = 8) -> Plotly:
    return {
        "title": {"text": re.sub(r"U_H\b", "U<sub>H</sub>", as_text(label)), "standoff": standoff},
        "type": kind,
        "automargin": True,
        "gridcolor": "#edf0f3",
        "showline": True,
        "ticks": "outside",
        **dict.fromkeys(("zerolinecolor", "linecolor", "tickcolor"), "#c5cdd5"),
        "exponentformat": "power",
        "hoverformat": "%Y-%m-%d %H:%M:%S" if kind == "date" else ".7~g",
    }


def _lane_name(stem: str, lane: int) -> str:
    return f"{stem}{lane + 1}" if lane else stem


def _span(curves: Sequence[Curve]) -> float:
    x = np.concatenate([[], *(np.asarray(curve.x, dtype=float) for curve in curves)])
    return float(np.ptp(x[np.isfinite(x)])) if np.isfinite(x).any() else 0.0
