"""Delimited text. Following it costs only the new bytes."""

import re
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calorbus.api import UserError
from calorbus.delimited import text
from calorbus.delimited.cells import Cells, split_columns
from calorbus.delimited.content import Content
from calorbus.delimited.layout import filled_width, is_comment, split_cells
from calorbus.delimited.limits import MAX_LINE_BYTES
from calorbus.delimited.numbers import decimal_marks, is_number, parse_numbers
from calorbus.delimited.quotes import join_broken_cells, unquote_line
from calorbus.plugins.files import formats
from calorbus.plugins.files.containers.last_line import is_cut, is_in_doubt
from calorbus.plugins.files.containers.other_lines import OtherLines
from calorbus.plugins.files.containers.peaks import Peaks, is_peaks_log
from calorbus.plugins.files.containers.sections import SectionJoiner
from calorbus.plugins.files.containers.table import SAMPLE_ROWS, Piece, Request, Table
from calorbus.plugins.files.containers.text_head import HEADER_LINE_FIX, read_head, show_line
from calorbus.plugins.files.problems import Note, Notes, NotReady, Replaced
from calorbus.plugins.files.settings import FileSettings
from calorbus.plugins.files.time import parse as dates

_PIECE_BYTES, _PREVIEW_BYTES, _CHECKED_BYTES = 2**22, 2**15, 2048


