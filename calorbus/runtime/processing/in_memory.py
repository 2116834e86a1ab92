"""Runs a cell's processors in this process, on rows in memory, with the same scheduler as a worker."""

import copy
import math
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from calorbus.api import Block, Field, Processor, Rows, Stream
from calorbus.bus.direct import MemoryStore
from calorbus.runtime.campaign.campaign import Campaign, Configured
from calorbus.runtime.events import EVENTS, EventLog
from calorbus.runtime.processing.cell_run import CellRun, Host
from calorbus.runtime.processing.patience import Supply

_KINDS = {"f": "float", "i": "int", "O": "text"}


def run_in_memory(campaign: Campaign, cell: str, store: MemoryStore, only: Collection[str] | None = None) -> CellRun:
    """Start a cell from the store's checkpoints, and process the rows that the store has. Faults are raised."""
    # With the clock at infinity, no new revision is put off until later.
    host = Host(store, store, EventLog(store, "bench"), crash_marker=None, now_s=lambda: math.inf)
    run = CellRun(cell, host, only)
    run.take_up(campaign, store.streams.values())
    _work(run)
    return run


def _work(run: CellRun) -> None:
    while run.turn(Supply.COMING).has_backlog:
        pass


def results_of(run: CellRun, store: MemoryStore) -> dict[str, Rows]:
    """Every derived stream so far, with `events`."""

    def rows(*streams: Stream) -> Rows:
        empty = Rows([], {field.name: [] for field in streams[0].fields}) if streams else None
        return Rows.concat([*(block.rows for s in streams for block in store.blocks.get(s.topic, [])), empty])

    derived = {name: rows(processor.stream) for name, processor in run.processors.items()}
    found = rows(*(checker.events for checker in run.inputs.checkers.values()))
    if len(found):  # in an order that does not depend on how the rows were cut
        found = found[np.lexsort((found["message"].astype(str), found.time_ns))]
    return derived | {EVENTS: Rows.concat([found, rows(*(processor.events for processor in run.processors.values()))])}


class Bench:
    """`campaign` is a campaign file's text, with one cell and no sources. `measured` shows each stream's columns.

    The rows are checked and corrected as in a run. `processor` runs beside the installed ones, in place of any that
    has its name.
    """

    def __init__(
        self,
        campaign: str,
        measured: Mapping[str, Rows],
        folder: Path = Path(),
        processor: Configured[Processor] | None = None,
    ) -> None:
        self.campaign = Campaign(folder / "campaign.toml", campaign)
        if len(self.campaign.cells) != 1:
            raise ValueError("a bench's campaign has exactly one table [cells.NAME]")
        (cell,) = self.campaign.cells
        if processor:
            self._install(processor, cell)
        self.campaign.source_cells = {name: [cell] for name in measured}
        streams = [
            Stream(cell, name, tuple(Field(f, kind=_KINDS[c.dtype.kind]) for f, c in rows.columns.items()), name)  # type: ignore[arg-type]
            for name, rows in measured.items()
        ]
        self._store = MemoryStore()
        self._store.declare(*streams)
        self._run = run_in_memory(self.campaign, cell, self._store)
        assert self._run.plan
        self.plan = self._run.plan

    def _install(self, processor: Configured[Processor], cell: str) -> None:
        cls = processor.cls
        registry = self.campaign.registry = copy.copy(self.campaign.registry)  # other campaigns share the original
        registry.classes = registry.classes | {"processor": registry.classes["processor"] | {cls.name: cls}}
        registry.origins = registry.origins | {cls: cls.__module__}
        self.campaign.processors[cell][cls.name] = processor

    @property
    def streams(self) -> dict[str, Stream]:
        """The measured and the derived streams, by name."""
        return self.plan.measured | {name: processor.stream for name, processor in self._run.processors.items()}

    def add(self, name: str, rows: Rows) -> None:
        """Deliver a measured stream's next rows, and process what can be."""
        stream = self.streams[name]
        self._store.ended.discard(stream.topic)
        self._store.commit([Block(stream.topic, self._store.next_row(stream.topic), stream.conform(rows))])
        _work(self._run)

    def restart(self) -> None:
        """Replace every processor by a new one, restored from its checkpoint."""
        self._run.save()
        self._run = run_in_memory(self.campaign, self._run.cell, self._store)

    def finish(self) -> dict[str, Rows]:
        """End the measured streams, and return every derived one, with `events`."""
        self._store.ended |= {stream.topic for stream in self.plan.measured.values()}
        _work(self._run)
        return self.results()

    def results(self) -> dict[str, Rows]:
        """Every derived stream so far, with `events`."""
        return results_of(self._run, self._store)

    def warnings(self) -> list[str]:
        """What the checks and the processors say is wrong now."""
        return self._run.warnings()


def derive(campaign: str, measured: Mapping[str, Rows], folder: Path = Path()) -> dict[str, Rows]:
    """Every derived stream of one cell, from whole measured streams."""
    bench = Bench(campaign, measured, folder)
    for name, rows in measured.items():
        bench.add(name, rows)
    return bench.finish()
