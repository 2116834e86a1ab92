"""Runs finished data without the bus. It leaves the folder as a supervised run would, for any command to go on with."""

import contextlib
import os
import sqlite3
import threading
from collections.abc import Callable, Sequence
from multiprocessing.connection import wait
from pathlib import Path

from filelock import FileLock

from calorbus.api import UserError
from calorbus.bus.journal import Journal
from calorbus.bus.store import archive_in, journal_path
from calorbus.plugins.files.listing import Listing
from calorbus.plugins.files.source import FileSource
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.folder import BATCH, is_held, lock_path, spool_path
from calorbus.runtime.campaign.node_specs import NodeSpec
from calorbus.runtime.campaign.workers import share_cells, worker_count, workers_of
from calorbus.runtime.nodes.batch_job import Job, JobRunner, NeedsHub, Update
from calorbus.runtime.processing.plan import cells_read_by
from calorbus.runtime.processing.removed_cells import removed_cells
from calorbus.runtime.supervision.helper import Helper
from calorbus.runtime.supervision.preflight import preflight
from calorbus.runtime.supervision.progress import News, Progress
from calorbus.runtime.supervision.supervisor import in_charge, supervise

_WORTH_A_PROCESS_BYTES = 4 << 20
"""Smaller files are done in about the time that a new process takes to start."""
_READING_SHARE = 0.15
"""Of a run's time, for text files."""


def suits_a_batch_run(campaign: Campaign) -> bool:
    """Whether all sources are files, and nothing needs the bus or a supervisor.

    A user's processor needs the supervisor, which names it and goes on if it hangs or ends its process.
    """
    file = campaign.file
    asks_for_page = "live" in file.model_fields_set and file.live.enabled
    if file.sinks or file.alarms or asks_for_page or file.model_fields_set & {"hub", "notify"}:
        return False
    processors = (each.cls for of_cell in campaign.processors.values() for each in of_cell.values())
    are_built_in = all(cls.__module__.startswith("calorbus.") for cls in processors)
    return are_built_in and all(source.cls is FileSource for source in campaign.sources.values())


def run_until_done(
    campaign: Campaign,
    specs: Sequence[NodeSpec],
    stop: threading.Event,
    watch: Callable[[Progress], None] = lambda progress: None,
    *,
    reads_sources: bool = True,
) -> bool:
    """As a batch if the campaign and its folder suit that, and else with these nodes. False if it was stopped."""
    if suits_a_batch_run(campaign):
        with contextlib.suppress(NeedsHub):
            return _run(campaign, stop, watch, worker_count(campaign), reads_sources)
    news = News(until_done=True)
    return supervise(campaign, specs, stop, until_done=True, watch=lambda status: watch(news.in_status(status)))


def run_batch(
    campaign: Campaign,
    *,
    stop: threading.Event | None = None,
    watch: Callable[[Progress], None] = lambda progress: None,
    processes: int = 1,
) -> bool:
    """Read every source to its end, and compute every result. False if `stop` was set before that.

    A source or a processor that fails is raised as a `UserError`, once the rest is done. Large cells are shared among
    up to `processes`, this one included.
    """
    preflight(campaign, until_done=True)
    share_cells(campaign)
    with _one_blas_thread():
        return _run(campaign, stop or threading.Event(), watch, processes, reads_sources=True)


def _one_blas_thread() -> contextlib.AbstractContextManager[object]:
    """As the command line has from its start. With more threads, the last digits of a fit differ."""
    if os.environ.get("OPENBLAS_NUM_THREADS") == "1":
        return contextlib.nullcontext()
    import scipy.linalg  # noqa: F401  (it has its own library, which must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


def _run(
    campaign: Campaign, stop: threading.Event, watch: Callable[[Progress], None], processes: int, reads_sources: bool
) -> bool:
    with in_charge(campaign), FileLock(lock_path(campaign.data_dir, BATCH)):
        _check_settled(campaign)
        _Batch(campaign, stop, watch, reads_sources).run(processes)
    return not stop.is_set()


