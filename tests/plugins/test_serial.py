import contextlib
import math
import os
import select
import sys
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calorbus.api import UserError
from calorbus.plugins.serial.lines import LineReader
from calorbus.plugins.serial.source import SerialLines
from calorbus.testing import check_source
from tests.support.instruments import Host, Scripted, pseudo_terminal

CHANNELS = [{"channel": 2, "field": "surface_degC"}, {"channel": 3, "field": "ambient_degC", "cell": ["A", "B"]}]
needs_terminal = pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")


def rows_of(columns, *texts, decimal=None):
    reader = LineReader(columns, decimal, {})
    return [[each.value for each in line.readings.values()] for text in texts for line in reader.read(0, text)]


@pytest.mark.parametrize(
    ("text", "columns", "values"),
    [
        ("23.5", [1], [23.5]),
        ("1000,23.5,-4e-1", [2, 3], [23.5, -0.4]),
        ("1000, 23.5, 24,", [3, 2], [24, 23.5]),
        ("512,300", [1, 2], [512, 300]),
        ("23,5;1,234", [1, 2], [23.5, 1.234]),
        ("23,5\t24,1", [1, 2], [23.5, 24.1]),
        ("  23,5    24,1", [1, 2], [23.5, 24.1]),
        ("12:00:01|23.5°C|45 %", [2, 3], [23.5, 45]),
        ("S S     100.05 g", [3], [100.05]),  # Mettler Toledo
        ("N     -    12.345 g", [2], [-12.345]),  # Sartorius
        ("ST,-00123.45  g", [2], [-123.45]),  # A&D
        ("1,nan,ovf,4", [1, 2, 3, 4], [1, math.nan, math.nan, 4]),
        ("T1=23.5, T10=9, T2 = -1", ["T2", "T1"], [-1, 23.5]),
        ("Temp: 23.5 C  Hum:45", ["Temp", "Hum"], [23.5, 45]),
        ('{"a": 1,"b":2.5e1,"c":null}', ["a", "b", "c"], [1, 25, math.nan]),
    ],
)
def test_the_lines_of_common_instruments(text, columns, values):
    np.testing.assert_array_equal(rows_of(columns, text, text), [values, values])


def test_names_come_from_a_header_that_may_change():
    lines = ["Logger v2", "ms;inside;outside", "1;20;30", "2;21;31", "ms;outside;inside", "3;32;22"]
    assert rows_of(["inside", "outside"], *lines) == [[20, 30], [21, 31], [22, 32]]
    assert not rows_of(["inside"], "1;20;30", "2;21;31")
    assert not rows_of(["inside"], "inside;outside", "1;20;30", "2;21;31"), "the header lost its start"


@pytest.mark.parametrize(("text", "column"), [("23,5", 1), ("23,5 g", 1), ("N 23,5 g", 2)])
def test_a_comma_that_may_be_a_decimal_mark_is_not_guessed(text, column):
    with pytest.raises(UserError, match="decimal mark"):
        rows_of([column], text)
    assert rows_of([column], text, text, decimal=",") == [[23.5], [23.5]]


@given(st.sampled_from([",", ";", "\t", " "]), st.integers(0, 5), st.integers(1, 3))
def test_a_line_that_lost_its_start_puts_no_number_in_another_column(separator, damaged, lost):
    rows = [[10.5 * column + row for column in range(1, 5)] for row in range(8)]
    lines = [separator.join(map(str, row[lost:] if at == damaged else row)) for at, row in enumerate(rows)]
    found = rows_of([1], *lines)
    assert all([row[0]] in found for row in rows[max(damaged + 1, 2) :])
    assert all(row in [whole[:1] for whole in rows] for row in found)


def host(address, **settings):
    return Host(SerialLines, **{"address": address, "cell": "A", "channels": CHANNELS} | settings)


@contextlib.contextmanager
def instrument(behave):
    """A port on whose other end `behave` is called again and again."""
    stop = threading.Event()

    def run():
        while not stop.wait(0.01):
            behave(device)

    with pseudo_terminal() as (device, port):
        (thread := threading.Thread(target=run)).start()
        try:
            yield port
        finally:
            stop.set()
            thread.join()


@needs_terminal
def test_it_conforms_and_drops_the_line_that_it_came_in_on():
    # Each write ends inside a number, so a reader that joins in gets "5.5,3,4" first.
    channels = [{"channel": 1, "field": "surface_degC"}]
    with instrument(lambda device: os.write(device, b"5.5,3,4\r\n2")) as port:
        rows = check_source(SerialLines, host(port, channels=channels).given, rows=8)["A/serial"]
    assert set(rows["surface_degC"]) == {25.5}


@needs_terminal
def test_rows_faults_and_the_lines_settings():
    import termios

    with pseudo_terminal() as (device, port), host(port, baudrate=115200, flow_control="xon_xoff") as logger:
        logger.step()
        flags, *_, speed, _ = termios.tcgetattr(device)
        assert speed == termios.B115200 and flags & termios.IXON
        os.write(device, b"\xff\xfeBooting\r\n1,20.5,30\r\n2,21.5,31\r\n")
        logger.read(2)
        assert not logger.events
        os.write(device, b"22.5,32\r\n4,nan,33\r\n5,24.5,34\r\n6,25.")
        rows = logger.read(4)
        with host(port) as second:
            assert "close any other program" in str(second.next_fault())
    np.testing.assert_array_equal(rows["surface_degC"], [20.5, 21.5, np.nan, 24.5])
    assert logger.rows("B")["ambient_degC"].tolist() == [30, 31, 33, 34]
    assert (np.diff(rows.time_ns) > 0).all()
    assert logger.said("One was '22.5,32'") and logger.said("Channel 2 (surface_degC) has no valid number")


