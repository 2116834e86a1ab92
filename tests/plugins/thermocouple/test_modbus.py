import asyncio
import contextlib
import struct
import threading
import time

import numpy as np
import pytest
from pymodbus import FramerType
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from calorbus.plugins.simulated.wire.server import Server
from calorbus.plugins.thermocouple.modbus import Modbus
from calorbus.plugins.thermocouple.modbus_rtu import with_crc
from calorbus.testing import check_source
from tests.support.instruments import FAULTS, FaultyLink, Host, Scripted
from tests.support.processes import free_port

WORDS = [0xFF06, 0x7FFF, 0x41C8, 0x0000, 0x0000, 0x41F0]  # -250, open, and 25.0 and 30.0 in both orders
CHANNELS = [
    {"channel": 0, "field": "surface_degC", "scale": 0.1},
    {"channel": 1, "field": "spare_degC", "scale": 0.1, "valid": (-2700, 13720)},
    {"channel": 2, "field": "ambient_degC", "format": "float32", "cell": ["A", "B"]},
    {"channel": 4, "field": "internal_degC", "format": "float32", "word_order": "low_first", "table": "holding"},
]


@contextlib.contextmanager
def pymodbus_server(framer):
    async def start():
        device = SimDevice(id=1, simdata=[SimData(0, values=WORDS, datatype=DataType.REGISTERS)])
        server = ModbusTcpServer(device, framer=framer, address=("127.0.0.1", port))
        await server.serve_forever(background=True)
        return server

    port, loop = free_port(), asyncio.new_event_loop()
    server = loop.run_until_complete(start())
    (thread := threading.Thread(target=loop.run_forever, daemon=True)).start()
    try:
        yield port
    finally:
        asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def host(address, **settings):
    return Host(Modbus, **{"address": address, "cell": "A", "channels": CHANNELS, "interval_s": 0.01} | settings)


@pytest.mark.slow
@pytest.mark.parametrize(("framer", "scheme"), [(FramerType.SOCKET, ""), (FramerType.RTU, "socket://")])
def test_it_reads_each_format_and_recovers_from_a_bad_link(framer, scheme):
    with (
        pymodbus_server(framer) as port,
        FaultyLink(port) as link,
        host(scheme + link.address, timeout_s=0.4) as module,
    ):
        module.read(1)
        for fault in FAULTS:
            module.suffer(link, fault)
            module.run_until(lambda: np.isfinite(module.read_more()["internal_degC"][-1]))
    rows = module.rows()
    for field, value in {"surface_degC": -25, "surface_raw": -250, "ambient_degC": 25, "internal_degC": 30}.items():
        assert set(rows[field][np.isfinite(rows[field])]) == {value}
    assert np.isnan(rows["spare_degC"]).all()
    assert len(module.said("Register 1 of device 1 (spare_degC) is open")) == 1
    assert module.rows("B")["ambient_degC"][-1] == 25


def test_the_specifications_bytes_are_sent_and_understood_and_a_silent_module_spoils_no_other():
    request, reply = bytes.fromhex("11 04 0008 0001 B298"), bytes.fromhex("11 04 02 000A F8F4")
    channels = [
        {"channel": 8, "device_id": 17, "field": "surface_degC"},
        {"channel": 8, "device_id": 18, "field": "ambient_degC"},
    ]
    with Scripted({request: reply}) as bus, host(f"socket://{bus.address}", channels=channels, timeout_s=0.5) as module:
        rows = module.read(2)
    assert rows["surface_degC"].tolist() == [10, 10]
    assert np.isnan(rows["ambient_degC"]).all()
    assert len(module.said("Device 18 at")) == 1


def test_it_conforms():
    with pymodbus_server(FramerType.SOCKET) as port:
        assert check_source(Modbus, host(f"127.0.0.1:{port}").given)["B/modbus"]["ambient_degC"][0] == 25


def test_a_register_that_does_not_exist_is_named():
    channels = [{"channel": 30001, "field": "surface_degC"}]
    with pymodbus_server(FramerType.SOCKET) as port, host(f"127.0.0.1:{port}", channels=channels) as module:
        assert "refuses to read input register 30001 (exception 2)" in str(module.next_fault())


APART = [{"channel": 0, "field": "surface_degC"}, {"channel": 9, "field": "ambient_degC"}]


def rtu_module(delays_s, *, echoes=False):
    """It answers one request after another, some of them late. Register n holds 30 - n."""

    def serve(client):
        while len(request := client.recv(8)) == 8:
            client.sendall(request * echoes)
            heard.append(request)
            time.sleep(delays_s.get(len(heard), 0))
            client.sendall(with_crc(request[:2] + struct.pack(">BH", 2, 30 - request[3])))

    heard = []
    return Server(serve)


@pytest.mark.parametrize("late", [4, 5])
def test_a_late_reply_is_never_taken_for_the_next(late):
    with rtu_module({late: 0.3}) as bus, host(f"socket://{bus.address}", channels=APART, timeout_s=0.2) as module:
        rows = module.read(5)
    assert module.faults or module.said("does not answer")
    for field, value in {"surface_degC": 30, "ambient_degC": 21}.items():
        assert set(rows[field][np.isfinite(rows[field])]) == {value}


def test_an_adapter_that_echoes_and_one_that_gives_only_noise():
    with rtu_module({}, echoes=True) as bus, host(f"socket://{bus.address}", channels=APART, timeout_s=0.2) as module:
        assert (module.read(2)["surface_degC"].tolist(), module.rows()["ambient_degC"][0]) == ([30, 30], 21)
    with Scripted({b"": b"\xfe\x00"}) as bus, host(f"socket://{bus.address}", timeout_s=0.2) as module:
        assert "What came was fe 00" in str(module.next_fault())


@pytest.mark.parametrize("value", [25.0, 25.3, 31.7])
def test_a_float_in_the_other_word_order_is_named(value, monkeypatch):
    monkeypatch.setitem(globals(), "WORDS", list(struct.unpack(">2H", struct.pack(">f", value)))[::-1])
    channels = [{"channel": 0, "field": "surface_degC", "format": "float32"}]
    with pymodbus_server(FramerType.SOCKET) as port, host(f"127.0.0.1:{port}", channels=channels) as module:
        assert np.isnan(module.read(2)["surface_degC"]).all()
    assert len(module.said(f'{value:g} with word_order = "low_first"')) == 1
