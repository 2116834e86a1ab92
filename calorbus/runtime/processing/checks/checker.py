"""Checks one measured stream for one cell, ahead of the processors, and serves the rows that it has passed."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from calorbus.api import Block, Cell, Rows, Stream
from calorbus.api.limits import limits_of
from calorbus.bus.history import EARLIER
from calorbus.runtime import checkpoint
from calorbus.runtime.events import event_rows
from calorbus.runtime.processing.checks.correcting import corrected, trusted
from calorbus.runtime.processing.checks.order import has_lone_start, stretches_in_order
from calorbus.runtime.processing.checks.readings import ReadingCheck
from calorbus.runtime.processing.checks.stamps import ROW, Finding, StampCheck
from calorbus.runtime.processing.checks.stuck import StuckCheck
from calorbus.runtime.processing.checks.wording import event_for
from calorbus.runtime.processing.plan import PlannedCheck
from calorbus.runtime.processing.row_cache import RowCache

_EPISODE_NS = 3600 * 10**9
"""Faults of one kind and sensor that follow each other within this time share one event."""
_ALWAYS_TOLD = ("stuck_sensor", "maybe_stuck", "clock_set_back")
_KEPT_NOTICES = 10
_STATE = ("row", "closed_at", "event_row", "last_faults_ns", "standing", "stamps", "readings")
"""The checkpoint's keys, which are a stored format."""


class Load(NamedTuple):
    """Reads the cell's current from a position. Positions mean the same for as long as `layout` does."""

    read: Callable[[int], Block | None]
    layout: str


