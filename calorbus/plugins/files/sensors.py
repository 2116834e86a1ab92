"""The columns of the `channels` and `gratings` settings, and wavelengths that need no setting."""

import re

from calorbus.plugins.channels import Channel, Grating, Sensor
from calorbus.plugins.files.column_mapping import PLAIN_NUMBER, ColumnMapping
from calorbus.plugins.files.containers.table import Table
from calorbus.plugins.files.header import Header


def raw_name(number: int) -> str:
    """The name under which a sensor's readings travel from the reader to the source. No field can have it."""
    return f"sensor {number}"


def choose_sensors(header: Header, table: Table, sensors: list[Sensor]) -> dict[str, ColumnMapping]:
    """Each sensor's column, under its `raw_name`."""
    takes = {}
    for number, sensor in enumerate(sensors):
        if isinstance(sensor, Channel):
            takes[raw_name(number)] = _channel(header, sensor)
        elif isinstance(sensor, Grating):
            place = 1 + table.gratings.index(sensor) if table.gratings else _grating_column(header, sensor)
            takes[raw_name(number)] = ColumnMapping({place: PLAIN_NUMBER}, PLAIN_NUMBER, within=sensor.window_nm)
    header.taken.update(place for take in takes.values() for place in take.units)
    return takes


def _channel(header: Header, channel: Channel) -> ColumnMapping:
    # A scanner's log names its columns by channel number, as in `101 (C)`.
    numbered = [at for at, key in enumerate(header.keys) if key == str(channel.channel)]
    if isinstance(channel.channel, int) and channel.channel > 100:  # also `101 <cell> (C)`
        pattern = rf"{channel.channel}\b(?!.*[Tt]ime)"
        numbered = [at for at, name in enumerate(header.names) if re.match(pattern, name)] or numbered
    place = numbered[0] if len(numbered) == 1 else header.place(channel.field, channel.channel)
    stated, wanted = header.unit(place), channel.expected_unit
    if stated is None or wanted is None:
        return ColumnMapping({place: PLAIN_NUMBER}, PLAIN_NUMBER)
    if stated.quantity != wanted.quantity or (channel.unit and stated != wanted):
        raise header.error(
            f"{header.label(place)} is in {header.stated[place]}, but its entry in channels expects "
            f"{channel.unit or channel.field}. Correct that entry's unit, or say how to convert it."
        )
    return ColumnMapping({place: stated}, wanted)


def _grating_column(header: Header, grating: Grating) -> int:
    if isinstance(grating.channel, int):
        raise header.error(
            f"this log has a column for each grating, so {grating.field} needs its column's name: "
            f'channel = "NAME". {header.listing()}'
        )
    return header.place(grating.field, grating.channel)


def wavelength_columns(header: Header) -> dict[str, ColumnMapping]:
    """`FBG_A1` becomes `FBG_A1_nm`, if it holds a wavelength of the telecom bands."""
    return {
        f"{name}_nm": ColumnMapping({at: PLAIN_NUMBER}, PLAIN_NUMBER, within=(1000, 2000))
        for at, name in enumerate(header.names)
        if at not in header.taken
        and re.fullmatch(r"FBG_?[A-Z]?\d+", name)
        and 1260 < (header.first_number(at) or 0) < 1680
    }
