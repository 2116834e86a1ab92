"""Lets a cell's results go on without a sensor that has fallen far behind the cycler."""

import math
from collections import defaultdict
from collections.abc import Mapping
from enum import Enum, auto

from calorbus.api import Stream
from calorbus.bus.rows import FOREVER
from calorbus.runtime.processing.checks.view import CheckedView
from calorbus.runtime.processing.plan import Plan

QUIET_S = 10.0
"""A sensor that gave a new reading within this much of the PC's time is only being read, and is waited for."""
_LONGEST_QUIET_S = 2 * 86400.0
_GRAIN_NS = 300 * 10**9
"""The time up to which a sensor is done without moves in these steps, since each move costs a checkpoint."""
Sensor = tuple[str, str]
"""A measured input's topic and field."""


class Supply(Enum):
    """What is known of the rows that the sources have yet to give."""

    LIVE = auto()
    """The run has no end, so only time tells whether a sensor has stopped."""
    COMING = auto()
    """The run will end, and some source is still being read."""
    COMPLETE = auto()
    """Every source has finished or failed, and all of their rows are here."""


class Silence:
    """The one measure by which a worker stops waiting for a sensor: how long its rows have not moved on."""

    def __init__(self) -> None:
        self.reached: int | None = None
        """How far the rows had come when last asked, as a time or a row's number."""
        self.is_given_up = False
        self._since_s, self._allowed_s = math.inf, QUIET_S

    def judge(self, reached: int | None, now_s: float, supply: Supply, *, is_awaited: bool) -> bool:
        """Whether to go on without the sensor. `is_awaited` says that its silence holds something up."""
        if reached != self.reached and self.is_given_up:
            # A logger whose file comes once a day must not cost a new revision each day.
            self._allowed_s = min(max(2 * (now_s - self._since_s), QUIET_S), _LONGEST_QUIET_S)
        self._since_s = min(self._since_s, now_s) if reached == self.reached else now_s
        has_stopped = now_s - self._since_s >= self._allowed_s if supply is Supply.LIVE else supply is Supply.COMPLETE
        self.reached, self.is_given_up = reached, is_awaited and has_stopped
        return self.is_given_up


class Patience:
    """Going on is only for the time being: when the sensor's rows do come, the results are computed again."""

    def __init__(self) -> None:
        self._silences: defaultdict[Sensor, Silence] = defaultdict(Silence)
        self._needs: dict[str, set[Sensor]] = {}
        self._can_spare: dict[str, dict[str, set[Sensor]]] = {}
        self._sensors: set[Sensor] = set()
        self._cycler: Sensor | None = None

    def arrange(self, plan: Plan, streams: Mapping[str, Stream]) -> None:
        """Work out, for each processor, which sensors it needs, and which hold up only inputs that it can spare."""
        self._needs, self._can_spare = {}, {}
        for name, planned in plan.steps.items():
            wanted = [*planned.inputs, *planned.follows.values()]
            behind = {}
            for found in wanted:
                topic = streams[found.stream].topic
                behind[found] = self._needs.get(topic, {(topic, found.field)})
            needed, topic = planned.inputs[: planned.needed_count], streams[name].topic
            self._needs[topic] = {sensor for found in needed for sensor in behind[found]}
            spared = self._can_spare[topic] = {}
            for found in wanted:
                if all(found.stream != each.stream for each in needed):
                    spared.setdefault(streams[found.stream].topic, set()).update(behind[found])
        self._cycler = (streams[plan.load.stream].topic, plan.load.field) if plan.load else None
        cyclers = {sensor for sensors in self._needs.values() for sensor in sensors if sensor[1] == "voltage_V"}
        self._sensors = {sensor for inputs in self._can_spare.values() for each in inputs.values() for sensor in each}
        self._sensors -= {self._cycler, *cyclers}

    def overdue(
        self, views: Mapping[str, CheckedView], max_wait_s: float, now_s: float, supply: Supply
    ) -> dict[str, dict[str, int]]:
        """For each processor's topic, the inputs that it is to do without, and until what time.

        Ask only when the processors have done all that they can.
        """
        if self._cycler is None or not self._sensors:
            return {}
        cycler = views[self._cycler[0]]
        if (cycler_ns := cycler.latest_ns(self._cycler[1])) is None:
            return {}
        until_ns = (cycler_ns - int(max_wait_s * 1e9)) // _GRAIN_NS * _GRAIN_NS if cycler.end() is None else FOREVER
        silent = set()
        for sensor in self._sensors:
            view = views[sensor[0]]
            latest_ns = view.latest_ns(sensor[1])
            is_behind = view.end() is None and (latest_ns is None or latest_ns < min(until_ns, cycler_ns + _GRAIN_NS))
            if self._silences[sensor].judge(latest_ns, now_s, supply, is_awaited=is_behind):
                silent.add(sensor)
        return {
            topic: {spared: until_ns for spared, sensors in inputs.items() if sensors & silent}
            for topic, inputs in self._can_spare.items()
            if silent and not self._needs[topic] & silent
        }

    def has_news(self, views: Mapping[str, CheckedView]) -> bool:
        """Whether a sensor that was given up on has a new reading."""
        return any(
            topic not in views or views[topic].latest_ns(field) != silence.reached
            for (topic, field), silence in self._silences.items()
            if silence.is_given_up and (topic, field) in self._sensors
        )
