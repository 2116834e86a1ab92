"""The hub: journals what publishers send, then acknowledges it, and serves consumers by cursor."""

import contextlib
import logging
import sqlite3
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import zmq

from calorbus.bus import wire
from calorbus.bus.gate import Gate
from calorbus.bus.journal import is_damage
from calorbus.bus.keys import KeyFolder
from calorbus.bus.ledger import Clash, Ledger, Taken
from calorbus.bus.link import CampaignLabel, HubAddress
from calorbus.bus.node_reports import NodeReports
from calorbus.bus.streams import Stream
from calorbus.bus.writers import place_of

log = logging.getLogger(__name__)
MAX_FETCH_BYTES = 8 << 20
_REQUESTS_PER_COMMIT = 32
_MOST_WAITING = 4096
_ITEMS_PER_TOPIC = 10
"""A request in parts may hold this many more entries for each topic, as a node's report does."""
_MORE = int(zmq.SNDMORE)
_READING = ("catalogue", "heads", "fetch", "status")
_MALFORMED = (ValueError, KeyError, TypeError, AttributeError, OverflowError)


Reply = dict[str, Any]


class Request(NamedTuple):
    """A request that has yet to be answered."""

    peer: bytes
    arguments: dict[str, Any]
    received_s: float
    not_stored: Reply
    """For `publish`: the topics whose rows were not taken, and why."""


