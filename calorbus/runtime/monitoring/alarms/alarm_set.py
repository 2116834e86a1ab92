"""All of a campaign's alarms: turns their changes into rows, events and messages."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from calorbus.api import Block, Rows, Stream
from calorbus.api.plugin import Event
from calorbus.runtime.campaign.alarm_rules import Outlier
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import SYSTEM
from calorbus.runtime.monitoring.alarms.alarm import Alarm, AlarmState, Change
from calorbus.runtime.monitoring.alarms.peers import Group
from calorbus.runtime.monitoring.alarms.targets import cells_of, mistake_in, rules_of, targets_of
from calorbus.runtime.monitoring.tracker import HealthSnapshot

Key = tuple[str, str, str]
"""Cell, rule and subject."""
GroupKey = tuple[str, str | None]
"""An `outlier` rule and a group of cells."""
_BEFORE_START_NS = 60 * 10**9  # sources may have begun a moment before the monitor


def on_cell(cell: str) -> str:
    """What follows an alarm's name in a sentence."""
    return "" if cell == SYSTEM else f" on {cell}"


class AlarmSet:
    """All of a campaign's alarms. Feed it with `take` and `look`, then empty `rows`, `events` and `messages`."""

    def __init__(self, campaign: Campaign, saved: Mapping[str, Any], now_ns: int) -> None:
        self._campaign, self._notify, self.rules = campaign, campaign.file.notify, rules_of(campaign)
        self._first_run_ns: int = saved.get("first_run_ns", now_ns)
        self.states = {key: AlarmState.restore(state) for key, state in saved.get("states", {}).items()}
        self._written_ns: dict[tuple[str, str], int] = dict(saved.get("written_ns", {}))
        self._alarms: dict[Key, Alarm] = {}
        self._groups: dict[GroupKey, list[Alarm]] = {}
        self._compared_at: dict[GroupKey, set[str]] = {}
        """For each group that has had no row since it was compared, the cells that had finished by then."""
        self.by_topic: dict[str, list[Alarm]] = {}
        self.rows: dict[str, list[Rows]] = {}
        self.events: list[Event] = []
        self.messages: list[str] = []

    def state(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        return {"first_run_ns": self._first_run_ns, "states": self.states, "written_ns": self._written_ns}

    def cells(self) -> list[str]:
        """Those that may get rows."""
        watched = (cell for rule in self.rules.values() for cell in cells_of(self._campaign, rule))
        return sorted({SYSTEM, *watched, *(cell for cell, _, _ in self.states)})

    def active(self) -> dict[Key, AlarmState]:
        """The alarms that are raised."""
        return {key: state for key, state in self.states.items() if state.latch.active}

    def wire(self, streams: Sequence[Stream], now_ns: int) -> list[str]:
        """Attach the rules to the catalogue's newest revisions. Returns the mistakes in them."""
        before = {key: alarm.present for key, alarm in self._alarms.items()}
        self._alarms, self.by_topic, self._groups, self._compared_at = {}, {}, {}, {}
        for name, rule in self.rules.items():
            for target in targets_of(self._campaign, rule, streams):
                key, cell = (target.cell, name, target.subject), self._campaign.cells.get(target.cell)
                state = self.states.setdefault(key, AlarmState())
                self._alarms[key] = Alarm(name, rule, target, state, cell.max_gap_s if cell else math.inf)
                self._alarms[key].present = before.get(key)
                for stream in target.streams:
                    self.by_topic.setdefault(stream.topic, []).append(self._alarms[key])
                if isinstance(rule, Outlier):
                    self._groups.setdefault((name, target.group), []).append(self._alarms[key])
        for key in [key for key in self.states if key not in self._alarms]:
            state = self.states[key]
            if state.latch.active:
                self._record(key, Change(now_ns, False, math.nan, f"{key[2]} is no longer watched."), 0.0)
            if state.told:
                self._tell(key, False)
            del self.states[key]
        mistakes = (mistake_in(self._campaign, name, rule, streams) for name, rule in self.rules.items())
        return [str(mistake) for mistake in mistakes if mistake]

    def present(self) -> list[tuple[str, str, int, str]]:
        """For each raised alarm: its cell, its rule, and the time and the words of its newest value."""
        return [(cell, name, *alarm.present) for (cell, name, _), alarm in self._alarms.items() if alarm.present]

    def take(self, block: Block, now_ns: int, running_s: float) -> None:
        """Judge a block's rows with each alarm that watches its topic."""
        for alarm in self.by_topic.get(block.topic, ()):
            self._compared_at.pop((alarm.name, alarm.target.group), None)
            self._note(alarm, alarm.take(block, running_s), now_ns, running_s)

    def look(self, reading: HealthSnapshot, ended: Collection[str], now_ns: int, running_s: float) -> None:
        """Judge the present moment. `ended` holds the topics that will get no more rows."""
        self._compare_groups(ended, now_ns, running_s)
        for key, alarm in self._alarms.items():
            self._note(alarm, alarm.look(reading, ended, now_ns, running_s), now_ns, running_s)
            state = alarm.state
            if state.told and not state.latch.active and running_s - state.changed_s >= self._notify.settle_s:
                self._tell(key, False)

    def _compare_groups(self, ended: Collection[str], now_ns: int, running_s: float) -> None:
        for key, alarms in self._groups.items():
            finished = {alarm.target.cell for alarm in alarms if alarm.state.topic in ended}
            if self._compared_at.get(key) == finished:
                continue
            self._compared_at[key] = finished
            group = Group({alarm.target.cell: alarm.state.history for alarm in alarms}, finished)
            for alarm in alarms:
                self._note(alarm, alarm.compare(group), now_ns, running_s)

    def _note(self, alarm: Alarm, changes: Iterable[Change], now_ns: int, running_s: float) -> None:
        """An alarm is sent if it is raised at any time that is recent, wherever it began."""
        key, state = (alarm.target.cell, alarm.name, alarm.target.subject), alarm.state
        # After the clock is set back, the first run may seem to lie ahead.
        recent_ns = max(min(self._first_run_ns, now_ns) - _BEFORE_START_NS, now_ns - self._notify.max_age_s * 1e9)
        for change in changes:
            self._record(key, change, running_s)
            if change.active and not state.told and change.time_ns >= recent_ns:
                self._tell(key, True)
        if state.latch.active and not state.told and (state.judged_ns or 0) >= recent_ns:
            self._tell(key, True)

    def _record(self, key: Key, change: Change, running_s: float) -> None:
        (cell, name, _), state = key, self.states[key]
        is_news = change.active or bool(state.text)
        state.changed_ns, state.changed_s, state.value, state.text = change.time_ns, running_s, *change[2:]
        if is_news:
            message = f"Alarm '{name}' is {'raised' if change.active else 'cleared'}: {change.text}"
            if change.active:
                self.events.append(Event(change.time_ns, "warning", message, cell, "alarm_raised"))
            else:
                self.events.append(Event(change.time_ns, "info", message, cell, "alarm_cleared"))
        elif (cell, name) in self._written_ns:
            return
        # A rule has one series for a cell, however many subjects it has there, and its last row is its state.
        others = any(other[:2] == key[:2] and other != key for other in self.active())
        time_ns = self._written_ns[cell, name] = max(change.time_ns, self._written_ns.get((cell, name), 0) + 1000)
        row = Rows(time_ns, rule=name, active=int(change.active or others), value=change.value, message=change.text)
        self.rows.setdefault(cell, []).append(row)

    def _tell(self, key: Key, active: bool) -> None:
        (cell, name, _), state = key, self.states[key]
        state.told = active
        when = datetime.fromtimestamp(state.changed_ns // 10**9, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
        self.messages.append(f"{'ALARM' if active else 'Cleared'} {name}{on_cell(cell)}: {state.text} ({when})")
