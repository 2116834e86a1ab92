"""A finished data folder that is held in memory, so that the folder itself can go."""

import io
from pathlib import Path
from typing import NamedTuple, cast

from calorbus.api import Stream
from calorbus.bus.archive import Archive, Piece
from calorbus.bus.store import Store
from calorbus.bus.streams import current


class HeldStore(Store):
    """Holds the Parquet files as they are, which takes a fraction of the memory that their rows would."""

    def __init__(self, data_dir: Path) -> None:
        with Store(data_dir) as store:
            for topic in store.journalled_topics():
                for block in store.blocks(topic, store.archive.end_row(topic)):
                    store.archive.append(block)
            self.archive, self._journal = _HeldArchive(store.archive), None


class _HeldFile(NamedTuple):
    """As much of a path as the archive's readers use."""

    stem: str
    data: bytes

    def open(self, _mode: str) -> io.BytesIO:
        return io.BytesIO(self.data)


class _HeldArchive(Archive):
    def __init__(self, archive: Archive) -> None:
        super().__init__(archive.folder)
        self._streams = archive.streams()
        pieces = {stream.topic: archive.pieces(stream.topic) for stream in self._streams}
        paths = {piece.path for own in pieces.values() for piece in own}  # revisions may share a file
        files = {path: cast(Path, _HeldFile(path.stem, path.read_bytes())) for path in paths}
        self._pieces = {topic: [p._replace(path=files[p.path]) for p in own] for topic, own in pieces.items()}

    def streams(self) -> list[Stream]:
        return list(self._streams)

    def newest_streams(self, cell: str | None = None) -> list[Stream]:
        return current(stream for stream in self._streams if cell in (None, stream.cell))

    def pieces(self, topic: str) -> list[Piece]:
        return self._pieces.get(topic, [])

    def gaps(self, topic: str, *, check_files: bool = False) -> list[range]:
        return super().gaps(topic)
