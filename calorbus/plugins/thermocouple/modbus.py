"""Input modules on Modbus TCP or RTU. Only reading functions are used."""

import logging
import re
import struct
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from calorbus.api import Batch, RetryLater, import_extra
from calorbus.plugins.channels import Channel
from calorbus.plugins.live.connection import split_address
from calorbus.plugins.live.sensors import Extra, SensorSettings, SensorSource
from calorbus.plugins.thermocouple.modbus_rtu import RtuLine

_PORT = 502
_SERIAL = re.compile(r"COM[0-9]+|/.+|(socket|rfc2217)://.+", re.IGNORECASE)
_CODES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f"}
_MOST_REGISTERS = 32  # small modules take fewer than the protocol's 125
_FUNCTIONS = {"holding": 3, "input": 4}
_USUAL_SIZES, _POSSIBLE_SIZES = (1e-3, 1e5), (1e-12, 1e12)
"""A float whose halves are swapped has a random exponent. No input measures beyond the second range."""


class Register(Channel):
    """One number in a module."""

    silence: ClassVar[str] = "is open, overloaded or out of range, or has another format or word_order"

    channel: int = Field(ge=0, le=65535)
    """The register's address, from 0: a manual's 30001 is input register 0, and its 40001 is holding register 0."""
    table: Literal["input", "holding"] = "input"
    """Input registers are read with function 4, holding registers with function 3."""
    format: Literal["int16", "uint16", "int32", "uint32", "float32"] = "int16"
    """How the number is stored. The last three take two registers."""
    word_order: Literal["high_first", "low_first"] = "high_first"
    """Which half of a number in two registers comes first."""
    device_id: int = Field(default=1, ge=0, le=255)
    """The module's number on its bus."""

    @property
    def label(self) -> str:
        return f"Register {self.channel} of device {self.device_id} ({self.field})"

    @property
    def end(self) -> int:
        """The address after its last register."""
        return self.channel + struct.calcsize(f">{_CODES[self.format]}") // 2

    def decode(self, words: list[int]) -> float:
        """The number that these registers hold."""
        ordered = words if self.word_order == "high_first" else words[::-1]
        return struct.unpack(f">{_CODES[self.format]}", struct.pack(f">{len(words)}H", *ordered))[0]

    def is_swapped(self, words: list[int], *, was_swapped: bool) -> bool:
        """Whether a float makes sense only in the other word order; or, once it has, whether it still does in that."""
        if self.format != "float32" or not _USUAL_SIZES[0] < abs(self.decode(words[::-1])) < _USUAL_SIZES[1]:
            return False
        return was_swapped or not _POSSIBLE_SIZES[0] < abs(self.decode(words)) < _POSSIBLE_SIZES[1]


@dataclass
class _Request:
    """Neighbouring registers, read at once."""

    device_id: int
    table: str
    start: int
    end: int
    registers: dict[int, Register]
    """By their place in the settings."""


def _requests(registers: list[Register]) -> list[_Request]:
    requests: list[_Request] = []
    for place, one in sorted(enumerate(registers), key=lambda e: (e[1].device_id, e[1].table, e[1].channel)):
        last = requests[-1] if requests and (requests[-1].device_id, requests[-1].table) == _bank(one) else None
        if last and one.channel <= last.end and one.end - last.start <= _MOST_REGISTERS:
            last.end, last.registers[place] = max(last.end, one.end), one
        else:
            requests.append(_Request(*_bank(one), one.channel, one.end, {place: one}))
    return requests


def _bank(register: Register) -> tuple[int, str]:
    return register.device_id, register.table


