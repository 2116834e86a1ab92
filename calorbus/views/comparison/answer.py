"""What the comparison opens on: which group ages fastest, what goes with that, and whether it can be trusted."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from calorbus.views.comparison.quantities import CAPACITY, DELTA_VOLTAGE, ENTROPY_DRIFT, HEALTH, HEAT, Quantity
from calorbus.views.comparison.study import Study, welch_p
from calorbus.views.parts import Findings, Paragraph, Part, Table, plus_minus, signed
from calorbus.views.wording.labels import listed
from calorbus.views.wording.verdict import FEWEST_TREND_CYCLES

_CHANCE = 0.05
_UNFOLDED_CELLS = 8
Values = Mapping[str, float]
"""One quantity, by cell."""


class _Race(NamedTuple):
    """The two groups with the least capacity left. `groups` and `others` hold each group's states of health."""

    fastest: str
    runner_up: str
    groups: Mapping[str, list[float]]
    suspects: list[str]
    """Their cells with a raised alarm."""
    others: Mapping[str, list[float]]
    """Without the suspects."""

    def is_clear(self, health: Mapping[str, list[float]]) -> bool:
        lowest, next_lowest = health.get(self.fastest, []), health.get(self.runner_up, [])
        return welch_p(lowest, next_lowest) < _CHANCE and bool(np.mean(lowest) < np.mean(next_lowest))


def answer_parts(study: Study) -> Iterator[Part]:
    """Sentences and tables for the newest cycle that most cells of every group have reached."""
    cycle = study.shared_cycle()
    if cycle is None or not any(map(len, study.ordinary.values())):
        yield Paragraph("No cell has finished a whole cycle, so there are no capacities and no trends to compare.")
        return
    values = {quantity: _at_cycle(study, quantity, cycle) for quantity in study.trend_quantities}
    values = {quantity: found for quantity, found in values.items() if found}
    yield Findings("Verdict", list(_paragraphs(study, values.get(HEALTH, {}), cycle)))
    if study.groups:
        yield _group_table(study, values, cycle)
    yield _cell_table(study, values, cycle)


def _at_cycle(study: Study, quantity: Quantity, cycle: int) -> dict[str, float]:
    """Between two of a cell's ordinary cycles the value is interpolated; beyond them there is none."""
    series = study.trends(quantity).series
    if quantity in (HEALTH, ENTROPY_DRIFT):  # these count from the first cycle, so they say nothing there
        series = {cell: each for cell, each in series.items() if each.x[0] < cycle}
    return {cell: float(np.interp(cycle, x, y)) for cell, (x, y, _) in series.items() if x[0] <= cycle <= x[-1]}


def _by_group(study: Study, values: Values) -> dict[str, list[float]]:
    found = {group: [values[cell] for cell in cells if cell in values] for group, cells in study.groups.items()}
    return {group: members for group, members in found.items() if members}


def _mean_text(members: Sequence[float], unit: str = "") -> str:
    """The mean and the standard deviation, to no more than four figures of the mean."""
    mean = float(np.mean(members))
    if len(members) < 2 or mean == 0:
        return signed(f"{mean:.4g} {unit}".strip())
    spread = float(np.std(members, ddof=1))
    decimals = max(3 - math.floor(math.log10(abs(mean))), 0)
    if spread < 10 ** (1 - decimals):
        return signed(f"{mean:.{decimals}f} ± {spread:.{decimals}f} {unit}".strip())
    return signed(plus_minus(mean, spread, unit))


def _paragraphs(study: Study, health: Values, cycle: int) -> Iterator[tuple[str, str]]:
    health = {cell: value for cell, value in health.items() if _cycles_until(study, cell, cycle) >= FEWEST_TREND_CYCLES}
    alarmed = [cell for cell, view in study.views.items() if view.raised_alarms()]
    groups = _by_group(study, health)
    if not health and any(len(rows) and np.isnan(rows["soh"][-1]) for rows in study.ordinary.values()):
        yield "What was found", "The cells' state of health is unknown, since their discharges stop at a fixed charge."
    elif not health:
        yield "What was found", "A trend needs three whole cycles of one protocol. Most cells have fewer."
    elif len(groups) < 2:
        yield "What was found", _cells_found(health, cycle)
    else:
        fastest, runner_up = sorted(groups, key=lambda group: np.mean(groups[group]))[:2]
        members = [cell for group in (fastest, runner_up) for cell in study.groups[group]]
        suspects = [cell for cell in members if cell in alarmed and cell in health]
        others = _by_group(study, {cell: value for cell, value in health.items() if cell not in suspects})
        race = _Race(fastest, runner_up, groups, suspects, others)
        yield "What was found", _groups_found(race, cycle)
        changes = " ".join(_changes(study, [fastest, runner_up], cycle))
        if changes:
            yield "What goes with it", changes
        behind = [cell for cell in members if cell not in health]
        left_out = [f"Left out, for lack of a trend up to cycle {cycle}: {listed(behind)}."] if behind else []
        yield "How far to trust it", " ".join([*_trust(race), *left_out])
    if sensors := " ".join(filter(None, (_sensor_found(study, each, cycle) for each in study.sensor_trends[::2]))):
        yield "Other sensors", sensors
    if alarmed:
        yield "Needs attention", f"An alarm is raised for {listed(alarmed)}."


