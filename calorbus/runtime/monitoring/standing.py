"""Where a campaign stands: as its monitor reports it, or else as its data folder shows it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from calorbus.api import Stream, UserError
from calorbus.bus.archive import DamagedFile
from calorbus.bus.reports import HubStatus
from calorbus.bus.store import Store
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import EVENTS, event_stream
from calorbus.runtime.monitoring import health
from calorbus.runtime.monitoring.findings import Evidence, Finding
from calorbus.runtime.monitoring.folder_search import changed_source_findings
from calorbus.runtime.monitoring.holes import find_holes
from calorbus.runtime.monitoring.judge import judge
from calorbus.runtime.monitoring.tracker import HealthTracker, saved_state
from calorbus.runtime.processing.plan import cells_read_by, plan_cell

States = dict[str, tuple[str, str]]
"""A cell's processors by name: `on`, `waiting` or `off`, and why."""


class Standing(NamedTuple):
    """What `calorbus status` is made from."""

    findings: list[Finding]
    disk: tuple[float, float]
    """GB free, and GB used in a day."""
    tallies: Mapping[str, tuple[str | None, float | None, int | None]]
    """The measured topics and the results: the source, the rate in Hz and the number of gaps."""
    heads: Mapping[str, int]
    latest_ns: Mapping[str, int]
    missing_rows: Mapping[str, int]
    backlogs: Mapping[str, Mapping[str, int] | None]
    """For each sink, the rows of each topic that it has yet to deliver; None if that is not known."""
    processors: Mapping[str, States]


def as_reported(campaign: Campaign, hub: HubStatus | None) -> Standing | None:
    """None unless a monitor is at work that reports all this, as it does for many cells.

    No rows are read, so the rates of results are not known, nor why a processor has given none yet.
    """
    monitor = hub["nodes"].get(health.MONITOR) if hub else None
    if not hub or not monitor or "measured" not in monitor or health.node_state(monitor)[0] in ("down", "hung"):
        return None
    reports = hub["nodes"].values()
    results = [topic for report in reports for topic in (*report.get("finished", ()), *report.get("waiting", ()))]
    off = {cell: reasons for report in reports for cell, reasons in report.get("off", {}).items()}
    processors: dict[str, States] = {cell: {} for cell in campaign.cells}
    for cell, name, *_ in (topic.split("/") for topic in results):
        processors.setdefault(cell, {})[name] = ("on", "")
    for cell, states in processors.items():
        states |= _all("off", off[cell]) if cell in off else {"all": ("waiting", "No worker has taken it up yet.")}
    backlogs: dict[str, dict[str, int] | None] = dict.fromkeys(campaign.file.sinks)
    for sink in backlogs:
        if "cursors" in (report := hub["nodes"].get(f"sink-{sink}", {})):
            backlogs[sink] = _backlog(hub["heads"], report["cursors"], hub["heads"].keys() - report["unwanted"])
    return Standing(
        [Finding(*plain) for plain in monitor["findings"]],
        monitor["disk"],
        dict(sorted({**dict.fromkeys(results, (None, None, None)), **monitor["measured"]}.items())),
        hub["heads"],
        hub["latest_ns"],
        hub["missing_rows"],
        backlogs,
        processors,
    )


