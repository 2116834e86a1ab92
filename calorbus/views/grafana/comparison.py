"""The panels that compare cells, one by one or as groups. `views.comparison.quantities` says what is compared."""

from collections.abc import Sequence
from dataclasses import replace

from calorbus.api import Stream
from calorbus.processors.ageing.protocols import NOT_WHOLE
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.sinks.influxdb.for_dashboards import any_of
from calorbus.sinks.influxdb.server import quoted
from calorbus.views.comparison.quantities import AXES, CURVES, HEALTH, TRENDS, Quantity, sensor_trends
from calorbus.views.grafana import selectors, widgets
from calorbus.views.grafana.queries import (
    CHOSEN_CELLS,
    CHOSEN_METHOD,
    EACH_MINUTE,
    Queries,
    each,
    equals,
    from_result,
    is_known,
    only_newest,
)
from calorbus.views.grafana.widgets import TIME, Json, Query, curve_name, label_of, override

_FIRST_WHOLE_CYCLE = "2"
_COLOURS = ("blue", "orange", "green", "red", "purple", "yellow")
_STATISTICS = {"mean": "mean", "min": "lowest", "max": "highest"}
_CHECK_UPS = "Check-ups at other rates are drawn too, and stand apart."
_IS_COMPARABLE = '"comparable" = 1'
_THROUGHPUT = "throughput"
_COUNTED = "Throughput counts from the start of the time range, without the half-cycles that have a gap."
_SPREAD = "Large dots are the mean of a group's cells, and small dots its lowest and highest cell."


