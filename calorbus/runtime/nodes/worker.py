"""Hosts the processors of a share of the cells."""

import time
from collections.abc import Iterable

from calorbus.bus.link import HubAway, Link
from calorbus.bus.reports import NodeDetails
from calorbus.bus.streams import streams_by_cell
from calorbus.bus.subscriber import Subscriber
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.folder import crash_marker_path
from calorbus.runtime.campaign.workers import workers_of
from calorbus.runtime.events import EventLog
from calorbus.runtime.monitoring.completion import fingerprint
from calorbus.runtime.nodes.heap import Heap
from calorbus.runtime.nodes.node import Node
from calorbus.runtime.processing.cell_run import CellRun, Host
from calorbus.runtime.processing.crash_marker import CrashMarker
from calorbus.runtime.processing.patience import Supply
from calorbus.runtime.processing.plan import cells_read_by
from calorbus.runtime.processing.recovery import PlainRunner
from calorbus.runtime.processing.removed_cells import forget_removed_cell, removed_cells
from calorbus.runtime.processing.routes import is_measured

_REST_RATIO, _LONGEST_REST_S = 10, 0.4
_MOST_REST_A_ROUND_S = 90.0
_REFRESH_S = 15.0
"""A long round looks for new rows this often."""


def cells_of(campaign: Campaign, worker: int, cells: Iterable[str] | None = None) -> list[str]:
    """A worker's share of the cells, by default the campaign's."""
    workers = workers_of(campaign, campaign.cells if cells is None else cells)
    return [cell for cell, number in workers.items() if number == worker]


def run_worker(node: Node, number: str) -> None:
    """The node's main loop."""
    node.give_way()
    with Link(node.campaign.hub) as link:
        worker, heap = Worker(node, Subscriber(link), int(number)), Heap()
        while not node.stopping.is_set():
            try:
                backlog = worker.round()
            except HubAway:
                backlog = False
            worker.report()
            heap.trim()
            if not backlog:
                node.pause(0.05 if node.until_done else 0.25)
        worker.save()


