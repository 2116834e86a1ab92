"""Keeps one runner going: checkpointed now and then, and after a fault started again from there."""

import logging
import time
from collections.abc import Mapping

from calorbus.api import Stream
from calorbus.bus.history import assuming
from calorbus.bus.link import HubAway
from calorbus.bus.ports import Writer
from calorbus.bus.streams import ASSUMED
from calorbus.runtime.backoff import Backoff
from calorbus.runtime.checkpoint import CheckpointError
from calorbus.runtime.events import PROCESSOR_STUCK, PROCESSOR_WORKS, EventLog, OpenFault, processor_code
from calorbus.runtime.faults import describe
from calorbus.runtime.processing.crash_marker import CrashMarker, Place
from calorbus.runtime.processing.inputs import CellInputs
from calorbus.runtime.processing.plan import PlannedProcessor
from calorbus.runtime.processing.resume import events_of
from calorbus.runtime.processing.runner import ProcessorRunner

log = logging.getLogger(__name__)
CHECKPOINT_S = 60.0
_CHECKPOINT_BYTES_PER_ROW = 50
_CAREFUL_ROWS, _NARROWING = 4096, 8
_FAILURES_TO_GIVE_UP = 3


class PlainRunner:
    """Publishes a runner's output. Its faults reach the caller, as a test bench needs."""

    def __init__(
        self,
        planned: PlannedProcessor,
        streams: Mapping[str, Stream],
        cache: CellInputs,
        writer: Writer,
        saved: bytes | None,
    ) -> None:
        self._planned, self._streams, self._cache, self._writer, self._saved = planned, streams, cache, writer, saved
        self.stream = streams[planned.name]
        self.events = events_of(self.stream)
        self.reads_derived = any(streams[found.stream].revision for found in planned.inputs)
        self.runner: ProcessorRunner | None = None
        self.fault = ""
        writer.declare(self.stream, self.events)

    @property
    def given_up(self) -> bool:
        """Whether a run that should end stops waiting for it."""
        return False

    @property
    def is_stale(self) -> bool:
        """Whether something that its rows assume no longer holds, so that the stream needs a new revision."""
        ended = self.stream.provenance[ASSUMED].get("ended", {})
        return self._cache.has_grown(ended) or bool(self.runner and self.runner.outgrown)

    def advance(self) -> int:
        """Take one step, and return how many rows it passed."""
        self.runner = self.runner or ProcessorRunner(self._planned, self._streams, self._cache, self._saved)
        blocks, moved_rows = self.runner.step()
        if moved_rows:
            self._record_assumptions(self.runner)
        self._writer.commit(blocks)
        return moved_rows

    def _record_assumptions(self, runner: ProcessorRunner) -> None:
        """Put them in the catalogue, ahead of the rows that rest on them."""
        ended = self._cache.ends_behind(lane.topic for lane in runner.lanes)
        stream = assuming(self.stream, {"ended": ended, "silent": runner.silences})
        if stream is not self.stream:
            self.stream, self._streams = stream, {**self._streams, self._planned.name: stream}
            self._writer.declare(stream)

    def warnings(self) -> list[str]:
        """What the processor says is wrong now."""
        return self.runner.standing_warnings() if self.runner else []

    def save(self) -> None:
        """Checkpoint it."""
        if self.runner:
            self._writer.commit([], {self.stream.topic: self.runner.checkpoint()})


