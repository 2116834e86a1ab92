import os
import socket
import sys
import threading
import time
from datetime import UTC, datetime

import numpy as np
import pytest

from calorbus.api import UserError
from calorbus.plugins.simulated.wire.scanner import KeithleyStandIn, KeysightStandIn
from calorbus.plugins.thermocouple.scanners import Keithley, Keysight
from calorbus.plugins.thermocouple.scpi import Scpi
from calorbus.plugins.thermocouple.scpi_link import ScpiLink
from tests.support.instruments import FAULTS, SECOND, Canned, FaultyLink, Host, Scripted, pseudo_terminal, survivors

START = 1_700_000_000 * SECOND
CHANNELS = [
    {"channel": 102, "field": "surface_degC", "thermocouple": "K"},
    {"channel": 101, "field": "ambient_degC", "thermocouple": "T", "cell": ["A", "B"]},
    {"channel": 201, "field": "measured_heat_W", "heat_flux": {"sensitivity_uV_per_W_per_m2": 50, "area_m2": 0.01}},
]
MAKES = pytest.mark.parametrize("make", [KeysightStandIn, KeithleyStandIn])
FINE = b'+0,"No error"\n'
KEYSIGHT_REPLY = (
    b"+2.40000000E+01,2004,11,21,15,30,18.040,201,"  # an overfull memory starts mid-sweep
    b"+2.50000000E+01 C,2004,11,21,15,30,23.000,101,+9.90000000E+37 C,2004,11,21,15,30,23.020,102,"
    b"+5.00000000E-04 VDC,2004,11,21,15,30,23.040,201,+2.51000000E+01 C,2004,11,21,15,30,28.000,101\n"
)
KEITHLEY_REPLY = b"2.500000E+01,101,1700000000,0.500000000,3.000000E+01,102,1700000000,0.520000000\n"


class Clock:
    def __init__(self):
        self.now_ns = START

    def __call__(self):
        return self.now_ns

    def advance(self, seconds):
        self.now_ns += seconds * SECOND


