"""Decides which columns tell the time, and turns them into nanoseconds."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from calorbus.delimited.units import Unit, find_unit, squeeze
from calorbus.plugins.files import formats
from calorbus.plugins.files.column_mapping import as_floats
from calorbus.plugins.files.header import Header, column_fix, unit_fix
from calorbus.plugins.files.problems import NotData
from calorbus.plugins.files.time import parse as dates
from calorbus.plugins.files.time.counted import COUNTED, INTERVAL_FIX
from calorbus.plugins.files.time.parse import DAY, NO_TIME, SECOND, Moments, Times

_LABVIEW_EPOCH_NS = -24_107 * DAY  # 1904-01-01
_SPREADSHEET_EPOCH_NS = -25_569 * DAY  # 1899-12-30
_LIMIT_NS = 7e18
_MILLISECONDS = "ms|msec|millis(econds?)?|millitm"


@dataclass(frozen=True)
class Clock:
    """How to read a time from a table's columns."""

    places: tuple[int, ...]
    """One column, or a date and a time."""
    kind: Literal["number", "span", "moment"]
    """A `span` is h:m:s: a duration, or a time of day."""
    unit_ns: float = SECOND
    epoch_ns: int = 0
    with_days: bool | None = False
    """Whether a span of four parts is d:h:m:s, and not h:m:s with a fraction. None if the column does not show it."""
    with_milliseconds: bool = False
    """The last column holds the thousandths of a second."""

    @property
    def zoned(self) -> bool:
        """Counted seconds are UTC; a spreadsheet's day numbers are local."""
        return self.kind == "number" and self.epoch_ns != _SPREADSHEET_EPOCH_NS

    def text(self, columns: dict[int, Any]) -> Any:
        """Its columns as one column of text."""
        import pyarrow as pa
        import pyarrow.compute as pc

        parts = [pc.utf8_trim_whitespace(pc.cast(columns[place], pa.string()).fill_null("")) for place in self.places]
        if self.with_milliseconds:
            parts[-2:] = [pc.binary_join_element_wise(parts[-2], pc.utf8_lpad(parts[-1], 3, "0"), ".")]
        return pc.binary_join_element_wise(*parts, " ") if len(parts) > 1 else parts[0]

    def read(self, columns: dict[int, Any], day_first: bool) -> Moments:
        """Each row's time as written; NO_TIME where it cannot be read."""
        if self.kind == "moment":
            return dates.parse_moments(self.text(columns), day_first)
        if self.kind == "span":
            time_ns = dates.parse_spans(self.text(columns), with_days=bool(self.with_days))
        else:
            time_ns = self._scale(columns[self.places[0]])
        return Moments(time_ns, np.full(len(time_ns), self.zoned))

    def _scale(self, values: Any) -> Times:
        values = values if isinstance(values, np.ndarray) else as_floats(values)
        known = np.abs(values) < _LIMIT_NS / max(abs(self.unit_ns), 1e-9)
        values = np.where(known, values, 0)
        if self.unit_ns != round(self.unit_ns):
            return np.where(known, np.round(values * self.unit_ns).astype(np.int64), NO_TIME)
        # The last digits of a large float are noise, which would show in every time.
        whole = values if values.dtype.kind in "iu" else np.floor(values)
        step_ns = 10**6 if self.epoch_ns == _SPREADSHEET_EPOCH_NS else np.where(values * self.unit_ns < 1e15, 1, 1000)
        part_ns = np.round((values - whole) * self.unit_ns / step_ns).astype(np.int64) * step_ns
        return np.where(known, whole.astype(np.int64) * int(self.unit_ns) + part_ns + self.epoch_ns, NO_TIME)


@dataclass(frozen=True)
class Clocks:
    """A table's test time and wall clock. It has at least one."""

    elapsed: Clock | None
    wall: Clock | None
    exact: bool
    """The wall clock is Unix time by name, and is taken as it stands."""


