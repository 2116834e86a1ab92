"""Finds a cell's other sensors, each of which gets processors of its own."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from calorbus.api import Field, Processor
from calorbus.bus.streams import check_name
from calorbus.processors.ageing.sensor_cycles import SensorCycles, figure_names, is_sensor, processors_of
from calorbus.processors.ageing.trends import Trends
from calorbus.runtime.campaign.campaign import Campaign, Configured

_MOST_SENSORS = 24
"""For one cell. A table with more columns than this is a spectrum or a map, and no set of sensors."""


class Holder(NamedTuple):
    """A stream that may have sensors: a measured one, or that of a user's processor."""

    fields: Mapping[str, Field]
    is_sampled: bool


def sensor_processors(
    campaign: Campaign, cell: str, holders: Mapping[str, Holder], computed: Collection[str]
) -> Iterator[Configured[Processor]]:
    """The processors of each sensor in these streams, each after those that it reads.

    `computed` are the names of the fields that the cell's processors give.
    """
    configured = campaign.processors[cell]
    sensors, trends = configured[SensorCycles.name], configured.get(Trends.name)
    found = [
        (stream, field)
        for stream, holder in holders.items()
        for field in holder.fields.values()
        if is_sensor(field, holder.fields, sensors.settings)
    ]
    counts = Counter(field.name.casefold() for _, field in found)
    for stream, field in found[:_MOST_SENSORS]:
        holder, is_chosen = holders[stream], campaign.file.cells[cell].use.get(field.name) == stream
        is_plain = counts[field.name.casefold()] == 1 or is_chosen
        sensor = field.name if is_plain else f"{stream}_{field.name}"
        # A plain name follows a measured field through replaced loggers and corrections.
        wanted = field.name if is_plain and field.name not in computed else f"{stream}.{field.name}"
        if all(map(_is_name, figure_names(sensor))):
            for cls in processors_of(sensor, field, wanted, is_sampled=holder.is_sampled):
                if not issubclass(cls, Trends):
                    yield Configured(cls, SensorCycles.Settings(), plugin=SensorCycles)
                elif trends:
                    yield Configured(cls, trends.settings, plugin=SensorCycles, stream=Trends.name, part=sensor)


def _is_name(name: str) -> bool:
    try:
        return bool(check_name(name))
    except ValueError:
        return False