@needs_terminal
def test_a_bath_is_asked_and_its_echo_ignored():
    heard = []

    def bath(device):
        if select.select([device], [], [], 0)[0]:
            heard.append(os.read(device, 100))
            os.write(device, heard[-1] + b"\x13%d.25\r\n\x11" % len(heard))

    channels = [{"channel": 1, "field": "ambient_degC"}]
    with instrument(bath) as port, host(port, channels=channels, query="IN_PV_00\r", interval_s=0.02) as logger:
        assert logger.read(3)["ambient_degC"].tolist() == [1.25, 2.25, 3.25]
    assert set(heard) == {b"IN_PV_00\r"} and not logger.events


def test_silence_wrong_columns_and_a_lost_port_are_named():
    with Scripted({b"?": b"1.5,2.5\n"}) as converter, host(f"socket://{converter.address}", timeout_s=0.3) as logger:
        assert "no reading for 0.3 s. Check the cable" in str(logger.next_fault())
        logger.change(query="?", interval_s=0.01)
        assert "last line was '1.5,2.5'" in str(logger.next_fault())
        logger.change(channels=CHANNELS[:1], timeout_s=10)
        logger.read(1)
        converter.hang_up()
        assert "cannot be used" in str(logger.next_fault())
        assert logger.read_more()["surface_degC"][-1] == 2.5


@pytest.mark.parametrize(
    ("text", "values"),
    [
        *((f"{before}Temp = 22", []) for before in ("Internal ", "Int.", "CPU-", "Cell 2 ", "Hum=4 Internal ")),
        *((f"{before}Temp = 30", [[30]]) for before in ("", "1200 ", "[INFO] ", "12:00:01 -> ", "RH: 40 % ", "OK, ")),
        *((f"Internal Temp = 22{between}Temp = 30", [[30]]) for between in (" ", " C ", ", ", "\t", " *C ", "°C | ")),
        ("Status: OK Temp=30", [[30]]),
    ],
)
def test_a_name_matches_whole(text, values):
    assert rows_of(["Temp"], text) == values


@pytest.mark.parametrize(
    ("lines", "channel", "value"),
    [
        (["77.9 F"], {"channel": 1}, 25.5),
        (["1,77.9°F"], {"channel": 2}, 25.5),
        (["T = 77.9 *F H = 4"], {"channel": "T"}, 25.5),
        (["T (K): 298.65"], {"channel": "T"}, 25.5),
        (["T=25.5 F=60"], {"channel": "T"}, 25.5),
        (["tempF=77.9"], {"channel": "tempF"}, 25.5),
        (["probe_F=25.5"], {"channel": "probe_F"}, 25.5),
        (["ms,T (degF)", "1,77.9"], {"channel": "T (degF)"}, 25.5),
        (["77.9"], {"channel": 1, "true_unit": "degF"}, 25.5),
        (["77.9 F"], {"channel": 1, "scale": 5 / 9, "offset": -160 / 9}, 25.5),
        (["298.65 K"], {"channel": 1, "offset": -273.15}, 25.5),
        (["3700 mV"], {"channel": 1, "field": "voltage_V"}, 3.7),
        (["25.5 K"], {"channel": 1}, math.nan),
        (["25.5 mV"], {"channel": 1}, math.nan),
    ],
    ids=str,
)
def test_a_stated_unit_is_used_or_contradicted_aloud(lines, channel, value):
    channel = {"field": "surface_degC"} | channel
    with (
        Scripted({b"?": "".join(f"{line}\n" for line in lines).encode()}) as meter,
        host(f"socket://{meter.address}", channels=[channel], query="?") as logger,
    ):
        assert logger.read(1)[channel["field"]][0] == pytest.approx(value, nan_ok=True)
    assert bool(logger.said("which cannot be")) == math.isnan(value)


@needs_terminal
def test_replies_without_a_line_end_are_read_and_other_such_text_is_shown(monkeypatch):
    monkeypatch.setattr("calorbus.plugins.serial.source._REPLY_S", 0.5)
    channels = [{"channel": 1, "field": "ambient_degC"}]
    with (
        Scripted({b"?": [b"21.25", b"?\r\n22.25", b"23.25"]}) as bath,
        host(f"socket://{bath.address}", channels=channels, query="?", interval_s=0.01) as logger,
    ):
        assert logger.read(3)["ambient_degC"].tolist() == [21.25, 22.25, 23.25]
    with pseudo_terminal() as (device, port), host(port, channels=channels, timeout_s=0.3) as logger:
        logger.step()
        os.write(device, b"21.25 21.5 ")
        assert "It sent '21.25 21.5 ' and no line end" in str(logger.next_fault())


def test_lines_of_several_sensors_are_not_mixed():
    lines = ["Sensor 1: Temp=22", "Sensor 2: Temp=30"] * 2
    assert rows_of(["Temp"], *lines) == [[22], [22]] and rows_of(["Sensor 2: Temp"], *lines) == [[30], [30]]
    assert rows_of(["Temp"], "TC1: 20, Temp=22", "TC2: 21, Temp=23") == [[22], [23]]
