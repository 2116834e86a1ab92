"""What the live page asks for every few seconds. Nothing here runs unless it does."""

import threading
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any

from calorbus.api import Stream
from calorbus.bus.link import HubAway, Link
from calorbus.bus.reports import HubStatus
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import ALARMS, EVENTS, SYSTEM
from calorbus.views.drawing.curves import Detail
from calorbus.views.drawing.figure_data import figure_data
from calorbus.views.drawing.stored_curves import curves_between
from calorbus.views.live.all_cells import LiveComparison, LiveOverview
from calorbus.views.live.download import figure_csv
from calorbus.views.live.run_state import (
    alarm_banners,
    alerts,
    findings_of,
    newest_readings,
    node_states,
    present_values,
)
from calorbus.views.live.sent import FIGURE_POINTS, SentParts
from calorbus.views.pages.content import SUMMARY, CellContent, by_page
from calorbus.views.pages.overview import Concern
from calorbus.views.pages.page import part_html, render
from calorbus.views.parts import Figure, Paragraph, Part, utc_text
from calorbus.views.reading.cell_view import CellView, Snapshot, cells_of
from calorbus.views.reading.digests import Digests
from calorbus.views.reading.event_summary import EventSummaries, EventSummary, RaisedAlarms, newest_first
from calorbus.views.sections.summary import ALARM_TITLE

SPANS_S = {"All": None, "7 days": 7 * 86400, "24 h": 86400, "6 h": 6 * 3600, "1 h": 3600, "10 min": 600}
_CURVE_POINTS, _ZOOMED_POINTS = 4000, 8000
_CELLS_KEPT = 8


