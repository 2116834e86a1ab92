"""Turns the arguments of `calorbus.analyze` into a campaign's tables."""

import os
from collections.abc import Mapping, Sequence
from datetime import date, datetime, tzinfo
from pathlib import Path
from typing import Any

import numpy as np

from calorbus.analysis import frames
from calorbus.analysis.campaign_file import CELL, Input, Tables, TwoCyclers, as_toml, source_tables
from calorbus.api.cell import Thermal
from calorbus.calibration import Say
from calorbus.errors import UserError
from calorbus.plugins.files.settings import FileSettings
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.schema import CellTable
from calorbus.runtime.campaign.text import suggest

CALL = Path("calorbus.analyze")
"""What messages name in place of a campaign file that the user never sees."""
_READER_KEYS = [key for key in FileSettings.model_fields if key not in ("path", "cell", "follow", "poll_s")]
_KEYS = [*CellTable.model_fields, *Thermal.model_fields, *_READER_KEYS, "corrections", "plugins"]


class Arguments:
    """Frames among them are written to files in `out`."""

    def __init__(self, out: Path, data: Any, keys: Mapping[str, Any]) -> None:
        if unknown := [key for key in keys if key not in _KEYS]:
            fix = suggest(unknown[0], [*_KEYS, "out", "progress"], "keys")
            raise UserError(f"{CALL}: there is no key '{unknown[0]}'. {fix}")
        self._out, self._keys = out, keys
        self.is_study = isinstance(data, Mapping)
        self.labels: dict[Path, str] = {}
        """What the user's code calls each frame's file, such as `data[1]`."""
        self._items = (
            {str(cell): _items(each, f"data[{cell!r}]") for cell, each in data.items()}
            if self.is_study
            else {CELL: _items(data, "data")}
        )
        if not self._items:
            raise UserError("data is an empty dict. Give each cell's frame or path under the cell's name.")

    @property
    def title(self) -> str:
        """The name of the first file, as on the command line."""
        first = next(iter(self._items.values()))[0][1]
        return "analysis" if self.is_study or frames.is_frame(first) else Path(first).name.partition(".")[0]

    def tables(self, warn: Say) -> dict[str, Any]:
        """The campaign's tables. The cells' keys are checked before any rows are read."""
        tables: dict[str, Any] = {"cells": {cell: self._cell_table(cell) for cell in self._items}}
        if plugins := self._plain(self._keys.get("plugins"), "plugins"):
            paths = [plugins] if isinstance(plugins, str) else plugins
            tables["campaign"] = {"plugins": [str(Path(path).expanduser().absolute()) for path in paths]}
        _make_paths_absolute(tables)
        inputs = {cell: self._inputs(cell) for cell in self._items}
        try:
            tables["sources"] = source_tables(self._out, inputs, warn, numbered=self.is_study)
        except TwoCyclers as refusal:
            raise UserError(
                f"{refusal} If they are parts of one test, give one frame of them all, or the files' folder or a "
                "pattern such as 'A1_*.csv'. If they are different cells, give a dict: {'A1': ..., 'A2': ...}."
            ) from None
        return tables | {"corrections": self._plain(self._keys.get("corrections"), "corrections") or None}

    def _of_cell(self, cell: str, names: Sequence[str]) -> dict[str, Any]:
        """In a study, a value that is a dict by cell names gives each cell its own."""
        chosen = {}
        for key, value in ((key, self._keys[key]) for key in self._keys if key in names):
            by_name = {str(name): each for name, each in value.items()} if hasattr(value, "items") else {}
            if self.is_study and not frames.is_frame(value) and by_name.keys() & self._items.keys():
                if strangers := [name for name in by_name if name not in self._items]:
                    fix = suggest(strangers[0], self._items, "cells")
                    raise UserError(f"{CALL}: {key}: there is no cell '{strangers[0]}'. {fix}")
                value = by_name.get(cell)
            if value is not None:
                chosen[key] = self._plain(value, key)
        return chosen

    def _cell_table(self, cell: str) -> dict[str, Any]:
        table = self._of_cell(cell, list(CellTable.model_fields))
        if thermal := self._of_cell(cell, list(Thermal.model_fields)):
            table["thermal"] = {**table.get("thermal", {}), **thermal}
        return table

    def _inputs(self, cell: str) -> list[Input]:
        items, shared, inputs = self._items[cell], self._of_cell(cell, _READER_KEYS), []
        tables = {label: frames.as_table(data, label) for label, data, _ in items if frames.is_frame(data)}
        for label, data, own in items:
            options = shared | self._plain(own, label)
            if label not in tables:
                inputs.append(Input(Path(data).expanduser().absolute(), options))
                continue
            if isinstance(columns := options.get("columns"), dict):
                elsewhere = {name for table in tables.values() for name in table.column_names}
                elsewhere -= set(tables[label].column_names)
                own_columns = {field: each for field, each in columns.items() if not _names(each) & elsewhere}
                options["columns"] = frames.with_places(data, own_columns)
            name = f"frame{sum(path.suffix == '.parquet' for path in self.labels) + 1}.parquet"
            inputs.append(Input(frames.save(tables[label], self._out, name), options))
            self.labels[self._out / inputs[-1].path] = label
        return inputs

    def _plain(self, value: Any, key: str) -> Any:
        """As TOML can hold it. A frame, such as an OCV table, becomes a file."""
        if frames.is_frame(value):
            path = self._out / frames.save(frames.as_table(value, key), self._out, f"{key}.csv")
            self.labels[path] = key
            return str(path)
        if isinstance(value, Mapping):
            return {str(name): self._plain(each, str(name)) for name, each in value.items() if each is not None}
        if isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim):
            return [self._plain(each, key) for each in value]
        if isinstance(value, np.datetime64):
            return value.astype("datetime64[us]").item()
        if isinstance(value, np.generic | np.ndarray):
            return value.item()
        if isinstance(value, os.PathLike | tzinfo):
            return str(value)
        if isinstance(value, datetime):
            return datetime.fromisoformat(value.isoformat())  # with a fixed offset, as it will be read back
        if value is None or isinstance(value, str | int | float | date):
            return value
        raise UserError(f"{CALL}: {key}: a {type(value).__name__} cannot be a setting. Give a number or a text.")


