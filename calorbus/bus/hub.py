"""The hub: journals what publishers send, then acknowledges it, and serves consumers by cursor."""

import json
import logging
import secrets
import sqlite3
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import zmq

from calorbus.bus import wire
from calorbus.bus.files import replacing
from calorbus.bus.ledger import Ledger
from calorbus.bus.link import LOOPBACK_ANY_PORT, HubAddress
from calorbus.bus.streams import Stream, check_name
from calorbus.errors import UserError

log = logging.getLogger(__name__)
MAX_FETCH_BYTES = 8 << 20
_REQUESTS_PER_COMMIT = 64


class Request(NamedTuple):
    peer: bytes
    arguments: dict[str, Any]
    frames: list[bytes]
    received_s: float


Reply = dict[str, Any]


class Hub:
    def __init__(self, address: HubAddress, feed: str | None = None) -> None:
        self.ledger = Ledger(address.data_dir)
        self._boot = secrets.token_hex(8)
        self._nodes: dict[str, tuple[float, dict[str, Any]]] = {}
        self._waiting: list[Request] = []
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        before = address.advertised()
        self._router = self._bind(zmq.ROUTER, address.fixed, before.get("address"))
        self._feed = self._bind(zmq.PUB, feed, before.get("feed"))
        endpoints = {"address": self._router, "feed": self._feed}
        advert = {name: socket.getsockopt_string(zmq.LAST_ENDPOINT) for name, socket in endpoints.items()}
        with replacing(address.file) as scratch:
            scratch.write_text(json.dumps({**advert, "boot": self._boot}), encoding="utf-8")
        self._handlers: dict[str, Callable[[Request], Reply]] = {
            "declare": self._declare,
            "publish": self._acknowledge,
            "catalogue": self._catalogue,
            "heads": self._heads,
            "fetch": self._fetch,
            "trim": self._trim,
            "report": self._report,
            "status": self._status,
        }

    def _bind(self, kind: int, fixed: str | None, remembered: str | None) -> zmq.Socket[bytes]:
        socket = self._context.socket(kind)
        socket.linger = 0
        socket.maxmsgsize = wire.MAX_MESSAGE_BYTES
        for endpoint in [fixed] if fixed else [remembered, LOOPBACK_ANY_PORT]:
            try:
                if endpoint and (fixed or endpoint.startswith("tcp://127.0.0.1:")):
                    socket.bind(endpoint)
                    return socket
            except zmq.ZMQError as error:
                log.info("Cannot listen on %s: %s", endpoint, error)
        self._context.destroy()
        raise UserError(f"The hub cannot listen on {fixed}. Free that port, or change it under [hub].")

    def step(self, wait_s: float = 0.1) -> None:
        """Take the requests that have arrived, commit their blocks together, and answer."""
        requests: list[Request] = []
        ready = self._router.poll(int(wait_s * 1000))
        while ready and len(requests) < _REQUESTS_PER_COMMIT:
            if request := self._receive():
                requests.append(request)
            ready = request is not None and self._router.poll(0)
        try:
            for entry in self.ledger.commit():
                self._feed.send_multipart([entry.topic.encode(), entry.payload])
        except sqlite3.Error as error:
            log.error("The journal cannot be written (%s); publishers keep their rows meanwhile.", error)
            for request in (r for r in requests if r.arguments["op"] == "publish"):
                self._send(request.peer, {"away": f"the hub cannot write its journal: {error}"})
            requests = [r for r in requests if r.arguments["op"] != "publish"]
        waiting, self._waiting = self._waiting, []
        for request in (*requests, *waiting):
            self._answer(request)

    def _receive(self) -> Request | None:
        peer, header, *frames = self._router.recv_multipart()
        try:
            request = Request(peer, wire.unpack(header), frames, time.monotonic())
            if request.arguments.get("boot") not in (None, self._boot):
                self._send(peer, {"away": "the hub has restarted"})
                return None
            if request.arguments["op"] == "publish":
                believed = request.arguments["heads"]
                for topic, payload in zip(map(bytes.decode, frames[::2]), frames[1::2], strict=True):
                    self.ledger.stage(topic, payload, believed[topic])
        except (ValueError, KeyError, TypeError) as error:
            self._send(peer, {"refused": str(error)})
            return None
        return request

    def _answer(self, request: Request) -> None:
        try:
            reply = self._handlers[request.arguments["op"]](request)
        except (OSError, sqlite3.Error) as error:
            log.error("The data folder cannot be used: %s", error)
            reply = {"away": f"the hub cannot use its data folder: {error}"}
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            reply = {"refused": str(error)}
        if reply:
            self._send(request.peer, reply)
        else:
            self._waiting.append(request)

    def _send(self, peer: bytes, reply: Reply) -> None:
        frames = reply.pop("frames", ())
        self._router.send_multipart([peer, wire.pack({**reply, "boot": self._boot}), *frames])

    def _progress(self, topics: list[str]) -> Reply:
        return {
            "heads": {topic: self.ledger.heads.get(topic, 0) for topic in topics},
            "archived": {topic: self.ledger.archived.get(topic, 0) for topic in topics},
        }

    def _declare(self, request: Request) -> Reply:
        streams = [Stream.from_plain(plain) for plain in request.arguments["streams"]]
        for stream in streams:
            self.ledger.declare(stream)
        return self._progress([stream.topic for stream in streams])

    def _acknowledge(self, request: Request) -> Reply:
        return self._progress(list(request.arguments["heads"]))

    def _catalogue(self, _: Request) -> Reply:
        return {"streams": [stream.to_plain() for stream in self.ledger.streams.values()]}

    def _heads(self, _: Request) -> Reply:
        """A topic has ended when its writer says that it has sent its last row, and that row is here."""
        heads = self.ledger.heads
        last_rows = (item for _, report in self._nodes.values() for item in report.get("ended", {}).items())
        ended = [topic for topic, rows in last_rows if heads.get(topic) == rows]
        return {"heads": heads, "ended": ended, "edition": self.ledger.edition}

    def _fetch(self, request: Request) -> Reply:
        """Rows after the cursors. With none yet, the request waits up to `wait_s` for some."""
        arguments = request.arguments
        frames = self.ledger.read(arguments["cursors"], min(arguments["max_bytes"], MAX_FETCH_BYTES))
        if not frames and time.monotonic() < request.received_s + min(arguments.get("wait_s", 0), 10):
            return {}
        return {"frames": frames, "edition": self.ledger.edition}

    def _trim(self, request: Request) -> Reply:
        topic = self.ledger.streams[request.arguments["topic"]].topic
        self.ledger.trim(topic)
        return self._progress([topic])

    def _report(self, request: Request) -> Reply:
        report = request.arguments["report"]
        report["ended"] = dict(report.get("ended", {}))
        self._nodes[check_name(request.arguments["node"])] = (request.received_s, report)
        return {"noted": True}

    def _status(self, request: Request) -> Reply:
        now_s = time.monotonic()
        nodes = {name: {**report, "silent_s": now_s - at_s} for name, (at_s, report) in self._nodes.items()}
        return {**self._heads(request), "archived": self.ledger.archived, "nodes": nodes}

    def close(self) -> None:
        self._context.destroy()
        self.ledger.close()
