"""One client's connection to the hub: a request, then its reply."""

from __future__ import annotations

import ipaddress
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zmq

from calorbus.bus import wire
from calorbus.bus.keys import ClientKey

_SLOWEST_BYTES_PER_S = 200_000


def host_of(endpoint: str) -> str:
    return endpoint.removeprefix("tcp://").rpartition(":")[0]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


class HubAway(ConnectionError):
    """The hub did not answer in time. Every request is safe to send again."""


class Refused(Exception):
    """The hub answered that it will not do this."""


@dataclass(frozen=True)
class HubAddress:
    """Where a campaign's hub is: with a `key`, at the fixed address; else where the data folder's `hub.json` says."""

    data_dir: Path
    fixed: str | None = None
    secure: bool = False
    """Whether the fixed address needs a key even on loopback."""
    key: ClientKey | None = None

    @property
    def needs_key(self) -> bool:
        return self.fixed is not None and (self.secure or not is_loopback(host_of(self.fixed)))

    @property
    def file(self) -> Path:
        return self.data_dir / "hub.json"

    def advertised(self) -> dict[str, str]:
        """The last hub's `address`, `feed` and `boot` (a token of that one start); empty if there was none."""
        try:
            return dict(json.loads(self.file.read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            return {}


class Link:
    """Not thread-safe: each thread makes its own."""

    def __init__(self, hub: HubAddress, timeout_s: float = 5.0) -> None:
        self.hub = hub
        self.timeout_s = timeout_s
        self._socket: zmq.Socket[bytes] | None = None
        self._boot: str | None = None

    def __enter__(self) -> Link:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def request(self, op: str, frames: Sequence[bytes] = (), **arguments: Any) -> dict[str, Any]:
        """The hub's reply, with any further frames under `frames`."""
        socket = self._socket or self._connect()
        try:
            socket.send_multipart([wire.pack({"op": op, "boot": self._boot, **arguments}), *frames])
            size = sum(map(len, frames)) + arguments.get("max_bytes", 0) if self.hub.key else 0
            patience_s = self.timeout_s + arguments.get("wait_s", 0) + size / _SLOWEST_BYTES_PER_S
            answered = socket.poll(int(1000 * patience_s))
        except zmq.Again:
            answered = False
        if not answered:
            self.close()  # a new socket can neither get the late reply nor sit on a dead connection
            raise HubAway("the hub does not answer" + (", or does not allow this key" if self.hub.key else ""))
        header, *more = socket.recv_multipart()
        reply = wire.unpack(header)
        if "away" in reply:
            self.close()
            raise HubAway(reply["away"])
        if "refused" in reply:
            raise Refused(reply["refused"])
        return {**reply, "frames": more}

    def _connect(self) -> zmq.Socket[bytes]:
        # A remembered port may since have gone to another campaign's hub; the boot token tells them apart.
        fixed = self.hub.fixed
        key = self.hub.key if self.hub.needs_key else None
        found = {"address": fixed} if fixed and (key or not self.hub.needs_key) else self.hub.advertised()
        if "address" not in found:
            raise HubAway("the hub has not started")
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        socket.linger = 0
        socket.immediate = 1  # so that a hub which is not there fails the send, well before the time-out
        socket.sndtimeo = 3000 if self.hub.key else 300
        socket.maxmsgsize = wire.MAX_MESSAGE_BYTES
        socket.reconnect_ivl = 20
        if key:
            key.secure(socket)
        socket.connect(found["address"])
        self._socket, self._boot = socket, found.get("boot")
        return socket

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None
