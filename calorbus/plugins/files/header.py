"""Finds a table's columns by what they are called and what they hold, and words the messages about them."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calorbus.api import UserError
from calorbus.delimited.numbers import parse_number, unit_beside
from calorbus.delimited.units import Unit, find_unit, split_name, split_names, squeeze
from calorbus.plugins.channels.channel import unit_of
from calorbus.plugins.files.column_mapping import Values, as_floats
from calorbus.plugins.files.containers.table import Request, Table
from calorbus.plugins.files.formats import RARER_NAMES, USUAL_NAMES, names_reading
from calorbus.plugins.files.settings import Column, FileSettings
from calorbus.plugins.files.unit_columns import find_unit_columns


def column_fix(field: str, example: str = "NAME") -> str:
    """The setting and the option that name a field's column."""
    option = f"{field}={example}" if re.fullmatch(r"\w+", example) else f'"{field}={example}"'
    return f'columns.{field} = "{example}" (option --column {option})'


def unit_fix(field: str, unit: str) -> str:
    """The setting and the option that give a field's unit."""
    return f'columns.{field} = {{ unit = "{unit}" }} (option --unit {field}={unit})'


class Header:
    """A table's columns, each known by its place from 0. `taken` holds those that have been given a meaning."""

    def __init__(self, path: Path, table: Table, settings: FileSettings, begun: Mapping[str, Any] | None) -> None:
        """`begun` is the state in which this same file was left, if rows have been read from it."""
        self.path, self.names, self.format, self._settings = path, table.names, table.format, settings
        self.table = table
        self.first_row = table.first_row + [""] * len(self.names)
        self.kept: Mapping[str, list[int]] = (begun or {}).get("kept", {})
        """The columns of the temperatures that have been read so far. Later rows must not change them."""
        self.awake: Sequence[int] = (begun or {}).get("awake", ())
        """Temperature columns whose sensors began to read while the file was followed."""
        self.keeps_ewe = begun is not None and "kept" not in begun
        """An older version began this file and took Ewe as its voltage, which must not leap in mid-stream."""
        split = split_names(self.names, table.units)
        self.keys = [name.key for name in split]
        filled = [next(filter(None, self.cells(at)), "") for at in range(len(split))]
        self.unit_columns = find_unit_columns(split, filled)
        """For each column that has one, the column that holds its unit."""
        in_rows = [filled[self.unit_columns[at]] if at in self.unit_columns else "" for at in range(len(split))]
        self.stated = [name.unit or in_rows[at] or self._unit_beside(at) for at, name in enumerate(split)]
        """Each column's unit, as written."""
        self.mapped = {field: [self.place(field, p) for p in c.places] for field, c in settings.columns.items()}
        self.taken = {place for places in self.mapped.values() for place in places}
        self._drop_default_labels()

    def _unit_beside(self, place: int) -> str:
        """Of the first cell that has a number."""
        cells = (cell for cell in (self.first_row[place], *self.cells(place)) if re.search(r"\d", cell))
        return unit_beside(next(cells, ""))

    def _drop_default_labels(self) -> None:
        """LabVIEW labels a scaled channel `Volts` unless it is told otherwise. The user who names it knows better."""
        for field, places in self.mapped.items() if self.format.unit_labels else ():
            wanted = unit_of(field)
            for at in places:
                if wanted and self.quantity(at) != wanted.quantity and not split_name(self.names[at]).unit:
                    self.stated[at] = ""

    def setting(self, field: str) -> Column:
        """What the user has said about a field's column."""
        return self._settings.columns.get(field, Column())

    def free(self) -> list[int]:
        """The columns that have no meaning yet."""
        return [at for at in range(len(self.names)) if at not in self.taken]

    def is_reading(self, place: int) -> bool:
        """False if its name says that it is a set point, a limit or a rate."""
        return names_reading(self.names[place])

    def label(self, place: int) -> str:
        """A column, as messages name it."""
        return f"'{self.names[place]:.80}'" if self.names[place] else f"column {place + 1}"

    def labels(self, places: Sequence[int]) -> str:
        """Several columns, as messages name them."""
        return ", ".join(map(self.label, places))

    def listing(self) -> str:
        """A sentence that lists the columns."""
        if not any(self.names):
            return f"Its {len(self.names)} columns have no names, so give their numbers, counted from 1."
        names = [name for name in self.names if name]
        return f"Its columns are: {', '.join(names[:40]):.1200}{', ...' * (len(names) > 40)}."

    def error(self, problem: str) -> UserError:
        """A refusal that names the file."""
        return UserError(f"{self.path}: {problem}")

    def unit(self, place: int) -> Unit | None:
        """The column's unit, if it states one that is known."""
        return find_unit(self.stated[place])

    def quantity(self, place: int) -> str:
        """What its unit measures, such as `current`; empty if that is not known."""
        return unit.quantity if (unit := self.unit(place)) else ""

    def cells(self, place: int) -> list[str]:
        """The column's text in the first rows."""
        return [row[place] for row in self.table.sample if place < len(row)]

    def first_number(self, place: int) -> float | None:
        """NaN for a blank, and None for text."""
        return self._number(self.first_row[place], self.unit(place))

    def numbers(self, place: int) -> Values:
        """The column's values in the first rows; NaN where there is none."""
        unit = self.unit(place)
        return np.array([self._number(cell, unit) for cell in self.cells(place)], dtype=np.float64)

    def has_numbers(self, place: int) -> bool:
        """Whether it is a column of numbers, even if its first cell is text such as OPEN."""
        return self.first_number(place) is not None or bool(np.isfinite(self.numbers(place)).any())

    @staticmethod
    def _number(cell: str, unit: Unit | None) -> float | None:
        return parse_number(cell, "." if "." in cell else ",", unit)

    def scan(self, places: Sequence[int]) -> Iterator[dict[int, Values]]:
        """These columns' values through the whole file, piece by piece."""
        request = Request({at: self.unit(at) for at in places}, (), 1)
        for piece in self.table.pieces(request) if places else ():
            yield {at: as_floats(piece.columns[at]) for at in places}

    def place(self, field: str, wanted: int | str) -> int:
        """The column that the user means."""
        if isinstance(wanted, str):
            for same in (str, squeeze, lambda name: split_name(name).key):
                places = [at for at, name in enumerate(self.names) if name and same(name) == same(wanted)]
                if len(places) > 1:
                    numbers = " and ".join(str(at + 1) for at in places)
                    raise self.error(f"'{wanted}' could be the columns {numbers}. Give {field} one by its number.")
                if places:
                    return places[0]
        if str(wanted).isdecimal() and 0 < int(wanted) <= len(self.names):
            return int(wanted) - 1
        close = difflib.get_close_matches(str(wanted), self.names, n=1)
        fix = f"Did you mean '{close[0]}'?" if close else self.listing()
        raise self.error(f"there is no column {wanted!r}, which is given for {field}. {fix}")

    def candidates(self, field: str) -> Iterator[list[int]]:
        """The free columns whose names suit a field, in groups from the likeliest to the least."""
        own = self.format.columns.get(field)
        if own == [] or self.setting(field).column is not None:
            return
        free = [at for at in self.free() if field.endswith(("time_s", "state")) or self.is_reading(at)]
        if exact := [at for at in free if squeeze(self.names[at]) == squeeze(field)]:
            yield exact
        for pattern in (*(own or ()), *USUAL_NAMES.get(field, ()), *RARER_NAMES.get(field, ())):
            if places := [at for at in free if re.fullmatch(pattern, self.keys[at])]:
                yield places
