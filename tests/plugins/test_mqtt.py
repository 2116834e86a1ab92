"""On a real Mosquitto."""

import contextlib
import getpass
import json
import os
import shutil
import socket
import subprocess
import threading

import numpy as np
import pytest
from paho.mqtt import publish

from calorbus.api import UserError
from calorbus.plugins.live.gathering import Gatherer
from calorbus.plugins.mqtt import Mqtt, Topic
from calorbus.testing import check_source
from tests.support.instruments import SECOND, Host
from tests.support.processes import free_port, wait_for

MOSQUITTO = shutil.which("mosquitto", path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
CHANNELS = [{"channel": "lab/A", "field": "surface_degC"}]


class Broker:
    """Its first port is open to anybody. `guarded` gives the settings of a second."""

    def __init__(self, folder, guarded=""):
        self.port, self.guarded_port, self._settings = free_port(), free_port(), folder / "mosquitto.conf"
        self._settings.write_text(
            f"user {getpass.getuser()}\nper_listener_settings true\n"
            f"persistence true\npersistence_location {folder}/\n"
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\n"
            f"listener {self.guarded_port} 127.0.0.1\n{guarded}\n"
        )

    def __enter__(self):
        if not MOSQUITTO:
            pytest.skip("mosquitto is not installed")
        self._process = subprocess.Popen([MOSQUITTO, "-c", self._settings], stderr=subprocess.DEVNULL)
        wait_for(self._listens)
        return self

    def __exit__(self, *_):
        self._process.terminate()
        self._process.wait()

    def _listens(self):
        assert self._process.poll() is None
        with socket.socket() as probe:
            return not probe.connect_ex(("127.0.0.1", self.guarded_port))

    def send(self, topic, *payloads, retain=False):
        publish.multiple([(topic, payload, 1, retain) for payload in payloads], "127.0.0.1", self.port)


def host(port, **settings):
    return Host(Mqtt, **{"address": f"127.0.0.1:{port}", "cell": "A", "channels": CHANNELS} | settings)


def test_across_a_restart_of_the_broker_no_retained_message_becomes_a_reading(tmp_path):
    broker = Broker(tmp_path)
    with host(broker.port) as sensor:
        with broker:
            broker.send("lab/A", "1", retain=True)
            sensor.step()
            broker.send("lab/A", "2", "3", retain=True)
            sensor.read(2)
        assert "closed the connection" in str(sensor.next_fault())
        assert "cannot be reached" in str(sensor.next_fault())
        with broker:
            sensor.step()
            broker.send("lab/A", *map(str, range(4, 200)))
            rows = sensor.read(198)
    assert rows["surface_degC"].tolist() == list(range(2, 200))
    assert (np.diff(rows.time_ns) > 0).all() and not sensor.events


def test_it_conforms_with_two_cells_and_json(tmp_path):
    channels = [
        {"channel": "lab/A", "key": "t.0", "field": "surface_degC"},
        {"channel": "lab/A", "key": "t.1", "field": "surface_degC", "cell": "B"},
        {"channel": "lab/oven", "field": "ambient_degC", "cell": ["A", "B"], "scale": 0.1},
    ]
    stop = threading.Event()

    def keep_sending():
        while not stop.wait(0.02):
            broker.send("lab/A", '{"t": [25.5, 26.5]}')
            broker.send("lab/oven", "400")

    with Broker(tmp_path) as broker, contextlib.ExitStack() as ending:
        (sender := threading.Thread(target=keep_sending)).start()
        ending.callback(sender.join)
        ending.callback(stop.set)
        streams = check_source(Mqtt, host(broker.port, channels=channels).given, rows=6)
    for cell, surface_degC in {"A": 25.5, "B": 26.5}.items():
        rows = streams[f"{cell}/mqtt"]
        assert (np.nanmedian(rows["surface_degC"]), np.nanmedian(rows["ambient_degC"])) == (surface_degC, 40)


def test_login_and_tls(tmp_path, monkeypatch):
    if not MOSQUITTO or not shutil.which("openssl"):
        pytest.skip("mosquitto or openssl is not installed")
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=broker"
    for command in (
        f"{request} -addext subjectAltName=IP:127.0.0.1 -out cert.pem -keyout key.pem",
        "mosquitto_passwd -c -b users reader s3cret",
    ):
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    guarded = f"password_file {tmp_path}/users\ncertfile {tmp_path}/cert.pem\nkeyfile {tmp_path}/key.pem"
    monkeypatch.setenv("MQTT_PASSWORD", "wrong")
    login = {"username": "reader", "password": {"env": "MQTT_PASSWORD"}}
    with Broker(tmp_path, guarded) as broker, host(broker.guarded_port, **login) as sensor:
        assert "Check its port, and tls" in str(sensor.next_fault())
        for settings, words in (
            ({"tls": True}, "Set ca_file"),
            ({"ca_file": tmp_path / "cert.pem"}, "refuses the login"),
        ):
            sensor.change(**settings)
            assert isinstance(fault := sensor.next_fault(), UserError) and words in str(fault)
        monkeypatch.setenv("MQTT_PASSWORD", "s3cret")
        sensor.step()
        broker.send("lab/A", "25.5", "26.5")
        assert sensor.read(2)["surface_degC"].tolist() == [25.5, 26.5]


@pytest.mark.parametrize(
    ("payload", "key", "value"),
    [
        (b"23.5\n", None, 23.5),
        (b"23,5", None, 23.5),
        (b'"-4e1"', None, -40),
        ("23.5 °C".encode(), None, 23.5),
        (b'{"a": {"b": [1, "2.5"]}}', "a.b.1", 2.5),
        (b'{"a.b": 3}', "a.b", 3),
        (b'{"on": true}', "on", 1),
        (b'{"a": 2.5e1, "b": nan, "c": [-inf, ovf], "d": "nan, \\" x"}', "a", 25),
        *((payload, None, np.nan) for payload in (b"", b"offline", b"1.5,2.5", b"[1]", b'{"a": 1}', b"\xff", b"1e999")),
        *((payload, "a", np.nan) for payload in (b"5", b'{"a": null}', b'{"b": 1}', b'{"a": NaN}', b"[" * 5000)),
    ],
    ids=lambda value: str(value)[:20],
)
def test_payloads(payload, key, value):
    np.testing.assert_equal(Topic(channel="t", field="x_V", key=key).reading(payload), value)


def test_readings_share_a_row_and_none_is_repeated_or_lost_in_a_restart():
    def gatherer():
        return Gatherer(channels, "A", 5 * SECOND, state, lambda *words, **_: events.append(words))

    channels, state, events = [Topic(channel="a", field="a_V"), Topic(channel="b", field="b_V")], {}, []
    arrivals = [(1, {1: 10}), (2, {0: 1}), (3, {0: 2}), (4, {0: 3}), (5, {1: 11}), (6, {1: 12})]
    batches = [batch for time_s, readings in arrivals for batch in gatherer().add(time_s * SECOND, readings)]
    assert not gatherer().overdue(11 * SECOND)
    batches += gatherer().overdue(12 * SECOND)
    rows = [[rows.time_ns[0] / SECOND, rows["a_V"][0], rows["b_V"][0]] for _, rows, _ in batches]
    np.testing.assert_array_equal(rows, [[2, 1, 10], [3, 2, np.nan], [4, 3, 11], [6, np.nan, 12]])
    assert len(events) == 2


def test_a_wildcard_is_refused():
    with pytest.raises(ValueError, match="one whole topic"):
        Topic(channel="lab/+/temperature", field="surface_degC")


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    guarded = "allow_anonymous true\nallow_zero_length_clientid false"
    with Broker(tmp_path_factory.mktemp("broker"), guarded) as broker:
        yield broker


def heard(broker, channel, *messages):
    """The values that these messages give, and the sensor. It is on the port that refuses an empty client id."""
    channels = [
        {"channel": "lab/A", "field": "surface_degC"} | channel,
        {"channel": "end", "field": "end_V", "cell": "B"},
    ]
    with host(broker.guarded_port, channels=channels) as sensor:
        sensor.step()
        broker.send("lab/A", *(each if isinstance(each, str) else json.dumps(each) for each in messages))
        broker.send("end", "1")
        sensor.read(1, "B")
    return sensor.rows().columns.get("surface_degC", np.zeros(0)).tolist(), sensor


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (None, "77.9 F"),
        ("DS18B20.Temperature", {"DS18B20": {"Temperature": 77.9}, "PressureUnit": "hPa", "TempUnit": "F"}),
        ("value", {"value": 298.65, "unit": "K"}),
        ("t", {"t": 77.9, "t_unit": "°F"}),
        ("temperature_F", {"temperature_F": 77.9}),
        ("0.v", [{"v": 77.9, "u": "degF"}, {"v": 3, "u": "V"}]),
        ("temperature", {"temperature": 25.5, "humidity": 40, "unit": "%"}),
        ("temperature", {"temperature": "25.5 °C", "TempUnit": "F"}),
    ],
    ids=str,
)
def test_a_unit_that_the_message_states_is_used(broker, key, message):
    assert heard(broker, {"key": key}, message)[0] == pytest.approx([25.5])


