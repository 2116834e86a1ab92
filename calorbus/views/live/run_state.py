"""The top of the live page: how each node is doing, the newest readings, and what needs attention."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from calorbus.api.plugin import Level
from calorbus.bus.reports import HubStatus, NodeReport
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import MONITOR, PROCESSOR_STUCK, PROCESSOR_WORKS, SYSTEM
from calorbus.runtime.monitoring.announcer import OVER
from calorbus.runtime.monitoring.completion import backlog_rows
from calorbus.runtime.monitoring.findings import ALARM, NODE_FAULT, Finding
from calorbus.runtime.monitoring.health import is_faulty
from calorbus.runtime.monitoring.judge import NodeVerdict, judge_nodes
from calorbus.views.drawing.panels import panels_of
from calorbus.views.parts import Facts, Paragraph, utc_text
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.event_summary import EventSummary
from calorbus.views.reading.experiment import ABOUT_CYCLING
from calorbus.views.wording.labels import field_label, reading_text

_RECENT_NS = 86400 * 10**9
_MOST_ALERTS, _MOST_FINDINGS, _MOST_READINGS = 4, 8, 16


class NodeState(NamedTuple):
    """A node as the page shows it."""

    name: str
    state: str
    level: Level
    detail: str


def node_states(campaign: Campaign, status: HubStatus, cell: str) -> list[NodeState]:
    """Every node but the page's own, with what it is doing for this cell."""
    return [_node_state(node, status, cell) for node in judge_nodes(campaign, status) if node.name != "live"]


def _node_state(node: NodeVerdict, status: HubStatus, cell: str) -> NodeState:
    report: NodeReport = status["nodes"].get(node.name, {})
    if not report and is_faulty(node.state):
        return NodeState(node.name, "not started", "warning", node.detail)
    details = [node.detail]
    progress = report.get("progress")
    if progress is not None and node.state != "done":
        details.append(f"{progress:.0%} read.")
    if "cursors" in report and (behind := backlog_rows(status, report)):
        details.append(f"{behind:,} rows to send.")
    waiting = report.get("waiting", {})
    awaited = {
        other.split("/")[1] for other in waiting.values() if other.startswith(f"{cell}/") and other not in waiting
    }
    if awaited:
        details.append(f"Cell {cell} waits for rows of {', '.join(sorted(awaited))}.")
    level: Level = "error" if is_faulty(node.state) else "info"
    return NodeState(node.name, node.state, level, " ".join(filter(None, details)))


def findings_of(status: HubStatus | None) -> list[Finding]:
    """What the monitor finds wrong, but for alarms and nodes: the page shows these even while the monitor is down."""
    reported = status["nodes"].get(MONITOR, {}).get("findings", ()) if status else ()
    findings = (Finding(*plain) for plain in reported)
    return [finding for finding in findings if finding.code not in (ALARM, NODE_FAULT)]


def newest_readings(view: CellView) -> Iterator[Facts]:
    """The last row of each of the cell's sources."""
    readings, newest_ns = [], 0
    for stream in view.streams.values():
        if stream.writer in view.campaign.sources and not stream.revision and len(row := view.newest(stream)):
            newest_ns = max(newest_ns, int(row.time_ns[0]))
            plotted = {name for panel in panels_of(view.campaign, stream) for name in panel.y}
            for field in (field for field in stream.fields if field.name in plotted):
                value = float(row[field.name][0])
                readings.append((f"{field_label(field)} ({stream.name})", reading_text(value, field.unit)))
    if readings:
        yield Facts([("Newest readings (UTC)", utc_text(newest_ns)), *readings[:_MOST_READINGS]])


def present_values(status: HubStatus | None) -> dict[tuple[str, str], str]:
    """For each raised alarm, by cell and rule, the newest values that the monitor has judged."""
    texts: dict[tuple[str, str], list[str]] = {}
    for cell, rule, time_ns, text in status["nodes"].get(MONITOR, {}).get("alarms", ()) if status else ():
        texts.setdefault((cell, rule), []).append(f"{text} (As of {utc_text(time_ns)} UTC.)")
    return {key: " ".join(own) for key, own in texts.items()}