class Comparison:
    """Of the quantities that at least two of the campaign's cells have."""

    def __init__(self, campaign: Campaign, streams: Sequence[Stream], queries: Queries) -> None:
        self._campaign, self._streams, self._queries = campaign, streams, queries
        quantities = (*TRENDS, *sensor_trends(streams), *CURVES)
        self._quantities = [quantity for quantity in quantities if len(self._cells_with(quantity)) > 1]
        self.stream_names = sorted({quantity.stream for quantity in self._quantities})

    def variables(self) -> list[Json]:
        """What the reader chooses."""
        return [
            selectors.some_cells(self._campaign),
            selectors.text_box("cycle", "Curves at cycle", _FIRST_WHOLE_CYCLE),
            selectors.method(),
        ]

    def of_cells(self) -> list[Json]:
        """A colour for each cell. The trends are drawn against the cycle, the throughput and the date."""
        trends = [quantity for quantity in self._quantities if not quantity.x]
        return [
            *map(self._cells, self._quantities),
            *(self._cells_by_throughput(quantity) for quantity in trends if quantity.stream == HEALTH.stream),
            *map(self._cells_over_time, trends),
        ]

    def of_groups(self) -> list[Json]:
        """A colour for each group; no panels without groups."""
        grouped = {cell for cells in self._campaign.groups.values() for cell in cells}
        return [self._groups(quantity) for quantity in self._quantities if grouped & self._cells_with(quantity)]

    def _cells_with(self, quantity: Quantity) -> set[str]:
        derived = (stream for stream in self._streams if stream.revision and stream.name == quantity.stream)
        return {stream.cell for stream in derived if stream.field_names >= set(quantity.fields)}

    def _cells(self, quantity: Quantity) -> Json:
        query = self._select(quantity, [_x(quantity)], quantity.key, [], ["cell"])
        return _by_cell(_chart(quantity, [query], [quantity.key], ""), quantity.key)

    def _cells_by_throughput(self, quantity: Quantity) -> Json:
        """Every cycle adds to the throughput. Only a whole one has an efficiency, which hides the others' values."""
        throughput = " + ".join(f'cumulative_sum(sum("{side}_Ah"))' for side in ("charge", "discharge"))
        value = quantity.formula(lambda name: f"last({quoted(name)})")
        if_whole = f'{value} + 0 * last("coulombic_efficiency")'
        columns = [f"{throughput} AS {quoted(_THROUGHPUT)}", f"{if_whole} AS {quoted(quantity.key)}"]
        columns += each("last", ["comparable"]) * quantity.needs_like_cycles
        where = [CHOSEN_CELLS, only_newest(quantity.stream)]
        every = self._queries.select(columns, [quantity.stream], where, [EACH_MINUTE, "cell"], "fill(none)")
        names = (_THROUGHPUT, quantity.key)
        drawn = [*map(is_known, names), *[_IS_COMPARABLE] * quantity.needs_like_cycles]
        query = from_result(list(map(quoted, names)), every, drawn, ["cell"])
        widget = _chart(_against(quantity, "throughput"), [Query(query)], [quantity.key], _COUNTED, _THROUGHPUT)
        return _by_cell(widget, quantity.key)

    def _cells_over_time(self, quantity: Quantity) -> Json:
        query = self._select(quantity, [], quantity.key, [], ["cell"])
        return _by_cell(_chart(_against(quantity, "date"), [query], [quantity.key], "", TIME), quantity.key)

    def _groups(self, quantity: Quantity) -> Json:
        """InfluxQL cannot group by a number, so Grafana takes the means: only of rows that are alike."""
        alike = [] if quantity.x else ["protocol"]
        rules: Json = {name: {"operation": "groupby", "aggregations": []} for name in (_x(quantity), *alike)}
        queries, overrides, drawn = [], [], []
        for number, (group, cells) in enumerate(self._campaign.groups.items()):
            if self._cells_with(quantity).isdisjoint(cells):
                continue
            column = f"group_{number + 1}"
            queries.append(self._select(quantity, [_x(quantity)], column, [f'"cell" =~ /^{any_of(cells)}$/'], alike))
            rules[column] = {"operation": "aggregate", "aggregations": list(_STATISTICS)}
            for statistic, word in _STATISTICS.items():
                drawn.append(f"{column} ({statistic})")
                look = {
                    "displayName": curve_name(selectors.as_label(group), word),
                    "color": {"mode": "fixed", "fixedColor": _COLOURS[number % len(_COLOURS)]},
                    "custom.pointSize.fixed": 6 if statistic == "mean" else 2,
                }
                overrides.append(override(drawn[-1], look))
        widget = _chart(quantity, queries, drawn, _SPREAD)
        widget["fieldConfig"]["overrides"] += overrides
        return widget | {"transformations": [{"id": "groupBy", "options": {"fields": rules}}]}

    def _select(self, quantity: Quantity, x: list[str], column: str, more: list[str], by: list[str]) -> Query:
        where = [CHOSEN_CELLS, *more, only_newest(quantity.stream), *map(is_known, quantity.fields)]
        where += [equals(tag, value) for tag, value in quantity.only.items()]
        where += [CHOSEN_METHOD] * quantity.by_method
        if quantity.x:
            where.append('"cycle" = ${cycle}')
        else:
            where.append(f'"protocol" !~ /^{any_of(NOT_WHOLE)}$/')
        if quantity.needs_like_cycles:
            where.append(_IS_COMPARABLE)
        columns = [*map(quoted, x), f"{quantity.formula(quoted)} AS {quoted(column)}"]
        return Query(self._queries.select(columns, [quantity.stream], where, by))


def _against(quantity: Quantity, axis: str) -> Quantity:
    return replace(quantity, title=f"{quantity.title} by {axis}", name=quantity.name or quantity.title)


def _x(quantity: Quantity) -> str:
    return quantity.x or "cycle"


def _chart(quantity: Quantity, queries: list[Query], drawn: list[str], remark: str, axis: str = "cycle") -> Json:
    """`axis` is for a trend; a curve has its own."""
    title = f"{quantity.title} at cycle ${{cycle}}" if quantity.x else quantity.title
    title += ": ${method}" * quantity.by_method
    x, label = quantity.x or axis, quantity.name or quantity.title
    widget = widgets.against_field(title, queries, x, drawn, quantity.unit, label, points=not quantity.x)
    if x != TIME:
        x_axis = {"unit": "none", "custom.axisLabel": quantity.x_label or AXES[axis]}
        widget["fieldConfig"]["overrides"].append(override(x, x_axis))
    sentences = [quantity.note, remark, "" if quantity.x else _CHECK_UPS]
    return widget | {"description": " ".join(filter(None, sentences))}


def _by_cell(widget: Json, column: str) -> Json:
    widget["fieldConfig"]["overrides"].append(override(column, {"displayName": label_of("cell")}))
    widgets.split_by(widget, ["cell"])
    return widget
