"""A pressure gauge on a sealed cell, and the gas that the cell has given off."""

import socket

import numpy as np

from calorbus import api
from calorbus.api import Field, Panel, Rows

GAS_CONSTANT_J_PER_MOL_K = 8.314462618


class Gauge(api.PolledSource):
    """A gauge on the network that answers `PRES?` with a line such as `101.32,25.04`."""

    name = "gauge"
    fields = (Field("pressure_kPa", "Absolute pressure"), Field("gas_degC", "Temperature of the headspace"))

    class Settings(api.PolledSource.Settings):
        host: str = "127.0.0.1"
        """The gauge's address."""
        port: int = 5751
        """Its TCP port."""

    def poll(self):
        with socket.create_connection((self.settings.host, self.settings.port), timeout=2) as gauge:
            gauge.sendall(b"PRES?\n")
            answer = gauge.makefile().readline()
        if not answer.endswith("\n"):  # half a number is a wrong number
            raise api.RetryLater(f"The gauge broke off after {answer!r}.")
        pressure_kPa, gas_degC = map(float, answer.split(","))
        return {"pressure_kPa": pressure_kPa, "gas_degC": gas_degC}


class Gas(api.Processor):
    """Gas given off since the first reading, by the ideal gas law, so that warming does not look like gassing."""

    name = "gas"
    inputs = ("pressure_kPa", "gas_degC")
    automatic = False  # it cannot run without the volume
    fields = (Field("gas_umol", "Gas given off"),)
    panels = (Panel("Gas given off", ["gas_umol"], page="Ageing"),)

    class Settings(api.Settings):
        volume_mL: float
        """The headspace, with the tube to the gauge."""

    def start(self):
        self.first_umol = None

    def process(self, rows):
        kelvin = rows["gas_degC"] + 273.15
        umol = 1000 * rows["pressure_kPa"] * self.settings.volume_mL / (GAS_CONSTANT_J_PER_MOL_K * kelvin)
        if self.first_umol is None:
            self.first_umol = next(iter(umol[np.isfinite(umol)]), None)
        return Rows(rows.time_ns, gas_umol=np.nan if self.first_umol is None else umol - self.first_umol)
