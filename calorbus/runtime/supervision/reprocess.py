"""Asks for derived streams to be computed again, as new revisions."""

import time
from collections.abc import Sequence
from dataclasses import replace

from calorbus.api import Stream, UserError
from calorbus.bus.link import Link
from calorbus.bus.store import Store
from calorbus.bus.streams import WITHDRAWN, streams_by_cell
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.folder import applied_path
from calorbus.runtime.campaign.node_specs import NodeSpec, node_specs
from calorbus.runtime.processing.changed_sources import changed_sources
from calorbus.runtime.processing.plan import cells_read_by, plan_cell
from calorbus.runtime.processing.provenance import check_streams, derived_streams, streams_of, withdrawals
from calorbus.runtime.processing.routes import is_measured
from calorbus.runtime.supervision.preflight import check_corrections, check_steps
from calorbus.runtime.supervision.supervisor import apply


def next_revisions(campaign: Campaign, cells: Sequence[str]) -> list[Stream]:
    """The cells' derived streams as the campaign file now describes them, each a revision on.

    With them come the checkers' events, so that every stored row is checked again.
    """
    with Store(campaign.data_dir) as store:
        stored = store.archive.newest_streams()
        new_streams = _not_stored_yet(campaign, stored)
        stored += new_streams
        check_corrections(campaign, stored)
        if changed := [message for cell, message in changed_sources(campaign, store) if cell in cells]:
            raise UserError(
                "\n".join([f"{campaign.path}: nothing is recomputed, since the results would be wrong.", *changed])
            )
        by_cell = streams_by_cell(stored)
        catalogues = {
            cell: [s for each in cells_read_by(campaign, cell) for s in by_cell.get(each, ())] for cell in cells
        }
        plans = [plan_cell(campaign, cell, catalogues[cell]) for cell in cells]
        check_steps(plans)
        streams: list[Stream] = []
        for plan in plans:
            streams += derived_streams(campaign, plan, catalogues[plan.cell], renew=plan.steps).values()
            checks = check_streams(campaign, plan, catalogues[plan.cell], renew=plan.checks)
            streams += withdrawals(plan, checks.values(), catalogues[plan.cell])
            for topic, events in checks.items():
                streams.append(
                    replace(events, provenance={**events.provenance, "reprocessed_rows": store.end_row(topic)})
                )
    if not streams:
        raise UserError(f"{campaign.data_dir} holds nothing to derive from. First run: calorbus run {campaign.path}")
    return [*new_streams, *streams]


def _not_stored_yet(campaign: Campaign, stored: list[Stream]) -> list[Stream]:
    """The streams of sources that are new to their cells. No cell is planned before all of its sources are known."""
    known = {(stream.cell, stream.writer) for stream in stored if is_measured(stream)}
    new = {(cell, name) for name, cells in campaign.source_cells.items() for cell in cells} - known
    sources = (campaign.new_source(name) for name in sorted({name for _, name in new}) if known)
    return [s for source in sources for s in streams_of(campaign, source) if (s.cell, s.writer) in new]


def is_result(stream: Stream) -> bool:
    """Whether it is one of the derived streams among those that `next_revisions` gives."""
    return bool(stream.revision) and not stream.part and WITHDRAWN not in stream.provenance


def request_while_running(campaign: Campaign, link: Link, streams: list[Stream]) -> None:
    """Workers take a revision that they did not start as the sign to read the campaign again."""
    running = Campaign(campaign.path, applied_path(campaign).read_text(encoding="utf-8")).file
    changed = [
        key for key in ("campaign", "hub", "sources", "sinks") if getattr(running, key) != getattr(campaign.file, key)
    ]
    if changed or running.cells.keys() != campaign.cells.keys():
        raise UserError(
            f"{campaign.path}: [{(changed or ['cells'])[0]}] has changed in a way that a running campaign cannot take "
            "in. Stop `calorbus run` and start it again; it then recomputes whatever the changes touch."
        )
    apply(campaign)
    for of_one_cell in streams_by_cell(streams).values():
        link.request("declare", streams=[stream.to_plain() for stream in of_one_cell])


def wait_until_caught_up(link: Link, streams: list[Stream]) -> None:
    """Return once the workers have taken up these streams, and have since had a round without backlog."""
    wanted = {(stream.cell, stream.name): stream.revision for stream in streams if is_result(stream)}
    while True:
        workers = [report for name, report in link.status()["nodes"].items() if name.startswith("worker-")]
        if failed := [report for report in workers if report["state"] == "failed"]:
            raise UserError(failed[0]["detail"])
        caught_up = (report for report in workers if report.get("caught_up") and report["delivered"])
        for topic in (topic for report in caught_up for topic in (*report["waiting"], *report["finished"])):
            cell, name, revision, *_ = topic.split("/")
            if int(revision or 1) >= wanted.get((cell, name), 0):  # a checker's verdict may have led to a later one
                wanted.pop((cell, name), None)
        if not wanted:
            return
        time.sleep(0.2)


def nodes_without_acquisition(campaign: Campaign) -> list[NodeSpec]:
    """For a campaign that is not running: everything that works on stored rows, and no instrument."""
    stand_in = "calorbus.runtime.nodes.source:stand_in_for_source"
    kept = (spec for spec in node_specs(campaign, remote_too=True) if spec.kind != "monitor")
    return [spec._replace(target=stand_in) if spec.kind == "source" else spec for spec in kept]
