"""A job of a batch run in a process of its own."""

import contextlib
import multiprocessing
import threading
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from calorbus.api import UserError
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.folder import log_path
from calorbus.runtime.nodes.batch_job import Job, JobRunner, Update
from calorbus.runtime.supervision import child
from calorbus.runtime.supervision.no_pandas import keep_pandas_unloaded


class Helper:
    """It starts at once, and stops when it is asked to or when this process dies."""

    def __init__(self, runner: JobRunner, job: Job) -> None:
        """It goes on from where `runner` is."""
        campaign, context = runner.campaign, multiprocessing.get_context("spawn")
        self._name, self._log = job.worker, log_path(campaign.data_dir, job.worker)
        self.error: UserError | None = None
        """What kept it from doing its job."""
        self.updates, their_updates = context.Pipe(duplex=False)
        their_orders, self._orders = context.Pipe(duplex=False)
        work = (campaign.path.absolute(), campaign.source_text.text, tuple(job))
        arguments = (their_updates, *work, runner.finished_sources, runner.reads_sources)
        self._process = context.Process(
            target=child.call, args=(f"{__name__}:do_job", their_orders, *arguments), name=job.worker
        )
        self._process.start()
        their_orders.close()
        their_updates.close()

    def receive(self) -> Update | None:
        """Its next update; None once it has ended."""
        try:
            message: Update | UserError | None = self.updates.recv()
        except (EOFError, OSError):
            self._process.join()
            cause = f"The process '{self._name}' stopped (exit code {self._process.exitcode}); see {self._log}"
            message = UserError(f"{cause}. The same command resumes the run.")
        if isinstance(message, UserError):
            self.error = message
            return None
        return message

    def ask_to_stop(self) -> None:
        """Close the pipe, which tells it to store what it has and end."""
        self._orders.close()

    def close(self) -> None:
        """Stop it, and wait for that."""
        self.ask_to_stop()
        self.updates.close()
        self._process.join()


def do_job(
    stop: threading.Event,
    updates: Connection,
    path: Path,
    text: str,
    job: tuple[Any, ...],
    finished_sources: set[str],
    reads_sources: bool,
) -> None:
    """The helper's own side."""

    def tell(message: Update | UserError | None) -> None:
        with contextlib.suppress(OSError):  # nobody listens any more, and the job is about to stop
            updates.send(message)

    keep_pandas_unloaded()
    runner = JobRunner(Campaign(path, text, checked=True), stop, tell, reads_sources=reads_sources)
    runner.finished_sources = finished_sources
    try:
        runner.run(Job(*job))
        tell(None)
    except UserError as error:
        tell(error)
