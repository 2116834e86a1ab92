"""Hosts one sink: feeds it every stream by cursor, and moves the cursors once it has flushed."""

import contextlib
import time

from calorbus.api import Sink, Stream
from calorbus.bus.link import HubAway, Link
from calorbus.bus.reports import NodeDetails
from calorbus.bus.streams import newest, without_revision
from calorbus.bus.subscriber import FETCH_BYTES, Subscriber
from calorbus.runtime import checkpoint
from calorbus.runtime.events import SYSTEM, EventLog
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
        self.missing = ""
        self._wanted_streams: dict[str, Stream] | None = None
        self._begun: set[str] = set()
        self._has_said_start = False

    def progress(self) -> NodeDetails:
        return {
            "cursors": dict(self.cursors),
            "unwanted": self.unwanted,
            "closed": dict(self.closed),
            "missing": self.missing,
        }

    def run(self, sink: Sink) -> None:
        self.cursors, self.closed, self._wanted_streams, self._begun = {}, {}, None, set()
        with contextlib.suppress(checkpoint.CheckpointError):  # then it writes everything again
            if self.saved and (saved := checkpoint.load(self.saved))["destination"] == sink.destination():
                self.cursors, sink.position = saved["cursors"], saved["position"]
        with contextlib.suppress(HubAway):
            self._wanted(sink)  # so that its lag is known even if it cannot connect
        has_a_past = self.saved or self.subscriber.heads.get(self.events.streams[SYSTEM].topic)
        if has_a_past and not self.cursors and not self._has_said_start:  # which ends the warnings about that past
            self.events.add("info", "It starts again from the first row.", "destination_ok")
        self._has_said_start = True
        sink.open()
        while not self.node.stopping.is_set():
            started_s = time.monotonic()
            try:
                more_waiting = self._deliver(sink)
            except HubAway:
                more_waiting = False
            self.missing = sink.what_is_missing()
            self.node.report("running", **self.progress())
            if not more_waiting:
                self.node.pause(0.1 if self.node.until_done else max(0, started_s + _GATHER_S - time.monotonic()))

    def _wanted(self, sink: Sink) -> dict[str, Stream]:
        if self.subscriber.refresh() or self._wanted_streams is None:
            wanted = {s.topic: s for s in newest(self.subscriber.streams.values()) if sink.wants(s)}
            self._wanted_streams = wanted
            self.unwanted = [topic for topic in self.subscriber.streams if topic not in wanted]
        return self._wanted_streams

    def _deliver(self, sink: Sink) -> bool:
        subscriber, wanted = self.subscriber, self._wanted(sink)
        heads = {topic: subscriber.heads.get(topic, 0) for topic in wanted}
        # Readings go before their results. A cursor that moves goes to the back, so that no backlog starves a topic.
        new = sorted((s for topic, s in wanted.items() if topic not in self._begun), key=lambda s: s.revision)
        rewound = {
            stream.topic for stream in new if not sink.begin_revision(stream) or stream.topic not in self.cursors
        }
        cursors = {stream.topic: 0 for stream in new if stream.topic in rewound}
        # The sink has forgotten a revision that another has replaced, so its cursor goes too.
        replaced = {without_revision(stream.topic) for stream in new}
        cursors |= {
            topic: row
            for topic, row in self.cursors.items()
            if topic not in rewound and (topic in wanted or without_revision(topic) not in replaced)
        }
        behind = {topic: row for topic, row in cursors.items() if row < heads.get(topic, 0)}
        blocks = subscriber.fetch(behind) if behind else []
        for block in blocks:
            sink.write(wanted[block.topic], block)
            del cursors[block.topic]
            cursors[block.topic] = block.end_row
        at_end = {t: head for t, head in heads.items() if t in subscriber.ended and cursors[t] == head}
        if newly_ended := {wanted[topic]: head for topic, head in at_end.items() if self.closed.get(topic) != head}:
            sink.ended(newly_ended)
        if blocks or newly_ended or new:
            sink.flush()
            self.saved = checkpoint.dump(
                {"destination": sink.destination(), "cursors": cursors, "position": sink.position}
            )
            self.events.commit(sink, notes={"cursors": self.saved})
            self.node.working(self.events)
        self.cursors, self.closed, self._begun = cursors, at_end, set(wanted)
        return sum(block.rows.nbytes for block in blocks) > FETCH_BYTES // 2 or (
            bool(blocks) and any(cursors[topic] < head for topic, head in heads.items())
        )
