"""Hosts one source: numbers and spools its rows with its position, and starts it again after a fault."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace

from calorbus.api import Batch, Block, Source, Stream, UserError
from calorbus.runtime import checkpoint
from calorbus.runtime.campaign import Campaign
from calorbus.runtime.events import EventLog
from calorbus.runtime.nodes.node import Node
from calorbus.runtime.provenance import code_of, plain_settings

_IDLE_S = 0.05


def streams_of(campaign: Campaign, source: Source) -> list[Stream]:
    """What a source declares, with its name and settings on each stream."""
    cls, settings = type(source), plain_settings(source.settings)
    provenance = {"plugin": cls.name, "settings": settings, "code": code_of(campaign, cls)}
    return [
        replace(stream, writer=source.source_name, provenance={**stream.provenance, **provenance})
        for stream in source.streams()
    ]


def run_source(node: Node, name: str) -> None:
    host = _Host(node, name)
    while not node.stopping.is_set():
        source = node.campaign.new_source(name, until_done=node.until_done)
        try:
            with contextlib.closing(source):
                host.run(source)
        except Exception as error:
            node.publisher.commit(host.events.blocks(source.take_events()))
            fatal = isinstance(error, UserError) or (source.replays and node.backoff.failures >= 3)
            node.retry_after(error, host.events, fatal=fatal)
        else:
            if source.finished:
                topics = [stream.topic for stream in (*host.streams.values(), *host.events.streams.values())]
                node.report("done", progress=1.0, ended={topic: node.publisher.next_row(topic) for topic in topics})
                node.idle()


class _Host:
    def __init__(self, node: Node, name: str) -> None:
        self.node, self.name, self.publisher = node, name, node.publisher
        self.events = EventLog(self.publisher, name, node.campaign.source_cells[name])
        self.streams: dict[tuple[str, str], Stream] = {}
        self.saved = self.publisher.checkpoint("position")

    def run(self, source: Source) -> None:
        source.position = checkpoint.load(self.saved) if self.saved else None
        self._declare(source)
        source.open()
        while not source.finished and not self.node.stopping.is_set():
            blocks = self._number(source, list(source.read()))
            position = checkpoint.dump(source.position)
            moved = {"position": position} if position != self.saved else {}
            self.publisher.commit([*blocks, *self.events.blocks(source.take_events())], moved)
            self.saved = position
            if blocks or source.finished or source.replays:
                self.node.working(self.events)
            self.node.report("running", self.publisher.problem, progress=source.progress)
            if not blocks and not moved:
                self.node.pause(_IDLE_S)

    def _declare(self, source: Source) -> None:
        self.streams |= {(s.cell, s.name): s for s in streams_of(self.node.campaign, source)}
        for stream in self.streams.values():
            self.publisher.declare(stream)
        # With nothing in the spool, only the hub knows which row numbers are taken.
        numbered = [*self.events.streams.values(), *([] if source.replays else self.streams.values())]
        unknown = [stream.topic for stream in numbered if not self.publisher.next_row(stream.topic) and not self.saved]
        while not self.publisher.follow_hub(unknown, 0.5) and not self.node.stopping.is_set():
            self.node.report("starting", self.publisher.problem)

    def _number(self, source: Source, batches: Iterable[Batch]) -> list[Block]:
        blocks: list[Block] = []
        next_rows: dict[str, int] = {}
        for cell, rows, stream_name in batches:
            key = (cell, stream_name or self.name)
            if key not in self.streams or not rows.columns.keys() <= {f.name for f in self.streams[key].fields}:
                self._declare(source)  # it may have found more to publish since it was last asked
            if key not in self.streams:
                raise ValueError(f"it returned rows for {key[0]}/{key[1]}, which it does not declare")
            if len(rows):
                topic = self.streams[key].topic
                first_row = next_rows.get(topic, self.publisher.next_row(topic))
                blocks.append(Block(topic, first_row, self.streams[key].conform(rows)))
                next_rows[topic] = blocks[-1].end_row
        return blocks
