"""A campaign's results in Python, while it runs or after."""

from __future__ import annotations

import copy
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from calorbus.api import Stream, UserError, import_extra
from calorbus.bus.store import Store
from calorbus.bus.streams import WITHDRAWN
from calorbus.results.joining import joined
from calorbus.results.tables import Cycles, Selection, Time, chosen_names, table_of
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.text import suggest
from calorbus.runtime.events import EVENTS
from calorbus.runtime.monitoring.holes import holes_behind
from calorbus.runtime.processing.stored import find_stream
from calorbus.views.reading.cell_view import CellView, Snapshot

if TYPE_CHECKING:
    import pandas as pd
    import plotly.graph_objects as go
    import pyarrow as pa

    from calorbus.views.wording.verdict import Verdict

__all__ = ["Results", "open_campaign"]


def open_campaign(path: str | os.PathLike[str]) -> Results:
    """Open a campaign file, or the folder that holds its `campaign.toml`. Nothing is written or left open."""
    path = Path(path).expanduser().absolute()
    return Results(Campaign(path / "campaign.toml" if path.is_dir() else path))


class Results:
    """A campaign's stored streams. Every call reads what has been stored by then."""

    def __init__(self, campaign: Campaign, held: Store | None = None) -> None:
        self._campaign, self._held = campaign, held

    def __repr__(self) -> str:
        return f"<campaign {self._campaign.name!r} with the cells {self.cells}>"

    def _repr_html_(self) -> str:
        """What a notebook shows: a cell's verdict and warnings, or the cells side by side."""
        from calorbus.views.pages.notebook import summary_html

        with self._snapshot() as snapshot:
            return summary_html(self._campaign, snapshot)

    @property
    def cells(self) -> list[str]:
        """The cells that have data."""
        with self._store() as store:
            return sorted({stream.cell for stream in store.streams() if not stream.cell.startswith("_")})

    @property
    def groups(self) -> dict[str, list[str]]:
        """The cells of each `group` in the campaign file."""
        return copy.deepcopy(self._campaign.groups)

    def meta(self, cell: str) -> dict[str, str | bool | int | float]:
        """The cell's `meta` table in the campaign file."""
        tables = self._campaign.file.cells
        if cell not in tables and cell not in self.cells:
            raise UserError(f"{self._campaign.path}: there is no cell '{cell}'. {suggest(cell, tables, 'cells')}")
        return dict(tables[cell].meta) if cell in tables else {}

    def streams(self, cell: str) -> list[str]:
        """The names of a cell's stored streams."""
        with self._store() as store:
            names = sorted({stream.name for stream in store.streams(cell)})
            if not names:
                find_stream(self._campaign, store, cell, EVENTS)  # says why there is none
            return names

    def table(
        self,
        cell: str,
        stream: str | Sequence[str],
        *,
        fields: Sequence[str] | None = None,
        start: Time | None = None,
        end: Time | None = None,
        cycle: Cycles | None = None,
        revision: int | None = None,
    ) -> pa.Table:
        """A stream as an Arrow table: `time` in UTC, then the fields, whose metadata give units and descriptions.

        `start` is included and `end` is not; each is a datetime or ISO text with its zone, or Unix seconds.
        `cycle` is one number or several, such as `range(10, 20)`. `revision` is by default the newest.
        A hole in the archive gives a warning.

        Several streams are joined on the first one's rows: a sampled stream by time, as a processor would get it,
        and any other by cycle. A later field whose name is taken is called `stream.field`.
        """
        import pyarrow as pa

        selection, names = Selection.of(start, end, cycle), _stream_names(stream)
        if len(names) > 1 and revision is not None:
            raise UserError(
                "Each stream has revisions of its own, so only the newest can be joined. Ask for one stream."
            )
        with self._store() as store:
            found = [self._find(store, cell, name, revision) for name in names]
            for hole in dict.fromkeys(hole for parts in found for hole in holes_behind(store, parts)):
                warnings.warn(hole, stacklevel=2)
            if len(found) > 1:
                return joined(self._campaign, store, [parts[0] for parts in found], selection, fields)
            (parts,) = found
            # Parts of `events` that an earlier release wrote have fewer fields.
            known = {field.name: field for field in max((part.fields for part in parts), key=len)}
            chosen = [known[name] for name in chosen_names(known, fields, f"Stream '{names[0]}'")]
            table = pa.concat_tables(table_of(selection.rows(self._campaign, store, part), chosen) for part in parts)
        return table.sort_by("time") if len(parts) > 1 else table

    def frame(self, cell: str | Iterable[str], stream: str | Sequence[str], **selection: Any) -> pd.DataFrame:
        """What `table` gives, as a pandas frame. `attrs["units"]` and `attrs["descriptions"]` explain its columns.

        For one cell, the time is its index. For a group's name, or a list of cells and groups, it is one tidy table
        whose first columns are `cell`, `group` and `time`. A name that is both a cell's and a group's means the cell.
        """
        import_extra("pandas", "pandas")
        if isinstance(cell, str) and not self._is_group(cell):
            table = self.table(cell, stream, **selection)
            frame = table.to_pandas().set_index("time")
        else:
            table = self._tidy_table(self._members(cell), _stream_names(stream), selection)
            frame = table.to_pandas()
        described = {field.name: field.metadata for field in table.schema if field.metadata}
        frame.attrs["units"] = {name: about[b"unit"].decode() for name, about in described.items()}
        frame.attrs["descriptions"] = {name: about[b"description"].decode() for name, about in described.items()}
        return frame

    def plot(
        self,
        cell: str | Iterable[str],
        stream: str | None = None,
        *,
        cycle: Cycles | None = None,
        field: str | None = None,
        title: str | None = None,
        protocol: str | None = None,
        method: str | None = None,
        by: Literal["cells", "groups"] | None = None,
    ) -> go.Figure:
        """The report's plot of a stream, as a Plotly figure. Without one, current, voltage, temperature and heat.

        Of several plots it gives the first, or the one that draws `field`, or the one with this `title`. Without a
        stream, `title` may be that of any plot in the report. `cycle` is one number or several. As in the
        report, the ordinary `protocol` and the preferred `method` are drawn unless others are named.

        A group's name, or a list of cells and groups, gives the report's comparison, or else all the cells' own
        curves together. `by="groups"` draws each group's mean with its spread.
        """
        from calorbus.results.plots import Choice, figure_of_cell, figure_of_cells
        from calorbus.views.drawing.plotly_figure import plotly_figure

        choice = Choice(field, title, Selection.of(cycle=cycle).cycles, protocol, method)
        is_one = isinstance(cell, str) and not self._is_group(cell)
        if by not in ((None, "cells") if is_one else (None, "cells", "groups")):
            raise UserError(f"by={by!r} does not fit. For a group or a list of cells, it is 'cells' or 'groups'.")
        cells = self._members(cell)
        with self._snapshot() as snapshot:
            cells = self._holders(snapshot.store, cells, [stream]) if stream else cells
            streams = {each: self._find(snapshot.store, each, stream, None)[0] for each in cells} if stream else {}
            views = [CellView(self._campaign, snapshot, each) for each in cells]
            if is_one:
                return plotly_figure(figure_of_cell(views[0], streams.get(cells[0]), choice))
            return plotly_figure(figure_of_cells(views, streams, choice, by))

    def verdict(self, cell: str | None = None) -> Verdict:
        """What was found, how far to trust it, and what would improve it. A campaign's only cell need not be named."""
        from calorbus.views.wording.verdict import verdict_of

        cells = list(self._campaign.cells) if cell is None else self._members(cell)
        if len(cells) > 1:
            raise UserError(f"A verdict is about one cell. Name one of: {', '.join(cells)}.")
        with self._snapshot() as snapshot:
            return verdict_of(CellView(self._campaign, snapshot, cells[0]))

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write the report, one HTML file that needs no network, and return its path."""
        from calorbus.views.pages.report import write_report

        path = Path(path).expanduser().absolute()
        write_report(self._campaign, path, held=self._held)
        return path

    def _is_group(self, name: str) -> bool:
        return name not in self._campaign.cells and name in self.groups and name not in self.cells

    def _members(self, given: str | Iterable[str]) -> list[str]:
        """The cells that a name, or a list of cells and groups, stands for."""
        names = [given] if isinstance(given, str) else given
        cells = [each for name in names for each in (self.groups[name] if self._is_group(name) else [name])]
        if not cells:
            raise UserError("The list of cells is empty. Name at least one cell or group.")
        if unknown := [cell for cell in cells if cell not in self._campaign.cells and cell not in self.cells]:
            fix = suggest(str(unknown[0]), [*self._campaign.cells, *self.groups], "cells and groups")
            raise UserError(f"{self._campaign.path}: there is no cell or group '{unknown[0]}'. {fix}")
        return list(dict.fromkeys(cells))

    @staticmethod
    def _holders(store: Store, cells: list[str], names: list[str]) -> list[str]:
        """The cells that have all these streams. If none has, the first: asking it for them says why."""
        stored = {cell: store.streams(cell) for cell in cells}
        having = [
            cell
            for cell, own in stored.items()
            if {_own_name(own, name) for name in names} <= {stream.name for stream in own}
        ]
        if having and len(having) < len(cells):
            lacking, wanted = ", ".join(cell for cell in cells if cell not in having), "' or '".join(names)
            warnings.warn(f"These cells have no stream '{wanted}', and are left out: {lacking}.", stacklevel=3)
        return having or cells[:1]

    def _tidy_table(self, cells: list[str], names: list[str], selection: dict[str, Any]) -> pa.Table:
        import pyarrow as pa

        with self._store() as store:
            having = self._holders(store, cells, names)
        tables = [self.table(cell, names, **selection) for cell in having]
        table = pa.concat_tables(tables, promote_options="permissive")
        group_of = {cell: group for group, members in self.groups.items() for cell in members}
        owner_of_row = np.repeat(np.arange(len(having)), [len(each) for each in tables])
        groups = pa.array([group_of.get(cell) for cell in having], pa.string()).take(owner_of_row)
        table = table.add_column(0, "cell_group" if "group" in table.column_names else "group", groups)
        return table.add_column(0, "cell", pa.array(having).take(owner_of_row))

    def revisions(self, cell: str, stream: str) -> list[int]:
        """The stored revisions, oldest first. A measured stream has only 0."""
        with self._store() as store:
            versions = _versions(store, cell, _own_name(store.streams(cell), stream))
            return sorted({each.revision for each in versions or self._find(store, cell, stream, None)})

    def provenance(self, cell: str, stream: str, *, revision: int | None = None) -> dict[str, Any]:
        """How the stream was made: its plugin, settings, inputs and code version."""
        with self._store() as store:
            found = self._find(store, cell, stream, revision)[0]
        return {"revision": found.revision, **copy.deepcopy(dict(found.provenance))}

    def _store(self) -> Store:
        return self._held or Store(self._campaign.data_dir)

    def _snapshot(self) -> Snapshot:
        return Snapshot(self._held or self._campaign.data_dir)

    def _find(self, store: Store, cell: str, name: str, revision: int | None) -> list[Stream]:
        name = _own_name(store.streams(cell), name)
        versions = [] if revision is None else _versions(store, cell, name)
        if not versions:
            return find_stream(self._campaign, store, cell, name)
        found = [stream for stream in versions if stream.revision == revision]
        if not found:
            stored = ", ".join(map(str, sorted({stream.revision for stream in versions})))
            raise UserError(f"Stream '{name}' of cell '{cell}' has no revision {revision}. It has: {stored}.")
        return found


def _stream_names(given: str | Iterable[str]) -> list[str]:
    names = list(dict.fromkeys([given] if isinstance(given, str) else given))
    if not names:
        raise UserError("The list of streams is empty. Name at least one.")
    return names


def _own_name(streams: Sequence[Stream], name: str) -> str:
    """In a study each cell's source has a name of its own, such as `cycler2`. `cycler` then stands for that."""
    numbered = [s.name for s in streams if not s.revision and re.fullmatch(rf"{re.escape(name)}\d+", s.name)]
    return numbered[0] if len(numbered) == 1 and all(s.name != name for s in streams) else name


def _versions(store: Store, cell: str, name: str) -> list[Stream]:
    own = (stream for stream in store.archive.streams() if (stream.cell, stream.name) == (cell, name))
    # The sensors' parts of `trends` count their revisions by themselves.
    return [s for s in own if WITHDRAWN not in s.provenance and (not s.part or name == EVENTS)]