def choose_clocks(header: Header) -> Clocks:
    """By the user's settings, then by the columns' names, and for the wall clock at last by their values."""
    is_counted = COUNTED in header.names[-1:]
    elapsed = Clock((len(header.names) - 1,), "number") if is_counted else _mapped(header, "test_time_s")
    wall = _mapped(header, "unix_time_s")
    found = {
        field: [at for group in header.candidates(field) for at in group if header.quantity(at) in ("", "time")]
        for field in ("test_time_s", "unix_time_s")
    }
    places = [at for at in dict.fromkeys(found["test_time_s"] + found["unix_time_s"]) if header.names[at] != "T"]
    places = places or found["test_time_s"]
    kinds = {at: dates.kind_of(header.first_row[at]) for at in places}
    loose = [at for at in places if at in found["unix_time_s"] or header.keys[at] in _EITHER_CLOCK]
    if wall is None and header.setting("unix_time_s").column is None:
        wall = _find_wall(header, sorted(loose, key=lambda at: at not in found["unix_time_s"]), kinds)
        if wall is None or wall.kind == "span":
            wall = _unnamed_wall(header) or wall
        wall = wall and _with_milliseconds(header, wall)
    free = [at for at in places if kinds[at] in ("number", "span") and at not in (wall.places if wall else ())]
    free = [at for at in free if at in found["test_time_s"] or (wall is None and header.keys[at] == "timestamp")]
    if elapsed is None and header.setting("test_time_s").column is None and free:
        unit = _time_unit(header, "test_time_s", free[0])
        if kinds[free[0]] == "span" or unit or wall is None:
            elapsed = _elapsed(header, free[0])
    if elapsed is None and wall is None:
        if places:
            raise header.error(
                f"the first value under {header.label(places[0])}, '{header.first_row[places[0]]:.40}', is not a time "
                f"in a form that is known. Fix it, or name another column: {column_fix('test_time_s')}."
            )
        raise NotData(
            f"{header.path}: no column is known as the time. Name it: {column_fix('test_time_s')}, "
            f"or columns.unix_time_s for a date and time. If it has no time: {INTERVAL_FIX}. {header.listing()}"
        )
    if elapsed and elapsed.with_days is None and wall is None:
        raise header.error(
            f"{header.label(elapsed.places[0])} has times such as '{header.first_row[elapsed.places[0]]}', which may "
            f"be d:h:m:s, or h:m:s with a fraction. Say which: {unit_fix('test_time_s', 'd:h:m:s')}, or h:m:s:ms."
        )
    header.taken.update(place for clock in (elapsed, wall) if clock for place in clock.places)
    return Clocks(
        elapsed, wall, bool(wall and wall.kind == "number" and _is_unix(header, wall.places[0]) and not is_counted)
    )


_EITHER_CLOCK = ("time", "t", "zeit", "temps", "tiempo", "xvalue", "seconds", "时间", "時間", "记录时间")


def _is_unix(header: Header, place: int) -> bool:
    return header.keys[place].startswith(("unix", "epoch", "posix"))


def _mapped(header: Header, field: str) -> Clock | None:
    if not (places := header.mapped.get(field)):
        return None
    kind = dates.kind_of(" ".join(header.first_row[at] for at in places))
    if field == "test_time_s" and kind in ("number", "span") and len(places) == 1:
        return _elapsed(header, places[0])
    if field == "unix_time_s" and kind:
        if kind != "number":
            return Clock(tuple(places), "span" if kind == "span" else "moment")
        return _numeric_wall(header, places[0]) or _unix(header, places[0])
    other = "unix_time_s takes a date and time" if field == "test_time_s" else "A date and a time may be two columns"
    cell = header.first_row[places[0]]
    raise header.error(f"the first value under {header.labels(places)}, '{cell:.40}', cannot be {field}. {other}.")


def _find_wall(header: Header, places: list[int], kinds: dict[int, dates.Kind | None]) -> Clock | None:
    spans = [at for at in places if kinds[at] == "span"]
    for at in places:
        if kinds[at] == "number" and _is_unix(header, at):
            return _unix(header, at)
        if kinds[at] == "date" and spans:
            return Clock((at, spans[0]), "moment")
        # A spreadsheet leaves the time out at midnight, but a column that is called a date may hold no more.
        if kinds[at] == "moment" or (
            kinds[at] == "date" and not re.search("dat(e|um)(?!.*time)|日期$", header.keys[at])
        ):
            return Clock((at,), "moment")
        if kinds[at] == "number" and (clock := _numeric_wall(header, at)):
            if clock.unit_ns == DAY and header.first_row[at].isdecimal() and spans:
                raise header.error(f"{header.label(at)} holds dates as day numbers. Save it with the dates as text.")
            return clock
    for at in spans:
        cell = header.first_row[at].strip()
        hours = int(cell.partition(":")[0]) if cell.partition(":")[0].isdecimal() else -1
        named = header.keys[at] not in (*_EITHER_CLOCK, "timestamp")
        if named or cell[-1].isalpha() or (1 <= hours < 24 and cell.count(":") > 1 and not _is_four_part(cell)):
            return Clock((at,), "span")
    return None


def _is_four_part(cell: str) -> bool:
    return bool(re.fullmatch(r"\d+(:\d\d?){3}", cell))


def _unnamed_wall(header: Header) -> Clock | None:
    """Dates that move on from row to row, under whatever name."""
    free = [at for at in header.free() if not formats.NOT_THE_CLOCK.search(header.keys[at])]
    kinds = {at: dates.kind_of(header.first_row[at]) for at in free}
    for at, kind in kinds.items():
        clock = None
        if kind == "date" and kinds.get(at + 1) == "span":
            clock = Clock((at, at + 1), "moment")
        elif kind == "moment":
            clock = Clock((at,), "moment")
        elif kind == "number" and re.search("stamp|clock|date|^ts$|(pc|host|computer|log)time", header.keys[at]):
            clock = _numeric_wall(header, at)
        cells = header.cells(clock.places[-1]) if clock else []
        if clock and (len(set(cells)) > 1 or len(cells) < 3):
            return clock
    return None


