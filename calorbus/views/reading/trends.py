"""The newest straight lines of the `trends` stream and its parts."""

from calorbus.views.parts import Trend
from calorbus.views.reading.cell_view import CellView


def trends_of(view: CellView, newest_rows: int | None = None) -> dict[tuple[str, str], Trend]:
    """By protocol and quantity; from all rows, or from only so many of the newest."""
    trends = {}
    for stream in (each for each in view.catalogue if each.name == "trends" and view.length(each)):
        rows = view.newest(stream, newest_rows) if newest_rows else view.rows(stream)
        from_cycle = stream.provenance.get("settings", {}).get("from_cycle", 1)
        newest = {key: row for row, key in enumerate(zip(rows["protocol"], rows["quantity"], strict=True))}
        for key, row in newest.items():
            intercept, slope, cycle = (float(rows[name][row]) for name in ("intercept", "slope_per_cycle", "cycle"))
            trends[key] = Trend(intercept, slope, from_cycle, cycle)
    return trends
