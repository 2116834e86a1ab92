"""Does with a dashboard's queries what a browser does: fills in the variables, and sends them to Grafana."""

import re
import time
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from typing import Any, NamedTuple

from grafana_api.grafana_api import GrafanaException
from grafana_api.grafana_face import GrafanaFace

from calorbus.views.grafana.connection import said
from calorbus.views.grafana.rules import Frame
from calorbus.views.grafana.widgets import TIME, Json

_VARIABLE = re.compile(r"\$\{(\w+)(?::(\w+))?\}")
_IN_REGEX = re.compile(r"[\\^$*+?.()|[\]{}/]")
_UNIT_MS = {"h": 3600_000, "d": 86400_000, "y": 365 * 86400_000}
_POINTS = 500


class QueryFailed(Exception):
    """Grafana, or InfluxDB behind it, has refused a query. The message is theirs."""


class Span(NamedTuple):
    """A time range, in Unix milliseconds."""

    first_ms: int
    last_ms: int

    @classmethod
    def of(cls, dashboard: Json, panel: Json | None = None) -> "Span":
        """The range that a dashboard opens with, such as `now-24h`, or the one that a panel has for itself."""
        start, end = dashboard["time"]["from"], dashboard["time"]["to"]
        if end != "now":
            return cls(*(round(datetime.fromisoformat(text).timestamp() * 1000) for text in (start, end)))
        now_ms, back = time.time_ns() // 10**6, (panel or {}).get("timeFrom", start.removeprefix("now-"))
        return cls(now_ms - int(back[:-1]) * _UNIT_MS[back[-1]], now_ms)

    @classmethod
    def all_time(cls) -> "Span":
        """From 1970 to a year from now."""
        return cls(0, time.time_ns() // 10**6 + _UNIT_MS["y"])


def filled_in(text: str, values: Mapping[str, str]) -> str:
    """Grafana's server fills in the time macros itself."""

    def value(found: re.Match[str]) -> str:
        chosen = values.get(found[1], found[0])
        return _IN_REGEX.sub(r"\\\g<0>", chosen) if found[2] == "regex" else chosen

    return _VARIABLE.sub(value, text)


def known_values(frames: Iterable[Frame]) -> Iterator[Any]:
    """Those of every column but the time."""
    columns = (values for frame in frames for name, values in frame.items() if name != TIME)
    return (value for values in columns for value in values if value is not None)


class Viewer:
    """Sends queries to one data source."""

    def __init__(self, grafana: GrafanaFace, uid: str) -> None:
        self._grafana, self._datasource = grafana, {"type": "influxdb", "uid": uid}

    def variables(self, dashboard: Json, cell: str) -> dict[str, str]:
        """The values of its variables as the dashboard opens, but with this cell chosen if one is named."""
        values: dict[str, str] = {}
        for variable in dashboard["templating"]["list"]:
            name = variable["name"]
            if variable["type"] == "query":
                answer = self.frames({"query": filled_in(variable["query"], values)}, Span.of(dashboard))
                values[name] = str(next(known_values(answer), ""))
            else:
                values[name] = cell if cell and name == "cell" else variable["current"]["value"]
        return values

    def frames(self, target: Json, span: Span) -> list[Frame]:
        """A query's result."""
        interval_ms = max((span.last_ms - span.first_ms) // _POINTS, 1000)
        sizes = {"intervalMs": interval_ms, "maxDataPoints": _POINTS}
        query = {**target, "refId": "A", "rawQuery": True, "datasource": self._datasource, **sizes}
        result = self._post({"from": str(span.first_ms), "to": str(span.last_ms), "queries": [query]})
        if result.get("error"):
            raise QueryFailed(" ".join(str(result["error"]).split()))
        return [
            {TIME if field.get("type") == "time" else field.get("name", ""): values for field, values in columns}
            for frame in result.get("frames") or ()
            for columns in [zip(frame["schema"]["fields"], frame.get("data", {}).get("values", ()), strict=False)]
        ]

    def _post(self, request: Json) -> Json:
        try:
            reply = self._grafana.api.POST("/ds/query", json=request)
        except GrafanaException as error:  # a failed query's result comes with any status
            reply = error.response
            if not isinstance(reply, dict) or "results" not in reply:
                raise QueryFailed(said(error)) from None
        return reply.get("results", {}).get("A", {})
