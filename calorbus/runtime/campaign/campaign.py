"""A campaign: its file, checked against the plugins that it names."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

from calorbus.api import Cell, Plugin, Processor, Settings, Sink, Source, UserError
from calorbus.bus.keys import ClientKey
from calorbus.bus.link import CampaignLabel, HubAddress
from calorbus.runtime.campaign.registry import Registry, load_registry
from calorbus.runtime.campaign.schema import CampaignFile, PluginTable
from calorbus.runtime.campaign.text import CampaignText, Place, read_text, suggest
from calorbus.runtime.events import RESERVED_NAMES

P = TypeVar("P", bound=Plugin)
_ADDED_PROCESSORS = ("diagnosis", "quality", "sensor_cycles")
"""An earlier release allowed these as names of sources. Such a source keeps its name, and the processor stays off."""


@dataclass(frozen=True)
class Configured(Generic[P]):
    """A plugin's class with its checked settings."""

    cls: type[P]
    settings: Settings
    has_table: bool = True
    plugin: type[P] | None = None
    """For a class that was made for one sensor, the registered plugin that it stands for."""
    stream: str = ""
    part: str = ""
    """The stream that a processor writes a part of, if it has none of its own name."""


class Campaign:
    """Loading touches no data file and no instrument. `text` stands in for the file's contents if it is given."""

    def __init__(self, path: Path, text: str | None = None, *, checked: bool = False) -> None:
        """If it has been `checked` before, plugins are loaded only when they are asked for."""
        self.path = path
        self.source_text = CampaignText(path, read_text(path) if text is None else text)
        self.file = self.source_text.validate(CampaignFile, self.source_text.parse())
        if not self.file.cells:
            raise UserError(f"{path}: there is no cell. Add a table such as [cells.A1], or start from `calorbus init`.")
        self.name = self.file.campaign.name or path.stem
        self.data_dir = self.file.campaign.data_dir
        key = ClientKey.read(Path(key_file)) if (key_file := os.environ.get("CALORBUS_KEY")) else None
        label = CampaignLabel(self.file.campaign.name or "", tuple(self.file.cells))
        self.hub = HubAddress(self.data_dir, self.file.hub.address, self.file.hub.secure, key, label)
        self.cells = {
            name: Cell.model_construct(
                table.model_fields_set, **{key: getattr(table, key) for key in Cell.model_fields}
            )
            for name, table in self.file.cells.items()
        }
        if not checked:
            self.check()

    def check(self) -> None:
        """Load the plugins, and raise any mistake in their tables."""
        self._check_names()
        _ = self.sinks, self.source_cells, self.processors

    @cached_property
    def groups(self) -> dict[str, list[str]]:
        """Each group's cells, in the file's order. A cell without a `group` is in none."""
        groups: dict[str, list[str]] = {}
        for cell, table in self.file.cells.items():
            if table.group is not None:
                groups.setdefault(table.group, []).append(cell)
        return groups

    @cached_property
    def registry(self) -> Registry:
        """The installed plugins, and those that the campaign names."""
        return load_registry(tuple(self.file.campaign.plugins))

    @cached_property
    def sources(self) -> dict[str, Configured[Source]]:
        """By name."""
        return self._configure("source", self.file.sources)

    @cached_property
    def sinks(self) -> dict[str, Configured[Sink]]:
        """By name."""
        return self._configure("sink", self.file.sinks)

    @cached_property
    def source_cells(self) -> dict[str, list[str]]:
        """The cells that each source measures."""
        return {name: self._cells_of(name) for name in self.sources}

    @cached_property
    def processors(self) -> dict[str, dict[str, Configured[Processor]]]:
        """For each cell, the processors that are not switched off. Whether they can run is for the plan to say."""
        return {cell: self._processors_of(cell) for cell in self.cells}

    def new_source(self, name: str, *, until_done: bool = False) -> Source:
        """An instance that is yet to be opened."""
        return self.sources[name].cls(self.sources[name].settings, name, until_done=until_done)

    def new_sink(self, name: str) -> Sink:
        """An instance that is yet to be opened."""
        return self.sinks[name].cls(self.sinks[name].settings, name, self.name, self.data_dir / "sinks" / name)

    def _plugin(self, kind: str, name: str, place: Place) -> Any:
        known = self.registry.classes[kind]
        if name not in known:
            skipped = "".join(f" {label} failed to load ({why})." for label, why in self.registry.skipped.items())
            raise self.source_text.error(
                place, f"there is no {kind} '{name}'. {suggest(name, known, kind + 's')}{skipped}"
            )
        return known[name]

    def _configure(self, kind: str, tables: dict[str, PluginTable]) -> dict[str, Any]:
        configured = {}
        for name, table in tables.items():
            cls = self._plugin(kind, table.plugin, (f"{kind}s", name, "plugin"))
            keys = table.model_extra or {}
            if kind == "source" and self.file.campaign.timezone and "timezone" in cls.Settings.model_fields:
                keys = {"timezone": self.file.campaign.timezone} | keys
            settings = self.source_text.validate(cls.Settings, keys, (f"{kind}s", name))
            configured[name] = Configured(cls, settings)
        return configured

    def _check_names(self) -> None:
        processors = (name for name in self.registry.classes["processor"] if name not in _ADDED_PROCESSORS)
        derived = [*RESERVED_NAMES, *processors]
        for group, names in (("cells", list(self.cells)), ("sources", list(self.sources)), ("sinks", list(self.sinks))):
            reserved = derived if group == "sources" else []
            taken = {name.casefold(): f"calorbus's own '{name}'" for name in reserved}
            for name in names:
                if other := taken.get(name.casefold()):
                    raise self.source_text.error((group, name), f"this would share a folder with {other}. Rename it.")
                taken[name.casefold()] = f"'{name}'"
        workers = [f"worker-{number + 1}" for number in range(self.file.campaign.workers or 1)]
        movable = [*(f"source-{name}" for name in self.sources), *workers, *(f"sink-{name}" for name in self.sinks)]
        if unknown := [name for name in self.file.hub.remote if name not in movable]:
            fix = suggest(unknown[0], movable, "nodes that can run elsewhere")
            raise self.source_text.error(("hub", "remote"), f"there is no node '{unknown[0]}'. {fix}")
        for name, table in self.file.processors.items():
            self._plugin("processor", name, ("processors", name))
            self._check_cells(table.cells or [], ("processors", name, "cells"))
        for cell, cell_table in self.file.cells.items():
            for name in cell_table.processors:
                self._plugin("processor", name, ("cells", cell, "processors", name))

    def _check_cells(self, cells: list[str], place: Place) -> None:
        if unknown := [cell for cell in cells if cell not in self.cells]:
            fix = suggest(unknown[0], self.cells, "cells")
            raise self.source_text.error(place, f"there is no table [cells.{unknown[0]}]. {fix}")

    def _cells_of(self, source: str) -> list[str]:
        cells = list(dict.fromkeys(self.new_source(source).cells()))
        self._check_cells(cells, ("sources", source, "cell"))
        return cells

    def _processors_of(self, cell: str) -> dict[str, Configured[Processor]]:
        chosen = {}
        for name, cls in self.registry.classes["processor"].items():
            if name in map(str.casefold, self.file.sources):
                continue
            shared, own = self.file.processors.get(name), self.file.cells[cell].processors.get(name)
            tables = [table for table in (shared, own) if table and (table.cells is None or cell in table.cells)]
            if tables[-1].enabled if tables else cls.automatic:
                keys = {key: value for table in tables for key, value in (table.model_extra or {}).items()}
                place = ("cells", cell, "processors", name) if own else ("processors", name)
                chosen[name] = Configured(cls, self.source_text.validate(cls.Settings, keys, place), bool(tables))
        return chosen
