"""What the live cyclers' lists of channels have in common."""

from collections.abc import Sequence
from typing import Self

from pydantic import Field, PositiveInt, model_validator

from calorbus.api import Settings
from calorbus.plugins.channels import Channel, SensorMap


class CyclerChannel(Settings):
    """A cycler's channel, and the thermometers that the cycler has for it."""

    channel: int | str
    """The cycler's name for it."""
    cell: str
    """The cell that it cycles."""
    temperatures: list[str] | dict[PositiveInt, str] = Field(default_factory=list)
    """Its auxiliary temperatures: fields in order, `["surface_degC"]`, or by number, `{ 3 = "surface_degC" }`."""

    @model_validator(mode="after")
    def _usable_temperatures(self) -> Self:
        if wrong := [name for name in self.thermometers.values() if not name.endswith("_degC")]:
            raise ValueError(f"a temperature's field must end in _degC, which '{wrong[0]}' does not")
        SensorMap(self.temperature_sensors(), self.cell)
        return self

    @property
    def thermometers(self) -> dict[int, str]:
        """Each auxiliary temperature's field, by its number from 1."""
        return self.temperatures if isinstance(self.temperatures, dict) else dict(enumerate(self.temperatures, 1))

    def temperature_sensors(self) -> list[Channel]:
        """One for each of `thermometers`, in that order."""
        return [Channel(channel=self.channel, field=name) for name in self.thermometers.values()]


def check_distinct(channels: Sequence[CyclerChannel]) -> None:
    """Raise ValueError if a channel or a cell is listed twice."""
    for key in ("channel", "cell"):
        values = [getattr(channel, key) for channel in channels]
        if twice := [value for value in values if values.count(value) > 1]:
            raise ValueError(f"the {key} {twice[0]!r} is listed twice; each channel cycles one cell")
