"""Fills curves against time from the stored fields that they name as their origin."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from calorbus.api import Panel, Rows, Stream
from calorbus.runtime.campaign.corrections import Correction
from calorbus.views.drawing.curves import Detail, Line, Pace
from calorbus.views.parts import Curve, Origin
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.corrected import drawn_corrections, rows_between, with_corrections


class _Lines:
    """A thinned line for each of several fields of one stream."""

    def __init__(
        self, origins: Sequence[Origin], pace: Pace, detail: Detail, corrections: Sequence[Correction] = ()
    ) -> None:
        self._span_s, self._corrections = detail.span_s, corrections
        self.lines = {each: Line(Panel("", [each.field], std=each.std), pace, detail.points) for each in origins}

    def add(self, rows: Rows) -> None:
        rows = with_corrections(rows, self._corrections)
        if not len(rows):
            return
        if self._span_s:
            start_ns = int(rows.time_ns[-1] - self._span_s * 1e9)
            rows = rows[rows.time_ns >= start_ns]
            for origin, line in self.lines.items():
                line.thinned[origin.field].forget_before(start_ns)
        for line in self.lines.values():
            line.add(rows)


def pace_of(view: CellView, stream: Stream) -> Pace:
    """What counts as a gap in the stream."""
    plugin = stream.provenance.get("plugin", stream.name)
    processor = view.campaign.registry.classes["processor"].get(plugin) if stream.revision else None
    return Pace(view.max_gap_s, processor is None or processor.per_sample)


def curves_between(view: CellView, curves: Sequence[Curve], start_ns: int, end_ns: int, points: int) -> list[Curve]:
    """The curves with the rows of a span of time, thinned to about `points` each. Only that span is read."""
    lines: dict[Origin, Line] = {}
    for stream, origins in _by_stream(view, curves):
        found = _Lines(origins, pace_of(view, stream), Detail(points))
        for rows in rows_between(view, stream, start_ns, end_ns, correct=origins[0].corrected):
            found.add(rows)
        lines |= found.lines
    return [_filled(curve, lines) for curve in curves]


def curves_so_far(view: CellView, curves: Sequence[Curve]) -> list[Curve]:
    """The curves with as much of the history as the view's detail asks for. Each row is read once."""
    lines: dict[Origin, Line] = {}
    for stream, origins in _by_stream(view, curves):
        corrections = drawn_corrections(view, stream) if origins[0].corrected else []
        lines |= view.digest(stream, _Lines, origins, pace_of(view, stream), view.detail, corrections).lines
    return [_filled(curve, lines) for curve in curves]


def _by_stream(view: CellView, curves: Sequence[Curve]) -> Iterator[tuple[Stream, list[Origin]]]:
    origins = [curve.origin for curve in curves if curve.origin]
    for name, stream in view.streams.items():
        own = [origin for origin in origins if origin.stream == name]
        if own:
            yield stream, own


def _filled(curve: Curve, lines: dict[Origin, Line]) -> Curve:
    if curve.origin is None or curve.origin not in lines:
        return curve
    origin = curve.origin
    thinned = lines[origin].thinned[origin.field]
    x, y, std = thinned.points()
    std = None if std is None else std * origin.scale
    return replace(curve, x=x, y=(y - origin.zero) * origin.scale, std=std, thinned=thinned.is_thinned)
