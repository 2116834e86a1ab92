"""Finds the table in a text: its separator, its column names and units, and its first row."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

from calorbus.delimited.limits import MAX_COLUMNS, TooManyColumns
from calorbus.delimited.numbers import is_blank, is_number, unit_beside
from calorbus.delimited.units import find_unit

SPACES = " "
"""The separator of columns that are lined up with any number of spaces."""
SEPARATORS = ("\t", ";", ",", "|", SPACES)
_MOMENT = re.compile(
    r"[-\w/., ]*?\d:\d\d[\d:.,]* ?([ap]\.?m\.?|[上下]午)? ?(Z|UTC|GMT)?([-+][\d:]+)?|\d+([-/.])\w+\4\d+", re.I
)
_ZONE = re.compile(r"[^\d]*[-+]\d\d?:\d\d")
"""`Date Time, GMT-05:00` is a name."""
_MAX_PREAMBLE_LINES = 3000
_CERTAIN_ROWS = 50
"""No table of settings in a preamble is this long."""

IsHeader = Callable[[Sequence[str]], bool]


@dataclass(frozen=True)
class Layout:
    """Where a table is, and how its lines are split."""

    separator: str
    names: list[str]
    """Empty for a column without one."""
    units: list[str]
    """From a line of units under the names."""
    preamble_lines: int
    body_line: int
    """The first line after the names and units, counted from 0."""
    first_row: list[str]
    is_certain: bool = True
    """False if it has so few rows that the true table may lie further down."""
    passed_over: int | None = None
    """The line of the names of a smaller table above it, counted from 0."""


def split_cells(line: str, separator: str) -> list[str]:
    """A line's cells, without quotes and padding."""
    if '"' not in line:
        return line.split() if separator == SPACES else [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def is_comment(line: str) -> bool:
    """A row may begin with a spreadsheet's error, such as #N/A."""
    return line.startswith(("#", "```")) and not re.match(r"#(N/A|[A-Z/0]+[!?]|##+[,;\t])", line)


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells without the empty ones at the end."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def _is_moment(cell: str) -> bool:
    return bool(_MOMENT.fullmatch(cell)) and not _ZONE.fullmatch(cell)


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a time."""
    return len(cell) < 60 and (is_number(cell) or _is_moment(cell) or bool(unit_beside(cell)))


def is_row(cells: Sequence[str]) -> bool:
    """Whether enough of the cells are numbers or times."""
    values = sum(map(is_value, cells))
    return values >= 2 and 3 * values >= sum(not is_blank(cell) for cell in cells)


def is_unit_line(cells: Sequence[str]) -> bool:
    """Whether most of the cells are units."""
    filled = [cell for cell in cells if cell]
    marked = [cell for cell in filled if cell[0] in "[(" or cell == "-" or (find_unit(cell) and not cell.isdigit())]
    return bool(filled) and 2 * len(marked) >= len(filled) and sum(map(is_value, cells)) < len(marked)


def _filled_lines(lines: Sequence[str], start: int, separator: str, count: int) -> Iterator[tuple[int, list[str]]]:
    for at in range(start, len(lines)):
        if any(cells := split_cells(lines[at], separator)) and not (is_comment(lines[at]) and is_row(cells)):
            yield at, cells
            if not (count := count - 1):
                return


def _layout(separator: str, names: list[str], units: list[str], at: int, body: int, row: list[str]) -> Layout:
    width = max(len(names), len(row))
    if width > MAX_COLUMNS:
        raise TooManyColumns(width)
    units = [unit.strip("[]() ") if unit != "-" else "" for unit in units]
    return Layout(separator, (names + [""] * width)[:width], (units + [""] * width)[:width], at, body, row)


def _under(lines: Sequence[str], at: int, separator: str, is_header: IsHeader, ragged: bool) -> Layout | None:
    """The table under the names in this line, if rows follow that fit them."""
    names, body = split_cells(lines[at], separator), at + 1
    units: list[str] = []
    if filled_width(names) < 2 or not is_header(names) or any(map(_is_moment, names)):
        return None
    for below, cells in _filled_lines(lines, at + 1, separator, 4):
        fits = filled_width(names) <= len(cells) and filled_width(cells) <= len(names)
        if not units and is_unit_line(cells):
            units, body = cells, below + 1
        elif is_header(cells) and not any(map(is_value, cells)):
            return None  # the lower line of names is the better one
        elif (fits and any(map(is_value, cells))) or (ragged and is_row(cells)):
            return _layout(separator, names, units, at, body, cells)
    return None


def _around_rows(lines: Sequence[str], separator: str) -> Layout | None:
    """The first run of like rows, with whatever names stand above it."""
    above: list[tuple[int, list[str]]] = []
    for at, cells in _filled_lines(lines, 0, separator, _MAX_PREAMBLE_LINES):
        run = [row for _, row in _filled_lines(lines, at, separator, 4)] if is_row(cells) else []
        if run and 2 * sum(is_row(row) and len(row) == len(cells) for row in run) > len(run):
            units = above.pop()[1] if len(above) > 1 and is_unit_line(above[-1][1]) else []
            if above and filled_width(above[-1][1]) >= max(2, filled_width(cells) - 1):
                return _layout(separator, above[-1][1], units, above[-1][0], at, cells)
            return _layout(separator, [], [], at, at, cells)
        above.append((at, cells))
    return None


class _Extent(NamedTuple):
    values: int
    rows: int
    end_line: int


def _may_be_names(cells: Sequence[str]) -> bool:
    """Several different words, and no gaps as in a remark."""
    words = cells[: filled_width(cells)]
    return len(set(words)) == len(words) > 3 and all(words) and not is_unit_line(words)


def _extent(lines: Sequence[str], layout: Layout, is_header: IsHeader) -> _Extent:
    """How much data stands under a layout's names, before the names of an unrelated table."""
    names, width = set(filter(None, layout.names)), len(layout.first_row)
    values, rows, end_line = 0, 0, layout.body_line
    for at, cells in _filled_lines(lines, layout.body_line, layout.separator, 4 * _CERTAIN_ROWS):
        count = sum(map(is_value, cells[:100]))
        if count and (len(cells) == width or (len(cells) > 2 and abs(len(cells) - width) <= width // 3)):
            values, rows, end_line = values + count, rows + 1, at + 1
        elif not count and (is_header(cells) or (layout.separator != SPACES and _may_be_names(cells))):
            is_related = 3 * len(names.intersection(cells)) >= 2 * max(len(names), filled_width(cells))
            if not is_related:
                break
        if rows == _CERTAIN_ROWS:
            break
    return _Extent(values, rows, end_line)


def _is_marked(lines: Sequence[str], at: int, separators: list[str]) -> bool:
    """Whether a separator cuts this line as it cuts the row below, so that spaces are within its names."""
    for separator in (each for each in separators if each in lines[at]):
        names = split_cells(lines[at], separator)
        for _, cells in _filled_lines(lines, at + 1, separator, 3):
            if len(cells) == len(names) and is_row(cells):
                return True
    return False


def _named_layouts(lines: Sequence[str], separators: list[str], is_header: IsHeader) -> Iterator[Layout]:
    """Those with even rows first. Spaces separate only where nothing else does."""
    marked, found = [each for each in separators if each != SPACES], False
    for choice, ragged in ((marked, False), (marked, True), (separators[len(marked) :], False)):
        if found and SPACES in choice:
            return
        for at, separator in product(range(min(len(lines), _MAX_PREAMBLE_LINES)), choice):
            if separator == SPACES and _is_marked(lines, at, marked):
                continue
            if separator in lines[at] and (layout := _under(lines, at, separator, is_header, ragged)):
                found = True
                yield layout


def _unnamed_layout(lines: Sequence[str], separators: list[str]) -> Layout | None:
    found = [layout for separator in separators if (layout := _around_rows(lines, separator))]
    return max(found, key=lambda layout: _share_of_values(layout.first_row), default=None)


def _share_of_values(cells: Sequence[str]) -> float:
    return sum(map(is_value, cells)) / sum(map(bool, cells))


def _separators_in(lines: Sequence[str]) -> list[str]:
    counts = {each: max((line.count(each) for line in lines), default=0) for each in SEPARATORS}
    widest = max(count for each, count in counts.items() if each != SPACES)
    if widest >= 2 * MAX_COLUMNS:  # decimal commas or not, such a line is too wide to be worth splitting
        raise TooManyColumns(widest + 1)
    return [each for each, count in counts.items() if count]


def find_layout(lines: Sequence[str], is_header: IsHeader) -> Layout | None:
    """Of the lines that `is_header` knows, the one with the most data below it; else the first table of numbers."""
    separators = _separators_in(lines)
    best, most = None, _Extent(-1, 0, 0)
    for layout in _named_layouts(lines, separators, is_header):
        extent = _extent(lines, layout, is_header)
        is_inside = best is not None and best.preamble_lines <= layout.preamble_lines < most.end_line
        if extent.values > most.values and not (is_inside and most.rows >= extent.rows):
            is_below = best is not None and most.rows > 2 and most.end_line <= layout.preamble_lines
            best, most = replace(layout, passed_over=best.preamble_lines if best and is_below else None), extent
        if most.rows == _CERTAIN_ROWS:
            return best
    below = _unnamed_layout([""] * most.end_line + list(lines[most.end_line :]), separators)
    if best is None:
        return below
    if below and any(below.names) and _extent(lines, below, is_header).values > 2 * most.values:
        return below
    return replace(best, is_certain=False)


def layout_at(lines: Sequence[str], at: int, *, has_unit_line: bool = False) -> Layout | None:
    """The table whose names are in this line, counted from 0. None if no row follows."""
    found = []
    for separator in _separators_in(lines[at : at + 1]):
        names, units, body = split_cells(lines[at], separator), list[str](), at + 1
        for below, cells in _filled_lines(lines, at + 1, separator, 10):
            if not units and (has_unit_line or is_unit_line(cells)):
                units, body = cells, below + 1
            elif len(cells) > 1 and any(map(is_value, cells)):
                found.append(_layout(separator, names, units, at, body, cells))
                break
            else:
                body = below + 1
    found = [layout for layout in found if layout.separator != SPACES] or found
    return max(found, key=lambda layout: sum(map(is_value, layout.first_row)), default=None)


def single_column(lines: Sequence[str], decimal: str | None) -> Layout | None:
    """A table of one number a line. A comma in it is a decimal one only if the name or `decimal` shows that."""
    filled = [(at, line.strip()) for at, line in enumerate(lines) if line.strip()]
    top = next((number for number, (_, line) in enumerate(filled) if is_value(line)), len(filled))
    rows = [line for _, line in filled[top : top + _CERTAIN_ROWS]]
    names_at, name = filled[top - 1] if top else (0, "")
    has_two_columns = any("," in row for row in rows) and decimal != "," and ("," in name or not name)
    if has_two_columns or 2 * sum(map(is_value, rows)) <= len(rows):
        return None
    return Layout("\t", [name.strip('"')], [""], names_at, filled[top][0], rows[:1])
