"""Lines that a serial monitor or a terminal has put its time before, as in `09:12:05.250 -> 25.0,22.0`."""

import re
from collections.abc import Sequence

from calorbus.delimited.layout import SEPARATORS, SPACES, is_value, split_cells

_TIME = r"(?:\d[-/.\d]{5,9}[ T])?\d\d?:\d\d:\d\d(?:[.:]\d+)?"
_STAMPED = re.compile(rf"(?:({_TIME}) -?>|\[({_TIME})\]) ?(.*)")


def stamped_separator(lines: Sequence[str], decimal: str | None) -> str | None:
    """What separates the values, if most of the last lines are stamped so."""
    last = [line for line in lines[-20:] if line]
    rests = [found[3].strip() for line in last if (found := _STAMPED.fullmatch(line))]
    if 2 * len(rests) <= len(last):
        return None
    marks = (each for each in SEPARATORS if each != decimal and 2 * sum(each in rest for rest in rests) > len(rests))
    return next(marks, "\t")


def unstamp_line(line: str, separator: str) -> str:
    """The stamp and the values with tabs between them. A line of names gets one for the stamp. Unstamped lines go."""
    if not (found := _STAMPED.fullmatch(line)):
        return ""
    rest = found[3].strip()
    cells = [rest] if separator == SPACES and is_value(rest) else split_cells(rest, separator)
    is_names = not any(re.search(r"(^|[\s:=])[-+]?\d+[.,]\d|^[-+]?(\d|nan$|inf$|ovf$)", cell.lower()) for cell in cells)
    return "\t".join(["Timestamp" if is_names else found[1] or found[2], *cells])
