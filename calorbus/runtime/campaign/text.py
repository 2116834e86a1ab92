"""A campaign file's text, and errors that point into it."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from calorbus.errors import UserError

M = TypeVar("M", bound=BaseModel)
Place = Sequence[str | int]

_MAX_BYTES = 4 << 20
_MAX_NESTING = 32
_TOO_DEEP = f"tables or lists are nested more than {_MAX_NESTING} deep. Check that it is the right file."
_KEY_PART = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"(?m)(?:^|[\[{{,])[ \t]*+(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{_MAX_NESTING}}}")
_PATH_KEY = re.compile(r"(.*_)?(path|dir|file|folder|ocv|plugins)")
_PATH_HINT = "Put a Windows path in single quotes: 'C:\\data\\A1.csv'."


def read_text(path: Path) -> str:
    """A campaign file's text, in UTF-8 or UTF-16 and with any line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise UserError(f"{path}: the campaign file cannot be read ({error.strerror}). Check the path.") from None
    if len(data) > _MAX_BYTES:
        raise UserError(
            f"{path}: a campaign file holds at most {_MAX_BYTES >> 20} MiB. Check that it is the right file."
        )
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return re.sub(r"\r+\n?", "\n", data.decode("utf-16" if utf16 else "utf-8-sig"))
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        raise UserError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.") from None


def write_campaign(path: Path, text: str) -> None:
    """Save a campaign file, and create its folder if that is missing."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise UserError(f"{path} cannot be written ({error.strerror}). Choose another folder.") from None


def suggest(word: str, known: Iterable[str], noun: str) -> str:
    """The fix for a word that is not among those known."""
    by_lower = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(word.lower(), by_lower, n=1):
        return f"Did you mean '{by_lower[close[0]]}'?"
    return f"The {noun} are: {', '.join(by_lower.values()) or 'none'}."


class CampaignText:
    """Parses and validates a campaign file, and finds the line of each mistake."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.text = path, text

    def parse(self) -> dict[str, Any]:
        """Its tables, as plain data."""
        if _DEEP_KEY.search(self.text):  # the parser's time and memory grow with the square of a key's depth
            raise UserError(f"{self.path}: {_TOO_DEEP}")
        tables = self._load()
        self._check_values(tables, [])
        return tables

    def _check_values(self, value: Any, place: list[str | int]) -> None:
        if len(place) > _MAX_NESTING:
            raise UserError(f"{self.path}: {_TOO_DEEP}")
        if isinstance(value, dict | list):
            for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
                self._check_values(inner, [*place, key])
        elif isinstance(value, str) and re.search(r"[\b\t\n\f\r]", value):
            key = next(part for part in reversed(place) if isinstance(part, str))
            if _PATH_KEY.fullmatch(key) or re.match(r"[A-Za-z]:[\b\t\n\f\r\\]|.*\.(csv|txt|toml)$", value):
                problem = "in double quotes, a backslash before t, n, r, b or f makes a control character."
                raise self.error(place, f"{problem} {_PATH_HINT}")

    def _load(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self.text)
        except RecursionError:
            raise UserError(f"{self.path}: {_TOO_DEEP}") from None
        except tomllib.TOMLDecodeError as error:
            at = re.search(r"line (\d+)", str(error))
            line = self.text.split("\n")[int(at[1]) - 1] if at else ""
            if odd := [c for c in line if not c.isprintable() and c != "\t"]:
                fix = f"The line has an invisible character (U+{ord(odd[0]):04X}); type it afresh."
            elif "\\" in line:
                fix = _PATH_HINT
            elif re.search(r"=\s*-?\d+,\d", line):
                fix = "Write decimals with a point."
            else:
                fix = 'Each line is a [table] or key = value, and text goes in plain "quotes".'
            raise UserError(f"{self.path}: {error}. {fix}") from None
        except ValueError:
            raise UserError(f"{self.path}: a number has thousands of digits. Correct it.") from None

    def error(self, place: Place, problem: str) -> UserError:
        """A refusal that names the file, the line and the key."""
        line = self._line_of(place)
        where = ".".join(map(str, place))
        return UserError(f"{self.path}{f', line {line}' if line else ''}: {where}: {problem}")

    def _line_of(self, place: Place) -> int:
        """The line of the deepest part of `place` that can be found, each part being sought after the one before."""
        position = line = 0
        for before, part in zip([None, *place], place, strict=False):
            if isinstance(part, int):  # one of several [[tables]] of the same name
                headers = list(re.finditer(rf"^[ \t]*\[\[\s*{re.escape(str(before))}\s*\]\]", self.text, re.MULTILINE))
                if part < len(headers):
                    position = headers[part].start()
                    line = self.text.count("\n", 0, position) + 1
                    continue
            key = re.compile(rf"""^[^#\n]*?(?<![\w-])["']?({re.escape(str(part))})["']?\s*[].=]""", re.MULTILINE)
            if found := key.search(self.text, position):
                position, line = found.start(), self.text.count("\n", 0, found.start(1)) + 1
        return line

    def validate(self, model: type[M], table: Mapping[str, Any], place: Place = ()) -> M:
        """A table as settings. `place` is where the table stands in the file."""
        try:
            return model.model_validate(dict(table), context={"folder": self.path.absolute().parent})
        except ValidationError as invalid:
            # A misspelt key is also a missing one, and the spelling is the cause.
            first = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
        inside = _written(first["loc"], table, keep_last=first["type"] == "missing")
        if first["type"] == "extra_forbidden":
            problem = f"unknown key. {suggest(str(inside[-1]), _keys_at(model, inside[:-1]), 'keys here')}"
        elif first["type"] == "missing":
            problem = "this key is required. Add it."
        else:
            problem = (
                first["msg"].removeprefix("Value error, ").replace("Input should", "this should").rstrip(".") + "."
            )
        raise self.error([*place, *inside], problem)


def _written(location: Place, table: Any, *, keep_last: bool) -> list[str | int]:
    """The parts of pydantic's location that are keys in the file, without its labels for union members."""
    kept = []
    for index, part in enumerate(location):
        if (isinstance(table, Mapping) and part in table) or (isinstance(table, list) and isinstance(part, int)):
            kept.append(part)
            table = table[part]  # type: ignore[index]
        elif keep_last and index == len(location) - 1:
            kept.append(part)
    return kept


def _keys_at(model: type[BaseModel], place: Place) -> list[str]:
    models = [model]
    for part in place:
        fields = [each.model_fields[str(part)] for each in models if part in each.model_fields]
        models = [inner for field in fields for inner in _models_in(field.annotation)] or models
    return [field.alias or name for each in models for name, field in each.model_fields.items()]


def _models_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for argument in get_args(annotation) for model in _models_in(argument)]
