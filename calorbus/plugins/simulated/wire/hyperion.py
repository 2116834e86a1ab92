"""A stand-in for a Hyperion interrogator."""

import socket
import threading
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from calorbus.plugins.clock import SECOND_NS
from calorbus.plugins.fbg.peak_stream import CHANNELS, FRAME, PEAKS
from calorbus.plugins.simulated.wire.server import Clock, Server, Signal

_UNKNOWN_COMMAND = 4
_MOST_SCANS = 500
_TURN_S = 0.01


class HyperionStandIn:
    """Scan n is made at `start_ns + n * period_ns`, and waits until a client takes it. A NaN peak is not sent."""

    def __init__(self, peaks_nm: Mapping[int, Sequence[Signal]], clock: Clock, start_ns: int, period_ns: int) -> None:
        self.peaks_nm, self.clock, self.start_ns, self.period_ns = peaks_nm, clock, start_ns, period_ns
        self.next_scan, self.divider, self.streaming = 0, 1, False
        self.commands, self.stream = Server(self._obey), Server(self._send_scans)
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        self.commands.__enter__()
        self.stream.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self.commands.__exit__()
        self.stream.__exit__()

    def _obey(self, client: socket.socket) -> None:
        with client.makefile("rb") as requests:
            while len(head := requests.read(FRAME.size)) == FRAME.size:
                _, _, name_bytes, argument_bytes = FRAME.unpack(head)
                name, argument = requests.read(name_bytes).lower(), requests.read(min(argument_bytes, 1024))
                status, message, content = 0, b"", b""
                if name == b"#enablepeakdatastreaming":
                    self.streaming = True
                elif name == b"#getpeakdatastreamingdivider":
                    content = self.divider.to_bytes(4, "little")
                elif name == b"#setpeakdatastreamingdivider" and argument.isdigit() and int(argument):
                    self.divider = int(argument)
                else:
                    status, message = _UNKNOWN_COMMAND, b"Unknown command"
                client.sendall(FRAME.pack(status, 0, len(message), len(content)) + message + content)

    def _send_scans(self, client: socket.socket) -> None:
        while not self.stream.closing.wait(_TURN_S):
            while self.streaming and (frames := self._due_frames()):
                client.sendall(frames)

    def _due_frames(self) -> bytes:
        with self._lock:
            made = (self.clock() - self.start_ns) // self.period_ns + 1
            numbers = np.arange(self.next_scan, min(made, self.next_scan + _MOST_SCANS * self.divider), self.divider)
            if not len(numbers):
                return b""
            self.next_scan = int(numbers[-1]) + self.divider
        time_ns = self.start_ns + numbers * self.period_ns
        counts, columns = np.zeros((len(numbers), CHANNELS), "<u2"), []
        for channel, signals in sorted(self.peaks_nm.items()):
            columns.append(np.sort(np.column_stack([signal(time_ns) for signal in signals])))
            counts[:, channel - 1] = np.isfinite(columns[-1]).sum(axis=1)
        frames = []
        for number, stamp_ns, counted, peaks in zip(numbers, time_ns.tolist(), counts, np.hstack(columns), strict=True):
            header = PEAKS.pack(PEAKS.size + counted.nbytes, 100, 1, 0, number, *divmod(stamp_ns, SECOND_NS))
            content = header + counted.tobytes() + peaks[np.isfinite(peaks)].astype("<f8").tobytes()
            frames.append(FRAME.pack(0, 0, 0, len(content)) + content)
        return b"".join(frames)
