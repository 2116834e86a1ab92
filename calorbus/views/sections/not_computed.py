"""Results that are missing, each with its reason."""

from collections.abc import Iterator

import numpy as np

from calorbus.api import Rows
from calorbus.views.parts import Paragraph, Part, Table
from calorbus.views.reading.cell_view import CellView
from calorbus.views.wording.labels import stream_label
from calorbus.views.wording.missing_results import plan_of, shortfalls

PAGE = "Not computed"
PAGES = (PAGE,)
_SHORTEST_REST_S = 290.0


def parts(view: CellView) -> Iterator[Part]:
    """What the data rule out, what was asked for and is missing, and what nobody asked for."""
    if view.length("cycles"):
        yield from _without_rests(view)
    plan = plan_of(view)
    found = shortfalls(view, plan)
    if found:
        rows = [[stream_label(lack.stream) + ("" if lack.whole else " (in part)"), lack.why] for lack in found.values()]
        yield Table("What could not be computed, and why", [], rows, page=PAGE)
    unasked = [[stream_label(name), why] for name, why in plan.off.items() if name not in (*found, *view.streams)]
    if unasked:
        yield Table("What is not switched on", [], unasked, page=PAGE, folded=bool(found))


class _LongestRest:
    def __init__(self) -> None:
        self.seconds = 0.0
        self._loaded_ns: int | None = None

    def add(self, rows: Rows) -> None:
        first_ns = self._loaded_ns or rows.time_ns[0]
        loaded_ns = np.maximum.accumulate(np.where(rows["direction"] != 0, rows.time_ns, first_ns))
        self.seconds = max(self.seconds, float((rows.time_ns - loaded_ns).max()) / 1e9)
        self._loaded_ns = int(loaded_ns[-1])


def _without_rests(view: CellView) -> Iterator[Part]:
    if view.digest("state", _LongestRest).seconds >= _SHORTEST_REST_S:
        return
    text = (
        "This cell never rests for five minutes, so there is no relaxed voltage and there are no GITT overpotentials."
    )
    has_temperature = view.holder("surface_degC") or view.holder("internal_degC")
    if has_temperature and "heat_W" not in view.summary("heat").known:
        ambient = "" if view.holder("ambient_degC") else ", and no ambient sensor shows what it cools towards"
        text += (
            f" The cycling alone gave no thermal model{ambient}. That rules out heat and its reversible part, entropy"
            " profiles with their fingerprint and half-cell fit, dQ/dU_H, and a twin, unless the cell has a `thermal`"
            " table. Capacities, energies, ΔV, peak temperatures and dQ/dV are not affected."
        )
    yield Paragraph(text, title="What cycling without rests rules out", page=PAGE)
