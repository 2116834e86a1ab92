"""Lines that a serial monitor or a terminal has put its time before, as in `09:12:05.250 -> 25.0,22.0`."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from calorbus.delimited.layout import SEPARATORS, SPACES, Layout, is_value, split_cells

_TIME = r"(?:\d[-/.\d]{5,9}[ T])?\d\d?:\d\d:\d\d(?:[.:]\d+)?"
_STAMPED = re.compile(rf"(?:({_TIME}) -?>|\[({_TIME})\]) *(.*?)\s*")
_NAMED = re.compile(
    r"([^\W\d][^=:,;|\t]{0,40}?) *[=:] *([-+]?\d+(?:\.\d+)?(?!,?\d)(?: ?(?:°?[CFK]|%|m?[VAW])(?!\w| *[=:]))?|nan)"
)
_TIME_NAME = "Timestamp"


class Stamps(NamedTuple):
    """How the values after the stamps are written."""

    separator: str
    names: list[str]
    """Where each value follows its name, as in `T=25.0`."""

    def as_row(self, line: str) -> str:
        """The stamp and the values with tabs between them, or a line of names. A line without a stamp is empty."""
        if not (found := _STAMPED.fullmatch(line)):
            return ""
        stamp, rest = found[1] or found[2], found[3]
        if self.names:
            values = dict(_NAMED.findall(rest.replace("*", "°")))
            cells = [values.get(name, "") for name in self.names]
            return "\t".join([stamp, *cells]) if any(cells) else ""
        cells = [rest] if self.separator == SPACES and is_value(rest) else split_cells(rest, self.separator)
        is_row = any(is_value(cell) or cell.lower() in ("nan", "inf", "ovf") for cell in cells)
        return "\t".join([stamp if is_row else _TIME_NAME, *cells])

    def layout(self, rows: Sequence[str]) -> Layout | None:
        """The table that named values make of these rows."""
        top = next((at for at, row in enumerate(rows) if row), None)
        if top is None or not self.names:
            return None
        return Layout("\t", [_TIME_NAME, *self.names], [""] * (len(self.names) + 1), top, top, rows[top].split("\t"))


def find_stamps(lines: Sequence[str], decimal: str | None) -> Stamps | None:
    """None unless most of the last lines are stamped."""
    last = [line for line in lines[-20:] if line]
    rests = [found[3] for line in last if (found := _STAMPED.fullmatch(line))]
    if 2 * len(rests) <= len(last):
        return None
    counts: Counter[str] = Counter()
    names = []  # those that come again, in an order that stays as the file grows
    has_names = 2 * sum(bool(_NAMED.search(rest)) for rest in rests) > len(rests)
    for found in filter(None, map(_STAMPED.fullmatch, lines if has_names else ())):
        written = [name for name, _ in _NAMED.findall(found[3])]
        counts.update(written)
        names += [name for name in written if counts[name] == 2]
    marks = (each for each in SEPARATORS if each != decimal and 2 * sum(each in rest for rest in rests) > len(rests))
    return Stamps(next(marks, "\t"), names)
