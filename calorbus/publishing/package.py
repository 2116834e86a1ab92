"""A campaign as a data deposit: a folder that is a Frictionless Data Package."""

import json
import shutil
import tempfile
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from calorbus import __version__
from calorbus.api import Field, Rows, Stream, UserError, import_extra
from calorbus.bus.store import Store
from calorbus.calibration import Say
from calorbus.calibration.stored_cell import StoredCell
from calorbus.delimited.spreadsheets import inert
from calorbus.publishing.bdf import cycles_of, fits_bdf
from calorbus.publishing.data_files import DataFiles, column_of
from calorbus.publishing.methods import methods_text
from calorbus.publishing.privacy import PublicCampaign, file_name
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import ALARMS, EVENTS, NOTE, SYSTEM
from calorbus.runtime.processing.provenance import plan_with_revisions

_MOST_FILES = 100
_CELL_NUMBERS = ("capacity_Ah", "mass_g", "active_mass_g")
_EVENT_FIELDS = (
    Field("about", "The cell; empty for the whole campaign", kind="text"),
    Field("level", "info, warning or error", kind="text"),
    Field("source", "Who reports: `note` for a lab note, or else a source or a processor", kind="text"),
    Field("code", "The kind of event; may be empty", kind="text"),
    Field("message", "What happened", kind="text"),
)
_CAMPAIGN_HEADER = """\
# The settings behind these data. Folders, addresses, user names and secrets are removed.
# The sources name the lab's own files and instruments. Their rows are in raw/.

"""
_README = """\
{name}

Battery test data and calorimetry results, written by calorbus {version} on {today}.
{warnings}
  raw/CELL/        What the instruments measured. A cycler's rows are in the Battery Data Format (*.bdf.csv).
                   Any [[corrections]] in campaign.toml are in the results and figures, but not in these rows.
  results/CELL/    What calorbus computed from them.
  cells.csv        The cells, their groups and their folders.
  events.csv       Lab notes, alarms and warnings about the data, if there are any.
  methods.txt      How the results were computed, with references.
  campaign.toml    The settings. Tables that they name are in inputs/.
  datapackage.json Each file's columns, units and checksum.

Each table comes as CSV and as Parquet. A column's name ends in its unit. Current is positive on charge, and heat is
positive when the cell releases it. Times are UTC; a test without a date starts in 1970. A value that is not known is
nan. In CSV files, text that starts with =, +, - or @ has an apostrophe before it, so that spreadsheets keep it as text.
{captions}
Before you publish: add the authors and a licence, here and in datapackage.json. Add the makes and models of the cells
and instruments to methods.txt. Read events.csv and cells.csv, since notes and `meta` are included as you wrote them.
"""


def write_package(campaign: Campaign, out: Path, *, figures: bool = True, say: Say = lambda message: None) -> None:
    """Write the deposit into a new or empty folder, or a new `.zip` file. It appears whole, or not at all."""
    if figures:
        try:
            import_extra("matplotlib", "figures")
        except UserError as error:
            raise UserError(f"{error}. Or leave the figures out, with --no-figures.") from None
    target, is_zip = out.resolve(), out.suffix.lower() == ".zip"
    try:
        if target.exists() and (is_zip or not target.is_dir() or any(target.iterdir())):
            raise UserError(f"{out} exists{'' if is_zip else ' and is not an empty folder'}. Give --out a new one.")
        with Store(campaign.data_dir) as store:
            deposit = _Deposit(campaign, store, say)
            target.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=f".{target.name}-", dir=target.parent) as scratch:
                deposit.write(folder := Path(scratch) / "package", figures)
                count = sum(path.is_file() for path in folder.rglob("*"))
                _move_into_place(Path(shutil.make_archive(str(folder), "zip", folder)) if is_zip else folder, target)
        if count > _MOST_FILES and not is_zip:
            say(f"It has {count} files, and Zenodo takes {_MOST_FILES}. For one file, end --out in .zip.")
    except OSError as error:
        raise UserError(f"{out} cannot be written ({error.strerror}: {error.filename}). Check --out.") from None


