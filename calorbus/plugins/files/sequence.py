"""Files one after another as one run of rows: a file that grows, is replaced or is rotated, or a folder of them."""

import contextlib
import copy
import errno
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from calorbus.api import Rows, UserError
from calorbus.plugins.files import repeats
from calorbus.plugins.files.columns import Recognition
from calorbus.plugins.files.entry import Entry
from calorbus.plugins.files.listing import Listing, Stamp, stamp
from calorbus.plugins.files.pacing import Pacing
from calorbus.plugins.files.problems import UNDATED, NotData, Note, Notes, NotReady, Replaced
from calorbus.plugins.files.reader import HEAD_ROWS, FilePreview, Reader, Step, fingerprints
from calorbus.plugins.files.settings import FileSettings
from calorbus.plugins.files.time.parse import NO_TIME

_MORE_THAN_LONE_ROWS = 4
_WRITER_GONE_S = 3600.0
"""A writer that flushes whole blocks can leave half a line for many minutes."""


class _Waiting(NamedTuple):
    name: str
    preview: FilePreview


class FileSequence:
    """The rows of all the files that a source's `path` stands for, each row once."""

    def __init__(self, settings: FileSettings, entries: list[Entry], *, final: bool) -> None:
        """`entries` is moved on in place. The last is the file that is being read."""
        self._settings, self._entries, self._final = settings, entries, final
        self._listing = Listing(settings.path)
        self._open: tuple[Entry, Stamp, Reader] | None = None
        self._previews: dict[str, tuple[Stamp, FilePreview | Exception]] = {}
        self._files_ahead, self._pacing = 0, Pacing(settings.look_interval_s)
        self.notes: list[Note] = []

    def fields(self) -> dict[str, Recognition | None]:
        """Of the files that have been read and of those that wait, each with how it was last recognised."""
        known: list[Entry | FilePreview | Reader] = [*self._entries]
        # Once there are rows, a faulty file is reported when its turn comes, and does not hold up those before it.
        with contextlib.suppress(*((UserError, NotReady, OSError) if self._entries else ())):
            known += [each.preview for each in self._waiting()]
        if self._entries and (name := self._entries[-1].name):
            with contextlib.suppress(OSError, NotReady):  # the settings may have changed since
                known.append(self._reader(self._entries[-1], name))
        return {name: each.recognised.get(name) for each in known for name in each.fields}

    def read(self) -> Step:
        """The next rows; `at_end` only when no file has more."""
        entry = self._entries[-1] if self._entries else None
        step = self._read(entry) if entry and self._is_due(entry) else Step(Rows(), True, 1.0)
        if step.at_end and not len(step.rows):
            if changed := self._changed():
                self._entries.append(self._entries.pop(changed[0]))
            elif waiting := self._waiting():
                # A later file shows that this one is finished, so its last line counts even without a break.
                if (step := self._read(entry, is_superseded=True) if entry else step).at_end and not len(step.rows):
                    self._begin(waiting[0])
                    self._files_ahead, step = len(waiting) - 1, Step(Rows(), False, 0.0)
            else:
                self._check_present()
                return Step(step.rows, True, 1.0)
        behind = len(self._entries) - 1
        return Step(step.rows, False, (behind + step.progress) / (behind + 1 + self._files_ahead))

    def _is_due(self, entry: Entry) -> bool:
        if self._final or entry.name is None:
            return True
        return self._pacing.is_due(self._listing.root / entry.name, entry.read_to_end_at)

    def _check_present(self) -> None:
        """To wait in silence for a folder that has gone would look like a test that has ended."""
        if not self._final and not self._listing.root.is_dir():
            raise FileNotFoundError(errno.ENOENT, "gone", str(self._listing.root))

    @property
    def latest_ns(self) -> int | None:
        """The latest time of any row that has been read."""
        return max((max(entry.latest_ns, entry.first_ns) for entry in self._entries), default=None)

    def _tell(self, name: str, notes: list[Note]) -> None:
        self.notes += [note._replace(message=f"{name}: {note.message}") for note in notes]

    def _reader(self, entry: Entry, name: str) -> Reader:
        path = self._listing.root / name
        opened, opened_stamp, reader = self._open or (None, None, None)
        now = stamp(path)
        is_current = reader is not None and not reader.is_outdated and (reader.sees_growth or opened_stamp == now)
        if opened is not entry or reader is None or not is_current:
            reader = Reader(path, self._settings, final=self._final, earlier=entry.state, resumes=True)
        self._open = (entry, now, reader)
        return reader

    def _read(self, entry: Entry, *, is_superseded: bool = False) -> Step:
        if (name := entry.name) is None:
            return Step(Rows(), True, 1.0)
        notes = Notes(entry.state["faults"])
        try:
            reader, has_ended = self._reader(entry, name), is_superseded or entry.rotated
            may_grow = self._final and not has_ended and self._may_grow(name)
            step = reader.read(entry.state, notes, final=self._final or has_ended, may_grow=may_grow)
        except (Replaced, FileNotFoundError, NotReady, UserError) as fault:
            self._open = None
            return self._after_loss(entry, name, fault)
        assert self._open is not None
        entry.read_to_end_at = self._open[1] if step.at_end else None
        entry.fields, entry.recognised = reader.fields, reader.recognised
        if len(step.rows):
            entry.head_prints = (entry.head_prints + fingerprints(step.rows[:HEAD_ROWS]))[:HEAD_ROWS]
            step = step._replace(rows=self._unseen(entry, step.rows, notes))
        self._tell(name, notes.take())
        return step

    def _may_grow(self, name: str) -> bool:
        """Whether a file that is read to its end for now may still have a writer."""
        has_successor = any(isinstance(preview, FilePreview) for _, preview in self._previews.values())
        idle_s = time.time() - (self._listing.root / name).stat().st_mtime
        return self._settings.follow and not has_successor and idle_s < _WRITER_GONE_S

    def _after_loss(self, entry: Entry, name: str, fault: Exception) -> Step:
        """The file is not as it was. If it has only been renamed, its last rows are there."""
        grown = not isinstance(fault, Replaced | FileNotFoundError) and self._holds(name, entry)
        if not grown and (moved := next((n for n in self._listing.beside(name) if self._holds(n, entry)), None)):
            self._tell(name, [Note("info", f"It has become {moved}, which is read to its end.", "file_rotated")])
            entry.name, entry.rotated = moved, True
            return Step(Rows(), False, 1.0)
        if isinstance(fault, Replaced):
            entry.name, entry.replaced_name = None, name
        elif not isinstance(fault, FileNotFoundError) or (self._listing.single and name in self._listing.names()):
            raise fault
        return Step(Rows(), True, 1.0)

    def _holds(self, name: str, entry: Entry) -> bool:
        """Whether a file has what was last read for this entry, in the same place."""
        try:
            reader = Reader(self._listing.root / name, self._settings, final=True, earlier=entry.state, resumes=True)
            return bool(entry.state["place"]) and reader.holds(entry.state)
        except (UserError, NotReady, FileNotFoundError):
            return False

    def _unseen(self, entry: Entry, rows: Rows, notes: Notes) -> Rows:
        """Without the rows that an earlier file has given."""
        first, last, ties = entry.span
        earliest, latest = int(rows.time_ns.min()), max(last, int(rows.time_ns.max()))
        ties = ties * (latest == last) + int((rows.time_ns == latest).sum())
        entry.span = [earliest if first == NO_TIME else min(first, earliest), latest, ties]
        entry.reached_ns = int(rows.time_ns[-_MORE_THAN_LONE_ROWS:].min())
        seen = np.zeros(len(rows), dtype=bool)
        passed = entry.row_count
        entry.row_count = passed + len(rows)
        for start, end in entry.repeated_rows:
            seen[max(start - passed, 0) : max(end - passed, 0)] = True
        for span in entry.repeated_spans:
            at_end = np.flatnonzero(rows.time_ns == span[1])[: span[2]]
            seen |= (rows.time_ns >= span[0]) & (rows.time_ns < span[1])
            seen[at_end], span[2] = True, span[2] - len(at_end)
        if entry.marks:
            repeats.add_marks(entry.marks, rows, repeats.KEPT_MARKS)
        if seen.any() and not entry.is_exported_again:
            notes.once(
                "warning", "It overlaps an earlier file. The rows that it repeats were left out.", "file_overlap"
            )
        rows = rows[~seen] if seen.any() else rows
        reached_ns = (other.reached_ns for other in self._entries if other is not entry)
        if len(rows) and any(rows.time_ns[0] < time_ns for time_ns in reached_ns):
            message = "It has rows older than some already read: it came late, or a clock was wrong. They are stored."
            notes.once("warning", message, "late_rows")
        return rows

    def _find_repeats(self, entry: Entry, reader: Reader, twin: Entry | None) -> None:
        """Compare a new file with each earlier one that has rows of the same times."""

        def new_rows() -> Iterator[Rows]:
            return reader.look_ahead(entry.state, final=self._final)

        if entry.dated:
            others = [other for other in self._entries if entry.first_ns <= other.latest_ns or other is twin]
        else:  # its times come from the file before, so only another export of the same test can share them
            others = [other for other in self._entries if twin and other.head_prints[:1] == twin.head_prints[:1]]
        if any(other.earliest_ns > entry.first_ns for other in others):
            last_ns = max((int(rows.time_ns.max()) for rows in new_rows()), default=entry.first_ns)
            others = [other for other in others if other.earliest_ns <= last_ns]
        for other in others:
            if marks := self._fresh_marks(other) or other.marks:
                entry.repeated_rows = repeats.joined(entry.repeated_rows + repeats.find_repeats(marks, new_rows()))
            else:
                entry.repeated_spans.append(list(other.span))

    def _fresh_marks(self, entry: Entry) -> repeats.Marks | None:
        """Many more marks than the position can hold, if the file is still as it was read."""
        if not entry.name or not self._holds(entry.name, entry):
            return None
        path, marks = self._listing.root / entry.name, repeats.no_marks()
        reader = Reader(path, self._settings, final=True, earlier=entry.state, resumes=True)
        state = reader.begin(self._start(reader, first=entry.is_first_file), entry.timeline_before)
        stored = entry.row_count if entry.marks else sys.maxsize
        for rows in reader.look_ahead(state, final=True):
            repeats.add_marks(marks, rows[: stored - marks["count"]], repeats.FINE_MARKS)
        return marks

    def _changed(self) -> list[int]:
        """The entries of earlier files that have been written to since."""
        changed = []
        for at, entry in enumerate(self._entries[:-1]):
            with contextlib.suppress(FileNotFoundError):
                if (
                    entry.name
                    and not self._listing.single
                    and stamp(self._listing.root / entry.name) != entry.read_to_end_at
                ):
                    changed.append(at)
        return changed

    def _waiting(self) -> list[_Waiting]:
        """The files that have not been begun: by their first times, or by name unless all say when they began."""
        begun = {entry.name for entry in self._entries}
        found = {name: self._preview(name) for name in self._listing.names() if name not in begun}
        waiting = [_Waiting(name, preview) for name, preview in found.items() if isinstance(preview, FilePreview)]
        if not waiting and not self._entries:
            faults = [each for each in found.values() if isinstance(each, Exception)]
            empty = (NotReady if self._listing.root.is_dir() else UserError)(
                f"{self._settings.path} holds no files. Check the path."
            )
            raise max(faults, key=lambda fault: isinstance(fault, NotReady), default=empty)
        dated = all(each.preview.dated for each in waiting)
        return sorted(waiting, key=lambda each: each.preview.first_ns) if dated else waiting

    def _preview(self, name: str) -> FilePreview | Exception:
        now = stamp(self._listing.root / name)
        if name not in self._previews or self._previews[name][0] != now:
            try:
                reader = self._new_reader(name)
                self._previews[name] = (now, reader.preview(self._start(reader, first=True), final=self._final))
            except (NotData, NotReady) as fault:
                if self._listing.single:
                    raise
                if name not in self._previews:
                    waits = isinstance(fault, NotReady) and not self._final
                    waiting = Note("info", f"Waiting: {fault}", "file_not_ready")
                    self.notes.append(waiting if waits else Note("warning", f"Left out: {fault}", "file_left_out"))
                self._previews[name] = (now, fault)
        return self._previews[name][1]

    def _new_reader(self, name: str) -> Reader:
        earlier = self._entries[-1].state if self._entries else None
        return Reader(self._listing.root / name, self._settings, final=self._final, earlier=earlier)

    def _start(self, reader: Reader, *, first: bool) -> Any:
        """The `start` setting overrules a file's own only where it can be about no other file."""
        return self._settings.start if not reader.dated or (first and self._listing.single) else None

    def _twin(self, name: str, preview: FilePreview) -> Entry | None:
        """The entry of an earlier export of the same test."""
        present = self._listing.names()
        for entry in reversed(self._entries):
            if _begin_alike(entry, preview) and (entry.name not in present or self._holds(name, entry)):
                return entry
        return None

    def _begin(self, waiting: _Waiting) -> None:
        name, preview = waiting
        reader, twin = self._new_reader(name), self._twin(*waiting)
        latest = max(self._entries, key=lambda entry: entry.latest_ns, default=None)
        timeline = latest.state["timeline"] if latest and not preview.dated else None
        timeline, first = (twin.timeline_before, twin.is_first_file) if twin else (timeline, latest is None)
        entry = Entry(
            name,
            reader.fields,
            preview.dated,
            preview.first_ns,
            is_first_file=first,
            is_exported_again=twin is not None,
            timeline_before=copy.deepcopy(timeline),
            state=reader.begin(self._start(reader, first=first), timeline),
        )
        self._find_repeats(entry, reader, twin)
        if twin:
            entry.state.update(untold=[], faults=dict(twin.state["faults"]))
        else:
            entry.state["untold"] += map(list, self._opening_notes(name, preview))
        for older in self._entries[:-2]:  # the position is stored with every read, so it is kept small
            for kept in filter(None, (older.timeline_before, older.state["timeline"])):
                kept["recent"] = kept["recent"][:0]
            if older.marks:
                repeats.add_marks(older.marks, Rows(), repeats.OLD_MARKS)
        # Of the earlier exports that have been overwritten, the longest stands for all.
        overwritten = [each for each in self._entries if not each.name and _begin_alike(each, preview)]
        longest = max(reversed(overwritten), key=lambda each: each.span[1:], default=None)
        self._entries[:] = [*(each for each in self._entries if each is longest or each not in overwritten), entry]
        self._open = (entry, self._previews.pop(name)[0], reader)

    def _opening_notes(self, name: str, preview: FilePreview) -> list[Note]:
        notes = []
        if any(entry.replaced_name == name for entry in self._entries[-1:]):
            message = "It has been replaced or truncated, and is read again from its top."
            notes.append(Note("warning", message, "file_replaced"))
        if not preview.dated and self._entries:
            message = "It does not say when it began, so its time goes on from the file before."
            notes.append(Note("warning", message, "time_from_file_before"))
        elif not preview.dated and self._settings.start is None:
            fix = "To line it up with other instruments, give start = 2025-01-31T09:30:00 (option --start)."
            message = f"It does not say when it began, so time is counted from 1970-01-01. {fix}"
            notes.append(Note("warning", message, UNDATED))
        return notes


def _begin_alike(entry: Entry, preview: FilePreview) -> bool:
    """Whether two files have the same first rows, as exports of one test do."""
    shared = min(len(entry.head_prints), len(preview.head))
    same_values = shared > 0 and entry.head_prints[:shared] == preview.head[:shared]
    same_start = entry.dated == preview.dated and (not preview.dated or entry.first_ns == preview.first_ns)
    return same_values and same_start
