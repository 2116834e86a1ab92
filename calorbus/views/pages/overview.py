"""The overview: a tile for each cell, with its state, cycle, health and its trend, temperature and warnings."""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from calorbus.api import Rows
from calorbus.api.plugin import Level
from calorbus.runtime.faults import describe
from calorbus.runtime.monitoring.health import DAY_S
from calorbus.views.drawing.thinning import Thinned
from calorbus.views.pages.page import render
from calorbus.views.parts import utc_text
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.corrected import newest_value
from calorbus.views.reading.event_summary import has_ended
from calorbus.views.reading.experiment import relevant_warnings
from calorbus.views.sections.summary import about_cell
from calorbus.views.wording.missing_results import stuck_processors
from calorbus.views.wording.sensors import SensorChange, sensor_changes
from calorbus.views.wording.verdict import ordinary_cycles

log = logging.getLogger(__name__)
_STATES = {"charge": "Charging", "discharge": "Discharging", "rest": "Resting"}
_MOST_SENSORS = 2
_URGENCY = {"error": 0, "warning": 1, "info": 2}
_TREND_POINTS = 120
_LEAST_SPAN_PERCENT = 2.0
"""So that the scatter of healthy cells does not fill their tiles."""


class Concern(NamedTuple):
    """Something about a cell that its tile may warn of. At the level `info` it needs no attention any more."""

    level: Level
    text: str
    alarm: str = ""
    """The rule's name, if it is a raised alarm."""


@dataclass(frozen=True)
class Tile:
    """A cell at its newest reading. What is not known is NaN or None."""

    cell: str
    group: str | None
    about: str
    """The group and the free facts, on one line."""
    state: str
    cycle: int | None = None
    health_percent: float = math.nan
    temperature_degC: float = math.nan
    concerns: Sequence[Concern] = ()
    sensors: Sequence[SensorChange] = ()
    trend: Sequence[tuple[float, float]] = ()
    """Ordinary cycles, each with its state of health in percent."""

    @property
    def worst(self) -> Concern | None:
        """The first of the most urgent concerns."""
        return min(self.concerns, key=lambda concern: _URGENCY[concern.level], default=None)

    @property
    def told(self) -> list[Concern]:
        """The last word on each raised alarm, or else the worst concern."""
        alarms = {concern.alarm: concern for concern in self.concerns if concern.alarm}
        return list(alarms.values()) or ([self.worst] if self.worst else [])

    @property
    def urgency(self) -> int:
        """0 for an error, 1 for a warning, and 2 for a cell that needs no attention."""
        return _URGENCY[self.worst.level if self.worst else "info"]


def tile_of(view: CellView) -> Tile:
    """It reads the rows for each cycle, the events, and the last row of a few streams."""
    try:
        return _read_tile(view)
    except Exception as error:  # one cell's fault must not cost the reader the others
        log.info("Cell %s cannot be read.", view.cell, exc_info=error)
        return replace(unread_tile(view), state="Not readable", concerns=[Concern("error", describe(error))])


def _read_tile(view: CellView) -> Tile:
    state, last_ns = view.newest("state"), view.last_ns()
    word = "No readings" if last_ns is None else _STATES[state["step_kind"][0]] if len(state) else "Measuring"
    ordinary = ordinary_cycles(view.rows("cycles", ("cycle", "protocol", "soh")))
    return Tile(
        view.cell,
        view.group,
        about_cell(view),
        word,
        cycle=int(state["cycle"][0]) if len(state) else None,
        health_percent=100 * float(ordinary["soh"][-1]) if len(ordinary) > 1 else math.nan,
        temperature_degC=_temperature_degC(view),
        concerns=_concerns(view, last_ns),
        sensors=list(islice(sensor_changes(view), _MOST_SENSORS)),
        trend=_trend(ordinary),
    )


def _trend(ordinary: Rows) -> list[tuple[float, float]]:
    if len(ordinary) < 2:
        return []
    thinned, no_gaps = Thinned(_TREND_POINTS), np.zeros(len(ordinary), dtype=bool)
    thinned.add(np.arange(len(ordinary)), ordinary["cycle"], 100 * ordinary["soh"], None, no_gaps)
    cycles, percents, _ = thinned.points()
    return [(float(x), float(y)) for x, y in zip(cycles, percents, strict=True) if math.isfinite(y)]


def unread_tile(view: CellView) -> Tile:
    """Holds the cell's place until its data have been read."""
    return Tile(view.cell, view.group, about_cell(view), "Reading…")


def overview_html(tiles: Iterable[Tile], *, complete: bool = True) -> Markup:
    """The tiles, which the page's script groups and sorts. `complete` is false while some are unread."""
    tiles = list(tiles)
    points = [point for tile in tiles for point in tile.trend]
    high = max((percent for _, percent in points), default=100.0)
    low = min([high - _LEAST_SPAN_PERCENT, *(percent for _, percent in points)])
    scale = {"last_cycle": max((cycle for cycle, _ in points), default=0), "low": low, "high": high}
    return Markup(render("tiles.html", tiles=tiles, complete=complete, **scale))


def _temperature_degC(view: CellView) -> float:
    surface_degC = newest_value(view, "surface_degC")
    has_surface_sensor = math.isfinite(surface_degC) or view.holder("surface_degC")
    return surface_degC if has_surface_sensor else newest_value(view, "internal_degC")


def _concerns(view: CellView, last_ns: int | None) -> list[Concern]:
    """Raised alarms and stuck processors stand. An event needs attention until a day of readings has followed it."""
    alarms = view.raised_alarms()
    concerns = [Concern("error", f"Alarm '{a.source}', when it was raised: {a.message}", a.source) for a in alarms]
    concerns += [Concern("error", text) for text in stuck_processors(view).values()]
    if last_ns is None:
        concerns.append(Concern("warning", "No readings of this cell are stored yet."))
    events = view.events()
    for event in (warning for warning in relevant_warnings(view) if not has_ended(warning, events)):
        if last_ns is None or last_ns - event.time_ns < DAY_S * 1e9:
            concerns.append(Concern(event.level, event.message))
        else:
            concerns.append(Concern("info", f"On {utc_text(event.time_ns)[:10]}: {event.message}"))
    return concerns