def _check_settled(campaign: Campaign) -> None:
    """The archive must be whole, and have every row of the journal and the spools, which a killed run may leave."""
    data_dir, archive = campaign.data_dir, archive_in(campaign.data_dir)
    spools = [path for kind in ("source", "worker") for path in data_dir.glob(str(spool_path(Path(), f"{kind}-*")))]
    end_rows: dict[str, int] = {}
    is_settled = not is_held(data_dir, "hub") and not archive.has_torn_files()
    for path in filter(Path.exists, [journal_path(data_dir), *spools]):
        try:
            with contextlib.closing(Journal(path, writable=False)) as journal:
                end_rows |= {topic: max(journal.end_row(topic), end_rows.get(topic, 0)) for topic in journal.topics()}
        except (sqlite3.Error, UnicodeError):
            is_settled = False
    if not is_settled or any(archive.end_row(topic) < rows or archive.gaps(topic) for topic, rows in end_rows.items()):
        raise NeedsHub(
            f"{data_dir} has rows that are not in its archive. First run: calorbus run {campaign.path} --until-done"
        )


def _jobs(campaign: Campaign) -> tuple[Job, list[Job]]:
    """The reading of the sources that several workers need, and each worker's job."""
    removed = dict(removed_cells(campaign))
    workers = workers_of(campaign, [*campaign.cells, *removed])
    jobs = {
        number: Job([], f"worker-{number}", [cell for cell in workers if workers[cell] == number])
        for number in sorted(set(workers.values()))
    }
    readers: dict[str, set[int]] = {}
    for cell, number in workers.items():
        for read in cells_read_by(removed.get(cell, campaign), cell):
            readers.setdefault(read, set()).add(number)
    shared = Job([])
    for name, cells in campaign.source_cells.items():
        numbers = {number for cell in cells for number in readers[cell]}
        (jobs[numbers.pop()] if len(numbers) == 1 else shared).sources.append(name)
    return shared, list(jobs.values())


def _is_large(campaign: Campaign, job: Job) -> bool:
    sources = (campaign.sources[name] for name, cells in campaign.source_cells.items() if set(cells) & set(job.cells))
    listings = [Listing(source.settings.path) for source in sources if source.cls is FileSource]  # type: ignore[attr-defined]
    with contextlib.suppress(OSError):  # for its source to report
        size_bytes = sum((listing.root / name).stat().st_size for listing in listings for name in listing.names())
        return size_bytes >= _WORTH_A_PROCESS_BYTES
    return False


class _Batch:
    """Does some jobs itself, lends the others to helpers, and sums up what they all report."""

    def __init__(
        self, campaign: Campaign, stop: threading.Event, watch: Callable[[Progress], None], reads_sources: bool
    ) -> None:
        self._campaign, self._stop, self._watch = campaign, stop, watch
        self._runner = JobRunner(campaign, stop, self._take_own, reads_sources=reads_sources)
        self._shared, self._jobs = _jobs(campaign)
        self._news = News(until_done=True)
        self._updates: dict[str, Update] = {}
        self._at_work: list[Helper] = []

    def run(self, processes: int) -> None:
        self._runner.run(self._shared)
        large = [job for job in self._jobs if _is_large(self._campaign, job)] if processes > 1 else []
        lent = large[1:processes]
        with contextlib.ExitStack() as stack:
            helpers = [stack.enter_context(contextlib.closing(Helper(self._runner, job))) for job in lent]
            self._at_work = list(helpers)
            for job in (job for job in self._jobs if job not in lent):
                self._runner.run(job)
            while self._at_work:
                wait([helper.updates for helper in self._at_work], timeout=0.1)
                self._hear_helpers()
        errors = [helper.error for helper in helpers if helper.error]
        # By name, so that sources come first: they may be the cause of the others.
        reports = (update.report for _, update in sorted(self._updates.items()))
        errors += [UserError(report["detail"]) for report in reports if report["state"] == "failed"]
        if errors and not self._stop.is_set():
            raise errors[0]

    def _take_own(self, update: Update) -> None:
        self._take(update)
        self._hear_helpers()

    def _take(self, update: Update) -> None:
        self._updates[update.node] = update
        rows = sum(each.rows for each in self._updates.values())
        self._watch(self._news.in_reports({update.node: update.report}, self._share_done(), rows))

    def _share_done(self) -> float:
        done = {name: each.report.get("progress") or 0.0 for name, each in self._updates.items()}
        sources = self._campaign.sources
        read = sum(done.get(f"source-{name}", 0.0) for name in sources) / max(len(sources), 1)
        computed = sum(done.get(job.worker, 0.0) for job in self._jobs) / sum(len(job.cells) for job in self._jobs)
        return computed + _READING_SHARE * (read - computed)

    def _hear_helpers(self) -> None:
        for helper in list(self._at_work):
            if self._stop.is_set():
                helper.ask_to_stop()
            while helper in self._at_work and wait([helper.updates], timeout=0):
                if update := helper.receive():
                    self._take(update)
                else:
                    self._at_work.remove(helper)