def tasmota(**probes):
    names = [f"DS18B20-{number}" for number in range(1, len(probes) + 1)]
    return {name: {"Id": id, "Temperature": value} for name, (id, value) in zip(names, probes.items(), strict=True)}


def listed(**probes):
    return {"sensors": [{"id": id, "value": value} for id, value in probes.items()]}


@pytest.mark.parametrize(
    ("form", "by_place", "by_id"),
    [
        (tasmota, "DS18B20-2.Temperature", {"select": {"Id": "b"}, "key": "Temperature"}),
        (listed, "sensors.1.value", {"select": {"id": "b"}, "key": "value"}),
    ],
)
def test_probes_that_are_numbered_anew(broker, form, by_place, by_id):
    messages = form(a=10, b=20, c=30), form(b=21, c=31), form(a=12, c=32), form(a=13, b=23, c=33)
    values, sensor = heard(broker, {"key": by_place}, *messages)
    assert values == [20, 21, 23] and len(sensor.said('is "c", not "b"')) == 1
    values, sensor = heard(broker, by_id, *messages)
    assert values == [20, 21, 23] and not sensor.events


def test_an_id_that_counts_messages_is_none_but_two_devices_on_a_topic_are_reported(broker):
    values, sensor = heard(broker, {"key": "t"}, *({"id": n, "t": 20 + n} for n in range(4)))
    assert values == [20, 21, 22, 23] and not sensor.events
    values, sensor = heard(broker, {"key": "a.t"}, *({"a": {"id": n, "n": 5 + n // 2, "t": n}} for n in range(4)))
    assert values == [0, 1, 2, 3] and not sensor.events
    values, sensor = heard(broker, {"key": "t"}, {"id": "28-01", "t": 20}, {"id": "28-02", "t": 30})
    assert values == [20] and sensor.said("another sensor")
    values, sensor = heard(broker, {"key": "t"}, *({"id": id, "t": 20 + id} for id in (1, 1, 7, 1, 7)))
    assert values == [21, 21, 21] and sensor.said("another sensor")


def test_messages_that_hold_other_keys_give_no_row_but_a_key_that_never_comes_is_reported(broker):
    messages = [{"battery": 90}, {"temperature": 21}, {"humidity": 40}] * 12
    values, sensor = heard(broker, {"key": "temperature"}, *messages)
    assert values == [21] * 12 and not sensor.events
    assert len(heard(broker, {"key": "temprature"}, *messages)[1].said('One was \'{"battery": 90}')) == 1


def test_a_broker_that_demands_a_certain_client_id(tmp_path):
    with (
        Broker(tmp_path, "allow_anonymous true\nclientid_prefixes lab-") as broker,
        host(broker.guarded_port) as sensor,
    ):
        assert "client_id" in str(sensor.next_fault())
        sensor.change(client_id="lab-1")
        sensor.step()
        assert sensor.source and len(sensor.faults) == 1
