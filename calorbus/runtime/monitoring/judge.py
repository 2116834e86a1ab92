"""The one judgement of a campaign's health. `status`, the monitor's events and the live page all show its answer."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from calorbus.bus.reports import HubStatus
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.folder import BATCH, is_held
from calorbus.runtime.campaign.node_specs import node_specs
from calorbus.runtime.events import SYSTEM
from calorbus.runtime.monitoring import health
from calorbus.runtime.monitoring.alarms.alarm_set import on_cell
from calorbus.runtime.monitoring.alarms.targets import rules_of, targets_of
from calorbus.runtime.monitoring.edits import edit_not_in_force
from calorbus.runtime.monitoring.findings import (
    ALARM,
    DOUBTFUL_RESULTS,
    NODE_FAULT,
    SINK_INCOMPLETE,
    Evidence,
    Finding,
    Severity,
)
from calorbus.runtime.monitoring.holes import hole_findings
from calorbus.runtime.monitoring.lateness import CellProgress
from calorbus.runtime.monitoring.size import size_warning


class NodeVerdict(NamedTuple):
    """How a node is doing."""

    name: str
    state: str
    detail: str


def judge(evidence: Evidence, more: Iterable[Finding] = ()) -> list[Finding]:
    """Everything that is wrong now, the worst first. It needs no alarm rule. `more` is what only the caller can see."""
    findings = [*_of_the_run(evidence), *_of_the_cells(evidence), *_of_the_sinks(evidence), *hole_findings(evidence)]
    findings += _of_blind_alarms(evidence)
    return sorted(dict.fromkeys([*findings, *more]), key=lambda finding: -finding.severity)


def judge_nodes(campaign: Campaign, hub: HubStatus | None, *, running: bool = True) -> list[NodeVerdict]:
    """Each node that the campaign has, or that reports to its hub."""
    if running and not hub and is_held(campaign.data_dir, BATCH):
        return [NodeVerdict(BATCH, "running", "Finished files are being read, without a hub.")]
    reports = hub["nodes"] if hub else {}

    def state_of(name: str) -> tuple[str, str]:
        if not running:
            return "stopped", ""
        if name == "hub":
            return ("running", "") if hub else ("down", "It does not answer.")
        return health.node_state(reports.get(name), campaign.file.campaign.hang_s) if hub else ("unknown", "")

    names = dict.fromkeys([*(spec.name for spec in node_specs(campaign, remote_too=True)), *reports])
    return [NodeVerdict(name, *state_of(name)) for name in names]


def _of_the_run(evidence: Evidence) -> Iterator[Finding]:
    if not evidence.running:
        message = "The campaign is not running." if evidence.tracker.streams else "The campaign has not run yet."
        yield Finding("not_running", "the campaign", message, severity=Severity.CRITICAL)
    for (cell, rule, _), alarm in evidence.alarms.items():
        yield Finding(ALARM, rule, f"Alarm '{rule}'{on_cell(cell)}: {alarm.text}", cell, Severity.CRITICAL)
    for name, state, detail in judge_nodes(evidence.campaign, evidence.hub, running=evidence.running):
        if health.is_faulty(state):
            severity = Severity.WARNING if state == "retrying" else Severity.CRITICAL
            yield Finding(NODE_FAULT, name, f"Node '{name}' ({state}): {detail}", severity=severity)
    if message := size_warning(evidence.campaign):
        yield Finding("too_many_cells", "the number of cells", message, needs_event=True)
    if evidence.running and (message := edit_not_in_force(evidence.campaign)):
        yield Finding("campaign_edited", "the edited campaign file", message, needs_event=True)


def _of_the_cells(evidence: Evidence) -> Iterator[Finding]:
    tracker = evidence.tracker
    waiting = {topic: on for report in evidence.reports.values() for topic, on in report.get("waiting", {}).items()}
    for cell in evidence.campaign.cells:
        progress = CellProgress(evidence, cell, waiting)
        yield from progress.findings()
        standing = [text for report in evidence.reports.values() for text in report.get("warnings", {}).get(cell, ())]
        topics = (stream.topic for stream in tracker.by_cell.get(cell, ()))
        for message in (*standing, *tracker.warnings.in_force(topics, progress.newest_ns)):
            yield Finding(DOUBTFUL_RESULTS, f"cell {cell}", f"Cell {cell}: {message}", cell)


def _of_blind_alarms(evidence: Evidence) -> Iterator[Finding]:
    dead = {topic: fields for report in evidence.reports.values() for topic, fields in report.get("dead", {}).items()}
    for name, rule in rules_of(evidence.campaign).items() if dead else ():
        for target in targets_of(evidence.campaign, rule, evidence.tracker.streams):
            if any(target.field in dead.get(stream.topic, ()) for stream in target.streams):
                message = (
                    f"Alarm '{name}'{on_cell(target.cell)} is blind: its sensor {target.subject} is stuck or open. "
                    "Check the sensor."
                )
                subject = f"the blind alarm '{name}' on {target.subject}"
                yield Finding("alarm_blind", subject, message, target.cell, needs_event=True)


def _of_the_sinks(evidence: Evidence) -> Iterator[Finding]:
    for name in evidence.campaign.sinks:
        topics = (s.topic for s in evidence.tracker.by_cell.get(SYSTEM, ()) if s.writer == f"sink-{name}")
        for message in evidence.tracker.warnings.in_force(topics, evidence.now_ns):
            yield Finding(SINK_INCOMPLETE, name, f"Sink '{name}': {message}")