def _sensor_found(study: Study, mean: Quantity, cycle: int) -> str:
    """Which cell's reading has changed most since its first ordinary cycle, beside the others'."""
    series, now = study.trends(mean).series, _at_cycle(study, mean, cycle)
    changes = {cell: now[cell] - series[cell].y[0] for cell in now if len(series[cell].x) >= FEWEST_TREND_CYCLES}
    if len(changes) < 2:
        return ""
    most = max(changes, key=lambda cell: abs(changes[cell]))
    others = np.median([change for cell, change in changes.items() if cell != most])
    own, usual = (signed(f"{change:+z.3g} {mean.unit}".strip()) for change in (changes[most], others))
    sensor = mean.key.removeprefix("mean_")
    return f"Up to cycle {cycle}, `{sensor}` has changed most in {most}: by {own}, against {usual} in the other cells."


def _cycles_until(study: Study, cell: str, cycle: int) -> int:
    return int((study.ordinary[cell]["cycle"] <= cycle).sum())


def _cells_found(health: Values, cycle: int) -> str:
    ranked = sorted(health, key=health.__getitem__)
    worst, best = ranked[0], ranked[-1]
    if worst == best:
        return f"Only {worst} has a trend. In cycle {cycle} it has {health[worst]:.1f} % of its first capacity."
    low, high = f"{health[worst]:.1f}", f"{health[best]:.1f}"
    if low == high:
        return f"In cycle {cycle}, the {len(health)} cells that have reached it have {low} % of their first capacity."
    return f"In cycle {cycle}, the cells have between {low} % ({worst}) and {high} % ({best}) of their first capacity."


def _groups_found(race: _Race, cycle: int) -> str:
    two = len(race.groups) == 2
    ages = f"Group {race.fastest} ages {'faster' if two else 'fastest'}"
    if race.is_clear(race.groups):
        lead = f"{ages}."
    elif race.is_clear(race.others):
        lead = f"{ages}. This is clear only without {listed(race.suspects)}, where an alarm is raised."
    else:
        lead = "It is not certain which group ages faster."
    lowest, next_lowest = (_mean_text(race.groups[group], "%") for group in (race.fastest, race.runner_up))
    return (
        f"{lead} In cycle {cycle}, all the cells of {race.fastest} average {lowest} of their first capacity, "
        f"against {next_lowest} for {race.runner_up}{'' if two else ', the next lowest'}."
    )


def _changes(study: Study, groups: Sequence[str], cycle: int) -> Iterator[str]:
    """How much resistance and heat have grown, in the two groups that are compared."""
    for quantity, words in ((DELTA_VOLTAGE, "ΔV, which grows with resistance,"), (HEAT, "The heat per cycle")):
        firsts = {cell: series.y[0] for cell, series in study.trends(quantity).series.items() if series.y[0] > 0}
        now = _at_cycle(study, quantity, cycle)
        growth = _by_group(study, {cell: 100 * (now[cell] / firsts[cell] - 1) for cell in now if cell in firsts})
        if all(group in growth for group in groups):
            changes = [signed(f"{np.mean(growth[group]):+z.0f} %") + f" in {group}" for group in groups]
            yield f"{words} has changed by {' and '.join(changes)}."


def _trust(race: _Race) -> Iterator[str]:
    pair = race.fastest, race.runner_up
    yield f"The difference {_judged(*(race.groups[group] for group in pair))}."
    if race.suspects and all(group in race.others for group in pair):
        means = " and ".join(f"{_mean_text(race.others[group], '%')} for {group}" for group in pair)
        judged = _judged(*(race.others[group] for group in pair))
        yield f"Without {listed(race.suspects)}, the means are {means}. That difference {judged}."


def _judged(one: Sequence[float], other: Sequence[float]) -> str:
    chance = welch_p(one, other)
    if math.isnan(chance):
        return "cannot be told from the scatter between cells: that needs two cells in each group"
    p_text = "p < 0.001" if chance < 0.001 else f"p = {chance:.2g}"
    judged = "is larger than" if chance < _CHANCE else "could come from"
    return f"{judged} the scatter between cells (Welch's t-test on {len(one)} and {len(other)} cells, {p_text})"


def _header(values: Mapping[Quantity, Values]) -> list[str]:
    return [quantity.label for quantity in values]


def _group_table(study: Study, values: Mapping[Quantity, Values], cycle: int) -> Table:
    columns = [_by_group(study, found) for found in values.values()]
    rows = []
    for group, cells in study.groups.items():
        reached = sum(cell in values.get(CAPACITY, {}) for cell in cells)
        count = str(reached) if reached == len(cells) else f"{reached} of {len(cells)}"
        rows.append([group, count, *(_mean_text(column[group]) if group in column else "–" for column in columns)])
    note = "Mean ± standard deviation between cells."
    return Table(f"Groups in cycle {cycle}", ["Group", "Cells", *_header(values)], rows, note=note)


def _cell_table(study: Study, values: Mapping[Quantity, Values], cycle: int) -> Table:
    rows = [[cell, *(found.get(cell) for found in values.values())] for cell in study.views]
    folded = bool(study.groups) or len(rows) > _UNFOLDED_CELLS
    return Table(f"Cells in cycle {cycle}", ["Cell", *_header(values)], rows, folded=folded)
