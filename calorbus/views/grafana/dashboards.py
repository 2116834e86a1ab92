"""A campaign's dashboards: the lab, one for each page that its panels name, alarms and health."""

import hashlib
import time
from collections.abc import Sequence

from calorbus.api import Stream
from calorbus.bus.rows import FOREVER
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.monitoring.health import HEALTH_PANELS, HEALTH_STREAM
from calorbus.runtime.monitoring.tracker import saved_state
from calorbus.runtime.supervision.preflight import preflight
from calorbus.views.grafana import quality, queries, selectors, widgets
from calorbus.views.grafana.comparison import Comparison
from calorbus.views.grafana.overview import QUANTITIES, at_a_glance
from calorbus.views.grafana.plots import Plot, draw, plots_of
from calorbus.views.grafana.queries import (
    ABOUT_CHOSEN_CELL,
    CHOSEN_CELL,
    CHOSEN_CELLS,
    IS_NO_NOTE,
    SYSTEM_CELL,
    Queries,
    each,
)
from calorbus.views.grafana.widgets import Json
from calorbus.views.parts import utc_text
from calorbus.views.reading.cell_view import CellView, Snapshot

_CELL, _THERMODYNAMICS = "Cell", "Thermodynamics"
_LIVE_PAGES = {"Signals": _CELL, "Heat": _CELL}
_HEALTH_GAP_S = 60.0
_RECENT, _DAY_NS = "24h", 86400 * 10**9
_ALL_HISTORY = {"time": {"from": "now-5y", "to": "now"}, "refresh": "5m"}
"""For plots that fit their axes to their data. A test that is over stays in view."""
_WIDTH, _HEIGHT = 24, 9
_LEVELS = widgets.colours({"error": ("error", "red"), "warning": ("warning", "orange"), "info": ("info", "text")})
_STATES = widgets.colours({"1": ("raised", "red"), "0": ("in order", "green")})
_EVENT_COLUMNS = {"level": _LEVELS | {"custom.width": 80}, "source": {"custom.width": 120}}


def campaign_uid(campaign: Campaign) -> str:
    """Of its folder and its data source, and the start of its dashboards'. Grafana allows 40 plain characters."""
    return f"calorbus-{_digest(campaign.name)}"


def _digest(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:8]


def dashboards_of(campaign: Campaign, bucket: str = "") -> list[Json]:
    """The overview comes first. `bucket` is the sink's; it matters only if it names a retention policy."""
    return _Dashboards(campaign, preflight(campaign)[0], Queries(campaign.name, bucket)).all()


