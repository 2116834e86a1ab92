"""Decides which processors run for a cell, in what order, and where each input comes from."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

from calorbus.api import Cell, Field, Processor, Stream, Unavailable, UserError
from calorbus.processors.ageing.cycles import Cycles
from calorbus.processors.ageing.sensor_cycles import SensorCycles
from calorbus.runtime.campaign.campaign import Campaign, Configured
from calorbus.runtime.campaign.corrections import Correction
from calorbus.runtime.events import EVENTS
from calorbus.runtime.processing import routes
from calorbus.runtime.processing.routes import Route
from calorbus.runtime.processing.sensors import Holder, sensor_processors
from calorbus.runtime.processing.yielding import surest_streams

Pins = Mapping[str, Collection[str]]
SWITCHED_OFF = "It is switched off in the campaign file."


class Input(NamedTuple):
    """A field, and the name under which the plan knows its stream."""

    stream: str
    field: str


class _DeclaredCell(Cell):
    """A cell's table without the keys that a processor has not declared: reading one would let results go stale."""

    @classmethod
    def of(cls, cell: Cell, keys: Collection[str]) -> Cell:
        declared = cls.model_construct(cell.model_fields_set, **dict(cell))
        for key in Cell.model_fields.keys() - keys:
            del vars(declared)[key]
        return declared

    def __getattr__(self, key: str) -> NoReturn:
        fix = f'; add "{key}" to the processor\'s cell_keys' if key in Cell.model_fields else ""
        raise AttributeError(f"self.cell has no {key}{fix}")


@dataclass(frozen=True)
class PlannedProcessor:
    """One processor for one cell. `inputs` and `follows` say where each wanted field is."""

    configured: Configured[Processor]
    cell: Cell
    available: frozenset[str]
    inputs: tuple[Input, ...]
    follows: dict[str, Input]
    needed_count: int
    """How many of `inputs` it cannot do without. They come first."""
    origins: dict[str, str]
    cell_name: str
    other_clocks: frozenset[str]
    """The followed streams whose times come from another source than its own, and so may go on after its end."""
    with_leads: frozenset[Input] = frozenset()
    """Those of `wanted` that bring it a measured voltage, from which the host takes out the cell's leads."""

    @property
    def name(self) -> str:
        """The processor's, which is also its stream's unless it writes a part of another."""
        return self.configured.cls.name

    @property
    def wanted(self) -> list[Input]:
        """Everything that it reads."""
        return [*self.inputs, *self.follows.values()]

    @property
    def cell_keys(self) -> set[str]:
        """The keys of the cell's table that its results depend on. The host aligns its inputs by `max_gap_s`."""
        declared = vars(self.configured.cls).get("cell_keys")
        by_host = ["max_gap_s", "lead_resistance_ohm"] if self.with_leads else ["max_gap_s"]
        return set(Cell.model_fields) if declared is None else {*declared, *by_host}

    def new_processor(self) -> Processor:
        """An instance that has chosen its inputs, and is yet to be started."""
        processor = _new(self.configured, _DeclaredCell.of(self.cell, self.cell_keys))
        processor.choose_inputs(self.available.__contains__)
        processor.origins, processor.cell_name = dict(self.origins), self.cell_name
        return processor


class PlannedCheck(NamedTuple):
    """A measured stream that the cell's processors read, and the fields that they read of it."""

    stream: Stream
    fields: frozenset[str]
    corrections: tuple[Correction, ...]
    retired: bool
    """Its source has left the campaign file, or now measures another cell, so it has ended."""