def _with_milliseconds(header: Header, wall: Clock) -> Clock:
    """A column of them beside the stamps. If it never passes 999 while stamps repeat, it is no counter of its own."""
    after = wall.places[-1] + 1
    if wall.kind != "moment" or after >= len(header.keys) or not re.fullmatch(_MILLISECONDS, header.keys[after]):
        return wall
    stamps = header.cells(after - 1)
    is_fraction = len(set(stamps)) < len(stamps) and not (header.numbers(after) > 999).any()
    is_whole = bool(re.search(r":\d\d:\d\d$", header.first_row[after - 1])) and header.first_row[after].isdecimal()
    if is_whole and (is_fraction or header.format.has_milliseconds):
        return replace(wall, places=(*wall.places, after), with_milliseconds=True)
    return wall


def _has_days(header: Header, place: int) -> bool | None:
    """Whether four parts are d:h:m:s: by the user's unit, by the column's name, or by which part rolls over when."""
    for written in (header.setting("test_time_s").unit or "", header.names[place] + header.stated[place]):
        if re.search(r"(?i)d(ay)?s?[: .]h", written):
            return True
        if re.search(r"(?i)s:(ms|cs|f|x)", written):
            return False
    rows = [cell.split(":") for cell in header.cells(place) if re.fullmatch(r"\d{1,6}(:\d{1,9}){3}", cell)]
    if any(len(parts[3]) > 2 or int(parts[3]) > 59 or int(parts[1]) > 23 for parts in rows):
        return False
    starts_with_three = not _is_four_part(header.first_row[place])  # the days come after 24 h
    turns_a_day = any(one[1] == "23" and one[0] != other[0] for one, other in pairwise(rows))
    return True if starts_with_three or turns_a_day else None


def _time_unit(header: Header, field: str, place: int) -> Unit | None:
    written = header.setting(field).unit or header.stated[place]
    unit = find_unit(written or header.format.units.get(field, ""))
    if header.setting(field).unit and not (unit and unit.quantity == "time"):
        raise header.error(f"'{written}' is no unit of time. For {field}, use s, ms, min, h or d.")
    return unit if unit and unit.quantity == "time" else None


def _elapsed(header: Header, place: int) -> Clock:
    if dates.kind_of(cell := header.first_row[place]) == "span":
        if cell.count(":") == 1:
            raise header.error(f"{header.label(place)} holds '{cell}', which may be h:m or m:s. Save it as h:m:s.")
        return Clock((place,), "span", with_days=_has_days(header, place))
    setting, unit = header.setting("test_time_s"), _time_unit(header, "test_time_s", place)
    if unit is None and not (setting.places and not squeeze(header.stated[place])):
        raise header.error(
            f"{header.label(place)} states no unit of time that is known, so its unit is ambiguous. "
            f"Say whether it is s, ms, min or h, for example: {unit_fix('test_time_s', 's')}; "
            f"or, if it is a spreadsheet's date: {column_fix('unix_time_s', header.names[place] or str(place + 1))}."
        )
    return Clock((place,), "number", (unit.times * SECOND / unit.per if unit else SECOND) * setting.scale)


def _unix(header: Header, place: int) -> Clock:
    unit, first = _time_unit(header, "unix_time_s", place), header.first_number(place) or 0
    if unit is None and (clock := _numeric_wall(header, place)):
        return clock
    clock = Clock((place,), "number", unit.times * SECOND / unit.per if unit else SECOND)
    if abs(first) * clock.unit_ns > _LIMIT_NS:
        raise header.error(
            f"{header.label(place)} starts at {first:.0f}, which is centuries from now. "
            f"Give its true unit, for example: {unit_fix('unix_time_s', 'ms')}."
        )
    return clock


def _numeric_wall(header: Header, place: int) -> Clock | None:
    """A date as a number is known by its size: no test runs for twenty years."""
    first, unit = header.first_number(place) or 0, _time_unit(header, "unix_time_s", place)
    for unit_ns in (unit.times * SECOND / unit.per,) if unit else (SECOND, 10**6, 10**3, 1):
        if 6e17 < first * unit_ns < 4.6e18:
            return Clock((place,), "number", unit_ns, _LABVIEW_EPOCH_NS if first * unit_ns > 3e18 else 0)
    named = header.keys[place] not in (*_EITHER_CLOCK, "timestamp") or place in header.mapped.get("unix_time_s", ())
    serial = 32_000 < first < 73_000 and ((named and unit is None) or (unit and unit.times == 86_400))
    return Clock((place,), "number", DAY, _SPREADSHEET_EPOCH_NS) if serial else None
