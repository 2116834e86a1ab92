"""A client's copy of the hub's status. The hub sends only what has changed, so a large campaign costs little."""

import time
from collections.abc import Mapping
from typing import Any

from calorbus.bus.reports import HubStatus, NodeReport


class Mirror:
    """Send `position` as the argument `after` of `heads` or `status`, and give the reply to `update`."""

    def __init__(self) -> None:
        self.position: tuple[str, int] | None = None
        """The hub's start, and the number of its last change that is known here."""
        self.heads: dict[str, int] = {}
        self.latest_ns: dict[str, int] = {}
        self._archived: dict[str, int] = {}
        self._grown_s: dict[str, float] = {}
        self._nodes: dict[str, NodeReport] = {}

    def update(self, reply: Mapping[str, Any]) -> None:
        """Take in a reply. One without `retired` is whole: it is the first, or from a hub of an earlier release."""
        tables = (self.heads, self.latest_ns, self._archived, self._grown_s)
        for table in tables:
            if "retired" not in reply:
                table.clear()
            for topic in reply.get("retired", ()):
                table.pop(topic, None)
        now_s = time.monotonic()
        self.heads |= reply["heads"]
        self.latest_ns |= reply.get("latest_ns", {})
        self._archived |= reply.get("archived", {})
        self._grown_s |= {topic: now_s - quiet_s for topic, quiet_s in reply.get("quiet_s", {}).items()}
        nodes = reply.get("nodes", {})
        for name, keys in reply.get("unchanged", {}).items():
            known: Mapping[str, Any] = self._nodes[name]
            nodes[name] |= {key: known[key] for key in keys}
        self._nodes = nodes
        self.position = (reply["boot"], reply["change"]) if "change" in reply else None

    def status(self, reply: Mapping[str, Any]) -> HubStatus:
        """The whole status, given the hub's latest reply to `status`."""
        self.update(reply)
        now_s = time.monotonic()
        return {
            "boot": reply["boot"],
            "edition": reply["edition"],
            "heads": dict(self.heads),
            "archived": dict(self._archived),
            "latest_ns": dict(self.latest_ns),
            "quiet_s": {topic: now_s - grown_s for topic, grown_s in self._grown_s.items()},
            "missing_rows": reply["missing_rows"],
            "awaited": reply.get("awaited", []),
            "ended": reply["ended"],
            "nodes": dict(self._nodes),
        }
