"""Tables that hold the rows of several channels or tests: the user chooses, and they are never mixed."""

import json
import re
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calorbus.delimited.numbers import is_blank, is_number
from calorbus.plugins.files import formats
from calorbus.plugins.files.column_mapping import distinct_labels, label_of
from calorbus.plugins.files.containers.table import SAMPLE_ROWS, Piece, Request, TableView
from calorbus.plugins.files.header import Header
from calorbus.plugins.files.problems import Notes, NotReady
from calorbus.plugins.files.settings import FileSettings
from calorbus.plugins.files.sign import meaning_of

_EVERY = "*"
_LEAST_TURNS = 0.6
"""A label changes in this share of the rows if sensors take turns. A state or a flag lasts longer."""
_HIGHEST_SENSOR_NUMBER = 16
"""A `Sensor` with higher numbers may be a measurement."""
_SWITCH = re.compile("on|off|true|false|yes|no|ok|err(or)?|fault|open", re.IGNORECASE)


class SelectedTable(TableView):
    """A table with only the rows that the `select` setting names."""

    def __init__(self, header: Header, settings: FileSettings) -> None:
        super().__init__(header.table)
        self._wanted = {
            header.place("select", name): set(map(label_of, given if isinstance(given, list) else [given]))
            for name, given in settings.select.items()
            if given != _EVERY
        }
        self.sample = [row for row in self.sample if self._is_wanted(row)] or self.sample

    def _is_wanted(self, row: list[str]) -> bool:
        return all(at < len(row) and label_of(row[at]) in wanted for at, wanted in self._wanted.items())

    def read(self, place: dict[str, Any], request: Request, notes: Notes) -> Piece:
        """The whole table's next piece, without the other rows."""
        piece = self.whole.read(place, request._replace(texts=[*request.texts, *self._wanted]), notes)
        if not len(piece.lines):
            return piece
        kept = np.ones(len(piece.lines), dtype=bool)
        for at, wanted in self._wanted.items():
            labels, label_of_row = distinct_labels(piece.columns[at])
            kept &= np.array([label in wanted for label in labels])[label_of_row]
        rows = np.flatnonzero(kept)
        columns = {at: column.take(rows) for at, column in piece.columns.items()}
        return piece._replace(columns=columns, lines=piece.lines[rows])


def series_columns(header: Header, settings: FileSettings, *, final: bool) -> list[int]:
    """The columns that say which channel, sensor or test a row is of, and that the user has not chosen by."""
    if _takes_several(settings):
        return []
    chosen = {header.place("select", name) for name in settings.select}
    places = [at for at in may_hold_labels(header) if at not in chosen and _holds_labels(header, at)]
    return [at for at in places if not _counts_rows(header, at, final=final)]


def may_hold_labels(header: Header) -> list[int]:
    """The free columns of words or whole numbers that may prove to be labels. A `Cell` in volts is a measurement."""
    free = [at for at in header.free() if not header.unit(at) and at not in header.unit_columns.values()]
    named = [at for at in free if formats.SERIES.fullmatch(header.keys[at])]
    if header.format is formats.PLAIN:
        others = (at for at in free if at not in named and not formats.STEPS.fullmatch(header.keys[at]))
        named += [
            at for at in others if header.first_number(at) is None or formats.MAY_BE_LABELS.fullmatch(header.keys[at])
        ]
    return [at for at in named if not (np.abs(np.modf(header.numbers(at))[0]) > 0).any()]


def _holds_labels(header: Header, place: int) -> bool:
    """By its name; or, with less and less help from that, by how its labels change in the first rows."""
    key, cells = header.keys[place], header.cells(place)
    if formats.SERIES.fullmatch(key):
        return True
    labels = {cell for cell in cells if not is_blank(cell)}
    numbers = header.numbers(place)
    if formats.SENSOR_NAMES.fullmatch(key) and not ((numbers < 0) | (numbers > _HIGHEST_SENSOR_NUMBER)).any():
        return labels != {"0"} and not any(map(_SWITCH.fullmatch, labels))
    states = [label for label in labels if not np.isnan(meaning_of(label)) or _SWITCH.fullmatch(label)]
    if not 1 < len(labels) <= len(cells) / 2 or 2 * len(states) > len(labels):
        return False
    turns = np.array([one != other and {one, other} <= labels for one, other in pairwise(cells)])
    if turns.mean() > _LEAST_TURNS:
        return True
    if any(header.quantity(at) == "current" for at in header.taken):
        return False  # a cycler's steps have names, come back, and make the values jump
    come_back = turns.sum() > len(labels)
    steps = {at: np.diff(values) for at in header.taken if len(values := header.numbers(at)) == len(cells)}
    if formats.MAY_BE_LABELS.fullmatch(key):
        times = (at for at in steps if formats.names_time(header.names[at]))
        return come_back or any(_starts_again(header.cells(at), steps[at], turns) for at in times)
    probes = (np.abs(steps[at]) for at in steps if formats.TEMPERATURE.fullmatch(header.keys[at]))
    return come_back and any(jumps[turns].min() > 3 * jumps[~turns].max() for jumps in probes if turns.any())


def _starts_again(cells: list[str], steps: NDArray[Any], turns: NDArray[Any]) -> bool:
    """Whether a column of times, as numbers or as text, goes back where the label changes."""
    return any(
        steps[at] < 0 or (cells[at + 1] in cells[:at] and cells[at + 1] != cells[at])
        for at in np.flatnonzero(turns).tolist()
    )


def _counts_rows(header: Header, place: int, *, final: bool) -> bool:
    """A column with a new value in every row names no channel. But a scanner's first round looks the same."""
    cells = header.cells(place)
    is_always_new = 1 < len(cells) == len(set(cells)) and all(map(is_number, cells))
    if is_always_new and len(cells) < SAMPLE_ROWS and not final:
        raise NotReady(f"{header.path}: {header.label(place)} may name channels or count the rows.")
    return is_always_new


def _takes_several(settings: FileSettings) -> bool:
    return any(given == _EVERY or isinstance(given, list) for given in settings.select.values())


def check_one_series(header: Header, columns: dict[int, Any], rows: NDArray[Any], seen: dict[str, str]) -> None:
    """Refuse if these rows of the `series_columns` show a second value. `seen` is plain data that keeps the first."""
    for at, column in columns.items():
        name, known = header.names[at], seen.get(str(at))
        labels = [label for label in distinct_labels(column.take(rows))[0] if not is_blank(label)]
        labels = list(dict.fromkeys([known, *labels] if known else labels))
        if len(labels) > 1:
            setting = f"select = {{ {json.dumps(name, ensure_ascii=False)} = {json.dumps(labels[0])} }}"
            raise header.error(
                f"its column {header.label(at)} has several values ({', '.join(labels[:12]):.300}), so the rows are "
                f'of several channels, sensors or tests. Choose one: {setting} (option --select "{name}={labels[0]}"). '
                f'If they are all of one cell, one after the other, choose "{_EVERY}".'
            )
        if labels:
            seen[str(at)] = labels[0]
