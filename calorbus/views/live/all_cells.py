"""The live page's views of all cells: the overview and the comparison."""

import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from markupsafe import Markup

from calorbus.processors.ageing.sensor_cycles import CYCLES, sensor_of
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import ALARMS, EVENTS
from calorbus.views.comparison.page import chosen_parts, fault_part, ways_to_show
from calorbus.views.comparison.quantities import AXES, CURVES, TRENDS
from calorbus.views.comparison.study import Study
from calorbus.views.live.sent import SentParts
from calorbus.views.pages.content import by_page
from calorbus.views.pages.overview import Concern, Tile, overview_html, tile_of, unread_tile
from calorbus.views.parts import Part
from calorbus.views.reading.cell_view import CellView, Snapshot, cells_of

_TILES_S = 0.6
_COMPARED_STREAMS = {EVENTS, ALARMS, "quality", *(quantity.stream for quantity in (*TRENDS, *CURVES))}


class _Views:
    """A view of each cell, which remembers what it has read."""

    def __init__(self) -> None:
        self._views: dict[str, CellView] = {}

    def moved_to(self, campaign: Campaign, snapshot: Snapshot) -> list[CellView]:
        cells = cells_of(campaign, snapshot.streams)
        self._views = {cell: self._views.get(cell) or CellView(campaign, snapshot, cell) for cell in cells}
        for view in self._views.values():
            view.campaign = campaign
            view.move_to(snapshot)
        return list(self._views.values())


class LiveOverview:
    """Each answer renews as many tiles as it can in a short time, the stalest first. A large rack appears at once."""

    def __init__(self) -> None:
        self._views = _Views()
        self._tiles: dict[str, tuple[float, Tile]] = {}

    def answer(
        self, campaign: Campaign, snapshot: Snapshot, ended: Collection[str], concerns: Mapping[str, Sequence[Concern]]
    ) -> dict[str, Any]:
        """`ended` are the topics that get no more rows, and `concerns` are what the run warns of, by cell."""
        views = self._views.moved_to(campaign, snapshot)
        deadline_s = time.monotonic() + _TILES_S
        for view in sorted(views, key=lambda view: self._tiles.get(view.cell, (0.0,))[0]):
            self._tiles[view.cell] = time.monotonic(), _live_tile(view, ended)
            if time.monotonic() > deadline_s:
                break
        tiles = [self._tiles[view.cell][1] if view.cell in self._tiles else unread_tile(view) for view in views]
        tiles = [replace(tile, concerns=[*tile.concerns, *concerns.get(tile.cell, ())]) for tile in tiles]
        complete = all(view.cell in self._tiles for view in views)
        return {"tiles": overview_html(tiles, complete=complete), "complete": complete}


def unread_tiles(campaign: Campaign) -> Markup:
    """The overview as far as the campaign file alone tells it."""
    nothing = Snapshot(campaign.data_dir, [])
    return overview_html((unread_tile(CellView(campaign, nothing, cell)) for cell in campaign.cells), complete=False)


def _live_tile(view: CellView, ended: Collection[str]) -> Tile:
    tile, measured = tile_of(view), view.measured()
    has_ended = measured and all(stream.topic in ended for stream in measured)
    return replace(tile, state="Finished") if has_ended else tile


class LiveComparison:
    """The comparison is made again only for another choice, or when a stream that it shows has grown."""

    def __init__(self) -> None:
        self._views, self._sent = _Views(), SentParts()
        self._made_for: object = None
        self._parts: list[Part] = []
        self._choice: dict[str, Any] = {"axis": "cycle", "by": "cells", "cycle": None, "ways": [], "cycles": None}

    def answer(
        self, campaign: Campaign, snapshot: Snapshot, asked: tuple[str, str, int | None], have: Collection[str]
    ) -> dict[str, Any]:
        """`asked` is the axis, `cells` or `groups`, and the cycle. What cannot be had is replaced by the default."""
        compared = (s for s in snapshot.streams if s.name in _COMPARED_STREAMS or sensor_of(s, CYCLES))
        lengths = {stream.topic: snapshot.end_row(stream.topic) for stream in compared}
        if (campaign, asked, lengths) != self._made_for:
            try:
                self._make(Study(self._views.moved_to(campaign, snapshot)), *asked)
                self._made_for = campaign, asked, lengths
            except Exception as error:
                self._parts, self._made_for = [fault_part(error)], None
        return {**self._choice, "pages": self._sent.pages(by_page(self._parts), have)}

    def _make(self, study: Study, axis: str, by: str, cycle: int | None) -> None:
        ways, ends = ways_to_show(study), study.cycle_range()
        axis = axis if axis in AXES else "cycle"
        by = by if by in ways else ways[0]
        cycle = study.shared_cycle() if cycle is None or ends is None else min(max(cycle, ends[0]), ends[1])
        self._parts = chosen_parts(study, axis, by, cycle)
        self._choice = {"axis": axis, "by": by, "cycle": cycle, "ways": ways, "cycles": ends}
