"""Messages that were written for a campaign file or a command, as someone who calls `calorbus.analyze` needs them."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path

from calorbus.analysis.arguments import CALL

_OPTION = re.compile(r""" \(options? --(?:"[^"]*"|[^)"])*\)""")
_TEXT = r'"[^"\\]*"'
_COLUMNS = re.compile(rf"\b(?:columns|select)\.\w+ = (?:{_TEXT}|\{{[^}}]*\}}|\[(?:{_TEXT}|[, \d])*\]|false|\d+)")


def for_python(message: str, out: Path, labels: Mapping[Path, str]) -> str:
    """With frames called as the user's code calls them, and with settings as keywords."""
    for path, label in labels.items():
        message = message.replace(str(path), label).replace(f"{path.name}: ", f"{label}: ")
    campaign_files = "|".join(re.escape(str(path)) for path in (out / "campaign.toml", CALL))
    message = re.sub(rf"(?:{campaign_files})(?:, line \d+)?: (?:cells\.cell\.)?", f"{CALL}: ", message)
    return _COLUMNS.sub(_as_keyword, _OPTION.sub("", message))


def _as_keyword(setting: re.Match[str]) -> str:
    try:
        ((key, value),) = tomllib.loads(setting[0]).items()
    except tomllib.TOMLDecodeError:  # it has a placeholder
        return setting[0]
    return f"{key}={value!r}"
