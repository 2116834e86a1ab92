"""An Arbin cycler's present values, through MITS Pro's Console TCP/IP Interface. It logs in and asks, nothing else."""

import struct
from typing import NamedTuple

import numpy as np
from pydantic import Field, PositiveInt

from calorbus.api import Secret, Stream
from calorbus.plugins.cycler.polled import NumberedChannel, PolledCycler, PresentValues
from calorbus.plugins.live.connection import MAX_MESSAGE_BYTES, Connection, Garbled

_PORT = 9031
_TOKEN = 0x11DDDDDDDDDDDDDD
_HEAD = struct.Struct("<QIII")  # token, length, command, zero
_LOGIN, _LOGIN_REPLY, _STATUS, _STATUS_REPLY = 0xEEAB0001, 0xEEBA0001, 0xEEAB0003, 0xEEBA0003
_WITH_AUXILIARIES = 0x400
_LOGGED_IN, _REFUSED, _LOGGED_IN_ALREADY = 1, 2, 3
_RECORDS_AT = 24
_VALUES_AT, _COUNTS_AT, _AUXILIARIES_AT = 1661, 1725, 1753
"""From the start of a channel's record."""
_AUXILIARY_KINDS, _AUXILIARY_BYTES = 12, 8
_STATES = {0: "idle", 2: "charge", 3: "discharge", 4: "rest", 8: "unsafe", 14: "error", 15: "finished", 18: "pause"}


class Status(NamedTuple):
    """A channel's present values. `channel` counts from 1."""

    channel: int
    state: str
    test_time_s: float
    step_time_s: float
    voltage_V: float
    current_A: float
    temperatures_degC: list[float]


def ask(connection: Connection, command: int, body: bytes, reply_command: int) -> bytes:
    """The whole reply, with its checksum verified."""
    request = _HEAD.pack(_TOKEN, len(body) + 10, command, 0) + body
    connection.send(request + _checksum(request))
    reply = connection.take(_HEAD.size)
    token, length, replied, _ = _HEAD.unpack(reply)
    if (token, replied) != (_TOKEN, reply_command) or not _HEAD.size + 2 <= length <= MAX_MESSAGE_BYTES:
        raise Garbled("it is not a reply of Arbin's CTI")
    # The length counts everything, or leaves out the checksum, or leaves out the token and itself.
    for whole_length in (length, length + 2, length + 12):
        reply += connection.take(whole_length - len(reply))
        if reply[-2:] == _checksum(reply[:-2]):
            return reply[:-2]
    raise Garbled("its checksum is wrong")


def _checksum(message: bytes) -> bytes:
    return struct.pack("<H", sum(message) & 0xFFFF)


def parse_status(reply: bytes, channel: int | None = None) -> Status:
    """A channel's values in a reply to the status request; by default the first's. MITS 10 sends all channels."""
    try:
        at = _RECORDS_AT
        while channel is not None and struct.unpack_from("<I", reply, at)[0] != channel - 1:
            *counts, bms, smb = struct.unpack_from(f"<{_AUXILIARY_KINDS + 2}H", reply, at + _COUNTS_AT)
            if bms or smb:  # never asked for, and of a length that is not known
                raise Garbled("it holds other channels with BMS or SMB values")
            at += _AUXILIARIES_AT + _AUXILIARY_BYTES * sum(counts)
            if at >= len(reply):
                raise Garbled("it is about other channels")
        index, state, out_of_touch = struct.unpack_from("<IhB", reply, at)
        test_time_s, step_time_s, voltage_V, current_A = struct.unpack_from("<ddff", reply, at + _VALUES_AT)
        voltages, temperatures = struct.unpack_from("<HH", reply, at + _COUNTS_AT)
        pairs = struct.unpack_from(f"<{2 * (voltages + temperatures)}f", reply, at + _AUXILIARIES_AT)
    except struct.error:
        raise Garbled("a channel's status is cut short") from None
    if out_of_touch:  # MITS Pro repeats the last values that it had from the hardware
        return Status(index + 1, "no contact", np.nan, np.nan, np.nan, np.nan, [])
    doing, temperatures_degC = _STATES.get(state, f"state {state}"), list(pairs[2 * voltages :: 2])
    return Status(index + 1, doing, test_time_s, step_time_s, voltage_V, current_A, temperatures_degC)


class ArbinChannel(NumberedChannel):
    """One channel of the cycler."""

    channel: PositiveInt
    """As MITS Pro shows it, from 1."""


class Arbin(PolledCycler):
    """An Arbin cycler. The interface has no history: what is missed is a gap."""

    name = "arbin"

    class Settings(PolledCycler.Settings):
        """Where MITS Pro is, how to log in, and the channels to read."""

        address: str
        """The PC that runs MITS Pro, as "host" or "host:port" (by default 9031; some use 7031)."""
        user: str = Field(max_length=32)
        """A CTI user; it needs no right to control."""
        password: Secret
        """That user's password."""
        channels: list[ArbinChannel] = Field(min_length=1)
        """The channels to read."""

    def streams(self) -> list[Stream]:
        self.settings.password.reveal()
        return super().streams()

    def connect(self) -> None:
        settings = self.settings
        self._connection = self.dial(_PORT)
        login = struct.pack("32s32s", settings.user.encode(), settings.password.reveal().encode())
        reply = ask(self._connection, _LOGIN, login, _LOGIN_REPLY)
        result, count = (int.from_bytes(reply[at : at + 4], "little") for at in (20, 8664))
        if result == _REFUSED:
            raise self.mistake(f"refuses the user '{settings.user}'. Check the user and the password.")
        if result not in (_LOGGED_IN, _LOGGED_IN_ALREADY):
            raise Garbled("the login was neither taken nor refused")
        self.check_channel_count(count)

    def present_values(self, channel: NumberedChannel) -> PresentValues:
        request = struct.pack("<hhI32x", channel.channel - 1, 1, _WITH_AUXILIARIES if channel.temperatures else 0)
        status = parse_status(ask(self._connection, _STATUS, request, _STATUS_REPLY), channel.channel)
        more: dict[str, float | str] = {"test_time_s": status.test_time_s, "step_time_s": status.step_time_s}
        more["cycler_state"] = status.state
        return PresentValues(status.current_A, status.voltage_V, status.temperatures_degC, more)
