"""The measured rows of some hours of a file or of a campaign."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calorbus.api import Rows, UserError
from calorbus.bus.store import Store
from calorbus.calibration import FileOptions, Say
from calorbus.calibration.corrected_rows import ALL_TIME, corrected_field
from calorbus.calibration.reading import read_file, tell_but_undated
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.text import suggest
from calorbus.runtime.processing.plan import has_field, measured_streams, only_input
from calorbus.runtime.processing.provenance import plan_with_revisions

Measured = dict[str, Rows]
"""For each field, rows that hold it."""
Sources = dict[str, str]
"""For each field, the source that it comes from, and whose clock it has."""

_FIELDS = ("current_A", "voltage_V", "surface_degC", "internal_degC", "ambient_degC")


class Window(NamedTuple):
    """A span of hours, counted from the first row."""

    from_h: float
    hours: float

    def of(self, pieces: Iterable[Rows], first_ns: int, say: Say) -> Rows:
        """The rows inside it, without those that run backwards. Later pieces are not read."""
        start_ns, end_ns = (first_ns + round(min(h, 1e6) * 3.6e12) for h in (self.from_h, self.from_h + self.hours))
        kept = []
        for rows in pieces:
            kept.append(rows[(rows.time_ns >= start_ns) & (rows.time_ns <= end_ns)])
            if len(rows) and rows.time_ns[-1] > end_ns:
                say(f"Using hours {self.from_h:g} to {self.from_h + self.hours:g}. See --from-h and --hours.")
                break
        rows = Rows.concat(kept)
        return rows[rows.time_ns >= np.maximum.accumulate(rows.time_ns)]


def from_file(path: Path, options: FileOptions, window: Window, say: Say) -> Measured:
    """The window's rows of a file, a folder or a pattern."""
    file = read_file(path, options, tell_but_undated(say))
    rows = window.of(file.pieces, int(file.first.time_ns[0]), say)
    return {field: rows for field in _FIELDS if field in rows}


def from_campaign(campaign: Campaign, cell: str, window: Window, say: Say) -> tuple[Measured, Sources]:
    """The window's stored rows of a cell, from whichever stream has each field."""
    if cell not in campaign.cells:
        raise UserError(f"{campaign.path}: there is no cell '{cell}'. {suggest(cell, list(campaign.cells), 'cells')}")
    with Store(campaign.data_dir) as store:
        corrected, sources = _corrected(campaign, cell, store, say) if campaign.file.corrections else ({}, {})
        if corrected:
            first_ns = min(int(rows.time_ns[0]) for rows in corrected.values())
            return {field: window.of([rows], first_ns, say) for field, rows in corrected.items()}, sources
        streams, use = measured_streams(campaign, cell, store.streams()), campaign.file.cells[cell].use
        chosen: dict[str, str] = {}
        for field in _FIELDS:
            holders = [name for name, stream in streams.items() if has_field(stream, field)]
            allowed = [name for name in holders if use.get(field, name) == name]
            if found := only_input(campaign, cell, field, allowed, store.streams()):
                chosen[field] = found.stream
        firsts = [rows.time_ns[0] for name in set(chosen.values()) for rows in islice(store.scan([streams[name]]), 1)]
        if not firsts:
            raise UserError(f"{campaign.path}: cell '{cell}' has no data yet. Run: calorbus run {campaign.path}")
        read = {name: window.of(store.scan([streams[name]]), int(min(firsts)), say) for name in set(chosen.values())}
    return {field: read[name] for field, name in chosen.items()}, chosen


def _corrected(campaign: Campaign, cell: str, store: Store, say: Say) -> tuple[Measured, Sources]:
    """Each field as the cell's heat takes it, with the campaign's corrections; empty if there is no heat."""
    _, derived = plan_with_revisions(campaign, cell, store.streams())
    if "heat" not in derived:
        say("Warning: the stream `heat` does not run for this cell, so the corrections are not applied.")
        return {}, {}
    recipes = [derived[name].provenance["recipe"] for name in ("state", "heat") if name in derived]
    found = ((field, corrected_field(store, recipe, field, ALL_TIME)) for recipe in recipes for field in _FIELDS)
    paths = (wired.split("/") for recipe in recipes for wired in recipe["inputs"])
    return {field: rows for field, rows in found if len(rows)}, {path[-1]: path[1] for path in paths}
