"""One rule at work on one subject."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from calorbus.api import Block, Rows
from calorbus.bus.rows import Column
from calorbus.runtime.campaign.alarm_rules import AnyRule, LowDisk, NodeDown, Outlier, RateOfRise, Silent, SinkLag
from calorbus.runtime.monitoring.alarms.latch import Latch, Slope
from calorbus.runtime.monitoring.alarms.peers import Comparison, Group, History, remember
from calorbus.runtime.monitoring.alarms.targets import Target
from calorbus.runtime.monitoring.health import span_text
from calorbus.runtime.monitoring.tracker import HealthSnapshot

_WATCHING = "Watching."


class Change(NamedTuple):
    """An alarm is raised or cleared, with the value that did it."""

    time_ns: int
    active: bool
    value: float
    text: str


@dataclass
class AlarmState:
    """All that outlasts a restart."""

    latch: Latch = field(default_factory=Latch)
    slope: Slope = field(default_factory=Slope)
    topic: str = ""
    clock_ns: int = 0
    """Time in the rows, counting only forward steps."""
    judged_ns: int | None = None
    """The time of the last value that was judged."""
    skip_to_ns: int | None = None
    """A stream that is computed again repeats the past, which is not judged twice."""
    well_s: float | None = None
    """The campaign's running time when the subject last delivered, or last was in order."""
    changed_ns: int = 0
    changed_s: float = 0.0
    value: float = math.nan
    text: str = ""
    told: bool = False
    """Whether the last notification said that it is raised."""
    history: History = field(default_factory=dict)
    """For an `outlier` rule, the cell's earlier cycles."""
    compared_cycle: int = 0
    """For an `outlier` rule, the last cycle that was compared with the group."""

    @staticmethod
    def restore(saved: Mapping[str, Any]) -> "AlarmState":
        """The state that a checkpoint holds."""
        return AlarmState(**{**saved, "latch": Latch(**saved["latch"]), "slope": Slope(**saved["slope"])})


