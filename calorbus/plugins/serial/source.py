"""The `serial` source."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar, Literal

from pydantic import Field, PositiveFloat, PositiveInt, field_validator

from calorbus.api import Batch, RetryLater, import_extra
from calorbus.plugins.clock import SECOND_NS
from calorbus.plugins.live.gathering import Gatherer
from calorbus.plugins.live.sensors import Extra, SensorSettings, SensorSource
from calorbus.plugins.live.stated_units import TextChannel
from calorbus.plugins.serial.lines import LineReader

_WAIT_S = 0.2
_TURN_S = 0.05
_REPLY_S = 2.0
_LONGEST_LINE_BYTES = 1 << 16
_LINE_END = re.compile(rb"[\r\n\x03]")
_FRAMING = "\0\x02\x03\x11\x13 "


class SerialChannel(TextChannel):
    """One number in each line."""

    silence: ClassVar[str] = "has no valid number in the line"

    channel: int | str
    """Its position in the line, from 1; or its name, from a header line or from lines such as `T1=23.5`."""

    @field_validator("channel")
    @classmethod
    def _position_or_name(cls, channel: int | str) -> int | str:
        channel = int(channel) if isinstance(channel, str) and channel.isdecimal() else channel
        if channel == "" or (isinstance(channel, int) and channel < 1):
            raise ValueError("give a position, counted from 1, or a name")
        return channel


class SerialLines(SensorSource):
    """A microcontroller, balance, bath or other instrument that writes lines of numbers. What is missed is a gap."""

    name = "serial"
    harmless = True
    extra = Extra("serial", "serial")

    class Settings(SensorSettings):
        """The port, and how its lines are read."""

        address: str = Field(pattern=r"^((socket|rfc2217)://.+|[^:]+|/.+)$")
        """The port: "COM3", "/dev/ttyUSB0", or "socket://host:port" for a converter."""
        channels: list[SerialChannel] = Field(min_length=1)
        """The numbers to keep."""
        baudrate: PositiveInt = 9600
        """The line's speed."""
        data_bits: Literal[7, 8] = 8
        """As the instrument is set."""
        parity: Literal["N", "E", "O"] = "N"
        """None, even or odd."""
        stop_bits: Literal[1, 2] = 1
        """As the instrument is set."""
        flow_control: Literal["none", "xon_xoff", "rts_cts"] = "none"
        """As the instrument is set."""
        query: str | None = Field(default=None, min_length=1)
        """Sent to ask for each reading. CR and LF are added, unless it ends in one of them. By default, it listens."""
        interval_s: PositiveFloat = 1.0
        """Time between queries."""
        decimal: Literal[".", ","] | None = None
        """The decimal mark. Needed only where the lines do not show it."""
        timeout_s: float = Field(default=60.0, gt=0, le=86400)
        """After this long without a reading, the port is opened again."""

        def check(self) -> None:
            """The address is not a host's."""

    def connect(self) -> None:
        settings, serial = self.settings, import_extra("serial", "serial")
        self._reader = LineReader([one.channel for one in settings.channels], settings.decimal, self.kept("lines"))
        wait_ns = round(settings.timeout_s * SECOND_NS)
        self._gatherer = Gatherer(settings.channels, settings.cell, wait_ns, self.kept("gathering"), self.event)
        with self._faults():
            self._port = serial.serial_for_url(
                settings.address,
                baudrate=settings.baudrate,
                bytesize=settings.data_bits,
                parity=settings.parity,
                stopbits=settings.stop_bits,
                xonxoff=settings.flow_control == "xon_xoff",
                rtscts=settings.flow_control == "rts_cts",
                timeout=_WAIT_S,
                write_timeout=None if settings.address.startswith("rfc2217") else _REPLY_S,  # that kind has none
                exclusive=True,  # a second reader would take half of the characters
            )
            self.links.callback(self._port.close)
            self._unfinished = self._port.read(1)
        self._began_mid_line = bool(self._unfinished)
        self._heard_s, self._reply_due_s = time.monotonic(), 0.0
        self._received_ns = self.stamp_ns()
        self._ends_lines: bool | None = None
        """Whether its replies have line ends; None until one has given a reading."""

    def fetch(self) -> list[Batch]:
        if self.settings.query and time.monotonic() >= self._reply_due_s and not self._may_be_reply():
            if not self.pacer.is_due(self.settings.interval_s):
                return []
            self._ask()
        unfinished = self._unfinished
        texts = self._receive()
        is_quiet = not texts and unfinished == self._unfinished
        # A pause amid a line must not cut a number, so the first reply without an end is given all its time.
        is_unended = (
            is_quiet and self._may_be_reply() and (self._ends_lines is False or time.monotonic() >= self._reply_due_s)
        )
        if is_unended:
            texts, self._unfinished = self._texts([self._unfinished]), b""
        batches = [batch for text in texts for batch in self._take(text)]
        self._ends_lines = not is_unended if batches else self._ends_lines
        if batches:
            self.caught_up, self._heard_s, self._reply_due_s = True, time.monotonic(), 0.0
        elif time.monotonic() - self._heard_s > self._patience_s():
            raise self._silent()
        return batches

    def _may_be_reply(self) -> bool:
        """Whether what has come since the last line end may be all of a reply."""
        return bool(self.settings.query and self._reply_due_s and self._unfinished and not self._ends_lines)

    def _ask(self) -> None:
        query = self.settings.query
        with self._faults():
            self._port.write((query if query.endswith(("\r", "\n")) else f"{query}\r\n").encode())
        self._reply_due_s = time.monotonic() + _REPLY_S

    def _receive(self) -> list[str]:
        """The lines that have ended. It waits a moment for one, so that each is stamped when it arrives."""
        data, end_s = self._unfinished, time.monotonic() + _TURN_S
        with self._faults():
            while more := self._port.read(self._port.in_waiting or 1):
                data, self._received_ns = data + more, self.stamp_ns()
                if _LINE_END.search(more) or time.monotonic() > end_s:
                    break
        *lines, self._unfinished = _LINE_END.split(data)
        if len(self._unfinished) > _LONGEST_LINE_BYTES:
            raise self._silent()
        return self._texts(lines)

    def _texts(self, lines: list[bytes]) -> list[str]:
        texts = [_decoded(line).strip(_FRAMING) for line in lines]
        if texts and self._began_mid_line:
            self._reader.take_header(texts.pop(0))  # some boards send theirs the moment that the port is opened
            self._began_mid_line = False
        echo = (self.settings.query or "").strip()
        return [text for text in texts if text.strip() not in ("", echo)]

    def _take(self, text: str) -> list[Batch]:
        lines = self._reader.read(self._received_ns, text, is_reply=bool(self.settings.query))
        if self._reader.skipped and self.caught_up:  # what comes before the first row is usually a greeting
            example = f"One was {self._reader.skipped!r:.200}."
            self.warn("Lines that do not fit the channels are left out.", example=example, code="line_skipped")
        if lines or self.caught_up:
            self._reader.skipped = ""
        batches = []
        for time_ns, readings in lines:
            values = {at: self.settings.channels[at].converted(each, self.event) for at, each in readings.items()}
            batches += self._gatherer.add(time_ns, values)
        return batches

    def _patience_s(self) -> float:
        return self.settings.timeout_s + (self.settings.interval_s if self.settings.query else 0)

    def _silent(self) -> RetryLater:
        problem = f"{self.settings.address} has given no reading for {self._patience_s():g} s."
        if self._reader.skipped:
            return RetryLater(
                f"{problem} Its last line was {self._reader.skipped!r:.200}. Check channels and baudrate."
            )
        if came := _decoded(self._unfinished[-200:]):
            return RetryLater(
                f"{problem} It sent {came!r} and no line end. Check baudrate and the line end it is set to."
            )
        return RetryLater(f"{problem} Check the cable, baudrate and query. For a slow instrument, raise timeout_s.")

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            hint = "Check the cable and the address, and close any other program that uses the port."
            raise RetryLater(f"{self.settings.address} cannot be used ({error}). {hint}") from None


def _decoded(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("latin-1")  # for a degree sign
