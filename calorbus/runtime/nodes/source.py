"""Hosts one source: numbers and spools its rows with its position, and starts it again after a fault."""

import contextlib
import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from calorbus.api import Batch, Block, RetryLater, Rows, Source, Stream, UserError
from calorbus.bus.link import HubAway, Link
from calorbus.bus.rows import NEVER
from calorbus.bus.subscriber import Subscriber
from calorbus.runtime import checkpoint
from calorbus.runtime.events import EventLog
from calorbus.runtime.monitoring.time_order import TimeOrder
from calorbus.runtime.nodes.node import BaseNode, Node
from calorbus.runtime.nodes.repeats import StoredRows
from calorbus.runtime.processing.provenance import streams_of

_IDLE_S = 0.05
_HUB_PATIENCE_S = 10.0


def run_source(node: Node, name: str) -> None:
    """Run the source, and a new instance of it after each fault."""
    host = SourceHost(node, name, partial(_fetch_from_hub, node))
    while not node.stopping.is_set():
        if host.attempt():
            host.report_done()
            node.idle()


def stand_in_for_source(node: Node, name: str) -> None:
    """Reads nothing new, but delivers what the source's spool holds, and says whether it had finished."""
    SourceHost(node, name, partial(_fetch_from_hub, node)).report_done()
    node.idle()


def _fetch_from_hub(node: Node, cursors: Mapping[str, int]) -> list[Block]:
    with Link(node.campaign.hub) as link:
        while True:
            node.beat()
            try:
                return Subscriber(link).fetch(cursors)
            except HubAway:
                if node.stopping.wait(_IDLE_S):
                    raise


