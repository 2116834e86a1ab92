"""Stores that are written and read in one process, without a hub."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping

from calorbus.bus.rows import Block
from calorbus.bus.streams import Stream


class MemoryStore:
    """A `Writer` and a `Reader` that keeps everything in memory."""

    def __init__(self) -> None:
        self.streams: dict[str, Stream] = {}
        self.heads: dict[str, int] = {}
        self.ended: set[str] = set()
        self.blocks: dict[str, list[Block]] = {}
        self._checkpoints: dict[str, bytes] = {}

    def declare(self, *streams: Stream) -> None:
        """Enter streams in the catalogue, or change their entries."""
        for stream in streams:
            self.streams[stream.topic] = stream
            self.heads.setdefault(stream.topic, 0)

    def commit(self, blocks: Iterable[Block], checkpoints: Mapping[str, bytes] | None = None) -> None:
        """Derived rows that were stored before are dropped. Measured rows go to the end of their topic."""
        for block in blocks:
            head, is_derived = self.heads[block.topic], self.streams[block.topic].revision
            new = block.since(head) if is_derived else Block(block.topic, head, block.rows)
            if len(new.rows):
                self.blocks.setdefault(new.topic, []).append(new)
                self.heads[new.topic] = new.end_row
        self._checkpoints |= checkpoints or {}

    def checkpoint(self, key: str) -> bytes | None:
        """The last checkpoint that was committed under this key."""
        return self._checkpoints.get(key)

    def next_row(self, topic: str) -> int:
        """The number that the topic's next row gets."""
        return self.heads[topic]

    def follow_hub(self, topics: Iterable[str], timeout_s: float) -> bool:
        """New rows always follow the stored ones."""
        return True

    def flush(self, timeout_s: float, *, acknowledged: bool = True) -> bool:
        """There is nothing to wait for."""
        return True

    def fetch(self, cursors: Mapping[str, int], *, end_rows: Mapping[str, int] | None = None) -> list[Block]:
        """For each cursor, the rest of the block that it points into."""
        found = []
        for topic, row in cursors.items():
            if block := self._block_with(topic, row):
                end_row = (end_rows or {}).get(topic, block.end_row)
                if end_row > block.first_row:  # else the block lies beyond a gap
                    block = Block(topic, block.first_row, block.rows[: end_row - block.first_row])
                found.append(block.since(row))
        return found

    def _block_with(self, topic: str, row: int) -> Block | None:
        blocks = self.blocks.get(topic, [])
        place = bisect_right(blocks, row, key=lambda block: block.end_row)
        return blocks[place] if place < len(blocks) else None

    def is_archived(self, rows_by_topic: Mapping[str, int]) -> bool:
        """Without an archive, revisions share no rows."""
        return False
