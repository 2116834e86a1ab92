"""One process's share of a batch run: its sources to their end, then cell after cell, directly on the archive."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple, Unpack, cast

from calorbus.api import UserError
from calorbus.bus.archive import DamagedFile
from calorbus.bus.direct import ArchiveStore, StoreFailure
from calorbus.bus.reports import NodeDetails, NodeReport
from calorbus.bus.store import archive_in
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.folder import crash_marker_path, spool_path, unwritable
from calorbus.runtime.events import EventLog
from calorbus.runtime.monitoring.completion import stored_rows
from calorbus.runtime.nodes.node import BaseNode, State, holding_node
from calorbus.runtime.nodes.source import SourceHost
from calorbus.runtime.processing.cell_run import CellRun, Host
from calorbus.runtime.processing.crash_marker import CrashMarker
from calorbus.runtime.processing.patience import Supply
from calorbus.runtime.processing.plan import cells_read_by
from calorbus.runtime.processing.removed_cells import forget_removed_cell, removed_cells

_RETRY_S = 0.05
_COUNT_S = 0.2
"""Rows are counted no more often, since a study has thousands of topics."""


class NeedsHub(UserError):
    """The data folder has something to deliver or to mend, which only a run on the bus can do."""


class Job(NamedTuple):
    """The cells of one worker, whose spool has their checkpoints, and the sources that no other worker needs."""

    sources: list[str]
    worker: str = ""
    cells: Collection[str] = ()


class Update(NamedTuple):
    """A node's report, and how many rows it has stored. A worker's `progress` counts cells."""

    node: str
    report: NodeReport
    rows: int


class _BatchNode(BaseNode):
    """Has the name, lock, log and spool of the node that would do this work on the bus."""

    def __init__(self, name: str, runner: "JobRunner", store: ArchiveStore) -> None:
        super().__init__(name, until_done=True)
        self.campaign, self.stopping = runner.campaign, runner.stop
        self._store, self._tell = store, runner.tell
        self.has_failed = False
        self._rows, self._counted_s = 0, -math.inf

    @property
    def publisher(self) -> ArchiveStore:
        return self._store

    def report(self, state: State, detail: str = "", **more: Unpack[NodeDetails]) -> None:
        self.has_failed = state == "failed"
        report = cast(NodeReport, {"state": state, "detail": detail, **more})
        if state != "running" or self.stopping.is_set() or time.monotonic() - self._counted_s > _COUNT_S:
            self._rows, self._counted_s = stored_rows(self._store.next_rows()), time.monotonic()
        self._tell(Update(self.name, report, self._rows))

    def pause(self, seconds: float) -> None:
        if not self.has_failed:  # else no further try follows
            super().pause(seconds)


class JobRunner:
    """A fault of a source or a processor is reported, and the rest goes on."""

    def __init__(
        self, campaign: Campaign, stop: threading.Event, tell: Callable[[Update], None], *, reads_sources: bool
    ) -> None:
        self.campaign, self.stop, self.tell, self.reads_sources = campaign, stop, tell, reads_sources
        self.finished_sources: set[str] = set()
        """Those that have been read to their end, here or by the process that has started this one."""

    def run(self, job: Job) -> None:
        """Do the job, or as much of it as comes before the stop."""
        try:
            self._run(job)
        except StoreFailure as failure:
            raise _for_the_user(self.campaign.data_dir, failure.__cause__) from None

    def _run(self, job: Job) -> None:
        for name in job.sources:
            if not self.stop.is_set():
                with self._node(f"source-{name}") as node:
                    self._read(node, name)
        if job.cells and not self.stop.is_set():
            marker_path = crash_marker_path(self.campaign.data_dir, job.worker)
            with self._node(job.worker) as node:
                marker_path.unlink(missing_ok=True)  # only a kill from outside can have left a name in it
                with contextlib.closing(CrashMarker(marker_path)) as crash_marker:
                    self._compute(node, job.cells, crash_marker)

    @contextlib.contextmanager
    def _node(self, name: str) -> Iterator[_BatchNode]:
        data_dir = self.campaign.data_dir
        with (
            holding_node(data_dir, name),
            contextlib.closing(ArchiveStore(archive_in(data_dir), spool_path(data_dir, name))) as store,
        ):
            yield _BatchNode(name, self, store)
            store.flush()  # not after an exception, which may have come amid a step

    def _read(self, node: _BatchNode, name: str) -> None:
        host = SourceHost(node, name, node.publisher.fetch)
        while self.reads_sources and not host.attempt():
            if node.has_failed or self.stop.is_set():
                return
        host.report_done()
        if host.state["finished"]:
            self.finished_sources.add(name)

    def _compute(self, node: _BatchNode, cells: Collection[str], crash_marker: CrashMarker) -> None:
        store, removed = node.publisher, dict(removed_cells(self.campaign))
        events = EventLog(store, node.name)
        failures: list[str] = []
        for done_cells, cell in enumerate(cells):
            campaign = removed.get(cell, self.campaign)
            catalogue = [stream for each in cells_read_by(campaign, cell) for stream in store.catalogue(each)]
            store.ended |= {s.topic for s in catalogue if not s.revision and s.writer in self.finished_sources}
            # No more rows will come, so no new revision need be put off until later.
            run = CellRun(cell, Host(store, store, events, crash_marker, now_s=lambda: math.inf))
            run.take_up(campaign, catalogue)
            self._work(node, run, done_cells)
            run.save()
            store.drop_earlier_revisions(run.own_streams())
            if self.stop.is_set():
                return
            if cell in removed:  # its faults are no longer the campaign's
                forget_removed_cell(self.campaign, cell)
                continue
            failures += filter(None, [run.problem, *(processor.fault for processor in run.processors.values())])
            node.report("running", progress=done_cells + 1, notices={cell: run.notices() + run.warnings()})
        node.report("failed" if failures else "done", "".join(failures[:1]), progress=len(cells))

    def _work(self, node: _BatchNode, run: CellRun, done_cells: int) -> None:
        """Until the cell has nothing left to do, or its failing processors have had their tries."""
        while not self.stop.is_set():
            turn = run.turn(Supply.COMPLETE)
            faults = [each.fault for each in run.processors.values() if each.fault and not each.given_up]
            progress = done_cells + _share_done(run, node.publisher)
            node.report("retrying" if faults else "running", "".join(faults[:1]), progress=progress)
            if not turn.has_worked:
                if not faults:
                    return
                node.pause(_RETRY_S)


def _for_the_user(data_dir: Path, error: BaseException | None) -> UserError:
    if isinstance(error, DamagedFile):
        return NeedsHub(str(error))
    if isinstance(error, OSError):
        return unwritable(data_dir, error)
    if isinstance(error, UserError):
        return error
    return UserError(f"The data folder {data_dir} cannot be written ({error}). Is its disk full?")


def _share_done(run: CellRun, store: ArchiveStore) -> float:
    """Most processors give a row for each of the cycler's, so the longest result shows how far the cell has come."""
    result_rows = max((store.heads[processor.stream.topic] for processor in run.processors.values()), default=0)
    cycler = list(run.inputs.checkers)
    if run.plan and run.plan.load:
        cycler = [stream.topic for stream, _ in run.plan.stored_behind(run.plan.load)]
    return min(result_rows / max(sum(store.heads[topic] for topic in cycler), 1), 1.0)
