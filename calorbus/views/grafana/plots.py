"""A plugin's `Panel` as a Grafana panel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from calorbus.api import Field, Panel, Stream
from calorbus.processors.ageing.protocols import NOT_WHOLE
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.sinks.influxdb.for_dashboards import any_of
from calorbus.sinks.influxdb.lines import is_tag
from calorbus.sinks.influxdb.server import quoted
from calorbus.views.comparison.quantities import ENTROPY_PROFILE
from calorbus.views.drawing.panels import panels_of
from calorbus.views.grafana import widgets
from calorbus.views.grafana.queries import (
    CHOSEN_METHOD,
    INTERVAL,
    Queries,
    equals,
    is_current,
    is_known,
    some_cycles,
)
from calorbus.views.grafana.rules import BY_METHOD, MOST_CURVES
from calorbus.views.grafana.widgets import TIME, Json, Query, curve_name, label_of, override, unit_id
from calorbus.views.reading.profiles import METHODS
from calorbus.views.wording.labels import field_label

_MOST_CYCLES = 12
_VALUES_IN_A_CYCLE = {"protocol": 1, "method": len(METHODS)}
"""How many values a field that tells curves apart has within one cycle. Any other is taken to have two."""
_NEWEST_ROWS = 20_000
"""InfluxDB stops reading at such a limit only in a query without intervals. With them it would read all the history."""
_NEWEST = f"Only the newest {_NEWEST_ROWS:,} readings in the time range are drawn."
_GREY = {"color": {"mode": "fixed", "fixedColor": "gray"}}
_BAND_EDGE = _GREY | {"custom.lineWidth": 0, "custom.drawStyle": "line", "custom.showPoints": "never"}


@dataclass
class Plot:
    """A panel, and the streams of all the cells that it serves."""

    panel: Panel
    streams: list[Stream]
    per_sample: bool = True
    only: tuple[str, ...] = ()
    """Conditions on the rows to draw."""

    @property
    def fields(self) -> dict[str, Field]:
        """The streams' fields, by name."""
        return {field.name: field for field in self.streams[0].fields}

    @property
    def measurements(self) -> list[str]:
        """The streams' names."""
        return sorted({stream.name for stream in self.streams})

    @property
    def curves_by(self) -> list[str]:
        """The fields whose values each get a curve. Those are left out that would give ever more curves."""
        names = [name for name in self.panel.curves_by if name != self.panel.x]
        if self.per_sample:
            return [name for name in names if name != "cycle"]
        if self.panel.x == "cycle":  # such as the number of a peak; its dots still form a track
            names = [name for name in names if self.fields[name].kind == "text"]
        if "cycle" not in names and self.streams[0].name in BY_METHOD:
            names = [name for name in names if name != "method"]
        # A protocol has spaces, so Grafana may cut a curve's name there. What tells curves apart must come before.
        return sorted(names, key=lambda name: name == "protocol")

    @property
    def by_cycle(self) -> bool:
        """Whether each cycle gets a curve."""
        return "cycle" in self.curves_by and self.fields["cycle"].kind != "text"

    @property
    def by_chosen_method(self) -> bool:
        """Whether the reader chooses one method, since its rows have several and its curves do not part them."""
        return "method" in self.panel.curves_by and "method" not in self.curves_by

    @property
    def is_time_series(self) -> bool:
        """Whether it draws readings over the dashboard's time range. Every other plot fits its axes to its data."""
        return self.per_sample and not self.panel.x and all(is_tag(self.fields[name]) for name in self.curves_by)


def plots_of(campaign: Campaign, streams: Sequence[Stream]) -> list[Plot]:
    """Where each cell has a source of its own for the same fields, they share a plot."""
    plots: dict[object, Plot] = {}
    for stream in streams:
        processor = campaign.registry.classes["processor"][stream.provenance["plugin"]] if stream.revision else None
        per_sample = processor is None or processor.per_sample
        fields = {field.name: field for field in stream.fields}
        for panel in panels_of(campaign, stream):
            shared = replace(panel, title=panel.title.removesuffix(f" ({stream.name})"))
            alone = stream.revision or panel.x or panel.curves_by or panel.std
            key = (repr(shared), *(fields[name].unit for name in panel.y), alone and stream.name)
            plot = plots.setdefault(key, Plot(panel, [], per_sample))
            plot.streams.append(stream)
            plot.panel = shared if plot.measurements[1:] else panel
    return _with_best_profile_first(list(plots.values()))


def _with_best_profile_first(plots: list[Plot]) -> list[Plot]:
    """The best method gets a plot of its own, since the curves of all methods together hide it."""
    for plot in plots:
        if plot.measurements == [ENTROPY_PROFILE.stream] and "method" in plot.curves_by:
            best, meaning = next(iter(METHODS.items()))
            curves_by = [name for name in plot.curves_by if name != "method"]
            note = f"From {meaning}. If this is empty, see the other methods."
            panel = replace(plot.panel, title=f"{plot.panel.title}: {best}", curves_by=curves_by, note=note)
            place = next(at for at, other in enumerate(plots) if other.panel.page == panel.page)
            return [*plots[:place], replace(plot, panel=panel, only=(equals("method", best),)), *plots[place:]]
    return plots


def draw(plot: Plot, queries: Queries, cell: str, gap_s: float) -> Json:
    """`cell` is the condition that chooses the cell."""
    where = [cell, *plot.only, *([is_current(plot.streams[0].name)] if plot.streams[0].revision else [])]
    widget = _time_series(plot, queries, where, gap_s) if plot.is_time_series else _chart(plot, queries, where)
    fields = (plot.fields[name] for name in plot.panel.y)
    about = plot.panel.note or " ".join(
        f"{field_label(each)}: {each.description}." for each in fields if each.description
    )
    is_cut = plot.per_sample and not plot.is_time_series
    return widget | {"description": f"{about} {_NEWEST * is_cut}".strip()}


