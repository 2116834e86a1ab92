"""The `nats` source."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pydantic import Field

from calorbus.api import Batch, Block, RetryLater, Rows, Source, Stream, UserError, decode_block
from calorbus.plugins.nats.layout import EVENTS, Entry, shelves, token
from calorbus.plugins.nats.settings import NatsSettings

if TYPE_CHECKING:
    from calorbus.plugins.nats.connection import Connection
    from calorbus.plugins.nats.reader import Message

_RELAYED = "On the bench, "
_IDLE_S = 0.5
_PATIENCE_S = 60.0
"""Long enough for a cluster to choose a new leader, and for a bench to start."""


class NatsSource(Source):
    """Takes some cells' streams from NATS JetStream, under the names that they have on their benches.

    Its position has, for each cell, the last JetStream `sequence` that was read, the `streams` that were taken up to
    there, their `origins`, and the bench's numbers of their `next_rows`.
    """

    name = "nats"
    replays = True

    class Settings(NatsSettings):
        """Where the servers are, and the cells and streams to take."""

        cell: str | list[str]
        """The cell, or the cells, that this machine takes."""
        streams: list[str] | None = Field(default=None, min_length=1)
        """Take only these, and wait until a cell has them all. By default, whatever the cell has."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._rows, self._catalogue = shelves(self.settings.jetstream)
        self._cells = {token(cell): cell for cell in self.cells()}
        self._entries: dict[str, dict[str, Entry]] = {cell: {} for cell in self._cells.values()}
        self._connection: Connection | None = None
        self._declared: list[Stream] = []
        self._patience_s = _PATIENCE_S

    def streams(self) -> list[Stream]:
        if not self._connection:
            self.open()
            with contextlib.suppress(RetryLater), contextlib.closing(self):  # then `read` declares them
                self._run(self._read_catalogue)
        self._declared = self._available()
        return self._declared

    def _taken(self, cell: str) -> dict[str, Entry]:
        entries, wanted = self._entries[cell], self.settings.streams or sorted(self._entries[cell])
        return {name: entries[name] for name in wanted} if entries.keys() >= set(wanted) else {}

    def _available(self) -> list[Stream]:
        return [
            replace(entry.stream, provenance={"bench": {"campaign": entry.campaign, **entry.stream.provenance}})
            for cell in self._entries
            for entry in self._taken(cell).values()
        ]

    def open(self) -> None:
        from calorbus.plugins.nats.connection import Connection
        from calorbus.plugins.nats.reader import Reader

        self._connection = Connection(self.settings)
        self._readers = Reader(self._rows.name), Reader(self._catalogue.name)
        self._client: Any = None
        self._created, self._catalogue_sequence = "", 0
        self._opened_s = self._answered_s = time.monotonic()

    def _run(self, work: Any) -> Any:
        assert self._connection
        return self._connection.run(work)

    async def _read_catalogue(self, jetstream: Any) -> None:
        from nats.js.errors import NotFoundError

        assert self._connection
        if self._client is not self._connection.client:  # the streams may have been made anew since the last one
            try:
                self._created = str((await jetstream.stream_info(self._rows.name)).created)
            except NotFoundError:
                missing = f"NATS has no JetStream stream '{self._rows.name}'. Start a bench with a `nats` sink."
                raise RetryLater(missing) from None
            self._client, self._catalogue_sequence = self._connection.client, 0
        subjects, more = [self._catalogue.subject(cell, ">") for cell in self._entries], True
        while more:
            messages, more = await self._readers[1].read(self._client, subjects, self._catalogue_sequence)
            for message in messages:
                cell, name = self._catalogue.split(message.subject)
                self._entries[self._cells[cell]][name] = Entry.decode(message.subject, message.data)
                self._catalogue_sequence = message.sequence

    def read(self) -> Iterable[Batch]:
        self.position = self.position or {"created": "", "cells": {}}
        try:
            batches, more = self._run(self._read)
            self._answered_s = time.monotonic()
        except RetryLater:
            if time.monotonic() - self._answered_s >= self._patience_s:
                raise
            batches, more = [], False
        if not more and not self.finished:
            time.sleep(_IDLE_S)  # so that rows gather into fewer, larger batches
        if (available := self._available()) != self._declared:  # a batch with new fields makes the host ask again
            batches += [Batch(s.cell, Rows([], {f.name: [] for f in s.fields}), s.name) for s in available]
            self._declared = available
        return batches

    async def _read(self, jetstream: Any) -> tuple[list[Batch], bool]:
        await self._read_catalogue(jetstream)
        if not (places := self._places()):
            return [], False
        # Cells that are behind the others, such as new ones, are read alone until they have caught up.
        after, *ahead = sorted({place["sequence"] for place in places.values()})
        cells = [cell for cell, place in places.items() if place["sequence"] == after]
        subjects = [self._rows.subject(cell, ">") for cell in cells]
        messages, more = await self._readers[0].read(self._client, subjects, after)
        if messages:
            await self._read_catalogue(jetstream)  # a stream's fields are entered before the rows that have them
        elif not more and not ahead and self.until_done and len(places) == len(self._entries):
            self.finished = await self._all_ended(jetstream, after)
        reached = messages[-1].sequence if messages else after
        if ahead and (reached >= ahead[0] or not more):
            reached, more = ahead[0], True
        blocks = [found for message in messages if message.sequence <= reached and (found := self._decode(message))]
        batches = [batch for found in blocks if (batch := self._take(*found))]
        for cell in cells:
            places[cell]["sequence"] = reached
        return batches, more

    def _places(self) -> dict[str, Any]:
        """The positions of the cells that can be read. Going back is harmless, since repeats are dropped."""
        stored, places = self.position["cells"], {}
        if self.position["created"] != self._created:
            self.position["created"] = self._created
            for place in stored.values():
                place["sequence"] = 0
        for cell, entries in self._entries.items():
            if taken := self._taken(cell):
                place = places[cell] = stored.setdefault(cell, {"streams": [], "next_rows": {}, "origins": {}})
                if not taken.keys() <= set(place["streams"]):
                    place["sequence"] = 0
                place["streams"] = list(taken)
                for name, entry in taken.items():
                    if entry.origin and place["origins"].setdefault(name, entry.origin) != entry.origin:
                        raise UserError(
                            f"NATS now has other rows as '{name}' of cell {cell} than those taken so far, from the "
                            f"campaign '{entry.campaign}'. Analyse them in a new data_dir."
                        )
            elif time.monotonic() - self._opened_s >= self._patience_s:
                lacking = ", ".join(name for name in self.settings.streams or () if name not in entries) or "stream"
                problem = (
                    f"NATS has no {lacking} for cell {cell}; it has: {', '.join(entries) or 'nothing'}. "
                    "Check the names, and that the bench's `nats` sink runs."
                )
                if self.until_done:
                    raise UserError(problem)
                self._warn(problem, cell)
        return places

    def _warn(self, warning: str, cell: str) -> None:
        self.event("warning", warning, cell=cell, code="forwarding_problem", once=warning)

    def _decode(self, message: Message) -> tuple[str, str, Block] | None:
        cell_token, name = self._rows.split(message.subject)
        cell, is_events = self._cells[cell_token], name.startswith(f"{EVENTS}.")
        if not is_events and name not in self.position["cells"][cell]["streams"]:
            return None
        try:
            block = decode_block(message.subject, message.data)
            if is_events and not block.rows.columns.keys() >= {"level", "source", "message"}:
                raise ValueError("these are not events")
        except ValueError as error:
            self._warn(f"Messages on {message.subject} that are not rows are skipped: {error}.", cell)
            return None
        if not is_events and block.rows.columns.keys() - {f.name for f in self._entries[cell][name].stream.fields}:
            raise RetryLater(f"The rows on {message.subject} have a field that the catalogue on NATS still lacks.")
        return cell, name, block

    def _take(self, cell: str, name: str, block: Block) -> Batch | None:
        next_rows = self.position["cells"][cell]["next_rows"]
        block = block.since(next_rows.get(name, 0))
        if not len(rows := block.rows):
            return None
        if name.startswith(f"{EVENTS}."):
            next_rows[name] = block.end_row
            for at, text in enumerate(map(str, rows["message"])):
                if not text.startswith(_RELAYED):  # else a machine with both sink and source would echo for ever
                    message = f"{_RELAYED}{rows['source'][at]}: {text}"
                    code = rows["code"][at] if "code" in rows else ""
                    self.event(rows["level"][at], message, time_ns=rows.time_ns[at], cell=cell, code=code)
            return None
        self._skip_to(cell, name, block.first_row, int(rows.time_ns[0]))
        next_rows[name] = block.end_row
        lacking = [f for f in self._entries[cell][name].stream.fields if f.kind != "float" and f.name not in rows]
        for field in (field for field in lacking if field.kind == "int"):  # whole numbers have no NaN
            self._warn(f"Some rows of '{name}' had no {field.name} on the bench. It is -1 in those.", cell)
        filled = {field.name: -1 if field.kind == "int" else "" for field in lacking}
        return Batch(cell, Rows(rows.time_ns, rows.columns | filled), name)

    def _skip_to(self, cell: str, name: str, row: int, time_ns: int | None = None) -> None:
        next_rows = self.position["cells"][cell]["next_rows"]
        if row > (expected := next_rows.get(name, 0)):
            gap = f"Gap in '{name}': the bench's rows {expected} to {row - 1} are not on NATS. They may have expired."
            self.event("warning", gap, time_ns=time_ns, cell=cell, code="readings_lost")
            next_rows[name] = row

    async def _all_ended(self, jetstream: Any, sequence: int) -> bool:
        from nats.js.errors import NotFoundError

        ends = {(cell, name): entry.end_row for cell in self._entries for name, entry in self._taken(cell).items()}
        next_rows = {(cell, name): self.position["cells"][cell]["next_rows"].get(name, 0) for cell, name in ends}
        # An end that the rows have passed is from before the bench went on.
        if any(end_row is None or end_row < next_rows[key] for key, end_row in ends.items()):
            return False
        for cell, name in ends:  # the leader is asked, since the server that is read from may lag
            with contextlib.suppress(NotFoundError):
                if (await jetstream.get_last_msg(self._rows.name, self._rows.subject(cell, name))).seq > sequence:
                    return False
        for (cell, name), end_row in ends.items():
            self._skip_to(cell, name, end_row or 0)
        return True

    def probe(self) -> Iterator[Iterable[Batch]]:
        self._patience_s = 0.0
        return super().probe()

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.close()
