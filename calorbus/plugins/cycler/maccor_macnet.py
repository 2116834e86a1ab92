"""A Maccor cycler's present values, through MacNet's JSON port. Only three requests are used, and they only read."""

import json
import math
from typing import Any, NamedTuple

from pydantic import Field

from calorbus import api
from calorbus.plugins.cycler.polled import NumberedChannel, PolledCycler, PresentValues
from calorbus.plugins.live.connection import Connection, Garbled
from calorbus.plugins.live.numbers import json_number

_PORT = 57570
_END = b"\r\n"
_MOST_LINES = 1000
_DISCHARGE_MODES = (2, 9, 20)  # plain, external and pulsed
_SCAN_MODE = 23
_STATES = {0: "idle", 2: "active", 3: "pause", 4: "finished", 5: "error", 9: "power failure", 10: "no contact"}
_NOT_MEASURING = (9, 10)
_NUMBERS = {
    "test_time_s": "TestTime",
    "step_time_s": "StepTime",
    "cycler_cycle": "Cycle",
    "cycler_step": "Step",
    "cycler_mode": "RF1",
}


class Request(NamedTuple):
    """MacNet names a request by two numbers."""

    FClass: int
    FNum: int


GENERAL_INFO, AUXILIARY_VALUES, CHANNEL_STATUS = Request(1, 2), Request(4, 4), Request(4, 7)


def ask(connection: Connection, request: Request, channel: int | None = None) -> dict[str, Any]:
    """The reply's result. `channel` counts from 1, though MacNet's own numbers start at 0."""
    asked = request._asdict() | ({} if channel is None else {"Chan": channel - 1})
    connection.send(json.dumps({"jsonrpc": "2.0", "method": "MacNet", "params": asked, "id": 1}).encode())
    reply = connection.take_until(_END)
    for _ in range(_MOST_LINES):  # the end mark may also stand between the lines of a reply
        if not reply.lstrip().startswith(b"{") or reply.count(b"{") <= reply.count(b"}"):
            break
        reply += connection.take_until(_END)
    try:
        result = dict(json.loads(reply.decode("utf-8", "replace"))["result"])
    except (ValueError, TypeError, KeyError, RecursionError):
        raise Garbled("it is not a result from MacNet's JSON port") from None
    if any(result.get(key) != value for key, value in asked.items()):
        raise Garbled("it answers another request")
    return result


class Maccor(PolledCycler):
    """A Maccor cycler. MacNet has no history: what is missed is a gap."""

    name = "maccor"
    fields = (
        *PolledCycler.fields,
        api.Field("cycler_cycle", "The cycle, as the cycler counts"),
        api.Field("cycler_step", "The step's number in the procedure"),
        api.Field("cycler_mode", "MacNet's code for the kind of step, RF1"),
    )

    class Settings(PolledCycler.Settings):
        """Where the tester is, and the channels to read."""

        address: str
        """The tester's PC, as "host" or "host:port" (by default 57570, the JSON port)."""
        channels: list[NumberedChannel] = Field(min_length=1)
        """The channels to read."""

    def connect(self) -> None:
        self._connection = self.dial(_PORT)
        count = ask(self._connection, GENERAL_INFO).get("TestChannels")
        self.check_channel_count(count if isinstance(count, int) else 0)

    def present_values(self, channel: NumberedChannel) -> PresentValues:
        status = ask(self._connection, CHANNEL_STATUS, channel.channel)
        state = status.get("Stat")
        if not isinstance(state, int):
            raise Garbled("a channel has no state")
        more: dict[str, float | str] = {field: json_number(status.get(key)) for field, key in _NUMBERS.items()}
        more["cycler_state"] = _STATES.get(state, f"state {state}")
        if state in _NOT_MEASURING:
            return PresentValues(math.nan, math.nan, [], more)
        current_A = json_number(status.get("Current"))
        if status.get("RF1") in _DISCHARGE_MODES:  # as in Maccor's files, the current may have no sign
            current_A = -abs(current_A)
        elif status.get("RF1") == _SCAN_MODE:
            message = "MacNet gives no direction in a scan step. The current is stored as it comes; check its sign."
            self.event("warning", message, cell=channel.cell, code="unknown_state", once=f"{channel.cell} scans")
        return PresentValues(current_A, json_number(status.get("Voltage")), self._auxiliary_values(channel), more)

    def _auxiliary_values(self, channel: NumberedChannel) -> list[float]:
        if not channel.temperatures:
            return []
        values = ask(self._connection, AUXILIARY_VALUES, channel.channel).get("AuxValues")
        return list(map(json_number, values)) if isinstance(values, list) else []
