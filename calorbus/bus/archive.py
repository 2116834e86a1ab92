"""The Parquet archive: a folder per topic, with its catalogue entry and files named by row numbers."""

from __future__ import annotations

import contextlib
import json
import os
import re
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from calorbus.bus.files import move, replacing, safe_name, set_aside
from calorbus.bus.rows import Block, Column, Rows, run_starts
from calorbus.bus.streams import SHARES, WITHDRAWN, Stream, without_revision
from calorbus.errors import UserError

if TYPE_CHECKING:
    import pyarrow as pa
    import pyarrow.parquet as pq

VERSION = 2
"""The highest format of a catalogue entry that can be read. Each is written in the lowest that describes it."""
_PARQUET_VERSION = 1
FILE_VALUES = 4_000_000
"""Small files are merged until they hold about this many values, which bounds both file count and memory."""
_GROUP_VALUES = 400_000
_FILE_NAME = re.compile(r"(\d+)-(\d+)\.parquet")
_ENTRY, _SUPERSEDED = "_stream.json", ".superseded"


class DamagedFile(UserError):
    """A Parquet file that cannot be read, or fails its checksums."""

    def __init__(self, path: Path) -> None:
        fix = "Restore it from a backup, or move it away to go on without its rows"
        if _hidden(path).exists():
            fix = "Move it away; the next `calorbus run` brings back its spare copy"
        super().__init__(f"{path} is damaged. {fix}.")
        self.path = path


class Piece(NamedTuple):
    """A file, and the rows that it gives. A revision that shares the file may not use its last rows."""

    first_row: int
    end_row: int
    path: Path