class RecoveringRunner(PlainRunner):
    """Publishes a runner's output, and narrows a fault down to the row that causes it."""

    def __init__(
        self,
        planned: PlannedProcessor,
        streams: Mapping[str, Stream],
        cache: CellInputs,
        writer: Writer,
        saved: bytes | None,
        events: EventLog,
        crash_marker: CrashMarker,
    ) -> None:
        super().__init__(planned, streams, cache, writer, saved)
        self._events, self._crash_marker = events, crash_marker
        self._at_rows = Place(planned.name, self.stream.cell, "process")
        self._at_warnings = self._at_rows._replace(method="standing_warnings")
        self._is_spooled, self._saved_bytes = False, 0
        self._reported = OpenFault(writer, f"{self.stream.cell}/{self.stream.writer}")
        self._backoff = Backoff()
        self._most_rows: int | None = None
        """After a fault, rows go in ever fewer at a time, so that all those before the bad one get their results."""
        self._careful_steps = 0
        self._saved_s, self._unsaved_rows = time.monotonic(), 0

    @property
    def given_up(self) -> bool:
        """It has failed often enough at one row for a run that should end to stop waiting for it."""
        return self._backoff.failures >= _FAILURES_TO_GIVE_UP or bool(self._crash_marker.why_barred(self._at_rows))

    def advance(self) -> int:
        """Take one step, and return how many rows it passed."""
        if why := self._crash_marker.why_barred(self._at_rows):
            self._report(why)
            return 0
        if not self._backoff.due:
            return 0
        try:
            return self._advance()
        except HubAway:
            raise
        except (Exception, SystemExit) as error:
            self._failed(error)
            return int(not self.fault)

    def _advance(self) -> int:
        if self.runner is None:
            with self._crash_marker.inside(self._at_rows):
                self.runner = self._resume()
        runner = self.runner
        if self.is_stale:
            return 0
        aligned = runner.gather(self._most_rows)
        if aligned is None:
            return 0
        with self._crash_marker.inside(self._at_rows):
            blocks = runner.process(aligned)
        self._unsaved_rows += aligned.moved_rows
        self._record_assumptions(runner)
        # Replay gives the same rows again, so checkpoints can be rare.
        is_on_trial = self._most_rows is not None or bool(self._reported.text)
        due = self._unsaved_rows > 0 and (is_on_trial or self._is_worth_saving())
        save = due or aligned.ended
        if blocks or save:
            self._writer.commit(blocks, self._checkpoint(runner) if save else None)
        if save:
            self._recovered()
        return max(aligned.moved_rows, aligned.ended)

    def warnings(self) -> list[str]:
        """What the processor says is wrong now, unless it is set aside."""
        if self._crash_marker.why_barred(self._at_rows):
            return []
        with self._crash_marker.inside(self._at_warnings):
            return super().warnings()

    def _is_worth_saving(self) -> bool:
        """A large checkpoint waits until it would save enough rows from being replayed."""
        has_enough_rows = self._unsaved_rows * _CHECKPOINT_BYTES_PER_ROW >= self._saved_bytes
        return has_enough_rows and time.monotonic() - self._saved_s > CHECKPOINT_S

    def _resume(self) -> ProcessorRunner:
        spooled = self._writer.checkpoint(self.stream.topic)
        saved = spooled if self._is_spooled else self._saved
        try:
            runner = ProcessorRunner(self._planned, self._streams, self._cache, saved)
        except CheckpointError as error:
            log.warning("The checkpoint of %s is not used: %s. Replaying from the start.", self.stream.topic, error)
            self._saved, self._is_spooled = None, False
            return self._resume()
        if saved and saved == spooled:
            self._leave_to_spool(saved)
        return runner

    def _checkpoint(self, runner: ProcessorRunner) -> dict[str, bytes]:
        saved = runner.checkpoint()
        self._leave_to_spool(saved)
        self._saved_s, self._unsaved_rows = time.monotonic(), 0
        return {self.stream.topic: saved}

    def _leave_to_spool(self, saved: bytes) -> None:
        """A copy of every checkpoint would double a worker's memory."""
        self._saved, self._is_spooled, self._saved_bytes = None, True, len(saved)

    def _recovered(self) -> None:
        self._crash_marker.acquit(self._at_rows)
        if self._reported.change_to(""):
            news = f"Processor '{self.stream.writer}' of cell {self.stream.cell} works again."
            self._events.add("info", news, processor_code(PROCESSOR_WORKS, self.stream))
        self.fault, self._backoff = "", Backoff()
        self._careful_steps += 1
        if self._most_rows and self._careful_steps > 2 * _NARROWING:
            self._most_rows = self._most_rows * _NARROWING if self._most_rows < _CAREFUL_ROWS else None
            self._careful_steps = 0

    def _failed(self, error: BaseException) -> None:
        row_ns, self.runner, self._careful_steps = self.runner.row_ns if self.runner else None, None, 0
        if self._most_rows != 1:
            if self._most_rows is None:
                log.warning("%s failed, and goes on from its checkpoint:", self.stream.topic, exc_info=error)
            self._most_rows = self._most_rows // _NARROWING if self._most_rows else _CAREFUL_ROWS
            return
        where = f"at the row of unix time {row_ns / 1e9:.3f}: " if row_ns is not None else ""
        self._report(where + describe(error), error)
        self._backoff.failed()

    def _report(self, cause: str, error: BaseException | None = None) -> None:
        fault = f"Processor '{self.stream.writer}' of cell {self.stream.cell} is stuck: {cause}"
        if fault != self.fault:
            log.error("Where it went wrong:", exc_info=error)
        if self._reported.change_to(fault):
            self._events.add("error", fault, processor_code(PROCESSOR_STUCK, self.stream))
        self.fault = fault

    def save(self) -> None:
        """Checkpoint it, if it has moved since the last time."""
        try:
            if self.runner and self._unsaved_rows:
                self._writer.commit([], self._checkpoint(self.runner))
        except TypeError as error:
            self._report(describe(error), error)
