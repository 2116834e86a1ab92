"""A workbook's sheet as text, so that it is read by the same rules."""

import io
import re
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from calorbus.api import UserError
from calorbus.delimited.layout import Layout, find_layout, layout_at, single_column
from calorbus.delimited.limits import TooManyColumns
from calorbus.plugins.files import formats
from calorbus.plugins.files.containers.text_head import is_header
from calorbus.plugins.files.problems import Note, NotReady
from calorbus.plugins.files.settings import FileSettings

_HEAD_LINES = 300


class _Sheets(NamedTuple):
    """Sheets that go on from each other, as one table."""

    names: list[str]
    layout: Layout
    lines: list[str]


def workbook_text(path: Path, data: bytes, settings: FileSettings) -> tuple[bytes, list[Note]]:
    """The sheet with the data. Arbin's `Channel_6_1`, `Channel_6_2`... are one table."""
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    if settings.sheet is not None and settings.sheet not in book.sheet_names:
        raise UserError(f"{path} has no sheet '{settings.sheet}'. Its sheets are {', '.join(book.sheet_names)}.")
    if settings.sheet:
        wanted = [name for name in book.sheet_names if _series(name) == _series(settings.sheet)]
    else:
        wanted = [name for name in book.sheet_names if formats.sheet_series(name)]
    try:
        tables = _tables(book, wanted, settings)
        tables = tables if tables or settings.sheet else _tables(book, book.sheet_names, settings)
    except TooManyColumns as problem:
        raise UserError(f"{path} {problem}") from None
    tables = [table for table in tables if settings.sheet in table.names] or tables
    tables = [table for table in tables if is_header(table.layout.names, settings)] or tables
    tables = [table for table in tables if any(map(formats.names_measurement, table.layout.names))] or tables
    if not tables:
        raise NotReady(f"{path} has no sheet with rows of data.")
    if len(tables) > 1:
        sheets = ", ".join(name for table in tables for name in table.names)
        raise UserError(f'{path} has data on the sheets {sheets}. Choose one: sheet = "..." (option --sheet).')
    notes = [
        Note("info", f"Its sheet '{name}' is not read. Add a source with sheet = \"{name}\".", "sheet_not_read")
        for name in book.sheet_names
        if formats.TEMPERATURE.fullmatch(name.lower()) and not settings.sheet and name not in tables[0].names
    ]
    return "".join(f"{line}\n" for line in tables[0].lines).encode(), notes


def _tables(book: Any, sheets: list[str], settings: FileSettings) -> list[_Sheets]:
    tables: dict[tuple[str, ...], _Sheets] = {}
    for name in sheets:
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        lines = ["\t".join(map(_cell, row)) for row in rows]
        if settings.header_line:
            layout = layout_at(lines, settings.header_line - 1)
        else:
            layout = find_layout(lines[:_HEAD_LINES], lambda names: is_header(names, settings))
        layout = layout or (single_column(lines[:_HEAD_LINES], ".") if settings.interval_s else None)
        if layout:
            table = tables.setdefault((_series(name), *filter(None, layout.names)), _Sheets([], layout, []))
            table.lines.extend(lines[layout.body_line :] if table.names else lines)
            table.names.append(name)
    return list(tables.values())


def _series(sheet: str) -> str:
    return formats.sheet_series(sheet) or sheet


def _cell(value: Any) -> str:
    if value == "":
        return ""
    if isinstance(value, float):
        return f"{value!r}0" if re.fullmatch(r"-?\d+\.\d{3}", repr(value)) else repr(value)  # never thousands
    if isinstance(value, timedelta):
        minutes, microseconds = divmod(value // timedelta(microseconds=1), 60_000_000)
        return f"{minutes // 60}:{minutes % 60:02}:{microseconds / 1e6:09.6f}"
    if isinstance(value, date) and not isinstance(value, datetime):
        return value.isoformat()
    return re.sub(r'[\s"]+', " ", str(value))
