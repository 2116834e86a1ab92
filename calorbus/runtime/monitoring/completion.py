"""Tells from the hub's status when a run has nothing left to do."""

from collections.abc import Collection, Mapping, Sequence

from calorbus.bus.reports import HubStatus, NodeReport
from calorbus.bus.streams import without_revision
from calorbus.runtime.events import SYSTEM


def fingerprint(heads: Mapping[str, int], ended: Collection[str]) -> list[int]:
    """Changes whenever a worker may have something new to do."""
    of_cells = [topic for topic in heads if not topic.startswith(f"{SYSTEM}/")]
    return [len(of_cells), sum(heads[topic] for topic in of_cells), len(set(ended).intersection(of_cells))]


def backlog_rows(status: HubStatus, sink_report: NodeReport) -> int:
    """How many rows a sink has yet to deliver."""
    cursors, unwanted = sink_report.get("cursors", {}), set(sink_report.get("unwanted", ()))
    return sum(max(0, head - cursors.get(t, 0)) for t, head in status["heads"].items() if t not in unwanted)


def stored_rows(heads: Mapping[str, int]) -> int:
    """How many rows there are. Of a stream's revisions, which may share their rows, only the longest counts."""
    shortest_first = sorted(heads.items(), key=lambda item: item[1])
    return sum({without_revision(topic): rows for topic, rows in shortest_first}.values())


def all_produced(status: HubStatus, sources: Sequence[NodeReport], workers: Sequence[NodeReport]) -> bool:
    """Every source has finished or failed for good, and the workers have done all that they can with its rows."""
    now = fingerprint(status["heads"], status["ended"])
    return (
        all(report.get("delivered") for report in (*sources, *workers))
        and all(report["state"] in ("done", "failed") for report in sources)
        and all(report.get("idle_at") == now for report in workers)
    )


def all_stored(status: HubStatus, sinks: Sequence[NodeReport]) -> bool:
    """Every sink has every row, and has been told of each stream's end."""
    return all(
        report.get("state") == "running"
        and report["delivered"]
        and not backlog_rows(status, report)
        and set(status["ended"]) <= {*report["closed"], *report["unwanted"]}
        for report in sinks
    )


def all_archived(status: HubStatus) -> bool:
    """The archive has every stream that has ended, so that their writers can empty their spools."""
    return all(status["archived"][topic] == status["heads"][topic] for topic in status["ended"])
