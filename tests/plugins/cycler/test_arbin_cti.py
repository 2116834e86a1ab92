import socket
import struct
import time

import numpy as np
import pytest
from pyctiarbin.arbinspoofer.arbin_spoofer import ArbinSpoofer
from pyctiarbin.messages import Msg

from calorbus.api import RetryLater, UserError
from calorbus.plugins.cycler.arbin_cti import Arbin, ask, parse_status
from calorbus.testing import check_source
from tests.support.instruments import FAULTS, SECOND, Canned, FaultyLink, Host, Scripted, survivors
from tests.support.processes import free_port, wait_for

LOGIN, STATUS = bytes.fromhex("0100ABEE"), bytes.fromhex("0300ABEE")


@pytest.fixture(autouse=True)
def password(monkeypatch):
    monkeypatch.setenv("CTI_PASSWORD", "secret")


@pytest.fixture(scope="module")
def spoofer_port():
    spoofer = ArbinSpoofer({"ip": "127.0.0.1", "port": (port := free_port()), "num_channels": 8})
    spoofer.start()
    spoofer.update_channel_status(0, {"voltage_v": 3.75, "current_a": -1.5, "status": 3, "test_time_s": 90.5})
    spoofer.update_channel_status(4, {"voltage_v": 4.125, "current_a": 0.25, "status": 2})

    def listening():
        with socket.socket() as probe:
            return not probe.connect_ex(("127.0.0.1", port))

    wait_for(listening)
    yield port
    spoofer.stop()


def host(address, **settings):
    channels = [{"channel": 1, "cell": "A"}, {"channel": 5, "cell": "B"}]
    defaults = {"user": "reader", "password": {"env": "CTI_PASSWORD"}, "channels": channels, "interval_s": 0.01}
    return Host(Arbin, address=address, **defaults | settings)


def reply(command, length, *places):
    """A frame as the protocol describes it, whose length counts all of it."""
    frame = bytearray(length - 2)
    for layout, at, *values in (("<QII", 0, 0x11DDDDDDDDDDDDDD, length, command), *places):
        struct.pack_into(layout, frame, at, *values)
    return bytes(frame) + struct.pack("<H", sum(frame) % 65536)


def login(result):
    return reply(0xEEBA0001, 8678, ("<I", 20, result), ("<I", 8664, 16))


def status(out_of_touch=0):
    present = ("<IhB", 24, 2, 4, out_of_touch), ("<ddff", 1685, 7200.5, 60.25, 3.5, 0.0)
    return reply(0xEEBA0003, 1803, *present, ("<HH", 1749, 1, 2), ("<6f", 1777, 1.5, 0, 31.5, 0.1, -2500, 0))


def test_many_channels_of_the_spoofer_are_read_through_a_bad_link(spoofer_port):
    with FaultyLink(spoofer_port) as link, host(link.address, timeout_s=0.5, clock_offset_s=3600) as cycler:
        cycler.read(2)
        first_requests = bytes(link.sent)
        for fault in FAULTS:
            cycler.suffer(link, fault)
            cycler.read_more(2)
    for cell, expected in {"A": (3.75, -1.5, "discharge", 90.5), "B": (4.125, 0.25, "charge", 0)}.items():
        columns = (cycler.rows(cell)[name] for name in ("voltage_V", "current_A", "cycler_state", "test_time_s"))
        assert set(zip(*columns, strict=True)) == {expected}
    assert cycler.rows().time_ns[-1] == pytest.approx(time.time_ns() + 3600 * SECOND, abs=60 * SECOND)
    library_requests = Msg.Login.Client.pack({"username": "reader", "password": "secret"})
    library_requests += Msg.ChannelInfo.Client.pack({"channel": 0}) + Msg.ChannelInfo.Client.pack({"channel": 4})
    assert first_requests.startswith(library_requests)
    assert {part[4:8] for part in bytes(link.sent).split(bytes.fromhex("DDDDDDDDDDDDDD11"))[1:]} == {LOGIN, STATUS}


def test_it_conforms(spoofer_port):
    assert check_source(Arbin, host(f"127.0.0.1:{spoofer_port}").given)["B/arbin"]["voltage_V"][0] == 4.125


def test_auxiliary_temperatures_are_read_and_stale_values_are_not():
    channels = [{"channel": 3, "cell": "A", "temperatures": ["surface_degC", "ambient_degC", "tab_degC"]}]
    with (
        Scripted({LOGIN: login(3), STATUS: [status(), status(out_of_touch=1)]}) as server,
        host(server.address, channels=channels) as cycler,
    ):
        rows = cycler.read(2)
    assert rows["voltage_V"] == pytest.approx([3.5, np.nan], nan_ok=True)
    assert (rows["surface_degC"][0], rows["step_time_s"][0]) == (31.5, 60.25)
    assert np.isnan([rows["ambient_degC"], rows["tab_degC"]]).all()
    assert rows["cycler_state"].tolist() == ["rest", "no contact"]
    assert cycler.said("(ambient_degC) is open")


@pytest.mark.parametrize(("result", "channel", "words"), [(2, 1, "refuses the user"), (1, 17, "has 16 channels")])
def test_a_wrong_password_or_channel_is_the_users_to_mend(result, channel, words):
    channels = [{"channel": channel, "cell": "A"}]
    with Scripted({LOGIN: login(result)}) as server, host(server.address, channels=channels) as cycler:
        assert isinstance(fault := cycler.next_fault(), UserError)
    assert words in str(fault)
    assert "secret" not in str(fault)


def test_damaged_replies_are_refused():
    def parse(data):
        return parse_status(ask(Canned(data), 0, b"", 0xEEBA0003))

    for at, byte in enumerate(sound := status()):
        with pytest.raises(RetryLater):
            parse(sound[:at] + bytes([byte ^ 0x10]) + sound[at + 1 :])
    assert survivors(parse, sound)
    assert survivors(parse_status, status())  # also behind a checksum that happens to hold


@pytest.mark.parametrize("has_auxiliaries", [False, True])
def test_a_reply_that_holds_all_channels(has_auxiliaries):
    places, at = [("<I", 20, 16)], 24
    for index in range(16):
        counts = (index % 2, 1, index % 3) if has_auxiliaries else (0, 0, 0)  # voltages, temperatures, pressures
        places += [("<Ih", at, index, 2), ("<ff", at + 1677, 3 + index / 16, index), ("<3H", at + 1725, *counts)]
        places += [("<f", at + 1753 + 8 * counts[0], 20 + index)] * has_auxiliaries
        at += 1753 + 8 * sum(counts)
    assert has_auxiliaries or at + 2 == 28_074
    channels = [{"channel": n, "cell": f"C{n}", "temperatures": ["surface_degC"] * has_auxiliaries} for n in (1, 6, 16)]
    replies = {LOGIN: login(1), STATUS: reply(0xEEBA0003, at + 2, *places)}
    with Scripted(replies) as server, host(server.address, channels=channels) as cycler:
        for index in (0, 5, 15):
            rows = cycler.read(1, f"C{index + 1}")
            assert (rows["voltage_V"][0], rows["current_A"][0]) == (3 + index / 16, index)
            assert not has_auxiliaries or rows["surface_degC"][0] == 20 + index
    with pytest.raises(RetryLater, match="other channels"):
        parse_status(replies[STATUS][:-2], 17)
