"""Finds what each rule watches, and refuses a rule that would watch nothing."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from calorbus.api import Stream, UserError
from calorbus.bus.streams import streams_by_cell
from calorbus.processors.ageing.cycle_fields import QUANTITIES
from calorbus.processors.ageing.cycles import Cycles
from calorbus.processors.ageing.sensor_cycles import CYCLES, figure_names, sensor_of
from calorbus.runtime.campaign.alarm_rules import (
    AnyRule,
    CellRule,
    LowDisk,
    NodeDown,
    Outlier,
    Silent,
    SinkLag,
    TwinResidual,
)
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.node_specs import node_specs
from calorbus.runtime.campaign.text import suggest
from calorbus.runtime.events import SYSTEM
from calorbus.runtime.monitoring.alarms.peers import FEWEST_CELLS
from calorbus.runtime.processing.plan import measured_streams


class Target(NamedTuple):
    """One thing that a rule watches."""

    cell: str
    subject: str
    """`stream.field`, or the name of a source, a sink or a node, or `disk`."""
    streams: tuple[Stream, ...] = ()
    field: str | None = None
    group: str | None = None
    """For an `outlier` rule, the cell's group."""


def rules_of(campaign: Campaign) -> dict[str, AnyRule]:
    """The rules that are on. Low disk is among them unless the campaign has its own."""
    rules = dict(campaign.file.alarms)
    if not any(isinstance(rule, LowDisk) for rule in rules.values()):
        rules["low_disk_default" if "low_disk" in rules else "low_disk"] = LowDisk(rule="low_disk")
    return {name: rule for name, rule in rules.items() if rule.enabled}


def cells_of(campaign: Campaign, rule: AnyRule) -> list[str]:
    """The cells whose `alarms` streams the rule can write to."""
    return list(dict.fromkeys(rule.cells or campaign.cells)) if isinstance(rule, CellRule) else [SYSTEM]


def targets_of(campaign: Campaign, rule: AnyRule, streams: Sequence[Stream]) -> list[Target]:
    """What the rule watches. `streams` are the newest revisions."""
    if isinstance(rule, LowDisk):
        return [Target(SYSTEM, "disk")]
    if isinstance(rule, SinkLag):
        return [Target(SYSTEM, sink) for sink in campaign.sinks if rule.sink in (None, sink)]
    if isinstance(rule, NodeDown):
        return [Target(SYSTEM, spec.name) for spec in node_specs(campaign, remote_too=True) if spec.kind != "monitor"]
    if isinstance(rule, Outlier):
        return _outlier_targets(campaign, rule, streams)
    targets, by_cell = [], streams_by_cell(streams)
    for cell in cells_of(campaign, rule):
        measured, derived = _streams_of(campaign, cell, by_cell.get(cell, []))
        if rule.field is not None:
            targets += _holders(measured, rule.field) or _holders(derived, rule.field)
        elif isinstance(rule, Silent):
            sources = [s for s, cells in campaign.source_cells.items() if cell in cells and rule.source in (None, s)]
            targets += [Target(cell, source, tuple(s for s in measured if s.writer == source)) for source in sources]
    return targets


def _outlier_targets(campaign: Campaign, rule: Outlier, streams: Sequence[Stream]) -> list[Target]:
    targets, by_cell = [], streams_by_cell(streams)
    for cell in _comparable_cells(campaign, rule):
        _, derived = _streams_of(campaign, cell, by_cell.get(cell, []))
        found = _holders(derived, _cycle_figures(derived).get(rule.field, "."))
        targets += [target._replace(group=campaign.file.cells[cell].group) for target in found]
    return targets


def _cycle_figures(derived: Iterable[Stream]) -> dict[str, str]:
    """What an `outlier` rule may name, and the `stream.field` that it means. A sensor's own name means its mean."""
    figures = {field.name: f"{Cycles.name}.{field.name}" for field in QUANTITIES}
    for stream in derived:
        if sensor := sensor_of(stream, CYCLES):
            figures[sensor] = f"{stream.name}.mean_{sensor}"
            figures |= {name: f"{stream.name}.{name}" for name in figure_names(sensor)}
    return figures | {whole: whole for whole in figures.values()}


def _comparable_cells(campaign: Campaign, rule: Outlier) -> list[str]:
    """Those whose group is large enough. Cells without a group count as one group."""
    groups = {cell: campaign.file.cells[cell].group for cell in cells_of(campaign, rule) if cell in campaign.cells}
    sizes = Counter(groups.values())
    return [cell for cell, group in groups.items() if sizes[group] >= FEWEST_CELLS]


