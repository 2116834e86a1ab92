"""Does what Grafana does: fills in a dashboard's macros, and sends its queries as its data source is set up."""

import contextlib
import json
import re
from typing import NamedTuple

import numpy as np
import requests
import yaml

from calorbus.api import Block, Rows
from calorbus.bus.streams import Stream
from calorbus.processors.ageing.fingerprint import WHOLE_PROFILE
from calorbus.views.grafana.datasource import influx_sink
from calorbus.views.grafana.provisioning import export
from calorbus.views.grafana.rules import flaws_of
from tests.support.influx_gateway import READ_TOKEN, Loopback


class Result(NamedTuple):
    place: str
    holder: dict
    """The panel, variable or annotation."""
    query: str
    rows: list
    frames: list
    """The same by column, with the values that are not known."""


class DataSource:
    """Grafana's InfluxDB plugin, as in its `influxql.go`. It knows nothing but its settings."""

    def __init__(self, settings):
        self.settings = settings

    def series(self, statement):
        """Raises ValueError with the error that Grafana would show."""
        details, secrets = self.settings["jsonData"], self.settings.get("secureJsonData", {})
        assert (details["version"], details["httpMode"]) == ("InfluxQL", "POST")
        with requests.Session() as http:
            http.trust_env = False
            if "httpHeaderName1" in details:
                http.headers[details["httpHeaderName1"]] = secrets["httpHeaderValue1"].strip()
            elif self.settings.get("user"):
                http.auth = self.settings["user"], secrets["password"]
            parameters = {"db": details["dbName"], "epoch": "ms"}
            reply = http.post(f"{self.settings['url']}/query", params=parameters, data={"q": statement})
        if not reply.ok:
            raise ValueError(f"InfluxDB returned error: {reply.json().get('error') or reply.json()['message']}")
        result = reply.json()["results"][0]
        if "error" in result:
            raise ValueError(result["error"])
        return result.get("series", [])

    def rows(self, statement, found=None):
        return [
            {name: value for name, value in zip(series["columns"], row, strict=True) if value is not None}
            | series.get("tags", {})
            for series in (self.series(statement) if found is None else found)
            for row in series.get("values", ())
        ]


def provisioned(folder, environment):
    """The data source and the dashboards that Grafana would load from this folder. An unset variable is empty."""
    text = next(folder.glob("datasources/*.yaml")).read_text(encoding="utf-8")
    text = re.sub(r"\$\$|\$\{(\w+)\}", lambda found: environment.get(found[1], "") if found[1] else "$", text)
    dashboards = [json.loads(file.read_bytes()) for file in folder.glob("dashboards/*/*.json")]
    return DataSource(yaml.safe_load(text)["datasources"][0]), {found["title"]: found for found in dashboards}


def exported(campaign, sink_name):
    folder = campaign.path.with_name("provisioning")
    export(campaign, influx_sink(campaign, sink_name, None), folder, "/etc/grafana/provisioning")
    return provisioned(folder, {"INFLUXDB_READ_TOKEN": READ_TOKEN})


def with_time(query, first_ms, last_ms, interval_ms):
    query = query.replace("$timeFilter", f"time >= {first_ms}ms and time <= {last_ms}ms")
    return query.replace("$__interval", f"{interval_ms}ms")


