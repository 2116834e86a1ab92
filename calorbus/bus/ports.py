"""What sources and processing need of a store. The bus has it in two classes, and `direct.py` in one."""

from collections.abc import Collection, Iterable, Mapping
from typing import Protocol

from calorbus.bus.rows import Block
from calorbus.bus.streams import Stream


class Writer(Protocol):
    """Takes rows, with the checkpoints that account for them."""

    def declare(self, *streams: Stream) -> None:
        """Enter streams in the catalogue, or change their entries."""

    def commit(self, blocks: Iterable[Block], checkpoints: Mapping[str, bytes] | None = None) -> None:
        """Store blocks and checkpoints. No checkpoint outlasts a crash without the rows that came before it.

        Derived rows that were stored before are dropped. Measured rows go to the end of their topic.
        """

    def checkpoint(self, key: str) -> bytes | None:
        """The last checkpoint that was committed under this key."""

    def next_row(self, topic: str) -> int:
        """The number that the topic's next row gets."""

    def follow_hub(self, topics: Iterable[str], timeout_s: float) -> bool:
        """Number new rows after all that are stored, even those that no checkpoint accounts for. False if unknown."""

    def flush(self, timeout_s: float, *, acknowledged: bool = True) -> bool:
        """Wait until everything would outlast a crash and, if `acknowledged`, can be read. False if it did not."""


class Reader(Protocol):
    """Gives stored rows by their numbers."""

    @property
    def heads(self) -> Mapping[str, int]:
        """For each topic, the number of the next row to come."""

    @property
    def ended(self) -> Collection[str]:
        """The topics that will get no more rows."""

    def fetch(self, cursors: Mapping[str, int], *, end_rows: Mapping[str, int] | None = None) -> list[Block]:
        """Some rows after each cursor, and before any of `end_rows`. A block starts past its cursor only at a gap."""

    def is_archived(self, rows_by_topic: Mapping[str, int]) -> bool:
        """Whether the archive has so many rows of each topic without a hole, so that a new revision can share them."""
