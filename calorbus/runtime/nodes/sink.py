"""Hosts one sink: feeds it every stream by cursor, and moves the cursors once it has flushed."""

import contextlib
import time

from calorbus.api import Sink, Stream
from calorbus.bus.link import HubAway, Link
from calorbus.bus.reports import NodeDetails
from calorbus.bus.streams import current
from calorbus.bus.subscriber import FETCH_BYTES, Subscriber
from calorbus.runtime import checkpoint
from calorbus.runtime.events import EventLog
from calorbus.runtime.nodes.node import Node

_GATHER_S = 1.0


def run_sink(node: Node, name: str) -> None:
    """Run the sink, and a new instance of it after each fault."""
    with Link(node.campaign.hub) as link:
        host = _Host(node, Subscriber(link))
        while not node.stopping.is_set():
            sink = node.campaign.new_sink(name)
            try:
                with contextlib.closing(sink):
                    host.run(sink)
            except Exception as error:
                host.events.commit(sink)
                node.retry_after(error, host.events, **host.progress())


class _Host:
    def __init__(self, node: Node, subscriber: Subscriber) -> None:
        self.node, self.subscriber = node, subscriber
        self.events = EventLog(node.publisher, node.name)
        self.saved = node.publisher.checkpoint("cursors")
        self.cursors: dict[str, int] = {}
        self.unwanted: list[str] = []
        self.closed: dict[str, int] = {}
        self._wanted_streams: dict[str, Stream] | None = None

    def progress(self) -> NodeDetails:
        return {"cursors": dict(self.cursors), "unwanted": self.unwanted, "closed": dict(self.closed)}

    def run(self, sink: Sink) -> None:
        self.cursors, self.closed, self._wanted_streams = {}, {}, None
        self.events.remind(sink)
        with contextlib.suppress(checkpoint.CheckpointError):  # then it writes everything again
            if self.saved and (saved := checkpoint.load(self.saved))["destination"] == sink.destination():
                self.cursors, sink.position = saved["cursors"], saved["position"]
            elif self.saved:
                self.events.add("info", "It has a new destination, and starts from the first row.", "destination_ok")
                self.saved = None
        with contextlib.suppress(HubAway):
            self._wanted(sink)  # so that its lag is known even if it cannot connect
        sink.open()
        while not self.node.stopping.is_set():
            started_s = time.monotonic()
            try:
                more_waiting = self._deliver(sink)
            except HubAway:
                more_waiting = False
            self.node.report("running", **self.progress())
            if not more_waiting:
                self.node.pause(0.1 if self.node.until_done else max(0, started_s + _GATHER_S - time.monotonic()))

    def _wanted(self, sink: Sink) -> dict[str, Stream]:
        if self.subscriber.refresh() or self._wanted_streams is None:
            wanted = {s.topic: s for s in current(self.subscriber.streams.values()) if sink.wants(s)}
            self._wanted_streams = wanted
            self.unwanted = [topic for topic in self.subscriber.streams if topic not in wanted]
        return self._wanted_streams

    def _deliver(self, sink: Sink) -> bool:
        subscriber, wanted = self.subscriber, self._wanted(sink)
        heads = {topic: subscriber.heads.get(topic, 0) for topic in wanted}
        # A cursor that moves goes to the back, so that one long backlog starves no other topic.
        cursors = {topic: 0 for topic in wanted if topic not in self.cursors} | self.cursors
        behind = {topic: row for topic, row in cursors.items() if row < heads.get(topic, 0)}
        blocks = subscriber.fetch(behind) if behind else []
        for block in blocks:
            sink.write(wanted[block.topic], block)
            del cursors[block.topic]
            cursors[block.topic] = block.end_row
        at_end = {t: head for t, head in heads.items() if t in subscriber.ended and cursors[t] == head}
        if newly_ended := {wanted[topic]: head for topic, head in at_end.items() if self.closed.get(topic) != head}:
            sink.ended(newly_ended)
        if blocks or newly_ended:
            sink.flush()
            self.saved = checkpoint.dump(
                {"destination": sink.destination(), "cursors": cursors, "position": sink.position}
            )
            self.events.commit(sink, notes={"cursors": self.saved})
            self.node.working(self.events)
        self.cursors, self.closed = cursors, at_end
        return sum(block.rows.nbytes for block in blocks) > FETCH_BYTES // 2 or (
            bool(blocks) and any(cursors[topic] < head for topic, head in heads.items())
        )
