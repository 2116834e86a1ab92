"""Dates and times as text, to nanoseconds. Nothing here asks the process's locale or zone."""

import contextlib
import re
from collections.abc import Callable, Iterable
from datetime import date
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calorbus.delimited.numbers import Texts, is_number, unit_beside

SECOND = 10**9
HOUR, DAY = 3600 * SECOND, 86_400 * SECOND
NO_TIME = np.iinfo(np.int64).min
Times = NDArray[np.int64]
_EARLIEST_NS, _LATEST_NS = -25_202 * DAY, 84_006 * DAY  # the years 1901 to 2199

_DATE = r"\d{1,4}[-/. ]+(?:\d{1,2}|[^\s\d:/.-]{3,9})[-/. ]+\d{1,4}|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}|\d{8}"
_CLOCK = r"(?P<h>\d{1,6}):(?P<m>[0-5]?\d)(?::(?P<s>[0-6]?\d)(?:[.,:](?P<f>\d+))?)? ?(?P<half>[AaPp])?(?:\.?[Mm]\.?)?"
_MOMENT = rf"^(?P<date>{_DATE})(?:[T_, ]+{_CLOCK} ?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?)?)?$"
_SPAN = rf"^(?:(?P<days>\d{{1,4}})(?: ?d(?:ays?)?,? *|[-. ]))?{_CLOCK}$"
_DAYS_FIRST = r"^\s*(\d{1,4}):(\d\d?:\d\d?:\d\d?(?:[.,:]\d+)?)\s*$"
_DAYS_AND_FRACTION = r"^\s*(\d{1,4}):(\d\d?:\d\d?:\d\d?[.,:]\d+)\s*$"
_TIME_OF_DAY = r"(\d+:[\d:.,]*\d)"
_RESPELT = (
    (r"^(\d{4}) ?[年년.] ?(\d\d?) ?[月월.] ?(\d\d?)[日일.]? ?", r"\1-\2-\3 "),
    *(
        (pattern.format(words, _TIME_OF_DAY), rf" \1 {half}")
        for half, words in (("AM", "上午|凌晨|早上|午前|오전"), ("PM", "下午|中午|晚上|午後|오후"))
        for pattern in (" ?(?:{0}) ?{1}", " ?{1} ?(?:{0})")
    ),
)
"""Chinese, Japanese and Korean dates and halves of the day, each with its Western form."""
_MOST_LENGTH = 100
_MONTHS = "jan feb mar|mär|mrz apr may|mai jun jul aug sep oct|okt nov dec|dez"

Kind = Literal["number", "span", "date", "moment"]


def kind_of(cell: str) -> Kind | None:
    """`span` is h:m:s, be it a duration or a time of day; `moment` is a date with a time."""
    cell = " ".join(cell.split())[:_MOST_LENGTH]
    if is_number(cell) or unit_beside(cell):
        return "number"
    for pattern, western in () if cell.isascii() else _RESPELT:
        cell = re.sub(pattern, western, cell).strip()
    if found := re.match(_MOMENT, cell):
        return "moment" if found["h"] else "date"
    return "span" if re.match(_SPAN, re.sub(_DAYS_AND_FRACTION, r"\1d \2", cell)) else None


def day_number(text: str, day_first: bool) -> int | None:
    """Days since 1970, or None if there is no such date."""
    parts = [text[:4], text[4:6], text[6:]] if text.isdecimal() else re.findall(r"\d+|[^\W\d]+", text)
    named = [at for at, part in enumerate(parts) if not part.isdecimal()]
    if len(parts) != 3 or len(named) > 1:
        return None
    if named:
        word = parts[named[0]].lower()
        parts[named[0]] = str(next((n for n, month in enumerate(_MONTHS.split(), 1) if re.match(month, word)), 0))
        day_first = named == [1]
    first, second, last = map(int, parts)
    if len(parts[0]) == 4:
        year, month, day = first, second, last
    else:
        year = last + 2000 * (len(parts[2]) <= 2)
        day, month = (first, second) if day_first or "." in text[:3] else (second, first)
    try:
        return (date(year, month, day) - date(1970, 1, 1)).days if 1900 < year < 2200 else None
    except ValueError:
        return None


def is_ambiguous(text: str) -> bool:
    """Whether day and month come in an order that has to be known. Dates with dots have the day first."""
    return bool(re.fullmatch(r"\d{1,2}[-/ ]\d{1,2}[-/ ]\d+", text))


