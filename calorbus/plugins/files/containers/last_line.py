"""Whether the last value of a file that lacks its last line break is whole, by the values above it."""

import re
from itertools import pairwise

from calorbus.delimited.numbers import parse_number

_AMPLE_DIGITS = 10
"""No instrument resolves more, so a cut after these changes nothing that was measured."""
_BROKEN_OFF = re.compile(r"[-+]|[-+]?\d*[.,]|[-+]?[\d.,]+[eE][-+]?|.*\d:")


def _may_be_cut(cell: str, above: list[str]) -> bool:
    """Whether the cell is shorter than some in its column, as it would be if its writer had not finished."""
    if not cell[-1:].isdecimal():
        is_begun = _BROKEN_OFF.fullmatch(cell) or any(each.startswith(cell) for each in above)
        return bool(is_begun) and _shape(cell) not in map(_shape, above)
    endings = [_ending(each) for each in above if each[-1:].isdecimal()]
    if not any(endings):
        return any(len(cell.lstrip("+-")) < len(each.lstrip("+-")) for each in above if each[-1:].isdecimal())
    is_ample = re.fullmatch(rf"[-+]?\d+[.,]\d{{{_AMPLE_DIGITS},}}", cell) and "e" not in "".join(endings).lower()
    return not is_ample and len(_ending(cell)) < max(map(len, endings))


def is_cut(cell: str, above: list[str]) -> bool:
    """Whether the column shows that the cell is cut. A short number alone does not: some writers drop final zeros."""
    if len(above) < 3 or not _may_be_cut(cell, above):
        return False
    endings = set(map(_ending, above))
    keeps_zeros = above[-1].startswith(cell) or any(each.endswith("0") or "e" in each.lower() for each in above)
    has_fixed_form = keeps_zeros and len(endings) == 1 and len(_ending(cell)) < len(min(endings))
    return has_fixed_form or bool(_BROKEN_OFF.fullmatch(cell)) or _breaks_the_trend(cell, above)


def is_in_doubt(cell: str, above: list[str]) -> bool:
    """Whether to wait for a writer that may be amid the cell. A column that has just crept up to 4 may well say 4."""
    steps = _steps(cell, above)
    has_crept = cell.isdecimal() and len(steps) > 2 and not above[-1].startswith(cell) and steps[-1] < min(steps[:-1])
    return _may_be_cut(cell, above) and not has_crept


def _breaks_the_trend(cell: str, above: list[str]) -> bool:
    """Whether the cell is the start of the value above it, and as a whole number would be a leap from that."""
    steps, is_rest = _steps(cell, above), not cell.strip("-0")  # a current does leap to 0
    return above[-1].startswith(cell) and not is_rest and len(steps) > 2 and steps[-1] > 3 * max(steps[:-1])


def _steps(cell: str, above: list[str]) -> list[float]:
    values = [parse_number(each, "." if "." in each else ",") for each in (*above, cell)]
    return [abs(after - before) for before, after in pairwise(values) if before is not None and after is not None]


def _shape(cell: str) -> str:
    return re.sub(r"[-+]?\d+", "0", cell)


def _ending(cell: str) -> str:
    """The shape of a number from its decimal mark on."""
    return re.sub(r"[\d+-]", "0", re.sub(r"^[-+]?\d*", "", cell))
