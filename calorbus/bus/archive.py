"""The Parquet archive: a folder per topic, with its catalogue entry and files named by row numbers."""

from __future__ import annotations

import contextlib
import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from calorbus.bus.files import replacing, safe_name
from calorbus.bus.rows import Block, Rows
from calorbus.bus.streams import Stream
from calorbus.errors import UserError

if TYPE_CHECKING:
    import pyarrow as pa

VERSION = 1
FILE_VALUES = 4_000_000
"""Small files are merged until they hold about this many values, which bounds both file count and memory."""
_GROUP_VALUES = 400_000
_FILE_NAME = re.compile(r"(\d+)-(\d+)\.parquet")


class Piece(NamedTuple):
    first_row: int
    end_row: int
    path: Path


class Archive:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def topic_folder(self, topic: str) -> Path:
        cell, *rest = map(safe_name, topic.rstrip("/").split("/"))
        return self.folder / cell / "@".join(rest)

    def streams(self) -> list[Stream]:
        streams = []
        for path in sorted(self.folder.glob("*/*/_stream.json")):
            entry = json.loads(path.read_text(encoding="utf-8"))
            if entry["version"] > VERSION:
                raise UserError(f"{path} was written by a newer calorbus. Upgrade this one to open it.")
            streams.append(Stream.from_plain(entry["stream"]))
        return streams

    def declare(self, stream: Stream) -> None:
        text = json.dumps({"version": VERSION, "stream": stream.to_plain()}, indent=1, ensure_ascii=False)
        with replacing(self.topic_folder(stream.topic) / "_stream.json") as scratch:
            scratch.write_text(text, encoding="utf-8")

    def pieces(self, topic: str) -> list[Piece]:
        """The topic's files in order, without any that a merged file has replaced."""
        pieces: list[Piece] = []
        for piece in self._files(topic):
            if not pieces or piece.end_row > pieces[-1].end_row:
                pieces.append(piece)
        return pieces

    def _files(self, topic: str) -> list[Piece]:
        named = ((_FILE_NAME.fullmatch(path.name), path) for path in self.topic_folder(topic).glob("*.parquet"))
        files = [Piece(int(match[1]), int(match[2]), path) for match, path in named if match]
        return sorted(files, key=lambda piece: (piece.first_row, -piece.end_row))

    def end_row(self, topic: str) -> int:
        pieces = self.pieces(topic)
        return pieces[-1].end_row if pieces else 0

    def read(self, topic: str, from_row: int) -> Block | None:
        """Some rows from `from_row` on; they start later where rows are missing."""
        try:
            return self._read(topic, from_row)
        except FileNotFoundError:  # merged away since the listing
            return self._read(topic, from_row)

    def _read(self, topic: str, from_row: int) -> Block | None:
        piece = next((piece for piece in self.pieces(topic) if piece.end_row > from_row), None)
        if piece is None:
            return None
        import pyarrow.parquet as pq

        with pq.ParquetFile(piece.path, page_checksum_verification=True) as file:
            first_row = piece.first_row
            for group in range(file.num_row_groups):
                length = file.metadata.row_group(group).num_rows
                if first_row + length > from_row:
                    rows = from_arrow(file.read_row_group(group, use_threads=False))
                    return Block(topic, first_row, rows).since(from_row)
                first_row += length
        raise OSError(f"{piece.path} holds fewer rows than its name says")

    def append(self, block: Block) -> None:
        """Store a block, merged with the small files before it, so that each file is over twice the next."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        width = 1 + len(block.rows.columns)
        table, first_row = to_arrow(block.rows), block.first_row
        for piece in reversed(self.pieces(block.topic)):
            length = piece.end_row - piece.first_row
            if piece.end_row != first_row or length > 2 * len(table) or (length + len(table)) * width > FILE_VALUES:
                break
            with pq.ParquetFile(piece.path, page_checksum_verification=True) as file:
                earlier = file.read(use_threads=False)
            if earlier.schema != table.schema:
                break
            table, first_row = pa.concat_tables([earlier, table]), piece.first_row
        with replacing(self.topic_folder(block.topic) / f"{first_row:012d}-{block.end_row:012d}.parquet") as scratch:
            pq.write_table(
                table.replace_schema_metadata({"calorbus_archive_version": str(VERSION), "topic": block.topic}),
                scratch,
                row_group_size=max(1, _GROUP_VALUES // width),
                compression="zstd",
                use_dictionary=[field.name for field in table.schema if field.type == pa.string()],
                column_encoding={"time": "DELTA_BINARY_PACKED"},
                write_statistics=["time"],
                write_page_checksum=True,
            )
        for replaced in set(self._files(block.topic)) - set(self.pieces(block.topic)):
            with contextlib.suppress(PermissionError):  # open in a reader, on Windows: the next append retries
                replaced.path.unlink()


def to_arrow(rows: Rows) -> pa.Table:
    import pyarrow as pa

    columns = {
        name: pa.array(column, type=pa.string() if column.dtype == object else None)
        for name, column in rows.columns.items()
    }
    return pa.table({"time": pa.array(rows.time_ns, type=pa.timestamp("ns", "UTC")), **columns})


def from_arrow(table: pa.Table) -> Rows:
    columns = {name: table[name].to_numpy() for name in table.column_names if name != "time"}
    return Rows(table["time"].cast("int64").to_numpy(), columns)
