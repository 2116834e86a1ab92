"""The makers' native libraries cannot be had, so these stand-ins are held to the signatures in their packages."""

import ctypes
import importlib
import sys
from unittest.mock import create_autospec

import nidaqmx
import numpy as np
import pytest
from nidaqmx.constants import CJCSource, TemperatureUnits, ThermocoupleType
from nidaqmx.task.collections import AIChannelCollection
from picosdk.library import Library

from calorbus.api import UserError
from calorbus.plugins.thermocouple.ni_daqmx import NiDaqmx
from calorbus.plugins.thermocouple.pico_tc08 import PicoTc08
from calorbus.testing import check_source
from tests.support.instruments import Host

CHANNELS = [
    {"channel": 1, "field": "surface_degC", "thermocouple": "K"},
    {"channel": 2, "field": "spare_degC", "thermocouple": "T"},
    {"channel": 3, "field": "measured_heat_W", "heat_flux": {"sensitivity_uV_per_W_per_m2": 50, "area_m2": 0.01}},
]


def host(cls, **settings):
    return Host(cls, **{"cell": "A", "channels": CHANNELS, "interval_s": 0.01} | settings)


@pytest.fixture
def task(monkeypatch):
    cls = create_autospec(nidaqmx.Task)
    cls.return_value.ai_channels = create_autospec(AIChannelCollection, instance=True)
    cls.return_value.read.return_value = [25.5, 2295.4, 5e-4]  # the second is open
    monkeypatch.setattr(nidaqmx, "Task", cls)
    return cls.return_value


def test_an_ni_module_conforms_and_uses_its_own_cold_junction(task):
    rows = check_source(NiDaqmx, host(NiDaqmx, address="cDAQ1Mod1").given)["A/nidaqmx"]
    assert (rows["surface_degC"][0], rows["measured_heat_W"][0]) == (25.5, pytest.approx(0.1))
    assert np.isnan(rows["spare_degC"]).all()
    (name,), options = task.ai_channels.add_ai_thrmcpl_chan.call_args
    assert (name, options["thermocouple_type"]) == ("cDAQ1Mod1/ai2", ThermocoupleType.T)
    assert (options["cjc_source"], options["units"]) == (CJCSource.BUILT_IN, TemperatureUnits.DEG_C)
    assert task.ai_channels.add_ai_voltage_chan.call_args.kwargs["max_val"] <= 0.078
    assert task.close.call_count == task.start.call_count


@pytest.mark.parametrize(("kind", "lowest_degC"), [("B", 0), ("R", -50), ("S", -50), ("K", -270)])
def test_an_ni_channels_limits_are_within_its_types_table(task, kind, lowest_degC):
    task.read.return_value = 300.0
    with host(NiDaqmx, address="Dev1", channels=[CHANNELS[0] | {"thermocouple": kind}]) as module:
        assert module.read(1)["surface_degC"][0] == 300
    assert task.ai_channels.add_ai_thrmcpl_chan.call_args.kwargs["min_val"] >= lowest_degC


def test_one_ni_channel_and_a_module_that_is_unplugged(task):
    task.read.side_effect = [25.5, nidaqmx.DaqError("Device cannot be accessed.", -201003, "_unnamedTask<0>"), 26.5]
    with host(NiDaqmx, address="Dev1", channels=CHANNELS[:1]) as module:
        assert module.read(2)["surface_degC"].tolist() == [25.5, 26.5]
    assert list(map(str, module.faults)) == ["NI-DAQmx cannot read Dev1: Device cannot be accessed."]


class Tc08Driver:
    """Calls go through ctypes, with the types that picosdk declares for each function."""

    def __init__(self):
        self.units, self.opened, self.types, self.sixty_hertz = {1: b"A0194/559"}, set(), {}, None
        self.inputs = {"C": 22.0, "K": 25.5, "T": 400.0, "X": 0.5}  # X is in millivolts

    def function(self, name):
        def call(*arguments):
            return ctypes.CFUNCTYPE(call.restype, *call.argtypes)(getattr(self, name.removeprefix("usb_tc08_")))(
                *arguments
            )

        return call

    def open_unit(self):
        handle = min(self.units.keys() - self.opened, default=0)
        self.opened |= {handle} - {0}
        return handle

    def close_unit(self, handle):
        self.opened.remove(handle)
        return 1

    def get_unit_info2(self, handle, text, length, line):
        answer = self.units[handle] if line == 4 else b"?"
        ctypes.memmove(text, answer, min(length, len(answer)))
        return len(answer)

    def set_mains(self, handle, sixty_hertz):
        self.sixty_hertz = sixty_hertz
        return 1

    def set_channel(self, handle, channel, letter):
        self.types[channel] = chr(letter)
        return handle in self.opened and 0 <= channel <= 8 and chr(letter) in "CBEJKNRSTX "

    def get_single(self, handle, values, overflows, units):
        for channel, letter in self.types.items():
            (ctypes.c_float * 9).from_address(values)[channel] = self.inputs[letter]
        ctypes.c_int16.from_address(overflows).value = 0b10
        return handle in self.units and units == 0

    def get_last_error(self, handle):
        return 15


@pytest.fixture
def tc08(monkeypatch):
    class Functions:
        def __getattr__(self, name):
            return driver.function(name)

    driver = Tc08Driver()
    monkeypatch.setattr(Library, "_load", lambda _: Functions())
    importlib.import_module("picosdk.usbtc08")
    yield driver
    del sys.modules["picosdk.usbtc08"]
    assert not driver.opened


def test_a_tc08_conforms(tc08):
    channels = [*CHANNELS, {"channel": 0, "field": "junction_degC"}]
    rows = check_source(PicoTc08, host(PicoTc08, channels=channels, mains_Hz=60).given)["A/pico_tc08"]
    assert (rows["surface_degC"][0], rows["junction_degC"][0]) == (25.5, 22)
    assert rows["measured_heat_W"] == pytest.approx(0.1)
    assert np.isnan(rows["spare_degC"]).all()
    assert (tc08.types, tc08.sixty_hertz) == ({0: "C", 1: "K", 2: "T", 3: "X"}, 1)


def test_of_several_tc08s_only_the_named_one_is_read(tc08):
    tc08.units[2] = b"B0001/002"
    with host(PicoTc08) as logger:
        assert "Set address to one of: A0194/559, B0001/002" in str(logger.next_fault())
        logger.change(address="B0001/002")
        logger.read(1)
        assert tc08.opened == {2}
        del tc08.units[2]
        assert "Pico's error 15" in str(logger.next_fault())
        assert "B0001/002 is not found (free loggers: A0194/559)" in str(logger.next_fault())


@pytest.mark.parametrize(("cls", "address"), [(NiDaqmx, "Dev1"), (PicoTc08, "")])
def test_without_the_makers_driver_it_says_what_to_install(cls, address):
    with host(cls, address=address) as logger:
        fault = logger.next_fault()
    assert isinstance(fault, UserError) and "Install" in str(fault)
