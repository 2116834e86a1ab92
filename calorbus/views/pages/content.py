"""Gathers a cell's parts, from its streams' panels and from the sections, into pages. Each page is a tab."""

import importlib
import logging
import math
import pkgutil
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

from calorbus.api import Rows, Stream, UserError
from calorbus.processors.ageing.sensor_cycles import CYCLES, sensor_of
from calorbus.runtime.faults import describe
from calorbus.views import sections
from calorbus.views.drawing.choices import CycleProtocols
from calorbus.views.drawing.curves import Detail, StreamPlots
from calorbus.views.drawing.gratings import as_shifts
from calorbus.views.drawing.panels import panels_of
from calorbus.views.drawing.stored_curves import pace_of
from calorbus.views.pages.few_cycles import without_short_trends
from calorbus.views.parts import Figure, Mark, Paragraph, Part
from calorbus.views.reading.cell_view import CellView, Snapshot
from calorbus.views.reading.trends import trends_of
from calorbus.views.wording.verdict import with_grades

log = logging.getLogger(__name__)
SUMMARY = "Summary"
_FIRST_PAGES = ("", SUMMARY, "Signals", "Heat", "Thermodynamics", "ETIS", "Ageing", "Twin")
_LAST_PAGES = ("Assumptions", "Not computed", "Events", "Provenance")
_PHYSICAL_ORDER = (
    *("state", "cycles", "heat", "heat_split", "entropy_profile", "enthalpy", "ocv_curve"),
    *("cycle_curves", "differential", "peaks", "fingerprint", "half_cells"),
)
_RETRY_S = 60.0

Maker = Callable[[CellView], Iterable[Part]]


def in_reading_order(pages: Iterable[str]) -> list[str]:
    """Pages with names of their own keep the order that they came in."""
    present = dict.fromkeys(pages)
    own = [page for page in present if page not in (*_FIRST_PAGES, *_LAST_PAGES)]
    return [page for page in (*_FIRST_PAGES, *own, *_LAST_PAGES) if page in present]


def by_page(parts: Iterable[Part]) -> dict[str, list[Part]]:
    """Each page's parts, with the pages in reading order."""
    pages: dict[str, list[Part]] = {}
    for part in parts:
        pages.setdefault(part.page, []).append(part)
    return {name: pages[name] for name in in_reading_order(pages)}


class _Made(NamedTuple):
    parts: list[Part]
    end_rows: dict[str, int]
    good_until_s: float

    def is_stale(self, snapshot: Snapshot) -> bool:
        grown = any(snapshot.end_row(topic) != rows for topic, rows in self.end_rows.items())
        return grown or time.monotonic() > self.good_until_s


