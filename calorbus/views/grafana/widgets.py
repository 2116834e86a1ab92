"""Grafana's JSON for a plot against time, a plot of one field against another, and a table."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

Json = dict[str, Any]
TIME = "Time"
"""What Grafana calls a result's column of times."""

# Without a version, Grafana takes an XY chart's options for the old format and breaks them in converting.
_PLUGIN_VERSION = "11.6.0"
_UNITS = {"V": "volt", "A": "amp", "W": "watt", "°C": "celsius", "Ω": "ohm", "Hz": "hertz", "s": "s", "": "none"}
_OPTIONS = {
    "legend": {"showLegend": True, "displayMode": "list", "placement": "bottom", "calcs": []},
    "tooltip": {"mode": "single", "sort": "none"},
}


class Query(NamedTuple):
    """One of a panel's queries."""

    text: str
    alias: str | None = None
    """What to call each curve. Without it, the result is one table."""


def unit_id(unit: str) -> str:
    """Grafana rescales the units that it knows (0.002 W to 2 mW), and appends the others as they are."""
    return _UNITS.get(unit, f"suffix: {unit}")


def override(name: str, properties: Mapping[str, Any]) -> Json:
    """Sets properties of the field with this name."""
    return {**_named(name), "properties": [{"id": key, "value": value} for key, value in properties.items()]}


def split_by(widget: Json, names: Sequence[str]) -> None:
    """Make a curve for each value of these columns, and label it with them."""
    options = {"fields": list(names), "keepFields": False, "naming": {"asLabels": True}}
    # The transformation keeps only the first table that it is given, so each query needs one of its own.
    widget.setdefault("transformations", []).extend(
        {"id": "partitionByValues", "options": options, "filter": {"id": "byRefId", "options": target["refId"]}}
        for target in (widget["targets"] if names else ())
    )


def curve_name(*parts: str) -> str:
    """One word, since an XY chart cuts off the first and last words that it takes its curves' names to share."""
    return "/".join("-".join(part.split()) for part in parts if part)


def label_of(column: str) -> str:
    """In a curve's name, the value of a column that it was split by."""
    return f"${{__field.labels.{column}}}"


def colours(by_value: Mapping[str, tuple[str, str]]) -> Json:
    """The properties of a table's column whose values each have a text and a colour."""
    options = {value: {"text": text, "color": colour} for value, (text, colour) in by_value.items()}
    return {"mappings": [{"type": "value", "options": options}], "custom.cellOptions": {"type": "color-text"}}


def link(title: str, kind: str, **more: Any) -> Json:
    """A link from a dashboard or a table."""
    flags = dict.fromkeys(("asDropdown", "targetBlank", "includeVars", "keepTime"), False)
    return {"title": title, "type": kind, "icon": "", "tooltip": "", "tags": [], **flags, **more}


def against_time(title: str, queries: Sequence[Query], unit: str, label: str, *, points: bool, gap_s: float) -> Json:
    """Lines break where rows are more than `gap_s` apart."""
    custom = {
        "drawStyle": "points" if points else "line",
        "showPoints": "always" if points else "auto",
        "spanNulls": gap_s * 1000,
        "axisLabel": label,
    }
    return _widget("timeseries", title, queries, _OPTIONS, {"unit": unit_id(unit), "custom": custom})


def against_field(
    title: str, queries: Sequence[Query], x: str, y: Sequence[str], unit: str, label: str, *, points: bool
) -> Json:
    """An XY chart of the columns `y` against the column `x`. It draws a null as 0, so no query may return one.

    With `TIME` as `x`, the axis fits the data. That of a time series always spans the dashboard's range.
    """
    # With no `y`, every other number in the result is a curve.
    options = {**_OPTIONS, "mapping": "auto", "series": [{"x": _named(x)} | ({} if y[1:] else {"y": _named(y[0])})]}
    # Lines are drawn as small dots: this chart cannot break one, and would join across a gap or two runs of a curve.
    custom = {"show": "points", "pointSize": {"fixed": 6 if points else 3}, "axisLabel": label}
    widget = _widget("xychart", title, queries, options, {"unit": unit_id(unit), "custom": custom})
    if x == TIME:
        conversion = {"targetField": TIME, "destinationType": "number"}
        widget["transformations"] = [{"id": "convertFieldType", "options": {"conversions": [conversion]}}]
        widget["fieldConfig"]["overrides"].append(
            override(TIME, {"unit": "time:D MMM HH:mm", "custom.axisLabel": "Date"})
        )
    return widget


def table(
    title: str, query: str | list[str], columns: Mapping[str, Mapping[str, Any]], sort_by: str | None = None
) -> Json:
    """`columns` gives the properties of those that need any. `sort_by` puts the highest first."""
    options = {"frameIndex": 0, "showHeader": True, "cellHeight": "sm"}
    sorting = {"sortBy": [{"displayName": sort_by, "desc": True}]} if sort_by else {}
    queries = [Query(query)] if isinstance(query, str) else list(map(Query, query))
    widget = _widget("table", title, queries, options | sorting, {"custom": {"align": "left", "inspect": True}})
    widget["fieldConfig"]["overrides"] += [override(name, properties) for name, properties in columns.items()]
    return widget | ({"transformations": [{"id": "merge", "options": {}}]} if queries[1:] else {})


def _named(name: str) -> Json:
    return {"matcher": {"id": "byName", "options": name}}


def _widget(kind: str, title: str, queries: Sequence[Query], options: Json, defaults: Json) -> Json:
    targets = [
        {"refId": f"Q{number}", "rawQuery": True, "query": query.text}
        | ({"resultFormat": "time_series", "alias": query.alias} if query.alias else {"resultFormat": "table"})
        for number, query in enumerate(queries, 1)
    ]
    return {
        "type": kind,
        "title": title,
        "pluginVersion": _PLUGIN_VERSION,
        "targets": targets,
        "options": options,
        "fieldConfig": {"defaults": {"color": {"mode": "palette-classic"}, **defaults}, "overrides": []},
    }
