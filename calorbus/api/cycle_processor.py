"""Processors with a result for each cycle."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from calorbus.api.cell import Cell
from calorbus.api.processor import Processor
from calorbus.bus.rows import Rows
from calorbus.bus.streams import Field

_STATE = ("state.cycle", "state.half", "state.direction", "state.charge_Ah", "state.soc")
_CYCLES = "cycles.cycle"
_KEYS = (
    Field("cycle", kind="int"),
    Field("protocol", "As in `cycles`", kind="text", key=True),
    Field("comparable", "As in `cycles`", kind="int"),
)
MOST_ROWS = 4000
"""Of one cycle. The rows are in the checkpoint, so their number must not grow with a cycle's length."""


class CycleProcessor(Processor):
    """Set `inputs` and `fields`, and write `summarise`. The stream also gets `cycle`, `protocol` and `comparable`.

    Each result is stamped with the end of its cycle. A cycle in which the first input has no value gets none.
    """

    per_sample = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own = {field.name for field in cls.fields}
        cls.fields = (*(key for key in _KEYS if key.name not in own), *cls.fields)

    def __init__(self, settings: Any, cell: Cell) -> None:
        super().__init__(settings, cell)
        self.inputs = (*self.inputs, *(name for name in _STATE if name not in self.inputs))
        self.follows = (*self.follows, _CYCLES)
        self.first_input = self.inputs[0].rpartition(".")[2]

    def summarise(self, rows: Rows, cycle: Mapping[str, Any]) -> Mapping[str, Any] | None:
        """The values of `fields` for one cycle: a number each for one row, or arrays of one length for a curve.

        `rows` are the first input's known rows in this cycle, with the other inputs and the `half`, `direction`,
        `charge_Ah` and `soc` of `state`. `cycle` is the cycle's row of `cycles`. Beyond 4,000 rows they are thinned
        evenly, but keep the first input's extremes and each half-cycle's last row under load.
        """
        raise NotImplementedError

    def start(self) -> None:
        """A subclass that keeps something from cycle to cycle creates it here, after `super().start()`."""
        self.open_rows, self.ended_cycles = Rows(), Rows()
        self.rows_seen = 0

    def follow(self, field: str, rows: Rows) -> None:
        if field == _CYCLES:
            self.ended_cycles = Rows.concat([self.ended_cycles, rows])

    def process(self, rows: Rows) -> Rows | None:
        self.settled_ns = int(rows.time_ns[-1])
        found = []
        while len(self.ended_cycles) and self.ended_cycles.time_ns[0] < self.settled_ns:
            count = int(np.searchsorted(rows.time_ns, self.ended_cycles.time_ns[0], "right"))
            self._keep(rows[:count])
            found.append(self._close())
            rows = rows[count:]
        self._keep(rows)
        return Rows.concat(found)

    def finish(self) -> Rows | None:
        return self._close() if len(self.ended_cycles) else None

    def _keep(self, rows: Rows) -> None:
        """What is kept depends on the cycle's rows so far, and not on how they were cut into blocks."""
        rows = rows[np.isfinite(rows[self.first_input]) & np.isfinite(rows["cycle"])]
        numbered = Rows(rows.time_ns, rows.columns, row_number=self.rows_seen + np.arange(len(rows)))
        self.rows_seen += len(rows)
        self.open_rows = kept = Rows.concat([self.open_rows, numbered])
        if self.rows_seen <= MOST_ROWS:
            return
        is_kept = kept["row_number"] % 2 ** int(np.ceil(np.log2(self.rows_seen / MOST_ROWS))) == 0
        is_kept[[kept[self.first_input].argmin(), kept[self.first_input].argmax()]] = True
        for half in (1, -1):
            is_kept[np.flatnonzero((kept["half"] == half) & (kept["direction"] == half))[-1:]] = True
        self.open_rows = kept[is_kept]

    def _close(self) -> Rows | None:
        cycle = {name: column[0] for name, column in self.ended_cycles.columns.items()}
        end_ns, self.ended_cycles = self.ended_cycles.time_ns[0], self.ended_cycles[1:]
        rows, self.open_rows, self.rows_seen = self.open_rows, Rows(), 0
        rows = rows[rows["cycle"] == cycle["cycle"]] if len(rows) else rows
        values = self.summarise(rows, cycle) if len(rows) else None
        if not values:
            return None
        count = max(np.size(value) for value in values.values())
        return Rows(np.full(count, end_ns), {key.name: cycle[key.name] for key in _KEYS} | dict(values))
