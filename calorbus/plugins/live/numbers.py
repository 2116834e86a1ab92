"""Numbers as instruments write them."""

import math
import re

NUMBER = r"[-+]? *(?:[0-9]+(?:[.,][0-9]+|\.)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
"""A balance may put spaces after the sign. No instrument groups thousands, so a comma is a decimal mark."""
UNIT = r"(?:(?i:deg(?:rees?)?) |[°*] ?)?(?:[^\W\d_]|[°%/℃℉]){0,10}"
_WITH_UNIT = re.compile(rf"({NUMBER}) *({UNIT})")


def number_and_unit(text: str) -> tuple[float, str]:
    """The number that this text is, or else NaN; and what is written after it."""
    found = _WITH_UNIT.fullmatch(text.strip())
    number = float(found[1].replace(" ", "").replace(",", ".")) if found else math.nan
    return (number, found[2].replace("*", "°")) if found and math.isfinite(number) else (math.nan, "")


def number_in(text: str) -> float:
    """The number that this text is, with or without a unit after it; otherwise NaN."""
    return number_and_unit(text)[0]


def json_number(value: object) -> float:
    """A JSON number, true or false, or text that is a number; otherwise NaN."""
    return float(value) if isinstance(value, bool) else number_in(str(value))
