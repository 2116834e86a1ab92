"""A campaign's state as plain data: from its data folder, and from its hub if that is running."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from calorbus.bus.link import HubAddress, HubAway, Link
from calorbus.bus.reports import HubStatus, NodeReport
from calorbus.bus.store import Store
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.folder import applied_path, is_held
from calorbus.runtime.monitoring import health
from calorbus.runtime.monitoring.alarms.alarm_set import AlarmSet
from calorbus.runtime.monitoring.findings import Evidence, Severity
from calorbus.runtime.monitoring.health import STATE
from calorbus.runtime.monitoring.judge import judge_nodes
from calorbus.runtime.monitoring.standing import Standing, as_reported, as_stored
from calorbus.runtime.monitoring.tracker import HealthTracker, saved_state

Plain = dict[str, Any]
VERDICTS = tuple(severity.name.lower() for severity in Severity)
"""Each one's index is the exit code."""


def campaign_status(campaign: Campaign) -> Plain:
    """All that `calorbus status` shows. What is not known is None."""
    supervised = is_held(campaign.data_dir, "supervisor")
    if supervised and applied_path(campaign).exists():  # the file may have been edited since the start
        applied_text = applied_path(campaign).read_text(encoding="utf-8")
        if applied_text != campaign.source_text.text:
            campaign = Campaign(campaign.path, applied_text, checked=True)
    hub = _own_hubs_status(campaign.hub)
    running = supervised or hub is not None
    saved = saved_state(campaign.data_dir, health.MONITOR, STATE)
    reports = hub["nodes"] if hub else {}
    monitor = reports.get(health.MONITOR, {})
    # By the clock that stamps the rows, which has left out any jumps of the PC's.
    now_ns = time.time_ns() - monitor.get("stepped_ns", 0)
    active = AlarmSet(campaign, saved.get("board", {}), time.time_ns()).active()
    if (standing := as_reported(campaign, hub)) is None:
        campaign.check()
        tracker = HealthTracker(campaign, saved.get("vitals", {}))
        with Store(campaign.data_dir) as store:
            standing = as_stored(store, Evidence(campaign, running, hub, tracker, active, {}, now_ns))
    findings, (free_GB, GB_per_day) = standing.findings, standing.disk
    alarms = [
        {"cell": cell, "rule": rule, "since_unix_s": s.changed_ns / 1e9, "value": s.value, "message": s.text}
        for (cell, rule, _), s in active.items()
    ]
    lags_s = monitor.get("sink_lag_s", {})
    sinks = [
        {"name": sink, "backlog_rows": None if rows is None else sum(rows.values()), "lag_s": lags_s.get(sink)}
        for sink, rows in standing.backlogs.items()
    ]
    return {
        "campaign": campaign.name,
        "running": running,
        "verdict": VERDICTS[findings[0].severity if findings else 0],
        "problems": [finding.message for finding in findings],
        "findings": [
            {"level": VERDICTS[each.severity], "code": each.code, "cell": each.cell, "message": each.message}
            for each in findings
        ],
        "alarms": list(map(_without_nan, alarms)),
        "nodes": [
            node._asdict() | {"pid": reports.get(node.name, {}).get("pid")}
            for node in judge_nodes(campaign, hub, running=running)
        ],
        "streams": list(map(_without_nan, _streams(standing, set(hub["ended"] if hub else ()), now_ns))),
        "sinks": list(map(_without_nan, sinks)),
        "processors": list(_processors(standing, reports)),
        "disk": _without_nan({"free_GB": free_GB, "GB_per_day": GB_per_day, "left_days": free_GB / GB_per_day}),
    }


def _streams(standing: Standing, ended: set[str], now_ns: int) -> Iterator[Plain]:
    for topic, (source, rate_Hz, gaps) in standing.tallies.items():
        cell, name = topic.split("/")[:2]
        yield {
            "cell": cell,
            "name": name,
            "source": source,
            "rows": standing.heads.get(topic, 0),
            "age_s": (now_ns - standing.latest_ns[topic]) / 1e9 if topic in standing.latest_ns else None,
            "rate_Hz": rate_Hz,
            "gaps": gaps,
            "missing_rows": standing.missing_rows.get(topic, 0),
            "backlog_rows": max((rows.get(topic, 0) for rows in standing.backlogs.values() if rows), default=0),
            "ended": topic in ended,
        }


def _processors(standing: Standing, reports: Mapping[str, NodeReport]) -> Iterator[Plain]:
    waiting = (pair for report in reports.values() for pair in report.get("waiting", {}).items())
    awaited = {tuple(topic.split("/")[:2]): on.split("/")[1] for topic, on in waiting if on}
    for cell, states in standing.processors.items():
        for name, (state, detail) in states.items():
            if state == "on" and (cell, name) in awaited:
                detail = f"It waits for the next rows of '{awaited[cell, name]}'."
            yield {"cell": cell, "name": name, "state": state, "detail": detail}


def _own_hubs_status(address: HubAddress) -> HubStatus | None:
    """Only a key shows that a hub elsewhere is this campaign's, and only for a folder that has never had its own."""
    is_other_pc = address.needs_key and not address.is_home
    try:
        with Link(address if is_other_pc else replace(address, fixed=None), timeout_s=5) as link:
            return link.status()
    except HubAway:
        return None


def _without_nan(entry: Plain) -> Plain:
    return entry | {key: None for key, value in entry.items() if isinstance(value, float) and not math.isfinite(value)}
