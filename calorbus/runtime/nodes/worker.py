"""Hosts the processors of a share of the cells."""

import logging
import time
import zlib
from collections.abc import Collection, Mapping
from typing import Any

from calorbus.api import Stream, UserError
from calorbus.bus.link import HubAway, Link
from calorbus.bus.subscriber import Subscriber
from calorbus.runtime.backoff import Backoff, describe
from calorbus.runtime.campaign import Campaign
from calorbus.runtime.checkpoint import CheckpointError
from calorbus.runtime.events import EventLog, event_stream
from calorbus.runtime.feed import Feed
from calorbus.runtime.nodes.node import Node
from calorbus.runtime.plan import Plan, Step, measured_streams, plan_cell
from calorbus.runtime.provenance import derived_streams
from calorbus.runtime.task import Task

log = logging.getLogger(__name__)
_CHECKPOINT_S = 60.0
_BACKLOG_ROWS = 5000
_GIVE_UP_FAILURES = 3


def cells_of(campaign: Campaign, worker: int) -> list[str]:
    """A worker's share goes by name, so that adding a cell moves no other."""
    return [cell for cell in campaign.cells if zlib.crc32(cell.encode()) % campaign.file.campaign.workers == worker - 1]


def run_worker(node: Node, number: str) -> None:
    with Link(node.campaign.hub) as link:
        worker = Worker(node, Subscriber(link), cells_of(node.campaign, int(number)))
        while not node.stopping.is_set():
            started_s = time.monotonic()
            try:
                backlog = worker.round()
            except HubAway:
                backlog = False
            worker.report()
            if not backlog:  # rest in proportion to the work, so that rows gather into fewer, larger blocks
                node.pause(min(max(5 * (time.monotonic() - started_s), 0.05 if node.until_done else 0.25), 2.0))
        for job in worker.jobs():
            job.save()


class Job:
    """Keeps a task going: it is checkpointed now and then, and after a fault it starts again from there."""

    def __init__(self, worker: "Worker", step: Step, streams: Mapping[str, Stream]) -> None:
        self._worker, self._publisher, self._step, self._streams = worker, worker.node.publisher, step, streams
        self.stream = streams[step.name]
        self.task: Task | None = None
        self.fault = ""
        self.backoff = Backoff()
        self._saved_s, self._unsaved = time.monotonic(), False
        self._publisher.declare(self.stream)
        self._publisher.declare(event_stream(self.stream.cell, step.name, self.stream.revision))

    def advance(self) -> int:
        if not self.backoff.due:
            return 0
        try:
            task = self.task = self.task or self._resume()
            if task.outgrown:
                return 0
            before = task.closed_inputs, task.finished
            blocks, moved_rows = task.step()
            self._unsaved |= bool(moved_rows)
            # Replay gives the same rows again, so checkpoints can be rare; but it cannot know where an input had ended.
            overdue = self._unsaved and time.monotonic() - self._saved_s > _CHECKPOINT_S
            save = overdue or before != (task.closed_inputs, task.finished)
            if blocks or save:
                self._publisher.commit(blocks, self._checkpoint(task) if save else None)
        except HubAway:
            raise
        except Exception as error:
            self._failed(error)
            return 0
        if self.fault and save:
            self.fault, self.backoff = "", Backoff()
        return moved_rows

    def _resume(self) -> Task:
        try:
            return Task(self._step, self._streams, self._worker.feed, self._publisher.checkpoint(self.stream.topic))
        except CheckpointError as error:
            log.warning("The checkpoint of %s is not used: %s. Replaying from the start.", self.stream.topic, error)
            return Task(self._step, self._streams, self._worker.feed)

    def _checkpoint(self, task: Task) -> dict[str, bytes]:
        self._saved_s, self._unsaved = time.monotonic(), False
        return {self.stream.topic: task.checkpoint()}

    def _failed(self, error: Exception) -> None:
        fault = f"Processor '{self.stream.name}' of cell {self.stream.cell}: {describe(error)}"
        if fault != self.fault:
            log.error("Where it went wrong:", exc_info=error)
            self._worker.events.add("error", fault)
        self.task, self.fault = None, fault
        self.backoff.failed()

    def save(self) -> None:
        try:
            if self.task and self._unsaved:
                self._publisher.commit([], self._checkpoint(self.task))
        except TypeError as error:
            self._failed(error)