class Modbus(SensorSource):
    """Thermocouple and analogue input modules. They have no memory: what is missed is a gap."""

    name = "modbus"
    harmless = True
    extra = Extra("pymodbus", "modbus")

    class Settings(SensorSettings):
        """Where the modules are, and the registers to read."""

        address: str
        """For TCP, "host" or "host:port". For RTU, "COM3", "/dev/ttyUSB0", or "socket://host:port" for a converter."""
        channels: list[Register] = Field(min_length=1)
        """The registers to read."""
        interval_s: PositiveFloat = 1.0
        """Time between readings."""
        timeout_s: float = Field(default=2.0, gt=0, le=60)
        """How long a module has to answer."""
        baud_rate: PositiveInt = 9600
        """For RTU."""
        parity: Literal["N", "E", "O"] = "N"
        """For RTU: none, even or odd."""
        stop_bits: Literal[1, 2] = 1
        """For RTU."""

        def check(self) -> None:
            if not _SERIAL.fullmatch(self.address):
                super().check()

    def connect(self) -> None:
        settings, clients = self.settings, import_extra("pymodbus.client", "modbus")
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # its faults are reported here, once each
        self._requests = _requests(settings.channels)
        self._line: RtuLine | None = None
        self._may_be_late = {request.device_id for request in self._requests}
        """The devices that may yet answer an earlier request: one that timed out, or one of an earlier connection."""
        self._swapped: set[int] = set()
        if _SERIAL.fullmatch(settings.address):
            line = {"baudrate": settings.baud_rate, "parity": settings.parity, "stopbits": settings.stop_bits}
            try:
                port = import_extra("serial", "modbus").serial_for_url(settings.address, **line, exclusive=True)
            except (OSError, ValueError):
                raise RetryLater(f"{settings.address} cannot be reached.") from None
            self.links.callback(port.close)
            self._line = RtuLine(port, settings.timeout_s)
            return
        host, port = split_address(settings.address, _PORT)
        self._client = clients.ModbusTcpClient(host, port=port, timeout=settings.timeout_s, retries=0)
        self.links.callback(self._client.close)
        if not self._client.connect():
            raise RetryLater(f"{settings.address} cannot be reached.")

    def fetch(self) -> list[Batch]:
        if not self.pacer.is_due(self.settings.interval_s):
            return []
        try:
            return self._scan()
        except OSError as error:
            raise RetryLater(f"{self.settings.address} cannot be used ({error}).") from None

    def _scan(self) -> list[Batch]:
        readings = np.full(len(self.settings.channels), np.nan)
        answered_ns: list[int] = []
        faults: dict[str, None] = {}
        silent = self._let_late_replies_pass(self._line) if self._line else set()
        for request in self._requests:
            reply = None if request.device_id in silent else self._ask(request)
            if reply is None:
                silent.add(request.device_id)
                faults[f"Device {request.device_id} at {self.settings.address} does not answer."] = None
            elif isinstance(reply, int):
                refusal = f"refuses to read {request.table} register {request.start} (exception {reply})"
                faults[f"Device {request.device_id} {refusal}. Check the channel's number and table."] = None
            else:
                answered_ns.append(self.stamp_ns())
                for place, one in request.registers.items():
                    readings[place] = self._decode(place, reply[one.channel - request.start : one.end - request.start])
        self._may_be_late = silent
        if not answered_ns:
            heard = self._line.heard[:40].hex(" ") if self._line and silent else ""
            noise = [f"What came was {heard}: check baud_rate and parity."] if heard else []
            raise RetryLater(" ".join([*faults, *noise]))
        for fault in faults.keys() - self.kept("devices").keys():
            self.warn(fault, code="module_not_read")
        self.position["devices"], self.caught_up = faults, True
        return self.convert(answered_ns[len(answered_ns) // 2], list(readings))

    def _let_late_replies_pass(self, line: RtuLine) -> set[int]:
        """The first reply after a time-out may be the late one, so none is used. Returns the devices that give none."""
        requests = {request.device_id: request for request in self._requests if request.device_id in self._may_be_late}
        silent = {device_id for device_id, request in requests.items() if self._ask(request) is None}
        if len(silent) < len(requests):
            line.settle()
        return silent

    def _decode(self, place: int, words: list[int]) -> float:
        register: Register = self.settings.channels[place]
        if not register.is_swapped(words, was_swapped=place in self._swapped):
            self._swapped.discard(place)
            return register.decode(words)
        self._swapped.add(place)
        other = "low_first" if register.word_order == "high_first" else "high_first"
        found = f'{register.decode(words):.6g}, but {register.decode(words[::-1]):.6g} with word_order = "{other}"'
        message = f"{register.label} reads {found}. It is NaN; if the second is right, set that."
        self.event("warning", message, code="word_order", once=f"{register.label} {other}")
        return np.nan

    def _ask(self, request: _Request) -> list[int] | int | None:
        """The registers, or the code of the device's refusal; None without a proper answer."""
        from pymodbus import ModbusException

        function, count = _FUNCTIONS[request.table], request.end - request.start
        if self._line:
            return self._line.ask(request.device_id, function, request.start, count)
        read = getattr(self._client, f"read_{request.table}_registers")
        try:
            reply: Any = read(request.start, count=count, device_id=request.device_id)
        except (ModbusException, OSError):
            return None
        if reply.isError():
            return int(reply.exception_code)
        return reply.registers if (reply.function_code, len(reply.registers)) == (function, count) else None