class Worker:
    """Gives each of its cells a turn, round after round."""

    def __init__(self, node: Node, subscriber: Subscriber, number: int) -> None:
        self._node, self._subscriber = node, subscriber
        events = EventLog(node.publisher, node.name)
        crash_marker = CrashMarker(crash_marker_path(node.campaign.data_dir, node.name))
        host = Host(subscriber, node.publisher, events, crash_marker, node.beat)
        removed = dict(removed_cells(node.campaign))
        self._removed = {cell: removed[cell] for cell in cells_of(node.campaign, number, removed)}
        """Cells that have left the campaign file and lack their last results, each with the file as it was."""
        cells = [*cells_of(node.campaign, number), *self._removed]
        self._runs = {cell: CellRun(cell, host) for cell in cells}
        self._idle_at: list[int] | None = None
        self._caught_up = False
        self._supply = Supply.LIVE
        self._longest_rest_s = min(_LONGEST_REST_S, _MOST_REST_A_ROUND_S / max(len(cells), 1))
        self._refreshed_s = 0.0
        self._measured: dict[str, list[str]] = {}
        """Each cell's measured topics."""
        self._seen_ns: dict[str, int] = {}
        """For each measured topic, the time of the last row that its cell's turn has dealt with."""
        self._delivered_ns: dict[str, int] = {}
        """The same, as it was when the hub last had all results."""
        if damaged := node.publisher.spool.damaged:
            message = f"The spool was damaged and is kept as {damaged}. Its work is done again."
            events.add("warning", message, "spool_damaged")

    def processors(self) -> list[PlainRunner]:
        """Every processor of every cell."""
        return [processor for run in self._runs.values() for processor in run.processors.values()]

    def round(self) -> bool:
        """Give every checker and processor its turn. True if some have a backlog left."""
        self._idle_at, self._caught_up = None, False
        idle = self._node.publisher.delivered
        if idle:
            self._delivered_ns = dict(self._seen_ns)
        elif not self._subscriber.streams:
            return False  # the spool may hold revisions that the hub has yet to hear of
        self._refresh()
        backlog = False
        for run in self._runs.values():
            if not idle and time.monotonic() - self._refreshed_s > _REFRESH_S:
                self._refresh()
            started_s = time.monotonic()
            turn = run.turn(self._supply)
            backlog, idle = backlog or turn.has_backlog, idle and not turn.has_worked
            if not turn.has_backlog:
                latest_ns = self._subscriber.latest_ns
                self._seen_ns |= {t: latest_ns[t] for t in self._measured.get(run.cell, ()) if t in latest_ns}
            if not backlog and not self._node.until_done:
                # Rest in proportion to the work: rows then gather into larger blocks, and the hub sees no bursts.
                self._node.pause(min(_REST_RATIO * (time.monotonic() - started_s), self._longest_rest_s))
        if idle:
            self._let_removed_cells_go()
            if all(processor.given_up for processor in self.processors() if processor.fault):
                self._idle_at = fingerprint(self._subscriber.heads, self._subscriber.ended)
        self._caught_up = not backlog
        return backlog

    def _refresh(self) -> None:
        before = self._subscriber.streams
        if self._subscriber.refresh():
            self._plan({s.cell for topic, s in self._subscriber.streams.items() if before.get(topic) is not s})
        self._supply = self._supply_of_a_run_that_ends() if self._node.until_done else Supply.LIVE
        self._refreshed_s = time.monotonic()

    def _supply_of_a_run_that_ends(self) -> Supply:
        status = self._subscriber.link.status()
        reports = [status["nodes"].get(f"source-{name}", {}) for name in self._node.campaign.sources]
        sources_rest = all(each.get("state") in ("done", "failed") and each.get("delivered") for each in reports)
        seen = fingerprint(self._subscriber.heads, self._subscriber.ended)
        has_seen_all = seen == fingerprint(status["heads"], status["ended"])
        return Supply.COMPLETE if sources_rest and has_seen_all else Supply.COMING

    def _plan(self, changed: set[str]) -> None:
        """Plan the cells that read any cell whose streams have changed."""
        self._notice_new_revisions()
        by_cell = streams_by_cell(self._subscriber.streams.values())
        for cell, run in self._runs.items():
            campaign = self._removed.get(cell, self._node.campaign)
            if changed & (cells := cells_read_by(campaign, cell)):
                self._node.beat()
                run.take_up(campaign, (stream for each in cells for stream in by_cell.get(each, ())))
                self._measured[cell] = [stream.topic for stream in by_cell.get(cell, ()) if is_measured(stream)]
        in_use = (stream for run in self._runs.values() for stream in run.own_streams())
        self._node.publisher.drop_earlier_revisions(in_use)

    def _notice_new_revisions(self) -> None:
        """A revision that this worker did not start was asked for, with the settings that the campaign now has."""
        streams = (processor.stream for processor in self.processors())
        own = {stream.series: stream.revision for stream in streams}
        if any(s.revision > own.get(s.series, s.revision) for s in self._subscriber.streams.values()):
            self._node.campaign = self._node.load_campaign()

    def _let_removed_cells_go(self) -> None:
        """Only a round without work, with everything delivered, shows that they have had all that they can get."""
        for cell in self._removed:
            forget_removed_cell(self._node.campaign, cell)

    def save(self) -> None:
        """Checkpoint everything."""
        for run in self._runs.values():
            run.save()

    def report(self) -> None:
        """Tell the hub how the cells are doing. A removed cell's faults are no longer the campaign's."""
        runs = [run for cell, run in self._runs.items() if cell not in self._removed]
        processors = [processor for run in runs for processor in run.processors.values()]
        runners = [processor.runner for processor in self.processors() if processor.runner]
        checkers = [checker for run in runs for checker in run.inputs.checkers.values()]
        more: NodeDetails = {
            "ended": {topic: rows for runner in runners if runner.ended for topic, rows in runner.next_rows.items()},
            "waiting": {runner.stream.topic: runner.waiting_on for runner in runners if not runner.finished},
            "off": {run.cell: run.plan.off for run in runs if run.plan},
            "finished": [runner.stream.topic for runner in runners if runner.finished],
            "caught_up": self._caught_up,
            "seen_ns": self._delivered_ns,
            "idle_at": self._idle_at,
            "warnings": {run.cell: warnings for run in runs if (warnings := run.warnings())},
            "dead": {checker.topic: fields for checker in checkers if (fields := checker.dead_fields())},
        }
        if self._node.until_done:
            more["notices"] = {run.cell: notices for run in runs if (notices := run.notices())}
        lasting = [run.problem for run in runs if run.problem]
        lasting += [processor.fault for processor in processors if processor.given_up and processor.fault]
        if lasting:
            self._node.report("failed", lasting[0], **more)
        elif faults := [processor.fault for processor in processors if processor.fault]:
            self._node.report("retrying", faults[0], **more)
        else:
            done = processors and all(processor.stream.topic in more["ended"] for processor in processors)
            self._node.report("done" if done else "running", **more)
