"""An electrical channel: a value that is ready, or the voltage of a thermocouple or a heat-flux sensor."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from calorbus.api import Field
from calorbus.api.limits import OPEN_CODES, OVERLOAD, POSSIBLE_DEGC
from calorbus.delimited.units import Unit, find_unit, split_name
from calorbus.physics.sensors import thermocouple_degC
from calorbus.plugins.channels.sensor import Floats, Sensor
from calorbus.plugins.heat_flux.thermopile import Thermopile

_MICROVOLTS = {"V": 1e6, "mV": 1e3, "uV": 1.0}


def _known_unit(unit: str) -> str:
    if not find_unit(unit):
        raise ValueError(f"'{unit}' is not a known unit; use one such as s, min, h, mA, uA, mV, degC, K or degF")
    return unit


UnitName = Annotated[str, AfterValidator(_known_unit)]


def unit_of(field: str) -> Unit | None:
    """Kelvin at the end of a field's name is a difference, and a quotient has no unit that is converted."""
    unit = find_unit(split_name(field).unit) if Field(field).unit and "_per_" not in field else None
    return None if unit and unit.offset else unit


class Channel(Sensor):
    """One input of a logger."""

    silence: ClassVar[str] = "is open, overloaded or out of range, or is in another unit"

    channel: int | str
    """The instrument's number for it, or its column's name in a file."""
    valid: tuple[float, float] | None = None
    """The lowest and highest reading that is real, before `scale`. Others, such as an open-circuit code, are NaN."""
    scale: float = 1.0
    """The reading is multiplied by this."""
    offset: float = 0.0
    """This is added after `scale`."""
    unit: Literal["V", "mV", "uV"] | None = None
    """The unit of a thermocouple's or a heat-flux sensor's voltage, after `scale`."""
    thermocouple: Literal["B", "E", "J", "K", "N", "R", "S", "T"] | None = None
    """The thermocouple's type."""
    cold_junction: float | str | None = None
    """For a thermocouple's voltage: a number in °C, or a field that this source measures for the same cell."""
    heat_flux: Thermopile | None = None
    """Makes the voltage a heat flow. Several sensors with the same cell and field are summed."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.thermocouple and self.heat_flux:
            raise ValueError("a channel is a thermocouple or a heat_flux sensor, not both")
        if self.cold_junction is not None and not self.thermocouple:
            raise ValueError('cold_junction needs the thermocouple\'s type, such as thermocouple = "K"')
        ending = "_W" if self.heat_flux else "_degC" if self.thermocouple else ""
        if not self.field.endswith(ending):
            raise ValueError(f"this sensor's field must end in {ending}, which '{self.field}' does not")
        if self.valid and self.valid[0] >= self.valid[1]:
            raise ValueError("valid must be [lowest, highest]")
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        self.check_voltage()
        return self

    def check_voltage(self) -> None:
        """Refuse a voltage whose meaning is not settled. An instrument that knows more overrides this."""
        if self.thermocouple and self.cold_junction is None:
            raise ValueError("add cold_junction if the reading is a voltage, or remove thermocouple if it is in °C")
        if self.is_voltage and not self.unit:
            raise ValueError('give the voltage\'s unit: unit = "V", "mV" or "uV"')
        if self.unit and not self.is_voltage:
            raise ValueError("unit is for a thermocouple or a heat_flux sensor; convert other readings with scale")

    @property
    def is_voltage(self) -> bool:
        """Whether the reading is a sensor's raw voltage."""
        return self.heat_flux is not None or self.cold_junction is not None

    @property
    def expected_unit(self) -> Unit | None:
        """The unit that a reading must come in. None if that is not known, or if `scale` converts it."""
        return None if self.scale != 1 else find_unit(self.unit) if self.unit else unit_of(self.field)

    @property
    def label(self) -> str:
        """Its number or name, and its field."""
        return f"Channel {self.channel} ({self.field})"

    @property
    def raw_ending(self) -> str | None:
        """A voltage is kept in µV, and a scaled reading as it came."""
        return "uV" if self.is_voltage else "raw" if (self.scale, self.offset) != (1, 0) else None

    @property
    def adds_up(self) -> bool:
        """A cell's heat-flux sensors are summed."""
        return self.heat_flux is not None

    @property
    def needs(self) -> list[str]:
        """The field that gives the cold junction's or the sensor's temperature, if one does."""
        given = self.heat_flux.temperature if self.heat_flux else self.cold_junction
        return [given] if isinstance(given, str) else []

    def raw(self, reading: Floats) -> Floats:
        """NaN for an open sensor's code and outside `valid`; a voltage is in µV."""
        low, high = self.valid or (-np.inf, np.inf)
        is_code = (np.abs(reading) >= OVERLOAD) | np.isin(reading, OPEN_CODES)
        reading = np.where(~is_code & (reading >= low) & (reading <= high), reading, np.nan)
        return (reading * self.scale + self.offset) * _MICROVOLTS[self.unit or "V"] if self.is_voltage else reading

    def value(self, raw: Floats, others: Mapping[str, Floats]) -> Floats:
        """In W for a heat-flux sensor, in °C for a thermocouple, and else scaled. An impossible temperature is NaN."""

        def degC(given: float | str) -> Floats | float:
            return others[given] if isinstance(given, str) else given

        if flux := self.heat_flux:
            return flux.heat_W(raw, degC(flux.reference_degC if flux.temperature is None else flux.temperature))
        if self.thermocouple and self.cold_junction is not None:
            return thermocouple_degC(self.thermocouple, raw, degC(self.cold_junction))
        value = raw * self.scale + self.offset
        if self.field.endswith("_degC"):
            return np.where((value >= POSSIBLE_DEGC[0]) & (value <= POSSIBLE_DEGC[1]), value, np.nan)
        return value
