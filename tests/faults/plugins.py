"""Plugins for the fault tests: a sound instrument and sink, and some that misbehave."""

import os
import sqlite3
import time
from pathlib import Path

import numpy as np

from calorbus import api
from calorbus.api import Batch, Field, Rows


class Counter(api.Source):
    """An instrument with a memory: row n holds n, and it has as many rows as a file says."""

    name = "counter"
    fields = (Field("count_V"),)

    class Settings(api.Settings):
        cell: str
        limit: api.FilePath
        trouble: str = ""

    def read(self):
        start, limit = self.position or 0, int(self.settings.limit.read_text())
        if self.settings.trouble == "crashes":
            os._exit(9)
        if _LEAK:  # stay, so that the supervisor sees it
            return []
        if start == 100 and self.settings.trouble and _first_time(self.settings.limit.with_name(self.settings.trouble)):
            return self._misbehave()
        self.position = min(start + 100, limit)
        self.finished = self.until_done and self.position == limit
        numbers = np.arange(start, self.position)
        return [Batch(self.settings.cell, Rows(numbers * 10**9, count_V=numbers * 1.0))]

    def _misbehave(self):
        if self.settings.trouble == "hangs":
            time.sleep(1000)
        if self.settings.trouble == "leaks":
            _LEAK.append(np.ones(70_000_000))
            return []
        self.position = 10**6  # must not be kept: the rows that it accounts for are refused
        return [Batch(self.settings.cell, Rows([0], count_V=["malformed"]))]


_LEAK = []


def _first_time(marker: Path):
    first = not marker.exists()
    marker.touch()
    return first


class RunningSum(api.Processor):
    name = "running_sum"
    inputs = ("count_V",)
    fields = (Field("sum_V"),)

    def start(self):
        self.total = 0.0

    def process(self, rows):
        totals = self.total + np.cumsum(rows["count_V"])
        self.total = totals[-1]
        return Rows(rows.time_ns, sum_V=totals)


class Poisoned(api.Processor):
    """Fails at row 150 every time."""

    name = "poisoned"
    automatic = False
    inputs = ("count_V",)
    fields = (Field("copy_V"),)

    class Settings(api.Settings):
        fatally: bool = False

    def process(self, rows):
        if 150 in rows["count_V"] and not os.environ.get("MENDED"):
            if self.settings.fatally:
                os._exit(9)
            raise ZeroDivisionError("row 150")
        return Rows(rows.time_ns, copy_V=rows["count_V"])


class Brooding(RunningSum):
    """Never finishes saying what is wrong."""

    name = "brooding"
    automatic = False
    fields = (Field("sum_V"),)
    per_sample = False

    def standing_warnings(self):
        time.sleep(1000)


class Tally(api.Sink):
    """Keeps each row's time by its number, as a database would."""

    name = "tally"
    _db = None

    def open(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        self._db = sqlite3.connect(self.folder / "tally.sqlite")
        self._db.execute("CREATE TABLE IF NOT EXISTS rows (topic, number, time_ns, PRIMARY KEY (topic, number))")

    def write(self, stream, block):
        numbered = enumerate(block.rows.time_ns.tolist(), block.first_row)
        self._db.executemany("INSERT OR REPLACE INTO rows VALUES (?, ?, ?)", ((block.topic, *row) for row in numbered))

    def flush(self):
        self._db.commit()

    def close(self):
        if self._db:
            self._db.close()