class Updates:
    """`status` is quick, and does not wait for `cell`, whose first reading of a long campaign is not."""

    def __init__(self, load_campaign: Callable[[], Campaign]) -> None:
        self._load_campaign, self.campaign = load_campaign, load_campaign()
        self._edition: object = None
        self._streams: list[Stream] = []
        self._events = Digests()
        self._watched: dict[str, _Watched] = {}
        self._overview, self._comparison = LiveOverview(), LiveComparison()
        self._locks = {name: threading.Lock() for name in ("catalogue", "status", "cell", "overview", "comparison")}

    def _look(self) -> tuple[HubStatus | None, Snapshot]:
        """The hub's status, if it answers, and the data folder."""
        try:
            with Link(self.campaign.hub, timeout_s=3) as link:
                status = link.status()
        except HubAway:
            status = None
        with self._locks["catalogue"]:
            if (edition := (status["boot"], status["edition"]) if status else "away") != self._edition:
                self.campaign = self._load_campaign()  # new revisions come with new settings
                with Snapshot(self.campaign.data_dir) as snapshot:
                    self._streams, self._edition = snapshot.streams, edition
            heads = {s.topic: status["heads"].get(s.topic, 0) for s in self._streams} if status else None
            return status, Snapshot(self.campaign.data_dir, self._streams, heads)

    def status(self, cell: str) -> dict[str, Any]:
        """The state of the run, and what needs attention."""
        status, snapshot = self._look()
        with self._locks["status"], snapshot:
            events, raised = (
                self._summaries(snapshot, EVENTS, EventSummaries),
                self._summaries(snapshot, ALARMS, RaisedAlarms),
            )
        nodes = node_states(self.campaign, status, cell) if status else []
        banners = list(zip(raised, map(part_html, alarm_banners(raised, present_values(status))), strict=True))
        on_tiles = "".join(html for alarm, html in banners if alarm.cell != SYSTEM)
        others = [html for alarm, html in banners if alarm.cell == SYSTEM]
        others += map(part_html, alerts(raised, nodes, events, time.time_ns(), findings_of(status)))
        return {
            "time": utc_text(time.time_ns()),
            "hub": status is not None,
            "cells": cells_of(self.campaign, snapshot.streams),
            "nodes": render("nodes.html", nodes=nodes),
            "alerts": f'<div class="on-tiles">{on_tiles}</div>{"".join(others)}',
        }

    def _summaries(
        self, snapshot: Snapshot, name: str, make: type[EventSummaries | RaisedAlarms]
    ) -> list[EventSummary]:
        streams = [stream for stream in snapshot.streams if stream.name == name]
        digests: list[Any] = [self._events.of(stream.topic, make, stream.cell) for stream in streams]
        for stream in streams:
            self._events.feed(stream, snapshot.end_row(stream.topic), lambda: snapshot.store)
        return newest_first(digests)

    def overview(self) -> dict[str, Any]:
        """Every cell's tile."""
        with self._locks["overview"]:
            status, snapshot = self._look()
            concerns: dict[str, list[Concern]] = {}
            for (cell, rule), text in present_values(status).items():
                concerns.setdefault(cell, []).append(Concern("error", f"Alarm '{rule}': {text}", rule))
            for finding in findings_of(status):
                concerns.setdefault(finding.cell, []).append(Concern("warning", finding.message))
            with snapshot:
                return self._overview.answer(self.campaign, snapshot, set(status["ended"] if status else ()), concerns)

    def comparison(self, axis: str, by: str, cycle: int | None, have: Collection[str]) -> dict[str, Any]:
        """The comparison page for the reader's choice."""
        with self._locks["comparison"]:
            _, snapshot = self._look()
            with snapshot:
                return self._comparison.answer(self.campaign, snapshot, (axis, by, cycle), have)

    def cell(
        self, cell: str, span: str, have: Collection[str], tab: str | None = None, cycles: tuple[int, ...] = ()
    ) -> dict[str, Any]:
        """One of a cell's pages, or all. Parts whose versions the browser has come without their content."""
        with self._locks["cell"]:
            _, snapshot = self._look()
            cells = cells_of(self.campaign, snapshot.streams)
            cell = cell if cell in cells or not cells else cells[0]
            watched = self._watched.pop(cell, None) or _Watched(CellView(self.campaign, snapshot, cell))
            self._watched[cell] = watched
            if len(self._watched) > _CELLS_KEPT:
                del self._watched[next(iter(self._watched))]
            with snapshot:
                content = watched.content
                content.view.campaign = self.campaign
                detail = Detail(_CURVE_POINTS, SPANS_S.get(span), whole=span == "All", named_cycles=cycles)
                content.move_to(snapshot, detail)
                tabs = content.page_names()
                tab = tab if tab is None or tab in tabs else SUMMARY
                pages = watched.sent.pages(_pages(content, tab), have)
                now = list(newest_readings(content.view))
        html = "".join(map(part_html, now))
        return {"cell": cell, "span_s": SPANS_S.get(span), "tabs": tabs, "pages": pages, "now": html}

    def figure(self, cell: str, key: str) -> Figure | None:
        """The figure that was last sent for a cell under this key."""
        watched = self._watched.get(cell)
        return watched.sent.figures.get(key) if watched else None

    def zoomed(self, cell: str, figure: Figure, start_ns: int, end_ns: int) -> dict[str, Any]:
        """A figure against time, from the rows of one span alone."""
        _, snapshot = self._look()
        with snapshot:
            view = CellView(self.campaign, snapshot, cell)
            curves = curves_between(view, figure.curves, start_ns, end_ns, _ZOOMED_POINTS)
        return figure_data(replace(figure, curves=curves), max(FIGURE_POINTS, _ZOOMED_POINTS * len(curves) // 2))

    def download(self, cell: str, figure: Figure, start_ns: int, end_ns: int) -> Iterator[str]:
        """Every row of a figure in a span of time, as CSV."""
        _, snapshot = self._look()
        with snapshot:
            yield from figure_csv(CellView(self.campaign, snapshot, cell), figure, start_ns, end_ns)


def _pages(content: CellContent, tab: str | None) -> dict[str, list[Part]]:
    if tab is None:
        return by_page(content.parts())
    parts = [part for part in content.parts(tab) if not _is_in_the_banner(part)]
    return {tab: parts or [Paragraph("There is nothing to show here yet.", page=tab)]}


def _is_in_the_banner(part: Part) -> bool:
    return isinstance(part, Paragraph) and part.title.startswith(ALARM_TITLE)


class _Watched:
    """A cell that somebody has looked at."""

    def __init__(self, view: CellView) -> None:
        self.content, self.sent = CellContent(view), SentParts()
