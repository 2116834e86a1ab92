"""What can be said about a file that it does not say itself."""

import sys
from datetime import datetime
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, StrictInt, field_validator, model_validator

from calorbus import api
from calorbus.api import FilePath, Settings
from calorbus.delimited.units import squeeze
from calorbus.plugins.channels import Channel, Grating, Sensor, SensorMap, check_windows
from calorbus.plugins.channels.channel import UnitName
from calorbus.plugins.clock import ClockSettings, ZoneName

Place = Annotated[StrictInt, Field(ge=1)] | str
NOT_FIELDS = ("unix_time_s", "state")
"""Columns that help to read the others."""


class Column(Settings):
    """Where a field is, and how to read it. A bare name, number or list stands for `column`."""

    column: Place | Annotated[list[Place], Field(min_length=1)] | StrictBool | None = None
    """A name, or a number from 1. Several give their mean, or a date and a time; `false` leaves the field out."""
    minus: Place | None = None
    """A column to subtract, such as the counter electrode's potential."""
    unit: UnitName | None = None
    """The unit that the column really is in, such as `mV`, `100uA`, `min` or `K`."""
    scale: float = 1.0
    """A factor, applied after the unit: -1 for a current that is positive on discharge."""

    @property
    def places(self) -> list[int | str]:
        """The columns that were named."""
        return self.column if isinstance(self.column, list) else [self.column] if self.column else []

    @field_validator("column", mode="before")
    @classmethod
    def _counted_from_one(cls, column: Any) -> Any:
        if column is True or (type(column) is int and column < 1):
            raise ValueError("give the column's name, or its number counted from 1")
        return column


def _as_table(given: Any) -> Any:
    return given if isinstance(given, dict | Column) else {"column": given}


_ColumnOrShort = Annotated[
    Column, BeforeValidator(_as_table, json_schema_input_type=Column | Place | list[Place] | Literal[False])
]


class FileSettings(ClockSettings):
    """Which files are read, and what their columns and times mean."""

    path: FilePath
    """A file; or a folder or a pattern such as `A1_*.mpr`, whose files are read one after another."""
    cell: str | list[str] | None = None
    """The cell that it measures, or several that share it. Not needed if every channel and grating names its own."""
    columns: dict[str, _ColumnOrShort] = Field(default_factory=dict)
    """The column of each field that is not found by its name. Also `test_time_s`, `unix_time_s` and `state`."""
    channels: list[Channel] = Field(default_factory=list)
    """Columns that belong to different cells, or that hold a thermocouple's or a heat-flux sensor's raw voltage."""
    gratings: list[Grating] = Field(default_factory=list)
    """The fibre Bragg gratings in an interrogator's log."""
    follow: bool = True
    """Whether to wait for more at the end of the file."""
    start: datetime | None = None
    """When test time was zero. If neither this nor the file says, it is 1970-01-01 00:00 UTC."""
    interval_s: Annotated[float, Field(gt=0, le=86400)] | None = None
    """The time between rows, for a log that has no time, or too coarse a one."""
    timezone: ZoneName | None = None
    """The zone of times that name none, such as `Europe/Paris`. By default the campaign's, or else UTC."""
    day_first: bool | None = None
    """Whether 06/05/2021 is the 6th of May. Needed only where the file's dates do not show it."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Needed only where the file's numbers do not show it."""
    sheet: str | None = None
    """The workbook's sheet or the TDMS group to read, where several hold data."""
    header_line: Annotated[StrictInt, Field(ge=1)] | None = None
    """The line that holds the column names, counted from 1. Needed only where the wrong line is taken."""
    select: dict[str, str | StrictInt | list[str | StrictInt]] = Field(default_factory=dict)
    """The rows to read where channels or tests share a table, such as `{ Test_ID = 2 }`. `"*"` takes them all."""
    poll_s: Annotated[float, Field(ge=0.05, le=3600)] | None = None
    """The shortest time between two checks of a growing file: by default 0.25 s, and 2 s on Windows."""

    @field_validator("columns")
    @classmethod
    def _field_names(cls, columns: dict[str, Column]) -> dict[str, Column]:
        for name in columns.keys() - NOT_FIELDS:
            api.Field(name)
        return columns

    @model_validator(mode="after")
    def _cells_are_clear(self) -> Self:
        fields = self.columns.keys() - {*NOT_FIELDS, "test_time_s"}
        if not self.cell and (fields or not self.sensors):
            raise ValueError('the key cell is required. Add cell = "..."')
        check_windows(self.gratings)
        if self.interval_s and "test_time_s" in self.columns:
            raise ValueError("interval_s and columns.test_time_s both give the test time. Remove one")
        if twice := fields & self.sensor_fields:
            raise ValueError(f"{min(twice)} is both in columns and a sensor's field. Remove one")
        return self

    @property
    def look_interval_s(self) -> float:
        """`poll_s`, or its default on this system."""
        return self.poll_s or (2.0 if sys.platform == "win32" else 0.25)

    @property
    def sensors(self) -> list[Sensor]:
        """The channels, then the gratings."""
        return [*self.channels, *self.gratings]

    @property
    def own_cells(self) -> list[str]:
        """The cells that get every column."""
        return [self.cell] if isinstance(self.cell, str) else list(self.cell or ())

    @property
    def sensor_fields(self) -> set[str]:
        """What the sensors give for the source's own cells."""
        wired = SensorMap(self.sensors, self.cell)
        return {field.name for cell in self.own_cells if cell in wired.cells() for field in wired.fields(cell)}

    @cached_property
    def column_keys(self) -> set[str]:
        """The names that the user expects among the columns."""
        places = [place for column in self.columns.values() for place in column.places]
        places += [each.channel for each in self.channels] + [each.channel for each in self.gratings]
        return {squeeze(place) for place in places if isinstance(place, str) and not place.isdecimal()}
