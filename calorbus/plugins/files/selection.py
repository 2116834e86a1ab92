"""Tables that hold the rows of several channels or tests: the user chooses, and they are never mixed."""

import json
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calorbus.delimited.numbers import is_blank, is_number
from calorbus.plugins.files import formats
from calorbus.plugins.files.containers.table import SAMPLE_ROWS, Piece, Request, Table
from calorbus.plugins.files.header import Header
from calorbus.plugins.files.problems import Notes, NotReady
from calorbus.plugins.files.settings import FileSettings

_EVERY = "*"


def _label(cell: Any) -> str:
    """2 is the same label however a spreadsheet or a typed file keeps it."""
    return re.sub(r"^0*(\d+)(?:[.,]0+)?$", r"\1", str(cell).strip())


def _labels(column: Any) -> tuple[list[str], NDArray[Any]]:
    """The different labels in a column, and the number of each row's."""
    import pyarrow as pa

    coded = (pa.array(column) if isinstance(column, np.ndarray) else column).dictionary_encode()
    return [_label(cell) for cell in coded.dictionary.to_pylist()], coded.indices.to_numpy()


class SelectedTable(Table):
    """A table with only the rows that the `select` setting names."""

    def __init__(self, header: Header, settings: FileSettings) -> None:
        self._whole = header.table
        for name in (*Table.__annotations__, "excerpt", "preamble", "line_word", "hides_columns", "joins_electrodes"):
            setattr(self, name, getattr(self._whole, name))
        self._wanted = {
            header.place("select", name): set(map(_label, given if isinstance(given, list) else [given]))
            for name, given in settings.select.items()
            if given != _EVERY
        }
        self.sample = [row for row in self.sample if self._is_wanted(row)] or self.sample

    def _is_wanted(self, row: list[str]) -> bool:
        return all(at < len(row) and _label(row[at]) in wanted for at, wanted in self._wanted.items())

    def read(self, place: dict[str, Any], request: Request, notes: Notes) -> Piece:
        """The whole table's next piece, without the other rows."""
        piece = self._whole.read(place, request._replace(texts=[*request.texts, *self._wanted]), notes)
        if not len(piece.lines):
            return piece
        kept = np.ones(len(piece.lines), dtype=bool)
        for at, wanted in self._wanted.items():
            labels, label_of_row = _labels(piece.columns[at])
            kept &= np.array([label in wanted for label in labels])[label_of_row]
        rows = np.flatnonzero(kept)
        columns = {at: column.take(rows) for at, column in piece.columns.items()}
        return piece._replace(columns=columns, lines=piece.lines[rows])


def series_columns(header: Header, settings: FileSettings, *, final: bool) -> list[int]:
    """The columns that say which channel or test a row is of, and that the user has not chosen by."""
    chosen = {header.place("select", name) for name in settings.select}
    named = [at for at in header.free() if formats.SERIES.fullmatch(header.keys[at]) and at not in chosen]
    # A `Cell` in volts, or with decimals, is a measurement.
    places = [at for at in named if not header.unit(at) and not (header.numbers(at) % 1 > 0).any()]
    return [] if _takes_several(settings) else [at for at in places if not _counts_rows(header, at, final=final)]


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
        labels = [label for label in _labels(column.take(rows))[0] if not is_blank(label)]
        labels = list(dict.fromkeys([known, *labels] if known else labels))
        if len(labels) > 1:
            setting = f"select = {{ {json.dumps(name, ensure_ascii=False)} = {json.dumps(labels[0])} }}"
            raise header.error(
                f"its column {header.label(at)} has several values ({', '.join(labels[:12]):.300}), so the rows are "
                f'of several channels or tests. Choose one: {setting} (option --select "{name}={labels[0]}"). '
                f'If they are all of one cell, one after the other, choose "{_EVERY}".'
            )
        if labels:
            seen[str(at)] = labels[0]
