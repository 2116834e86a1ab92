"""What every node has: its campaign, a log, a way to be stopped, and a report to the hub on how it is doing."""

import contextlib
import logging
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Literal, Unpack, cast

import psutil
from filelock import FileLock, Timeout

from calorbus.api import RetryLater, UserError
from calorbus.bus.direct import ArchiveStore
from calorbus.bus.link import HubAway, Link, Refused
from calorbus.bus.node_reports import Reporter
from calorbus.bus.publisher import Publisher
from calorbus.bus.reports import NodeDetails, NodeReport
from calorbus.bus.writers import place_of
from calorbus.runtime.backoff import Backoff
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.folder import lock_path, log_path, spool_path, unwritable
from calorbus.runtime.events import EventLog, OpenFault
from calorbus.runtime.faults import describe, redact
from calorbus.runtime.monitoring.size import has_many_cells
from calorbus.runtime.nodes.log_file import LogFile

log = logging.getLogger(__name__)
State = Literal["starting", "running", "retrying", "failed", "done"]
_REPORT_S = 1.0
_LOW_NICENESS = 10


class _Redacting(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return redact(super().format(record))


@contextlib.contextmanager
def holding(data_dir: Path, name: str, wait_s: float, refusal: str) -> Iterator[None]:
    """Hold a lock that the system releases when its process dies, and log to the file of the same name."""
    try:
        for path in (lock_path(data_dir, name), log_path(data_dir, name)):
            path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(lock_path(data_dir, name)).acquire(timeout=wait_s)
    except Timeout:
        raise UserError(refusal) from None
    except OSError as error:
        raise unwritable(data_dir, error) from None
    handler = LogFile(log_path(data_dir, name))
    handler.setFormatter(_Redacting("%(asctime)s %(levelname)s %(message)s"))
    logging.raiseExceptions = False  # a full disk is reported as such, not once for each line of the log
    logging.getLogger().addHandler(handler)
    logging.getLogger("calorbus").setLevel(logging.INFO)
    try:
        with lock:
            yield
    finally:
        logging.getLogger().removeHandler(handler)
        handler.close()


def holding_node(data_dir: Path, name: str) -> contextlib.AbstractContextManager[None]:
    """Hold a node's lock. The wait lets a node of a run that was just killed finish stopping."""
    return holding(data_dir, name, 30, f"The node '{name}' is running already on {data_dir}. Stop that one first.")


class BaseNode(ABC):
    """What a source or a worker needs of the run that it is part of, with a hub or without."""

    campaign: Campaign

    def __init__(self, name: str, *, until_done: bool) -> None:
        self.name, self.until_done = name, until_done
        self.stopping = threading.Event()
        self.backoff = Backoff()
        self._beat_s = time.monotonic()

    @property
    @abstractmethod
    def publisher(self) -> Publisher | ArchiveStore:
        """Where its rows and checkpoints go."""

    @abstractmethod
    def report(self, state: State, detail: str = "", **more: Unpack[NodeDetails]) -> None:
        """Say how this node is doing."""

    def beat(self) -> None:
        """Show, amid long work, that this node does not hang."""
        self._beat_s = time.monotonic()

    def pause(self, seconds: float) -> None:
        """Wait, unless the node is stopped meanwhile."""
        self._beat_s = time.monotonic() + seconds
        self.stopping.wait(seconds)

    @cached_property
    def _fault(self) -> OpenFault:
        return OpenFault(self.publisher, "plugin")

    def retry_after(
        self, error: Exception, events: EventLog, *, fatal: bool = False, **more: Unpack[NodeDetails]
    ) -> None:
        """Report a plugin's fault, as an event if it is a new one, and wait before the next try."""
        fault = describe(error)
        if self._fault.change_to(fault):
            if not isinstance(error, UserError | RetryLater | OSError):
                log.error("Where it went wrong:", exc_info=error)
            events.add("error", fault, "plugin_fault")
        self.report("failed" if fatal else "retrying", fault, **more)
        self.pause(self.backoff.failed(error.after_s if isinstance(error, RetryLater) else None))

    def working(self, events: EventLog) -> None:
        """The plugin has done its job once more."""
        if self._fault.change_to(""):
            events.add("info", "Working again.", "plugin_works")
            self.backoff = Backoff()


class Node(BaseNode):
    """One process of a campaign, as its main loop sees it."""

    def __init__(self, name: str, path: Path, applied: Path | None = None, *, until_done: bool = False) -> None:
        """`applied` is the supervisor's copy of the campaign file, so that edits during a run reach no node."""
        super().__init__(name, until_done=until_done)
        self._path, self._applied = path, applied
        self.campaign = self.load_campaign()
        self._report: NodeReport = {"state": "starting", "detail": ""}
        self._report_now = threading.Event()
        self._publisher: Publisher | None = None

    def load_campaign(self) -> Campaign:
        """The campaign as it is in force."""
        return Campaign(self._path, (self._applied or self._path).read_text(encoding="utf-8"), checked=True)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Hold the node's lock, and report to the hub meanwhile."""
        with holding_node(self.campaign.data_dir, self.name):
            threading.Thread(target=self._report_loop, daemon=True).start()
            try:
                yield
            except Exception:
                log.exception("The node stops.")
                raise
            finally:
                self.stopping.set()
                if self._publisher:
                    self._publisher.close()

    @property
    def publisher(self) -> Publisher:
        """The publisher on this node's spool."""
        if self._publisher is None:
            self._publisher = Publisher(self.campaign.hub, spool_path(self.campaign.data_dir, self.name))
        return self._publisher

    def report(self, state: State, detail: str = "", **more: Unpack[NodeDetails]) -> None:
        """Say how this node is doing, which also shows that it does not hang."""
        changed = (state, detail) != (self._report["state"], self._report["detail"])
        self._report = cast(NodeReport, {"state": state, "detail": detail, **more})
        self._beat_s = time.monotonic()
        if changed:
            self._report_now.set()

    def give_way(self) -> None:
        """In a large campaign, lower this process's priority, so that its work does not delay the readings."""
        if has_many_cells(self.campaign):
            process = psutil.Process()
            if sys.platform == "win32":
                process.nice(psutil.BELOW_NORMAL_PRIORITY_CLASS)
            else:
                process.nice(max(process.nice(), _LOW_NICENESS))

    def idle(self) -> None:
        """Wait to be stopped."""
        while not self.stopping.is_set():
            self.pause(1)

    def _report_loop(self) -> None:
        process, place = psutil.Process(), place_of(self.campaign.data_dir)
        with Link(self.campaign.hub) as link:
            reporter = Reporter(link, self.name)
            while not self.stopping.is_set():
                self._report_now.clear()
                report, publisher = self._report.copy(), self._publisher
                report |= {
                    "pid": process.pid,
                    "place": place,
                    "memory_MB": process.memory_info().rss / 1e6,
                    "busy_s": max(0.0, time.monotonic() - self._beat_s),
                    "delivered": publisher is None or publisher.delivered,
                }
                if publisher and publisher.spool_is_full:  # it waits for room, with rows that a restart would lose
                    report |= {"state": "retrying", "detail": publisher.problem, "busy_s": 0.0}
                elif publisher and publisher.refusals:
                    report |= {"state": "retrying", "detail": f"Its rows are waiting: {publisher.problem}."}
                try:
                    reporter.send(report)
                except HubAway:
                    self._report_now.set()
                except Refused as refusal:
                    log.debug("The report was refused: %s.", refusal)
                self.stopping.wait(0.02)
                self._report_now.wait(_REPORT_S / 10 if self.until_done else _REPORT_S)
