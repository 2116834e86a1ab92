"""Finds a stored stream by the names that a user gives, or says why it is not there."""

from calorbus.api import Stream, UserError
from calorbus.bus.store import Store
from calorbus.bus.streams import WITHDRAWN
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.text import suggest
from calorbus.runtime.processing.plan import plan_cell


def find_stream(campaign: Campaign, store: Store, cell: str, name: str) -> list[Stream]:
    """The stream's newest revision; for `events`, each writer's part."""
    stored = store.streams(cell) or store.streams()
    if not stored:
        raise UserError(f"{campaign.data_dir} holds no data yet. Start the campaign with: calorbus run {campaign.path}")
    if not (of_cell := [stream for stream in stored if stream.cell == cell]):
        fix = suggest(cell, sorted({stream.cell for stream in stored}), "cells with data")
        raise UserError(f"{campaign.path}: there is no data for a cell '{cell}'. {fix}")
    if not (found := [stream for stream in of_cell if stream.name == name]):
        withdrawn = (each for each in store.archive.newest_streams(cell) if WITHDRAWN in each.provenance)
        if last := next((each for each in withdrawn if each.name == name and not each.part), None):
            raise UserError(
                f"{campaign.path}: '{name}' of cell '{cell}' is withdrawn. {last.provenance[WITHDRAWN]} Until "
                f"they are pruned, Python gives its earlier revisions, such as with revision={last.revision - 1}."
            )
        why_off = plan_cell(campaign, cell, of_cell).off.get(name) if cell in campaign.cells else None
        fix = why_off or suggest(name, sorted({stream.name for stream in of_cell}), "streams")
        raise UserError(f"{campaign.path}: cell '{cell}' has no stream '{name}'. {fix}")
    return found