class StreamChecker:
    """Rows keep their stored numbers. The checker remembers only which of them are wrong, and why."""

    def __init__(self, plan: PlannedCheck, events: Stream, cell: Cell, cache: RowCache, saved: bytes | None) -> None:
        """`events` is its part of the cell's events, whose provenance has what earlier passes found."""
        self.plan, self.events, self._cell, self._cache = plan, events, cell, cache
        self.topic = plan.stream.topic
        floats = (field for field in plan.stream.fields if field.name in plan.fields and field.kind == "float")
        self._limits = {field.name: limits_of(field) for field in floats}
        self.row = self.event_row = 0
        self.closed_at: int | None = None
        """The row count at which the stream was taken to have ended."""
        self.last_faults_ns: dict[str, int] = {}
        self.standing: dict[str, str] = {}
        """The last warning of each kind about each field."""
        self.stamps = StampCheck(cell.max_gap_s)
        self.readings = {name: ReadingCheck(name) for name in self._limits}
        for name, reading in self.readings.items():
            reading.stuck.known_rows = list(events.provenance["found"].get("stuck", {}).get(name, ()))
        if saved is not None:
            checkpoint.restore(self, checkpoint.load(saved))
        self.notices: deque[str] = deque(maxlen=_KEPT_NOTICES)
        """The latest warnings since this object was made."""
        self._note_progress()

    def checkpoint(self) -> bytes:
        """Everything needed to go on from here."""
        return checkpoint.dump({name: getattr(self, name) for name in _STATE})

    @property
    def end(self) -> int | None:
        """The last row count, if the stream has ended and all of it is checked."""
        ended = self.plan.retired or self._cache.end(self.topic) == self.closed_at
        return self.closed_at if ended else None

    @property
    def outgrown(self) -> bool:
        """True if the stream has gone on after its end, so that the verdicts on its last rows no longer hold."""
        return self.closed_at is not None and not self.plan.retired and self._cache.head(self.topic) > self.closed_at

    @property
    def caught_up(self) -> bool:
        """Whether it has seen every stored row."""
        return self.closed_at is not None or self.row >= self._cache.head(self.topic)

    @property
    def is_at_end(self) -> bool:
        """Whether the stream has ended and every row is seen, so that all that is left is to close it."""
        has_ended = self.plan.retired or self._cache.end(self.topic) == self.row
        return self.closed_at is None and has_ended and self.caught_up

    def step(self, load: Load | None, *, may_close: bool = True) -> tuple[list[Block], int]:
        """Check some rows. Returns any events, and how many rows were passed."""
        findings: list[Finding] = []
        moved_rows = 0
        # Reading can fail while the hub is away. So a step reads before it changes anything, and does one job.
        for name, reading in self.readings.items():
            if not moved_rows and self._limits[name].follows_load and reading.stuck.next_suspect():
                moved_rows = self._weigh(reading.stuck, load, findings)
        if not moved_rows and self.closed_at is None:
            moved_rows = self._check(findings, may_close)
        if moved_rows:
            self._note_progress()
        return self._tell(findings), moved_rows

    def _check(self, findings: list[Finding], may_close: bool) -> int:
        block = self._cache.read(self.topic, self.row)
        if block is None and not (may_close and self.is_at_end):
            return 0
        had_lone_start = has_lone_start(self.stamps)
        rows = self.stamps.take(self._to_check(block) if block else Rows(), findings, final=block is None)
        if has_lone_start(self.stamps) and not had_lone_start:
            jump = self.stamps.jumps[0]
            findings.append(
                Finding("lone_time_stamp", 0, jump["after_ns"], (jump["before_ns"] - jump["after_ns"]) / 1e9)
            )
        for name, reading in self.readings.items():
            reading.take(rows, self._limits[name], findings, final=block is None)
        if block is None:
            self.closed_at = self.row
            return 1
        self.row = block.end_row
        return len(block.rows)

    def _to_check(self, block: Block) -> Rows:
        corrections = self.plan.corrections
        rows, kept = corrected(block, corrections) if corrections else (block.rows, None)
        columns = {name: rows.columns.get(name, np.nan) for name in self._limits}
        if any(correction.trust for correction in corrections):
            columns = {name: np.where(trusted(block, corrections, name), np.nan, columns[name]) for name in columns}
        rows = Rows(rows.time_ns, columns | {ROW: np.arange(block.first_row, block.end_row)})
        return rows if kept is None else rows[kept]

    def _weigh(self, stuck: StuckCheck, load: Load | None, findings: list[Finding]) -> int:
        if load is None:
            stuck.suspects.clear()
            return 0
        if stuck.load_layout != load.layout:
            stuck.load_layout, stuck.load_row = load.layout, 0
        block = load.read(stuck.load_row)
        if block is None:
            return 0
        before, used = (stuck.load_row, len(stuck.suspects)), 0
        while stuck.next_suspect() and used < len(block.rows):
            waiting = len(stuck.suspects)
            used += stuck.weigh(block.rows[used:], self._cell, findings)
            if len(stuck.suspects) == waiting:
                break
        stuck.load_row = block.first_row + used
        return max(used, before != (stuck.load_row, len(stuck.suspects)), bool(findings))

    def _note_progress(self) -> None:
        held = [self.stamps.held_row, *(reading.held_row for reading in self.readings.values())]
        self.passed_row: int = min((row for row in held if row is not None), default=self.row)
        """Rows before this may go to the processors."""
        self._faulty = {
            name: reading
            for name, reading in self.readings.items()
            if reading.impossible_rows or len(reading.spike_rows) or reading.stuck.known_rows
        }

    def _tell(self, findings: list[Finding]) -> list[Block]:
        events = []
        for finding in findings:
            kind = f"{finding.code} {finding.field}"
            last_ns, self.last_faults_ns[kind] = self.last_faults_ns.get(kind), finding.time_ns
            if finding.code in _ALWAYS_TOLD or last_ns is None or abs(finding.time_ns - last_ns) > _EPISODE_NS:
                events.append(event_for(finding, self.plan.stream, self.events.cell))
                self.standing[kind] = events[-1].message
        if not events:
            return []
        self.notices += (event.message for event in events if event.level != "info")
        block = Block(self.events.topic, self.event_row, event_rows(events, self.plan.stream.name))
        self.event_row = block.end_row
        return [block]

    def tell_of_shifts(self) -> list[Block]:
        """An event for each set-back of the clock that `found` makes up for, unless it has had one."""
        findings, shift_ns = [], 0
        jumps = {jump["row"]: jump for jump in self.stamps.jumps}
        for stretch in sorted(self.found().get("order", ()), key=lambda each: each.get("first_row", 0)):
            row, added_ns = stretch.get("first_row", 0), stretch.get("shift_ns", 0) - shift_ns
            shift_ns += added_ns
            if added_ns > 0 and row in jumps and f"shift {row}" not in self.last_faults_ns:
                self.last_faults_ns[f"shift {row}"] = jumps[row]["before_ns"]
                findings.append(Finding("clock_set_back", row, jumps[row]["before_ns"], added_ns / 1e9))
        return self._tell(findings)

    def warnings(self) -> list[str]:
        """What is wrong with its sensors now. Nothing, once the stream has ended."""
        kinds = [f"stuck_sensor {name}" for name, reading in self._faulty.items() if reading.stuck.is_stuck]
        kinds += [f"impossible_value {name}" for name, reading in self._faulty.items() if reading.is_open]
        return [self.standing[kind] for kind in kinds if self.closed_at is None]

    def dead_fields(self) -> list[str]:
        """The fields whose sensors are stuck or open now."""
        dead = (name for name, reading in self._faulty.items() if reading.stuck.is_stuck or reading.is_open)
        return list(dead) if self.closed_at is None else []

    def doubted_rows(self) -> list[int]:
        """The first rows of the repeats that may yet be found stuck."""
        checks = (self.readings[name].stuck for name, limits in self._limits.items() if limits.varies)
        repeats = (repeat for check in checks for repeat in (*check.suspects, check.repeat))
        return [repeat["first_row"] for repeat in repeats if repeat and not repeat.get("stuck")]

    def found(self) -> dict[str, Any]:
        """The verdicts that reach back to rows which processors may have had. They are part of the recipe."""
        stuck = {name: reading.stuck.known_rows for name, reading in self._faulty.items() if reading.stuck.known_rows}
        order = stretches_in_order(self.stamps, self.passed_row, self._may_shift)
        found = {"stuck": stuck, "order": [stretch.to_plain() for stretch in order]}
        return {key: value for key, value in found.items() if value}

    def _may_shift(self, row: int) -> bool:
        """Only once the user has asked for `reprocess`, and not where a changed setting made time go back."""
        changed_at = [entry["until_row"] for entry in self.plan.stream.provenance.get(EARLIER, ())]
        return row < self.events.provenance["reprocessed_rows"] and row not in changed_at

    def latest_ns(self, field: str) -> int | None:
        """The time of the field's last usable value, or of the last row if that cannot be told."""
        reading = self.readings.get(field)
        if reading is None or any(correction.trust for correction in self.plan.corrections):
            return int(self.stamps.last.time_ns[0]) if len(self.stamps.last) else None
        return reading.stuck.repeat["start_ns"] if reading.stuck.is_stuck else reading.latest_ns

    def read(self, row: int, end_row: int | None = None) -> Block | None:
        """Some corrected rows from `row` on, with wrong values as NaN. They start later where rows are not used."""
        end_row = self.passed_row if end_row is None else min(end_row, self.passed_row)
        block = self._cache.read(self.topic, row) if row < end_row else None
        if block is None:
            return None
        if block.end_row > end_row:
            block = Block(self.topic, min(block.first_row, end_row), block.rows[: max(end_row - block.first_row, 0)])
        faulty = [
            name for name, reading in self._faulty.items() if reading.has_faults_in(block.first_row, block.end_row)
        ]
        lone = _within(block, np.array(self.stamps.lone_rows, dtype=np.int64)) if self.stamps.lone_rows else ()
        if not (self.plan.corrections or faulty or len(lone)) or not len(block.rows):
            return block
        rows, kept = corrected(block, self.plan.corrections)
        for name in rows.columns.keys() & faulty:
            rows.columns[name] = self._without_faults(block, name, rows[name])
        kept[list(lone)] = False
        start = int(kept.argmax()) if kept.any() else len(kept)
        stop = len(kept) if kept[start:].all() else start + int(kept[start:].argmin())
        return Block(self.topic, block.first_row + start, rows[start:stop])

    def _without_faults(self, block: Block, name: str, values: np.ndarray) -> np.ndarray:
        reading = self.readings[name]
        wrong = self._limits[name].impossible(values)
        wrong[_within(block, reading.spike_rows)] = True
        for first_row, end_row in reading.stuck.withheld():
            wrong[max(first_row - block.first_row, 0) : max(end_row - block.first_row, 0)] = True
        return np.where(wrong & ~trusted(block, self.plan.corrections, name), np.nan, values)


def _within(block: Block, rows: np.ndarray) -> np.ndarray:
    """The places in the block of those of these sorted row numbers that it has."""
    return rows[slice(*np.searchsorted(rows, [block.first_row, block.end_row]))] - block.first_row
