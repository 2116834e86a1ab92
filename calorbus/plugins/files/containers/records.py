"""Files of typed columns that a library reads: Parquet, Neware's nda and ndax, and LabVIEW's TDMS."""

import logging
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calorbus.api import UserError, import_extra
from calorbus.plugins.files import formats
from calorbus.plugins.files.containers.table import RecordTable
from calorbus.plugins.files.problems import NotReady


def _as_column(values: Any) -> Any:
    """An Arrow column as the reader takes it. Times with a zone become text, which can say so."""
    import pyarrow as pa

    values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    kind = values.type
    if pa.types.is_timestamp(kind):
        text = values.cast(pa.timestamp(kind.unit)).cast(pa.string())
        return (pa.compute.binary_join_element_wise(text, "Z", "") if kind.tz else text).fill_null("")
    if pa.types.is_duration(kind):
        return values.cast(pa.duration("ns")).cast(pa.int64()).to_numpy(zero_copy_only=False) / 1e9
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return values.to_numpy(zero_copy_only=False)
    if pa.types.is_nested(kind) or pa.types.is_binary(kind):
        return np.full(len(values), np.nan)
    return values.cast(pa.string()).fill_null("")


class ParquetTable(RecordTable):
    """Holds one row group at a time."""

    def __init__(self, path: Path) -> None:
        import pyarrow as pa
        import pyarrow.compute
        import pyarrow.parquet as pq

        self._path = path
        self._group: tuple[int, Any] = (-1, None)
        with path.open("rb") as file:
            self._metadata = pq.read_metadata(file)
        sizes = [self._metadata.row_group(at).num_rows for at in range(self._metadata.num_row_groups)]
        self._starts, self.length = np.cumsum([0, *sizes]), sum(sizes)
        if not self.length:
            raise NotReady(f"{path} holds no rows of data.")
        schema = self._metadata.schema.to_arrow_schema()
        self.describe(schema.names)
        self.units = ["s" if pa.types.is_duration(kind) else "" for kind in schema.types]
        self.format = formats.by_names(self.names)

    def rows(self, first: int, count: int, places: Sequence[int]) -> dict[int, Any]:
        import pyarrow.parquet as pq

        group = int(np.searchsorted(self._starts, first, "right")) - 1
        if self._group[0] != group:
            with self._path.open("rb") as file:
                self._group = (group, pq.ParquetFile(file).read_row_group(group, use_threads=False))
        rows = self._group[1].slice(first - self._starts[group], count)
        return {place: _as_column(rows.column(place)) for place in places}


class _ArrayTable(RecordTable):
    def hold(self, path: Path, columns: dict[str, Any]) -> None:
        self._columns = list(columns.values())
        self.length = min(map(len, self._columns), default=0)
        if not self.length:
            raise NotReady(f"{path} holds no rows of data.")
        self.describe(list(columns))

    def rows(self, first: int, count: int, places: Sequence[int]) -> dict[int, Any]:
        return {place: self._columns[place][first : first + count] for place in places}


class NewareTable(_ArrayTable):
    format = formats.Format("Neware", signed=True)

    def __init__(self, path: Path, suffix: str) -> None:
        import pyarrow as pa
        import pyarrow.compute

        fastnda = import_extra("fastnda", "neware")
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            # A copy has the suffix that fastnda goes by, and cannot change while it is mapped into memory.
            frame = fastnda.read(shutil.copyfile(path, Path(folder) / f"copy{suffix}"))
        wanted = [name for name in frame.columns if name.startswith(("total_time", "current", "voltage", "aux"))]
        columns = {name: frame[name].to_numpy() for name in wanted}
        if "unix_time_s" in frame.columns:
            zone = None if _holds_local_dates(path, suffix) else "UTC"
            times_ms = pa.array(np.round(frame["unix_time_s"].to_numpy() * 1e3), from_pandas=True).cast(pa.int64())
            columns["date time"] = _as_column(times_ms.cast(pa.timestamp("ms", zone)))
        self.hold(path, columns)


def _holds_local_dates(path: Path, suffix: str) -> bool:
    """Older files hold the PC's date and time, which fastnda presents as if it were UTC."""
    import zipfile

    if suffix == ".nda":
        with path.open("rb") as file:
            return file.read(15)[14] == 29
    with zipfile.ZipFile(path) as archive, archive.open("data.ndc") as data:
        return data.read(3)[2] in (1, 2, 5, 7)


class TdmsTable(_ArrayTable):
    format = formats.Format("LabVIEW TDMS")

    def __init__(self, path: Path, group_name: str | None) -> None:
        import pyarrow as pa
        import pyarrow.compute

        nptdms = import_extra("nptdms", "tdms")
        nptdms.log.log_manager.set_level(logging.ERROR)  # a growing file's unfinished segment is no news
        with path.open("rb") as file:
            groups = {group.name: group for group in nptdms.TdmsFile.read(file).groups() if group.channels()}
        if not groups:
            raise NotReady(f"{path} holds no rows of data.")
        if (len(groups) > 1 or group_name) and group_name not in groups:
            raise UserError(f'{path} has the groups {", ".join(groups)}. Choose one: sheet = "..." (option --sheet).')
        channels = groups[group_name or min(groups)].channels()
        longest = max(map(len, channels))
        channels = [channel for channel in channels if 2 * len(channel) >= longest]
        columns = {}
        for channel in channels:
            values = channel[:]
            dated = values.dtype.kind == "M"
            columns[channel.name] = _as_column(pa.array(values, pa.timestamp("us", "UTC") if dated else None))
        units = [str(channel.properties.get("unit_string", "")) for channel in channels]
        waveform = channels[0].properties
        if "wf_increment" in waveform and not any(map(formats.names_time, columns)):
            columns["test time"] = waveform.get("wf_start_offset", 0.0) + waveform["wf_increment"] * np.arange(longest)
            units.append("s")
            self.preamble = f"Start: {waveform['wf_start_time']}Z" if "wf_start_time" in waveform else ""
        self.hold(path, columns)
        self.units = units
