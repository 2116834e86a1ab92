"""Blocks and checkpoints in SQLite. It is the hub's journal and each publisher's spool."""

import sqlite3
import threading
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from calorbus.bus.files import set_aside
from calorbus.errors import UserError

VERSION = 1
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE blocks (
        id INTEGER PRIMARY KEY AUTOINCREMENT, topic TEXT, first_row INTEGER, end_row INTEGER, payload BLOB);
    CREATE TABLE notes (key TEXT PRIMARY KEY, value BLOB);
    PRAGMA user_version = {VERSION};
    COMMIT;
"""


class Entry(NamedTuple):
    topic: str
    first_row: int
    end_row: int
    payload: bytes


class Journal:
    """An append-only log with one writing process and any number of reading ones.

    The index by topic is kept in memory: on disk, every commit would rewrite one page for each topic.
    """

    def __init__(self, path: Path, *, writable: bool = True) -> None:
        self.path = path
        self.damaged: Path | None = None
        """Where an unreadable file that was found at `path` now is."""
        self._lock = threading.Lock()
        try:
            self._open(writable)
        except sqlite3.DatabaseError as error:
            self._db.close()
            if not writable or error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                raise
            self.damaged = set_aside(path)
            for companion in path.parent.glob(f"{path.name}-*"):
                set_aside(companion)
            self._open(writable)

    def _open(self, writable: bool) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._db = sqlite3.connect(self.path, timeout=30, check_same_thread=False)
        self._ends: dict[str, array[int]] = {}
        self._ids: dict[str, array[int]] = {}
        self._last_id = 0
        version = self._db.execute("PRAGMA user_version").fetchone()[0]
        if version > VERSION:
            raise UserError(f"{self.path} was written by a newer calorbus. Upgrade this one to open it.")
        if writable:
            self._db.executescript(
                "PRAGMA page_size = 16384; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL;"
                "PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF; PRAGMA journal_size_limit = 33554432;"
            )
            if version == 0:
                self._db.executescript(_SCHEMA)
            elif self._db.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
                corrupt = sqlite3.DatabaseError("the file fails its integrity check")
                corrupt.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
                raise corrupt
        self.refresh()

    def refresh(self) -> None:
        """Index the blocks that were appended since the last look."""
        with self._lock:
            if not self._last_id and not self._db.execute("PRAGMA user_version").fetchone()[0]:
                return  # the writer has yet to create the tables
            query = "SELECT id, topic, end_row FROM blocks WHERE id > ? ORDER BY id"
            for block_id, topic, end_row in self._db.execute(query, (self._last_id,)):
                if topic not in self._ends:
                    self._ids[topic], self._ends[topic] = array("q"), array("q")
                self._ids[topic].append(block_id)
                self._ends[topic].append(end_row)
                self._last_id = block_id

    def end_row(self, topic: str) -> int:
        ends = self._ends.get(topic)
        return ends[-1] if ends else 0

    def append(self, entries: Iterable[Entry], notes: Mapping[str, bytes] | None = None) -> None:
        """Store blocks and notes together: all of them reach the disk, or none."""
        with self._lock, self._db:
            self._db.executemany("INSERT INTO blocks VALUES (NULL, ?, ?, ?, ?)", entries)
            self._db.executemany("INSERT OR REPLACE INTO notes VALUES (?, ?)", (notes or {}).items())
        self.refresh()

    def read(self, topic: str, from_row: int, max_bytes: int) -> list[Entry]:
        """The blocks that end after `from_row`, stopping once they hold `max_bytes`."""
        entries = []
        query = "SELECT topic, first_row, end_row, payload FROM blocks WHERE id = ?"
        with self._lock:
            ids = self._ids.get(topic, ())
            for position in range(bisect_right(self._ends.get(topic, ()), from_row), len(ids)):
                if found := self._db.execute(query, (ids[position],)).fetchone():  # else trimmed by the writer
                    entries.append(Entry(*found))
                    max_bytes -= len(found[3])
                    if max_bytes <= 0:
                        break
        return entries

    def notes(self, prefix: str) -> dict[str, bytes]:
        """The notes whose keys start with `prefix`, by the rest of their keys."""
        query = "SELECT key, value FROM notes WHERE substr(key, 1, ?) = ?"
        with self._lock:
            return {key[len(prefix) :]: value for key, value in self._db.execute(query, (len(prefix), prefix))}

    def trim(self, topic: str, end_row: int) -> None:
        """Delete blocks up to `end_row`. A topic's last block stays: it says where the numbering is."""
        with self._lock:
            ends = self._ends.get(topic, ())
            if (count := min(bisect_right(ends, end_row), len(ends) - 1)) > 0:
                with self._db:
                    self._db.executemany("DELETE FROM blocks WHERE id = ?", zip(self._ids[topic][:count]))
                del self._ids[topic][:count], self._ends[topic][:count]

    def shrink(self) -> None:
        """Give the space of trimmed blocks back to the disk."""
        with self._lock:
            self._db.executescript("PRAGMA incremental_vacuum")

    def close(self) -> None:
        with self._lock:
            self._db.close()
