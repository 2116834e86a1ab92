"""A figure as a Plotly figure in Python, as the pages' script would draw it."""

import textwrap
from typing import Any

import numpy as np

from calorbus.bus.rows import Column
from calorbus.views.drawing.figure_data import as_drawn
from calorbus.views.drawing.looks import GREY, Looks, Plotly, as_text
from calorbus.views.parts import Figure

_NOTE_CHARS, _MARK_CHARS = 110, 30
_PLOT_PX, _LANE_PX, _TITLE_PX, _NOTE_LINE_PX = 380, 110, 62, 16


def plotly_figure(figure: Figure) -> Any:
    """With its title and note, which a page would set above it."""
    import plotly.graph_objects as go

    figure = as_drawn(figure)
    looks, bands, lines = Looks(figure), [], []
    for curve in figure.curves:
        traces, x, y = looks.traces(curve), _places(figure, curve.x), np.asarray(curve.y)
        if curve.std is not None:
            half = np.asarray(curve.std) * figure.stds_drawn
            if "band" in traces:
                bands.append(traces["band"] | _outline(x, y, half))
            else:
                traces["line"]["error_y"]["array"] = half
        lines.append(traces["line"] | {"x": x, "y": y})
        lines += [traces["trend"]] if "trend" in traces else []
        known = np.r_[False, np.isfinite(y), False]
        alone = known[1:-1] & ~known[:-2] & ~known[2:]
        if "dots" in traces and alone.any():
            lines.append(traces["dots"] | {"x": x[alone], "y": y[alone]})
    # The curves come first in `data`, where a user looks for them. The bands are still drawn behind them.
    data = [*lines, *(band | {"zorder": -1} for band in bands), *looks.keys()]
    return go.Figure([go.Scatter(trace) for trace in data], looks.layout() | _surroundings(figure) | _marks(figure))


def _places(figure: Figure, x: Any) -> Column:
    x = np.asarray(x, dtype=float)
    return x if figure.x_label is not None else np.round(x / 1e3).astype("datetime64[us]")


def _outline(x: Column, y: Column, half: Column) -> Plotly:
    """One closed outline for each unbroken stretch."""
    edges = np.flatnonzero(np.diff(np.r_[False, np.isfinite(y + half), False])).reshape(-1, 2)
    xs, ys = [x[:0]], [y[:0]]
    for stretch in (slice(start, end) for start, end in edges if end - start > 1):
        xs += [x[stretch], x[stretch][::-1], x[stretch][:1]]
        ys += [(y + half)[stretch], (y - half)[stretch][::-1], np.array([np.nan])]
    return {"x": np.concatenate(xs), "y": np.concatenate(ys)}


def _surroundings(figure: Figure) -> Plotly:
    note = textwrap.wrap(f"{figure.note} {figure.std_note}".replace("`", "").strip(), _NOTE_CHARS)
    top_px = _TITLE_PX + _NOTE_LINE_PX * len(note)
    height_px = top_px + _PLOT_PX + _LANE_PX * len(figure.lower_y_labels)
    subtitle = {"text": "<br>".join(map(as_text, note)), "font": {"size": 12, "color": GREY}}
    return {
        "template": "none",
        "title": {"text": as_text(figure.title), "subtitle": subtitle, "x": 0.01, "y": 1 - 26 / height_px},
        "height": height_px,
        "margin": {"l": 68, "r": 12, "t": top_px, "b": 40},
        "legend": {"orientation": "h", "x": 0, "y": 0, "yref": "container", "yanchor": "bottom", "tracegroupgap": 0},
    }


def _marks(figure: Figure) -> Plotly:
    """Lab notes as dotted lines. The pointer shows all of a note."""
    shapes, annotations = [], []
    for mark, x in zip(figure.marks, _places(figure, [mark.x for mark in figure.marks]).tolist(), strict=True):
        line = {"color": GREY, "width": 1, "dash": "dot"}
        shapes.append({"type": "line", "x0": x, "x1": x, "yref": "paper", "y0": 0, "y1": 1, "line": line})
        words = as_text(textwrap.shorten(mark.text, _MARK_CHARS, placeholder="…"))
        place = {"x": x, "xanchor": "left", "y": 1, "yref": "paper", "yanchor": "top", "showarrow": False}
        annotations.append(place | {"text": f"✎ {words}", "hovertext": as_text(mark.text)})
    return {"shapes": shapes, "annotations": annotations}