class Worker:
    def __init__(self, node: Node, subscriber: Subscriber, cells: list[str]) -> None:
        self.node, self._subscriber, self._cells = node, subscriber, cells
        self.feed = Feed(subscriber)
        self.events = EventLog(node.publisher, node.name)
        self._plans: dict[str, Plan] = {}
        self._jobs: dict[str, dict[str, Job]] = {cell: {} for cell in cells}
        self._problems: dict[str, str] = {}

    def jobs(self) -> list[Job]:
        return [job for jobs in self._jobs.values() for job in jobs.values()]

    def round(self) -> bool:
        """Give every processor its turn. True if some have a backlog left."""
        if self._subscriber.refresh():
            self._notice_new_revisions()
            for cell in self._cells:
                self._plan(cell)
        backlog = False
        for cell, jobs in self._jobs.items():
            while moved_rows := max((job.advance() for job in jobs.values()), default=0):
                if moved_rows >= _BACKLOG_ROWS or self.node.stopping.is_set():
                    backlog = True
                    break
            if outgrown := [name for name, job in jobs.items() if job.task and job.task.outgrown]:
                self._plan(cell, renew=outgrown)
                backlog = True
        return backlog

    def _notice_new_revisions(self) -> None:
        """A revision that this worker did not start was asked for, with the settings that the campaign now has."""
        own = {(job.stream.cell, job.stream.name): job.stream.revision for job in self.jobs()}
        if any(s.revision > own.get((s.cell, s.name), s.revision) for s in self._subscriber.streams.values()):
            self.node.campaign = self.node.load_campaign()

    def _plan(self, cell: str, renew: Collection[str] = ()) -> None:
        campaign, jobs = self.node.campaign, self._jobs[cell]
        catalogue = [s for s in self._subscriber.streams.values() if s.cell == cell]
        catalogue += [job.stream for job in jobs.values()]  # the hub may not have heard of these yet
        declared = {stream.writer for stream in measured_streams(campaign, cell, catalogue).values()}
        if any(cell in cells and source not in declared for source, cells in campaign.source_cells.items()):
            return
        try:
            plan = plan_cell(campaign, cell, catalogue)
            derived = derived_streams(campaign, plan, catalogue, renew)
        except Exception as error:
            if describe(error) != self._problems.get(cell):
                self.events.add("error", describe(error))
                log.error("Cell %s cannot be planned.", cell, exc_info=not isinstance(error, UserError))
            self._problems[cell] = describe(error)
            return
        self._problems.pop(cell, None)
        self._plans[cell], streams = plan, plan.measured | derived
        self._jobs[cell] = {
            name: jobs[name]
            if name in jobs and jobs[name].stream.topic == stream.topic
            else Job(self, plan.steps[name], streams)
            for name, stream in derived.items()
        }

    def report(self) -> None:
        jobs = self.jobs()
        tasks = [job.task for job in jobs if job.task]
        ended = {topic: rows for task in tasks if task.ended for topic, rows in task.next_rows.items()}
        more: dict[str, Any] = {
            "ended": ended,
            "waiting": {task.stream.topic: task.waiting_on for task in tasks if not task.finished},
            "off": {cell: plan.off for cell, plan in self._plans.items()},
        }
        measured = [stream.topic for plan in self._plans.values() for stream in plan.measured.values()]
        inputs_ended = len(self._plans) == len(self._cells) and self._subscriber.ended.issuperset(measured)
        if faults := [*self._problems.values(), *(job.fault for job in jobs if job.fault)]:
            stuck = inputs_ended and any(job.backoff.failures >= _GIVE_UP_FAILURES for job in jobs)
            self.node.report("failed" if self._problems or stuck else "retrying", faults[0], **more)
        else:
            done = inputs_ended and all(job.stream.topic in ended for job in jobs)
            self.node.report("done" if done else "running", **more)
