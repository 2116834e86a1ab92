"""Where processors get their rows: from memory while they keep up, and from the store when they are behind."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

from calorbus.bus.ports import Reader
from calorbus.bus.rows import Block, Rows

_RESULT_BYTES = 60 << 20
"""Room for all results of about three fetches, so that a replay need not fetch its own results back."""
_READING_BYTES = 20 << 20
"""Live readings have their own room: they are few, and slow to fetch again, since each was stored as a block."""
_JOIN_BYTES = 1 << 17
_Key = tuple[str, int]
"""A block's topic and first row."""


class _Room:
    """Counts the bytes of some of the cache's blocks, and knows which was used longest ago."""

    def __init__(self, most_bytes: int) -> None:
        self._free_bytes = most_bytes
        self._sizes: OrderedDict[_Key, int] = OrderedDict()

    def use(self, block: Block) -> None:
        self.release(block)
        self._sizes[block.topic, block.first_row] = block.rows.nbytes
        self._free_bytes -= block.rows.nbytes

    def release(self, block: Block) -> None:
        self._free_bytes += self._sizes.pop((block.topic, block.first_row), 0)

    def overflow(self) -> Iterator[_Key]:
        """The blocks that must go."""
        while self._free_bytes < 0:
            key, size_bytes = self._sizes.popitem(last=False)
            self._free_bytes += size_bytes
            yield key


class RowCache:
    """Without a reader, it keeps everything that is added."""

    def __init__(self, reader: Reader | None = None) -> None:
        self._reader = reader
        self._blocks: dict[str, dict[int, Block]] = {}
        self._results, self._readings = _Room(_RESULT_BYTES), _Room(_READING_BYTES)
        self.written: dict[str, int] = {}
        """Row counts of the topics that are written in this process."""
        self.ends: dict[str, int] = {}
        """Row counts of those among them that have ended."""
        self.settled: dict[str, tuple[int, int]] = {}
        """A time before which a topic will get no further row, and its row count when that was promised."""
        self.overdue: dict[str, dict[str, int]] = {}
        """For a processor's topic, the inputs that it is not to wait for, and until what time."""

    def head(self, topic: str) -> int:
        """The number of the next row to come."""
        return max(self.written.get(topic, 0), self._stored(topic))

    def _stored(self, topic: str) -> int:
        return self._reader.heads.get(topic, 0) if self._reader else 0

    def end(self, topic: str) -> int | None:
        """The topic's last row count, if it has ended."""
        if self._reader and topic not in self.written and topic in self._reader.ended:
            return self._stored(topic)
        return self.ends.get(topic)

    def mark(self, topic: str) -> tuple[Any, ...]:
        """Changes whenever there may be something new to learn from the topic."""
        return self.written.get(topic), self._stored(topic), self.end(topic), self.settled.get(topic)

    def add(self, block: Block) -> None:
        """Take in rows that were written in this process."""
        block = block.since(self.written.get(block.topic, 0))
        if len(block.rows):
            self.written[block.topic] = block.end_row
            self._keep(block)

    def read(self, topic: str, row: int) -> Block | None:
        """Some rows from `row` on, if there are any."""
        if row >= self.head(topic):
            return None
        for block in reversed(self._blocks.get(topic, {}).values()):
            if block.first_row <= row < block.end_row:
                self._room_for(topic).use(block)
                return block.since(row)
        return self._fetch(topic, row) if row < self._stored(topic) else None

    def _fetch(self, topic: str, row: int) -> Block | None:
        """Only as far as the next rows that are here: a cell's processors each lag a little behind the last."""
        end_row = min((first_row for first_row in self._blocks.get(topic, ()) if first_row > row), default=None)
        end_rows = None if end_row is None else {topic: end_row}
        fetched = self._reader.fetch({topic: row}, end_rows=end_rows) if self._reader else []
        return self._keep(fetched[0]).since(row) if fetched else None

    def _keep(self, block: Block) -> Block:
        """Returns the block, joined with its neighbours if all are small."""
        blocks, room = self._blocks.setdefault(block.topic, {}), self._room_for(block.topic)
        before = next((each for each in reversed(blocks.values()) if each.end_row == block.first_row), None)
        if before and _are_joinable(before, block):
            block = Block(block.topic, before.first_row, Rows.concat([before.rows, block.rows]))
        after = blocks.get(block.end_row)
        if after and _are_joinable(block, after):
            block = Block(block.topic, block.first_row, Rows.concat([block.rows, after.rows]))
            room.release(blocks.pop(after.first_row))
        for column in (block.rows.time_ns, *block.rows.columns.values()):
            column.flags.writeable = False  # several processors read these same arrays
        blocks[block.first_row] = block
        room.use(block)
        for topic, first_row in room.overflow() if self._reader else ():
            self._blocks[topic].pop(first_row, None)
        return block

    def _room_for(self, topic: str) -> _Room:
        return self._results if topic in self.written else self._readings


def _are_joinable(one: Block, other: Block) -> bool:
    is_small = one.rows.nbytes + other.rows.nbytes < _JOIN_BYTES
    return is_small and one.rows.columns.keys() == other.rows.columns.keys()
