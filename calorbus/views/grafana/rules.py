"""What a panel's queries must return for Grafana to draw it well. `grafana verify` and the tests both ask here."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from calorbus.views.comparison.quantities import CURVES, TRENDS
from calorbus.views.grafana.queries import CHOSEN_CELL, measurements_in
from calorbus.views.grafana.widgets import TIME, Json

Frame = Mapping[str, Sequence[Any]]
"""A table of a query's result, by column. A value that is not known is None."""
MOST_CURVES = 24
"""For one cell. With more, the legend is larger than the plot and colours repeat."""
BY_METHOD = {quantity.stream for quantity in (*TRENDS, *CURVES) if quantity.by_method}
"""The streams whose rows come from several methods of finding the entropy."""
_LEAST_FILL = 0.25
_OWN_FAULT = "This is a fault in calorbus; the report shows these results rightly."


class Flaw(NamedTuple):
    """What is wrong with a panel. It is a fault if the panel misleads, and not if it is only hard to read."""

    text: str
    is_fault: bool


def flaws_of(panel: Json, answers: Sequence[Sequence[Frame]], span_ms: int) -> Iterator[Flaw]:
    """`answers` has the result of each of the panel's queries, over a time range of this length."""
    if panel["type"] == "table":
        return
    frames = [frame for answer in answers for frame in answer]
    queries = [target["query"] for target in panel["targets"]]
    splits = (step for step in panel.get("transformations", ()) if step["id"] == "partitionByValues")
    by: list[str] = next((step["options"]["fields"] for step in splits), [])
    if panel["type"] == "xychart" and any(None in values for frame in frames for values in frame.values()):
        yield Flaw(f"Values that are not known would be drawn as 0. {_OWN_FAULT}", is_fault=True)
    of_any_method = (query for query in queries if '"method" =' not in query and "method" not in by)
    if any(BY_METHOD.intersection(measurements_in(query)) for query in of_any_method):
        yield Flaw(f"A curve would mix the results of several methods. {_OWN_FAULT}", is_fault=True)
    if _most_curves(panel, frames, by, is_of_one_cell=CHOSEN_CELL in queries[0]) > MOST_CURVES:
        yield Flaw(f"One cell has more than {MOST_CURVES} curves. Choose a shorter time range.", is_fault=False)
    if panel["type"] == "timeseries" and _filled_ms(frames) < _LEAST_FILL * span_ms:
        yield Flaw("The data fill less than a quarter of the time axis. Zoom in on them.", is_fault=False)


def _most_curves(panel: Json, frames: Sequence[Frame], by: Sequence[str], *, is_of_one_cell: bool) -> int:
    if panel["type"] == "timeseries":  # each frame is a curve
        return len(frames) * is_of_one_cell
    x = panel["options"]["series"][0]["x"]["matcher"]["options"]
    counts: Counter[str] = Counter()
    for frame in (frame for frame in frames if is_of_one_cell or "cell" in by):
        drawn = frame.keys() - {TIME, x, *by}
        for values in set(zip(*(frame[name] for name in by), strict=True)) or {()}:
            counts[dict(zip(by, values, strict=False)).get("cell", "")] += len(drawn)
    return max(counts.values(), default=0)


def _filled_ms(frames: Sequence[Frame]) -> float:
    """From the first value to the last."""
    columns = ((frame[TIME], values) for frame in frames for name, values in frame.items() if name != TIME)
    times = [ms for times, values in columns for ms, value in zip(times, values, strict=True) if value is not None]
    return max(times, default=0) - min(times, default=0)