class Hub:
    """Call `step` again and again."""

    def __init__(self, address: HubAddress, feed: str | None = None, keys: KeyFolder | None = None) -> None:
        address.make_home()
        self.ledger = Ledger(address.data_dir)
        self._label = address.label
        self._gate = Gate(address, feed, keys)
        self._nodes = NodeReports(place_of(address.data_dir), self.ledger.changes)
        self._waiting: list[Request] = []
        self._awaited: set[str] = set()
        self._handlers: dict[str, Callable[[Request], Reply]] = {
            "declare": self._declare,
            "publish": self._acknowledge,
            "release": self._release,
            "catalogue": self._catalogue,
            "heads": self._heads,
            "fetch": self._fetch,
            "archived": self._archived,
            "trim": self._trim,
            "report": self._report,
            "status": self._status,
        }

    def step(self, wait_s: float = 0.1) -> None:
        """Take the requests that have arrived, commit their blocks together, and answer."""
        requests: list[Request] = []
        for _ in range(_REQUESTS_PER_COMMIT):
            if not self._gate.wait(wait_s):
                break
            requests += self._receive()
            wait_s = 0
        try:
            for entry in self.ledger.commit():
                self._gate.feed.send(entry.topic.encode(), _MORE)
                self._gate.feed.send(entry.payload)
        except sqlite3.Error as error:
            for request in (r for r in requests if r.arguments["op"] == "publish"):
                self._send(request.peer, self._away(error))
            requests = [r for r in requests if r.arguments["op"] != "publish"]
        waiting, self._waiting = self._waiting, []
        for request in (*requests, *waiting):
            self._answer(request)
        with contextlib.suppress(sqlite3.Error):  # on a full disk; the next start finds these topics again
            self.ledger.retire()

    def _receive(self) -> list[Request]:
        router = self._gate.router
        peer, header = router.recv(), router.recv(copy=False)
        frames = router.recv_multipart() if header.more else []
        try:
            grant, room = self._gate.grant(header), wire.MAX_ITEMS + _ITEMS_PER_TOPIC * len(self.ledger.streams)
            arguments, frames = wire.unpack_frames([header.bytes, *frames], room)
            if grant is None or (grant.read_only and arguments["op"] not in _READING):
                raise _KeyRefused("this key is read-only" if grant else "this key has been revoked")
            if arguments.get("boot") not in (None, self._gate.boot):
                self._send(peer, {"away": "the hub has restarted"})
                return []
            if not self._label.fits(CampaignLabel(*arguments.get("campaign", ()))):
                why = "the hub at this address belongs to a campaign with another name or other cells"
                self._send(peer, {"away": why, "foreign": True})
                return []
            not_stored = self._stage(arguments, frames) if arguments["op"] == "publish" else {}
        except (OSError, sqlite3.Error) as error:
            self._send(peer, self._away(error))
            return []
        except _MALFORMED as error:
            self._send(peer, _refusal(error))
            return []
        return [Request(peer, arguments, time.monotonic(), not_stored)]

    def _stage(self, arguments: dict[str, Any], frames: list[bytes]) -> Reply:
        """A topic that cannot take its rows holds up no other."""
        writer = _writer(arguments)
        self.ledger.writers.hear(writer)
        taken: dict[str, str] = {}
        clashes: dict[str, int] = {}
        for topic, payload in zip(map(bytes.decode, frames[::2]), frames[1::2], strict=True):
            if topic in taken or topic in clashes:
                continue
            try:
                self.ledger.stage(topic, payload, arguments["heads"][topic], writer)
            except (Taken, Clash) as refusal:
                if not writer:  # it would not look for these in the reply
                    raise
                if isinstance(refusal, Clash):
                    clashes[topic] = refusal.row
                else:
                    taken[topic] = str(refusal)
        return {"taken": taken, "clashes": clashes}

    def _answer(self, request: Request) -> None:
        try:
            reply = self._handlers[request.arguments["op"]](request)
        except (OSError, sqlite3.Error) as error:
            reply = self._away(error)
        except _MALFORMED as error:
            reply = _refusal(error)
        if reply:
            self._send(request.peer, reply)
        else:
            self._waiting.append(request)

    @staticmethod
    def _away(error: Exception) -> Reply:
        if isinstance(error, sqlite3.Error) and is_damage(error):
            raise error  # the next start sets the journal aside
        log.error("The data folder cannot be used (%s). Publishers keep their rows meanwhile.", error)
        return {"away": f"the hub cannot use its data folder ({error}); is its disk full?"}

    def _send(self, peer: bytes, reply: Reply) -> None:
        frames = reply.pop("frames", ())
        parts = [peer, *wire.pack_frames({**reply, "boot": self._gate.boot}), *frames]
        for part in parts[:-1]:  # faster than send_multipart, which checks each part
            self._gate.router.send(part, _MORE)
        self._gate.router.send(parts[-1])

    def _progress(self, topics: list[str]) -> Reply:
        for topic in topics:
            self.ledger.recall(topic)
        return {
            "heads": {topic: self.ledger.heads[topic] for topic in topics},
            "archived": {topic: self.ledger.archived[topic] for topic in topics},
        }

    def _declare(self, request: Request) -> Reply:
        """With `claim`, the writer gets the topics now, and not only with its first rows."""
        streams = [Stream.from_plain(wire.shallow(plain)) for plain in request.arguments["streams"]]
        writer = _writer(request.arguments)
        for stream in streams:
            if request.arguments.get("claim") or not (writer or stream.revision):
                self.ledger.admit(stream.topic, writer)
            self.ledger.declare(stream)
        return self._progress([stream.topic for stream in streams])

    def _acknowledge(self, request: Request) -> Reply:
        return self._progress(list(request.arguments["heads"])) | request.not_stored

    def _release(self, request: Request) -> Reply:
        self.ledger.writers.release(_writer(request.arguments))
        return {"noted": True}

    def _catalogue(self, request: Request) -> Reply:
        """A page of the streams that were declared or changed after the edition `since`."""
        streams, edition = self.ledger.catalogue_page(request.arguments.get("since", 0))
        return {"streams": streams, "edition": edition}

    def _last_seen(self, request: Request) -> int | None:
        """The number of the last change that the client knows of, if it has one from this start of the hub."""
        boot, change = request.arguments.get("after") or ("", 0)
        return int(change) if boot == self._gate.boot else None

    def _heads(self, request: Request) -> Reply:
        """Of every topic, or of those that have changed since `after`; see `Mirror`.

        A topic has ended when its writer says that it has sent its last row, and that row is here.
        """
        ledger, last_seen = self.ledger, self._last_seen(request)
        ended = [topic for topic, rows in self._nodes.last_rows() if ledger.heads.get(topic) == rows]
        reply: Reply = {"ended": ended, "edition": ledger.edition, "change": ledger.changes.count}
        if last_seen is None:
            return reply | {"heads": ledger.heads, "latest_ns": ledger.latest_ns}
        changed = [topic for topic, _ in ledger.changes.after(last_seen)]
        return reply | {
            "heads": {topic: ledger.heads[topic] for topic in changed if topic in ledger.heads},
            "latest_ns": {topic: ledger.latest_ns[topic] for topic in changed if topic in ledger.latest_ns},
            "retired": [topic for topic in changed if topic not in ledger.heads],
        }

    def _fetch(self, request: Request) -> Reply:
        """Rows after the cursors. With none yet, the request waits up to `wait_s` for some."""
        arguments = request.arguments
        max_bytes = min(arguments["max_bytes"], MAX_FETCH_BYTES)
        frames = self.ledger.read(arguments["cursors"], max_bytes, arguments.get("end_rows", {}))
        patient = time.monotonic() < request.received_s + min(arguments.get("wait_s", 0), 10)
        if not frames and patient and len(self._waiting) < _MOST_WAITING:
            return {}
        return {"frames": frames, "edition": self.ledger.edition}

    def _archived(self, request: Request) -> Reply:
        """How many rows the archive has of these topics, and which have holes. Retired revisions are found too.

        The archiver then takes the rest of their rows at once.
        """
        topics = request.arguments["topics"]
        with_holes = [topic for topic in topics if topic in self.ledger.missing_rows]
        reply = self._progress(topics) | {"with_holes": with_holes}
        self._awaited.update(topic for topic in topics if reply["archived"][topic] < reply["heads"][topic])
        return reply

    def _trim(self, request: Request) -> Reply:
        topics = [topic for topic in request.arguments["topics"] if topic in self.ledger.streams]
        self.ledger.trim(topics, set(request.arguments.get("spared", ())).intersection(topics))
        self._awaited.difference_update(topics)
        return self._progress(topics)

    def _report(self, request: Request) -> Reply:
        """`unchanged` names the keys that are left out, since they are as in the node's last report."""
        arguments = request.arguments
        is_noted = self._nodes.note(arguments["node"], arguments["report"], arguments.get("unchanged", ()))
        return {"noted": is_noted, "keeps_keys": True}

    def _status(self, request: Request) -> Reply:
        now_s, ledger, reply = time.monotonic(), self.ledger, self._heads(request)
        nodes, unchanged = self._nodes.since(self._last_seen(request))
        return reply | {
            "archived": {topic: ledger.archived[topic] for topic in reply["heads"]},
            "quiet_s": {topic: now_s - ledger.grown_s[topic] for topic in reply["heads"]},
            "missing_rows": ledger.missing_rows,
            "awaited": sorted(self._awaited),
            "nodes": nodes,
            "unchanged": unchanged,
        }

    def close(self) -> None:
        """Close the sockets and the journal."""
        self._gate.close()
        self.ledger.journal.close(shrink=True)


def _writer(arguments: dict[str, Any]) -> str:
    return str(arguments.get("writer", ""))[:1000]


class _KeyRefused(ValueError):
    """The peer's key does not allow the request."""


_REFUSAL_CODES: dict[type, str] = {_KeyRefused: "key_refused", Taken: "topic_taken", Clash: "rows_clash"}


def _refusal(error: Exception) -> Reply:
    reason = f"the request lacks or misnames {error}" if isinstance(error, KeyError) else str(error)
    code = _REFUSAL_CODES.get(type(error), "bad_request")
    return {"refused": reason[:500].encode(errors="replace").decode(), "code": code}
