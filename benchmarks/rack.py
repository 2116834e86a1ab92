"""A live rack for the benchmarks: one cycler and one thermometer for all cells, replaying a cycle in real time."""

import time

import numpy as np

from calorbus import api
from calorbus.api import Batch, Field, Rows, Stream, now_ns

_HISTORY_S = 600


class Rack(api.Source):
    name = "rack"

    class Settings(api.Settings):
        cell: list[str]
        fields: list[str]
        rate_Hz: float
        recording: api.FilePath

    def streams(self):
        return [Stream(cell, self.source_name, tuple(map(Field, self.settings.fields))) for cell in self.cells()]

    def open(self):
        self._recording = np.load(self.settings.recording)["table"]
        self._interval_ns = round(1e9 / self.settings.rate_Hz)
        self._tick = self.position or now_ns() // self._interval_ns

    def read(self):
        """First ten minutes of history, so that every window is full; then a row for each cell at each tick."""
        time.sleep(max(0, ((self._tick + 1) * self._interval_ns - now_ns()) / 1e9))
        first = self._tick + 1 if self.position else self._tick - round(_HISTORY_S * self.settings.rate_Hz)
        self.position = self._tick = max(now_ns() // self._interval_ns, self._tick + 1)
        time_ns, table = np.arange(first, self._tick + 1) * self._interval_ns, self._recording
        moments = (time_ns // 10**8 + 3001 * np.arange(len(self.cells()))[:, None]) % len(table)
        values = {name: table[name][moments] for name in self.settings.fields}
        return [
            Batch(cell, Rows(time_ns, {name: column[number] for name, column in values.items()}))
            for number, cell in enumerate(self.cells())
        ]
