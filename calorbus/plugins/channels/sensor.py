"""What every kind of sensor tells the map about itself."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import field_validator

from calorbus.api import Field, Settings

Floats = NDArray[np.float64]


class Sensor(Settings):
    """One raw reading, and how it becomes a field."""

    silence: ClassVar[str] = "gives no valid reading"
    """What an event says of it when its reading is NaN."""

    field: str
    """What it measures, ending in the unit: `surface_degC`, `ambient_degC`, `measured_heat_W` or a name of your own."""
    cell: str | list[str] | None = None
    """The cell that it measures, or several that share it. By default, the source's `cell`."""

    @field_validator("field")
    @classmethod
    def _usable_name(cls, name: str) -> str:
        return Field(name).name

    @property
    def stem(self) -> str:
        """The field's name without its unit."""
        return self.field.rpartition("_")[0] if Field(self.field).unit else self.field

    @property
    def label(self) -> str:
        """Names it in messages."""
        return self.field

    @property
    def raw_ending(self) -> str | None:
        """Follows the stem in the name of the field that keeps the raw reading; None if nothing is converted."""
        raise NotImplementedError

    @property
    def gives_field(self) -> bool:
        """False while only the raw reading can be stored."""
        return True

    @property
    def adds_up(self) -> bool:
        """Whether several such sensors on one field are summed."""
        return False

    @property
    def needs(self) -> list[str]:
        """The cell's other fields that the conversion uses."""
        return []

    def raw(self, reading: Floats) -> Floats:
        """The reading as it is kept."""
        return reading

    def value(self, raw: Floats, others: Mapping[str, Floats]) -> Floats:
        """The field, from the raw reading and the fields in `needs`."""
        raise NotImplementedError
