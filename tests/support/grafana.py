"""Does with a dashboard what Grafana does: fills in its macros, and runs its queries on a real InfluxDB."""

import contextlib
import re
from typing import NamedTuple

import numpy as np

from calorbus.api import Block, Rows
from calorbus.bus.streams import Stream


class Result(NamedTuple):
    place: str
    holder: dict
    """The panel, variable or annotation."""
    query: str
    rows: list


def run_dashboard(dashboard, server, database, span_ns, cell=None):
    """The results of all its queries, for this choice of cell."""
    values, results = {}, []

    def fill(found):
        value = values[found[1]]
        return re.sub(r"[\\^$*+?.()|[\]{}/]", r"\\\g<0>", value) if found[2] == "regex" else value

    def run(holder, query):
        first_ms, last_ms = span_ns[0] // 10**6, span_ns[1] // 10**6 + 1
        text = re.sub(r"\$\{(\w+)(?::(\w+))?\}", fill, query)
        text = text.replace("$timeFilter", f"time >= {first_ms}ms and time <= {last_ms}ms")
        text = text.replace("$__interval", f"{max(1000, (last_ms - first_ms) // holder.get('maxDataPoints', 500))}ms")
        place = f"{dashboard['title']}: {holder.get('title') or holder['name']}"
        results.append(Result(place, holder, query, server.query(text, database)))
        return results[-1].rows

    for variable in dashboard["templating"]["list"]:
        if variable["type"] == "query":
            texts = [v for row in run(variable, variable["query"]) for v in row.values() if isinstance(v, str)]
            values[variable["name"]] = texts[0] if texts else ""
        else:
            values[variable["name"]] = cell if variable["name"] == "cell" else variable["current"]["value"]
    for annotation in dashboard["annotations"]["list"]:
        run(annotation, annotation["target"]["query"])
    for panel in dashboard["panels"]:
        for target in panel["targets"]:
            run(panel, target["query"])
    return results


def cells_in(dashboard):
    """The selector's choices, parsed from its query as Grafana does."""
    for variable in dashboard["templating"]["list"]:
        if variable["name"] == "cell":
            return [text.replace(r"\,", ",").strip() for text in re.findall(r"(?:\\,|[^,])+", variable["query"])]
    return [None]


def named_columns(result):
    """All that its query selects or groups by, and all that its panel's settings refer to."""
    selected, _, rest = result.query.removeprefix("SELECT ").partition(" FROM ")
    names = {re.findall(r'"([^"]+)"', column)[-1] for column in selected.split(", ")}
    names |= set(re.findall(r'"([^"]+)"', rest.partition(" GROUP BY ")[2]))
    holder = result.holder
    settings = [*holder.get("fieldConfig", {}).get("overrides", ())]
    settings += [axis for series in holder.get("options", {}).get("series", ()) for axis in series.values()]
    names |= {setting["matcher"]["options"] for setting in settings}
    names |= {name for step in holder.get("transformations", ()) for name in step["options"].get("fields", ())}
    if target := holder.get("target"):
        names |= {target["textColumn"], *target["tagsColumn"].split(",")}
    return {"time" if name == "Time" else name for name in names}


def empty_columns(dashboards, server, database, span_ns):
    """For each query, the columns that have no value for any cell. An answered query has none."""
    missing = {}
    for dashboard in dashboards:
        for cell in cells_in(dashboard):
            for result in run_dashboard(dashboard, server, database, span_ns, cell):
                absent = named_columns(result) - {name for row in result.rows for name in row}
                key = result.place, result.query
                missing[key] = missing.get(key, absent) & absent
    return missing


def made_up(stream: Stream, first_ns: int, value: int) -> Rows:
    """Rows in which every number is `value`, and every text ends in it."""
    columns = {f.name: f"text {value}" if f.kind == "text" else value for f in stream.fields}
    return stream.conform(Rows(first_ns + np.arange(3) * 10**9, columns))


@contextlib.contextmanager
def writing(campaign, sink_name):
    """Yields a function that gives the campaign's sink a stream's rows."""
    with contextlib.closing(campaign.new_sink(sink_name)) as sink:
        sink.open()
        yield lambda stream, rows: sink.write(stream, Block(stream.topic, 0, rows))
        sink.flush()