def as_stored(store: Store, evidence: Evidence) -> Standing:
    """Read on from the monitor's checkpoint, which `evidence.tracker` holds, and judge what was read."""
    campaign, hub, tracker = evidence.campaign, evidence.hub, evidence.tracker
    tracker.set_catalogue(store.streams())
    heads = {stream.topic: store.end_row(stream.topic) for stream in tracker.streams}
    holes = find_holes(store, tracker.streams)
    tallies: dict[str, Any] = {}
    for stream in tracker.streams:
        topic, is_measured = stream.topic, stream.topic in tracker.measured
        is_result = bool(stream.revision) and stream.name != EVENTS and stream.cell in campaign.cells
        if is_result:
            tracker.progress_of(topic).cursor = max(tracker.cursor(topic), heads[topic] - health.RECENT_ROWS)
        if (is_measured or is_result or topic in tracker.event_topics) and tracker.cursor(topic) < heads[topic]:
            _read_on(store, tracker, topic, holes.get(topic, ()))
        if is_measured or is_result:
            seen = tracker.progress_of(topic)
            tallies[topic] = (stream.writer, seen.rate_Hz, seen.gaps) if is_measured else (None, seen.rate_Hz, None)
    backlogs = {}
    for name in campaign.sinks:
        sink, cursors = campaign.new_sink(name), evidence.reports.get(f"sink-{name}", {}).get("cursors")
        if cursors is None:
            saved = saved_state(campaign.data_dir, f"sink-{name}", "cursors")
            cursors = saved["cursors"] if saved.get("destination") == sink.destination() else {}
        wanted = (stream.topic for stream in tracker.streams if sink.wants(stream))
        # The hub's heads are from the same moment as the sink's report; the folder's are later.
        backlogs[name] = _backlog(hub["heads"] if hub else heads, cursors, wanted)
    return Standing(
        judge(replace(evidence, holes=holes), more=changed_source_findings(campaign, store, tracker.streams)),
        tracker.disk(heads, set(hub["ended"] if hub else ()), evidence.now_ns),
        tallies,
        heads,
        {topic: int(seen.recent_ns[-1]) for topic, seen in tracker.tallies.items() if len(seen.recent_ns)},
        {topic: sum(map(len, lost)) for topic, lost in holes.items()},
        backlogs,
        {cell: _planned(campaign, store, tracker, cell) for cell in campaign.cells},
    )


def _backlog(heads: Mapping[str, int], cursors: Mapping[str, int], topics: Iterable[str]) -> dict[str, int]:
    return {topic: max(0, heads.get(topic, 0) - cursors.get(topic, 0)) for topic in topics}


def _all(state: str, reasons: Mapping[str, str]) -> States:
    return {name: (state, reason) for name, reason in reasons.items()}


def _read_on(store: Store, tracker: HealthTracker, topic: str, holes: Sequence[range]) -> None:
    """A torn file shows as a hole, and hides nothing else."""
    try:
        for block in store.blocks(topic, tracker.cursor(topic)):
            tracker.add(block)
    except DamagedFile:
        hole = next((hole for hole in holes if hole.stop > tracker.cursor(topic)), None)
        if hole is None:
            raise
        tracker.progress_of(topic).cursor = hole.stop
        _read_on(store, tracker, topic, holes)


def _planned(campaign: Campaign, store: Store, tracker: HealthTracker, cell: str) -> States:
    own = tracker.by_cell.get(cell, [])
    heard = {stream.writer for stream in own if stream.topic in tracker.measured}
    if unheard := [s for s, cells in campaign.source_cells.items() if cell in cells and s not in heard]:
        reason = f"The source '{unheard[0]}' has yet to say which fields it has."
        return dict.fromkeys(campaign.processors[cell], ("waiting", reason))
    try:
        read = (tracker.by_cell.get(each, ()) for each in cells_read_by(campaign, cell))
        plan = plan_cell(campaign, cell, (stream for streams in read for stream in streams))
    except UserError as error:
        return dict.fromkeys(campaign.processors[cell], ("off", str(error)))
    empty = (s for s in own if s.revision and s.name in plan.steps and not s.part and not store.end_row(s.topic))
    held = {stream.name: warning for stream in empty if (warning := _last_warning(store, stream))}
    return dict.fromkeys(plan.steps, ("on", "")) | _all("waiting", held) | _all("off", plan.off)


def _last_warning(store: Store, stream: Stream) -> str:
    """A processor without a row has often said why in its last event."""
    topic = event_stream(stream.cell, stream.name, stream.revision).topic
    blocks = list(store.blocks(topic, max(0, store.end_row(topic) - 1)))
    return blocks[-1].rows["message"][-1] if blocks and blocks[-1].rows["level"][-1] != "info" else ""
