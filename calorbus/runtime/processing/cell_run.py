"""The scheduler: one cell's plan, checkers and processors, on the bus, on the archive or in memory."""

import logging
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from calorbus.api import Stream, UserError
from calorbus.bus.ports import Reader, Writer
from calorbus.bus.rows import NEVER
from calorbus.bus.streams import WITHDRAWN
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.corrections import correction_text
from calorbus.runtime.events import EventLog, OpenFault
from calorbus.runtime.faults import describe
from calorbus.runtime.processing.checks.checker import StreamChecker
from calorbus.runtime.processing.checks.view import last_ns
from calorbus.runtime.processing.crash_marker import CrashMarker
from calorbus.runtime.processing.inputs import CellInputs
from calorbus.runtime.processing.patience import Supply
from calorbus.runtime.processing.plan import Plan, PlannedProcessor, cells_read_by, measured_streams
from calorbus.runtime.processing.provenance import check_streams, plan_with_revisions, withdrawals
from calorbus.runtime.processing.recovery import CHECKPOINT_S, PlainRunner, RecoveringRunner
from calorbus.runtime.processing.resume import ResumePoints
from calorbus.runtime.processing.row_cache import RowCache

log = logging.getLogger(__name__)
_PASSES = 8
"""Over all checkers and processors in one turn, so that a cell with a backlog leaves time for the others."""
_BACKLOG_ROWS, _CATCH_UP_STEPS = 5000, 300
_RESUME_POINT_NS = 3600 * 10**9
"""In a live run, the readings' time between resume points. Each costs as much as one of the minute's checkpoints."""


class Host:
    """What the cells of one process share."""

    def __init__(
        self,
        reader: Reader,
        writer: Writer,
        events: EventLog,
        crash_marker: CrashMarker | None,
        beat: Callable[[], None] = lambda: None,
        now_s: Callable[[], float] = time.monotonic,
    ) -> None:
        """Without `crash_marker` it is a test bench, which raises every fault. `beat` is called before each step."""
        self.reader, self.writer, self.events, self.crash_marker = reader, writer, events, crash_marker
        self.beat, self.now_s = beat, now_s
        self.cache = RowCache(reader)


class Turn(NamedTuple):
    """What came of a cell's turn."""

    has_worked: bool
    has_backlog: bool
    """Another turn would have work, even without new rows."""