def find_order(dates: Iterable[str]) -> bool | None:
    """Whether the day comes first, from dates in sequence: one order is impossible, or leaps by months."""
    before = None
    for text in filter(is_ambiguous, dates):
        by_day, by_month = day_number(text, True), day_number(text, False)
        if by_day is None or by_month is None:
            if by_day != by_month:
                return by_month is None
            continue
        if before and (0 < by_day - before[0] < 28) != (0 < by_month - before[1] < 28):
            return 0 < by_day - before[0] < 28
        before = (by_day, by_month)
    return None


def dates_in(texts: Texts) -> list[str]:
    """The different dates in a column, in order."""
    import pyarrow.compute as pc

    found = pc.extract_regex(texts, rf"^\s*(?P<date>{_DATE})").drop_null()
    return list(found.field("date").unique().to_pylist())


class Moments(NamedTuple):
    """A column of dates and times."""

    time_ns: Times
    """NO_TIME where the text is not a time."""
    zoned: NDArray[np.bool_]
    """Where the text named its zone, so that the time is UTC and not local."""


class _Parts:
    """The named groups of a pattern, over a column."""

    def __init__(self, texts: Texts, pattern: str) -> None:
        import pyarrow.compute as pc

        if not pc.all(pc.string_is_ascii(texts)).as_py():
            for written, western in (("[\u202f\xa0]", " "), *_RESPELT):
                texts = pc.replace_substring_regex(texts, written, western)
        self._found = pc.extract_regex(pc.utf8_trim_whitespace(texts), pattern)
        self.matched: NDArray[np.bool_] = self._found.is_valid().to_numpy(zero_copy_only=False)

    def each(self, group: str, convert: Callable[[str], int]) -> Times:
        """A group with few different values, through a Python function."""
        coded = self._found.field(group).fill_null("").dictionary_encode()
        values = np.array([convert(text) for text in coded.dictionary.to_pylist()], dtype=np.int64)
        return values[coded.indices.to_numpy()]

    def clock_ns(self) -> Times:
        import pyarrow.compute as pc

        hours, minutes, seconds = (self.each(group, lambda text: int(text or 0)) for group in "hms")
        half = self.each("half", lambda text: {"a": 0, "p": 12}.get(text.lower(), -1))
        digits = pc.utf8_slice_codeunits(pc.utf8_rpad(self._found.field("f").fill_null(""), 9, "0"), 0, 9)
        hours = np.where(half < 0, hours, hours % 12 + half)
        return ((hours * 60 + minutes) * 60 + seconds) * SECOND + digits.cast("int64").to_numpy()


def parse_spans(texts: Texts, *, with_days: bool = False) -> Times:
    """`27:55:43`, `3d 18:47:23.42` and `3:56:11 PM`. Four parts are d:h:m:s `with_days`, and else h:m:s:fraction."""
    import pyarrow.compute as pc

    texts = pc.replace_substring_regex(texts, _DAYS_FIRST if with_days else _DAYS_AND_FRACTION, r"\1d \2")
    parts = _Parts(texts, _SPAN)
    return np.where(parts.matched, parts.each("days", lambda text: int(text or 0)) * DAY + parts.clock_ns(), NO_TIME)


def parse_moments(texts: Texts, day_first: bool) -> Moments:
    """Dates with their times of day. Those that name no zone are counted as if they were UTC."""
    import pyarrow as pa

    # ISO 8601 throughout is common, and many times quicker; but a cast that fails is slow.
    if len(texts) and (iso := re.fullmatch(r"\d{4}-\d\d-\d\d[T ][\d:.]+(Z|[-+][\d:]+)?", texts[0].as_py())):
        zone = "UTC" if iso[1] else None
        with contextlib.suppress(pa.ArrowInvalid):
            time_ns = texts.cast(pa.timestamp("ns", zone)).cast("int64").to_numpy()
            is_possible = (time_ns >= _EARLIEST_NS) & (time_ns < _LATEST_NS)
            return Moments(np.where(is_possible, time_ns, NO_TIME), np.full(len(texts), bool(zone)))
    parts = _Parts(texts, _MOMENT)
    days = parts.each("date", lambda text: NO_TIME if (day := day_number(text, day_first)) is None else day)
    known = parts.matched & (days != NO_TIME) & (parts.each("h", lambda text: int(text or 0)) <= 24)
    zoned = parts.each("zone", bool) > 0
    time_ns = np.where(known, days, 0) * DAY + parts.clock_ns() - parts.each("zone", offset_ns)
    return Moments(np.where(known, time_ns, NO_TIME), zoned)


def offset_ns(zone: str) -> int:
    """The lead on UTC of `+01:00`, `GMT-5`, `+0530` or `Z`."""
    digits = re.sub(r"\D", "", zone)
    hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits or "0", "0")
    return (-1 if "-" in zone else 1) * (int(hours) * 60 + int(minutes)) * 60 * SECOND