class Alarm:
    """One rule at work on one subject. Its methods return the changes.

    The first value that is found in order counts as a change.
    """

    def __init__(self, name: str, rule: AnyRule, target: Target, state: AlarmState, max_gap_s: float) -> None:
        self.name, self.rule, self.target, self.state, self._max_gap_s = name, rule, target, state, max_gap_s
        self._unit = next((f.unit for s in target.streams for f in s.fields if f.name == target.field), "")
        self.present: tuple[int, str] | None = None
        """While it is raised: the time of the newest value, and words for it."""

    def take(self, block: Block, running_s: float) -> list[Change]:
        """Judge the next rows of one of the target's streams."""
        rule, state, rows, name = self.rule, self.state, block.rows, self.target.field
        if name is not None and name not in rows:
            return []
        if name is None or isinstance(rule, Silent):
            if name is None or np.isfinite(rows[name]).any():
                state.well_s = running_s
            return []
        if isinstance(rule, Outlier):
            if block.topic != state.topic:
                state.topic, state.history = block.topic, {}
            remember(state.history, rows, name)
            return []
        return self._take_values(block.topic, rows, name)

    def _take_values(self, topic: str, rows: Rows, name: str) -> list[Change]:
        rule, state = self.rule, self.state
        if topic != state.topic:
            state.topic, state.skip_to_ns = topic, state.judged_ns
        if state.skip_to_ns is not None:
            newer = rows.time_ns > state.skip_to_ns
            if not newer.any():
                return []
            rows, state.skip_to_ns = rows[int(newer.argmax()) :], None
        steps_ns = np.diff(rows.time_ns, prepend=rows.time_ns[0] if state.judged_ns is None else state.judged_ns)
        clock_ns = state.clock_ns + np.cumsum(np.maximum(steps_ns, 0))
        state.clock_ns, values = int(clock_ns[-1]), rows[name].astype(np.float64, copy=False)
        if isinstance(rule, RateOfRise):
            values = state.slope.per_minute(clock_ns, values, rule.window_s, self._max_gap_s)
        return self._judge(rows.time_ns, clock_ns, values, rule.limits)

    def compare(self, group: Group) -> list[Change]:
        """Judge the cell's new cycles against its group. The last one is judged again, as more cells may have it."""
        rule, state = self.rule, self.state
        changes: list[Change] = []
        assert isinstance(rule, Outlier)
        for comparison in group.compare(self.target.cell, state.compared_cycle):
            state.compared_cycle = comparison.cycle
            limit = max(rule.by, rule.spreads * comparison.norm.spread)
            time_ns = np.array([max(comparison.norm.time_ns, state.judged_ns or 0)])
            departure = np.array([comparison.value - comparison.norm.median])
            state.judged_ns = int(time_ns[0])
            flipped = state.latch.feed(time_ns, departure, (-limit, limit), rule.hold_s, rule.hysteresis)
            self.present = (state.judged_ns, self._describe_cycle(comparison, limit)) if state.latch.active else None
            if flipped or not (state.text or changes):
                text = self._describe_cycle(comparison, limit) if flipped else _WATCHING
                changes.append(Change(state.judged_ns, state.latch.active, float(departure[0]), text))
        return changes

    def look(self, reading: HealthSnapshot, ended: Collection[str], now_ns: int, running_s: float) -> list[Change]:
        """Judge the present moment, for a rule that is about time or about the system."""
        rule, state, subject = self.rule, self.state, self.target.subject
        limits, note = rule.limits, ""
        if isinstance(rule, LowDisk):
            value, days = reading.disk_free_GB, reading.disk_free_GB / reading.disk_GB_per_day
            if not math.isnan(days):
                limits = max(rule.below_GB, rule.below_days * reading.disk_GB_per_day), math.inf
                note = f" That lasts about {days:,.1f} days."
        elif isinstance(rule, SinkLag):
            value = reading.sink_lag_s[subject]
        elif isinstance(rule, NodeDown | Silent):
            if isinstance(rule, NodeDown):
                note, well = f" {reading.faults.get(subject, '')}".rstrip(), reading.faults.get(subject) == ""
            else:
                well = bool(self.target.streams) and all(stream.topic in ended for stream in self.target.streams)
            state.well_s = running_s if well or state.well_s is None else state.well_s
            value = running_s - state.well_s
            if isinstance(rule, NodeDown) and subject not in reading.faults:
                value = math.nan
        else:
            return []
        return self._judge(np.array([now_ns]), np.array([round(running_s * 1e9)]), np.array([value]), limits, note)

    def _judge(
        self, time_ns: Column, clock_ns: Column, values: Column, limits: tuple[float, float], note: str = ""
    ) -> list[Change]:
        state, changes = self.state, []
        active, state.judged_ns = state.latch.active, int(time_ns[-1])
        flips = state.latch.feed(clock_ns, values, limits, self.rule.hold_s, self.rule.hysteresis)
        known = [] if state.text else np.flatnonzero(~np.isnan(values))[:1].tolist()
        if known and known[0] not in flips:
            changes.append(Change(int(time_ns[known[0]]), False, float(values[known[0]]), _WATCHING))
        for index in flips:
            active, value = not active, float(values[index])
            changes.append(Change(int(time_ns[index]), active, value, self._describe(active, value, limits) + note))
        if not active:
            self.present = None
        elif len(judged := np.flatnonzero(~np.isnan(values))):
            self.present = int(time_ns[judged[-1]]), self._describe(True, float(values[judged[-1]]), limits) + note
        return changes

    def _describe_cycle(self, comparison: Comparison, limit: float) -> str:
        def amount(value: float) -> str:
            return f"{value:.4g} {self._unit}".rstrip()

        group = f"group {self.target.group}" if self.target.group else "the cells without a group"
        quantity = "the state of health" if self.target.field == "soh" else self.target.field
        is_beyond = abs(comparison.value - comparison.norm.median) > limit
        distance = f"more than {amount(limit)} from" if is_beyond else f"within {amount(limit)} of"
        return (
            f"In cycle {comparison.cycle}, {quantity} is {amount(comparison.value)}. "
            f"That is {distance} the median of {group} ({amount(comparison.norm.median)})."
        )

    def _describe(self, active: bool, value: float, limits: tuple[float, float]) -> str:
        rule, subject, unit = self.rule, self.target.subject, self._unit
        if isinstance(rule, LowDisk):
            return f"The data folder's disk has {'only ' * active}{value:,.1f} GB free."
        if isinstance(rule, SinkLag):
            return f"Sink '{subject}' is {span_text(value)} behind."
        if isinstance(rule, NodeDown):
            return f"Node '{subject}' " + (f"has not worked for {span_text(value)}." if active else "works again.")
        if isinstance(rule, Silent):
            return f"{subject} " + (f"has been silent for {span_text(value)}." if active else "is no longer silent.")
        verb = "is"
        if isinstance(rule, RateOfRise):
            verb, unit = "changes by", f"{'K' if unit == '°C' else unit}/min"
        side, limit = ("below", limits[0]) if value < limits[0] else ("above", limits[1])
        beyond = f", {side} the limit of {limit:g} {unit}" * (not limits[0] <= value <= limits[1])
        return f"{subject} {verb} {value:.6g} {unit}".rstrip() + f"{beyond.rstrip()}."
