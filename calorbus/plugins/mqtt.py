"""Readings from an MQTT broker. calorbus only subscribes."""

import math
import secrets
import ssl
import time
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

from pydantic import Field, PositiveFloat, field_validator

from calorbus.api import Batch, FilePath, RetryLater, Secret, UserError, import_extra
from calorbus.api.tls import tls_context
from calorbus.plugins.clock import SECOND_NS
from calorbus.plugins.live import messages
from calorbus.plugins.live.connection import split_address
from calorbus.plugins.live.gathering import Gatherer
from calorbus.plugins.live.numbers import number_and_unit
from calorbus.plugins.live.sensors import Extra, SensorSettings, SensorSource
from calorbus.plugins.live.stated_units import Reading, TextChannel, unit_in_name

_PORT, _TLS_PORT = 1883, 8883
_TURN_S = 0.1
_BAD_LOGIN, _BAD_CLIENT_ID = (134, 135), 133
_MOST_WITHOUT_KEY, _LONGEST_WITHOUT_KEY_S = 10, 60.0
"""A device may send its keys in turn. One that has not come after this many messages, or this long, is reported."""


class Topic(TextChannel):
    """One number in the messages of a topic."""

    silence: ClassVar[str] = "sent no valid number, or sends less often than the cell's other topics"

    channel: str
    """The topic, such as "lab/oven/temperature"."""
    key: str | None = None
    """For JSON messages, where the number is: "temperature", or "sensors.0.value" for one further in."""
    select: dict[str, str | int] = Field(default_factory=dict)
    """Picks a sensor's entry in the message by its id, such as `{ Id = "01193A2B" }`. `key` starts from that entry."""

    @field_validator("channel")
    @classmethod
    def _one_topic(cls, topic: str) -> str:
        if not topic or "+" in topic or "#" in topic or not topic.isprintable():
            raise ValueError("name one whole topic, without + or #, so that no two sensors are mixed")
        return topic

    @property
    def label(self) -> str:
        return f"Topic {self.channel} ({self.field})"

    def reading(self, payload: bytes) -> float:
        """The number in a message, as written; NaN if it has none."""
        found = self.find(payload)
        return found.value if found else math.nan

    def find(self, payload: bytes, locate: Callable[[Any], messages.Path | None] | None = None) -> Reading | None:
        """None if the message is about other keys or sensors. `locate` takes the place of `key`."""
        text, by_topic = payload.decode("utf-8-sig", "replace").strip("\0"), unit_in_name(self.channel.split("/")[-1])
        try:
            message = messages.parse(text)
        except ValueError:
            value, unit = (math.nan, "") if self.key else number_and_unit(text)
            return Reading(value, unit or by_topic)
        entry = messages.find_entry(message, self.select) if self.select else ()
        path = locate(message) if locate else None if entry is None else messages.path_of(message, entry, self.key)
        if path is None:
            return None
        found = messages.reading_at(message, path, self.expected_unit.quantity if self.expected_unit else "")
        return found if found.unit or self.key else found._replace(unit=by_topic)


