"""What a stream is called, what it holds and where it came from."""

from __future__ import annotations

import copy
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np

from calorbus.bus.rows import Column, Rows
from calorbus.bus.units import corrected, unit_of

MAX_NAME_BYTES = 80
MAX_FIELDS = 2048
MAX_TEXT_BYTES = 8000
SHARES = "shares"
"""In a derived stream's provenance: its first `rows` rows are those of an earlier `revision`, and are stored there."""
ASSUMED = "assumed"
"""In a derived stream's provenance: what its writer took for granted, and a replay could not know.

`ended` has the row count at which each measured topic was taken to have ended. `silent` has, for each input that was
not waited for, until what time in nanoseconds, and the first of its rows that had not come.
"""
WITHDRAWN = "withdrawn"
"""In the provenance of a revision without rows: why its stream is no longer computed."""

T = TypeVar("T")
_MOST_SHARED = 4096
_SHARED: dict[str, Any] = {}
_ALIKE_FOR_CELLS = ("plugin", "code", "settings", "cell")
"""The parts of a provenance that many streams have in common."""
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]*")
_RESERVED_FIELDS = {"time", "time_ns", "unix_time_s", "cell", "campaign", "revision"}


def check_name(name: str) -> str:
    """Refuse a name that cannot serve for a stream, a field or a node."""
    if not isinstance(name, str) or not _NAME.fullmatch(name) or len(name) > MAX_NAME_BYTES:
        raise ValueError(
            f"the name {name!r:.100} must start with a letter and hold at most {MAX_NAME_BYTES} "
            "letters (A-Z), digits, '_' and '-'"
        )
    return name


def check_cell_name(name: str) -> str:
    """Refuse a name that could not arrive as written in topics, folders and databases."""
    printable = isinstance(name, str) and name.isprintable() and name == name.strip()
    if not printable or not 0 < len(name.encode()) <= MAX_NAME_BYTES or "/" in name or "\\" in name:
        raise ValueError(
            f"the name {name!r:.100} must be 1 to {MAX_NAME_BYTES} bytes of printable text, "
            "without slashes, backslashes or spaces at its ends"
        )
    return name


@dataclass(frozen=True)
class Field:
    """One column of a stream. The unit is read from the end of the name unless it is given.

    `key` marks the fields that tell apart rows which share a time, such as a profile's cycle and method.

    The rest say what a working sensor can read; other readings are kept from processors. Values outside `lowest` to
    `highest` are impossible. A jump of `spike` or more that comes straight back is a spike. A field that `varies` is
    stuck if its noise stops. Temperatures and `voltage_V` have usual limits for whatever is left as None.
    """

    name: str
    description: str = ""
    unit: str = ""
    kind: Literal["float", "int", "text"] = "float"
    key: bool = False
    lowest: float | None = None
    highest: float | None = None
    spike: float | None = None
    varies: bool | None = None

    def __post_init__(self) -> None:
        if check_name(self.name) in _RESERVED_FIELDS:
            raise ValueError(f"'{self.name}' is reserved; give the field another name")
        if self.kind not in ("float", "int", "text") or not isinstance(self.unit + self.description, str):
            raise ValueError(f"field '{self.name}' must be of kind 'float', 'int' or 'text'")
        object.__setattr__(self, "unit", self.unit or unit_of(self.name))
        if limits := self.limits:
            are_numbers = all(isinstance(limit, int | float) and limit == limit for limit in limits.values())
            if not are_numbers or limits.get("lowest", -np.inf) >= limits.get("highest", np.inf):
                raise ValueError(f"field '{self.name}' must have numbers as limits, with lowest below highest")
            if limits.get("spike", 1) <= 0:
                raise ValueError(f"field '{self.name}' must have a spike above 0")

    @property
    def limits(self) -> dict[str, Any]:
        """Those of `lowest`, `highest`, `spike` and `varies` that are given."""
        limits = {"lowest": self.lowest, "highest": self.highest, "spike": self.spike, "varies": self.varies}
        return {name: limit for name, limit in limits.items() if limit is not None}

    def to_plain(self) -> dict[str, Any]:
        """Without the limits that are not given, so that a release which has none can read it."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def conform(self, column: Column) -> Column:
        """A copy of the column in this field's kind, or an error if that would change its values."""
        if self.kind == "text":
            texts = set(column.tolist())
            if not all(type(text) is str and len(text.encode()) <= MAX_TEXT_BYTES for text in texts):
                raise ValueError(f"field '{self.name}' must hold texts of at most {MAX_TEXT_BYTES} bytes")
            return column.copy()
        if column.dtype == object:
            if any(isinstance(value, str) for value in column):
                raise ValueError(f"field '{self.name}' is declared as a number but holds text")
            column = column.astype(np.float64)  # None becomes NaN
        if self.kind == "float":
            return column.astype(np.float64)
        if column.dtype.kind == "f" and not (np.isfinite(column).all() and (column == np.round(column)).all()):
            raise ValueError(f"field '{self.name}' is declared as whole numbers but holds others")
        return column.astype(np.int64)


