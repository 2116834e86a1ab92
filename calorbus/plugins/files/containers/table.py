"""What every kind of file looks like to the reader: named columns, read piece by piece."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calorbus.api import UserError
from calorbus.delimited.units import Unit
from calorbus.plugins.channels import Grating
from calorbus.plugins.files.formats import PLAIN, Format
from calorbus.plugins.files.problems import Note, Notes, Replaced

PIECE_ROWS = 100_000
PREVIEW_ROWS = 200
SAMPLE_ROWS = 100


class Request(NamedTuple):
    """Which columns to read, and how."""

    numbers: Mapping[int, Unit | None]
    """The places of the columns that are wanted as numbers, with their units."""
    texts: Sequence[int]
    needed: int
    """A row is of no use without this many columns."""
    final: bool = False
    """The rows are wanted up to the very end, whether or not the last line has its line break."""
    may_grow: bool = False
    """Though the read is `final`, the writer may be amid the last line."""
    preview: bool = False
    """Only a few rows are wanted."""


class Piece(NamedTuple):
    """Consecutive rows of the columns that were asked for."""

    columns: dict[int, Any]
    """By place: numbers and dates as numpy arrays, text as pyarrow strings."""
    lines: NDArray[np.int64]
    """Where each row is, counted from 1."""
    at_end: bool
    progress: float


class Table:
    """A file's columns as they are written, before they have a meaning."""

    format: Format = PLAIN
    names: list[str]
    units: list[str]
    """Units that are stated apart from the names."""
    first_row: list[str]
    sample: list[list[str]]
    """The first rows, as text."""
    excerpt = ""
    """Shows the lines that were taken for names and data, for a refusal."""
    notes: Sequence[Note] = ()
    """What there is to say before the first row."""
    joins_electrodes = True
    """Whether the voltage of a three-electrode cell is Ewe minus Ece without being asked."""
    preamble = ""
    """The text above the names."""
    line_word = "row"
    hides_columns = False
    """Whether the file has columns that could not be read."""
    gratings: Sequence[Grating] = ()
    """In a log of peaks, the gratings that the columns after the first stand for."""

    def read(self, place: dict[str, Any], request: Request, notes: Notes) -> Piece:
        """The rows after `place`, which is plain data that starts empty and is moved on here."""
        raise NotImplementedError

    def pieces(self, request: Request) -> Iterator[Piece]:
        """All rows from the top, to look ahead. Nothing is remembered or reported."""
        place: dict[str, Any] = {}
        while True:
            try:
                piece = self.read(place, request, Notes({}))
            except UserError:
                return  # the true reading reports it, after the rows that come before it
            if len(piece.lines):
                yield piece
            if piece.at_end:
                return


class TableView(Table):
    """Another table with a difference, which the subclass makes in `read`."""

    def __init__(self, whole: Table) -> None:
        self.whole = whole
        for name in (*Table.__annotations__, "excerpt", "preamble", "line_word", "hides_columns", "joins_electrodes"):
            setattr(self, name, getattr(whole, name))


class RecordTable(Table):
    """A table whose rows can be had by number."""

    length: int

    def rows(self, first: int, count: int, places: Sequence[int]) -> dict[int, Any]:
        """At least one row and at most `count`, of the columns at these places."""
        raise NotImplementedError

    def refresh(self, request: Request, notes: Notes) -> None:
        """Bring `length` up to date."""

    def describe(self, names: Sequence[str]) -> None:
        """Name the columns, once `rows` works."""
        self.names, self.units = list(names), [""] * len(names)
        columns = self.rows(0, min(self.length, SAMPLE_ROWS), range(len(names))).values()
        self.sample = [[str(cell) for cell in row] for row in zip(*columns, strict=True)]
        self.first_row = self.sample[0] if self.sample else []

    def read(self, place: dict[str, Any], request: Request, notes: Notes) -> Piece:
        """Raises Replaced if the row before `place` has changed."""
        self.refresh(request, notes)
        first = place.get("row", 0)
        if first > self.length or (first and self._check(first - 1) != place["check"]):
            raise Replaced
        count = min(self.length - first, PREVIEW_ROWS if request.preview else PIECE_ROWS)
        columns = self.rows(first, count, [*request.numbers, *request.texts]) if count else {}
        if end := first + (len(next(iter(columns.values()))) if count else 0):
            place.update(row=end, check=self._check(end - 1))
        return Piece(columns, np.arange(first, end) + 1, end == self.length, end / max(self.length, 1))

    def _check(self, row: int) -> int:
        cells = (column[0] for column in self.rows(row, 1, range(len(self.names))).values())
        return zlib.crc32(repr([str(cell) for cell in cells]).encode())