def stand_in(make, clock):
    """Channel 102 reads the seconds since the start, so that a lost or repeated sweep shows."""
    level = {101: 25.0, 201: 5e-4}
    signals = {channel: lambda t, value=value: np.full(len(t), value) for channel, value in level.items()}
    return make(signals | {102: lambda t: (t - START) // SECOND}, clock)


def host(server, **settings):
    defaults = {"channels": CHANNELS, "cell": "A", "interval_s": 1, "clock": "instrument", "timezone": "UTC"}
    return Host(Scpi, **{"address": server.address} | defaults | settings)


def started(scanner, instrument, clock, seconds):
    scanner.run_until(lambda: instrument.starts and scanner.source)
    clock.advance(seconds)
    return scanner.read(seconds)


def test_a_keysights_documented_replies_are_understood():
    replies = {
        b"*IDN?": b"HEWLETT-PACKARD,34970A,0,13-2-2\r\n",
        b"SYST:ERR?": FINE,
        b"DATA:POIN?": [b"+5\n", b"+2\n", b"+0\n"],
        b"DATA:REM? 5": KEYSIGHT_REPLY.replace(b"+2.40000000E+01", b"+1.00000000E-03"),
        b"DATA:REM? 2": b"+3.0E+01,2004,11,21,15,30,28.020,102,-2.5E-04,2004,11,21,15,30,28.040,201\n",
    }
    with Scripted(replies, b"\n") as server, host(server, interval_s=5, timezone="Europe/Paris") as scanner:
        scanner.read(2)
        scanner.restart()  # in the middle of a sweep
        rows = scanner.read(3)
    assert rows["measured_heat_W"] == pytest.approx([0.2, 0.1, -0.05])
    assert rows["surface_degC"] == pytest.approx([np.nan, np.nan, 30], nan_ok=True)
    sweep_ns = int(datetime(2004, 11, 21, 14, 30, 28, tzinfo=UTC).timestamp()) * SECOND
    assert (rows.time_ns[-1], scanner.rows("B").time_ns[-1]) == (sweep_ns + 20 * 10**6, sweep_ns)
    assert scanner.said("Channel 102 (surface_degC) is open, overloaded")
    sent = [line.decode() for line in server.heard]
    assert {"CONF:TEMP TC,K,(@102)", "SENS:TEMP:TRAN:TC:CHECK ON,(@102)", "CONF:VOLT:DC 0.1,(@201)"} <= set(sent)
    order = ["CONF:VOLT:DC 0.1,(@201)", "ROUT:SCAN (@101,102,201)", "TRIG:TIM 5.000", "FORM:READ:CHAN ON", "INIT"]
    assert sorted(order, key=sent.index) == order
    assert sent.count("INIT") == 1


def test_a_keithleys_documented_replies_are_understood():
    replies = {
        b"*IDN?": b"KEITHLEY INSTRUMENTS,MODEL DAQ6510,04412345,1.7.3b\n",
        b"SYST:ERR?": b'0,"No error;0;0 0"\n',
        b"TRAC:ACT?": b"2\n",
        b'TRAC:DATA? 1,2,"defbuffer1",READ': KEITHLEY_REPLY,
    }
    with Scripted(replies, b"\n") as server, host(server, channels=CHANNELS[:2], timezone="Asia/Tokyo") as scanner:
        rows = scanner.read(1)
    assert (rows.time_ns[0], rows["ambient_degC"][0], rows["surface_degC"][0]) == (START + 520 * 10**6, 25, 30)
    assert {b"SENS:TEMP:TC:TYPE T,(@101)", b"SENS:TEMP:ODET ON,(@101)", b"ROUT:SCAN:CRE (@101,102)"} <= set(
        server.heard
    )


@pytest.mark.slow
@MAKES
@pytest.mark.parametrize("visa", [False, True])
def test_no_sweep_is_lost_when_the_link_drops_hangs_or_sends_garbage(make, visa):
    clock = Clock()
    with stand_in(make, clock) as instrument, FaultyLink(instrument.port) as link:
        address = f"TCPIP::127.0.0.1::{link.port}::SOCKET" if visa else link.address
        with host(link, address=address, timeout_s=0.5) as scanner:
            started(scanner, instrument, clock, 3)
            starts = instrument.starts
            for fault in FAULTS:
                scanner.suffer(link, fault)
                clock.advance(400)
                rows = scanner.read((clock() - START) // SECOND)
    assert rows["surface_degC"].tolist() == list(range(1203))
    assert rows["measured_heat_W"] == pytest.approx(0.1)
    assert instrument.starts == starts
    assert not scanner.events


@MAKES
def test_a_scanner_that_lost_power_is_started_again_and_the_gap_is_reported(make):
    with (
        stand_in(make, time.time_ns) as instrument,
        host(instrument, interval_s=0.2, timeout_s=1, clock="pc") as scanner,
    ):
        scanner.read(2)
        instrument.start_ns, instrument.removed = None, 0
        instrument.clock = lambda: time.time_ns() - 500_000_000 * SECOND
        instrument.hang_up()
        rows = scanner.read_more(2)
    assert (np.diff(rows.time_ns) > 0).all()
    assert rows.time_ns[-1] == pytest.approx(time.time_ns(), abs=30 * SECOND)
    assert all(map(scanner.said, ["has stopped scanning", "Readings were lost", "have parted"]))


def test_a_keithley_that_began_a_longer_scan_meanwhile_is_read_from_its_start():
    clock = Clock()
    with stand_in(KeithleyStandIn, clock) as instrument, host(instrument) as scanner:
        started(scanner, instrument, clock, 3)
        scanner.restart()
        instrument.start_ns = START + 100 * SECOND
        clock.advance(102)
        assert scanner.read(8)["surface_degC"].tolist() == [0, 1, 2, 100, 101, 102, 103, 104]


def test_a_keithleys_buffer_is_emptied_before_it_fills(monkeypatch):
    monkeypatch.setattr(Keithley, "capacity", 60)
    clock = Clock()
    with stand_in(KeithleyStandIn, clock) as instrument, host(instrument) as scanner:
        started(scanner, instrument, clock, 12)
        scanner.run_until(lambda: instrument.starts == 2)
        clock.advance(3)
        assert scanner.read(15)["surface_degC"].tolist() == list(range(15))


@MAKES
def test_changed_settings_wait_for_the_memory_and_old_readings_are_not_misread(make):
    clock = Clock()
    with stand_in(make, clock) as instrument, host(instrument) as scanner:
        started(scanner, instrument, clock, 2)
        clock.advance(2)
        scanner.change(channels=[CHANNELS[0], CHANNELS[1] | {"thermocouple": "J"}])
        scanner.run_until(lambda: instrument.starts == 2)
        clock.advance(2)
        rows = scanner.read(6)
    assert rows["surface_degC"].tolist() == list(range(6))
    assert rows["ambient_degC"] == pytest.approx([25, 25, np.nan, np.nan, 25, 25], nan_ok=True)


@MAKES
def test_a_check_shows_a_reading_and_takes_none(make):
    clock = Clock()
    with stand_in(make, clock) as instrument:
        instrument.scan_from(START - 2 * SECOND, SECOND)
        source = Scpi(host(instrument).settings, "daq")
        list(source.probe())
        source.close()
    assert "holds 6 readings; the last is" in source.take_events()[0].message
    assert (instrument.starts, instrument.removed) == (0, 0)


def test_a_keithley_that_holds_a_dead_connection_is_freed():
    clock = Clock()
    with (
        stand_in(KeithleyStandIn, clock) as instrument,
        host(instrument, timeout_s=0.5, dead_socket_port=instrument.dead_socket.port) as scanner,
    ):
        started(scanner, instrument, clock, 2)
        scanner.restart()
        with socket.create_connection(("127.0.0.1", instrument.port), 60) as from_before_a_power_cut:
            from_before_a_power_cut.sendall(b"*IDN?\n")
            from_before_a_power_cut.recv(100)
            clock.advance(2)
            assert scanner.read(4)["surface_degC"].tolist() == [0, 1, 2, 3]
    assert "has not answered" in str(scanner.faults[0])


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")
def test_a_34970a_on_rs232_is_spoken_to_at_its_own_speed():
    import termios

    def scanner():
        for reply in (b"HEWLETT-PACKARD,34970A,0,13-2-2\r\n", b"+0\r\n"):
            os.read(device, 100)
            line.append(termios.tcgetattr(device))
            os.write(device, reply)

    line, given = [], {"channels": CHANNELS, "cell": "A", "baudrate": 57600, "flow_control": "xon_xoff"}
    with pseudo_terminal() as (device, port):
        threading.Thread(target=scanner, daemon=True).start()
        source = Scpi(Scpi.Settings(address=f"ASRL{port}::INSTR", **given), "daq")
        list(source.probe())
        source.close()
    flags, *_, speed, _ = line[0]
    assert speed == termios.B57600 and flags & termios.IXON
    assert "34970A" in source.take_events()[0].message
    with pytest.raises(ValueError, match="are for RS-232"):
        Scpi.Settings(address="scanner", **given)


def test_a_missing_channel_and_a_wrong_instrument_are_the_users_to_fix():
    with stand_in(KeysightStandIn, Clock()) as instrument:
        with host(instrument, channels=[CHANNELS[0] | {"channel": 305}]) as scanner:
            assert "refused 'CONF:TEMP TC,K,(@305)'" in str(scanner.next_fault())
        instrument.identity = "RIGOL TECHNOLOGIES,DP832,X,1"
        with host(instrument) as scanner:
            assert isinstance(scanner.next_fault(), UserError)
    assert instrument.starts == 0


@pytest.mark.parametrize(("make", "sound"), [(Keysight, b"+5\n" + KEYSIGHT_REPLY), (Keithley, b"2\n" + KEITHLEY_REPLY)])
def test_damaged_replies_are_refused_or_within_bounds(make, sound):
    for readings, _ in survivors(lambda data: make(ScpiLink(Canned(data)), {}).take(10), sound):
        assert all(0 <= stamp_ns < 2**63 and np.isfinite(value) for _, stamp_ns, value in readings)