@dataclass(frozen=True)
class Stream:
    """A catalogue entry: one writer's rows about one cell.

    `revision` is 0 for measured rows and counts from 1 for derived ones. `part` separates writers that share a
    stream's name, as all writers of events do. `provenance` holds the settings, inputs and code version.
    """

    cell: str
    name: str
    fields: tuple[Field, ...]
    writer: str = ""
    part: str = ""
    revision: int = 0
    provenance: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        check_cell_name(self.cell)
        for name in (self.name, *(name for name in (self.part, self.writer) if name != "")):
            check_name(name)
        object.__setattr__(self, "fields", tuple(self.fields))
        if len(self.fields) > MAX_FIELDS or len({f.name for f in self.fields}) < len(self.fields):
            raise ValueError(f"stream '{self.name}' must have at most {MAX_FIELDS} fields, each named once")
        if type(self.revision) is not int or not 0 <= self.revision < 10**9:
            raise ValueError(f"stream '{self.name}' has an impossible revision")
        if not isinstance(self.provenance, Mapping):
            raise ValueError(f"stream '{self.name}' has a malformed entry")

    @cached_property
    def topic(self) -> str:
        """Its address on the bus, such as `A1/heat/2/`."""
        revision = str(self.revision) if self.revision > 1 else ""
        return "".join(f"{segment}/" for segment in (self.cell, self.name, self.part, revision) if segment)

    @property
    def series(self) -> tuple[str, str, str]:
        """What all of its revisions have in common."""
        return self.cell, self.name, self.part

    @cached_property
    def field_names(self) -> frozenset[str]:
        """The names of its fields."""
        return frozenset(field.name for field in self.fields)

    def conform(self, rows: Rows) -> Rows:
        """A copy of the rows with exactly the declared fields. A float field that was left out is NaN."""
        if undeclared := rows.columns.keys() - self.field_names:
            raise ValueError(f"stream '{self.name}' does not declare the field '{min(undeclared)}'")
        if missing := [f.name for f in self.fields if f.kind != "float" and f.name not in rows]:
            raise ValueError(f"rows of stream '{self.name}' lack the field '{missing[0]}'")
        columns = {f.name: f.conform(rows[f.name]) if f.name in rows else np.nan for f in self.fields}
        return Rows(rows.time_ns.copy(), columns)

    def to_plain(self) -> dict[str, Any]:
        """The entry as plain data, for the wire and the archive."""
        plain = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return plain | {"fields": [entry.to_plain() for entry in self.fields], "provenance": dict(self.provenance)}

    @staticmethod
    def from_plain(plain: Mapping[str, Any]) -> Stream:
        """The reverse of `to_plain`. Streams with equal fields or settings share one copy, to save memory."""
        entry = {**plain, "fields": _shared(plain["fields"], _fields_of)}
        entry |= {key: sys.intern(name) for key, name in entry.items() if isinstance(name, str)}
        if isinstance(entry.get("provenance"), dict):
            entry["provenance"] = _with_shared_parts(entry["provenance"])
        return Stream(**entry)


def _with_shared_parts(provenance: dict[str, Any]) -> dict[str, Any]:
    shared = {key: _shared(provenance[key], copy.copy) for key in _ALIKE_FOR_CELLS if key in provenance}
    if isinstance(provenance.get("recipe"), dict):
        shared["recipe"] = _with_shared_parts(provenance["recipe"])
    return provenance | shared


def _shared(plain: Any, build: Callable[[Any], T]) -> T:
    key = f"{build.__name__} {plain!r}"
    built: T | None = _SHARED.get(key)
    if built is None:
        if len(_SHARED) >= _MOST_SHARED:
            _SHARED.clear()
        built = _SHARED[key] = build(plain)
    return built


def _fields_of(entries: Iterable[Mapping[str, Any]]) -> tuple[Field, ...]:
    return tuple(_with_corrected_unit(Field(**entry)) for entry in entries)


def _with_corrected_unit(stored: Field) -> Field:
    return replace(stored, unit=corrected(stored.name, stored.unit)) if stored.unit.startswith("1/") else stored


def streams_by_cell(streams: Iterable[Stream]) -> dict[str, list[Stream]]:
    """Each cell's streams, in the given order."""
    by_cell: dict[str, list[Stream]] = {}
    for stream in streams:
        by_cell.setdefault(stream.cell, []).append(stream)
    return by_cell


def without_revision(topic: str) -> str:
    """The topic of the stream's first revision."""
    return re.sub(r"/\d+/$", "/", topic)


def newest(streams: Iterable[Stream]) -> list[Stream]:
    """The newest revision of each stream, even if it only withdraws the earlier ones."""
    by_series = {s.series: s for s in sorted(streams, key=lambda s: s.revision)}
    return [by_series[key] for key in sorted(by_series)]


def current(streams: Iterable[Stream]) -> list[Stream]:
    """The newest revision of each stream that has not been withdrawn."""
    return [stream for stream in newest(streams) if WITHDRAWN not in stream.provenance]
