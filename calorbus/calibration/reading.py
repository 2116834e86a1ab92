"""Reads a file outside a run, as a campaign's `file` source would."""

import contextlib
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from calorbus.api import RetryLater, Rows, UserError
from calorbus.api.plugin import Event
from calorbus.calibration import FileOptions, Say
from calorbus.plugins.files.problems import UNDATED
from calorbus.plugins.files.source import FileSource
from calorbus.runtime.campaign.text import CampaignText


class FileRows(NamedTuple):
    """A file of which the first rows have been read."""

    fields: list[str]
    dated: bool
    """False if its times count from 1970, for want of a start."""
    first: Rows
    pieces: Iterator[Rows]
    """All rows, `first` included. They are read as they are asked for."""


def read_file(path: Path, options: FileOptions, tell: Callable[[Event], None]) -> FileRows:
    """Open a finished file, folder or pattern. `tell` gets the source's events; every fault is a UserError."""
    given = {"path": path.absolute(), "cell": "cell", "follow": False, **options}
    source = FileSource(CampaignText(path, "").validate(FileSource.Settings, given), "file", until_done=True)
    with _without_retries():
        fields = [field.name for field in source.streams()[0].fields]
    others = _pieces(source, tell)
    first = next(others, None)
    if first is None:
        raise UserError(f"{path} holds no rows that can be read.")
    return FileRows(fields, source.dated, first, chain([first], others))


def event_text(event: Event) -> str:
    """An event as a line for the terminal."""
    return event.message if event.level == "info" else f"Warning: {event.message}"


def tell_but_undated(say: Say) -> Callable[[Event], None]:
    """For work on one file alone, where it does not matter when the file began."""
    return lambda event: None if event.code == UNDATED else say(event_text(event))


@contextlib.contextmanager
def _without_retries() -> Iterator[None]:
    try:
        yield
    except RetryLater as fault:
        raise UserError(str(fault)) from None


def _pieces(source: FileSource, tell: Callable[[Event], None]) -> Iterator[Rows]:
    while not source.finished:
        with _without_retries():
            batches = list(source.read())
        for event in source.take_events():
            tell(event)
        yield from (batch.rows for batch in batches if len(batch.rows))
