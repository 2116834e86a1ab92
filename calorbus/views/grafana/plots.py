"""A plugin's `Panel` as a Grafana panel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from calorbus.api import Field, Panel, Stream
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.sinks.influxdb.lines import is_tag
from calorbus.sinks.influxdb.server import quoted
from calorbus.views.comparison.quantities import ENTROPY_PROFILE
from calorbus.views.drawing.panels import panels_of
from calorbus.views.grafana import widgets
from calorbus.views.grafana.queries import CHOSEN_CYCLES, INTERVAL, Queries, each, equals, is_current, is_known
from calorbus.views.grafana.widgets import Json, Query, override, unit_id
from calorbus.views.reading.profiles import METHODS
from calorbus.views.wording.labels import field_label

_CURVE_POINTS = 20_000
_FAINT = {"color": {"mode": "fixed", "fixedColor": "gray"}, "custom.lineWidth": 0}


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
        """The fields whose values each get a curve."""
        return [name for name in self.panel.curves_by if name != self.panel.x]

    @property
    def by_cycle(self) -> bool:
        """Whether each cycle gets a curve."""
        return "cycle" in self.curves_by and self.fields["cycle"].kind != "text"


def plots_of(campaign: Campaign, streams: Sequence[Stream]) -> list[Plot]:
    """Where each cell has a source of its own for the same fields, they share a plot."""
    plots: dict[object, Plot] = {}
    for stream in streams:
        per_sample = not stream.revision or campaign.registry.classes["processor"][stream.name].per_sample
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
    widget = (_curves if plot.panel.x or plot.curves_by else _history)(plot, queries, where, gap_s)
    descriptions = [
        f"{name}: {plot.fields[name].description}." for name in plot.panel.y if plot.fields[name].description
    ]
    return widget | {"description": plot.panel.note or " ".join(descriptions)}


def _bounds(panel: Panel, function: str) -> dict[str, str]:
    """The columns one standard uncertainty either side of the first field, by name."""
    if not panel.std:
        return {}
    y, std = (f"{function}({quoted(name)})" if function else quoted(name) for name in (panel.y[0], panel.std))
    return {f"{panel.y[0]} {sign} σ": f'{y} {sign} {std} AS "{panel.y[0]} {sign} σ"' for sign in "+-"}


def _history(plot: Plot, queries: Queries, where: list[str], gap_s: float) -> Json:
    panel, fields = plot.panel, plot.fields
    tags = [name for name, field in fields.items() if is_tag(field)]
    bounds = _bounds(panel, "mean" if plot.per_sample else "")
    if plot.per_sample:
        columns = [each("last" if fields[name].kind == "int" else "mean", [name])[0] for name in panel.y]
        text = queries.select([*columns, *bounds.values()], plot.measurements, where, [INTERVAL, *tags], "fill(null)")
    else:
        text = queries.select([*map(quoted, panel.y), *bounds.values()], plot.measurements, where, tags)
    alias = " ".join(["$col", *(f"[[tag_{tag}]]" for tag in tags), *(["($m)"] if plot.measurements[1:] else [])])
    points = panel.style == "points" or not plot.per_sample
    widget = widgets.against_time(panel.title, [Query(text, alias)], *_y_axis(plot), points=points, gap_s=gap_s)
    if bounds and not tags:
        upper, lower = bounds
        band = {"custom.fillBelowTo": lower, "custom.fillOpacity": 20}
        widget["fieldConfig"]["overrides"] += [override(upper, _FAINT | band), override(lower, _FAINT)]
    return widget


def _curves(plot: Plot, queries: Queries, where: list[str], gap_s: float) -> Json:
    """One table, which Grafana splits into curves. Two columns of a time series cannot be plotted together."""
    panel, fields, by = plot.panel, plot.fields, plot.curves_by
    names = list(dict.fromkeys(filter(None, [panel.x, *panel.y, *by])))
    # With a curve for each cycle, two more beside each would hide them all.
    bounds = {} if plot.by_cycle else _bounds(panel, "last" if plot.per_sample else "")
    where = [*where, "(" + " OR ".join(map(is_known, panel.y)) + ")", *([is_known(panel.x)] if panel.x else [])]
    where += [CHOSEN_CYCLES] if plot.by_cycle else []
    if plot.per_sample:  # one real row from each interval: a mean could span two steps or cycles
        columns = each("last", [name for name in names if not is_tag(fields[name])])
        groups = [INTERVAL, *(name for name in names if is_tag(fields[name]))]
        text = queries.select([*columns, *bounds.values()], plot.measurements, where, groups, "fill(none)")
    else:
        text = queries.select([*map(quoted, names), *bounds.values()], plot.measurements, where)
    drawn, points = [*panel.y, *bounds], panel.style == "points"
    if panel.x:
        widget = widgets.against_field(panel.title, [Query(text)], panel.x, drawn, *_y_axis(plot), points=points)
        x_axis = {"unit": unit_id(fields[panel.x].unit), "custom.axisLabel": field_label(fields[panel.x])}
        widget["fieldConfig"]["overrides"].append(override(panel.x, x_axis))
    else:  # a table has no empty rows to break a line at
        widget = widgets.against_time(panel.title, [Query(text)], *_y_axis(plot), points=True, gap_s=gap_s)
    labels = [("" if fields[name].kind == "text" else f"{name} ") + f"${{__field.labels.{name}}}" for name in by]
    for name in drawn:
        legend = ", ".join([name] * (len(drawn) > 1 or not by) + labels)
        faint = {"color": _FAINT["color"], "custom.pointSize.fixed": 2} if name in bounds else {}
        widget["fieldConfig"]["overrides"].append(override(name, {"displayName": legend, **faint}))
    if by:
        widget["transformations"] = [widgets.split_by(by)]
    return widget | ({"maxDataPoints": _CURVE_POINTS} if plot.per_sample else {})


def _y_axis(plot: Plot) -> tuple[str, str]:
    """The unit, and a label without it: Grafana writes the unit, which it may rescale, at each tick."""
    fields = [plot.fields[name] for name in plot.panel.y]
    return fields[0].unit, field_label(fields[0]) if len(fields) == 1 else ""
