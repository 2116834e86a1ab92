"""Reading from the hub by cursor. A consumer keeps its own cursors, beside the results that they account for."""

from collections.abc import Mapping
from itertools import groupby

from calorbus.bus import wire
from calorbus.bus.link import Link
from calorbus.bus.rows import Block
from calorbus.bus.streams import Stream

FETCH_BYTES = 2 << 20


class Subscriber:
    def __init__(self, link: Link) -> None:
        self.link = link
        self.streams: dict[str, Stream] = {}
        """The catalogue by topic, every revision included."""
        self.heads: dict[str, int] = {}
        self.ended: set[str] = set()
        self._edition: tuple[str, int] | None = None

    def refresh(self) -> bool:
        """Learn how far each topic has come. True if the catalogue has changed."""
        reply = self.link.request("heads")
        edition = (reply["boot"], reply["edition"])
        if changed := edition != self._edition:
            streams = map(Stream.from_plain, self.link.request("catalogue")["streams"])
            self.streams, self._edition = {stream.topic: stream for stream in streams}, edition
        self.heads, self.ended = reply["heads"], set(reply["ended"])
        return changed

    def fetch(self, cursors: Mapping[str, int], max_bytes: int = FETCH_BYTES, wait_s: float = 0.0) -> list[Block]:
        """The next rows after each cursor, earlier topics first. A block starts past its cursor only at a gap."""
        frames = self.link.request("fetch", cursors=cursors, max_bytes=max_bytes, wait_s=wait_s)["frames"]
        pairs = zip(map(bytes.decode, frames[::2]), frames[1::2], strict=True)
        return [
            block.since(cursors[topic])
            for topic, group in groupby(pairs, key=lambda pair: pair[0])
            for block in wire.decode_all(topic, (payload for _, payload in group))
        ]
