"""A deposit's tables on disk, each with its entry for `datapackage.json`."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from calorbus.api import Field, Rows, Stream
from calorbus.publishing.bdf import Cycles, bdf_table
from calorbus.publishing.csv_text import TIME, TextColumns, timed_text, write_table
from calorbus.results.tables import described_table

_TYPES = {"float": "number", "int": "integer", "text": "string"}
_MEDIA_TYPES = {
    "csv": "text/csv",
    "parquet": "application/vnd.apache.parquet",
    "svg": "image/svg+xml",
    "pdf": "application/pdf",
    "toml": "application/toml",
    "txt": "text/plain",
}
_TIME_COLUMN = {"name": TIME, "type": "number", "unit": "s", "description": "Time since 1970-01-01 00:00 UTC"}


class DataFiles:
    """Writes files into a folder, and lists them in `resources`. Paths are relative to the folder, with slashes."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.resources: list[dict[str, Any]] = []

    def place(self, path: str) -> Path:
        """Where to write a file. Call `add` when it is written."""
        (self._folder / path).parent.mkdir(parents=True, exist_ok=True)
        return self._folder / path

    def add(self, path: str, description: str, **more: Any) -> None:
        """List a file that has been written."""
        with (self._folder / path).open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
            size = file.tell()
        ending = Path(path).suffix.lstrip(".").lower()
        self.resources.append(
            {
                "name": path.lower().replace("/", "."),
                "type": "file",
                "path": path,
                "description": description,
                "format": ending,
                "mediatype": _MEDIA_TYPES.get(ending, "application/octet-stream"),
                "bytes": size,
                "hash": f"sha256:{digest}",
                **more,
            }
        )

    def write_text(self, path: str, description: str, text: str) -> None:
        """A text file."""
        self.place(path).write_text(text, encoding="utf-8", newline="\n")
        self.add(path, description, encoding="utf-8")

    def write_csv(
        self, path: str, description: str, columns: list[dict[str, str]], pieces: Iterable[TextColumns], **more: Any
    ) -> None:
        """A table. `columns` are the fields of its Table Schema."""
        with self.place(path).open("w", encoding="utf-8", newline="") as file:
            write_table(file, [column["name"] for column in columns], pieces)
        schema = {"fields": columns, "missingValues": ["", "nan"]}
        dialect = {"delimiter": ",", "lineTerminator": "\n", "header": True}
        self.add(path, description, type="table", encoding="utf-8", dialect=dialect, schema=schema, **more)

    def write_rows(
        self, stem: str, description: str, fields: Sequence[Field], pieces: Iterable[Rows], **more: Any
    ) -> None:
        """A stream as CSV and as Parquet. One pass writes both, so that they agree even while a run adds rows."""
        names = [field.name for field in fields]
        texts = (timed_text(rows, names) for rows in self._through_parquet(f"{stem}.parquet", fields, pieces))
        self.write_csv(f"{stem}.csv", description, [_TIME_COLUMN, *map(column_of, fields)], texts, **more)
        self.add(f"{stem}.parquet", description, **more)

    def write_bdf(
        self, stem: str, description: str, stream: Stream, pieces: Iterable[Rows], cycles: Cycles | None, **more: Any
    ) -> None:
        """A cycler's stream in the Battery Data Format, and as Parquet with the fields that this format lacks too."""
        labels, texts = bdf_table(stream, self._through_parquet(f"{stem}.parquet", stream.fields, pieces), cycles)
        columns = [{"name": label, "type": "number", "unit": label.rpartition(" / ")[2]} for label in labels]
        self.write_csv(f"{stem}.bdf.csv", f"{description} In the Battery Data Format.", columns, texts, **more)
        self.add(f"{stem}.parquet", f"{description} With all its fields.", **more)

    def _through_parquet(self, path: str, fields: Sequence[Field], pieces: Iterable[Rows]) -> Iterator[Rows]:
        """Hands the pieces on, and writes each to the Parquet file on its way."""
        import pyarrow.parquet as pq

        with pq.ParquetWriter(self.place(path), described_table(Rows(), fields).schema, compression="zstd") as writer:
            for rows in pieces:
                writer.write_table(described_table(rows, fields))
                yield rows


def column_of(field: Field) -> dict[str, str]:
    """A field as a Table Schema describes it, with its unit."""
    column = {"name": field.name, "type": _TYPES[field.kind], "unit": field.unit, "description": field.description}
    return {key: value for key, value in column.items() if value}
