"""Reading registers over Modbus RTU, whose replies do not say which registers they hold."""

import struct
import time
from typing import Any

_REFUSAL = 0x80
_STEP_S = 0.02
_MOST_KEPT_BYTES = 1024


def with_crc(frame: bytes) -> bytes:
    """The frame, and its checksum."""
    from pymodbus.framer import FramerRTU

    return frame + FramerRTU.compute_CRC(frame).to_bytes(2, "big")


class RtuLine:
    """Passes over an adapter's echo, noise, and other devices' replies. Faults of the port are `OSError`."""

    def __init__(self, port: Any, timeout_s: float) -> None:
        self._port, self._timeout_s = port, timeout_s
        port.timeout = _STEP_S
        self.heard = b""
        """What came after the last request, without its echo."""

    def ask(self, device_id: int, function: int, start: int, count: int) -> list[int] | int | None:
        """The registers, or the code of the device's refusal; None without a reply in time."""
        request = with_crc(struct.pack(">BBHH", device_id, function, start, count))
        self._port.reset_input_buffer()
        self._port.write(request)
        data, end_s = b"", time.monotonic() + self._timeout_s
        while time.monotonic() < end_s:
            data = (data + self._port.read(self._port.in_waiting or 1))[-_MOST_KEPT_BYTES:]
            self.heard = data.replace(request, b"", 1)
            if request.startswith(data):
                continue
            if body := _frame_after(self.heard, bytes([device_id, function, 2 * count]), 2 * count):
                return list(struct.unpack(f">{count}H", body))
            if body := _frame_after(self.heard, bytes([device_id, function | _REFUSAL]), 1):
                return body[0]
        return None

    def settle(self) -> None:
        """Throw away what comes until the line has been quiet for longer than a late reply may take."""
        quiet_s = self._timeout_s + min(self._timeout_s, 5)
        began_s = heard_s = time.monotonic()
        while (now_s := time.monotonic()) < min(heard_s + quiet_s, began_s + 3 * quiet_s):
            heard_s = now_s if self._port.read(self._port.in_waiting or 1) else heard_s


def _frame_after(data: bytes, head: bytes, length: int) -> bytes | None:
    """The `length` bytes after `head`, in a frame whose checksum holds."""
    at = -1
    while (at := data.find(head, at + 1)) >= 0:
        frame = data[at : at + len(head) + length]
        if data.startswith(with_crc(frame), at):
            return frame[len(head) :]
    return None