class Mqtt(SensorSource):
    """Sensors that publish to an MQTT broker. A reading is timed by its arrival, so what is missed is a gap."""

    name = "mqtt"
    harmless = True
    extra = Extra("paho.mqtt", "mqtt")

    class Settings(SensorSettings):
        """Where the broker is, and the topics to read."""

        address: str
        """The broker, as "host" or "host:port" (by default 1883, or 8883 with TLS)."""
        channels: list[Topic] = Field(min_length=1)
        """The topics to read."""
        username: str | None = None
        """The login, if the broker asks for one."""
        password: Secret | None = None
        """That user's password."""
        client_id: str | None = Field(default=None, min_length=1)
        """The name to connect under, if the broker demands a certain one. By default a random one."""
        tls: bool = False
        """Whether to encrypt the connection, and check the broker's certificate."""
        ca_file: FilePath | None = None
        """The certificate to trust, if the broker's is not signed by a public authority. It switches `tls` on."""
        gather_s: PositiveFloat = 5.0
        """How long a reading waits for those of the cell's other topics, to share a row with them."""

        def check(self) -> None:
            super().check()
            if self.password and not self.username:
                raise ValueError("a password needs a username")

    def connect(self) -> None:
        settings = self.settings
        self._broker = f"The MQTT broker at {settings.address}"
        self._places: dict[str, list[int]] = {}
        for place, topic in enumerate(settings.channels):
            self._places.setdefault(topic.channel, []).append(place)
        wait_ns = round(settings.gather_s * SECOND_NS)
        self._gatherer = Gatherer(settings.channels, settings.cell, wait_ns, self.kept("gathering"), self.event)
        self._connected_s, self._misses = time.monotonic(), dict.fromkeys(range(len(settings.channels)), 0)
        """For each channel that has had no reading yet, the messages that lacked it."""
        self._batches: list[Batch] = []
        self._fault: Exception | None = None
        self._is_subscribed = False
        self._client = self._new_client()
        self._dial()
        deadline_s = time.monotonic() + settings.timeout_s
        while not self._is_subscribed:
            self._listen()
            if self._fault:
                raise self._fault
            if time.monotonic() > deadline_s:
                raise RetryLater(f"{self._broker} does not answer. Check its port, and tls.")

    def fetch(self) -> list[Batch]:
        if self._fault:  # only now, when the readings from before it are stored
            raise self._fault
        end_s = time.monotonic() + _TURN_S
        while time.monotonic() < end_s and not self._fault:
            self._listen()
        batches, self._batches = self._batches, []
        self.caught_up = True
        return batches + self._gatherer.overdue(self.stamp_ns())

    def _new_client(self) -> Any:
        settings, paho = self.settings, import_extra("paho.mqtt.client", "mqtt")
        # A clean session: messages that a broker kept during an outage would get the time of their late arrival.
        client_id = settings.client_id or f"calorbus{secrets.token_hex(7)}"  # any broker takes 23 letters and digits
        client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, client_id, clean_session=True, reconnect_on_failure=False
        )
        client.on_connect, client.on_subscribe, client.on_message = self._connected, self._subscribed, self._received
        client.connect_timeout = settings.timeout_s
        if settings.username:
            client.username_pw_set(settings.username, settings.password and settings.password.reveal())
        if settings.tls or settings.ca_file:
            try:
                client.tls_set_context(tls_context(settings.ca_file))
            except OSError:
                raise UserError(f"{settings.ca_file} is not a readable certificate. Correct ca_file.") from None
        return client

    def _dial(self) -> None:
        settings = self.settings
        host, port = split_address(settings.address, _TLS_PORT if settings.tls or settings.ca_file else _PORT)
        try:
            self._client.connect(host, port, keepalive=math.ceil(settings.timeout_s))
        except ssl.SSLCertVerificationError as error:
            fix = "Set ca_file, and use the name that its certificate has."
            raise UserError(f"{self._broker} is not trusted ({error.verify_message}). {fix}") from None
        except OSError as error:
            raise RetryLater(f"{self._broker} cannot be reached ({error.strerror or error}).") from None
        self.links.callback(self._client.disconnect)

    def _listen(self) -> None:
        if self._client.loop(_TURN_S) and not self._fault:
            hint = "" if self._is_subscribed else " Check its port, and tls; or it may demand a certain client_id."
            self._fault = RetryLater(f"{self._broker} has closed the connection, or is silent.{hint}")

    def _connected(self, client: Any, _userdata: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.value in _BAD_LOGIN:
            self._fault = UserError(f"{self._broker} refuses the login. Check username, password and client_id.")
        elif reason.value == _BAD_CLIENT_ID:
            self._fault = UserError(f"{self._broker} refuses the client id. Set client_id to one that it allows.")
        elif reason.is_failure:
            self._fault = RetryLater(f"{self._broker} refuses the connection ({reason}).")
        else:
            client.subscribe([(topic, 0) for topic in self._places])

    def _subscribed(self, _client: Any, _userdata: Any, _number: int, reasons: list[Any], _properties: Any) -> None:
        self._is_subscribed = True
        if refused := [topic for topic, reason in zip(self._places, reasons, strict=False) if reason.is_failure]:
            self._fault = UserError(f"{self._broker} does not let this user read {refused[0]}. Check its access list.")

    def _received(self, _client: Any, _userdata: Any, message: Any) -> None:
        if message.retain:  # the broker's copy of an earlier message, of unknown age
            return
        found = {place: self._value(place, message.payload) for place in self._places.get(message.topic, [])}
        readings = {place: value for place, value in found.items() if value is not None}
        self._batches += self._gatherer.add(self.stamp_ns(), readings)

    def _value(self, place: int, payload: bytes) -> float | None:
        topic, locate = self.settings.channels[place], None
        if topic.key and not topic.select:
            state = self.kept("ids").setdefault(f"{topic.channel} {topic.key}", {})
            locate = messages.SensorAtPlace(topic.key, state, partial(self._report_change, topic)).path
        if reading := topic.find(payload, locate):
            self._misses.pop(place, None)
            return topic.converted(reading, self.event)
        if place in self._misses:
            self._misses[place] += 1
            if (
                self._misses[place] >= _MOST_WITHOUT_KEY
                or time.monotonic() - self._connected_s > _LONGEST_WITHOUT_KEY_S
            ):
                del self._misses[place]
                example = f"One was {payload[:300].decode(errors='replace')!r}."
                message = f"{topic.label} has had no message with its key yet. {example} Check key and select."
                self.event("warning", message, code="sensor_unreadable")
        return None

    def _report_change(self, topic: Topic, problem: str) -> None:
        self.event("warning", f"{topic.label} {problem}", code="sensor_changed", once=f"{topic.label} changed")
