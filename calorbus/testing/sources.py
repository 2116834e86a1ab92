"""The conformance check of a source."""

import contextlib
import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from calorbus.api import Rows, Source
from calorbus.testing.cutting import difference
from calorbus.testing.declaration import check_declaration, require, settings_of, stored

_IDLE_S = 0.01
_MOST_STARTS = 5


def check_source(
    cls: type[Source],
    settings: Mapping[str, Any],
    *,
    rows: int = 2,
    folder: Path = Path(),
    timeout_s: float = 60.0,
) -> dict[str, Rows]:
    """Its rows have the declared fields and are in time order, also across restarts. Returns them by `cell/stream`.

    It reads until each stream has `rows` rows, or the source ends; the stream bears the plugin's name. A source that
    `replays` must give the same rows with restarts as without. Paths are relative to `folder`.
    """
    check_declaration(cls)
    run = _Run(cls, settings, folder, timeout_s)
    try:
        run.new_source().close()
    except Exception as error:
        require(False, cls, f"close() must also work when open() has failed, but it raised {error!r}")
    run.connect(until_rows=1)
    while not run.finished and (run.starts < 2 or run.fewest_rows() < rows):
        run.connect(until_rows=run.fewest_rows() + 1 if run.starts < _MOST_STARTS else rows)
    restarted = run.rows()
    require(any(map(len, restarted.values())), cls, "it gave no rows, so nothing was checked")
    for name, part in restarted.items():
        backwards = np.flatnonzero(np.diff(part.time_ns) < 0)
        require(not len(backwards), cls, f"time runs backwards in {name} after row {backwards[:1].sum()}")
    if cls.replays:
        unbroken = _Run(cls, settings, folder, timeout_s)
        unbroken.connect(until_rows=math.inf if run.finished else run.fewest_rows())
        for name, part in unbroken.rows().items():
            count = None if run.finished else min(len(part), len(restarted[name]))
            differs = difference(restarted[name][:count], part[:count])
            require(not differs, cls, f"{name} changes when the source goes on from its position: {differs}")
    return restarted


class _Run:
    """Does what the host does, in this process."""

    def __init__(self, cls: type[Source], settings: Mapping[str, Any], folder: Path, timeout_s: float) -> None:
        self.cls, self.settings = cls, settings_of(cls, settings, folder)
        self.deadline_s = time.monotonic() + timeout_s
        self.position: Any = None
        self.finished, self.starts = False, 0
        self.parts: dict[str, list[Rows]] = {}

    def new_source(self) -> Source:
        source = self.cls(self.settings, self.cls.name, until_done=self.cls.replays)
        source.position = stored(self.cls, self.position)
        return source

    def fewest_rows(self) -> int:
        return min((sum(map(len, parts)) for parts in self.parts.values()), default=0)

    def rows(self) -> dict[str, Rows]:
        return {name: Rows.concat(parts) for name, parts in self.parts.items()}

    def connect(self, until_rows: float) -> None:
        """One instance's life."""
        with contextlib.closing(self.new_source()) as source:
            self.parts = {f"{stream.cell}/{stream.name}": [] for stream in source.streams()} | self.parts
            source.open()
            while not source.finished and self.fewest_rows() < until_rows:
                waiting = [name for name, parts in self.parts.items() if sum(map(len, parts)) < until_rows]
                require(time.monotonic() < self.deadline_s, self.cls, f"too few rows came for {', '.join(waiting)}")
                self.take(source)
            self.finished, self.starts = source.finished, self.starts + 1

    def take(self, source: Source) -> None:
        batches = [batch for batch in source.read() if len(batch.rows)]
        self.position = stored(self.cls, source.position)
        if not batches:
            time.sleep(_IDLE_S)
            return
        streams = {f"{stream.cell}/{stream.name}": stream for stream in source.streams()}
        for cell, rows, stream_name in batches:
            name = f"{cell}/{stream_name or source.source_name}"
            require(name in streams, self.cls, f"it returned rows for {name}, which it does not declare")
            try:
                self.parts.setdefault(name, []).append(streams[name].conform(rows))
            except ValueError as error:
                require(False, self.cls, str(error))
