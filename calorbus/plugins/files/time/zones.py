"""The time zone that a column's name states."""

import re
from datetime import datetime
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from calorbus.plugins.files.time.parse import HOUR, offset_ns

Zone = str | int
"""A zone's name, or a fixed lead on UTC in nanoseconds."""

_OFFSET = re.compile(r"(?i:UTC|GMT)\s*([-+−]\s*\d\d?(?::?\d\d)?)|[ (\[]([-+−]\d\d:?[034][05])\b")
_UTC = re.compile(r"UTC|Utc|GMT|(?<![a-z])(utc|gmt|zulu)|utc\b|[(\[]Z[)\]]")
_REGION = re.compile(r"[A-Z][a-z]+(/[A-Z][A-Za-z_-]+)+")
_HOURS = {"WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "SGT": 8, "HKT": 8}
_HOURS |= {"JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_HOURS |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_WITH_SUMMERS = {"CET/CEST": "Europe/Paris", "EET/EEST": "Europe/Athens", "GMT/BST": "Europe/London"}
_WITH_SUMMERS |= {"EST/EDT": "America/New_York", "CST/CDT": "America/Chicago"}
_WITH_SUMMERS |= {"MST/MDT": "America/Denver", "PST/PDT": "America/Los_Angeles"}
_SEVERAL_MEANINGS = ("CST", "IST", "BST", "AST")


class UnclearZone(ValueError):
    """The name states a zone whose abbreviation several share. The message is that abbreviation."""


def stated_zone(name: str, given: str | None) -> Zone | None:
    """The zone in a column's name. People write CET all year, so a `given` zone that fits such a word stands."""
    if found := _OFFSET.search(name):
        return offset_ns((found[1] or found[2]).replace("−", "-"))
    if found := _REGION.search(name):
        try:
            return ZoneInfo(found[0]).key
        except (ZoneInfoNotFoundError, OSError):
            pass  # as in Date/Time
    words = [word for word in re.split(r"[\W_]+", name) if word in (*_HOURS, *_SEVERAL_MEANINGS, "GMT")]
    if "/".join(words[:2]) in _WITH_SUMMERS:
        return _WITH_SUMMERS["/".join(words[:2])]
    if found := re.search(r"(?i:utc|gmt)[ _]?\d*[1-9]", name):
        raise UnclearZone(found[0])  # the offset has lost its sign
    if _UTC.search(name):
        return 0
    if not words:
        return None
    seasons = [datetime(2025, month, 1, tzinfo=ZoneInfo(given)) for month in (1, 7)] if given else []
    if any(season.tzname() == words[0] for season in seasons):
        return given
    if words[0] in _SEVERAL_MEANINGS:
        raise UnclearZone(words[0])
    return _HOURS[words[0]] * HOUR
