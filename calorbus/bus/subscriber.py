"""Reading from the hub by cursor. A consumer keeps its own cursors, beside the results that they account for."""

import time
from collections.abc import Mapping
from itertools import groupby

import numpy as np

from calorbus.bus import wire
from calorbus.bus.link import HubAway, Link, Refused
from calorbus.bus.mirror import Mirror
from calorbus.bus.rows import Block
from calorbus.bus.streams import Stream

FETCH_BYTES = 2 << 20
_ARCHIVER_S = 6.0
"""The archiver looks twice a second. A worker that waits much longer would seem to hang."""


class Subscriber:
    """The hub's catalogue and rows, as a consumer sees them."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.streams: dict[str, Stream] = {}
        """The catalogue by topic. A revision that a newer one has replaced leaves it some minutes later."""
        self.heads: dict[str, int] = {}
        self.latest_ns: dict[str, int] = {}
        """The time of each topic's last row."""
        self.ended: set[str] = set()
        self._mirror = Mirror()
        self._boot, self._edition = "", 0

    def refresh(self) -> bool:
        """Learn how far each topic has come. True if the catalogue has changed."""
        reply = self.link.request("heads", after=self._mirror.position)
        if reply["boot"] != self._boot:
            self._boot, self._edition = reply["boot"], 0
        entered, edition = self._entered_until(reply["edition"])
        self._mirror.update(reply)
        self.heads, self.latest_ns = dict(self._mirror.heads), dict(self._mirror.latest_ns)
        self.ended = set(reply["ended"])
        changed, self._edition = edition != self._edition, edition
        if changed:
            kept = {topic: stream for topic, stream in self.streams.items() if topic in self.heads}
            self.streams = kept | entered
        return changed

    def _entered_until(self, last_edition: int) -> tuple[dict[str, Stream], int]:
        """The streams that are new or changed, and the edition that they reach."""
        entered: dict[str, Stream] = {}
        edition = self._edition
        while edition < last_edition:
            page = self.link.request("catalogue", since=edition)
            if page["boot"] != self._boot:
                raise HubAway("the hub has restarted")
            entered |= {stream.topic: stream for stream in map(Stream.from_plain, page["streams"])}
            edition = page["edition"]
        return entered, edition

    def fetch(
        self,
        cursors: Mapping[str, int],
        max_bytes: int = FETCH_BYTES,
        wait_s: float = 0.0,
        end_rows: Mapping[str, int] | None = None,
    ) -> list[Block]:
        """The next rows after each cursor, earlier topics first. A block starts past its cursor only at a gap.

        `end_rows` has, for any of the topics, the first row that is not wanted.
        """
        end_rows = end_rows or {}
        reply = self.link.request("fetch", cursors=cursors, max_bytes=max_bytes, wait_s=wait_s, end_rows=end_rows)
        pairs = zip(map(bytes.decode, reply["frames"][::2]), reply["frames"][1::2], strict=True)
        return [
            _within(block, cursors[topic], end_rows.get(topic, block.end_row))
            for topic, group in groupby(pairs, key=lambda pair: pair[0])
            for block in wire.decode_all(topic, (payload for _, payload in group))
        ]

    def is_archived(self, rows_by_topic: Mapping[str, int]) -> bool:
        """Whether the archive has so many rows of each topic, without a hole. An archiver is given a moment for it."""
        wanted = {topic: rows for topic, rows in rows_by_topic.items() if rows}
        deadline_s = time.monotonic() + _ARCHIVER_S
        while True:
            try:
                reply = self.link.request("archived", topics=list(wanted))
            except Refused:  # one of them has been pruned
                return False
            if reply["with_holes"]:
                return False
            if all(reply["archived"][topic] >= rows for topic, rows in wanted.items()):
                return True
            if time.monotonic() > deadline_s or "archive" not in self.link.status()["nodes"]:
                return False
            time.sleep(0.1)


def _within(block: Block, cursor: int, end_row: int) -> Block:
    """The wanted rows. They are copied if any are left out, since a slice would keep those in memory."""
    first_row = max(cursor, block.first_row)
    end_row = min(end_row, block.end_row) if end_row > first_row else block.end_row  # else it lies beyond a gap
    if (first_row, end_row) == (block.first_row, block.end_row):
        return block
    return Block(block.topic, first_row, block.rows[np.arange(first_row, end_row) - block.first_row])
