"""Tables that are several logs side by side, each with a time column of its own."""

import re
from dataclasses import replace

import numpy as np

from calorbus.delimited.units import squeeze
from calorbus.plugins.files import formats
from calorbus.plugins.files.containers.table import Request
from calorbus.plugins.files.header import Header, column_fix
from calorbus.plugins.files.problems import Note
from calorbus.plugins.files.time.columns import Clock
from calorbus.plugins.files.time.parse import NO_TIME, SECOND, kind_of

_WHOSE = re.compile(
    r"temp(?!s$|o$)(erature)?|aux|logger|sensor|thermo(couple)?|daq|cycler|tc|\d+|(?<=time)t$|^t(?=time)"
)
"""What tells one time column from another, as in `Time.1` and `Logger time`."""


def other_clocks(header: Header, clock: Clock) -> list[Clock]:
    """The further time columns that are called and written as `clock` is."""
    return [other for at in header.free() if not clock.with_milliseconds and (other := _like(header, clock, at))]


def set_aside_other_logs(header: Header, clock: Clock, others: list[Clock], field: str) -> list[Note]:
    """Columns that go by another time than `clock`, which is that `field`, are not read unless the user names them."""
    starts, notes = sorted(each.places[0] for each in (clock, *others)), []
    for other in others:
        start = other.places[0]
        end = next((at for at in starts if at > start), len(header.names))
        owned = _measurements(header, range(other.places[-1] + 1, end))
        if not owned:  # each time may follow its values; else it is that of the one before it
            before = _measurements(header, range(max((at for at in starts if at < start), default=0), start))
            owned = before if _measurements(header, range(starts[0])) else before[-1:]
        has_others = _measurements(header, range(len(header.names))) != owned
        if owned and has_others and _differs(header, clock, other):
            named = header.taken.intersection(owned)
            header.taken.update(owned)
            outcome = "are read at the wrong times" if named else "are not read"
            fix = (
                column_fix(field, str(start + 1))
                if len(other.places) == 1
                else f"columns.{field} = [{start + 1}, {start + 2}]"
            )
            problem = f"The values under {header.labels(owned):.300} have a time of their own in column {start + 1}"
            message = f"{problem}, so they {outcome}. A second source on this file reads them with {fix}."
            is_meant = bool(header.mapped.get(field)) and not named
            notes.append(Note("info" if is_meant else "warning", message, "own_time_column"))
    return notes


def _like(header: Header, clock: Clock, place: int) -> Clock | None:
    """The clock that begins at this column, if it is called and written as `clock` is."""
    places = tuple(place + at - clock.places[0] for at in clock.places)
    for own, other in zip(clock.places, places, strict=True):
        if not 0 <= other < len(header.names) or kind_of(header.first_row[own]) != kind_of(header.first_row[other]):
            return None
        name, key = (_WHOSE.sub("", header.keys[at]) for at in (own, other))
        is_told_apart = (name, key) != (header.keys[own], header.keys[other]) or not header.names[place - 1]
        is_told_apart = is_told_apart and formats.names_time(key)
        if not key or not (key == name or is_told_apart) or header.quantity(other) not in ("", "time"):
            return None
    unit = header.unit(place) if clock.kind == "number" else None
    has_own_unit = unit and squeeze(header.stated[place]) != squeeze(header.stated[clock.places[0]])
    return replace(
        clock, places=places, unit_ns=unit.times * SECOND / unit.per if unit and has_own_unit else clock.unit_ns
    )


def _measurements(header: Header, places: range) -> list[int]:
    known = [at for at in places if header.unit(at) or formats.names_measurement(header.names[at])]
    return [at for at in known if header.quantity(at) != "time"]


def _differs(header: Header, clock: Clock, other: Clock) -> bool:
    """Whether the two part by more than half an interval. One that starts again is step time, and no other log's."""
    places = [*clock.places, *other.places]
    numbers = {at: header.unit(at) for at in places if clock.kind == "number"}
    rounding_ns = max(clock.unit_ns, other.unit_ns) / 100 * (clock.unit_ns != other.unit_ns)
    for piece in header.table.pieces(Request(numbers, [at for at in places if at not in numbers], max(places) + 1)):
        times_ns = np.stack([each.read(piece.columns, False).time_ns for each in (clock, other)])
        times_ns = times_ns[:, (times_ns != NO_TIME).all(axis=0)]
        steps_ns = np.diff(times_ns)
        if ((steps_ns[1] < 0) & (steps_ns[0] >= 0)).any():
            return False
        if steps_ns.size and np.median(np.abs(times_ns[1] - times_ns[0])[-10:]) > max(
            np.median(steps_ns[0]) / 2, rounding_ns
        ):
            return True
    return False
