"""Text to numbers, whatever the locale of the file or of this process."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calorbus.delimited.units import Unit, find_unit

Texts = Any
"""A pyarrow array of strings."""

_BLANK = re.compile(r"|[-+]?(nan|inf(inity)?|∞)|n/?a|#n/a|null|none|-+", re.IGNORECASE)
_PLAIN = re.compile(r"[-+]?(\d++[.,]?\d*+|[.,]\d++)([eE][-+]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
"""1,234 is one and a bit, or a thousand and more."""
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([., '’])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?", re.ASCII)
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\d\s.,][^\d]{0,10})")


def _tidy(cell: str) -> str:
    cell = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")).strip()
    if cell[:1] == "(" and cell[-1:] == ")":
        return f"-{cell[1:-1]}"
    if cell[:2] in ("+ ", "- "):  # loggers pad between the sign and the digits
        return cell[0] + cell[1:].lstrip()
    return f"-{cell[:-1]}" if cell[-1:] == "-" else cell


def is_blank(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return bool(_BLANK.fullmatch(cell.strip()))


def unit_beside(cell: str) -> str:
    """The `mA` of `12.5 mA`."""
    found = _WITH_UNIT.fullmatch(_tidy(cell[:60]))
    return found[2] if found and find_unit(found[2]) and is_number(found[1]) else ""


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any locale."""
    cell = _tidy(cell)
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def decimal_marks(cells: Iterable[str]) -> tuple[set[str], set[str]]:
    """The marks that are certainly decimal ones, and those that could as well group thousands."""
    certain: set[str] = set()
    possible: set[str] = set()
    for cell in map(_tidy, cells):
        cell = cell.removesuffix(unit_beside(cell)).strip()
        if _PLAIN.fullmatch(cell):
            (possible if _EITHER.fullmatch(cell) else certain).update({".", ","}.intersection(cell))
        elif (grouped := _GROUPED.fullmatch(cell)) and grouped[3]:
            certain.add(grouped[3])
    return certain, possible


def parse_number(cell: str, decimal: str, unit: Unit | None = None) -> float | None:
    """NaN for a blank, and None for what is not a number. A unit beside it is converted to the column's."""
    cell = _tidy(cell)
    if _PLAIN.fullmatch(cell) and (decimal in cell or not _EITHER.fullmatch(cell)):
        return float(cell.replace(",", "."))
    if grouped := _GROUPED.fullmatch(cell):
        return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or ''}")
    if unit and (stated := find_unit(beside := unit_beside(cell))) and stated.quantity == unit.quantity:
        number = parse_number(cell.removesuffix(beside), decimal)
        return float(stated.convert(np.array(number), unit))
    return np.nan if _BLANK.fullmatch(cell) else None


def parse_numbers(texts: Texts, decimal: str, unit: Unit | None = None) -> tuple[NDArray[np.float64], list[int]]:
    """A column's values, and the places of the cells that are not numbers, which are NaN."""
    import pyarrow as pa
    import pyarrow.compute as pc

    plain = rf"^[-+]?\d+([{decimal}]\d*)?([eE][-+]?\d+)?$"
    texts = pc.utf8_trim_whitespace(texts)
    usual = pc.match_substring_regex(texts, plain)
    values = pc.if_else(usual, pc.replace_substring(texts, ",", "."), None).cast(pa.float64())
    numbers: NDArray[np.float64] = values.to_numpy(zero_copy_only=False, writable=True)
    odd = np.flatnonzero(~usual.to_numpy(zero_copy_only=False))
    cells = texts.take(odd).to_pylist()
    parsed = {cell: parse_number(cell, decimal, unit) for cell in set(cells)}
    numbers[odd] = [parsed[cell] for cell in cells]
    return numbers, [int(at) for at, cell in zip(odd, cells, strict=True) if parsed[cell] is None]