class SourceHost:
    """The loop around one source, on the bus and in a batch run."""

    def __init__(self, node: BaseNode, name: str, fetch: Callable[[Mapping[str, int]], list[Block]]) -> None:
        """`fetch` gives stored rows, with which a source that has lost its position finds its place again."""
        self.node, self.name, self.publisher = node, name, node.publisher
        self._fetch_after = fetch
        self.events = EventLog(self.publisher, name, node.campaign.source_cells[name])
        self.streams: dict[tuple[str, str], Stream] = {}
        self.saved = self.publisher.checkpoint("source")
        self.state = self._saved_state()
        self._compared: set[str] = set()
        self._stored: dict[str, StoredRows] = {}
        if damaged := self.publisher.spool.damaged:
            message = f"The spool was damaged and is kept as {damaged}. Rows not yet sent may be lost."
            self.events.add("error", message, "damaged_file")

    def _saved_state(self) -> dict[str, Any]:
        """`repeats` has, for each topic, what the hub holds already of the rows that the source will give next."""
        fresh: dict[str, Any] = {"position": None, "finished": False, "repeats": {}}
        state = checkpoint.load(self.saved) if self.saved else fresh
        # An earlier release kept only these two of each topic's order.
        latest_ns, rewound = state.pop("latest_ns", {}), state.pop("rewound", set())
        orders = {topic: TimeOrder(time_ns, topic in rewound, [time_ns] * 2) for topic, time_ns in latest_ns.items()}
        return state | {
            "orders": orders | {topic: TimeOrder(**saved) for topic, saved in state.get("orders", {}).items()}
        }

    def attempt(self) -> bool:
        """Run a new instance of the source. True if it has finished; False after a fault, or if the node stops."""
        node = self.node
        source = node.campaign.new_source(self.name, until_done=node.until_done)
        try:
            with contextlib.closing(source):
                self._run(source)
        except Exception as error:
            self.events.commit(source)
            may_pass = isinstance(error, RetryLater) and not node.until_done
            fatal = isinstance(error, UserError) or (source.replays and node.backoff.failures >= 3 and not may_pass)
            node.retry_after(error, self.events, fatal=fatal)
            return False
        return source.finished

    def _run(self, source: Source) -> None:
        self.state = self._saved_state()
        self._stored = {}
        source.position = self.state["position"]
        self.events.remind(source)
        self._declare(source)
        if not self.node.stopping.is_set():
            source.open()
        while not source.finished and not self.node.stopping.is_set():
            blocks = self._number(source, list(source.read()))
            moved = self._commit(blocks, source)
            if blocks or source.finished or source.replays:
                self.node.working(self.events)
            self.node.report("running", self.publisher.problem, progress=source.progress)
            if not moved:
                self.node.pause(_IDLE_S)

    def _commit(self, blocks: list[Block], source: Source) -> bool:
        self.state |= {"position": source.position, "finished": source.finished}
        before, self.saved = self.saved, checkpoint.dump(self.state)
        moved = bool(blocks or self.saved != before)
        self.events.commit(source, blocks, {"source": self.saved} if moved else None)
        return moved

    def report_done(self) -> None:
        """Say that it reads no more, and that its streams have ended if the source had finished."""
        ended = self.publisher.next_rows() if self.state["finished"] else {}
        self.node.report("done", progress=1.0, ended=ended)

    def _declare(self, source: Source) -> None:
        self.streams |= {(s.cell, s.name): s for s in streams_of(self.node.campaign, source)}
        self.publisher.declare(*self.streams.values())
        if topics := {stream.topic for stream in self.streams.values()} - self._compared:
            self._compare_with_hub(source, topics)
            self._compared |= topics

    def _compare_with_hub(self, source: Source, topics: set[str]) -> None:
        """After a spool is lost, only the hub knows which row numbers are taken, and which rows it has."""
        spooled = {topic: self.publisher.next_row(topic) for topic in topics}
        give_up_s = time.monotonic() + _HUB_PATIENCE_S if self.saved else np.inf
        while not self.node.stopping.is_set() and time.monotonic() < give_up_s:
            self.node.report("starting", self.publisher.problem)
            if self.publisher.follow_hub(topics, 0.5) and (self.saved or self.publisher.flush(0.5)):
                accounted = spooled if self.saved else dict.fromkeys(topics, 0)
                ahead = {t: rows for t in topics if (rows := self.publisher.next_row(t) - accounted[t])}
                self.state["repeats"] |= {topic: self._repeat(topic, rows) for topic, rows in ahead.items()}
                return

    def _repeat(self, topic: str, count: int) -> dict[str, int]:
        head = self.publisher.next_row(topic)
        last = self._fetch(topic, head - 1)
        last_ns = int(last[0].rows.time_ns[0]) if last else NEVER
        return {"rows": count, "first_row": head - count, "end_row": head, "last_ns": last_ns}

    def _fetch(self, topic: str, row: int) -> list[Block]:
        return self._fetch_after({topic: row})

    def _without_repeats(self, source: Source, topic: str, rows: Rows) -> Rows:
        """Leave out the rows that the hub is found to have: at most as many as the source has yet to account for."""
        repeat = self.state["repeats"].get(topic)
        if not repeat:
            return rows
        if topic not in self._stored:
            numbers = range(repeat.get("first_row", 0), repeat.get("end_row", self.publisher.next_row(topic)))
            self._stored[topic] = StoredRows(partial(self._fetch, topic), numbers)
        if source.replays:
            is_repeat = self._stored[topic].has_times(rows)
        else:
            is_repeat = np.arange(len(rows)) < self._stored[topic].leading_readings(rows, repeat["last_ns"])
        is_repeat &= np.cumsum(is_repeat) <= repeat["rows"]
        repeat["rows"] -= int(is_repeat.sum())
        # Files may now come in another order. An instrument has no old rows after its first new one.
        is_past = rows.time_ns.min() > self._stored[topic].latest_ns if source.replays else not is_repeat.all()
        if is_past or not repeat["rows"]:
            del self.state["repeats"][topic], self._stored[topic]
        return rows[~is_repeat]

    def _number(self, source: Source, batches: Iterable[Batch]) -> list[Block]:
        blocks: list[Block] = []
        next_rows: dict[str, int] = {}
        for cell, rows, stream_name in batches:
            key = (cell, stream_name or self.name)
            if key not in self.streams or not rows.columns.keys() <= self.streams[key].field_names:
                self._declare(source)  # it may have found more to publish since it was last asked
            if key not in self.streams:
                raise ValueError(f"it returned rows for {key[0]}/{key[1]}, which it does not declare")
            stream = self.streams[key]
            if len(rows) and len(rows := self._without_repeats(source, stream.topic, stream.conform(rows))):
                self._watch_order(source, stream, rows)
                blocks.append(
                    Block(stream.topic, next_rows.get(stream.topic, self.publisher.next_row(stream.topic)), rows)
                )
                next_rows[stream.topic] = blocks[-1].end_row
        return blocks

    def _watch_order(self, source: Source, stream: Stream, rows: Rows) -> None:
        order = self.state["orders"].setdefault(stream.topic, TimeOrder())
        for event in order.events(stream, rows.time_ns):
            source.event(event.level, event.message, time_ns=event.time_ns, cell=event.cell, code=event.code)