class Grafana(Loopback):
    """Grafana 13's HTTP API, under /grafana."""

    def __init__(self):
        super().__init__()
        self.folders, self.datasources, self.dashboards = {}, {}, {}
        self.health = None
        """An answer to give in place of asking InfluxDB."""

    def provision(self, source, dashboards):
        self.datasources = {source.settings["uid"]: source.settings}
        self.dashboards = {dashboard["uid"]: dashboard for dashboard in dashboards.values()}

    def answer(self, request):
        if not request.path.startswith("/grafana/api/"):
            return 200, "<html>Something else</html>"
        if request.headers.get("Authorization") not in ("Bearer admin-token", "Basic bWU6cHc="):
            return 401, {"message": "Invalid API key"}
        body = json.loads(request.body or "{}")
        match request.method, request.path.split("/")[3:]:
            case "POST", ["folders" | "datasources" as kind]:
                if body["uid"] in getattr(self, kind):
                    return 409, {"message": "it exists already"}
                getattr(self, kind)[body["uid"]] = body
            case "GET", ["folders" as kind, uid] | ["datasources" as kind, "uid", uid] if uid in getattr(self, kind):
                return 200, getattr(self, kind)[uid]
            case "PUT", ["datasources", "uid", uid] if uid in self.datasources:
                self.datasources[uid] = body
            case "GET", ["datasources", "uid", uid, "health"] if uid in self.datasources:
                return self.health or self._health(uid)
            case "POST", ["ds", "query"]:
                return self._query(body)
            case "POST", ["dashboards", "db"] if body["folderUid"] in self.folders:
                if body["dashboard"]["uid"] in self.dashboards and not body.get("overwrite"):
                    return 412, {"message": "it exists already"}
                self.dashboards[body["dashboard"]["uid"]] = body["dashboard"]
            case "GET", ["dashboards", "uid", uid] if uid in self.dashboards:
                return 200, {"dashboard": self.dashboards[uid], "meta": {}}
            case "GET", ["search"]:
                return 200, [{"uid": uid} for uid, d in self.dashboards.items() if request.query["tag"] in d["tags"]]
            case "DELETE", ["dashboards", "uid", uid]:
                del self.dashboards[uid]
            case _:
                return 404, {"message": "Not found"}
        return 200, {"status": "success"}

    def _health(self, uid):
        try:
            DataSource(self.datasources[uid]).series("SHOW measurements")
        except ValueError as error:
            return 400, {"status": "ERROR", "message": f"{error} error reading influxDB"}
        return 200, {"status": "OK", "message": "datasource is working."}

    def _query(self, body):
        (query,) = body["queries"]
        assert query["rawQuery"] and "${" not in query["query"], "the server knows no dashboard's variables"
        source = DataSource(self.datasources[query["datasource"]["uid"]])
        try:
            found = source.series(with_time(query["query"], int(body["from"]), int(body["to"]), query["intervalMs"]))
        except ValueError as error:
            return 400, {"results": {query["refId"]: {"error": str(error), "status": 500}}}
        frames = _table_frames(found) if query.get("resultFormat") == "table" else _time_series_frames(found)
        return 200, {"results": {query["refId"]: {"status": 200, "frames": frames}}}


def _frame(columns):
    def kind(name, values):
        return "time" if name == "Time" else "string" if any(isinstance(value, str) for value in values) else "number"

    fields = [{"name": name, "type": kind(name, values)} for name, values in columns.items()]
    return {"schema": {"fields": fields}, "data": {"values": list(columns.values())}}


def _table_frames(found):
    columns = {}
    for series in found:
        for time_ms, *values in series["values"]:
            row = {"Time": time_ms, **series.get("tags", {}), **dict(zip(series["columns"][1:], values, strict=True))}
            for name, value in row.items():
                columns.setdefault(name, []).append(value)
    return [_frame(columns)] if found else []


def _time_series_frames(found):
    transposed = (list(zip(*series["values"], strict=True)) for series in found)
    return [_frame({"Time": times, "Value": values}) for times, *columns in transposed for values in columns]