def _move_into_place(written: Path, target: Path) -> None:
    if not target.exists():
        written.rename(target)
        return
    for entry in list(written.iterdir()):  # the empty folder stays: it may be someone's working directory
        shutil.move(entry, target)


class _Deposit:
    def __init__(self, campaign: Campaign, store: Store, say: Say) -> None:
        self._campaign, self._store, self._say = campaign, store, say
        self._public = PublicCampaign(campaign)
        self._catalogue = store.streams()
        filled = [s for s in self._catalogue if s.name not in (EVENTS, ALARMS) and store.end_row(s.topic)]
        streams = {cell: [stream for stream in filled if stream.cell == cell] for cell in campaign.cells}
        self._streams = {cell: own for cell, own in streams.items() if own}
        if not self._streams:
            fix = f"Start the campaign with: calorbus run {campaign.path}"
            raise UserError(f"{campaign.data_dir} holds no data yet. {fix}")
        self._folders = _folder_names(self._streams)
        for cell in sorted({stream.cell for stream in filled} - {SYSTEM, *campaign.cells}):
            say(f"Cell {cell} has data but no table in {campaign.path}, and is left out.")

    def write(self, folder: Path, figures: bool) -> None:
        files = DataFiles(folder)
        warnings = self._warnings()
        for cell, streams in self._streams.items():
            self._say(f"Writing the tables of {cell}.")
            for stream in streams:
                self._write_stream(files, stream)
        self._write_cells(files)
        self._write_events(files)
        self._write_settings(files)
        cells = [StoredCell(self._campaign, cell) for cell in self._streams]
        methods = methods_text(cells, self._streams, self._public)
        files.write_text("methods.txt", "How the results were computed, with references.", methods)
        captions = self._write_figures(files, cells) if figures else []
        readme = _README.format(
            name=self._campaign.name,
            version=__version__,
            today=datetime.now(UTC).date(),
            warnings="".join(f"\nWARNING: {warning}\n" for warning in warnings),
            captions="".join(f"\n{caption}\n" for caption in captions),
        )
        files.write_text("README.txt", "What this deposit holds.", readme)
        descriptor = json.dumps(self._descriptor(files), indent=1, ensure_ascii=False)
        files.place("datapackage.json").write_text(descriptor, encoding="utf-8")
        for warning in warnings:
            self._say(f"Warning: {warning}")

    def _warnings(self) -> list[str]:
        """Results that do not follow from the campaign file as it is now."""
        warnings = []
        for cell, streams in self._streams.items():
            _, planned = plan_with_revisions(self._campaign, cell, self._catalogue)
            topics = {stream.topic for stream in planned.values()}
            outdated = [stream.name for stream in streams if stream.revision and stream.topic not in topics]
            if outdated:
                warnings.append(
                    f"These results of {cell} were computed with other settings or code than the campaign now has: "
                    f"{', '.join(outdated)}. Run the campaign again to renew those that are still on."
                )
        return warnings

    def _write_stream(self, files: DataFiles, stream: Stream) -> None:
        stem = f"{'results' if stream.revision else 'raw'}/{self._folders[stream.cell]}/{stream.name}"
        stem += f"_{stream.part}" if stream.part else ""
        pieces = self._store.scan([stream])
        origin: dict[str, Any] = {"cell": stream.cell, "stream": stream.name, "revision": stream.revision}
        for key in ("plugin", "code", "settings", "recipe") if stream.revision else ("plugin", "code"):
            if key in stream.provenance:
                origin[key] = self._public.value(stream.provenance[key])
        description = f"The {'computed' if stream.revision else 'measured'} stream {stream.name} of cell {stream.cell}."
        if not stream.revision and fits_bdf(stream):
            files.write_bdf(stem, description, stream, pieces, cycles_of(self._store, stream), calorbus=origin)
        else:
            files.write_rows(stem, description, stream.fields, pieces, calorbus=origin)

    def _cell_facts(self, cell: str) -> dict[str, Any]:
        table = self._campaign.file.cells[cell]
        numbers = {name: getattr(table, name) for name in _CELL_NUMBERS}
        meta = self._public.value(table.meta)
        return {"cell": cell, "group": table.group, "folder": self._folders[cell], **numbers, "meta": meta}

    def _write_cells(self, files: DataFiles) -> None:
        facts = list(map(self._cell_facts, self._streams))
        columns = [{"name": name, "type": "string"} for name in ("cell", "group", "folder")]
        columns += [column_of(Field(name)) for name in _CELL_NUMBERS]
        texts = [[_cell_text(each[column["name"]]) for each in facts] for column in columns]
        for key in dict.fromkeys(key for each in facts for key in each["meta"]):
            columns.append({"name": f"meta.{' '.join(key.split())}", "type": "string"})
            texts.append([_cell_text(each["meta"].get(key)) for each in facts])
        files.write_csv("cells.csv", "The cells, with their group and `meta` table.", columns, [texts])

    def _write_events(self, files: DataFiles) -> None:
        """What calorbus reports on itself is left out, and so are its faults in reaching an instrument."""
        parts = []
        for stream in self._catalogue:
            is_note = stream.cell == SYSTEM and stream.writer == NOTE
            if stream.name == EVENTS and (is_note or stream.cell in self._streams):
                rows = Rows.concat(self._store.scan([stream]))
                about = "" if is_note else stream.cell
                if len(rows):
                    rows = Rows(rows.time_ns, {"code": "", **rows.columns}, about=about)
                    is_fault = (rows["level"] == "error") & (stream.writer in self._campaign.sources)
                    parts.append(rows[~is_fault])
        events = Rows.concat(parts)
        if len(events):
            events.columns["message"] = np.array(list(map(self._public.text, events["message"])), dtype=object)
            in_order = events[np.argsort(events.time_ns, kind="stable")]
            files.write_rows("events", "Lab notes, alarms and warnings about the data.", _EVENT_FIELDS, [in_order])

    def _write_settings(self, files: DataFiles) -> None:
        text = _CAMPAIGN_HEADER + tomli_w.dumps(self._public.tables)
        files.write_text("campaign.toml", "The campaign's settings, without secrets or local paths.", text)
        for source, path in self._public.inputs.items():
            copies = {path: source}
            if source.is_dir():
                copies = {f"{path}/{file_name(file.name)}": file for file in sorted(source.glob("*.csv"))}
            for copy, original in copies.items():
                shutil.copyfile(original, files.place(copy))
                files.add(copy, "A table that the settings name.")

    def _write_figures(self, files: DataFiles, cells: list[StoredCell]) -> list[str]:
        from calorbus.publishing.drawing import save_figure
        from calorbus.publishing.figures import main_figures

        self._say("Drawing the figures.")
        groups = {cell.name: self._campaign.file.cells[cell.name].group for cell in cells}
        captions = []
        for figure in main_figures(cells, groups):
            stem = f"figures/{self._folders[figure.cell]}/{figure.name}" if figure.cell else f"figures/{figure.name}"
            paths = [f"{stem}.svg", f"{stem}.pdf"]
            save_figure(figure, list(map(files.place, paths)))
            for path in paths:
                files.add(path, figure.caption)
            captions.append(f"{stem}: {figure.caption}")
        return captions

    def _descriptor(self, files: DataFiles) -> dict[str, Any]:
        return {
            "name": file_name(self._campaign.name).lower(),
            "title": self._campaign.name,
            "description": f"Battery test data and calorimetry results, written by calorbus {__version__}.",
            "created": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}",
            "calorbus": {"version": __version__, "cells": list(map(self._cell_facts, self._streams))},
            "resources": files.resources,
        }


def _folder_names(cells: Iterable[str]) -> dict[str, str]:
    """Plain names that stay apart on a disk that ignores letter case."""
    folders: dict[str, str] = {}
    taken = set()
    for cell in cells:
        plain = name = file_name(cell).replace(".", "_")
        number = 1
        while name.lower() in taken:
            number += 1
            name = f"{plain}-{number}"
        taken.add(name.lower())
        folders[cell] = name
    return folders


def _cell_text(value: object) -> str:
    if isinstance(value, str):
        return inert(value)
    return "" if value is None else json.dumps(value)