def _items(data: Any, label: str) -> list[tuple[str, Any, Mapping[str, Any]]]:
    """A cell's inputs: what the user's code calls each, the frame or the path, and its own reader options."""
    if isinstance(data, list | tuple) and not _has_options(data):
        labelled = [(f"{label}[{place}]", each) for place, each in enumerate(data)]
    else:
        labelled = [(label, data)]
    items: list[tuple[str, Any, Mapping[str, Any]]] = [
        (name, each[0], each[1]) if _has_options(each) else (name, each, {}) for name, each in labelled
    ]
    if not items:
        raise UserError(f"{label} is an empty list. Give a cycler's frame or path, and any loggers'.")
    for name, each, options in items:
        if not frames.is_frame(each) and not isinstance(each, str | os.PathLike):
            raise UserError(
                f"{name} is a {type(each).__name__}. Give a path, a pandas or polars frame or an Arrow table; a list "
                "of these for one cell; or a dict of cell names. A dict of columns must first be made a frame."
            )
        if unknown := [key for key in options if key not in _READER_KEYS]:
            raise UserError(
                f"{name}: there is no option '{unknown[0]}'. {suggest(unknown[0], _READER_KEYS, 'options')}"
            )
    return items


def _has_options(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 2 and isinstance(item[1], Mapping)


def _names(column: Any) -> set[str]:
    """The columns that an entry of `columns` names."""
    if isinstance(column, dict):
        return _names(column.get("column"))
    return {each for each in (column if isinstance(column, list) else [column]) if isinstance(each, str)}


def _make_paths_absolute(tables: dict[str, Any]) -> None:
    """A relative path starts from the caller's folder. In a campaign file it would start from the file's."""
    campaign = Campaign(CALL, as_toml(tables))
    cells: Tables = tables["cells"]
    for cell, table in cells.items():
        running = campaign.processors[cell]
        of_processors = [(keys, running[n].settings) for n, keys in table.get("processors", {}).items() if n in running]
        for given, checked in [(table, campaign.file.cells[cell]), *of_processors]:
            given |= {key: str(path) for key in given if isinstance(path := getattr(checked, key, None), Path)}
