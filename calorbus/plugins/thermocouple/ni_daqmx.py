"""National Instruments' analogue input modules, through the `nidaqmx` package."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from pydantic import Field, PositiveFloat

from calorbus.api import RetryLater, UserError, import_extra
from calorbus.plugins.live.sensors import Extra, PolledSensors, SensorSettings
from calorbus.plugins.thermocouple.voltmeter import ANY_VOLTAGE, SMALL_VOLTAGE, VoltmeterChannel, check_listed_once

_RANGES_V = {SMALL_VOLTAGE: (-0.075, 0.075), ANY_VOLTAGE: (-10.0, 10.0)}  # thermocouple modules end at 78 mV
_RANGE_DEGC = (-100.0, 400.0)
_NOBLE_RANGES_DEGC = {"B": (250.0, 1300.0), "R": (-50.0, 400.0), "S": (-50.0, 400.0)}
"""DAQmx refuses a limit outside the type's table, and these begin higher. Type B tells nothing below 250 °C."""


class NiChannel(VoltmeterChannel):
    """A thermocouple without `cold_junction` is converted with the module's own junction. Others read volts."""

    channel: int = Field(ge=0)
    """The analogue input: 0 for ai0."""

    @property
    def limits(self) -> tuple[float, float]:
        """The range to measure in. An open thermocouple reads the module's full scale, far outside it."""
        return self.valid or (_RANGES_V | _NOBLE_RANGES_DEGC).get(self.kind, _RANGE_DEGC)


class NiDaqmx(PolledSensors):
    """An NI module, such as the 9210 to 9214. It needs NI's DAQmx driver. What is missed is a gap."""

    name = "nidaqmx"
    extra = Extra("nidaqmx", "nidaqmx")

    class Settings(SensorSettings):
        """The device, and the channels to read."""

        address: str = Field(pattern=r"^[\w-]+$")
        """The device's name in NI MAX, such as "cDAQ1Mod1" or "Dev1"."""
        channels: list[NiChannel] = Field(min_length=1)
        """The inputs to read."""
        interval_s: PositiveFloat = 1.0
        """Time between readings."""

        def check(self) -> None:
            check_listed_once(self.channels)

    def connect(self) -> None:
        self._nidaqmx = import_extra("nidaqmx", "nidaqmx")
        with self._faults():
            self._task = self._nidaqmx.Task()
            self.links.callback(self._task.close)
            for channel in self.settings.channels:
                self._add(channel)
            self._task.start()

    def _add(self, channel: NiChannel) -> None:
        inputs, constants = self._task.ai_channels, self._nidaqmx.constants
        name = f"{self.settings.address}/ai{channel.channel}"
        lowest, highest = channel.limits
        if channel.kind in _RANGES_V:
            inputs.add_ai_voltage_chan(name, min_val=lowest, max_val=highest)
            return
        inputs.add_ai_thrmcpl_chan(
            name,
            min_val=lowest,
            max_val=highest,
            units=constants.TemperatureUnits.DEG_C,
            thermocouple_type=constants.ThermocoupleType[channel.kind],
            cjc_source=constants.CJCSource.BUILT_IN,  # the package's default is a fixed 25 °C
        )

    def measure(self) -> list[float]:
        with self._faults():
            readings = np.atleast_1d(self._task.read(timeout=self.settings.timeout_s))
        lowest, highest = np.transpose([channel.limits for channel in self.settings.channels])
        return np.where((lowest <= readings) & (readings <= highest), readings, np.nan).tolist()

    @contextmanager
    def _faults(self) -> Iterator[None]:
        errors = self._nidaqmx.errors
        try:
            yield
        except (errors.DaqNotFoundError, errors.DaqNotSupportedError):
            raise UserError(f"'{self.source_name}' needs NI's DAQmx driver. Install it on this PC.") from None
        except errors.Error as error:
            said = " ".join(str(error).partition("Task Name:")[0].split())  # that name differs at each try
            raise RetryLater(f"NI-DAQmx cannot read {self.settings.address}: {said:.400}") from None