def _streams_of(campaign: Campaign, cell: str, streams: Sequence[Stream]) -> tuple[list[Stream], list[Stream]]:
    running = campaign.processors.get(cell, {})
    results = (s for s in streams if s.cell == cell and s.revision and not s.part)
    derived = [s for s in results if s.provenance.get("plugin", s.name) in running]
    return list(measured_streams(campaign, cell, streams).values()), derived


def _numbers(stream: Stream) -> list[str]:
    return [field.name for field in stream.fields if field.kind != "text"]


def _holders(streams: Iterable[Stream], wanted: str) -> list[Target]:
    only, _, field = wanted.rpartition(".")
    holders = (s for s in streams if only in ("", s.name) and field in _numbers(s))
    return [Target(s.cell, f"{s.name}.{field}", (s,), field) for s in holders]


def check_rules(campaign: Campaign, streams: Sequence[Stream] = ()) -> None:
    """Raise for a rule that names what does not exist. Fields are judged once a cell's sources have streams."""
    for name, rule in rules_of(campaign).items():
        if mistake := mistake_in(campaign, name, rule, streams):
            raise mistake


def mistake_in(campaign: Campaign, name: str, rule: AnyRule, streams: Sequence[Stream]) -> UserError | None:
    """Why the rule would watch nothing, or not all that it names; None if it is in order."""

    def error(key: str, problem: str) -> UserError:
        return campaign.source_text.error(("alarms", name, key), problem)

    if isinstance(rule, SinkLag) and not targets_of(campaign, rule, streams):
        missing = f"no sink '{rule.sink}'. {suggest(rule.sink, campaign.sinks, 'sinks')}" if rule.sink else ""
        return error("sink", f"there is {missing or 'no sink to watch. Add one, or remove the rule.'}")
    if isinstance(rule, SinkLag | NodeDown | LowDisk):
        return None
    cells = cells_of(campaign, rule)
    unknown = [cell for cell in cells if cell not in campaign.cells]
    if unknown:
        return error("cells", f"there is no table [cells.{unknown[0]}]. {suggest(unknown[0], campaign.cells, 'cells')}")
    if isinstance(rule, Outlier):
        figures = _cycle_figures(streams)
        if rule.field not in figures and _are_declared(campaign, cells, streams):
            fix = suggest(rule.field, [name for name in figures if "." not in name], "fields")
            problem = f"cells are compared cycle by cycle, and `cycles` has no field '{rule.field}', nor is it a sensor"
            return error("field", f"{problem}. {fix}")
        comparable = _comparable_cells(campaign, rule)
        if not comparable or (rule.cells and comparable != cells):
            alone = next(cell for cell in cells if cell not in comparable)
            problem = f"cell {alone} has too few others to be compared with. A group needs {FEWEST_CELLS} cells"
            return error("rule", f"{problem}: give them the same `group`, and list all in `cells` if you use that key.")
    watched = {target.cell for target in targets_of(campaign, rule, streams)}
    if watched and (watched == set(cells) or not rule.cells):
        return None
    lacking = [cell for cell in cells if cell not in watched]
    nobody = f"cell {lacking[0]} has no" if rule.cells else "no cell has a"
    if isinstance(rule, Silent) and rule.field is None:
        sources = [source for source, its in campaign.source_cells.items() if set(its) & set(lacking)]
        named = f" '{rule.source}'. {suggest(rule.source, sources, 'sources')}" if rule.source else ". Add one."
        return error("source", f"{nobody} source{named}")
    if not _are_declared(campaign, lacking, streams):
        return None
    if isinstance(rule, TwinResidual):
        return error("rule", f"{nobody} stream 'twin'. Give that processor what it needs, or remove the rule.")
    by_cell = streams_by_cell(streams)
    own = [s for cell in lacking for group in _streams_of(campaign, cell, by_cell.get(cell, [])) for s in group]
    wanted = rule.field or ""
    known = dict.fromkeys(f"{s.name}.{field}" if "." in wanted else field for s in own for field in _numbers(s))
    return error("field", f"{nobody} numeric field '{wanted}'. {suggest(wanted, known, 'fields')}")


def _are_declared(campaign: Campaign, cells: Sequence[str], streams: Sequence[Stream]) -> bool:
    """Whether all sources of these cells have said what fields they have."""
    declared = {(stream.cell, stream.writer) for stream in streams}
    return all((c, source) in declared for source, its in campaign.source_cells.items() for c in its if c in cells)
