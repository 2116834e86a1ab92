"""Lets a cell go on from just before an input ended, when that input has more rows after all.

The last results before an end were made in the belief that nothing follows, so they need a new revision. All
earlier ones still hold. The new revision shares those with the old one, and only the rest is computed.
"""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from calorbus.api import Stream
from calorbus.bus.ports import Reader, Writer
from calorbus.bus.streams import SHARES
from calorbus.runtime import checkpoint
from calorbus.runtime.events import event_stream
from calorbus.runtime.processing.checks.checker import StreamChecker
from calorbus.runtime.processing.inputs import CellInputs
from calorbus.runtime.processing.runner import ProcessorRunner

_FLUSH_S = 30.0


class _Saved(NamedTuple):
    """A checker or a processor at a resume point. The order of the fields is a stored format."""

    revision: int
    making: dict[str, Any]
    rows: int
    event_rows: int
    inputs: list[str]
    """The names of the derived streams that it reads."""
    checkpoint: bytes


class _Point(NamedTuple):
    """A cell just before one of its inputs was taken to have ended."""

    closed: set[str]
    """The inputs that had ended before."""
    saved: dict[str, _Saved]
    """By each writer's name."""


class ResumePoints:
    """One cell's resume points, in the worker's spool: one for each input that has ended, oldest first."""

    def __init__(self, cell: str, writer: Writer, reader: Reader) -> None:
        self._writer, self._reader = writer, reader
        self._points_key, self._starts_key = f"resume-points:{cell}", f"resumed:{cell}"

    def _load(self, key: str) -> Any:
        with contextlib.suppress(checkpoint.CheckpointError):  # then everything is computed again
            if note := self._writer.checkpoint(key):
                return checkpoint.load(note)
        return ()

    def _points(self) -> list[_Point]:
        return [
            _Point(closed, {writer: _Saved(*entry) for writer, entry in saved.items()})
            for closed, saved in self._load(self._points_key)
        ]

    def add(self, inputs: CellInputs, runners: Iterable[ProcessorRunner]) -> None:
        """Keep the cell's present state. `runners` come in the order of the plan."""
        closed = {topic for topic, checker in inputs.checkers.items() if checker.closed_at is not None}
        saved = {checker.events.writer: _saved_checker(checker) for checker in inputs.checkers.values()}
        kept: dict[str, ProcessorRunner] = {}
        for runner in runners:
            if _knows_of_no_later_end(runner, inputs, kept):
                with contextlib.suppress(TypeError):  # a state that cannot be kept; its runner reports that
                    saved[runner.stream.writer] = _saved_runner(runner, kept)
                    kept[runner.stream.topic] = runner
        earlier = [point for point in self._points() if point.closed < closed] if closed else []
        points = [*earlier, _Point(closed, saved)]
        plain = [[point.closed, {writer: list(each) for writer, each in point.saved.items()}] for point in points]
        self._writer.commit([], {self._points_key: checkpoint.dump(plain)})

    def resumed(self, grown: set[str], streams: Iterable[Stream], running: set[str]) -> dict[str, Stream]:
        """Those of the streams that can start from a resume point, by topic, each with a note of what it shares.

        `grown` are the inputs that have gone on. `streams` come in the order of the plan, and those whose topics
        are not `running` are new revisions.
        """
        point = next((point for point in reversed(self._points()) if not point.closed & grown), None)
        if point is None:
            return {}
        resumed, starts, needed_rows = {}, {}, {}
        unchanged: set[str] = set()  # the writers whose rows, up to the point, are the ones that they had there
        for stream in streams:
            saved = point.saved.get(stream.writer)
            if saved is None:
                continue
            if stream.topic in running:
                if _still_has(stream, saved):
                    unchanged.add(stream.writer)
            elif saved.making == _making(stream) and unchanged.issuperset(saved.inputs):
                unchanged.add(stream.writer)
                resumed[stream.topic], starts[stream.topic] = _sharing(stream, saved), saved.checkpoint
                needed_rows[replace(stream, revision=saved.revision).topic] = saved.rows
                needed_rows[event_stream(stream.cell, stream.writer, saved.revision).topic] = saved.event_rows
        if not resumed or not self._reader.is_archived(needed_rows):
            return {}
        # On disk before any stream says that it shares rows, so that no crash can part the two.
        self._writer.commit([], {self._starts_key: checkpoint.dump(starts)})
        return resumed if self._writer.flush(_FLUSH_S, acknowledged=False) else {}

    def checkpoint_of(self, stream: Stream) -> bytes | None:
        """Where the stream's writer goes on: its own last checkpoint, or else the point that it was resumed from."""
        saved = self._writer.checkpoint(stream.topic)
        if saved is None and SHARES in stream.provenance:
            return dict(self._load(self._starts_key)).get(stream.topic)
        return saved


def events_of(stream: Stream) -> Stream:
    """The part of the cell's events that a result's processor writes."""
    events = event_stream(stream.cell, stream.name, stream.revision)
    if shares := stream.provenance.get(SHARES):
        return replace(events, provenance={SHARES: {**shares, "rows": shares["event_rows"]}})
    return events


def _knows_of_no_later_end(runner: ProcessorRunner, inputs: CellInputs, kept: Mapping[str, ProcessorRunner]) -> bool:
    """After a spool is lost, or a checker starts again alone, a runner can have seen what came of an earlier end."""
    for lane in runner.lanes:
        if writer := kept.get(lane.topic):
            is_ahead = lane.row > writer.next_rows[lane.topic] or (lane.closed_at is not None and not writer.finished)
        else:
            is_ahead = not inputs.has_passed(lane.topic, lane.row, is_closed=lane.closed_at is not None)
        if is_ahead:
            return False
    return True


def _saved_checker(checker: StreamChecker) -> _Saved:
    events, rows = checker.events, checker.event_row
    return _Saved(events.revision, _making(events), rows, rows, [], checker.checkpoint())


def _saved_runner(runner: ProcessorRunner, kept: Mapping[str, ProcessorRunner]) -> _Saved:
    stream = runner.stream
    rows, event_rows = runner.next_rows[stream.topic], runner.next_rows[runner.events.topic]
    inputs = [kept[lane.topic].stream.writer for lane in runner.lanes if lane.topic in kept]
    return _Saved(stream.revision, _making(stream), rows, event_rows, inputs, runner.checkpoint())


def _making(stream: Stream) -> dict[str, Any]:
    """All that decides a stream's rows, except which revisions of its inputs it reads."""
    if "checks" in stream.provenance:
        return {key: stream.provenance[key] for key in ("checks", "reprocessed_rows")}
    recipe = stream.provenance["recipe"]
    paths = (topic_and_field.split("/") for topic_and_field in recipe["inputs"])
    inputs = [[path[0], path[1], path[-1]] for path in paths]
    return {**recipe, "inputs": inputs, "fields": [[field.name, field.kind] for field in stream.fields]}


def _still_has(stream: Stream, saved: _Saved) -> bool:
    shares = stream.provenance.get(SHARES, {})
    shares_them = shares.get("revision") == saved.revision and shares["rows"] >= saved.rows
    return stream.revision == saved.revision or shares_them


def _sharing(stream: Stream, saved: _Saved) -> Stream:
    shares = {"revision": saved.revision, "rows": saved.rows, "event_rows": saved.event_rows}
    return replace(stream, provenance={**stream.provenance, SHARES: shares})
