"""Reads one file, piece by piece, into rows in calorbus's names and units."""

import contextlib
import copy
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calorbus.api import Rows, UserError
from calorbus.delimited.units import Unit
from calorbus.plugins.files import formats, ranges
from calorbus.plugins.files.column_mapping import Values, as_floats
from calorbus.plugins.files.columns import Recognition, choose_columns, recognition
from calorbus.plugins.files.containers import open_table
from calorbus.plugins.files.containers.table import SAMPLE_ROWS, Piece, Request
from calorbus.plugins.files.header import Header, column_fix
from calorbus.plugins.files.problems import Notes, NotReady, Replaced
from calorbus.plugins.files.selection import SelectedTable, check_one_series, may_hold_labels, series_columns
from calorbus.plugins.files.sensors import choose_sensors
from calorbus.plugins.files.settings import FileSettings
from calorbus.plugins.files.sign import check_sign, sign_current
from calorbus.plugins.files.time.assign import Timeline
from calorbus.plugins.files.time.counted import CountedTable
from calorbus.plugins.files.time.parse import NO_TIME, SECOND, Moments, Times
from calorbus.plugins.files.time.setup import Timing
from calorbus.plugins.files.unit_columns import in_one_unit

State = dict[str, Any]
"""Plain data: all that is needed to go on in a file."""

HEAD_ROWS = 32
_BIOLOGIC_REST = 3
_MOST_FIELDS = 2000
_BACK = ("falls", "backwards")


class Step(NamedTuple):
    """The rows of one read. There may be none, also before the end."""

    rows: Rows
    at_end: bool
    progress: float


class FilePreview(NamedTuple):
    """What a file's first rows show."""

    first_ns: int
    dated: bool
    fields: list[str]
    recognised: dict[str, Recognition]
    head: list[int]
    """Fingerprints of the first rows' values: the same for any export of one test."""


