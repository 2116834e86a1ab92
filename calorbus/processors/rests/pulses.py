"""Finds pulses: a constant current, and the rest that follows it."""

from typing import Any

import numpy as np

from calorbus.api import Rows
from calorbus.processors.streaming.accumulators import runs

Step = dict[str, Any]
Pulse = dict[str, Any]

PULSE_INPUTS = (
    *("state.step", "state.direction", "state.charge_Ah", "state.soc", "state.cycle", "state.gaps"),
    *("current_A", "voltage_V"),
)
_KEPT = ("charge_Ah", "soc", "cycle", "current_A", "voltage_V")
_MARKS_NS = (10**9 * 2 ** np.arange(0, 26, 0.125)).astype(np.int64)
"""A step's voltage and charge are kept at these ages, so that a step of any length costs the same."""
_CONSTANT = 0.1


class Steps:
    """Sums up each step of `state`: its `first` row, its last two (`tail`), and the last row `before` it."""

    def __init__(self) -> None:
        self.open: Step = {}
        self.throughput_Ah = 0.0

    def add(self, rows: Rows) -> list[Step]:
        """The steps that these rows close, each with the direction of the one that comes `next`."""
        closed = []
        for start, stop in runs(rows["step"]):
            if rows["step"][start] != self.open.get("step"):
                first = _row(rows, start)
                opening = {name: int(rows[name][start]) for name in ("step", "direction", "gaps")}
                before = self.open["tail"][-1] if self.open.get("gaps") == opening["gaps"] else first
                closed += self.finish(opening["direction"])
                self.open = {**opening, "before": before, "first": first, "tail": [], "marks": [], "marks_Ah": []}
            step = self.open
            newest = [_row(rows, index) for index in range(max(stop - 2, start), stop)]
            step["tail"] = [*step["tail"], *newest][-2:]
            marks_to_come_ns = step["first"]["time_ns"] + _MARKS_NS[len(step["marks"]) :]
            due = start + np.searchsorted(rows.time_ns[start:stop], marks_to_come_ns)
            step["marks"] += rows["voltage_V"][due[due < stop]].tolist()
            step["marks_Ah"] += rows["charge_Ah"][due[due < stop]].tolist()
        return closed

    def finish(self, next_direction: int = 0) -> list[Step]:
        """Close the open step, if there is one. Its `moved_Ah` is positive on charge."""
        step, self.open = self.open, {}
        if not step:
            return []
        moved_Ah = step["tail"][-1]["charge_Ah"] - step["before"]["charge_Ah"]
        self.throughput_Ah += abs(moved_Ah)
        return [{**step, "next": next_direction, "moved_Ah": moved_Ah, "throughput_Ah": self.throughput_Ah}]


def _row(rows: Rows, index: int) -> dict[str, Any]:
    return {name: rows[name].item(index) for name in _KEPT} | {"time_ns": rows.time_ns.item(index)}


def duration_s(step: Step) -> float:
    """From the last row before the step to its own last row."""
    return (step["tail"][-1]["time_ns"] - step["before"]["time_ns"]) / 1e9


def end_of_constant_load(load: Step) -> dict[str, Any] | None:
    """The last row at the load's full current, since a logger may catch it falling; None if it is not constant."""
    if len(load["tail"]) < 2:
        return None
    span_s = (load["tail"][-1]["time_ns"] - load["first"]["time_ns"]) / 1e9
    mean_A = 3600 * (load["tail"][-1]["charge_Ah"] - load["first"]["charge_Ah"]) / max(span_s, 1e-9)
    return next((row for row in load["tail"][::-1] if abs(row["current_A"] - mean_A) <= _CONSTANT * abs(mean_A)), None)


def half_way_V(rest: Step) -> float:
    """The voltage when the rest was half over."""
    if not rest["marks"]:
        return np.nan
    age_ns = (rest["tail"][-1]["time_ns"] - rest["first"]["time_ns"]) / 2
    mark = max(int(np.searchsorted(_MARKS_NS, age_ns)) - 1, 0)
    return rest["marks"][mark]
