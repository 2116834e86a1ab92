"""Tries a campaign's dashboards in a running Grafana, and finds out why a panel fails, is empty or is poor."""

import contextlib
import re
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from grafana_api.grafana_face import GrafanaFace

from calorbus.api import UserError
from calorbus.bus.store import Store
from calorbus.bus.streams import current
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.sinks.influxdb.settings import InfluxSettings
from calorbus.views.grafana.connection import connected, find, reading_fault
from calorbus.views.grafana.dashboards import campaign_uid, dashboards_of
from calorbus.views.grafana.datasource import checked_url
from calorbus.views.grafana.queries import Queries, measurements_in
from calorbus.views.grafana.rules import Frame, flaws_of
from calorbus.views.grafana.viewer import QueryFailed, Span, Viewer, filled_in, known_values
from calorbus.views.grafana.widgets import Json

_MOST_CELLS = 5
_AGAIN = "Run `calorbus grafana export` and restart Grafana, or run `calorbus grafana push`."
_FIXES = {
    r"unauthori[sz]ed|authenticat|authorization failed|\b40[13]\b": (
        "Check Grafana's login to InfluxDB, in the INFLUXDB_READ_ variables. "
        "For the servers of deploy/, export with --login password."
    ),
    r"(database|bucket|retention policy).*not found": "Check the sink's bucket, and that the campaign has run.",
    r"dial tcp|no such host|connection refused": "Grafana cannot reach InfluxDB. Check --influxdb-url.",
    r"file limit|parquet files": "InfluxDB 3 Core cannot span this much time. Raise its --query-file-limit.",
}
"""By the words of Grafana and InfluxDB."""


class Finding(NamedTuple):
    """Why something shows no data, or shows it badly. It is no fault if there is nothing to show yet."""

    cause: str
    is_fault: bool
    has_data: bool = False

    @property
    def word(self) -> str:
        """What the report calls it."""
        return "FAILS" if self.is_fault else "Poor" if self.has_data else "Empty"


@dataclass
class Verification:
    """The places that show no data or show it badly, by cause, and how many panels were tried."""

    places: dict[Finding, list[str]] = field(default_factory=dict)
    panels: int = 0
    panels_with_data: int = 0

    @property
    def passed(self) -> bool:
        """Whether nothing fails, and data comes through."""
        return self.panels_with_data > 0 and not any(finding.is_fault for finding in self.places)

    def add(self, place: str, finding: Finding) -> None:
        """Note a place, and what was found there."""
        self.places.setdefault(finding, []).append(place)

    def lines(self) -> list[str]:
        """The report, with the faults last."""
        lines = []
        for finding in sorted(self.places, key=lambda finding: finding.is_fault):
            lines.append(f"{finding.word}: {finding.cause}")
            lines += [f"    {place}" for place in self.places[finding]]
        faults = sum(len(places) for finding, places in self.places.items() if finding.is_fault)
        count = f"{self.panels_with_data} of {self.panels} panels have data."
        return [*lines, f"{count} Faults: {faults or 'none'}."]


def verify(campaign: Campaign, sink: InfluxSettings, url: str) -> Verification:
    """A panel has data if it has some for any cell, in the time range that its dashboard opens with."""
    url, uid, result = checked_url(url, "--url"), campaign_uid(campaign), Verification()
    dashboards = dashboards_of(campaign, sink.bucket)
    with connected(url) as grafana:
        if fault := reading_fault(grafana, uid):
            if find(grafana, f"/datasources/uid/{uid}") is None:  # which also raises for a wrong login
                raise UserError(f"Grafana at {url} has no data source for '{campaign.name}'. Check --url. {_AGAIN}")
            result.add("The data source's health check", _failure(fault))
        trial = _Trial(Viewer(grafana, uid), Queries(campaign.name, sink.bucket), _stored_streams(campaign), result)
        for dashboard in dashboards:
            if difference := _difference(grafana, dashboard):
                result.add(dashboard["title"], Finding(f"{difference} {_AGAIN}", is_fault=True))
            trial.run(dashboard)
    return result


