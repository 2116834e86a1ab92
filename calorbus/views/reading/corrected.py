"""Readings with the campaign's corrections, so that the summary and the tiles agree with the results."""

import math
from collections.abc import Iterator, Sequence

from calorbus.api import Block, Rows, Stream
from calorbus.bus.rows import FOREVER, NEVER
from calorbus.runtime.campaign.corrections import Correction
from calorbus.runtime.processing.checks.correcting import corrected
from calorbus.views.reading.cell_view import CellView


def corrections_of_cell(view: CellView) -> list[Correction]:
    """Those that are about the cell, or about one of its measured streams."""
    measured = [stream for stream in view.streams.values() if not stream.revision]
    every = view.campaign.file.corrections
    return [each for each in every if view.cell in each.cells or any(map(each.is_about, measured))]


def is_drawable(correction: Correction) -> bool:
    """Whether a curve can show it. A curve has one stream, and does not know its rows' numbers."""
    return not correction.redirects and correction.since_row is None and correction.until_row is None


def drawn_corrections(view: CellView, stream: Stream) -> list[Correction]:
    """Those that a corrected curve of this stream shows."""
    return list(filter(is_drawable, _changing(view, stream)))


def with_corrections(rows: Rows, corrections: Sequence[Correction]) -> Rows:
    """The rows after corrections that are drawable."""
    if not corrections:
        return rows
    changed, kept = corrected(Block("", 0, rows), corrections)
    return changed[kept]


def rows_between(view: CellView, stream: Stream, start_ns: int, end_ns: int, *, correct: bool) -> Iterator[Rows]:
    """The rows of a span of time: as stored, or with the drawable corrections and by corrected time."""
    corrections = drawn_corrections(view, stream) if correct else []
    margin_ns = round(sum(abs(each.shift_s or 0) for each in corrections) * 1e9)
    for stored in view.between(stream, max(start_ns - margin_ns, NEVER), min(end_ns + margin_ns, FOREVER)):
        rows = with_corrections(stored, corrections)
        yield rows[(rows.time_ns >= start_ns) & (rows.time_ns < end_ns)] if margin_ns else rows


def newest_value(view: CellView, field: str) -> float:
    """A sampled field's newest reading, from the sensor that now serves the cell, with every correction."""
    last_ns = view.last_ns() or 0
    stream = view.holder(field)
    for correction in corrections_of_cell(view):
        since_ns, until_ns = correction.span_ns
        is_in_force = (since_ns or NEVER) <= last_ns < (until_ns or FOREVER)
        if correction.redirects and correction.field == field and is_in_force:
            field = correction.from_field or field
            view = CellView(view.campaign, view.snapshot, correction.from_cell or view.cell)
            stream = view.streams.get(correction.from_source) if correction.from_source else view.holder(field)
            break
    newest = view.newest(stream) if stream else Rows()
    if stream is None or not len(newest) or field not in newest:
        return math.nan
    rows, kept = corrected(Block(stream.topic, view.length(stream) - 1, newest), _changing(view, stream))
    return float(rows[field][0]) if kept[0] else math.nan


def _changing(view: CellView, stream: Stream) -> list[Correction]:
    every = [] if stream.revision else view.campaign.file.corrections
    return [each for each in every if each.changes_rows and each.is_about(stream)]