class Reader:
    """One file, with the meaning of its columns settled. How far it has been read is kept apart, in a `State`."""

    def __init__(
        self, path: Path, settings: FileSettings, *, final: bool, earlier: State | None = None, resumes: bool = False
    ) -> None:
        """A file without names goes on from the file that was read to the state `earlier`; it `resumes` if it is it."""
        self.path, self._settings = path, settings
        table, sees_growth = open_table(path, settings, final=final)
        if earlier and not any(table.names) and len(table.names) <= len(earlier["names"]) <= len(table.names) + 1:
            table.names, table.units = earlier["names"], earlier["units"]
            table.format = formats.by_names(table.names)
        self._written = {"names": table.names, "units": table.units}
        self._table, begun = table, earlier if resumes else None
        with self._showing_lines():
            if settings.select:
                self._table = SelectedTable(Header(path, table, settings, begun), settings)
            if settings.interval_s:
                self._table = CountedTable(self._table, settings.interval_s)
            self._header = Header(path, self._table, settings, begun)
            self._timing = Timing(self._header, settings, final=final)
            self._sensors = choose_sensors(self._header, self._table, settings.sensors)
            self._choice = choice = choose_columns(self._header, settings)
            self._series = series_columns(self._header, settings, final=final)
        are_labels_settled = len(table.sample) >= SAMPLE_ROWS or not may_hold_labels(self._header)
        self.sees_growth = sees_growth and self._timing.settled and are_labels_settled
        """If not, a new reader is needed when the file changes, as it is while more rows may explain a column."""
        self.is_outdated = False
        """A sensor has begun to read, so a new reader must choose the columns again."""
        self.dated = self._timing.dated
        derived = ["current_A"] * (choice.at_rest or choice.charge_step is not None)
        self.fields = ["test_time_s"] * bool(self._timing.elapsed) + derived + list(choice.fields)
        if len(self.fields) > _MOST_FIELDS:
            raise self._header.error(
                f"it has {len(self.fields):,} fields, and the limit is {_MOST_FIELDS:,}. Split it."
            )
        found = {name: recognition(self._header, name, min(take.units)) for name, take in choice.fields.items()}
        self.recognised = {name: how for name, how in found.items() if how}
        """How each field was found that neither the user nor its column's very name gave."""
        self._request = self._make_request()
        trusted = [at for take in choice.fields.values() if take.vouched for at in take.units]
        self._unit_columns = {
            at: units_at
            for at, units_at in self._header.unit_columns.items()
            if at in self._request.numbers and at not in trusted
        }
        self._request = self._request._replace(texts=[*self._request.texts, *self._unit_columns.values()])

    @contextlib.contextmanager
    def _showing_lines(self) -> Iterator[None]:
        """A refusal is often due to the wrong line being taken for the names, which only the user can see."""
        try:
            yield
        except UserError as refusal:
            raise type(refusal)(f"{refusal} {self._table.excerpt}".strip()) from None

    def _make_request(self) -> Request:
        choice, clocks = self._choice, self._timing.clocks
        mappings = choice.fields | self._sensors | ({"current_A": choice.charge_step} if choice.charge_step else {})
        numbers: dict[int, Unit | None] = {at: self._header.unit(at) for at in choice.temperatures.dormant}
        for at, unit in (each for mapping in mappings.values() for each in mapping.units.items()):
            numbers[at] = unit if unit.quantity else self._header.unit(at)
        numbers |= {at: self._header.unit(at) for clock in clocks if clock.kind == "number" for at in clock.places}
        numbers |= {} if choice.mode is None else {choice.mode: None}
        texts = [at for clock in clocks if clock.kind != "number" for at in clock.places] + choice.states + self._series
        vital = [at for name, each in mappings.items() if name in ("current_A", "voltage_V") for at in each.units]
        return Request(numbers, texts, max(*clocks[0].places, *vital, *choice.states, 0) + 1)

    def begin(self, start: datetime | None, timeline: State | None = None) -> State:
        """The state before the first row. With `timeline`, time goes on from an earlier file."""
        state: State = {**self._written, "place": {}, "faults": {}, "time": {}}
        state["timeline"] = copy.deepcopy(timeline) or vars(Timeline())
        state["kept"] = dict(self._choice.temperatures.places)
        notes = Notes({})
        self._timing.begin(state["time"], start, notes)
        opening = [*self._table.notes, *self._choice.notes, *notes.take()]
        state["untold"] = [["info", self._description(), "file_columns"], *map(list, opening)]
        return state

    def preview(self, start: datetime | None, *, final: bool) -> FilePreview:
        """Try the first rows, and refuse a file that contradicts itself."""
        with self._showing_lines():
            state = self.begin(start)
        notes = Notes(state["faults"])
        request = self._request._replace(final=final, preview=True)
        piece = self._table.read(state["place"], request, notes)
        while not len(rows := self._convert(state, piece, notes)) and not piece.at_end:
            piece = self._table.read(state["place"], request, notes)
        if not len(rows):
            reason = next((f" {note.message}" for note in notes.take()), "")
            reason += " No row may have the value that select asks for." * bool(self._settings.select)
            raise NotReady(f"{self.path} holds no rows that can be read.{reason} {self._table.excerpt}".strip())
        with self._showing_lines():
            ranges.check_ranges(self._header, self._choice.fields, rows)
        if len(piece.lines) > 2 and sum(state["faults"].get(kind, 0) for kind in _BACK) > 0.8 * (len(piece.lines) - 1):
            raise self._header.error("time runs backwards from row to row. Sort the rows with the oldest first.")
        return FilePreview(
            int(rows.time_ns[0]), self.dated, self.fields, self.recognised, fingerprints(rows[:HEAD_ROWS])
        )

    def holds(self, state: State) -> bool:
        """Whether this file has the rows that were last read to reach `state`, in the same place."""
        try:
            self._table.read(dict(state["place"]), self._request._replace(preview=True), Notes({}))
        except Replaced:
            return False
        return True

    def read(self, state: State, notes: Notes, *, final: bool, may_grow: bool = False) -> Step:
        """The next rows. `state` is moved on. `final` and `may_grow` are those of a `Request`."""
        place = dict(state["place"])  # the state stays as it is if the rows are refused
        table_notes = Notes(state["faults"])
        piece = self._table.read(place, self._request._replace(final=final, may_grow=may_grow), table_notes)
        if len(piece.lines) and self._notice_awake(state, piece):
            return Step(Rows(), False, piece.progress)
        for untold in (*state.get("untold", ()), *table_notes.take()):
            notes.tell(*untold)
        for note in self._timing.notes:
            notes.once(*note)
        rows = self._convert(state, piece, notes)
        state.update(place=place, untold=[])
        if "kept" in state:
            self._report_dropped(state["kept"], notes)
            state["kept"] = dict(self._choice.temperatures.places)
        return Step(rows, piece.at_end, piece.progress)

    def look_ahead(self, state: State, *, final: bool) -> Iterator[Rows]:
        """All the rows after `state`, which stays as it is. A fault ends them; the true reading reports it."""
        state, request = copy.deepcopy(state), self._request._replace(final=final)
        with contextlib.suppress(UserError, Replaced):
            while True:
                piece = self._table.read(state["place"], request, Notes({}))
                if len(rows := self._convert(state, piece, Notes({}))):
                    yield rows
                if piece.at_end:
                    return

    def _report_dropped(self, kept: dict[str, list[int]], notes: Notes) -> None:
        """A column that earlier rows, or an earlier release, gave as a temperature may prove to be something else."""
        for name in sorted(kept.keys() - {*self._choice.fields, *self._settings.columns}):
            problem = (
                f"{name} is no longer read from {self._header.labels(kept[name])}, and its stored rows may be wrong"
            )
            notes.tell("warning", f"{problem}. To name its column: {column_fix(name)}.", "temperature_not_used")

    def _notice_awake(self, state: State, piece: Piece) -> bool:
        chosen = self._choice.temperatures
        awake = [at for at in chosen.dormant if chosen.wakes(at, as_floats(piece.columns[at]), self._header.unit(at))]
        if awake:
            state["awake"], self.is_outdated = [*state.get("awake", ()), *awake], True
        return bool(awake)

    def _convert(self, state: State, piece: Piece, notes: Notes) -> Rows:
        if not len(piece.lines):
            return Rows()
        lines, timeline = piece.lines, Timeline(**state["timeline"])

        def report(kind: str, row: int, problem: str) -> None:
            message = f"{self._table.line_word.capitalize()} {lines[row]}: {problem}"
            code = f"time_{kind.replace(' ', '_')}"
            if kind in ("pause", "summer time"):  # each is a gap, or may be one
                notes.tell("warning", message, code)
            elif kind in ("step time", "jitter"):
                notes.once("info", problem.capitalize(), code)
            else:
                notes.fault(kind, message, code)

        piece = piece._replace(columns=piece.columns | self._in_their_units(piece, notes))
        values = {name: take.values(piece.columns) for name, take in (self._choice.fields | self._sensors).items()}
        self._derive(state, values, piece.columns, notes)
        elapsed_ns, wall = self._timing.parse(state["time"], piece.columns, notes)
        written_ns = elapsed_ns if elapsed_ns is not None else wall.time_ns if wall else np.zeros(0, np.int64)
        timed = written_ns != NO_TIME
        if wall is not None and elapsed_ns is not None:
            timed &= self._timing.has_wall(timeline, wall.time_ns, timed)
        for row in np.flatnonzero(~timed).tolist():
            report("no time", row, "there is no time that can be read, so the row was left out.")
        kept = np.flatnonzero(timed)
        series = {at: piece.columns[at] for at in self._series}
        check_one_series(self._header, series, kept, state.setdefault("series", {}))
        if len(kept):
            lines = piece.lines[kept]
            prints = _mix([written_ns, *([wall.time_ns] if wall else []), *values.values()])
            kept = kept[timeline.new_rows(written_ns[kept], prints[kept], report)]
        if not len(kept):
            state["timeline"] = vars(timeline)
            return Rows()
        if len(kept) < len(piece.lines):
            values = {name: column[kept] for name, column in values.items()}
            elapsed_ns = None if elapsed_ns is None else elapsed_ns[kept]
            wall = wall and Moments(wall.time_ns[kept], wall.zoned[kept])
        lines = piece.lines[kept]
        time_ns, elapsed_ns = self._timing.place(state["time"], timeline, elapsed_ns, wall, report)
        state["timeline"] = vars(timeline)
        self._timing.watch_ties(state["time"], time_ns, notes)
        for name, take in self._choice.fields.items():
            values[name] = ranges.without_overloads(name, take, values[name], self._table.line_word, lines, notes)
        if voltage := self._choice.fields.get("voltage_V"):
            ranges.watch_voltage(values["voltage_V"], voltage, notes)
            if "current_A" in values:
                check_sign(values["current_A"], values["voltage_V"], state, notes)
        if elapsed_ns is not None:
            values["test_time_s"] = elapsed_ns / SECOND
        return Rows(time_ns, {name: values[name] for name in (*self.fields, *self._sensors)})

    def _in_their_units(self, piece: Piece, notes: Notes) -> dict[int, Values]:
        """The columns that have a column of units, each in the unit that it began with."""
        header, converted = self._header, {}
        for at, units_at in self._unit_columns.items():
            if unit := header.unit(at):
                converted[at], others = in_one_unit(piece.columns[at], piece.columns[units_at], unit)
                for other, row in others.items():
                    outcome = "left unknown" if np.isnan(converted[at][row]) else "converted"
                    problem = f"{header.label(at)} is in {header.stated[at]}, but has rows in '{other:.20}'"
                    notes.once("warning", f"{problem}. They are {outcome}.", "unit_changes")
        return converted

    def _derive(self, state: State, values: dict[str, Values], columns: dict[int, Any], notes: Notes) -> None:
        choice = self._choice
        if choice.at_rest:
            resting = choice.mode is None or columns[choice.mode] == _BIOLOGIC_REST
            values["current_A"] = np.where(resting, np.zeros(len(next(iter(columns.values())))), np.nan)
        if step := choice.charge_step:
            clock, charge_Ah = self._timing.clocks[0], step.values(columns)
            if clock.kind == "number":
                time_s = as_floats(columns[clock.places[0]]) * (clock.unit_ns / SECOND)
            else:
                time_s = clock.read(columns, state["time"]["day_first"]).time_ns // 1000 / 1e6
            interval_s = np.diff(time_s, prepend=state.get("last_time_s", np.nan))
            state["last_time_s"] = float(time_s[-1])
            current_A = charge_Ah * 3600 / np.where(interval_s > 1e-9, interval_s, np.nan)
            values["current_A"] = np.where(charge_Ah == 0, 0.0, current_A) * self._header.setting("current_A").scale
        if choice.states:
            values["current_A"] = sign_current(values, [columns[at] for at in choice.states], state, notes)

    def _description(self) -> str:
        header, choice, timing = self._header, self._choice, self._timing
        taken = {"test time": timing.elapsed, "clock": timing.wall}
        parts = [f"{what} from {header.labels(clock.places)}" for what, clock in taken.items() if clock]
        for name, take in choice.fields.items():
            if [header.names[at] for at in take.units] != [name]:
                added = [at for at in take.units if at != take.minus]
                less = "" if take.minus is None else f" minus {header.label(take.minus)}"
                parts.append(f"{name} from {'the mean of ' * (len(added) > 1)}{header.labels(added)}{less}")
            if overruled := [
                at for at, unit in take.units.items() if take.vouched and header.unit(at) not in (None, unit)
            ]:
                parts.append(
                    f"{header.label(overruled[0])} is not taken to be in {header.stated[overruled[0]]}, as it says"
                )
        parts += [f"the current's sign from {header.labels(choice.states)}"] * bool(choice.states)
        parts += ["current_A from dq over each interval"] * (choice.charge_step is not None)
        parts += ["no current is recorded, so current_A is 0 at open circuit"] * choice.at_rest
        windows = [] if self._settings.gratings else self._table.gratings
        parts += [f"{g.field} is the peak within {g.window_nm[0]:.2f} to {g.window_nm[1]:.2f} nm" for g in windows]
        used = (*header.taken, *choice.states, *self._unit_columns.values())
        unused = [at for at, name in enumerate(header.names) if name and at not in used]
        if unused and header.format is formats.PLAIN:
            parts.append(f"not read: {header.labels(unused):.300}")
        return f"Read as {self._table.format.name}: {'; '.join(parts)}."


def fingerprints(rows: Rows) -> list[int]:
    """Of the measured values alone, since a file without dates has its times from the files before it."""
    measured = [column for name, column in rows.columns.items() if name != "test_time_s"]
    return list(_mix([np.zeros(len(rows)), *measured]).tolist())


def _mix(columns: list[Any]) -> Times:
    prints = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        prints = prints * 1_000_003 + np.ascontiguousarray(column).view(np.int64)
    return prints
