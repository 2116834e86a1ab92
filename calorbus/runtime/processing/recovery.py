"""Keeps one runner going: checkpointed now and then, and after a fault started again from there."""

import contextlib
import json
import logging
import mmap
import multiprocessing
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from calorbus.api import Stream
from calorbus.bus.link import HubAway
from calorbus.bus.ports import Writer
from calorbus.runtime.backoff import Backoff
from calorbus.runtime.checkpoint import CheckpointError
from calorbus.runtime.events import PROCESSOR_STUCK, PROCESSOR_WORKS, EventLog, OpenFault, processor_code
from calorbus.runtime.faults import describe
from calorbus.runtime.processing.plan import PlannedProcessor
from calorbus.runtime.processing.resume import events_of
from calorbus.runtime.processing.row_cache import RowCache
from calorbus.runtime.processing.runner import ProcessorRunner

log = logging.getLogger(__name__)
CHECKPOINT_S = 60.0
_CHECKPOINT_BYTES_PER_ROW = 50
_CAREFUL_ROWS, _NARROWING = 4096, 8
_FAILURES_TO_GIVE_UP = _STRIKES_TO_GIVE_UP = 3
_STRIKE_MEMORY_S = 3600.0


class CrashMarker:
    """Names the processor at work in a small file, so that one which hangs or kills the process is found out."""

    _SIZE = 512

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._tally = path.with_suffix(".json")
        self._run = str(
            getattr(multiprocessing.parent_process(), "pid", 0)
        )  # a new supervisor gives every processor a new chance
        self._strikes: dict[str, list[float]] = {}
        with contextlib.suppress(OSError, ValueError, KeyError):
            self._strikes = json.loads(self._tally.read_text(encoding="utf-8"))[self._run]
        with contextlib.suppress(OSError, ValueError):
            if culprit := path.read_bytes().rstrip(b"\0").decode():
                self._strikes[culprit] = [*self._strikes.get(culprit, [])[-_STRIKES_TO_GIVE_UP:], time.time()]
                self._save()
        with path.open("w+b") as file:
            file.write(bytes(self._SIZE))
            file.flush()
            self._memory = mmap.mmap(file.fileno(), self._SIZE)

    def _save(self) -> None:
        with contextlib.suppress(OSError):
            self._tally.write_text(json.dumps({self._run: self._strikes}), encoding="utf-8")

    @contextlib.contextmanager
    def inside(self, topic: str) -> Iterator[None]:
        """Mark this processor as the one at work."""
        self._memory[:] = topic.encode().ljust(self._SIZE, b"\0")
        try:
            yield
        finally:
            self._memory[:] = bytes(self._SIZE)

    def is_barred(self, topic: str) -> bool:
        """Whether it has hung or killed the process so often that it is left out for now."""
        strikes = self._strikes.get(topic, [])
        return len(strikes) >= _STRIKES_TO_GIVE_UP and 0 <= time.time() - strikes[-1] < _STRIKE_MEMORY_S

    def acquit(self, topic: str) -> None:
        """It has got past the place where it failed."""
        if self._strikes.pop(topic, None):
            self._save()


class PlainRunner:
    """Publishes a runner's output. Its faults reach the caller, as a test bench needs."""

    def __init__(
        self,
        planned: PlannedProcessor,
        streams: Mapping[str, Stream],
        cache: RowCache,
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

    def advance(self) -> int:
        """Take one step, and return how many rows it passed."""
        self.runner = self.runner or ProcessorRunner(self._planned, self._streams, self._cache, self._saved)
        blocks, moved_rows = self.runner.step()
        self._writer.commit(blocks)
        return moved_rows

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
        cache: RowCache,
        writer: Writer,
        saved: bytes | None,
        events: EventLog,
        crash_marker: CrashMarker,
    ) -> None:
        super().__init__(planned, streams, cache, writer, saved)
        self._events, self._crash_marker = events, crash_marker
        self._is_spooled, self._saved_bytes = False, 0
        self._reported = OpenFault(writer, f"{self.stream.cell}/{self.stream.name}")
        self._backoff = Backoff()
        self._most_rows: int | None = None
        """After a fault, rows go in ever fewer at a time, so that all those before the bad one get their results."""
        self._careful_steps = 0
        self._saved_s, self._unsaved_rows = time.monotonic(), 0

    @property
    def given_up(self) -> bool:
        """It has failed often enough at one row for a run that should end to stop waiting for it."""
        return self._backoff.failures >= _FAILURES_TO_GIVE_UP or self._crash_marker.is_barred(self.stream.topic)

    def advance(self) -> int:
        """Take one step, and return how many rows it passed."""
        if self._crash_marker.is_barred(self.stream.topic):
            self._report("it hangs or ends its process each time, so it is left out for an hour")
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
        topic = self.stream.topic
        if self.runner is None:
            with self._crash_marker.inside(topic):
                self.runner = self._resume()
        runner = self.runner
        if runner.outgrown:
            return 0
        before = runner.assumptions
        aligned = runner.gather(self._most_rows)
        if aligned is None:
            return 0
        with self._crash_marker.inside(topic):
            blocks = runner.process(aligned)
        self._unsaved_rows += aligned.moved_rows
        # Replay gives the same rows again, so checkpoints can be rare; but it cannot know where an input had ended.
        is_on_trial = self._most_rows is not None or bool(self._reported.text)
        due = self._unsaved_rows > 0 and (is_on_trial or self._is_worth_saving())
        save = due or before != runner.assumptions
        if blocks or save:
            self._writer.commit(blocks, self._checkpoint(runner) if save else None)
        if save:
            self._recovered()
        return max(aligned.moved_rows, aligned.ended)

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
        self._crash_marker.acquit(self.stream.topic)
        if self._reported.change_to(""):
            news = f"Processor '{self.stream.name}' of cell {self.stream.cell} works again."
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
        fault = f"Processor '{self.stream.name}' of cell {self.stream.cell} is stuck: {cause}"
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
