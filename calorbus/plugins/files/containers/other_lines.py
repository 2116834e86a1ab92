"""Lines among a text table's rows that belong to no row: totals, other tables, and names that change."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from calorbus.api import UserError
from calorbus.delimited.layout import Layout, filled_width, is_comment, is_unit_line, is_value, split_cells
from calorbus.delimited.numbers import is_blank, parse_number
from calorbus.delimited.units import split_name, squeeze
from calorbus.plugins.files import formats
from calorbus.plugins.files.containers.text_head import show_line
from calorbus.plugins.files.problems import Notes
from calorbus.plugins.files.time.parse import kind_of

_TOTAL_WORDS = "total totals sum summe gesamt average mean mittelwert minimum maximum min max 合计 总计 平均"
_TOTAL = re.compile(rf"(grand)?({'|'.join(_TOTAL_WORDS.split())})")
_NOT_LETTERS = bytes(code for code in range(128) if not chr(code).isalpha())
_LONGEST_KEPT_LINE = 500


class OtherLines:
    """Makes such lines empty. `place` keeps the line before a piece, and whether another table has begun."""

    def __init__(self, path: Path, layout: Layout, *, has_one_table: bool) -> None:
        self._path, self._layout, self._has_one_table = path, layout, has_one_table
        self._time_at = next((at for at, name in enumerate(layout.names) if formats.names_time(name)), 0)
        self._keys = {split_name(name).key for name in layout.names} - {""}
        without_values = rf'(?![ "+-]*\d|[^\n]*?{re.escape(layout.separator)}[ "+-]*\d)'
        self._wordy, self._any_wordy = re.compile(without_values), re.compile(rf"\n{without_values}(?!\Z)".encode())

    def may_be_in(self, body: bytes, place: dict[str, Any]) -> bool:
        """A quick look at UTF-8 lines. If it finds none, it notes their last row."""
        letters = body.translate(None, _NOT_LETTERS).lower()
        if any(word.encode() in letters for word in _TOTAL_WORDS.split()) or place.get("other_table"):
            return True
        if self._has_one_table and (
            self._any_wordy.search(body) or self._wordy.match(body[:4096].decode(errors="ignore"))
        ):
            return True
        last = re.split(rb"[\r\n]", body[-4 * _LONGEST_KEPT_LINE :].rstrip(b"\r\n"))[-1]
        place.update(last_row=last.decode(errors="ignore")[:_LONGEST_KEPT_LINE], after_gap=False)
        return False

    def remove(
        self, lines: list[str], first_line: int, place: dict[str, Any], read: Sequence[int], notes: Notes
    ) -> None:
        """`read` are the columns that are used."""
        for at, line in enumerate(lines):
            number = first_line + at + 1
            if self._has_one_table and self._is_of_other_table(line, number, place, read, notes):
                lines[at] = ""
            elif _TOTAL.search(line.lower()) and self._is_total(split_cells(line, self._layout.separator)):
                problem = f"Line {number}, {show_line(line[:60])}, sums up other rows and was left out."
                notes.fault("summary", problem, "summary_line")
                lines[at] = ""

    def _is_total(self, cells: list[str]) -> bool:
        """Whether it has a label such as `Total` where the first row has a number or nothing."""
        names, first_row = self._layout.names, self._layout.first_row
        words = {at for at, cell in enumerate(first_row) if cell and not kind_of(cell)}
        labels = {at for at, cell in enumerate(cells[:3]) if _TOTAL.fullmatch(squeeze(cell))}
        is_total = squeeze(cells[0]).startswith("total") and cells[0] not in (first_row[0], names[0])
        return is_total or bool(labels - words)

    def _is_of_other_table(
        self, line: str, number: int, place: dict[str, Any], read: Sequence[int], notes: Notes
    ) -> bool:
        if not self._wordy.match(line) and not (place.get("other_table") and not self._goes_on(line, place)):
            place.update(last_row=line[:_LONGEST_KEPT_LINE], after_gap=False, other_table=0)
            return False
        cells = split_cells(line, self._layout.separator)
        words = {cell for cell in cells if not is_blank(cell)}
        is_heading = len(words) > 1 and not (is_comment(line) or any(map(is_value, cells)) or is_unit_line(cells))
        if is_heading and 2 * len(self._keys & {split_name(word).key for word in words}) > len(self._keys):
            self._check_names_stay(cells, number, read)
            place["other_table"] = 0
        elif is_heading and (place.get("after_gap") or filled_width(cells) != filled_width(self._layout.first_row)):
            place["other_table"] = filled_width(cells)
            problem = f"Line {number}, {show_line(line[:60])}, begins other text, which is left out."
            notes.fault("other table", problem, "other_table")
        place["after_gap"] = len(words) < 2
        return bool(place.get("other_table"))

    def _goes_on(self, line: str, place: dict[str, Any]) -> bool:
        """Whether this is a row again. Under a heading that is as wide as the table, its time must show that."""
        separator, first_row, at = self._layout.separator, self._layout.first_row, self._time_at
        cells, last = split_cells(line, separator), split_cells(place.get("last_row", ""), separator)
        fits = filled_width(first_row) <= len(cells) and filled_width(cells) <= len(self._layout.names)
        if not fits or at >= min(len(cells), len(first_row)) or kind_of(cells[at]) != kind_of(first_row[at]):
            return False
        if place["other_table"] < filled_width(cells) or at >= len(last):
            return True
        now, before = (parse_number(cell, "." if "." in cell else ",") for cell in (cells[at], last[at]))
        return now is None or before is None or now > before

    def _check_names_stay(self, cells: list[str], number: int, read: Sequence[int]) -> None:
        """A repeated line of names is harmless, unless the columns have changed with it."""
        for at, (name, cell) in enumerate(zip(self._layout.names, cells, strict=False)):
            if at in read and name and cell != name:
                raise UserError(
                    f"{self._path}, line {number}: the column '{name}' becomes '{cell:.40}' here. "
                    "Split the file in two at this line, and set path to the folder or a pattern that holds both."
                )