@dataclass
class Plan:
    """What is computed for one cell, and from what."""

    cell: str
    measured: dict[str, Stream]
    steps: dict[str, PlannedProcessor] = field(default_factory=dict)
    """Each comes after those that it reads."""
    off: dict[str, str] = field(default_factory=dict)
    """Why each other processor does not run."""
    off_without: dict[str, str] = field(default_factory=dict)
    """For those that are off because another processor is, that processor."""
    unused: list[str] = field(default_factory=list)
    """Inputs that are left aside so that stored results go on as they are."""
    others: dict[str, Stream] = field(default_factory=dict)
    """Measured inputs that are no present source's stream: retired ones, and a stand-in for each route."""
    routes: dict[str, Route] = field(default_factory=dict)
    """For each stand-in in `others`, where its field comes from."""
    checks: dict[str, PlannedCheck] = field(default_factory=dict)
    """By topic."""

    @property
    def streams(self) -> dict[str, Stream]:
        """Every measured stream that an `Input` may name."""
        return self.measured | self.others

    @property
    def load(self) -> Input | None:
        """The cell's measured current, if a processor reads it."""
        wanted = (found for planned in self.steps.values() for found in planned.inputs)
        return next((found for found in wanted if found.field == "current_A" and found.stream not in self.steps), None)

    def stored_behind(self, found: Input) -> Iterator[tuple[Stream, str]]:
        """The stored streams and fields that an input is made of; none for a derived one."""
        if route := self.routes.get(found.stream):
            for span in route.spans:
                yield from ((stream, span.field) for stream in (span.stream, *span.successors))
        elif found.stream not in self.steps:
            yield self.streams[found.stream], found.field


def cells_read_by(campaign: Campaign, cell: str) -> set[str]:
    """The cell, and those whose sensors its corrections take fields from."""
    return {cell, *(each.from_cell for each in campaign.file.corrections if each.from_cell and cell in each.cells)}


def measured_streams(campaign: Campaign, cell: str, streams: Iterable[Stream]) -> dict[str, Stream]:
    """The cell's streams from the campaign's present sources, by name."""
    measured = (s for s in streams if s.cell == cell and s.revision == 0 and s.name != EVENTS)
    return {s.name: s for s in measured if cell in campaign.source_cells.get(s.writer, ())}


def plan_cell(campaign: Campaign, cell: str, streams: Iterable[Stream], pins: Pins | None = None) -> Plan:
    """`pins` holds the named processors to the streams that they have been reading."""
    catalogue = list(streams)
    planner = _Planner(campaign, Plan(cell, measured_streams(campaign, cell, catalogue)), pins or {}, catalogue)
    for name, cls in campaign.registry.classes["processor"].items():
        if name in campaign.processors[cell]:
            planner.runs(name)
        elif cls.automatic:
            planner.plan.off[name] = SWITCHED_OFF
        else:
            planner.plan.off[name] = f"It runs only when the campaign file has a table [processors.{name}]."
    planner.add_sensors()
    planner.plan.checks = _checks(campaign, planner.plan)
    return planner.plan


def _checks(campaign: Campaign, plan: Plan) -> dict[str, PlannedCheck]:
    fields: dict[str, set[str]] = {}
    streams = {}
    for found in dict.fromkeys(found for planned in plan.steps.values() for found in planned.wanted):
        for stream, name in plan.stored_behind(found):
            streams[stream.topic] = stream
            fields.setdefault(stream.topic, set()).add(name)
    changing = [each for each in campaign.file.corrections if each.changes_rows]
    return {
        topic: PlannedCheck(
            stream,
            frozenset(fields[topic]),
            tuple(correction for correction in changing if correction.is_about(stream)),
            routes.is_retired(campaign, stream),
        )
        for topic, stream in streams.items()
    }


