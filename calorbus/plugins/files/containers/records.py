"""Tables of typed columns, and Parquet files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calorbus.api import UserError
from calorbus.delimited.limits import MAX_COLUMNS, TooManyColumns
from calorbus.delimited.opening import open_shared
from calorbus.plugins.files import formats
from calorbus.plugins.files.containers.table import RecordTable
from calorbus.plugins.files.problems import NotReady


def as_column(values: Any) -> Any:
    """An Arrow column as the reader takes it. Times with a zone become text, which can say so."""
    import pyarrow as pa
    import pyarrow.compute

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


def _stated_unit(field: Any) -> str:
    return str((field.metadata or {}).get(b"unit", b"").decode(errors="replace"))


def _check_width(path: Path, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise UserError(f"{path} {TooManyColumns(columns)}")


class ParquetTable(RecordTable):
    """Holds one row group at a time."""

    def __init__(self, path: Path) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        self._path = path
        self._group: tuple[int, Any] = (-1, None)
        with open_shared(path) as file:
            self._metadata = pq.read_metadata(file)
        sizes = [self._metadata.row_group(at).num_rows for at in range(self._metadata.num_row_groups)]
        self._starts, self.length = np.cumsum([0, *sizes]), sum(sizes)
        if not self.length:
            raise NotReady(f"{path} holds no rows of data.")
        schema = self._metadata.schema.to_arrow_schema()
        _check_width(path, len(schema.names))
        self.describe(schema.names)
        self.units = ["s" if pa.types.is_duration(field.type) else _stated_unit(field) for field in schema]
        self.format = formats.by_names(self.names)

    def rows(self, first: int, count: int, places: Sequence[int]) -> dict[int, Any]:
        """No further than the end of the row group."""
        import pyarrow.parquet as pq

        group = int(np.searchsorted(self._starts, first, "right")) - 1
        if self._group[0] != group:
            with open_shared(self._path) as file:
                self._group = (group, pq.ParquetFile(file).read_row_group(group, use_threads=False))
        rows = self._group[1].slice(first - self._starts[group], count)
        return {place: as_column(rows.column(place)) for place in places}


class ArrayTable(RecordTable):
    """A table that is held in memory whole."""

    def hold(self, path: Path, columns: dict[str, Any]) -> None:
        """Take these columns, by name."""
        _check_width(path, len(columns))
        self._columns = list(columns.values())
        self.length = min(map(len, self._columns), default=0)
        if not self.length:
            raise NotReady(f"{path} holds no rows of data.")
        self.describe(list(columns))

    def rows(self, first: int, count: int, places: Sequence[int]) -> dict[int, Any]:
        """Slices of the held columns."""
        return {place: self._columns[place][first : first + count] for place in places}