class CellContent:
    """A cell's pages. It remembers each maker's parts until the streams that it read have grown."""

    def __init__(self, view: CellView) -> None:
        self.view = view
        self._made: dict[tuple[str, str | None], _Made] = {}

    def move_to(self, snapshot: Snapshot, detail: Detail) -> None:
        """Read from a newer snapshot."""
        if self.view.move_to(snapshot) or detail != self.view.detail:
            self._made.clear()
        self.view.detail = detail

    def page_names(self) -> list[str]:
        """The pages that are likely to have something, found without making them."""
        view = self.view
        streams = [stream for stream in self._streams() if view.length(stream)]
        plotted = [panel.page for stream in streams for panel in panels_of(view.campaign, stream)]
        return in_reading_order([SUMMARY, *plotted, *_LAST_PAGES])

    def parts(self, page: str | None = None) -> list[Part]:
        """The parts of one page, or of all. Only what that page shows is read."""
        parts: list[Part] = []
        for stream in self._streams():
            pages = dict.fromkeys(panel.page for panel in panels_of(self.view.campaign, stream))
            for own in (each for each in pages if page in (None, each)):
                parts += self._of(f"stream '{stream.name}'", own, partial(_panel_figures, stream, own))
        places = {(part.page, part.title): place for place, part in enumerate(parts) if isinstance(part, Figure)}
        for name in (name for name in _section_names() if page is None or page in _section_pages(name)):
            for part in self._of(f"section '{name}'", page, partial(_section_parts, name)):
                if isinstance(part, Figure) and (part.page, part.title) in places:
                    parts[places.pop((part.page, part.title))] = part
                elif page in (None, part.page):
                    parts.append(part)
        parts.sort(key=lambda part: part.page != "Signals" or isinstance(part, Figure))  # its ranges precede its plots
        return without_short_trends(parts, self._cycles())

    def figures(self, stream: Stream) -> list[Figure]:
        """The figures of a stream's panels as the pages have them, even those that a page would make a table of."""
        pages = dict.fromkeys(panel.page for panel in panels_of(self.view.campaign, stream))
        own = {(page, figure.title): figure for page in pages for figure in _panel_figures(stream, page, self.view)}
        for name in (name for name in _section_names() if pages.keys() & set(_section_pages(name))):
            drawn = (part for part in _section_parts(name, self.view) if isinstance(part, Figure))
            own |= {(each.page, each.title): each for each in drawn if (each.page, each.title) in own}
        return [with_notes(figure, self.view) for figure in own.values()]

    def _cycles(self) -> Rows:
        """Empty if they cannot be read. The pages that show them then say why."""
        try:
            return self.view.rows("cycles")
        except UserError:
            return Rows()

    def _streams(self) -> list[Stream]:
        return sorted(self.view.streams.values(), key=_reading_order)

    def _of(self, name: str, page: str | None, make: Maker) -> list[Part]:
        view, made = self.view, self._made.get((name, page))
        if made is None or made.is_stale(view.snapshot):
            view.used = {}
            try:
                parts = [with_notes(part, view) if isinstance(part, Figure) else part for part in make(view)]
                made = _Made(parts, dict(view.used), math.inf)
            except Exception as error:  # one fault must not cost the reader the rest
                log.info("The %s cannot be shown.", name, exc_info=error)
                text = f"The {name} cannot be shown: {describe(error)}"
                made = _Made([Paragraph(text, page=page or SUMMARY, level="error")], {}, time.monotonic() + _RETRY_S)
            self._made[name, page] = made
        return made.parts


def with_notes(figure: Figure, view: CellView) -> Figure:
    """A figure against time gets the lab notes as its marks."""
    if figure.x_label is not None:
        return figure
    return replace(figure, marks=[Mark(note.time_ns, note.message) for note in view.notes()])


@cache
def _section_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(sections.__path__)]


def _section_pages(name: str) -> Collection[str]:
    return importlib.import_module(f"{sections.__name__}.{name}").PAGES


def _section_parts(name: str, view: CellView) -> Iterable[Part]:
    return importlib.import_module(f"{sections.__name__}.{name}").parts(view)


def _reading_order(stream: Stream) -> tuple[bool, int]:
    if not stream.revision:
        return False, "voltage_V" not in stream.field_names
    return True, _PHYSICAL_ORDER.index(stream.name) if stream.name in _PHYSICAL_ORDER else len(_PHYSICAL_ORDER)


def _panel_figures(stream: Stream, page: str, view: CellView) -> list[Figure]:
    panels = [panel for panel in panels_of(view.campaign, stream) if panel.page == page]
    view.share_tally(stream)
    detail, protocols = view.detail, None
    if "cycle" not in stream.field_names or not any(panel.x or panel.curves_by for panel in panels):
        detail = replace(detail, named_cycles=())  # so that naming cycles does not read a long stream again
    elif view.length("cycles"):
        protocols = view.digest("cycles", CycleProtocols)
    plots = view.digest(stream, StreamPlots, stream, panels, pace_of(view, stream), detail, protocols)
    trends = trends_of(view) if stream.name == "cycles" or sensor_of(stream, CYCLES) else {}
    return [finished(figure, stream, view) for figure in plots.figures(trends)]


def finished(figure: Figure, stream: Stream, view: CellView) -> Figure:
    """A panel's figure, with what only the cell's other data can add."""
    return with_grades(figure, view) if stream.name == "entropy_profile" else as_shifts(figure, stream, view)
