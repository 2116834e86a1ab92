"""A file's rows in time: its start, the order of its dates, its zone, and its clocks put together."""

import re
import time
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calorbus.plugins import clock
from calorbus.plugins.files.containers.table import SAMPLE_ROWS, Request
from calorbus.plugins.files.header import Header, column_fix
from calorbus.plugins.files.problems import Note, Notes
from calorbus.plugins.files.settings import FileSettings
from calorbus.plugins.files.time import parse as dates
from calorbus.plugins.files.time.assign import Report, Timeline
from calorbus.plugins.files.time.columns import Clock, choose_clocks
from calorbus.plugins.files.time.counted import INTERVAL_FIX
from calorbus.plugins.files.time.own_times import other_clocks, set_aside_other_logs
from calorbus.plugins.files.time.parse import DAY, HOUR, NO_TIME, SECOND, Moments, Times
from calorbus.plugins.files.time.rate import check_rate
from calorbus.plugins.files.time.zones import UnclearZone, Zone, stated_zone

_SET_ZONE = 'Give the zone: timezone = "Europe/Paris" (option --timezone).'
_LEAST_TIES, _LEAST_SHARE_OF_TIES = 10, 1 / 3
"""Cyclers write a few rows on one stamp at each step. More of them than this are a coarse clock."""
_SET_ORDER = "day_first = true or false (option --day-first or --month-first)"


