"""Sinks carry streams elsewhere."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from calorbus.api.plugin import Plugin
from calorbus.bus.rows import Block
from calorbus.bus.streams import Stream


class Sink(Plugin):
    """The host calls `open`, then `write` for some blocks and `flush`, again and again.

    A new sink starts from each stream's first row. Its cursors move when `flush` returns. After an exception or
    a crash, a new instance is given the blocks since then again: their row numbers tell what is a repeat.
    """

    def __init__(self, settings: Any, sink_name: str, campaign_name: str, folder: Path) -> None:
        super().__init__(settings)
        self.sink_name = sink_name
        self.campaign_name = campaign_name
        self.folder = folder
        """A place of its own in the data folder; not yet created."""
        self.position: Any = None
        """Plain data that is stored with the cursors, and set before `open`."""

    def destination(self) -> str:
        """Names the place that it writes to. When this changes, the sink starts again from the first row."""
        return ""

    def wants(self, stream: Stream) -> bool:
        """Whether this stream's rows are sent to `write`. By default all are."""
        return True

    def open(self) -> None:
        """Connect."""

    def begin_revision(self, stream: Stream) -> bool:
        """Called once for each revision, before its rows; one that is withdrawn gets none. A `flush` follows.

        Return False if the destination lacks rows that were flushed: the stream is then sent from its first row.
        """
        return True

    def write(self, stream: Stream, block: Block) -> None:
        """Take rows of a stream's newest revision."""
        raise NotImplementedError

    def ended(self, streams: Mapping[Stream, int]) -> None:
        """These streams have been written to their ends, which are these row counts. A `flush` follows."""

    def flush(self) -> None:
        """Return only when all that was written is safe at the other end."""

    def what_is_missing(self) -> str:
        """Which rows the destination will never take, and what to do; '' if none. `run --until-done` then fails."""
        return ""

    def close(self) -> None:
        """Disconnect. Also called when `open` failed half-way."""