def _labels(plot: Plot) -> dict[str, str]:
    """What the legend calls each field. Two that would read alike keep their names."""
    labels = {name: field_label(plot.fields[name]) for name in plot.panel.y}
    return labels if len(set(labels.values())) == len(labels) else {name: name for name in labels}


def _bounds(panel: Panel, y: str, std: str) -> dict[str, str]:
    """The columns one standard uncertainty either side of the first field, by name."""
    return {f"{sign}σ": f'{y} {sign} {std} AS "{sign}σ"' for sign in "+-"} if panel.std else {}


def _time_series(plot: Plot, queries: Queries, where: list[str], gap_s: float) -> Json:
    panel, fields = plot.panel, plot.fields
    tags = [name for name, field in fields.items() if is_tag(field)]
    bounds = {} if tags else _bounds(panel, f"mean({quoted(panel.y[0])})", f"mean({quoted(panel.std or '')})")
    columns = [
        f"{'last' if fields[name].kind == 'int' else 'mean'}({quoted(name)}) AS {quoted(label)}"
        for name, label in _labels(plot).items()
    ]
    text = queries.select([*columns, *bounds.values()], plot.measurements, where, [INTERVAL, *tags], "fill(null)")
    alias = " ".join(["$col", *(f"[[tag_{tag}]]" for tag in tags), *(["($m)"] if plot.measurements[1:] else [])])
    points = panel.style == "points"
    widget = widgets.against_time(panel.title, [Query(text, alias)], *_y_axis(plot), points=points, gap_s=gap_s)
    if bounds:
        upper, lower = bounds
        band = {"custom.fillBelowTo": lower, "custom.fillOpacity": 20}
        widget["fieldConfig"]["overrides"] += [override(upper, _BAND_EDGE | band), override(lower, _BAND_EDGE)]
    return widget


def _chart(plot: Plot, queries: Queries, where: list[str]) -> Json:
    """A table for each field, with only the rows that have it. Grafana splits each table into curves."""
    panel, fields, by = plot.panel, plot.fields, plot.curves_by
    where = [*where, *_fewer_curves(plot), *([is_known(panel.x)] if panel.x else [])]
    texts = [_rows_of(plot, queries, [*where, is_known(name)], name) for name in panel.y]
    # Among many curves, two more beside each would hide them all.
    is_clear = not plot.per_sample and not plot.by_cycle and len(by) < 2
    bounds = _bounds(panel, quoted(panel.y[0]), quoted(panel.std or "")) if is_clear else {}
    if bounds and panel.std:
        columns = [*map(quoted, filter(None, [panel.x, *by])), *bounds.values()]
        known = [*where, is_known(panel.y[0]), is_known(panel.std)]
        texts.insert(0, queries.select(columns, plot.measurements, known))  # first, so that they lie behind the values
    title = panel.title + ": ${method}" * plot.by_chosen_method
    drawn, points = [*panel.y, *bounds], panel.style == "points" or panel.x == "cycle"
    widget = widgets.against_field(
        title, list(map(Query, texts)), panel.x or TIME, drawn, *_y_axis(plot), points=points
    )
    overrides = widget["fieldConfig"]["overrides"]
    if panel.x:
        x_axis = {"unit": unit_id(fields[panel.x].unit), "custom.axisLabel": field_label(fields[panel.x])}
        overrides.append(override(panel.x, x_axis))
    values = [f"{name}=" * (fields[name].kind != "text") + label_of(name) for name in by]
    for name, label in _labels(plot).items():
        overrides.append(override(name, {"displayName": curve_name(label * (len(panel.y) > 1 or not by), *values)}))
    faint = {"custom.pointSize.fixed": 2} if panel.x else {"custom.show": "lines", "custom.lineWidth": 1}
    overrides += [override(name, {"displayName": curve_name(name, *values), **_GREY, **faint}) for name in bounds]
    widgets.split_by(widget, by)
    return widget


def _fewer_curves(plot: Plot) -> list[str]:
    """Conditions that keep the number of curves from growing with the campaign."""
    by = plot.curves_by
    if plot.by_cycle:
        in_a_cycle = len(plot.panel.y) * math.prod(_VALUES_IN_A_CYCLE.get(name, 2) for name in by if name != "cycle")
        # The reader may add one cycle.
        return [some_cycles(plot.streams[0].name, max(min(MOST_CURVES // in_a_cycle - 1, _MOST_CYCLES), 2))]
    whole = [f'"protocol" !~ /^{any_of(NOT_WHOLE)}$/'] if "protocol" in by and by[1:] else []
    return [*whole, *[CHOSEN_METHOD] * plot.by_chosen_method]


def _rows_of(plot: Plot, queries: Queries, where: list[str], y: str) -> str:
    names = list(dict.fromkeys(filter(None, [plot.panel.x, y, *plot.curves_by])))
    ending = f"ORDER BY time DESC LIMIT {_NEWEST_ROWS}" * plot.per_sample
    return queries.select(list(map(quoted, names)), plot.measurements, where, ending=ending)


def _y_axis(plot: Plot) -> tuple[str, str]:
    """The unit, and a label without it: Grafana writes the unit, which it may rescale, at each tick."""
    fields = [plot.fields[name] for name in plot.panel.y]
    return fields[0].unit, field_label(fields[0]) if len(fields) == 1 else ""