class CellRun:
    """Whatever changes the past, be it a setting, a late row or a checker's verdict, leads to a new plan."""

    def __init__(self, cell: str, host: Host, only: Collection[str] | None = None) -> None:
        """With `only`, no other processors run."""
        self.cell, self._host, self._only = cell, host, only
        self._writer, self._events = host.writer, host.events
        self.inputs = CellInputs(host.cache)
        self._resume_points = ResumePoints(cell, host.writer, host.reader)
        self._may_close: list[str] = []
        """The input that has just been given its resume point."""
        self._resume_point_ns: dict[str, int] = {}
        """How far each checked topic had come at the last resume point."""
        self._withdrawals: list[Stream] = []
        self.plan: Plan | None = None
        self.processors: dict[str, PlainRunner] = {}
        self.problem = ""
        """Why the cell cannot be planned, if it cannot."""
        self._campaign: Campaign | None = None
        self._catalogue: list[Stream] = []
        self._unsaved: set[StreamChecker] = set()
        self._saved_s = time.monotonic()

    def take_up(self, campaign: Campaign, catalogue: Iterable[Stream]) -> None:
        """Plan with the stored streams of the cells that it reads, once all of their sources have declared theirs."""
        known = {stream.topic: stream for stream in (*self._catalogue, *self.own_streams())}
        is_planned = self.plan is not None and not self.problem and campaign is self._campaign
        self._campaign, self._catalogue = campaign, list(catalogue)
        if is_planned and all(known.get(stream.topic) == stream for stream in self._catalogue):
            return  # only its own streams have come back
        for cell in cells_read_by(campaign, self.cell):
            declared = {stream.writer for stream in measured_streams(campaign, cell, self._catalogue).values()}
            if any(cell in cells and source not in declared for source, cells in campaign.source_cells.items()):
                return
        self._arrange()

    def own_streams(self) -> Iterator[Stream]:
        """The streams that it writes now."""
        yield from (checker.events for checker in self.inputs.checkers.values())
        for processor in self.processors.values():
            yield from (processor.stream, processor.events)
        yield from self._withdrawals

    def _arrange(self, renew: Collection[str] = (), revised: Collection[Stream] = ()) -> None:
        campaign = self._campaign
        assert campaign is not None
        own = list(self.own_streams())
        catalogue = [*self._catalogue, *own, *revised]  # the hub may lack some yet
        try:
            plan, derived = plan_with_revisions(campaign, self.cell, catalogue, renew)
            checks = check_streams(campaign, plan, catalogue, renew)
        except Exception as error:
            if self._host.crash_marker is None:
                raise
            if describe(error) != self.problem:
                self._events.add("error", describe(error), "cell_not_planned")
                log.error("Cell %s cannot be planned.", self.cell, exc_info=not isinstance(error, UserError))
            self.problem = describe(error)
            return
        if self.plan is None:
            self._tell_of_sensors(plan)
        self.plan, self.problem = plan, ""
        checkers = self.inputs.checkers
        if revised or any(checker.outgrown for topic, checker in checkers.items() if topic in renew):
            ended = {topic for topic, each in checkers.items() if each.closed_at is not None and not each.outgrown}
            running = {stream.topic for stream in own}
            resumed = self._resume_points.resumed(ended, [*checks.values(), *derived.values()], running)
            checks = {topic: resumed.get(stream.topic, stream) for topic, stream in checks.items()}
            derived = {name: resumed.get(stream.topic, stream) for name, stream in derived.items()}
        self._withdrawals = withdrawals(plan, checks.values(), catalogue)
        self._tell_of_withdrawals(catalogue)
        self._writer.declare(*checks.values(), *derived.values(), *self._withdrawals)
        self.inputs.arrange(campaign, plan, derived, checks, self._resume_points.checkpoint_of)
        self._unsaved.intersection_update(self.inputs.checkers.values())
        kept = {processor.stream.topic: processor for processor in self.processors.values()}
        self.processors = {
            name: kept.get(derived[name].topic) or self._new_processor(planned, plan.streams | derived)
            for name, planned in plan.steps.items()
            if self._only is None or name in self._only
        }

    def _new_processor(self, planned: PlannedProcessor, streams: Mapping[str, Stream]) -> PlainRunner:
        saved = self._resume_points.checkpoint_of(streams[planned.name])
        if crash_marker := self._host.crash_marker:
            return RecoveringRunner(planned, streams, self.inputs, self._writer, saved, self._events, crash_marker)
        return PlainRunner(planned, streams, self.inputs, self._writer, saved)

    def _tell_of_withdrawals(self, catalogue: Collection[Stream]) -> None:
        for stream in self._withdrawals:
            if not stream.part and stream not in catalogue:
                message = f"'{stream.name}' of cell {self.cell} is withdrawn. {stream.provenance[WITHDRAWN]}"
                self._events.add("info", f"{message} Its earlier revisions stay in the archive.", "result_withdrawn")

    def _tell_of_sensors(self, plan: Plan) -> None:
        if plan.unused:
            message = (
                f"Cell {self.cell}: {', '.join(plan.unused)} came after the results that could use it, which go on "
                "without. `calorbus reprocess` takes it in; rows from before it began then get no result."
            )
            self._events.add("info", message, "sensor_unused")
        for check in (check for check in plan.checks.values() if check.retired and check.stream.cell == self.cell):
            name = check.stream.name
            is_lost = name in plan.others and not all(other.retired for other in plan.checks.values())
            message = f"Cell {self.cell} is no longer measured by '{name}'. Its stored rows are still used."
            if is_lost:
                message += (
                    f" Results that need {', '.join(sorted(check.fields))} end with them. To compute everything "
                    f"without it, add {correction_text(cell=self.cell, source=name, leave_out=True)}."
                )
            if OpenFault(self._writer, f"retired {check.stream.topic}").change_to(message):
                self._events.add("warning" if is_lost else "info", message, "source_retired")

    def turn(self, supply: Supply) -> Turn:
        """Do a share of the work that is waiting, and start new revisions where the past has changed."""
        has_moved, is_behind = self._pass_rows(supply)
        # Until the store lists a new revision, its readers wait for the rows that it shares, and only seem drained.
        is_drained = not is_behind and all(stream.topic in self._host.reader.heads for stream in self.own_streams())
        has_new_work = self._revise(supply, is_drained=is_drained)
        return Turn(has_worked=has_moved or has_new_work, has_backlog=is_behind or has_new_work)

    def _pass_rows(self, supply: Supply) -> tuple[bool, bool]:
        """Whether any row was passed, and whether more are waiting."""
        checkers = self.inputs.checkers.values()
        if supply is Supply.COMPLETE and not all(checker.caught_up for checker in checkers) and self._check():
            return True, True  # all checks first, since a verdict that reaches back would undo the processors' work
        processors = list(self.processors.values())
        for done_passes in range(_PASSES):
            moved_rows = max([self._check(), *map(self._advance, processors)])
            if not moved_rows:
                return done_passes > 0, False
            if moved_rows >= _BACKLOG_ROWS:
                self._catch_up([processor for processor in processors if processor.reads_derived])
                break
        return True, True

    def _catch_up(self, processors: list[PlainRunner]) -> None:
        """Let processors take new results while these are still in memory.

        The last in the plan that can move goes first. It needs the most steps, and would else fall ever further behind.
        """
        for _ in range(_CATCH_UP_STEPS):
            if not any(map(self._advance, reversed(processors))):
                return

    def _advance(self, processor: PlainRunner) -> int:
        self._host.beat()
        return processor.advance()

    def _check(self) -> int:
        """Give each checker a turn, and return the most rows that one passed."""
        most_rows = 0
        may_close, self._may_close = self._may_close, []
        for checker, blocks, moved_rows in self.inputs.check(may_close):
            most_rows = max(most_rows, moved_rows)
            self._unsaved.add(checker)
            # The order of its events depends on how rows were cut, so they must never be replayed.
            if blocks or checker.closed_at is not None:
                self._writer.commit(blocks, {checker.events.topic: checker.checkpoint()})
                self._unsaved.remove(checker)
        if self._unsaved and time.monotonic() - self._saved_s > CHECKPOINT_S:
            self._save_checkers()
        return most_rows

    def _revise(self, supply: Supply, *, is_drained: bool) -> bool:
        """Start new revisions where the past has changed; once drained, stop waiting for ended or silent inputs.

        Returns whether there is new work.
        """
        if self.plan is None:
            return False
        now_s = self._host.now_s()
        renew = [name for name, processor in self.processors.items() if processor.is_stale]
        renew += self.inputs.outgrown()
        if renew and self.inputs.may_yet_grow() and supply is Supply.COMING:
            return False  # so that files which have all grown cost one revision, and not one each
        revised = self.inputs.revised(now_s, supply)
        if not renew and not revised:
            return is_drained and self._stop_waiting(now_s, supply)
        self._arrange(renew, revised)
        for checker in self.inputs.checkers.values():
            if blocks := checker.tell_of_shifts():
                self._writer.commit(blocks, {checker.events.topic: checker.checkpoint()})
        return not self.problem

    def _stop_waiting(self, now_s: float, supply: Supply) -> bool:
        """An input's end is taken only now, so that its resume point has all the work that does not depend on it."""
        topic = self.inputs.next_to_close(supply)
        reached_ns = {checked: last_ns(checker) for checked, checker in self.inputs.checkers.items()}
        since_ns = (abs(time_ns - self._resume_point_ns.get(each, NEVER)) for each, time_ns in reached_ns.items())
        if topic or (supply is Supply.LIVE and max(since_ns, default=0) >= _RESUME_POINT_NS):
            runners = ((each.stream, each.runner) for each in self.processors.values() if each.runner)
            self._resume_points.add(self.inputs, runners)
            self._resume_point_ns = reached_ns
        if topic:
            self._may_close = [topic]
            return True
        return self.inputs.lose_patience(now_s, supply)

    def warnings(self) -> list[str]:
        """What is wrong with the cell's sensors or set-up now."""
        causes_first = sorted(self.processors.items(), key=lambda item: item[0] != "diagnosis")
        found = [warning for checker in self.inputs.checkers.values() for warning in checker.warnings()]
        return found + [warning for _, processor in causes_first for warning in processor.warnings()]

    def notices(self) -> list[str]:
        """The checkers' latest warnings, those about faults that have passed included."""
        return [notice for checker in self.inputs.checkers.values() for notice in checker.notices]

    def save(self) -> None:
        """Checkpoint everything, before its host stops."""
        self._save_checkers()
        for processor in self.processors.values():
            processor.save()

    def _save_checkers(self) -> None:
        self._writer.commit([], {checker.events.topic: checker.checkpoint() for checker in self._unsaved})
        self._unsaved, self._saved_s = set(), time.monotonic()
