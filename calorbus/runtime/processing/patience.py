"""Lets a cell's results go on without a sensor that has fallen far behind the cycler."""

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

    def has_stopped(self, *, is_long_quiet: bool) -> bool:
        """Whether a sensor that is behind is no longer worth waiting for."""
        return is_long_quiet if self is Supply.LIVE else self is Supply.COMPLETE


class Patience:
    """Going on is only for the time being: when the sensor's rows do come, the results are computed again."""

    def __init__(self) -> None:
        self._latest: dict[Sensor, tuple[int | None, float]] = {}
        """Each sensor's last reading, and when on the PC's clock that was first seen."""
        self._quiet_s: dict[Sensor, float] = {}
        self._silent: set[Sensor] = set()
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
            quiet_s = now_s - self._since_s(sensor, latest_ns, now_s)
            is_behind = view.end() is None and (latest_ns is None or latest_ns < min(until_ns, cycler_ns + _GRAIN_NS))
            if is_behind and supply.has_stopped(is_long_quiet=quiet_s >= self._quiet_s.get(sensor, QUIET_S)):
                silent.add(sensor)
        self._silent = silent
        return {
            topic: {spared: until_ns for spared, sensors in inputs.items() if sensors & silent}
            for topic, inputs in self._can_spare.items()
            if silent and not self._needs[topic] & silent
        }

    def has_news(self, views: Mapping[str, CheckedView]) -> bool:
        """Whether a sensor that was given up on has a new reading."""
        return any(
            topic not in views or views[topic].latest_ns(field) != self._latest[topic, field][0]
            for topic, field in self._silent
        )

    def _since_s(self, sensor: Sensor, latest_ns: int | None, now_s: float) -> float:
        known_ns, since_s = self._latest.setdefault(sensor, (latest_ns, now_s))
        if known_ns == latest_ns:
            return since_s
        if sensor in self._silent:  # a logger whose file comes once a day must not cost a new revision each day
            self._quiet_s[sensor] = min(max(2 * (now_s - since_s), QUIET_S), _LONGEST_QUIET_S)
        self._latest[sensor] = latest_ns, now_s
        return now_s
