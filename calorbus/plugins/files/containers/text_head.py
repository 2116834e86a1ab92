"""The top of a delimited text: its encoding, its vendor, and where its table begins."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from calorbus.api import UserError
from calorbus.delimited import text
from calorbus.delimited.content import Content
from calorbus.delimited.layout import Layout, find_layout, layout_at, single_column
from calorbus.delimited.limits import TooManyColumns
from calorbus.delimited.quotes import are_quoted_whole, join_broken_cells, unquote_line
from calorbus.delimited.stamps import Stamps, find_stamps
from calorbus.delimited.units import squeeze
from calorbus.plugins.files import formats
from calorbus.plugins.files.containers.peaks import bare_peaks_layout
from calorbus.plugins.files.problems import NotReady
from calorbus.plugins.files.settings import FileSettings
from calorbus.plugins.files.time.counted import INTERVAL_FIX

_HEAD_BYTES, _HEAD_LINES = (2**16, 2**21), 4000
HEADER_LINE_FIX = "header_line = N (option --header-line N)"


class Head(NamedTuple):
    """What the first lines show."""

    encoding: str
    lines: list[str]
    """With quotes and stamps resolved."""
    quoted_whole: bool
    stamps: Stamps | None
    titled: formats.Format | None
    layout: Layout
    body_offset: int


def is_header(names: Sequence[str], settings: FileSettings) -> bool:
    """Whether a line has the name of a time, or of a column that the user expects."""
    return any(formats.names_time(name) or squeeze(name) in settings.column_keys for name in names if name)


def read_head(path: Path, content: Content, settings: FileSettings, *, final: bool) -> Head:
    """Raises NotReady if there is no table yet."""
    for size in _HEAD_BYTES:
        data = content.read(0, size)
        encoding, is_all = text.find_encoding(data), len(data) < size
        if not (final and is_all and not content.cut_short):
            data = data[: text.whole_lines(data, encoding)]
        lines = text.split_lines(text.decode(data, encoding))[:_HEAD_LINES]
        quoted_whole = are_quoted_whole(lines)
        lines = list(map(unquote_line, lines)) if quoted_whole else join_broken_cells(lines)[0]
        written, stamps = lines, find_stamps(lines, settings.decimal)
        lines = list(map(stamps.as_row, lines)) if stamps else lines
        titled = formats.by_title("\n".join(line[:2000] for line in lines[:40]))
        try:
            layout = (stamps and stamps.layout(lines)) or _find_layout(lines, titled, settings)
        except TooManyColumns as problem:
            raise UserError(f"{path} {problem}") from None
        if is_all or (layout and layout.is_certain):
            break
    if layout is None:
        at = (settings.header_line or 1) - 1
        shown = f" Line {at + 1} is {show_line(written[at])}." if at < len(lines) else ""
        advice = f" If a line holds the column names, give its number: {HEADER_LINE_FIX}." if len(lines) > 1 else ""
        needs = f"It needs a column of measurements, and one of times or else {INTERVAL_FIX}."
        raise NotReady(f"{path} holds no rows of data. {needs}{shown}{advice}")
    is_sure = final or titled or settings.column_keys or is_header(layout.names, settings)
    if not is_sure and len(lines) < layout.body_line + 4:
        raise NotReady(f"{path} holds no rows of data.")  # a few lines of a preamble can look like rows
    body_offset = text.line_offset(data, encoding, layout.body_line)
    return Head(encoding, lines, quoted_whole, stamps, titled, layout, body_offset)


def show_line(line: str) -> str:
    """A line's start, fit to print."""
    printable = "".join(c if c.isprintable() else "→" if c == "\t" else "?" for c in line[:160])
    return f"'{printable}{'...' * (len(line) > 160)}'"


def _find_layout(lines: list[str], titled: formats.Format | None, settings: FileSettings) -> Layout | None:
    if settings.interval_s and not titled and (layout := single_column(lines, settings.decimal)):
        return layout
    if settings.header_line:
        return layout_at(lines, settings.header_line - 1, has_unit_line=bool(titled and titled.has_unit_line))
    if titled:
        top = next((at for at, line in enumerate(lines) if re.match(titled.header, line[:2000], re.I)), None)
        if top is None:
            return None
        named = next((at for at in range(top, len(lines)) if re.match(titled.names_line, lines[at][:2000])), None)
        row_start = titled.sections.row if titled.sections else titled.row_start
        if titled.sections and any(re.match(row_start, line) for line in lines[top:named]):
            named = None  # those are the names of a later table
        above_rows = range(named, named + 1 + titled.has_unit_line) if named is not None else ()
        lines = [
            line if at in above_rows or (at >= top and re.match(row_start, line)) else ""
            for at, line in enumerate(lines)
        ]
        if named is not None:
            return layout_at(lines, named, has_unit_line=titled.has_unit_line)
    layout = find_layout(lines, lambda names: is_header(names, settings))
    if not (layout and is_header(layout.names, settings)) and not _maps_by_number(settings):
        return bare_peaks_layout(lines) or layout
    return layout


def _maps_by_number(settings: FileSettings) -> bool:
    """The user has said what the columns after the time are."""
    return bool(settings.channels) or any(column.places not in ([], [1]) for column in settings.columns.values())