class Archive:
    """The folder `archive`. One process appends to a topic; any process may read."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._shared: dict[str, list[Piece]] = {}
        """What each topic has from earlier revisions. Those get no more rows, so this is looked up once."""

    def topic_folder(self, topic: str) -> Path:
        """Where the topic's files are."""
        cell, *rest = map(safe_name, topic.rstrip("/").split("/"))
        return self.folder / cell / "@".join(rest)

    def streams(self) -> list[Stream]:
        """The catalogue, every revision included."""
        return [stream for path in sorted(self.folder.glob(f"*/*/{_ENTRY}")) if (stream := _read_entry(path))]

    def stream(self, topic: str) -> Stream | None:
        """One topic's catalogue entry, if it has one."""
        return _read_entry(self.topic_folder(topic) / _ENTRY)

    def newest_streams(self, cell: str | None = None) -> list[Stream]:
        """The newest revision of every stream, or of one cell's. Older ones are not read."""
        return [stream for _, stream in self._newest_entries(cell) if stream]

    def _newest_entries(self, cell: str | None = None) -> Iterator[tuple[Path, Stream | None]]:
        """Each stream's folders from the newest revision back, up to the first with an entry that can be read."""
        for cell_folder in sorted(self.folder.glob("*")) if cell is None else [self.folder / safe_name(cell)]:
            revisions: dict[str, dict[int, str]] = {}
            for name in _names_in(cell_folder):
                series, _, number = name.rpartition("@")
                series, number = (series, number) if number.isdecimal() else (name, "1")
                revisions.setdefault(series, {})[int(number)] = name
            for _, names in sorted(revisions.items()):
                for revision in sorted(names, reverse=True):
                    folder = cell_folder / names[revision]
                    stream = _read_entry(folder / _ENTRY)
                    yield folder, stream
                    if stream:
                        break

    def repair(self) -> list[str]:
        """Set aside the newest revisions' plainly torn files, and say which. Other damage shows when it is read."""
        notices: list[str] = []
        for folder, stream in self._newest_entries():
            notices += map(self.set_aside, _torn_files(folder, stream))
            if any(name.endswith(_SUPERSEDED) for name in _names_in(folder)):
                _bring_back(folder)  # a file may have been moved away
        return notices

    def has_torn_files(self) -> bool:
        """Whether `repair` would set any aside."""
        return any(_torn_files(folder, stream) for folder, stream in self._newest_entries())

    def set_aside(self, path: Path) -> str:
        """Put a damaged file out of use, bring back its spare or any that it was merged from, and say so."""
        with contextlib.suppress(FileNotFoundError):  # another process found it first
            set_aside(path)
        self._shared.clear()
        _bring_back(path.parent)
        self._retire_merged(path.parent)
        if path.exists():
            return f"{path} was damaged and is set aside. Its spare copy has taken its place."
        return f"{path} was damaged and is set aside. What the journal no longer holds of it needs your backup."

    def keep_spare(self, topic: str) -> None:
        """Copy the newest file, so that the journal need not keep its rows. The next append deletes the copy."""
        for piece in self._own_pieces(topic)[-1:]:
            with _opened(piece) as file:  # once the journal is trimmed, damage could not be undone
                for group in range(file.metadata.num_row_groups):
                    file.read_row_group(group, use_threads=False)
            with replacing(_hidden(piece.path)) as scratch:
                shutil.copyfile(piece.path, scratch)
            for merged in set(piece.path.parent.glob(f".*{_SUPERSEDED}")) - {_hidden(piece.path)}:
                with contextlib.suppress(PermissionError):
                    merged.unlink()

    def gaps(self, topic: str, *, check_files: bool = False) -> list[range]:
        """The rows before the archive's end that no file has. With `check_files`, a torn file has none."""
        gaps, row = [], 0
        for piece in self.pieces(topic):
            is_torn = check_files and not _has_both_ends(piece.path)
            gaps.append(range(row, piece.end_row if is_torn else piece.first_row))
            row = piece.end_row
        return [gap for gap in gaps if gap]

    def declare(self, stream: Stream) -> None:
        """Write the stream's catalogue entry."""
        text = json.dumps({"version": _version_of(stream), "stream": stream.to_plain()}, indent=1, ensure_ascii=False)
        with replacing(self.topic_folder(stream.topic) / _ENTRY) as scratch:
            scratch.write_text(text, encoding="utf-8")

    def pieces(self, topic: str) -> list[Piece]:
        """The topic's files in order, those that it shares included, without any that a merged file has replaced."""
        own = self._own_pieces(topic)
        return own if topic == without_revision(topic) else _pieces([*own, *self._shared_pieces(topic)])

    def _own_pieces(self, topic: str) -> list[Piece]:
        return _pieces(_files(self.topic_folder(topic)))

    def _shared_pieces(self, topic: str) -> list[Piece]:
        chain, earliest = [], topic
        while earliest not in self._shared and (stream := self.stream(earliest)):
            shares = stream.provenance.get(SHARES, {})
            if not (shares.get("rows") and 0 < shares["revision"] < stream.revision):
                self._shared[earliest] = []
                break
            base = replace(stream, revision=shares["revision"]).topic
            chain.append((earliest, base, shares["rows"]))
            earliest = base
        for sharer, base, rows in reversed(chain):
            pieces = _pieces([*self._own_pieces(base), *self._shared.get(base, ())])
            self._shared[sharer] = [p._replace(end_row=min(p.end_row, rows)) for p in pieces if p.first_row < rows]
        return self._shared.get(topic, [])

    def adopt_shared(self, topic: str) -> None:
        """Bring the rows that the topic shares into its own folder. Earlier revisions lose the files that move."""
        folder = self.topic_folder(topic)
        shared = [piece for piece in self.pieces(topic) if piece.path.parent != folder]
        for piece in shared:
            if piece.path.name == _file_name(piece.first_row, piece.end_row):
                move(piece.path, folder / piece.path.name)
            else:
                with _opened(piece) as file:
                    table = file.read(use_threads=False)
                self._add(topic, piece.first_row, table.slice(0, piece.end_row - piece.first_row))
        if shared:
            self._shared.clear()
            self.keep_spare(topic)

    def end_row(self, topic: str) -> int:
        """The number of the row after the last that is archived."""
        pieces = self.pieces(topic)
        return pieces[-1].end_row if pieces else 0

    def read(self, topic: str, from_row: int) -> Block | None:
        """Some rows from `from_row` on; they start later where rows are missing."""
        try:
            return self._read(topic, from_row)
        except FileNotFoundError:  # merged away since the listing
            self._shared.clear()
            return self._read(topic, from_row)

    def _read(self, topic: str, from_row: int) -> Block | None:
        piece = next((piece for piece in self.pieces(topic) if piece.end_row > from_row), None)
        if piece is None:
            return None
        with _opened(piece) as file:
            first_row, group = piece.first_row, 0
            while first_row + file.metadata.row_group(group).num_rows <= from_row:
                first_row, group = first_row + file.metadata.row_group(group).num_rows, group + 1
            rows = from_arrow(file.read_row_group(group, use_threads=False))
        return Block(topic, first_row, rows[: piece.end_row - first_row]).since(from_row)

    def append(self, block: Block, most_values: int | None = None) -> None:
        """Store a block, merged with the small files before it, so that each file is over twice the next.

        A merged file has at most `most_values`, by default `FILE_VALUES`.
        """
        self._add(block.topic, block.first_row, to_arrow(block.rows), most_values)

    def _add(self, topic: str, first_row: int, table: pa.Table, most_values: int | None = None) -> None:
        import pyarrow as pa

        most_rows = (most_values or FILE_VALUES) // table.num_columns
        for piece in reversed([piece for piece in self._own_pieces(topic) if piece.first_row < first_row]):
            length = piece.end_row - piece.first_row
            if piece.end_row != first_row or length > 2 * len(table) or length + len(table) > most_rows:
                break
            with _opened(piece) as file:
                earlier = file.read(use_threads=False)
            if earlier.schema != table.schema:
                break
            table, first_row = pa.concat_tables([earlier, table]), piece.first_row
        self._write(topic, first_row, table)
        for superseded in self.topic_folder(topic).glob(f".*{_SUPERSEDED}"):
            with contextlib.suppress(PermissionError):  # open in a reader, on Windows: the next append retries
                superseded.unlink()
        self._retire_merged(self.topic_folder(topic))

    def _write(self, topic: str, first_row: int, table: pa.Table) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        numeric = [field for field in table.schema if field.type != pa.string()]
        # Readings have few digits, so whole values repeat. Results use every digit, and only their high bytes do.
        is_derived = (stream := self.stream(topic)) is not None and stream.revision > 0
        floats = "BYTE_STREAM_SPLIT" if is_derived else "PLAIN"
        with replacing(self.topic_folder(topic) / _file_name(first_row, first_row + len(table))) as scratch:
            pq.write_table(
                table.replace_schema_metadata({"calorbus_archive_version": str(_PARQUET_VERSION), "topic": topic}),
                scratch,
                row_group_size=max(1, _GROUP_VALUES // table.num_columns),
                compression="zstd",
                use_dictionary=[field.name for field in table.schema if field not in numeric],
                column_encoding={f.name: floats if f.type == pa.float64() else "DELTA_BINARY_PACKED" for f in numeric},
                write_statistics=["time"],
                write_page_checksum=True,
            )

    def _retire_merged(self, folder: Path) -> None:
        """Hide the files that went into a larger one. They are deleted at the next append, once that has lasted."""
        files = _files(folder)
        for merged in set(files) - set(_pieces(files)):
            with contextlib.suppress(PermissionError):  # open in a reader, on Windows: the next append retries
                merged.path.replace(_hidden(merged.path))


def _file_name(first_row: int, end_row: int) -> str:
    return f"{first_row:012d}-{end_row:012d}.parquet"


def _hidden(path: Path) -> Path:
    return path.with_name(f".{path.name}{_SUPERSEDED}")


def _bring_back(folder: Path) -> None:
    """Put to use the hidden files whose rows no other file has."""
    pieces = _files(folder)
    for hidden in folder.glob(f".*{_SUPERSEDED}"):
        name = _FILE_NAME.search(hidden.name)
        if name and not any(piece.first_row <= int(name[1]) and int(name[2]) <= piece.end_row for piece in pieces):
            with contextlib.suppress(FileNotFoundError):  # another process was first
                hidden.replace(folder / name[0])


def _names_in(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)  # noqa: PTH208  (several times faster than making a Path of each)
    except (FileNotFoundError, NotADirectoryError):
        return []


def _files(folder: Path) -> list[Piece]:
    matches = map(_FILE_NAME.fullmatch, _names_in(folder))
    return [Piece(int(match[1]), int(match[2]), folder / match[0]) for match in matches if match]


def _pieces(files: list[Piece]) -> list[Piece]:
    pieces: list[Piece] = []
    for piece in sorted(files, key=lambda piece: (piece.first_row, -piece.end_row)):
        if not pieces or piece.end_row > pieces[-1].end_row:
            pieces.append(piece)
    return pieces


def _version_of(stream: Stream) -> int:
    """A reader of format 1 may miss shared rows, show a withdrawn result as empty, and take limits for damage."""
    has_limits = any(field.limits for field in stream.fields)
    return 2 if has_limits or SHARES in stream.provenance or WITHDRAWN in stream.provenance else 1


def _read_entry(path: Path) -> Stream | None:
    try:
        entry = json.loads(path.read_text(encoding="utf-8"))
        if entry["version"] > VERSION:
            raise UserError(f"{path} was written by a newer calorbus. Upgrade this one to open it.")
        return Stream.from_plain(entry["stream"])
    except (ValueError, KeyError, TypeError, FileNotFoundError, NotADirectoryError):
        return None


def _torn_files(folder: Path, stream: Stream | None) -> list[Path]:
    paths = [folder / name for name in _names_in(folder)]
    torn = [path for path in paths if path.suffix == ".parquet" and not _has_both_ends(path)]
    return [folder / _ENTRY, *torn] if stream is None and folder / _ENTRY in paths else torn


def _has_both_ends(path: Path) -> bool:
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        start = file.read(4)
        file.seek(max(path.stat().st_size - 4, 0))
        return start == file.read() == b"PAR1"
    return True


@contextlib.contextmanager
def _opened(piece: Piece) -> Iterator[pq.ParquetFile]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with piece.path.open("rb") as raw:
        try:
            file = pq.ParquetFile(raw, page_checksum_verification=True)
            first_row, end_row = map(int, piece.path.stem.split("-"))
            if file.metadata.num_rows != end_row - first_row:
                raise DamagedFile(piece.path)
            yield file
        except (pa.ArrowInvalid, OSError) as error:
            if getattr(error, "errno", None):  # the system's refusal says nothing against the file
                raise
            raise DamagedFile(piece.path) from error


def to_arrow(rows: Rows) -> pa.Table:
    """Built from buffers: pyarrow's own conversions load pandas where it is installed, at 60 MB a process."""
    import pyarrow as pa

    def numbers(column: Column, kind: pa.DataType) -> pa.Array:
        return pa.Array.from_buffers(kind, len(column), [None, pa.py_buffer(np.ascontiguousarray(column))])

    def texts(column: Column) -> pa.Array:
        starts = run_starts(column)
        encoded = [text.encode() for text in column[starts]]
        offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
        which = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(column)))
        return pa.Array.from_buffers(pa.string(), len(encoded), buffers).take(numbers(which, pa.int64()))

    arrays = [
        texts(column) if column.dtype == object else numbers(column, pa.from_numpy_dtype(column.dtype))
        for column in rows.columns.values()
    ]
    return pa.Table.from_arrays([numbers(rows.time_ns, pa.timestamp("ns", "UTC")), *arrays], ["time", *rows.columns])


def from_arrow(table: pa.Table) -> Rows:
    """The reverse of `to_arrow`."""
    import pyarrow as pa

    def whole(chunks: pa.ChunkedArray) -> pa.Array:
        return chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()  # which would copy even one

    def column(array: pa.Array) -> Column:
        if array.type == pa.string():
            coded = array.dictionary_encode()
            indices: Column = np.from_dlpack(coded.indices)
            return np.array(coded.dictionary.to_pylist(), dtype=object)[indices]
        return np.from_dlpack(array.view(pa.int64()) if pa.types.is_timestamp(array.type) else array)

    columns = {name: column(whole(table[name])) for name in table.column_names}
    return Rows(columns.pop("time"), columns)