class _Dashboards:
    def __init__(self, campaign: Campaign, streams: list[Stream], queries: Queries) -> None:
        self._campaign, self._streams, self._queries = campaign, streams, queries
        self._datasource = {"type": "influxdb", "uid": campaign_uid(campaign)}
        self._gap_s = max((cell.max_gap_s for cell in campaign.cells.values()), default=_HEALTH_GAP_S)
        self._last_day = _last_day_if_over(campaign)
        self._graded_cells = {stream.cell for stream in streams if stream.name == quality.STREAM and stream.revision}

    def all(self) -> list[Json]:
        pages: dict[str, list[Plot]] = {}
        for plot in plots_of(self._campaign, self._streams):
            pages.setdefault(_LIVE_PAGES.get(plot.panel.page, plot.panel.page), []).append(plot)
        cell_pages = [self._page(page, plots) for page, plots in pages.items()]
        return [self._lab(), *cell_pages, *self._comparisons(), self._alarms(), self._health()]

    def _uid(self, page: str) -> str:
        return f"{campaign_uid(self._campaign)}-{_digest(page)}"

    def _lab(self) -> Json:
        link = widgets.link("Open", "link", url=f"/d/{self._uid(_CELL)}?var-cell=${{__value.raw:percentencode}}")
        panels, variables = [self._last_heard(), self._alarm_states()], []
        if self._graded_cells:
            panels.append(quality.of_all_cells(self._queries, link))
            variables.append(self._newest(quality.STREAM))
        for name in QUANTITIES:
            glances = at_a_glance(self._campaign, self._queries, self._streams, name, link, self._gap_s)
            panels += map(self._marked_if_uncorrected, glances)
        where = [queries.not_from(stream for stream in self._streams if stream.revision)]
        panels.append(widgets.table("Events", self._queries.events(where, ["cell"]), _EVENT_COLUMNS))
        return self._dashboard("Lab overview", "", panels, where, variables)

    def _page(self, page: str, plots: list[Plot]) -> Json:
        served = {stream.cell for plot in plots for stream in plot.streams}
        derived = [stream for stream in self._streams if stream.revision and stream.cell in served]
        events = [ABOUT_CHOSEN_CELL, *queries.current_events(derived)]
        panels = [self._marked_if_uncorrected(draw(plot, self._queries, CHOSEN_CELL, self._gap_s)) for plot in plots]
        if page == _THERMODYNAMICS and served & self._graded_cells:
            panels.insert(1, quality.of_chosen_cell(self._queries))
        panels.append(widgets.table("Events", self._queries.events(events), _EVENT_COLUMNS))
        variables = [selectors.one_cell(self._campaign, served)]
        if any(plot.by_chosen_method for plot in plots):
            variables.append(selectors.method())
        variables += map(self._replaced, sorted({stream.name for stream in derived}))
        if by_cycle := sorted({plot.streams[0].name for plot in plots if plot.by_cycle}):
            variables.append(selectors.text_box("also", "Also draw cycle", ""))
            variables += [self._end_cycle(end, name) for name in by_cycle for end in ("first", "last")]
        dashboard = self._dashboard(page, page, panels, events, variables)
        if page == _CELL or all(plot.is_time_series for plot in plots):
            return dashboard | self._last_day
        for panel in (panel for panel in panels if panel["type"] == "timeseries"):
            panel["timeFrom"] = _RECENT
        return dashboard | _ALL_HISTORY

    def _marked_if_uncorrected(self, panel: Json) -> Json:
        """InfluxDB has the readings as they were measured, and the results from the corrected ones."""
        measured = {stream.name for stream in self._streams if not stream.revision}
        shown = {name for target in panel["targets"] for name in queries.measurements_in(target["query"])}
        if self._campaign.file.corrections and shown & measured:
            return panel | {"title": f"{panel['title']} (without corrections)"}
        return panel

    def _comparisons(self) -> list[Json]:
        compared = Comparison(self._campaign, self._streams, self._queries)
        variables = [*compared.variables(), *map(self._newest, compared.stream_names)]
        pages = {"Comparison": compared.of_cells(), "Comparison of groups": compared.of_groups()}
        notes = [f"({CHOSEN_CELLS} OR {SYSTEM_CELL})"]
        return [
            self._dashboard(title, f"{title}/", panels, [], variables, notes) | _ALL_HISTORY
            for title, panels in pages.items()
            if panels
        ]

    def _replaced(self, stream_name: str) -> Json:
        query = self._queries.replaced(stream_name)
        return selectors.hidden(queries.replaced_variable(stream_name), query, self._datasource)

    def _newest(self, stream_name: str) -> Json:
        query = self._queries.newest(stream_name)
        return selectors.hidden(queries.newest_variable(stream_name), query, self._datasource)

    def _end_cycle(self, end: str, stream_name: str) -> Json:
        query = self._queries.end_cycle(end, stream_name)
        return selectors.hidden(queries.cycle_variable(end, stream_name), query, self._datasource)

    def _last_heard(self) -> Json:
        columns = [*each("last", ["nodes_down"]), '"alarms_active"']
        query = self._queries.select(columns, [HEALTH_STREAM.name], [SYSTEM_CELL])
        widget = widgets.table("Last heard from calorbus", query, {"Time": {"unit": "dateTimeFromNow"}})
        return widget | {"description": "If this is old or empty, so is everything else here, alarms included."}

    def _alarm_states(self) -> Json:
        widget = widgets.table("Alarms", self._queries.alarm_states(), {"active": _STATES}, sort_by="active")
        return widget | {"description": "Each rule's last change, whatever the time range."}

    def _alarms(self) -> Json:
        changes = widgets.table("Changes", self._queries.alarm_changes(), {"active": _STATES})
        return self._dashboard("Alarms", "alarms/", [self._last_heard(), self._alarm_states(), changes], [])

    def _health(self) -> Json:
        plots = [Plot(panel, [HEALTH_STREAM]) for panel in HEALTH_PANELS]
        panels = [
            self._last_heard(),
            widgets.table("Events", self._queries.events([SYSTEM_CELL]), _EVENT_COLUMNS),
            *(draw(plot, self._queries, SYSTEM_CELL, _HEALTH_GAP_S) for plot in plots),
        ]
        return self._dashboard("System health", "health/", panels, [SYSTEM_CELL])

    def _dashboard(
        self,
        title: str,
        key: str,
        panels: list[Json],
        events: Sequence[str],
        variables: Sequence[Json] = (),
        notes: Sequence[str] = (),
    ) -> Json:
        """`events` and `notes` are the conditions on those to mark on the time axes. Notes count as events too."""
        annotations = []
        if events:
            query = self._queries.events([*events, IS_NO_NOTE])
            annotations.append(self._annotation("Events", "orange", query, "level", "source"))
        if events or notes:
            annotations.append(self._annotation("Notes", "blue", self._queries.notes(notes or events), "code", "cell"))
        tag = campaign_uid(self._campaign)
        for number, panel in enumerate(panels):
            row, column = divmod(number, 2)
            width = _WIDTH if not column and panel is panels[-1] else _WIDTH // 2
            place = {"x": column * width, "y": row * _HEIGHT, "w": width, "h": _HEIGHT}
            panel |= {"id": number + 1, "gridPos": place, "datasource": self._datasource}
            panel["targets"] = [target | {"datasource": self._datasource} for target in panel["targets"]]
        return {
            "uid": self._uid(key),
            "title": title,
            "description": "Made by `calorbus grafana`, which will overwrite it. To change it, save a copy.",
            "tags": ["calorbus", tag],
            "schemaVersion": 41,
            "timezone": "browser",
            "graphTooltip": 1,
            "time": {"from": f"now-{_RECENT}", "to": "now"},
            "refresh": "30s",
            "links": [widgets.link("Pages", "dashboards", tags=[tag], asDropdown=True)],
            "templating": {"list": list(variables)},
            "annotations": {"list": annotations},
            "panels": panels,
        }

    def _annotation(self, name: str, colour: str, query: str, title: str, tags: str) -> Json:
        """Without a column for the title, Grafana would show the time in milliseconds there."""
        target = {"refId": "Anno", "fromAnnotations": True, "rawQuery": True, "query": query}
        return {
            "name": name,
            "enable": True,
            "iconColor": colour,
            "datasource": self._datasource,
            "target": target | {"titleColumn": title, "textColumn": "message", "tagsColumn": tags},
        }


def _last_day_if_over(campaign: Campaign) -> Json:
    """The time range for readings, if every source finished more than a day ago. Else nothing."""
    states = (saved_state(campaign.data_dir, f"source-{name}", "source") for name in campaign.sources)
    if not campaign.sources or not all(state.get("finished") for state in states):
        return {}
    with Snapshot(campaign.data_dir) as snapshot:
        views = [CellView(campaign, snapshot, cell) for cell in campaign.cells]
        spans_ns = [(view.first_ns() or 0, view.last_ns() or 0) for view in views if view.measured()]
    last_ns = max((last_ns for _, last_ns in spans_ns), default=FOREVER)
    if last_ns > time.time_ns() - _DAY_NS:
        return {}
    first_ns = max(min(first_ns for first_ns, _ in spans_ns), last_ns - _DAY_NS)
    start, end = (f"{utc_text(time_ns).replace(' ', 'T')}.000Z" for time_ns in (first_ns, last_ns + 10**9))
    return {"time": {"from": start, "to": end}, "refresh": ""}