class _Planner:
    def __init__(self, campaign: Campaign, plan: Plan, pins: Pins, catalogue: list[Stream]) -> None:
        self.campaign, self.plan, self.pins, self.catalogue = campaign, plan, pins, catalogue
        self.has_retired = any(
            each.cell == plan.cell and routes.is_measured(each) and routes.is_retired(campaign, each)
            for each in catalogue
        )
        self.configured = dict(campaign.processors[plan.cell])
        self.processors = {name: _new(c, campaign.cells[plan.cell]) for name, c in self.configured.items()}
        self.deciding: set[str] = set()

    def runs(self, name: str) -> bool:
        if name not in self.deciding and name not in self.plan.steps and name not in self.plan.off:
            self.deciding.add(name)
            try:
                self.plan.steps[name] = self.wire_as_stored(name)
            except Unavailable as reason:
                self.plan.off[name] = str(reason)
                if reason.stream:
                    self.plan.off_without[name] = reason.stream
            self.deciding.remove(name)
        return name in self.plan.steps

    def add_sensors(self) -> None:
        """Gives each other sensor its processors. One that cannot run is no fault: nobody has asked for it."""
        plan = self.plan
        if SensorCycles.name not in self.configured or Cycles.name not in plan.steps:
            return
        holders = {name: Holder(_by_name(s.fields), is_sampled=True) for name, s in plan.measured.items()}
        for name, planned in plan.steps.items():
            if not planned.configured.cls.__module__.startswith("calorbus."):
                processor = self.processors[name]
                holders[name] = Holder(_by_name(processor.fields), processor.per_sample)
        computed = {field.name for name in plan.steps for field in self.processors[name].fields}
        taken = {name.casefold() for name in (*plan.measured, *self.campaign.registry.classes["processor"])}
        for configured in sensor_processors(self.campaign, plan.cell, holders, computed):
            name = configured.cls.name
            if name.casefold() not in taken:
                self.configured[name], self.processors[name] = (
                    configured,
                    _new(configured, self.campaign.cells[plan.cell]),
                )
                with suppress(Unavailable, UserError):
                    plan.steps[name] = self.wire_as_stored(name)
                    plan.off.pop(SensorCycles.name, None)
                if name not in plan.steps:
                    del self.processors[name]

    def wire_as_stored(self, name: str) -> PlannedProcessor:
        """With only the streams that it has been reading, if it can: it may need one to exist that it does not read."""
        if name in self.pins:
            unused = self.plan.unused
            try:
                return self.wire(name, self.pins[name])
            except Unavailable:
                self.plan.unused = unused
                self.processors[name] = _new(self.configured[name], self.campaign.cells[self.plan.cell])
        return self.wire(name, None)

    def wire(self, name: str, pins: Collection[str] | None) -> PlannedProcessor:
        processor, available = self.processors[name], set()

        def find(wanted: str) -> Input | None:
            found = self.find(wanted)
            if found and pins is not None and found.stream not in (*pins, *self.plan.routes):
                self.plan.unused = sorted({*self.plan.unused, f"'{found.stream}'"})
                return None
            return found

        def is_available(wanted: str) -> bool:
            if find(wanted):
                available.add(wanted)
            return wanted in available

        processor.choose_inputs(is_available)
        if not processor.inputs:
            raise Unavailable("It declares no inputs.")
        if missing := [wanted for wanted in processor.inputs if not find(wanted)]:
            stream = missing[0].rpartition(".")[0]
            if stream:
                raise Unavailable.without(stream)
            raise Unavailable(f"It needs {missing[0]}, which no source has.")
        inputs = tuple(found for wanted in (*processor.inputs, *processor.optional) if (found := find(wanted)))
        if len({found.field for found in inputs}) < len(set(inputs)):
            raise Unavailable("Two of its inputs bear the same field name; it should follow one of them instead.")
        follows = {wanted: found for wanted in processor.follows if (found := find(wanted))}
        origins = {found.field: found.stream for found in inputs} | {key: each.stream for key, each in follows.items()}
        measured, own_clock = self.plan.streams, self.clock_of(inputs[0].stream)
        with_leads = self.with_leads(inputs, follows.values())
        lacks_current = with_leads & {*inputs} and all(found.field != "current_A" for found in inputs)
        if lacks_current and processor.cell.lead_resistance_ohm and (current := self.find("current_A")):
            inputs += (current,)
        return PlannedProcessor(
            self.configured[name],
            processor.cell,
            frozenset(available),
            inputs,
            follows,
            needed_count=len(processor.inputs),
            origins={key: measured[stream].name if stream in measured else stream for key, stream in origins.items()},
            cell_name=self.plan.cell,
            other_clocks=frozenset(key for key, found in follows.items() if self.clock_of(found.stream) != own_clock),
            with_leads=with_leads,
        )

    def with_leads(self, inputs: Iterable[Input], followed: Iterable[Input]) -> frozenset[Input]:
        """Those that bring a measured voltage. A followed stream comes whole, so it must bring its current too."""
        measured = self.plan.streams
        voltages = {found for found in inputs if found.field == "voltage_V" and found.stream in measured}
        for found in (found for found in followed if found.stream in measured):
            if {"voltage_V", "current_A"} <= {*measured[found.stream].field_names}:
                voltages.add(found)
            elif found.field == "voltage_V" and self.campaign.cells[self.plan.cell].lead_resistance_ohm:
                raise Unavailable(
                    "It follows a voltage that comes without a current, so the leads cannot be taken out."
                )
        return frozenset(voltages)

    def clock_of(self, stream: str) -> str:
        """The measured stream that a stream's times come from."""
        while stream in self.plan.steps:
            stream = self.plan.steps[stream].inputs[0].stream
        return self.plan.streams[stream].name

    def find(self, wanted: str) -> Input | None:
        only, _, name = wanted.rpartition(".")
        measured = [s for s in self.plan.measured.values() if only in ("", s.name) and has_field(s, name)]
        streams = [s.name for s in measured if not routes.is_left_out(self.campaign, s, name)]
        streams += [
            stream
            for stream, processor in self.processors.items()
            if (only == stream or (not only and processor.per_sample))
            and has_field(processor, name)
            and self.runs(stream)
        ]
        if only:
            return Input(streams[0], name) if streams else None
        redirections = routes.redirections(self.campaign, self.plan.cell, name)
        if len(streams) > 1 and name not in self.campaign.file.cells[self.plan.cell].use:
            for _, correction in redirections:  # the stream that no correction names serves the rest of the time
                is_own = not correction.from_cell and not correction.from_field
                if is_own and correction.from_source in streams and len(streams) > 1:
                    streams.remove(correction.from_source)
        always = any(correction.is_for_all_time for _, correction in redirections)
        chosen = None if always else self.choose(name, streams)
        if chosen and chosen.stream in self.plan.steps:
            if redirections:
                problem = f"{name} is computed by '{chosen.stream}', so it cannot be redirected for a part of the time."
                raise self.campaign.source_text.error(("corrections", redirections[0][0]), problem)
            return chosen
        return self.through_history(name, chosen, redirected=bool(redirections))

    def through_history(self, name: str, present: Input | None, *, redirected: bool) -> Input | None:
        """A measured field as the loggers before the present one, and the corrections, make it up."""
        campaign, plan = self.campaign, self.plan
        lineage = routes.predecessors(campaign, plan.cell, name, self.catalogue) if self.has_retired else []
        if present:
            lineage = [old for old in lineage if not routes.is_read_again(old, plan.measured[present.stream])]
        if not redirected and not lineage:
            return present
        lineage += [plan.measured[present.stream]] if present else []
        if not redirected and len(lineage) == 1:
            plan.others[lineage[0].name] = lineage[0]
            return Input(lineage[0].name, name)
        route = routes.route_of(campaign, plan.cell, name, lineage, self.catalogue)
        last = route.spans[-1]
        declared = next(each for each in last.stream.fields if each.name == last.field)
        key = f"{last.stream.name} as corrected for {name}"
        plan.others[key] = Stream(plan.cell, last.stream.name, (Field(name, kind=declared.kind),), part=name)
        plan.routes[key] = route
        return Input(key, name)

    def choose(self, name: str, streams: list[str]) -> Input | None:
        """The one of the streams that have a field that is to be used."""
        cell = self.plan.cell
        if chosen := self.campaign.file.cells[cell].use.get(name):
            if chosen in streams or chosen in self.deciding:
                return Input(chosen, name) if chosen in streams else None
            problem = f"'{chosen}' has no {name} for this cell. Streams that do: {', '.join(streams) or 'none'}."
            raise self.campaign.source_text.error(("cells", cell, "use", name), problem)
        return only_input(self.campaign, cell, name, streams, self.catalogue)


def only_input(campaign: Campaign, cell: str, name: str, streams: list[str], catalogue: list[Stream]) -> Input | None:
    """The field `name` of the one stream in `streams` that does not yield. Among several, the user must choose."""
    if len(streams) > 1:
        streams = surest_streams(cell, name, streams, catalogue)
    if len(streams) > 1:
        raise campaign.source_text.error(
            ("cells", cell),
            f"both '{streams[0]}' and '{streams[1]}' have {name}. "
            f'Choose one by adding this to the cell\'s table: use = {{ {name} = "{streams[0]}" }}',
        )
    return Input(streams[0], name) if streams else None


def _by_name(fields: Iterable[Field]) -> dict[str, Field]:
    return {field.name: field for field in fields}


def _new(configured: Configured[Processor], cell: Cell) -> Processor:
    processor = configured.cls(configured.settings, cell)
    processor.asked_for = configured.has_table
    return processor


def has_field(holder: Stream | Processor, name: str) -> bool:
    """Whether the stream or the processor declares a field of this name."""
    return any(declared.name == name for declared in holder.fields)