def alarm_banners(raised: Sequence[EventSummary], present: Mapping[tuple[str, str], str]) -> Iterator[Paragraph]:
    """One for each raised alarm, with its present value if that is known."""
    for alarm in raised:
        text = present.get((alarm.cell, alarm.source), f"When it was raised: {alarm.message}")
        title = f"Alarm '{alarm.source}', {_where([alarm])}, since {utc_text(alarm.time_ns)} UTC"
        yield Paragraph(text, title=title, level="error")


def alerts(
    raised: Sequence[EventSummary],
    nodes: Sequence[NodeState],
    events: Sequence[EventSummary],
    now_ns: int,
    findings: Sequence[Finding] = (),
) -> Iterator[Paragraph]:
    """Faulty nodes and findings, then the last day's errors and warnings but for those of `raised` alarms.

    Lists are newest first.
    """
    events = [each for each in events if each.code not in ABOUT_CYCLING and not any(map(each.tells_of, raised))]
    standing = [Paragraph(n.detail, title=f"{n.name}: {n.state}", level="error") for n in nodes if n.level == "error"]
    found = [Paragraph(finding.message, level="warning") for finding in findings]
    yield from (*standing, *found[:_MOST_FINDINGS])
    if more := len(found[_MOST_FINDINGS:]):
        yield Paragraph(f"And {more} more. `calorbus status` lists them all.", level="warning")
    standing += found
    settled = _settled(events, nodes, findings)
    recent: dict[tuple[str, str], list[EventSummary]] = {}
    for each in events:
        is_news = each.level != "info" and now_ns - each.time_ns < _RECENT_NS and each not in settled
        if is_news and not any(each.repeats(paragraph.text) for paragraph in standing):
            recent.setdefault((each.source, each.message), []).append(each)  # an instrument tells all its cells
    for same in list(recent.values())[:_MOST_ALERTS]:
        event = same[0]
        title = f"{event.level.capitalize()}, {_where(same)}, from {event.source}, {utc_text(event.time_ns)} UTC"
        newest = next(each for each in events if (each.cell, each.source) == (event.cell, event.source))
        is_sequel = newest.level == "info" and newest.time_ns > event.time_ns
        # A worker's later news may be about another processor.
        since = f" Since then: {newest.message}" if is_sequel and not event.code.startswith(PROCESSOR_STUCK) else ""
        yield Paragraph(event.text + since, title=title, level=event.level)
    if rest := list(recent.values())[_MOST_ALERTS:]:
        where = _where([each for same in rest for each in same])
        yield Paragraph(f"And {len(rest)} more in the last 24 hours, about {where}. See Events.", level="warning")


def _settled(
    events: Sequence[EventSummary], nodes: Sequence[NodeState], findings: Sequence[Finding]
) -> set[EventSummary]:
    """The events that say how something stands, where that has since changed or is shown as a finding."""
    last_ns = {(each.cell, each.code): each.time_ns for each in reversed(events)}
    found = {(finding.cell, finding.code) for finding in findings}
    workers_are_well = not any(node.name.startswith("worker-") and node.level == "error" for node in nodes)
    settled = set()
    for each in events:
        is_stuck = each.code.startswith(PROCESSOR_STUCK)
        ending = each.code.replace(PROCESSOR_STUCK, PROCESSOR_WORKS, 1) if is_stuck else each.code + OVER
        has_ended = last_ns.get((each.cell, ending), 0) >= each.time_ns
        if has_ended or (each.cell, each.code) in found or (is_stuck and workers_are_well):
            settled.add(each)
    return settled


def _where(events: Sequence[EventSummary]) -> str:
    cells = sorted({"calorbus" if each.cell == SYSTEM else f"cell {each.cell}" for each in events})
    return ", ".join(cells) if len(cells) <= _MOST_ALERTS else f"{len(cells)} cells"
