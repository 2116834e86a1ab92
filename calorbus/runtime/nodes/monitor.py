"""Publishes the campaign's health, evaluates its alarm rules, and calls for help."""

import logging
import math
import time
from collections.abc import Iterable
from typing import Any

from calorbus.api import Block, Rows, Stream
from calorbus.api.clock import CLOCK
from calorbus.api.plugin import Event
from calorbus.bus.link import HubAway, Link
from calorbus.bus.reports import HubStatus, NodeDetails
from calorbus.bus.store import archive_in
from calorbus.bus.subscriber import Subscriber
from calorbus.plugins.client import ClientSource
from calorbus.runtime import checkpoint
from calorbus.runtime.events import SYSTEM, EventLog
from calorbus.runtime.monitoring.alarms.alarm_set import AlarmSet, on_cell
from calorbus.runtime.monitoring.alarms.notifier import Notifier
from calorbus.runtime.monitoring.alarms.targets import check_rules
from calorbus.runtime.monitoring.announcer import Announcer, Messenger
from calorbus.runtime.monitoring.findings import Evidence, Finding
from calorbus.runtime.monitoring.folder_search import FolderSearch
from calorbus.runtime.monitoring.health import HEALTH_STREAM, MONITOR, STATE, alarm_stream
from calorbus.runtime.monitoring.judge import judge
from calorbus.runtime.monitoring.size import has_many_cells, status_rest_s
from calorbus.runtime.monitoring.time_order import TimeOrder
from calorbus.runtime.monitoring.tracker import HealthSnapshot, HealthTracker
from calorbus.runtime.nodes.heap import Heap
from calorbus.runtime.nodes.node import Node

log = logging.getLogger(__name__)
_LOOK_S = 1.0
_HEALTH_S = 10.0
_CHECKPOINT_S = 60.0
_START_UP_S = 60.0
_LAST_ROWS_S = 6.0
_LAST_MESSAGES_S = 4.0
_REST_RATIO = 100
"""A slow look is repeated only after this many times as long as it took."""
_LONGEST_JUDGE_S = 10.0
_QUICK_WIRING_S = 0.05


def run_monitor(node: Node) -> None:
    """Watch until the node is stopped, and then judge the last rows."""
    check_rules(node.campaign)
    with Link(node.campaign.hub, timeout_s=2) as link:
        monitor, heap = Monitor(node, Subscriber(link)), Heap()
        try:
            while not node.stopping.is_set():
                if not monitor.round():
                    heap.trim()
                    node.pause(_LOOK_S if monitor.has_met_hub else 0.1)
            deadline_s = time.monotonic() + _LAST_ROWS_S
            while monitor.round() and time.monotonic() < deadline_s:
                pass
            monitor.round(last=True)
        finally:
            monitor.close()


