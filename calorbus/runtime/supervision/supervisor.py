"""Starts a campaign's nodes, starts again any that die, hang or leak, and stops them in order."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from calorbus.api.clock import CLOCK
from calorbus.bus.files import replacing
from calorbus.bus.link import ForeignHub, HubAway, Link, Refused
from calorbus.bus.publisher import Publisher
from calorbus.bus.reports import HubStatus, NodeReport
from calorbus.bus.writers import HOLD_S, place_of
from calorbus.errors import UserError
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.folder import (
    applied_path,
    check_room,
    crash_marker_path,
    log_path,
    spool_path,
    started_path,
    unwritable,
)
from calorbus.runtime.campaign.node_specs import NodeSpec
from calorbus.runtime.events import EventLog
from calorbus.runtime.monitoring.completion import all_archived, all_produced, all_stored
from calorbus.runtime.monitoring.size import status_rest_s
from calorbus.runtime.nodes.node import holding
from calorbus.runtime.processing.crash_marker import culprit_in
from calorbus.runtime.processing.removed_cells import note_removed_cells
from calorbus.runtime.supervision.launch import Child

_LAST_TO_STOP = ("sink", "archive", "hub")
_CRASHES_TO_GIVE_UP, _HANGS_TO_GIVE_UP = 8, 3
_START_S = 60.0


def apply(campaign: Campaign) -> None:
    """Make this the campaign file that nodes read."""
    note_removed_cells(campaign)
    _keep_copy(campaign, applied_path(campaign))


def _keep_copy(campaign: Campaign, path: Path) -> None:
    text = campaign.source_text.text.encode()
    try:
        if not path.exists() or path.read_bytes() != text:
            with replacing(path) as scratch:
                scratch.write_bytes(text)
    except OSError as error:
        raise unwritable(campaign.data_dir, error) from None


@contextlib.contextmanager
def _at_home(campaign: Campaign) -> Iterator[None]:
    """The nodes of this run reach its own hub and no other, even if the environment has the key to one."""
    campaign.hub.make_home()
    campaign.hub = replace(campaign.hub, key=None)
    _keep_copy(campaign, started_path(campaign))
    key = os.environ.pop("CALORBUS_KEY", None)
    try:
        yield
    finally:
        if key is not None:
            os.environ["CALORBUS_KEY"] = key


@contextlib.contextmanager
def in_charge(campaign: Campaign, name: str = "supervisor") -> Iterator[None]:
    """Hold the lock of a run, and make the campaign file the one in force."""
    refusal = f"{campaign.data_dir} is in use by another `calorbus run`. Stop that one, or give this its own data_dir."
    check_room(campaign.data_dir)
    with (
        holding(campaign.data_dir, name, 1, refusal),
        _at_home(campaign) if name == "supervisor" else contextlib.nullcontext(),
    ):
        apply(campaign)
        yield


def _check_welcome(campaign: Campaign, specs: Sequence[NodeSpec]) -> None:
    """Nodes that join a hub must be of its campaign, and must not run elsewhere. A hub that is away is waited for."""
    try:
        with Link(campaign.hub, timeout_s=2) as link:
            reports = link.status()["nodes"]
    except ForeignHub as foreign:
        fix = "Give each campaign its own address, or copy the running campaign's file to this PC"
        raise UserError(f"{campaign.path}: [hub] address: {foreign}. {fix}.") from None
    except (HubAway, Refused):
        return
    for spec in specs:
        report = reports.get(spec.name)
        if (
            report
            and report["silent_s"] < HOLD_S
            and report.get("place") not in (None, "", place_of(campaign.data_dir))
        ):
            raise UserError(
                f"The node '{spec.name}' is running already, from {report['place']}. Stop that one and wait "
                f"{HOLD_S:.0f} s. To keep `calorbus run` from starting it, list it in `remote` under [hub]."
            )


def supervise(
    campaign: Campaign,
    specs: Sequence[NodeSpec],
    stop: threading.Event,
    *,
    until_done: bool = False,
    watch: Callable[[HubStatus], None] = lambda status: None,
) -> bool:
    """Run until `stop` is set or, with `until_done`, until every sink has everything; then True is returned."""
    has_hub = any(spec.kind == "hub" for spec in specs)
    name = "supervisor" if has_hub else f"supervisor-{specs[0].name}"[:80]
    if not has_hub:
        _check_welcome(campaign, specs)
    with in_charge(campaign, name), Link(campaign.hub, timeout_s=2) as link:
        supervisor = _Supervisor(campaign, link, name, until_done)
        try:
            for spec in specs:
                supervisor.children.append(Child(spec, campaign.path.absolute(), applied_path(campaign), until_done))
            status: HubStatus | None = None
            while not stop.wait(max(0.1 if until_done else 0.5, status_rest_s(status))):
                status = None
                try:
                    with contextlib.suppress(HubAway):
                        status = link.status()
                except Refused as error:
                    raise UserError(f"The hub at {campaign.hub.fixed} refuses this PC: {error}.") from None
                supervisor.tend(status)
                if status:
                    watch(status)
                    if until_done and supervisor.is_done(status):
                        return True
            return False
        finally:
            supervisor.stop()


class _Supervisor:
    def __init__(self, campaign: Campaign, link: Link, name: str, until_done: bool) -> None:
        self._campaign, self._link, self._until_done = campaign, link, until_done
        self._set_aside: dict[str, NodeReport] = {}
        """In a run that ends, the sources and sinks that are no longer started, each with a last report."""
        self.children: list[Child] = []
        self._publisher = Publisher(campaign.hub, spool_path(campaign.data_dir, name))
        self._events = EventLog(self._publisher, name)
        self._remote = campaign.file.hub.remote if name == "supervisor" else []
        self._stepped_ns = CLOCK.stepped_ns
        self._tended_s = time.monotonic()

    def tend(self, status: HubStatus | None) -> None:
        CLOCK.now_ns()
        if step_s := (CLOCK.stepped_ns - self._stepped_ns) / 1e9:
            self._stepped_ns = CLOCK.stepped_ns
            message = f"This PC's clock jumped by {step_s:+.0f} s. Readings keep the old time until calorbus restarts."
            self._events.add("warning", message, "clock_step")
        # Silence is counted only while this process runs, so that a PC waking from sleep kills nothing.
        passed_s, self._tended_s = min(time.monotonic() - self._tended_s, 3), time.monotonic()
        for name, report in self._set_aside.items():
            if status and status["nodes"].get(name, {}).get("detail") != report["detail"]:
                with contextlib.suppress(HubAway):  # so that no worker waits for it
                    self._link.request("report", node=name, report=report)
        for child in list(self.children):
            if child.process.is_alive():
                self._examine(child, status, passed_s)
            elif not child.exit_recorded:
                self._record_exit(child)
            elif child.backoff.due:
                child.start()

    def _examine(self, child: Child, status: HubStatus | None, passed_s: float) -> None:
        limits, report = self._campaign.file.campaign, self._report(child.spec.name, status)
        if status or child.spec.kind == "hub":
            heard = status and (child.spec.kind == "hub" or (report and report["silent_s"] + report["busy_s"] < 3))
            child.heard |= bool(heard)
            child.silent_s = 0 if heard else child.silent_s + passed_s
        if child.silent_s > limits.hang_s + (0 if child.heard else _START_S):
            child.cause = f"no sign of life for {limits.hang_s:g} s"
            child.has_hung = True
            child.process.kill()
        elif not child.cause and report.get("memory_MB", 0) > limits.node_memory_MB:
            child.cause = f"it had grown to {report['memory_MB']:.0f} MB"
            child.ask_to_stop()

    def _record_exit(self, child: Child) -> None:
        name = child.spec.name
        # A mistake ends the run only at its start, while somebody is there to read the message.
        mistake = child.record_exit()
        is_at_start = child.starts == 1 and time.monotonic() - child.started_s < _START_S
        if mistake and is_at_start:
            raise UserError(mistake)
        cause = mistake or child.cause or f"exit code {child.process.exitcode}"
        if culprit := culprit_in(crash_marker_path(self._campaign.data_dir, name)):
            cause += f", in {culprit.method}() of the processor '{culprit.processor}' for cell {culprit.cell}"
            child.forgive(culprit)  # the worker sets that processor aside
        if self._until_done and (child.backoff.failures >= _CRASHES_TO_GIVE_UP or child.hangs >= _HANGS_TO_GIVE_UP):
            log_file = log_path(self._campaign.data_dir, name)
            self._give_up(child, mistake or f"The node '{name}' keeps stopping ({cause}). See {log_file}.")
            return
        self._events.add("error", f"The node '{name}' stopped ({cause}) and is started again.", "node_restarted")

    def _give_up(self, child: Child, why: str) -> None:
        """The others finish without a source or a sink. Any other node they need."""
        if child.spec.kind not in ("source", "sink"):
            raise UserError(why)
        self.children.remove(child)
        place = place_of(self._campaign.data_dir)
        report: NodeReport = {"state": "failed", "detail": why, "place": place, "delivered": True}
        self._set_aside[child.spec.name] = report
        self._events.add("error", why, "node_given_up")

    def _report(self, name: str, status: HubStatus | None) -> NodeReport:
        """A node's report, unless it is from a process that has since died."""
        report = status["nodes"].get(name, {}) if status else {}
        own = next((child.process for child in self.children if child.spec.name == name), None)
        return report if own is None or (report.get("pid") == own.pid and own.is_alive()) else {}

    def is_done(self, status: HubStatus) -> bool:
        names = [*(child.spec.name for child in self.children), *self._remote]
        sources, workers, sinks = (
            [self._report(name, status) for name in names if name.startswith(f"{kind}-")]
            for kind in ("source", "worker", "sink")
        )
        if not all_produced(status, sources, workers):
            return False
        if monitors := [child for child in self.children if child.spec.kind == "monitor"]:
            self._stop_all(monitors)  # or the sinks would never have its last row
            return False
        if not (self._publisher.delivered and all_stored(status, sinks)):
            return False
        if self._report("archive", status).get("state") == "running" and not all_archived(status):
            return False
        reports = (*self._set_aside.values(), *sources, *workers)
        failures = [report["detail"] for report in reports if report["state"] == "failed"]
        if failures := failures + [report["missing"] for report in sinks if report.get("missing")]:
            raise UserError("\n".join(failures))
        return True

    def stop(self) -> None:
        self._stop_all([child for child in self.children if child.spec.kind not in _LAST_TO_STOP])
        self._publisher.close(timeout_s=1)
        for kind in _LAST_TO_STOP:
            self._stop_all([child for child in self.children if child.spec.kind == kind])

    def _stop_all(self, children: list[Child]) -> None:
        for child in children:
            child.ask_to_stop()
        for child in children:
            child.wait()
            self.children.remove(child)
