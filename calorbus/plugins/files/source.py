"""The `file` source."""

import csv
import gzip
from collections.abc import Iterable
from datetime import UTC, datetime

import numpy as np

from calorbus.api import Batch, Field, FilePath, Rows, Source, Stream, UserError
from calorbus.api import Settings as BaseSettings

_DIGATRON = {"Prog Time": "test_time_s", "Current": "current_A", "Voltage": "voltage_V"}
_PIECE_ROWS = 20_000


class FileSource(Source):
    """A cycler's or logger's file."""

    name = "file"
    replays = True

    class Settings(BaseSettings):
        path: FilePath
        """The file."""
        cell: str | list[str]
        """The cell that it measures, or several that share it."""
        columns: dict[str, str] = {}  # noqa: RUF012
        """The column that holds each field."""

    _rows: Rows | None = None

    def _load(self) -> Rows:
        path = self.settings.path
        try:
            data = path.read_bytes()
        except OSError as error:
            raise UserError(f"{path} cannot be read: {error.strerror}.") from None
        text = (gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data).decode("utf-8-sig")
        lines = list(csv.reader(text.splitlines()))
        at = next((i for i, line in enumerate(lines[:50]) if "Prog Time" in line), 0)
        names, start_s = {name: name for name in lines[at]}, 0.0
        if at:
            probes = sorted((n for n in names if n.startswith("LogTemp")), key=lambda n: n != "LogTempMid")
            names = {field: name for name, field in _DIGATRON.items()} | {"surface_degC": probes[0]}
            start = next(line[1] for line in lines if line[:1] == ["Start Time"])
            start_s = datetime.strptime(start, "%m/%d/%Y %I:%M:%S %p").replace(tzinfo=UTC).timestamp()
        body = [line for line in lines[at + 1 + bool(at) :] if line]
        places = {field: lines[at].index(name) for field, name in (names | self.settings.columns).items()}
        columns = {field: np.array([float(line[i] or "nan") for line in body]) for field, i in places.items()}
        time_s = columns.pop("unix_time_s") if "unix_time_s" in columns else columns["test_time_s"] + start_s
        return Rows(np.round(time_s * 1e6).astype(np.int64) * 1000, columns)

    def streams(self) -> list[Stream]:
        self._rows = self._load()
        self.fields = [Field(name) for name in self._rows.columns]
        return super().streams()

    def read(self) -> Iterable[Batch]:
        assert self._rows is not None
        first = self.position or 0
        rows = self._rows[first : first + _PIECE_ROWS]
        self.position = first + len(rows)
        self.progress = self.position / max(len(self._rows), 1)
        self.finished = self.until_done and self.position >= len(self._rows)
        return [Batch(cell, rows) for cell in self.cells()]
