"""The comparison's figures: single cells, or each group's mean with its spread.

with Snapshot(campaign.data_dir) as snapshot:
    study = Study([CellView(campaign, snapshot, cell) for cell in campaign.cells])
    figures = [*trend_figures(study, "cycle", by_group=True), *curve_figures(study, study.shared_cycle())]
"""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from calorbus.runtime.events import SYSTEM
from calorbus.views.comparison.quantities import AXES, CURVES, DQDUH, DQDV, Quantity
from calorbus.views.comparison.study import Compared, Series, Study, group_mean
from calorbus.views.drawing.thinning import broken
from calorbus.views.parts import Curve, Figure, Mark
from calorbus.views.reading.profiles import METHODS
from calorbus.views.wording.labels import listed
from calorbus.views.wording.verdict import FEWEST_TREND_CYCLES

MOST_NAMED_CELLS = 12
_MOST_MARKED_POINTS = 15
_SAME_START_NS = 3600 * 10**9
_NO_GROUP = "no group"


def trend_figures(
    study: Study, axis: str = "cycle", *, by_group: bool = False, of: Sequence[Quantity] | None = None
) -> Iterator[Figure]:
    """A figure for each of the trends that some cell has for three cycles, against one of `AXES`."""
    for quantity in study.trend_quantities if of is None else of:
        compared = study.trends(quantity, axis)
        enough = {cell: series for cell, series in compared.series.items() if len(series.x) >= FEWEST_TREND_CYCLES}
        if enough:
            marks = list(_note_marks(study)) if axis == "time" else []
            yield _figure(study, quantity, compared._replace(series=enough), AXES[axis], by_group, marks=marks)


def curve_figures(
    study: Study, cycle: int | None, *, by_group: bool = False, of: Sequence[Quantity] = CURVES
) -> Iterator[Figure]:
    """A figure for each quantity of `CURVES` at a cycle. dQ/dV stands in where no cell has dQ/dU_H."""
    drawn = []
    for quantity in of:
        if cycle is None or (quantity is DQDV and DQDUH in drawn):
            continue
        compared = study.curves(quantity, cycle)
        if not compared.series:
            continue
        drawn.append(quantity)
        others = [f"{cell} (cycle {each.cycle})" for cell, each in compared.series.items() if each.cycle != cycle]
        nearest = f" The nearest cycle stands in for {listed(others)}." if others else ""
        rough = [cell for cell, each in compared.series.items() if (study.graded(cell, "rough") == each.cycle).any()]
        doubt = f" The profile is rough for {listed(rough)}." if rough and quantity.by_method else ""
        yield _figure(study, quantity, compared, quantity.x_label, by_group, lead=f"Cycle {cycle}.{nearest}{doubt}")


def _figure(
    study: Study,
    quantity: Quantity,
    compared: Compared,
    x_label: str,
    by_group: bool,
    lead: str = "",
    marks: Sequence[Mark] = (),
) -> Figure:
    notes = [lead, quantity.note]
    if compared.method:
        notes.append(f"From {METHODS.get(compared.method, compared.method)}.")
    if compared.std > 0:
        notes.append(f"A cell's own standard uncertainty is typically {compared.std:.2g} {quantity.unit}.")
    absent = [cell for cell in study.views if cell not in compared.series]
    if absent:
        notes.append(f"Too little usable data to show {listed(absent)}.")
    by_group = by_group and bool(study.groups)
    curves = list(_group_curves(study, compared) if by_group else _cell_curves(study, compared))
    if by_group and any(np.isnan(curve.y).any() for curve in curves):
        notes.append("A line breaks where the number of cells changes.")
    note = " ".join(filter(None, notes))
    return Figure(quantity.title, curves, x_label, quantity.label, note=note, marks=marks, spread=by_group)


def _cell_curves(study: Study, compared: Compared) -> Iterator[Curve]:
    """A cell has the same look in every figure: its group's colour and a dash of its own, or a colour of its own."""
    groups, cells = list(study.groups), list(study.views)
    few = len(cells) <= MOST_NAMED_CELLS
    ungrouped = [cell for cell in cells if study.views[cell].group is None]
    for cell, series in compared.series.items():
        group = study.views[cell].group
        label = cell if group is None else f"{cell} ({group})"
        if group is not None:
            look = groups.index(group), study.groups[group].index(cell) if few else 0
        else:
            look = len(groups) + (ungrouped.index(cell) if few else 0), 0
        name = label if few else group or (_NO_GROUP if groups else "")
        yield Curve(series.x, series.y, name, style=_style(series.x), look=look, label=label)


def _group_curves(study: Study, compared: Compared) -> Iterator[Curve]:
    """Cells without a group are drawn singly."""
    for place, (group, cells) in enumerate(study.groups.items()):
        members = [compared.series[cell] for cell in cells if cell in compared.series]
        if not members:
            continue
        found = group_mean(members)
        # When a cell ends, the mean jumps. A line across that would look like ageing.
        x, y, spread = broken(found.x, found.mean, found.spread, np.flatnonzero(np.diff(found.cells)) + 1)
        name = f"{group} ({len(members)} cell{'s' * (len(members) > 1)})"
        yield Curve(x, y, name, std=spread, style=_style(found.x), look=(place, 0))
    singles: dict[str, Series] = {c: s for c, s in compared.series.items() if study.views[c].group is None}
    yield from _cell_curves(study, Compared(singles))


def _style(x: np.ndarray) -> Literal["lines", "lines+points"]:
    return "lines+points" if len(x) <= _MOST_MARKED_POINTS else "lines"


def _note_marks(study: Study) -> Iterator[Mark]:
    """Each cell's time counts from its own start, so a note on the campaign has a mark for each time of starting."""
    marked: dict[tuple[int, str], list[int]] = {}
    for cell, view in study.views.items():
        start_ns = view.first_ns()
        for note in view.notes() if start_ns is not None else ():
            text = note.message if note.cell == SYSTEM else f"{cell}: {note.message}"
            starts = marked.setdefault((note.time_ns, text), [])
            if start_ns is not None and all(abs(start_ns - other) > _SAME_START_NS for other in starts):
                starts.append(start_ns)
                yield Mark((note.time_ns - start_ns) / 86400e9, text)
