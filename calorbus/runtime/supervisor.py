"""Starts a campaign's nodes, starts again any that die, and stops them in order."""

import contextlib
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from calorbus.bus.files import replacing
from calorbus.bus.link import HubAway, Link
from calorbus.bus.publisher import Publisher
from calorbus.errors import UserError
from calorbus.runtime.campaign import Campaign
from calorbus.runtime.events import EventLog
from calorbus.runtime.launch import Child, NodeSpec
from calorbus.runtime.nodes.node import holding

Status = Mapping[str, Any]
_LAST_TO_STOP = ("sink", "archive", "hub")
_CRASHES_TO_GIVE_UP = 8


def applied_path(campaign: Campaign) -> Path:
    """The copy of the campaign file that running nodes read."""
    return campaign.data_dir / "applied-campaign.toml"


def apply(campaign: Campaign) -> None:
    with replacing(applied_path(campaign)) as scratch:
        scratch.write_text(campaign.source_text.text, encoding="utf-8")


def backlog_rows(status: Status, sink_report: Mapping[str, Any]) -> int:
    cursors, unwanted = sink_report.get("cursors", {}), set(sink_report.get("unwanted", ()))
    return sum(max(0, head - cursors.get(t, 0)) for t, head in status["heads"].items() if t not in unwanted)


def supervise(
    campaign: Campaign,
    specs: Sequence[NodeSpec],
    stop: threading.Event,
    *,
    until_done: bool = False,
    watch: Callable[[Status], None] = lambda status: None,
) -> bool:
    """Run until `stop` is set or, with `until_done`, until every sink has everything; then True is returned."""
    refusal = f"{campaign.data_dir} is in use by another `calorbus run`. Stop that one, or give this its own data_dir."
    with holding(campaign.data_dir, "supervisor", 1, refusal), Link(campaign.hub, timeout_s=2) as link:
        apply(campaign)
        supervisor = _Supervisor(campaign, until_done)
        try:
            for spec in specs:
                supervisor.children.append(Child(spec, campaign.path.absolute(), applied_path(campaign), until_done))
            while not stop.wait(0.1 if until_done else 0.5):
                supervisor.revive()
                with contextlib.suppress(HubAway):
                    status = link.request("status")
                    watch(status)
                    if until_done and supervisor.is_done(status):
                        return True
            return False
        finally:
            supervisor.stop()


class _Supervisor:
    def __init__(self, campaign: Campaign, until_done: bool) -> None:
        self._campaign, self._until_done = campaign, until_done
        self.children: list[Child] = []
        self._publisher = Publisher(campaign.hub, campaign.data_dir / "spools" / "supervisor.sqlite")
        self._events = EventLog(self._publisher, "supervisor")

    def revive(self) -> None:
        for child in (child for child in self.children if not child.process.is_alive()):
            name = child.spec.name
            if not child.mourned:
                if (mistake := child.mourn()) and child.starts == 1:
                    raise UserError(mistake)
                if self._until_done and child.backoff.failures >= _CRASHES_TO_GIVE_UP:
                    log_file = self._campaign.data_dir / "logs" / f"{name}.log"
                    raise UserError(mistake or f"The node '{name}' keeps stopping. The cause is in {log_file}.")
                cause = mistake or f"exit code {child.process.exitcode}"
                self._events.add("error", f"The node '{name}' stopped ({cause}) and is started again.")
            elif child.backoff.due:
                child.start()

    def is_done(self, status: Status) -> bool:
        reports: dict[str, list[Mapping[str, Any]]] = {"source": [], "worker": [], "sink": []}
        for child in (child for child in self.children if child.spec.kind in reports):
            report = status["nodes"].get(child.spec.name, {})
            reports[child.spec.kind].append(report if report.get("pid") == child.process.pid else {})
        producers = reports["source"] + reports["worker"]
        if failed := [report for report in producers if report.get("state") == "failed"]:
            raise UserError(failed[0]["detail"])
        ended = set(status["ended"])
        produced = all(report.get("state") == "done" and ended.issuperset(report["ended"]) for report in producers)
        stored = all(
            report.get("state") == "running"
            and not backlog_rows(status, report)
            and ended <= {*report["closed"], *report["unwanted"]}
            for report in reports["sink"]
        )
        return produced and stored and not self._publisher.unacknowledged_rows()

    def stop(self) -> None:
        self._stop_all([child for child in self.children if child.spec.kind not in _LAST_TO_STOP])
        self._publisher.close(timeout_s=1)
        for kind in _LAST_TO_STOP:
            self._stop_all([child for child in self.children if child.spec.kind == kind])

    @staticmethod
    def _stop_all(children: list[Child]) -> None:
        for child in children:
            child.ask_to_stop()
        for child in children:
            child.wait()
