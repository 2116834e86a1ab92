"""The `file` source."""

import contextlib
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

from calorbus.api import Batch, Field, RetryLater, Rows, Source, Stream, UserError
from calorbus.plugins.channels import SensorMap
from calorbus.plugins.files.entry import Entry
from calorbus.plugins.files.problems import NotReady
from calorbus.plugins.files.sensors import raw_name
from calorbus.plugins.files.sequence import FileSequence
from calorbus.plugins.files.settings import FileSettings

_PATIENCE_S = 10.0
"""A file that is locked, or caught in the middle of a write, is no fault until it has been so for this long."""


class FileSource(Source):
    """A cycler's or logger's file, finished or still growing, or a folder of them. The content shows the format."""

    name = "file"
    replays = True
    Settings = FileSettings
    settings: FileSettings

    def __init__(self, settings: FileSettings, source_name: str, *, until_done: bool = False) -> None:
        super().__init__(settings, source_name, until_done=until_done)
        self._final = until_done or not settings.follow
        self._sensors = SensorMap(settings.sensors, settings.cell)
        self._series: FileSequence | None = None
        self._entries: list[Entry] = []
        self._next_look_s = self._busy_s = 0.0
        self._unready_since_s: float | None = None
        self._has_read = False

    @property
    def dated(self) -> bool:
        """Whether the rows read so far have true dates."""
        return self.settings.start is not None or any(entry.dated for entry in self._entries)

    @contextlib.contextmanager
    def _files(self) -> Iterator[FileSequence]:
        if self._series is None:
            self.position = self.position or {"files": [], "faults": {}}
            self._entries = [Entry.from_plain(plain) for plain in self.position["files"]]
            self._series = FileSequence(self.settings, self._entries, final=self._final)
            self._sensors.faults = self.position["faults"]
            self._notice_changed_settings()
        try:
            yield self._series
        except NotReady as fault:
            raise (UserError(str(fault)) if self._final else RetryLater(f"{fault} Waiting for more.")) from None
        except FileNotFoundError as fault:
            if self._entries and not self._final:
                raise RetryLater(f"{fault.filename} has gone. It is read on when it is back.") from None
            raise UserError(f"{fault.filename}: there is no such file. Check the path.") from None
        except OSError as fault:
            path = fault.filename or self.settings.path
            raise RetryLater(f"{path} cannot be read ({fault.strerror}). Another program may have locked it.") from None
        finally:
            self.position["files"] = [entry.to_plain() for entry in self._entries]

    def _notice_changed_settings(self) -> None:
        meaning = self.settings.model_dump_json(exclude={"path", "follow", "poll_s"}, exclude_defaults=True)
        if self._entries and self.position.get("settings", meaning) != meaning:
            self.event(
                "warning",
                "Its settings have changed. Stored rows stay as they were read, and a file that has been begun keeps "
                "its start. To read everything again, give the source a new name.",
                code="source_settings_changed",
            )
            for entry in self._entries:
                entry.marks = None  # the same rows would now have other values
        self.position["settings"] = meaning

    def cells(self) -> list[str]:
        """Its own cells, and those that its sensors name."""
        return list(dict.fromkeys([*self.settings.own_cells, *self._sensors.cells()]))

    def streams(self) -> list[Stream]:
        """One for each cell. This looks at the first rows of the files."""
        with self._files() as series:
            found = series.fields()
        own, recognised = [Field(name) for name in found], {name: how for name, how in found.items() if how}
        fields = {cell: own if cell in self.settings.own_cells else [] for cell in self.cells()}
        fields |= {cell: [*fields[cell], *self._sensors.fields(cell)] for cell in self._sensors.cells()}
        streams = [Stream(cell, self.source_name, tuple({f.name: f for f in fields[cell]}.values())) for cell in fields]
        is_own = self.settings.own_cells.__contains__
        return [
            replace(s, provenance={"recognised": recognised}) if recognised and is_own(s.cell) else s for s in streams
        ]

    def read(self) -> Iterable[Batch]:
        """The next piece, or nothing if it is too early to look again."""
        if (began_s := time.monotonic()) < self._next_look_s:
            return []
        began_cpu_s = time.process_time()
        with self._files() as series:
            try:
                rows, at_end, self.progress = series.read()
            except (NotReady, PermissionError) as fault:
                self._unready_since_s = self._unready_since_s or began_s
                # After a reported lock, a new source must not seem to work while it only waits.
                is_patient = self._has_read or isinstance(fault, NotReady)
                if self._final or not is_patient or began_s - self._unready_since_s > _PATIENCE_S:
                    raise
                self._next_look_s = began_s + self.settings.look_interval_s
                return []
        self._unready_since_s, self._has_read = None, True
        self.finished = at_end and self._final
        # A format that has to be read whole for each look must not take up the machine.
        self._busy_s += time.process_time() - began_cpu_s
        if at_end:
            pause_s = max(self.settings.look_interval_s, min(4 * self._busy_s, 10))
            self._next_look_s, self._busy_s = time.monotonic() + pause_s, 0.0
        # What is said of rows bears their time, so that reading them again gives the same events.
        time_ns = int(rows.time_ns[0]) if len(rows) else series.latest_ns if self._final else None
        for level, message, code in series.notes:
            self.event(level, message, time_ns=time_ns, code=code)
        series.notes.clear()
        return self._batches(rows) if len(rows) else []

    def _batches(self, rows: Rows) -> list[Batch]:
        readings = [rows.columns.pop(raw_name(number)) for number in range(len(self.settings.sensors))]
        columns = {cell: rows.columns if cell in self.settings.own_cells else {} for cell in self.cells()}
        for cell, converted, _ in self._sensors.convert(rows.time_ns, readings, self.event):
            columns[cell] = columns[cell] | converted.columns
        return [Batch(cell, Rows(rows.time_ns, columns[cell])) for cell in columns]
