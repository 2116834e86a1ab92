"""Finds each channel's number in an instrument's lines."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from calorbus.api import UserError
from calorbus.delimited.layout import SEPARATORS, SPACES, filled_width, split_cells
from calorbus.delimited.numbers import is_blank
from calorbus.delimited.units import find_unit
from calorbus.plugins.live.numbers import NUMBER, UNIT, number_and_unit, number_in
from calorbus.plugins.live.stated_units import Reading, unit_in_name

_LOOSE_SIGN = re.compile(r"(?<!\S)([-+]) +(?=[0-9])")
_LONE_COMMA = re.compile(r"[^.,;|\t]*[0-9],[0-9][^.,;|\t]*")
_EQUALS = r'(?: ?[(\[]([^()\[\]]{1,12})[)\]])?"? *[=:] *"?'
_BEFORE_NAME = re.compile(
    r"""(?x) (?: ^[^A-Za-z]*                                  # no word before it
               | [,;|\t{"&>\])*$:] | \ \ | \ [-/]\              # or a mark between items
               | [=:]\ *[^\s,;|=:]+?(?:\ (?P<word>[^\s=:]+))?\  # or another value, perhaps with its unit
             ) \ *$"""
)
_SENSOR_TAG = re.compile(r"(?i)(?:sensor|probe|device|ch(?:annel)?|tc)[ _#]*(\d+|[A-Z])[:,\]] *(?=\D|$)(?![-+ ])")
_LONGEST_UNKNOWN_UNIT = 3


class Line(NamedTuple):
    """The readings in one line, by their channels' places in the settings."""

    time_ns: int
    readings: dict[int, Reading]


class _Shape(NamedTuple):
    separator: str
    width: int


class LineReader:
    """`columns` are positions from 1, or names. A name stands in a header line, or before its value: `T1=23.5`.

    A line that lost some characters would put numbers in the wrong columns. So a row must have the separator and the
    width of the rows before it, or else of the row after it. `state` is plain data that is changed in place.
    """

    def __init__(self, columns: Sequence[int | str], decimal: str | None, state: dict[str, Any]) -> None:
        self._columns, self._decimal, self._state = columns, decimal, state
        self._names = [column for column in columns if isinstance(column, str)]
        self._separators = [separator for separator in SEPARATORS if separator != decimal]
        self._shape: _Shape | None = None
        self._unconfirmed: tuple[_Shape, Line, str] | None = None
        self.skipped = ""
        """The latest line that was neither a row nor a header."""

    def read(self, time_ns: int, text: str, *, is_reply: bool = False) -> list[Line]:
        """The rows that this line gives or confirms. The first reply to a query is known to be whole."""
        if named := self._named_values(text):
            return [Line(time_ns, named)]
        if self.take_header(text):
            return []
        cells, shape = self._split(text)
        if not (readings := self._in_columns(cells, shape)):
            self.skipped = text
            return []
        self._check_comma(text, shape)
        if is_reply and not self._shape:
            self._shape = shape
        return self._confirmed(shape, Line(time_ns, readings), text)

    def _named_values(self, text: str) -> dict[int, Reading]:
        if len(self._names) < len(self._columns):
            return {}
        readings = {}
        for place, name in enumerate(self._names):
            pattern = rf"(?<!\w){re.escape(name)}{_EQUALS}(?:({NUMBER}(?![0-9.]))(?: ?({UNIT})(?![\w°]| *[=:]))?)?"
            found = next((each for each in re.finditer(pattern, text) if _starts_name(text, each.start())), None)
            if found and self._is_same_sensor(name, text[: found.start()]):
                value = found[2] or ""
                number = number_in(value.partition(",")[0] if self._decimal == "." else value)
                written = (found[3] or "").replace("*", "°"), found[1] or "", unit_in_name(name)
                readings[place] = Reading(number, next(filter(find_unit, written), ""))
        return readings

    def _is_same_sensor(self, name: str, before: str) -> bool:
        """After `Sensor 1: Temp=22`, the line `Sensor 2: Temp=30` does not fit."""
        tag = _SENSOR_TAG.match(before.lstrip("[0123456789:.]-> "))
        return not tag or bool(self._state.setdefault(f"sensor of {name}", tag[1]) == tag[1])

    def take_header(self, text: str) -> bool:
        """Keep this line if it has all the names. Should it have lost its start, no row will fit it."""
        if self._names and any(set(self._names) <= set(split_cells(text, one)) for one in self._separators):
            self._state["header"] = text
            return True
        return False

    def _split(self, text: str) -> tuple[list[str], _Shape]:
        """By the separator that makes the largest share of the cells numbers, as for a file."""
        text = _LOOSE_SIGN.sub(r"\1", text)
        splits = {one: split_cells(text, one) for one in self._separators if one in text or one == SPACES}
        separator = max(splits, key=lambda one: sum(map(_is_value, splits[one])) / max(len(splits[one]), 1))
        return splits[separator], _Shape(separator, len(splits[separator]))

    def _in_columns(self, cells: list[str], shape: _Shape) -> dict[int, Reading]:
        """Empty unless the line has every column, and a value in at least one of them."""
        header = split_cells(self._state.get("header", ""), shape.separator)
        fits_header = filled_width(header) <= len(cells) and filled_width(cells) <= len(header)
        if self._names and not (fits_header and set(self._names) <= set(header)):
            return {}
        indices = [header.index(column) if isinstance(column, str) else column - 1 for column in self._columns]
        if max(indices) >= shape.width or not any(_is_value(cells[index]) for index in indices):
            return {}
        named = [unit_in_name(header[index]) if self._names else "" for index in indices]
        return {place: _reading(cells, index, named[place]) for place, index in enumerate(indices)}

    def _check_comma(self, text: str, shape: _Shape) -> None:
        has_two_columns = set(self._columns) != {1} and " " not in text
        if self._decimal is None and shape.separator == "," and not has_two_columns and _LONE_COMMA.fullmatch(text):
            raise UserError(
                f"The line {text!r:.80} may hold one number or two. Give the source the instrument's decimal mark: "
                'decimal = "," or decimal = ".".'
            )

    def _confirmed(self, shape: _Shape, line: Line, text: str) -> list[Line]:
        before, self._unconfirmed = self._unconfirmed, None
        if before:
            shape_before, line_before, text_before = before
            if shape_before == shape:
                self._shape = shape
                return [line_before, line]
            self.skipped = text_before
        if shape == self._shape:
            return [line]
        self._unconfirmed = shape, line, text
        return []


def _starts_name(text: str, at: int) -> bool:
    """False in the middle of a longer name, as at `Temp` in `Internal Temp`."""
    found = _BEFORE_NAME.search(text[max(at - 200, 0) : at])
    word = found["word"] if found else None
    return bool(found) and (not word or len(word) < _LONGEST_UNKNOWN_UNIT or word[0] in "%°" or bool(find_unit(word)))


def _reading(cells: list[str], index: int, unit_by_name: str) -> Reading:
    """Its unit may stand in its cell or in the next."""
    value, unit = number_and_unit(cells[index])
    after = cells[index + 1] if index + 1 < len(cells) and not cells[index + 1][:1].isdigit() else ""
    return Reading(value, next(filter(find_unit, (unit, after, unit_by_name)), ""))


def _is_value(cell: str) -> bool:
    """A number, or what is written where there is none, such as `nan`."""
    return not math.isnan(number_in(cell)) or (bool(cell) and is_blank(cell))
