import json
import socket

import numpy as np
import pytest
from pymacnet.maccorspoofer import MaccorSpoofer

from calorbus.api import UserError
from calorbus.plugins.cycler.maccor_macnet import CHANNEL_STATUS, Maccor, ask
from calorbus.testing import check_source
from tests.support.instruments import FAULTS, Canned, FaultyLink, Host, survivors
from tests.support.processes import free_port, wait_for

CHANNELS = [{"channel": 1, "cell": "A", "temperatures": ["surface_degC"]}, {"channel": 8, "cell": "B"}]
REPLY = b'{\r\n"result": {\r\n"FClass": 4, "FNum": 7, "Chan": 2, "Voltage": 3.85\r\n},\r\n"id": 1\r\n}\r\n'


@pytest.fixture(scope="module")
def spoofer():
    def listens():
        with socket.socket() as probe:
            return not probe.connect_ex(("127.0.0.1", port))

    port = free_port()
    spoofer = MaccorSpoofer({"server_ip": "127.0.0.1", "json_port": port, "tcp_port": free_port(), "num_channels": 8})
    spoofer.port = port
    spoofer.start()
    wait_for(listens)
    yield spoofer
    spoofer.stop()


def host(port, **settings):
    return Host(Maccor, **{"address": f"127.0.0.1:{port}", "channels": CHANNELS, "interval_s": 0.01} | settings)


def test_it_conforms_and_counts_channels_from_one(spoofer):
    spoofer.update_channel_status(7, {"Stat": 2, "RF1": 1, "Current": 0.5, "Voltage": 4.1, "Cycle": 12})
    streams = check_source(Maccor, host(spoofer.port).given)
    last = {name: column[-1] for name, column in streams["B/maccor"].columns.items()}
    assert (last["current_A"], last["voltage_V"], last["cycler_cycle"], last["cycler_state"]) == (
        0.5,
        4.1,
        12,
        "active",
    )
    assert streams["A/maccor"]["surface_degC"][-1] == 24.75


@pytest.mark.parametrize(
    ("status", "current_A"),
    [
        ({"RF1": 2, "Current": 0.25}, -0.25),
        ({"RF1": 2, "Current": -0.25}, -0.25),
        ({"RF1": 9, "Current": 0.25}, -0.25),
        ({"RF1": 20, "Current": 0.25}, -0.25),
        ({"RF1": 19, "Current": 0.25}, 0.25),
        ({"RF1": 23, "Current": 0.25}, 0.25),
        ({"RF1": 0, "Current": -0.25}, -0.25),
        ({"RF1": 1, "Current": 0.25, "Stat": 10}, np.nan),
    ],
)
def test_discharge_is_negative_and_a_lost_controller_gives_no_value(spoofer, status, current_A):
    spoofer.update_channel_status(0, {"Stat": 2} | status)
    with host(spoofer.port) as cycler:
        np.testing.assert_array_equal(cycler.read(1)["current_A"], [current_A])
    assert bool(cycler.said("no direction")) == (status["RF1"] == 23)
    spoofer.update_channel_status(0, {"Stat": 2})


def test_it_recovers_from_a_bad_link_and_only_ever_reads(spoofer):
    with FaultyLink(spoofer.port) as link, host(link.port, timeout_s=0.4) as cycler:
        cycler.read(1)
        for fault in FAULTS:
            cycler.suffer(link, fault)
            assert cycler.read_more()["voltage_V"][-1] == 3.85
    requests = json.loads(b"[%b]" % link.sent.replace(b"}{", b"},{"))
    assert {(one["params"]["FClass"], one["params"]["FNum"]) for one in requests} == {(1, 2), (4, 4), (4, 7)}


def test_a_channel_that_the_cycler_lacks_is_named(spoofer):
    with host(spoofer.port, channels=[{"channel": 9, "cell": "A"}]) as cycler:
        fault = cycler.next_fault()
    assert isinstance(fault, UserError) and "has 8 channels" in str(fault)


def test_a_reply_in_several_lines_is_read_and_damaged_ones_are_refused():
    assert ask(Canned(REPLY), CHANNEL_STATUS, 3)["Voltage"] == 3.85
    assert all(result["Chan"] == 2 for result in survivors(lambda data: ask(Canned(data), CHANNEL_STATUS, 3), REPLY))