class TextTable(Table):
    """A table in lines of text, finished or growing."""

    line_word = "line"

    def __init__(self, path: Path, content: Content, settings: FileSettings, *, final: bool) -> None:
        self._path, self._content, self._settings = path, content, settings
        head = read_head(path, content, settings, final=final)
        self._encoding, self._quoted_whole, layout = head.encoding, head.quoted_whole, head.layout
        self._stamps = head.stamps
        self.format = head.titled or formats.by_names(layout.names)
        self.preamble = "\n".join(head.lines[: layout.preamble_lines])
        self._body = {"offset": head.body_offset, "line": layout.body_line}
        self._sections = SectionJoiner(path, self.format, layout, head.lines) if self.format.sections else None
        lines = self._rows_among(head.lines[layout.body_line : layout.body_line + 2 * SAMPLE_ROWS], {})
        rows = (split_cells(line, layout.separator) for line in lines if not is_comment(line))
        self.sample = [cells for cells in rows if any(cells) and cells != layout.names][:SAMPLE_ROWS]
        if not self.sample:
            raise NotReady(f"{path} holds no rows of data.")
        if self._sections:
            layout = replace(self._sections.layout, first_row=self.sample[0])
        self._layout, self.names, self.units, self.first_row = layout, layout.names, layout.units, layout.first_row
        self._describe(head.lines)
        self._fix_first_times()
        has_one_table = not (self._sections or self.format.row_start or self._stamps or is_peaks_log(layout))
        self._other_lines = OtherLines(path, replace(layout, first_row=self.first_row), has_one_table=has_one_table)
        self._peaks = Peaks(layout, settings.gratings) if is_peaks_log(layout) else None
        if self._peaks:
            self.format, self.gratings = formats.ENLIGHT, self._peaks.gratings
            self.names = [self.names[0], *("" if settings.gratings else grating.field for grating in self.gratings)]
            self.units, self.first_row = [""] * len(self.names), self.sample[0][:1]
            self.sample = [cells[:1] for cells in self.sample]
        else:
            self._check_width()

    def _describe(self, lines: Sequence[str]) -> None:
        names_at, body_at = self._layout.preamble_lines, self._layout.body_line
        row_at = next(at for at in range(body_at, len(lines)) if lines[at].strip())
        names = f"Line {names_at + 1} was taken for the names: {show_line(lines[names_at])}."
        self.excerpt = (
            f"{names if names_at < body_at else 'No line was taken for names.'} "
            f"Line {row_at + 1} was taken for the first row: {show_line(lines[row_at])}. "
            f"If the names are in another line, give its number: {HEADER_LINE_FIX}."
        )
        if (above := self._layout.passed_over) is not None:
            message = f"The table under line {names_at + 1} is read, not the smaller one under line {above + 1}."
            self.notes = [Note("info", f"{message} To choose: {HEADER_LINE_FIX}.", "table_passed_over")]

    def _rows_among(self, lines: list[str], place: dict[str, Any]) -> list[str]:
        """These lines, with the vendor's lines that are no rows made empty."""
        if self.format.row_start:
            is_row = re.compile(self.format.row_start).match
            lines = [line if is_row(line) else "" for line in lines]
        if self._sections:
            section = dict(place.get("section") or self._sections.begin())
            lines, place["section"] = self._sections.rewrite(lines, section), section
        return lines

    def _fix_first_times(self) -> None:
        """The first row shows what kind of time a column holds; where its cell is damaged, the next rows do."""
        rows = [self.first_row, *self.sample[:10]]
        self.first_row = list(self.first_row)
        for at, name in enumerate(self.names[: len(self.first_row)]):
            if formats.names_time(name):
                cells = (row[at] for row in rows if at < len(row) and dates.kind_of(row[at]))
                self.first_row[at] = next(cells, self.first_row[at])

    def _check_width(self) -> None:
        named = filled_width(self.names)
        if self._layout.separator == "," and named and self.names[0] and any(map(is_number, self.first_row[named:])):
            raise UserError(
                f"{self._path}, line {self._layout.body_line + 1}: there are more values than column names. "
                "If the numbers have decimal commas, export the file again with semicolons or tabs between columns. "
                f"{self.excerpt}"
            )

    def read(self, place: dict[str, Any], request: Request, notes: Notes) -> Piece:
        """Raises Replaced if the bytes before `place` have changed."""
        offset, line = (place or self._body)["offset"], (place or self._body)["line"]
        behind = min(offset, _CHECKED_BYTES)
        data, end, at_end = self._fetch(place, behind, _PREVIEW_BYTES if request.preview else _PIECE_BYTES)
        open_row = self._open_row(data[behind:end])
        if at_end and request.final:
            closes_row = open_row is not None and '"' in text.decode(data[end:], self._encoding)
            end = len(data) if closes_row or self._last_line_is_whole(data, end, request, notes) else end
        elif open_row is not None and (open_row or at_end):
            end = behind + open_row
        body = text.to_utf8(data[behind:end], self._encoding)
        if body and text.decode(data[max(behind - 2, 0) : behind], self._encoding)[-1:] not in "\r\n":
            rest, *after = re.split(rb"(\r\n?|\n)", body, maxsplit=1)
            body, line = b"".join(after), line - 1  # its row has been taken
            if rest.strip():
                problem = f"Line {line + 1} was stored before its end, {show_line(rest.decode())}, was written."
                notes.tell("warning", f"{problem} The last value of that row may be wrong.", "line_cut_short")
        moved = dict(place)  # `place` stays as it is if this piece is refused
        decimal = self._settings.decimal or place.get("decimal")
        columns: dict[int, Any] = {}
        cells = Cells({}, np.arange(0), 0, [])
        if body:
            cells = self._split(self._plain_rows(body, moved, line, request, notes), request, decimal)
            decimal = decimal or self._find_decimal(cells, request)
            self._report_misfits(cells, line, notes)
            columns = cells.columns | {
                at: self._numbers(cells, at, request, decimal, line, notes) for at in request.numbers
            }
        check = zlib.crc32(data[max(end - _CHECKED_BYTES, 0) : end])
        place.update(moved, offset=offset + end - behind, line=line + cells.line_count, check=check, decimal=decimal)
        return Piece(columns, cells.lines + line + 1, at_end, self._content.share(place["offset"]))

    def _fetch(self, place: dict[str, Any], behind: int, size: int) -> tuple[bytes, int, bool]:
        """The bytes from `behind` before the place, where their whole lines end, and whether the file ends there."""
        start = place or self._body
        while True:
            data = self._content.read(start["offset"] - behind, behind + size)
            if place and zlib.crc32(data[:behind]) != place["check"]:
                raise Replaced
            at_end, end = len(data) < behind + size, behind + text.whole_lines(data[behind:], self._encoding)
            if at_end or end > behind:
                return data, end, at_end
            if size >= MAX_LINE_BYTES:
                raise UserError(
                    f"{self._path}, line {start['line'] + 1}: the line is longer than the limit of "
                    f"{MAX_LINE_BYTES >> 20} MiB, so the file is damaged from there on. Remove the line."
                )
            size *= 2

    def _open_row(self, data: bytes) -> int | None:
        """Where a row begins whose quoted cell goes on after these lines."""
        if b'"' not in data or self._quoted_whole:
            return None
        first = join_broken_cells(text.split_lines(text.decode(data, self._encoding)))[1]
        return None if first is None else text.line_offset(data, self._encoding, first)

    def _plain_rows(self, body: bytes, place: dict[str, Any], first_line: int, request: Request, notes: Notes) -> bytes:
        """The same number of lines, each a row or empty."""
        is_wrapped = b'"' in body or self._stamps or self._sections or self.format.row_start
        if not (is_wrapped or self._other_lines.may_be_in(body, place)):
            return body
        lines = text.split_lines(body.decode())
        lines = list(map(unquote_line, lines)) if self._quoted_whole else join_broken_cells(lines)[0]
        lines = list(map(self._stamps.as_row, lines)) if self._stamps else lines
        lines = self._rows_among(lines, place)
        if not is_wrapped or self._other_lines.may_be_in("\n".join(lines).encode(), place):
            self._other_lines.remove(lines, first_line, place, list(request.numbers), notes)
        return "".join(f"{line}\n" for line in lines).encode()

    def _split(self, body: bytes, request: Request, decimal: str | None) -> Cells:
        if self._peaks:
            return self._peaks.split(body)
        if decimal is None and self._layout.separator == "," and b'"' not in body and b"." in body:
            decimal = "."
        numeric = dict.fromkeys(request.numbers, True) | dict.fromkeys(request.texts, False)
        return split_columns(body, replace(self._layout, names=self.names), numeric, request.needed, decimal)

    def _last_line_is_whole(self, data: bytes, end: int, request: Request, notes: Notes) -> bool:
        """A last line without a line break is a row, unless the rows above show that it was cut."""
        if self._content.cut_short:
            notes.once("warning", "The gzip file is cut short; the rows before the cut were read.", "file_cut_short")
            return False
        separator, last = self._layout.separator, text.decode(data[end:], self._encoding)
        if self._quoted_whole:
            return last.rstrip(",;\t").endswith('"')
        if self.format.sections and not re.match(self.format.sections.row, last):
            return False
        if not last.strip():
            return False
        lines = [*text.split_lines(text.decode(data[max(end - _CHECKED_BYTES, 0) : end], self._encoding)), last]
        lines = list(map(self._stamps.as_row, lines)) if self._stamps else lines
        *rows, cells = (split_cells(line, separator) for line in lines[min(end >= _CHECKED_BYTES, len(lines) - 1) :])
        above = [row for row in rows if any(map(is_number, row))]
        is_read = self._peaks or len(cells) - 1 in (*request.numbers, *request.texts)
        column = [row[min(len(cells), len(row)) - 1] for row in above if is_read]
        if is_cut(cells[-1], column) or (not self._peaks and len(cells) < min(map(filled_width, above), default=0)):
            notes.once("warning", f"The last line, '{last:.60}', is cut short and was left out.", "line_cut_short")
            return False
        if request.may_grow and is_in_doubt(cells[-1], column):
            fix = "If the file is finished, set follow = false, or run again when it has been unchanged for an hour."
            message = f"The last line, '{last:.60}', has no line break and may be half written, so it waits. {fix}"
            notes.once("warning", message, "line_cut_short")
            return False
        return True

    def _find_decimal(self, cells: Cells, request: Request) -> str | None:
        import pyarrow.compute as pc

        sample = list(self.first_row)
        for column in (cells.columns[at] for at in request.numbers):
            if isinstance(column, np.ndarray):
                return "."
            sample += column.filter(pc.match_substring_regex(column, "[.,]"))[:200].to_pylist()
        certain, possible = decimal_marks(sample)
        marks = certain or possible
        if possible and (len(marks) > 1 or (not certain and self._layout.separator in marks)):
            example = next(cell for cell in sample if decimal_marks([cell])[1])
            raise UserError(
                f"{self._path}: a number such as '{example}' can be read in two ways. "
                'Say which mark is the decimal one: decimal = "." or decimal = "," (option --decimal).'
            )
        return max(marks, default=None)

    def _numbers(self, cells: Cells, at: int, request: Request, decimal: str | None, line: int, notes: Notes) -> Any:
        column = cells.columns[at]
        if isinstance(column, np.ndarray):
            return column
        values, unreadable = parse_numbers(column, decimal or ".", request.numbers[at])
        if unreadable:
            cell, name = column[unreadable[0]].as_py(), self.names[at] or f"column {at + 1}"
            where = f"Line {line + cells.lines[unreadable[0]] + 1}"
            problem = f"{where}: '{cell:.40}' under '{name:.80}' is not a number."
            notes.fault(f"text {at}", problem, "not_a_number", len(unreadable))
        return values

    def _report_misfits(self, cells: Cells, line: int, notes: Notes) -> None:
        for at, misfit in cells.misfits:
            problem = f"Line {line + at + 1}, '{misfit:.60}', does not fit the columns and was left out."
            notes.fault("misfit", problem, "line_does_not_fit")