def run_dashboard(dashboard, source, span_ns, cell=None, **chosen):
    """The results of all its queries, for this choice of cell and of other variables."""
    values, results, chosen = {}, [], chosen | {"cell": cell}

    def fill(found):
        value = values[found[1]]
        return re.sub(r"[\\^$*+?.()|[\]{}/]", r"\\\g<0>", value) if found[2] == "regex" else value

    def run(holder, query):
        first_ms, last_ms = span_ns[0] // 10**6, span_ns[1] // 10**6 + 1
        text = re.sub(r"\$\{(\w+)(?::(\w+))?\}", fill, query)
        text = with_time(text, first_ms, last_ms, max(1000, (last_ms - first_ms) // holder.get("maxDataPoints", 500)))
        place = f"{dashboard['title']}: {holder.get('title') or holder['name']}"
        found = source.series(text)
        frames = (_time_series_frames if holder.get("type") == "timeseries" else _table_frames)(found)
        columns = [
            {f["name"]: v for f, v in zip(e["schema"]["fields"], e["data"]["values"], strict=True)} for e in frames
        ]
        results.append(Result(place, holder, query, source.rows(text, found), columns))
        return results[-1].rows

    for variable in dashboard["templating"]["list"]:
        if variable["type"] == "query":
            texts = [str(v) for row in run(variable, variable["query"]) for name, v in row.items() if name != "time"]
            values[variable["name"]] = texts[0] if texts else ""
        else:
            values[variable["name"]] = chosen.get(variable["name"]) or variable["current"]["value"]
    for annotation in dashboard["annotations"]["list"]:
        run(annotation, annotation["target"]["query"])
    for panel in dashboard["panels"]:
        for target in panel["targets"]:
            run(panel, target["query"])
    return results


def flaws_in(results, span_ns):
    """By panel, what is wrong with those that have data."""
    by_panel = {}
    for result in (result for result in results if "targets" in result.holder):
        by_panel.setdefault((result.place, result.holder["id"]), []).append(result)
    span_ms = (span_ns[1] - span_ns[0]) // 10**6
    flaws = {
        place: list(flaws_of(own[0].holder, [result.frames for result in own], span_ms))
        for (place, _), own in by_panel.items()
        if any(result.rows for result in own)
    }
    return {place: found for place, found in flaws.items() if found}


def choices(dashboard, name):
    """A selector's values by their labels, parsed from its query as Grafana does."""
    queries = [variable["query"] for variable in dashboard["templating"]["list"] if variable["name"] == name]
    texts = [text.replace(r"\,", ",") for query in queries for text in re.findall(r"(?:\\,|[^,])+", query)]
    pairs = (found.groups() if (found := re.fullmatch(r"(.+)\s:\s(.+)", text)) else (text, text) for text in texts)
    return {label.strip(): value.strip() for label, value in pairs}


def cells_in(dashboard):
    return list(choices(dashboard, "cell").values()) or [None]


def named_columns(result):
    """All that its query selects or groups by, and all that its panel's settings refer to."""
    selected, _, rest = result.query.removeprefix("SELECT ").partition(" FROM ")
    rest = rest.rpartition("$timeFilter")[2] if rest.startswith("(") else rest
    names = {re.findall(r'"([^"]+)"', column)[-1] for column in selected.split(", ")}
    names |= set(re.findall(r'"([^"]+)"', rest.partition(" GROUP BY ")[2]))
    holder = result.holder
    settings = [*holder.get("fieldConfig", {}).get("overrides", ())]
    settings += [axis for series in holder.get("options", {}).get("series", ()) for axis in series.values()]
    # A panel may have a query for each field.
    matched = {setting["matcher"]["options"] for setting in settings}
    others = " ".join(target["query"] for target in holder.get("targets", ()) if target["query"] != result.query)
    names |= {name for name in matched if f'"{name}"' not in others}
    names |= {name for step in holder.get("transformations", ()) for name in step["options"].get("fields", ())}
    # Each group has a query of its own, and Grafana makes its statistics.
    names = {name for name in names if not name.startswith("group_") or f'"{name}"' in result.query}
    if target := holder.get("target"):
        names |= {target["titleColumn"], target["textColumn"], *target["tagsColumn"].split(",")}
    return {"time" if name == "Time" else name for name in names}


def empty_columns(dashboards, source, span_ns):
    """For each query, the columns that have no value for any cell. An answered query has none."""
    missing = {}
    for dashboard in dashboards.values():
        for cell in cells_in(dashboard):
            for result in run_dashboard(dashboard, source, span_ns, cell):
                absent = named_columns(result) - {name for row in result.rows for name in row}
                key = result.place, result.query
                missing[key] = missing.get(key, absent) & absent
    return missing


SELECTED = {"method": "fit", "region": WHOLE_PROFILE, "step_kind": "discharge", "code": "note"}
"""The texts that some panels ask for."""


def made_up(stream: Stream, first_ns: int, value: int) -> Rows:
    """Rows in which every number is `value`, and every text ends in it or is one of SELECTED."""
    columns = {f.name: SELECTED.get(f.name, f"text {value}") if f.kind == "text" else value for f in stream.fields}
    if "comparable" in columns:  # some trends are drawn only of such cycles
        columns["comparable"] = 1
    if stream.revision and "code" in columns:  # a processor writes no notes
        columns["code"] = f"text {value}"
    return stream.conform(Rows(first_ns + np.arange(3) * 10**9, columns))


@contextlib.contextmanager
def writing(campaign, sink_name):
    """Yields a function that gives the campaign's sink a stream's rows."""
    with contextlib.closing(campaign.new_sink(sink_name)) as sink:
        sink.open()
        yield lambda stream, rows: sink.write(stream, Block(stream.topic, 0, rows))
        sink.flush()
