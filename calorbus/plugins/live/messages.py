"""Finds a sensor's reading in a JSON message: by its place or by its id, with the unit that the message states."""

import json
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from calorbus.delimited.units import find_unit, squeeze, unit_is_for
from calorbus.plugins.live.numbers import number_and_unit
from calorbus.plugins.live.stated_units import Reading, unit_in_name

Path = tuple[str, ...]
"""The keys and list positions that lead to a part of a message."""

_ABSENT = object()
_TEXT_OR_WORD = re.compile(r'"(?:[^"\\]|\\.)*+"|(?<![\w.])-?(?!true|false|null)[A-Za-z]+')
_ID = re.compile(r"(sensor|probe|device|dev)?(id|addr(ess)?|rom|serial(no|number)?|mac|eui)|sensor|probe|name|n")
_VALUE = re.compile("v|val|value|state|reading")
_NAMES = ("name", "n")
_LONGEST_ID = 24
_MOST_DEPTH = 20


def parse(text: str) -> Any:
    """Also JSON with a bare word such as `nan` or `ovf` for a value. ValueError if it is none."""
    if text.lstrip()[:1] in ("{", "["):
        text = _TEXT_OR_WORD.sub(lambda found: found[0] if found[0][0] == '"' else "null", text)
    try:
        return json.loads(text)
    except RecursionError:
        raise ValueError("too deep") from None


def _at(message: Any, path: Sequence[str]) -> Any:
    for step in path:
        if isinstance(message, list) and step.isdecimal() and int(step) < len(message):
            message = message[int(step)]
        else:
            message = message.get(step, _ABSENT) if isinstance(message, dict) else _ABSENT
    return message


def _entries(part: Any, path: Path = ()) -> Iterator[tuple[Path, dict[str, Any]]]:
    if isinstance(part, dict):
        yield path, part
    children = part.items() if isinstance(part, dict) else enumerate(part) if isinstance(part, list) else ()
    for step, child in children if len(path) < _MOST_DEPTH else ():
        yield from _entries(child, (*path, str(step)))


def find_entry(message: Any, wanted: Mapping[str, Any]) -> Path | None:
    """Where the first object is that has these keys and values."""
    fitting = (path for path, entry in _entries(message) if all(str(entry.get(k)) == str(v) for k, v in wanted.items()))
    return next(fitting, None)


def path_of(message: Any, entry: Path, key: str | None) -> Path | None:
    """Where a key such as `a.b` leads from an entry; None if the message lacks it."""
    ways = [(*entry, key), (*entry, *key.split("."))] if key else [entry]
    return next((path for path in ways if _at(message, path) is not _ABSENT), None)


def reading_at(message: Any, path: Path, quantity: str) -> Reading:
    """The number, with the unit nearest to it: after it, in its key, or under a key of its own."""
    value = _at(message, path)
    number, unit = (float(value), "") if isinstance(value, bool) else number_and_unit(str(value))
    named = [step for step in path if not step.isdecimal() and not _VALUE.fullmatch(squeeze(step))]
    units = (unit, unit_in_name(named[-1]) if named else "", *_units_around(message, path, quantity))
    return Reading(number, next(filter(find_unit, units), "")) if not math.isnan(number) else Reading(number)


def _units_around(message: Any, path: Path, quantity: str) -> Iterator[str]:
    """`TempUnit` is for a key that starts so, or for any temperature. A bare `unit` may be for a neighbour's value."""
    for depth in reversed(range(len(path))):
        entry, key = _at(message, path[:depth]), squeeze(path[depth])
        for name, unit in entry.items() if isinstance(entry, dict) else ():
            start = "" if name == "u" else unit_is_for(name)
            unit = unit.get(path[-1]) if isinstance(unit, dict) else unit  # "units": {"temperature": "F"}
            if start is not None and isinstance(unit, str) and (known := find_unit(unit)):
                is_own = key.startswith(start) if start else bool(_VALUE.fullmatch(key))
                if is_own or (known.quantity == quantity and quantity.startswith(start)):
                    yield unit


class SensorAtPlace:
    """Keeps a key that names a place with the sensor that was there first, if the entry has an id.

    Tasmota and others number their probes anew when one drops out. `state` is plain data that is changed in place.
    """

    def __init__(self, key: str, state: dict[str, Any], report: Callable[[str], None]) -> None:
        self._key, self._state, self._report = key, state, report

    def path(self, message: Any) -> Path | None:
        """Where its reading is in this message; None if it is not there."""
        state, path = self._state, path_of(message, (), self._key)
        found = _identity(message, path) if path else None
        if "id" not in state:
            if found and (_is_surely_a_sensors(message, found) or found in state.setdefault("seen", [])):
                state.update(found)
            elif found:
                state["seen"] = [*state["seen"][-7:], found]
            return path
        entry = find_entry(message, state["id"])
        own = None if entry is None else path_of(message, (*entry, *state["rest"]), None)
        if found and found["id"] != state["id"]:
            (name, first), now = next(iter(state["id"].items())), json.dumps(next(iter(found["id"].values())))
            fix = f'select = {{ {json.dumps(name)} = ... }} and key = "{".".join(state["rest"])}"'
            self._report(
                f"has another sensor at {self._key}: its {name} is {now:.60}, not {json.dumps(first):.60}. Only the "
                f"first sensor's readings are stored. To choose one by its {name}: {fix}."
            )
            return own
        return own or path


def _is_surely_a_sensors(message: Any, found: dict[str, Any]) -> bool:
    """An id may also count the messages, or be a UUID for each. Such a one is not believed until it comes again."""
    ((name, value),) = found["id"].items()
    has_neighbours = sum(name in entry for path, entry in _entries(message) if path) > 1
    return has_neighbours or (not value.isdecimal() and len(value) <= _LONGEST_ID and squeeze(name) not in _NAMES)


def _identity(message: Any, path: Path) -> dict[str, Any] | None:
    """The id of the innermost object around a value that has one, and the way from there to the value."""
    for depth in reversed(range(len(path))):
        entry = _at(message, path[:depth])
        names = [name for name in entry if _ID.fullmatch(squeeze(name))] if isinstance(entry, dict) else []
        for name in sorted(names, key=lambda name: squeeze(name) in _NAMES):  # a name may be given anew too
            if name != path[depth] and isinstance(entry[name], str if squeeze(name) in _NAMES else str | int):
                return {"id": {name: str(entry[name])}, "rest": list(path[depth:])}
    return None