class Monitor:
    """Call `round` about once a second."""

    def __init__(self, node: Node, subscriber: Subscriber) -> None:
        self._node, self._subscriber, self._publisher = node, subscriber, node.publisher
        try:
            saved = self._publisher.checkpoint(STATE)
            self._restore(checkpoint.load(saved) if saved else {})
        except (checkpoint.CheckpointError, KeyError, TypeError) as error:
            log.warning("The checkpoint is not used (%s). The rules start again from the first row.", error)
            self._restore({})
        self._alarm_streams = {cell: alarm_stream(cell) for cell in self._alarm_set.cells()}
        for stream in (HEALTH_STREAM, *self._alarm_streams.values()):
            self._publisher.declare(stream)
        self._events = EventLog(self._publisher, MONITOR, self._alarm_streams)
        self.has_met_hub = self._wired = False
        self._started_s = self._ticked_s = self._saved_s = time.monotonic()
        self._looked_s = self._published_s = -math.inf
        self._status_rest_s = 0.0
        self._saved_outboxes = self._notifier.outboxes()
        self._mistakes: list[str] = []
        self._problems: list[str] = []
        self._cell_events: dict[str, EventLog] = {}
        self._scripts: dict[str, Stream] = {}
        """The topics that scripts publish. No source node watches their time."""
        self._findings: list[Finding] = []
        self._search = FolderSearch(node.campaign, node.load_campaign)
        self._overview: NodeDetails = {}
        self._watched: set[str] = set()
        self._judge_at_s = self._wire_at_s = -math.inf
        self._has_new_streams = False

    def _restore(self, saved: dict[str, Any]) -> None:
        campaign = self._node.campaign
        self._tracker = HealthTracker(campaign, saved.get("vitals", {}))
        self._alarm_set = AlarmSet(campaign, saved.get("board", {}), CLOCK.now_ns())
        self._notifier = Notifier(campaign.name, campaign.file.notify, saved.get("outboxes", {}))
        self._announcer = Announcer(saved.get("told", ()))
        self._messenger = Messenger(saved.get("sent", ()))
        self._orders = {topic: TimeOrder(**order) for topic, order in saved.get("orders", {}).items()}

    def round(self, *, last: bool = False) -> bool:
        """Judge the rows that are new, and the present moment. True if more rows are waiting."""
        now_s = time.monotonic()
        self._tracker.running_s += now_s - self._ticked_s
        self._ticked_s, status, backlog = now_s, None, False
        try:
            backlog = self._read_rows(last=self._node.stopping.is_set())
            rest_s = max(_LOOK_S, self._status_rest_s) if backlog else self._status_rest_s
            if not last and now_s - self._looked_s < rest_s:
                self._commit([])
                return backlog
            status = self._subscriber.link.status()
        except HubAway:
            if not self.has_met_hub and now_s - self._started_s < _START_UP_S:
                return False
            if not self._wired:  # a hub that cannot start is a reason for an alarm too
                self._wire(archive_in(self._node.campaign.data_dir).newest_streams())
        self._looked_s, self._status_rest_s = now_s, status_rest_s(status)
        self._look(status, last=last)
        return backlog

    def _wire(self, catalogue: Iterable[Stream]) -> None:
        started_s, tracker = time.thread_time(), self._tracker
        tracker.set_catalogue(catalogue)
        streams = tracker.streams
        self._scripts = {
            s.topic: s for s in streams if s.provenance.get("plugin") == ClientSource.name and not s.revision
        }
        self._mistakes, self._wired = self._alarm_set.wire(self._tracker.streams, CLOCK.now_ns()), True
        self._watched = {*tracker.measured, *tracker.event_topics, *self._scripts, *self._alarm_set.by_topic}
        # While a large campaign starts, its catalogue changes all the time.
        took_s = time.thread_time() - started_s
        self._wire_at_s = time.monotonic() + _REST_RATIO * took_s if took_s > _QUICK_WIRING_S else -math.inf
        self._has_new_streams = False

    def _read_rows(self, *, last: bool) -> bool:
        subscriber, tracker = self._subscriber, self._tracker
        self._has_new_streams |= subscriber.refresh()
        if self._has_new_streams and (last or time.monotonic() >= self._wire_at_s):
            self._wire(subscriber.streams.values())
        if not self.has_met_hub:  # with a new spool, only the hub knows which row numbers are taken
            own = [HEALTH_STREAM, *self._alarm_streams.values(), *self._events.streams.values()]
            self.has_met_hub = self._publisher.follow_hub([stream.topic for stream in own], _LOOK_S)
        heads = subscriber.heads
        waiting = {topic: heads[topic] - tracker.cursor(topic) for topic in self._watched if heads.get(topic)}
        # The shortest backlog first: a file that is being read must not hold up a live sensor.
        behind = sorted((topic for topic in waiting if waiting[topic] > 0), key=waiting.__getitem__)
        blocks = subscriber.fetch({topic: tracker.progress_of(topic).cursor for topic in behind}) if behind else []
        for block in blocks:
            tracker.add(block)
            if block.topic in self._scripts:
                order = self._orders.setdefault(block.topic, TimeOrder())
                self._alarm_set.events += order.events(self._scripts[block.topic], block.rows.time_ns)
            self._alarm_set.take(block, CLOCK.now_ns(), tracker.running_s)
        return bool(blocks) and any(tracker.progress_of(topic).cursor < subscriber.heads[topic] for topic in behind)

    def _look(self, status: HubStatus | None, *, last: bool) -> None:
        now_ns, running_s = CLOCK.now_ns(), self._tracker.running_s
        reading = self._tracker.read(status, now_ns)
        self._alarm_set.look(reading, self._subscriber.ended, now_ns, running_s)
        if status is not None:
            self._notifier.alive(running_s)
            self._judge(status, now_ns, last=last)
        self._report(reading, now_ns)
        blocks = []
        if last or self._looked_s - self._published_s >= _HEALTH_S:
            self._published_s = self._looked_s
            row = Rows(now_ns, reading.summary(), alarms_active=len(self._alarm_set.active()))
            blocks.append(self._block(HEALTH_STREAM, row))
        self._commit(blocks)

    def _judge(self, status: HubStatus, now_ns: int, *, last: bool) -> None:
        if time.monotonic() < self._judge_at_s and not last:
            return
        campaign, tracker, search = self._node.campaign, self._tracker, self._search
        search.start_if_due(tracker.streams)
        started_s = time.monotonic()
        evidence = Evidence(campaign, True, status, tracker, self._alarm_set.active(), search.holes, now_ns)
        self._findings = judge(evidence, more=search.findings)
        if has_many_cells(campaign):
            tallies = ((stream, tracker.progress_of(topic)) for topic, stream in tracker.measured.items())
            self._overview["measured"] = {
                s.topic: (s.writer, progress.rate_Hz, progress.gaps) for s, progress in tallies
            }
        self._alarm_set.events += self._announcer.events(self._findings, self._tracker.running_s, now_ns)
        notify = campaign.file.notify
        if notify.urls and notify.warnings:
            news = self._messenger.messages(self._findings, notify.settle_s, tracker.running_s, is_last=last)
            self._alarm_set.messages += news
        self._judge_at_s = started_s + min(_REST_RATIO * (time.monotonic() - started_s), _LONGEST_JUDGE_S)

    def _report(self, reading: HealthSnapshot, now_ns: int) -> None:
        # A derived stream is declared a little after its inputs; until then a rule on it looks like a mistake.
        mistakes = self._mistakes if self._looked_s - self._started_s >= _START_UP_S else []
        problems = list(dict.fromkeys([*mistakes, *self._notifier.problems()]))
        for problem in (problem for problem in problems if problem not in self._problems):
            self._alarm_set.events.append(Event(now_ns, "error", problem, SYSTEM, "monitor_fault"))
            if problem in mistakes:
                self._alarm_set.messages.append(f"A rule watches nothing: {problem}")
        if self._problems and not problems:
            self._alarm_set.events.append(Event(now_ns, "info", "Working again.", SYSTEM, "monitor_works"))
        self._problems = problems
        alarms = [f"Alarm '{name}'{on_cell(cell)}: {s.text}" for (cell, name, _), s in self._alarm_set.active().items()]
        announce = "".join(alarms[:1]) + f" ({len(alarms) - 1} more; see calorbus status)" * (len(alarms) > 1)
        more: NodeDetails = {
            "sink_lag_s": reading.sink_lag_s,
            "stepped_ns": CLOCK.stepped_ns,
            "announce": announce,
            "findings": self._findings,
            "alarms": self._alarm_set.present(),
            "disk": (reading.disk_free_GB, reading.disk_GB_per_day),
            **self._overview,
        }
        self._node.report("retrying" if problems else "running", " ".join(problems), **more)

    def _block(self, stream: Stream, rows: Rows) -> Block:
        return Block(stream.topic, self._publisher.next_row(stream.topic), stream.conform(rows))

    def _commit(self, blocks: list[Block], *, save: bool = False) -> None:
        """Every change is stored with the state that made it, so that a restart neither repeats nor forgets one."""
        alarm_set = self._alarm_set
        if alarm_set.messages:
            self._notifier.post(alarm_set.messages)
        outboxes = self._notifier.outboxes()
        changes = [self._block(self._alarm_streams[cell], Rows.concat(rows)) for cell, rows in alarm_set.rows.items()]
        changes += self._event_blocks(alarm_set.events)
        save |= bool(changes or alarm_set.messages) or outboxes != self._saved_outboxes
        alarm_set.rows, alarm_set.events, alarm_set.messages = {}, [], []
        if save or self._ticked_s - self._saved_s >= _CHECKPOINT_S:
            self._saved_s, self._saved_outboxes = self._ticked_s, outboxes
            state: dict[str, Any] = {"vitals": self._tracker.state(), "board": alarm_set.state(), "outboxes": outboxes}
            state |= {"told": self._announcer.told, "sent": self._messenger.told, "orders": self._orders}
            self._publisher.commit([*blocks, *changes], {STATE: checkpoint.dump(state)})
        elif blocks:
            self._publisher.commit(blocks)

    def _event_blocks(self, events: list[Event]) -> list[Block]:
        """A cell without alarm rules gets its part of the events only when there is something to tell."""
        blocks = self._events.blocks([event for event in events if (event.cell or SYSTEM) in self._events.streams])
        for cell in {event.cell or SYSTEM for event in events} - self._events.streams.keys():
            if cell not in self._cell_events:
                self._cell_events[cell] = EventLog(self._publisher, MONITOR, [cell])
            blocks += self._cell_events[cell].blocks([event for event in events if event.cell == cell])
        return blocks

    def close(self) -> None:
        """Send the last messages, and save the state."""
        self._notifier.close(_LAST_MESSAGES_S)
        self._commit([], save=True)
