"""Test time for a log that has none: its rows, counted at a fixed interval."""

from typing import Any

import numpy as np

from calorbus.plugins.files.containers.table import Piece, Request, Table, TableView
from calorbus.plugins.files.problems import Notes

COUNTED = "rows times interval_s"
"""The name of the column."""
INTERVAL_FIX = "interval_s = SECONDS (option --interval-s)"


class CountedTable(TableView):
    """A table with one more column, of seconds."""

    def __init__(self, whole: Table, interval_s: float) -> None:
        super().__init__(whole)
        self._interval_s, self._place = interval_s, len(whole.names)
        self.names, self.units = [*whole.names, COUNTED], [*whole.units, "s"]
        self.first_row = self._with_time(whole.first_row, 0)
        self.sample = [self._with_time(row, number) for number, row in enumerate(whole.sample)]

    def _with_time(self, row: list[str], number: int) -> list[str]:
        return [*(row + [""] * self._place)[: self._place], f"{number * self._interval_s:.9f}"]

    def read(self, place: dict[str, Any], request: Request, notes: Notes) -> Piece:
        """A row that is cut short stays, so that the rows after it keep their times."""
        numbers = {at: unit for at, unit in request.numbers.items() if at != self._place}
        texts = request.texts if numbers or request.texts else [0]
        piece = self.whole.read(place, request._replace(numbers=numbers, texts=texts, needed=0), notes)
        if not len(piece.lines):
            return piece
        counts = place.get("counted", 0) + np.arange(len(piece.lines))
        place["counted"] = int(counts[-1]) + 1
        return piece._replace(columns=piece.columns | {self._place: counts * self._interval_s})
