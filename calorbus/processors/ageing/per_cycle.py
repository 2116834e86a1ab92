"""A base for processors that take streams of curves cycle by cycle, with each cycle's row of `cycles`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from calorbus import api
from calorbus.api import Rows, Unavailable
from calorbus.api.clock import FOREVER
from calorbus.processors.streaming.accumulators import copy_from, runs

_KEPT_CYCLES = 6
Cycle = dict[str, Any]
"""The fields of `cycles` that are among the `inputs`."""


class PerCycle(api.Processor):
    """A curve that comes after the end of its cycle is taken with the next cycle."""

    per_sample = False
    inputs: Sequence[str] = tuple(
        f"cycles.{name}" for name in ("cycle", "protocol", "comparable", "discharge_Ah", "delta_voltage_V")
    )
    curves_by: ClassVar[Mapping[str, Sequence[str]]]
    """For each followed field, the columns that tell its stream's curves apart."""

    def choose_inputs(self, available: Callable[[str], bool]) -> None:
        if not available(self.follows[0]):
            raise Unavailable.without(self.follows[0].partition(".")[0])

    def take(self, field: str, curve: Rows, cycle: Cycle, time_ns: int) -> Rows | None:
        """The output for one curve of a followed stream, stamped with `time_ns`."""
        raise NotImplementedError

    def start(self) -> None:
        self.curves = {field: Rows() for field in self.follows}
        self.cycles: list[Cycle] = []
        self.last_ns = 0

    def follow(self, field: str, rows: Rows) -> None:
        self.curves[field] = Rows.concat([self.curves[field], rows])

    def process(self, rows: Rows) -> Rows | None:
        found = []
        for index, time_ns in enumerate(rows.time_ns.tolist()):
            cycle = {name: column[index] for name, column in rows.columns.items()}
            self.cycles, self.last_ns = [*self.cycles[1 - _KEPT_CYCLES :], cycle], time_ns
            found += [self._take_until(field, time_ns) for field in self.follows]
        self.curves = {field: copy_from(curves, 0) for field, curves in self.curves.items()}
        return Rows.concat(found)

    def finish(self) -> Rows | None:
        return Rows.concat([self._take_until(field, FOREVER) for field in self.follows])

    def _take_until(self, field: str, time_ns: int) -> Rows | None:
        rows = self.curves[field]
        count = int(np.searchsorted(rows.time_ns, time_ns, "right"))
        if not count:
            return None
        due, self.curves[field] = rows[:count], rows[count:]
        cycles = {cycle["cycle"]: cycle for cycle in self.cycles}
        curves = (due[start:stop] for start, stop in runs(*(due[name] for name in self.curves_by[field])))
        with_cycles = ((curve, cycles.get(curve["cycle"][0])) for curve in curves)
        return Rows.concat([self.take(field, curve, cycle, self.last_ns) for curve, cycle in with_cycles if cycle])