class _Trial:
    def __init__(self, viewer: Viewer, queries: Queries, stored_streams: set[str], result: Verification) -> None:
        self._viewer, self._queries, self._stored_streams, self._result = viewer, queries, stored_streams, result
        self._cells_with_rows = cache(self._find_cells_with_rows)
        self._values: dict[tuple[str, str], dict[str, str]] = {}

    def run(self, dashboard: Json) -> None:
        title = dashboard["title"]
        for annotation in dashboard["annotations"]["list"]:
            try:
                self._answers(dashboard, [annotation["target"]], "", Span.of(dashboard))
            except QueryFailed as error:
                self._result.add(f"{title} / the marks for {annotation['name']}", _failure(str(error)))
        defaults = {one["name"]: one["current"]["value"] for one in dashboard["templating"]["list"] if "current" in one}
        for panel in dashboard["panels"]:
            try:
                findings = self._examine(dashboard, panel)
            except QueryFailed as error:
                findings = [_failure(str(error))]
            self._result.panels += 1
            self._result.panels_with_data += all(finding.has_data for finding in findings)
            for finding in findings:
                self._result.add(f"{title} / {filled_in(panel['title'], defaults)}", finding)

    def _examine(self, dashboard: Json, panel: Json) -> list[Finding]:
        span, targets = Span.of(dashboard, panel), panel["targets"]
        streams = sorted({name for target in targets for name in measurements_in(target["query"])})
        having: set[str] = set()
        answers = self._answers(dashboard, targets, "", span)
        if not answers:
            having = {cell for name in streams for cell in self._cells_with_rows(name)}
        cells = [cell for cell in _cells_in(dashboard) if cell in having][:_MOST_CELLS]
        for cell in cells:
            answers = answers or self._answers(dashboard, targets, cell, span)
        if answers:
            return [Finding(*flaw, has_data=True) for flaw in flaws_of(panel, answers, span.last_ms - span.first_ms)]
        names = ", ".join(f"'{name}'" for name in streams)
        if not having and self._stored_streams.intersection(streams):
            fix = "See in `calorbus status` whether the sink is behind, and check that Grafana reads the same server."
            return [Finding(f"The campaign has rows of {names}, but Grafana finds none. {fix}", is_fault=True)]
        if not having:
            return [Finding(f"There are no rows of {names} yet.", is_fault=False)]
        with contextlib.suppress(QueryFailed):  # a server may refuse so long a range
            if any(self._answers(dashboard, targets, cell, Span.all_time()) for cell in cells or [""]):
                back = panel.get("timeFrom", dashboard["time"]["from"].removeprefix("now-"))
                usual = f"the last {back}" if dashboard["time"]["to"] == "now" else "the campaign's last day"
                return [Finding(f"The data is outside {usual}. Choose a wider time range.", is_fault=False)]
        return [Finding(f"The rows of {names} have no values of this kind yet.", is_fault=False)]

    def _answers(self, dashboard: Json, targets: list[Json], cell: str, span: Span) -> list[list[Frame]]:
        """Each query's result; nothing if none has a value. Every query is run, so that none can fail unseen."""
        key = dashboard["uid"], cell
        if key not in self._values:
            self._values[key] = self._viewer.variables(dashboard, cell)
        filled = [target | {"query": filled_in(target["query"], self._values[key])} for target in targets]
        answers = [self._viewer.frames(target, span) for target in filled]
        return answers if any(True for frames in answers for _ in known_values(frames)) else []

    def _find_cells_with_rows(self, stream_name: str) -> set[str]:
        query = self._queries.select(["*"], [stream_name], by=["cell"], ending="LIMIT 1", in_range=False)
        frames = self._viewer.frames({"query": query, "resultFormat": "table"}, Span.all_time())
        return {cell for frame in frames for cell in frame.get("cell", ())}


def _failure(message: str) -> Finding:
    fix = next((fix for words, fix in _FIXES.items() if re.search(words, message, re.IGNORECASE)), "")
    return Finding(f"{message.rstrip('.'):.400}. {fix}".strip(), is_fault=True)


def _cells_in(dashboard: Json) -> list[str]:
    selectors = (variable for variable in dashboard["templating"]["list"] if variable["name"] == "cell")
    return [option["value"] for selector in selectors for option in selector["options"]]


def _stored_streams(campaign: Campaign) -> set[str]:
    """The names of the streams that have rows on this PC."""
    if not campaign.data_dir.is_dir():
        return set()
    with Store(campaign.data_dir) as store:
        return {stream.name for stream in current(store.streams()) if store.end_row(stream.topic)}


def _difference(grafana: GrafanaFace, dashboard: Json) -> str:
    """How Grafana's copy differs from what the campaign file now gives; empty if their queries are the same."""
    found = find(grafana, f"/dashboards/uid/{dashboard['uid']}")
    if found is None:
        return "Grafana does not have this dashboard."
    is_same = _query_texts(found.get("dashboard", {})) == _query_texts(dashboard)
    return "" if is_same else "Grafana's dashboard is not that of the campaign file as it is now."


def _query_texts(dashboard: Json) -> set[str]:
    targets = [target for panel in dashboard.get("panels", ()) for target in panel.get("targets", ())]
    choices = [one for one in dashboard.get("templating", {}).get("list", ()) if one.get("type") == "custom"]
    return {str(holder.get("query")) for holder in targets + choices}