class Timing:
    """Turns a file's clock columns into UTC."""

    def __init__(self, header: Header, settings: FileSettings, *, final: bool) -> None:
        self._header, self._table, self._settings = header, header.table, settings
        table = header.table
        clocks = choose_clocks(header)
        self.elapsed, self.wall, self._exact = clocks.elapsed, clocks.wall, clocks.exact
        found = re.search(table.format.start, table.preamble)
        start = re.sub(r'["\t,; ]+$', "", " ".join(found.groups())) if found else ""
        # LabVIEW writes the start of its own epoch where it has no date.
        self._start = start if dates.kind_of(start) in ("date", "moment") and not start.startswith("190") else ""
        self.dated = bool(self._start or (self.wall and self.wall.kind != "span"))
        """Whether the file itself says when it was recorded."""
        places = self.wall.places[: -1 if self.wall.with_milliseconds else None] if self.wall else ()
        cell = " ".join(header.first_row[at] for at in places)
        self._first_cell = cell
        self._grain_ns = 61 * SECOND if self.wall and self.wall.kind != "number" and cell.count(":") < 2 else 2 * SECOND
        self._zone: Zone | None = None
        """The zone that the wall clock's name states."""
        self._zone_notes = self._read_zone(places)
        self.notes: list[Note] = []
        """What there is to say of its clocks, once."""
        self.settled = True
        """False while more rows may show that test time has another unit, or that a column has a time of its own."""
        for each, field in ((self.elapsed, "test_time_s"), (self.wall, "unix_time_s")):
            if each and (others := other_clocks(header, each)):
                self.notes += set_aside_other_logs(header, each, others, field)
                self.settled = len(table.sample) >= SAMPLE_ROWS
        if self.elapsed and self.wall:
            rate = check_rate(header, self.elapsed, self.wall, self._grain_ns, final=final)
            self.elapsed, self.settled = rate.clock, self.settled and rate.settled
            self.notes += [rate.note] if rate.note else []
        if self.wall and self.wall.kind == "span" and self.elapsed and not self._start:
            self.wall = None  # a time of day adds nothing more to test time

    def _read_zone(self, places: Sequence[int]) -> list[Note]:
        header, given = self._header, self._settings.timezone
        name = " ".join(f"{header.names[at]} {header.table.units[at]}" for at in places)
        try:
            self._zone = stated_zone(name, given)
        except UnclearZone as word:
            problem = f"{header.labels(places)} is in {word}, which may mean several zones"
            return [Note("warning", f"{problem}; it is read in {given or 'UTC'}. {_SET_ZONE}", "time_zone_unclear")]
        if self._zone is None or given in (None, self._zone) or (self.wall and self.wall.zoned):
            return []
        return [Note("info", f"{header.labels(places)} states its zone, so {given} is not used.", "time_zone_stated")]

    @property
    def clocks(self) -> list[Clock]:
        """Those that the file has, test time first."""
        return [each for each in (self.elapsed, self.wall) if each]

    def begin(self, state: dict[str, Any], start: datetime | None, notes: Notes) -> None:
        """Settle, before the first row, what must then stay as it is. `start` is the user's, which comes first."""
        state.update(day_first=False, doubt=None, start_ns=None, use_wall=self.wall is not None, zone=self._zone)
        if start is not None and (self.elapsed or (self.wall and self.wall.kind == "span")):
            local_ns = clock.wall_ns(start.replace(tzinfo=None))
            offset_ns = (start.utcoffset() or timedelta()) // timedelta(microseconds=1) * 1000
            moments = Moments(np.array([local_ns - offset_ns]), np.array([start.tzinfo is not None]))
            state["use_wall"] = self.elapsed is None
        else:
            self._settle_order(state, notes)
            self._mention_zone(notes)
            if not self._start:
                return
            moments = dates.parse_moments(_texts([self._start]), state["day_first"])
            if (local_ns := int(moments.time_ns[0])) == NO_TIME:
                raise self._header.error(f"its start, '{self._start}', is no date. Check day_first, or give start.")
        state.update(start_ns=int(_to_utc(moments, self._settings.timezone, Timeline())[0]), local_start_ns=local_ns)

    def _mention_zone(self, notes: Notes) -> None:
        """Live instruments are stamped in true UTC, so a PC's local time taken for UTC would be hours beside them."""
        for note in self._zone_notes:
            notes.tell(*note)
        if self.wall and self.wall.kind == "number":
            zoned = self.wall.zoned
        else:
            written = self._first_cell if self.wall and self.wall.kind == "moment" else self._start
            zoned = bool(dates.parse_moments(_texts([written]), False).zoned[0])
        if self.dated and not zoned and self._settings.timezone is None and self._zone is None:
            fix = 'If they are local, give the zone: timezone = "Europe/Paris" (option --timezone).'
            message = f"Its times name no zone, and are taken as UTC. {fix}"
            notes.tell("warning" if time.timezone else "info", message, "no_time_zone")

    def _settle_order(self, state: dict[str, Any], notes: Notes) -> None:
        vendor, by_wall = self._table.format, self.wall is not None and self.wall.kind == "moment"
        first = (dates.dates_in(_texts([self._first_cell if by_wall else self._start])) or [""])[0]
        order = self._settings.day_first
        if order is None and dates.is_ambiguous(first):
            others = re.findall(r"\b\d\d?/\d\d?/\d{4}\b", self._table.preamble) if vendor.follows_locale else []
            proofs = (dates.find_order([text]) for text in (first, *others))
            order = next((proof for proof in proofs if proof is not None), None)
            order = dates.find_order(self._all_dates()) if order is None and by_wall else order
            if order is None:
                order = self._presume_order(first, notes)
                state["doubt"] = [first, first]
        state["day_first"] = bool(order)

    def _presume_order(self, first: str, notes: Notes) -> bool:
        vendor = self._table.format
        if vendor.day_first is not None or dates.day_number(first, True) == dates.day_number(first, False):
            return bool(vendor.day_first)
        if culture := re.search(r"Culture\s*:\s*(\S+)", self._table.preamble):
            return culture[1] != "en-US"
        problem = f"the date {first} may have the day or the month first"
        if not vendor.follows_locale:
            raise self._header.error(f"{problem}, and no other date in it tells. Set {_SET_ORDER}.")
        order = any(re.fullmatch(r"-?\d+,\d+", cell) for cell in self._header.first_row)  # a decimal comma
        taken = f"It was taken as {'day' if order else 'month'} first"
        notes.once("warning", f"T{problem[1:]}. {taken}; to be sure, set {_SET_ORDER}.", "date_order_presumed")
        return order

    def _all_dates(self) -> Iterator[str]:
        assert self.wall is not None
        request = Request({}, self.wall.places, max(self.wall.places) + 1)
        for piece in self._table.pieces(request):
            yield from dates.dates_in(self.wall.text(piece.columns))

    def _review_order(self, state: dict[str, Any], columns: dict[int, Any], notes: Notes) -> None:
        """A file that has grown past midnight shows the order that had to be presumed."""
        assert self.wall is not None
        first, last = state["doubt"]
        found = [last, *dates.dates_in(self.wall.text(columns))]
        state["doubt"] = [first, found[-1]]
        if (order := dates.find_order(found)) is not None:
            if order != state["day_first"] and dates.day_number(first, True) != dates.day_number(first, False):
                message = f"The date {first} was misread. Set {_SET_ORDER}, and use a new data folder."
                notes.once("error", message, "date_order_wrong")
            state.update(day_first=order, doubt=None)

    def parse(
        self, state: dict[str, Any], columns: dict[int, Any], notes: Notes
    ) -> tuple[Times | None, Moments | None]:
        """Test time and wall clock as written."""
        elapsed_ns = self.elapsed.read(columns, False).time_ns if self.elapsed else None
        if self.wall is None or not state["use_wall"]:
            return elapsed_ns, None
        if state["doubt"] and self.wall.kind == "moment":
            self._review_order(state, columns, notes)
        day_first = state["day_first"] if self._settings.day_first is None else self._settings.day_first
        return elapsed_ns, self.wall.read(columns, day_first)

    def has_wall(self, timeline: Timeline, wall_ns: Times, timed: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The rows that can be placed: test time can do without the wall clock once it has been tied to it."""
        known = wall_ns != NO_TIME
        return known if self._exact else np.logical_or.accumulate(known & timed) | timeline.tied

    def place(
        self, state: dict[str, Any], timeline: Timeline, elapsed_ns: Times | None, wall: Moments | None, report: Report
    ) -> tuple[Times, Times | None]:
        """Each row's UTC time, and its test time if the file has one."""
        if elapsed_ns is not None:
            if self.elapsed and self.elapsed.kind == "span":
                elapsed_ns = timeline.over_midnight("test", elapsed_ns, HOUR)
            if self._exact and wall is not None:
                return self._offset(timeline.by_wall_clock(wall.time_ns, False, report)), elapsed_ns
            beside_ns = None if wall is None else wall.time_ns
            elapsed_ns = timeline.keep_rising(elapsed_ns, report, beside_ns, self._grain_ns)
        if wall is not None and self.wall and self.wall.kind == "span":
            of_day_ns = timeline.over_midnight("wall", wall.time_ns, 12 * HOUR)
            if timeline.zero_ns == NO_TIME:
                timeline.zero_ns = int(of_day_ns[0])
            if state["start_ns"] is None:
                return self._offset(timeline.keep_rising(of_day_ns, report)), None
            start_ns = state["local_start_ns"]
            midnight_ns = (start_ns // DAY + (timeline.zero_ns < start_ns % DAY - 12 * HOUR)) * DAY
            wall = Moments(np.where(of_day_ns == NO_TIME, NO_TIME, of_day_ns + midnight_ns), wall.zoned)
        if wall is None:
            assert elapsed_ns is not None
            if timeline.origin_ns == NO_TIME:
                timeline.origin_ns = state["start_ns"] or 0
            return self._offset(elapsed_ns + timeline.origin_ns), elapsed_ns
        zone = self._settings.timezone if state.get("zone") is None else state["zone"]
        wall_ns = _to_utc(wall, zone, timeline)
        if elapsed_ns is None:
            zoneless = zone is None and not wall.zoned.all()
            return self._offset(timeline.by_wall_clock(wall_ns, zoneless, report)), None
        return self._offset(timeline.by_both_clocks(elapsed_ns, wall_ns, self._grain_ns, report)), elapsed_ns

    def _offset(self, time_ns: Times) -> Times:
        return time_ns + self._settings.clock_offset_ns

    def watch_ties(self, state: dict[str, Any], time_ns: Times, notes: Notes) -> None:
        """Warn once if many rows have the time of the row before, as when a spreadsheet has dropped the seconds."""
        last_ns, rows_before, ties_before = state.get("ties", (NO_TIME, 0, 0))
        ties = ties_before + np.cumsum(time_ns == np.r_[last_ns, time_ns[:-1]])
        rows = rows_before + np.arange(1, len(time_ns) + 1)
        state["ties"] = [int(time_ns[-1]), int(rows[-1]), int(ties[-1])]
        if ((ties >= _LEAST_TIES) & (ties >= _LEAST_SHARE_OF_TIES * rows)).any():
            header = self._header
            finer = [header.names[at] for group in header.candidates("test_time_s") for at in group]
            fix = f"If another column has a finer time, name it: {column_fix('test_time_s', *finer[:1])}, with its unit"
            problem = f"Many rows share one time stamp under {header.labels(self.clocks[0].places)}, and are stored so"
            notes.once(
                "warning", f"{problem}. {fix}. If the rows are evenly spaced: {INTERVAL_FIX}.", "time_too_coarse"
            )


def _to_utc(moments: Moments, zone: Zone | None, timeline: Timeline) -> Times:
    local = ~moments.zoned & (moments.time_ns != NO_TIME)
    if zone is None or not local.any():
        return moments.time_ns
    time_ns = moments.time_ns.copy()
    after_ns = None if timeline.wall_ns == NO_TIME else timeline.wall_ns
    time_ns[local] = clock.utc_ns(time_ns[local], zone, after_ns) if isinstance(zone, str) else time_ns[local] - zone
    timeline.wall_ns = int(time_ns[local][-1])
    return time_ns


def _texts(cells: list[str]) -> Any:
    import pyarrow as pa

    return pa.array([" ".join(cell.split()) for cell in cells], pa.string())
