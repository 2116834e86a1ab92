"""What the source's position holds about each file that has been begun."""

from dataclasses import dataclass, field
from typing import Any, Self

from calorbus.plugins.files.columns import Recognition
from calorbus.plugins.files.listing import Stamp
from calorbus.plugins.files.reader import State
from calorbus.plugins.files.repeats import Marks, Stretch, no_marks
from calorbus.plugins.files.time.parse import NO_TIME

Span = list[int]
"""A file's earliest time, its latest, and the number of rows at the latest."""

_STORED_KEYS = {
    "read_to_end_at": "stamp",
    "replaced_name": "replaced",
    "head_prints": "head",
    "is_first_file": "first",
    "is_exported_again": "again",
    "timeline_before": "timeline",
    "row_count": "rows",
    "repeated_rows": "repeats",
    "repeated_spans": "skip",
}
"""The names that these attributes have in a stored position."""


@dataclass(eq=False)
class Entry:
    """A file that has been begun."""

    name: str | None
    """None once the file has been replaced."""
    fields: list[str]
    dated: bool
    first_ns: int
    is_first_file: bool
    is_exported_again: bool
    """It begins as an earlier file did, so it is no news that it repeats rows."""
    timeline_before: State | None
    """Where the files before it had got to in time, if it has no dates of its own."""
    state: State
    recognised: dict[str, Recognition] = field(default_factory=dict)
    read_to_end_at: Stamp | None = None
    rotated: bool = False
    replaced_name: str | None = None
    head_prints: list[int] = field(default_factory=list)
    """Fingerprints of its first rows."""
    row_count: int = 0
    span: Span = field(default_factory=lambda: [NO_TIME, NO_TIME, 0])
    reached_ns: int = NO_TIME
    """How far its rows have come, whatever a lone wrong stamp says."""
    marks: Marks | None = field(default_factory=no_marks)
    """Some of its rows, by which a later file's repeats are found. None if they were read with other settings."""
    repeated_rows: list[Stretch] = field(default_factory=list)
    """Its rows that an earlier file has given."""
    repeated_spans: list[Span] = field(default_factory=list)
    """The same by time, where the earlier file has no marks and cannot be read again."""

    @property
    def earliest_ns(self) -> int:
        """The earliest time of the rows read from it."""
        return self.span[0]

    @property
    def latest_ns(self) -> int:
        """The latest time of the rows read from it."""
        return self.span[1]

    def to_plain(self) -> dict[str, Any]:
        """As the position stores it."""
        return {_STORED_KEYS.get(name, name): value for name, value in vars(self).items()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        """From the position of any release. The first one kept no marks."""
        plain = {"marks": None, "reached_ns": plain["span"][1]} | plain
        keys = {name: _STORED_KEYS.get(name, name) for name in cls.__dataclass_fields__}
        return cls(**{name: plain[key] for name, key in keys.items() if key in plain})
