"""The campaign file of an analysis."""

import glob
import hashlib
import json
import tomllib
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from calorbus.api.plugin import Event
from calorbus.calibration import Say
from calorbus.calibration.reading import read_file
from calorbus.errors import UserError
from calorbus.plugins.files.header import column_fix
from calorbus.plugins.files.problems import SEVERAL_TEMPERATURES
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.text import CampaignText, read_text, write_campaign

CELL = "cell"
"""The name of an analysis's only cell."""
Tables = dict[str, dict[str, Any]]
_HEADER = "# Edit this, then: calorbus run campaign.toml --until-done, and calorbus report campaign.toml\n"


class Input(NamedTuple):
    """A file, and how to read it. A relative path starts from the campaign's folder."""

    path: Path
    options: Mapping[str, Any]


class TwoCyclers(UserError):
    """Two of a cell's inputs hold a current. The fix depends on how they were given."""


def source_tables(out: Path, inputs: Mapping[str, Sequence[Input]], warn: Say, *, numbered: bool) -> Tables:
    """A source for each input of each cell. If `numbered`, their names bear the cell's number."""
    sources: Tables = {}
    for number, (cell, own) in enumerate(inputs.items(), 1):
        all_fields: set[str] = set()
        events: list[Event] = []
        cycler, logs = None, 0
        for path, options in own:
            fields = read_file(out / path, dict(options), events.append).fields
            all_fields.update(fields)
            if "current_A" not in fields:
                logs += 1
                name = f"log{number}{f'-{logs}' * (logs > 1)}" if numbered else f"log{logs if logs > 1 else ''}"
            elif cycler is None:
                cycler, name = path, f"cycler{number if numbered else ''}"
            else:
                raise TwoCyclers(f"{out / cycler} and {out / path} both hold a current.")
            sources[name] = {"plugin": "file", "path": str(path), "cell": cell, "follow": False, **options}
        if "voltage_V" not in all_fields:
            raise UserError(
                f"{out / own[0].path}: no column is known as the voltage. Name it: {column_fix('voltage_V')}."
            )
        for event in events:
            if event.code == SEVERAL_TEMPERATURES and not all_fields & {"surface_degC", "internal_degC"}:
                warn(event.message)
    return sources


def write_tables(out: Path, title: str, tables: Mapping[str, Any], say: Say) -> Path:
    """Write `out/campaign.toml`. Other inputs, or another way of reading them, get a data folder of their own."""
    path, marker = out / "campaign.toml", f"# inputs {_digest(out, tables['sources'])}"
    before = read_text(path) if path.exists() else ""
    if before and "\n# inputs " not in before:
        raise UserError(f"{path} exists and was not written by an analysis. Choose another folder to write to.")
    earlier = CampaignText(path, before).parse() if marker in before else None
    data_dir = _unused(out, "data", "").name if earlier is None else earlier.get("campaign", {}).get("data_dir", "data")
    name = "".join(c for c in title if c.isprintable() and c not in "\\/*?").strip()
    name = name.encode()[:80].decode(errors="ignore").strip() or "analysis"
    campaign = {"name": name, "data_dir": data_dir, **tables.get("campaign", {})}
    text = f"{_HEADER}{marker}\n\n{as_toml({'campaign': None, **tables} | {'campaign': campaign})}"
    Campaign(path, text)  # a mistake in the options changes nothing on disk
    if earlier != tomllib.loads(text):
        if before:
            say(f"The earlier campaign file is kept as {path.replace(_unused(out, 'earlier-campaign', '.toml'))}.")
        write_campaign(path, text)
    return path


def as_toml(tables: Mapping[str, Any]) -> str:
    """A campaign's tables as text, without the keys that have no value."""
    return tomli_w.dumps({**_given(tables), "cells": {name: _given(each) for name, each in tables["cells"].items()}})


def _given(value: Any) -> Any:
    """Without None, and without the tables that hold nothing else. One that was empty stays: it asks for a plugin."""
    if not isinstance(value, Mapping):
        return str(value) if isinstance(value, Path) else value
    inner = {key: _given(each) for key, each in value.items() if each is not None}
    return {key: each for key, each in inner.items() if each != {} or value[key] == {}}


def _digest(out: Path, sources: Tables) -> str:
    digest = hashlib.sha256(_digested_text(sources).encode())
    for given in (out / table["path"] for table in sources.values()):
        matches = given.iterdir() if given.is_dir() else [given] if given.exists() else map(Path, glob.glob(str(given)))  # noqa: PTH207
        for file in sorted(match for match in matches if match.is_file()):
            with file.open("rb") as data:
                digest.update(hashlib.file_digest(data, "sha256").digest())
    return digest.hexdigest()[:16]


def _digested_text(value: Any) -> str:
    """Campaign files store a digest of this text, so it must never change."""
    if not isinstance(value, Mapping):
        return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False, default=str)
    keys = {key: key if key.isascii() and key.isidentifier() else _digested_text(key) for key in value}
    return "{ " + ", ".join(f"{keys[k]} = {_digested_text(v)}" for k, v in value.items() if v not in (None, {})) + " }"


def _unused(folder: Path, stem: str, suffix: str) -> Path:
    names = (folder / f"{stem}{f'-{number}' if number > 1 else ''}{suffix}" for number in count(1))
    return next(name for name in names if not name.exists())
