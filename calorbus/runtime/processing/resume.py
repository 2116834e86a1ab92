"""Lets a new revision go on from shortly before the place where the past has changed.

The last results before an input's end were made in the belief that nothing follows, and those of a sensor that is then
found stuck in the belief that it worked. All earlier ones still hold. The new revision shares those with the old one.
"""

import contextlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from calorbus.api import Stream
from calorbus.bus.ports import Reader, Writer
from calorbus.bus.streams import ASSUMED, SHARES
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
    assumed: dict[str, Any]


class _Point(NamedTuple):
    """A cell at one moment. The order of the fields is a stored format."""

    closed: set[str]
    """The inputs that had ended."""
    saved: dict[str, _Saved]
    """By each writer's name."""
    passed_rows: dict[str, int]
    """For each checked topic, the first row that no processor had seen."""


class ResumePoints:
    """One cell's resume points, oldest first. They are checkpoints: without them, all rows are computed again."""

    def __init__(self, cell: str, writer: Writer, reader: Reader) -> None:
        self._writer, self._reader = writer, reader
        self._points_key, self._starts_key = f"resume-points:{cell}", f"resumed:{cell}"

    def _load(self, key: str) -> Any:
        with contextlib.suppress(checkpoint.CheckpointError):
            if note := self._writer.checkpoint(key):
                return checkpoint.load(note)
        return ()

    def _points(self) -> list[_Point]:
        points = (point for point in self._load(self._points_key) if len(point) == len(_Point._fields))  # else older
        return [
            _Point(closed, {writer: _Saved(*entry) for writer, entry in saved.items()}, passed_rows)
            for closed, saved, passed_rows in points
        ]

    def add(self, inputs: CellInputs, runners: Iterable[tuple[Stream, ProcessorRunner]]) -> None:
        """Keep the cell's present state. `runners` come in the order of the plan, each with its stream."""
        checkers = inputs.checkers
        saved = {checker.events.writer: _saved_checker(checker) for checker in checkers.values()}
        kept: dict[str, ProcessorRunner] = {}
        for stream, runner in runners:
            if _knows_of_no_later_end(runner, inputs, kept):
                with contextlib.suppress(TypeError):  # a state that cannot be kept; its runner reports that
                    saved[stream.writer] = _saved_runner(stream, runner, kept)
                    kept[stream.topic] = runner
        closed = {topic for topic, checker in checkers.items() if checker.closed_at is not None}
        now = _Point(closed, saved, {topic: checker.passed_row for topic, checker in checkers.items()})
        points = [*(point for point in self._points() if point.closed <= closed), now]
        self._writer.commit([], {self._points_key: _dump(_still_needed(points, checkers.values()))})

    def resumed(self, ended: set[str], streams: Sequence[Stream], running: Collection[str]) -> dict[str, Stream]:
        """Those of the streams that can start from a resume point, by topic, each with a note of what it shares.

        `ended` are the inputs that have ended and not gone on. `streams` come in the order of the plan, and those
        whose topics are not `running` are new revisions.
        """
        points = [point for point in self._points() if point.closed <= ended]
        choices = [(_resumable(point, streams, running), place) for place, point in enumerate(points)]
        resumable, place = max(choices, key=lambda choice: (len(choice[0]), choice[1]), default=([], 0))
        if not resumable:
            return {}
        resumed, starts, needed_rows = {}, {}, {}
        for stream in resumable:
            saved = points[place].saved[stream.writer]
            resumed[stream.topic], starts[stream.topic] = _sharing(stream, saved), saved.checkpoint
            needed_rows[replace(stream, revision=saved.revision).topic] = saved.rows
            needed_rows[event_stream(stream.cell, stream.writer, saved.revision).topic] = saved.event_rows
        if not self._reader.is_archived(needed_rows):
            return {}
        points = points[: place + 1]
        for point in points:  # the new revisions have the same rows up to here
            for stream in resumable:
                if _is_of_revision(point.saved.get(stream.writer), stream.revision - 1):
                    point.saved[stream.writer] = point.saved[stream.writer]._replace(revision=stream.revision)
        # On disk before any stream says that it shares rows, so that no crash can part the two.
        self._writer.commit([], {self._starts_key: checkpoint.dump(starts), self._points_key: _dump(points)})
        return resumed if self._writer.flush(_FLUSH_S, acknowledged=False) else {}

    def checkpoint_of(self, stream: Stream) -> bytes | None:
        """Where the stream's writer goes on: its own last checkpoint, or else the point that it was resumed from."""
        saved = self._writer.checkpoint(stream.topic)
        if saved is None and SHARES in stream.provenance:
            return dict(self._load(self._starts_key)).get(stream.topic)
        return saved


def events_of(stream: Stream) -> Stream:
    """The part of the cell's events that a result's processor writes."""
    events = event_stream(stream.cell, stream.writer, stream.revision)
    if shares := stream.provenance.get(SHARES):
        return replace(events, provenance={SHARES: {**shares, "rows": shares["event_rows"]}})
    return events


def _dump(points: Iterable[_Point]) -> bytes:
    plain = [[p.closed, {writer: list(each) for writer, each in p.saved.items()}, p.passed_rows] for p in points]
    return checkpoint.dump(plain)


def _still_needed(points: list[_Point], checkers: Iterable[StreamChecker]) -> list[_Point]:
    """The last point before each input's end, and before each row that a verdict may yet reach back to."""
    needed = set({frozenset(point.closed): place for place, point in enumerate(points)}.values())
    for checker in checkers:
        unheeded = _stuck_rows(checker.found()) - _stuck_rows(checker.events.provenance["found"])
        for row in (*checker.doubted_rows(), *unheeded):
            before = [place for place, point in enumerate(points) if point.passed_rows.get(checker.topic, row) <= row]
            needed.update(before[-1:])
    return [points[place] for place in sorted(needed)]


def _stuck_rows(found: Mapping[str, Any]) -> set[int]:
    return {row for rows in found.get("stuck", {}).values() for row in rows}


def _resumable(point: _Point, streams: Iterable[Stream], running: Collection[str]) -> list[Stream]:
    """The new revisions whose rows, up to the point, would be those of the revisions before them."""
    resumable = []
    unchanged: set[str] = set()
    for stream in streams:
        saved, is_new = point.saved.get(stream.writer), stream.topic not in running
        if saved is None or not _is_of_revision(saved, stream.revision - is_new):
            continue
        if not is_new:
            unchanged.add(stream.writer)
        elif unchanged.issuperset(saved.inputs) and _up_to(point, saved.making) == _up_to(point, _making(stream)):
            unchanged.add(stream.writer)
            resumable.append(stream)
    return resumable


def _is_of_revision(saved: _Saved | None, revision: int) -> bool:
    return saved is not None and saved.revision == revision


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
    making = _making(events) | {"stuck": checker.found().get("stuck", {})}
    return _Saved(events.revision, making, rows, rows, [], checker.checkpoint(), {})


def _saved_runner(stream: Stream, runner: ProcessorRunner, kept: Mapping[str, ProcessorRunner]) -> _Saved:
    rows, event_rows = runner.next_rows[stream.topic], runner.next_rows[runner.events.topic]
    inputs = [kept[lane.topic].stream.writer for lane in runner.lanes if lane.topic in kept]
    assumed = stream.provenance[ASSUMED]
    return _Saved(stream.revision, _making(stream), rows, event_rows, inputs, runner.checkpoint(), assumed)


def _making(stream: Stream) -> dict[str, Any]:
    """All that decides a stream's rows, except which revisions of its inputs it reads."""
    if "checks" in stream.provenance:
        making = {key: stream.provenance[key] for key in ("checks", "reprocessed_rows")}
        return making | {"stuck": stream.provenance["found"].get("stuck", {})}
    recipe = stream.provenance["recipe"]
    paths = (topic_and_field.split("/") for topic_and_field in recipe["inputs"])
    inputs = [[path[0], path[1], path[-1]] for path in paths]
    return {**recipe, "inputs": inputs, "fields": [[field.name, field.kind] for field in stream.fields]}


def _up_to(point: _Point, making: dict[str, Any]) -> dict[str, Any]:
    """A processor's making, without the verdicts on stuck rows that it had yet to see at the point."""
    verdicts: dict[tuple[str, ...], Any] = {}
    for topic, found in making.get("found", {}).items():
        verdicts |= {(topic, kind): verdict for kind, verdict in found.items() if kind != "stuck"}
        for field, rows in found.get("stuck", {}).items():
            if seen := [row for row in rows if row < point.passed_rows.get(topic, row + 1)]:
                verdicts[topic, "stuck", field] = seen
    return making | {"found": verdicts}


def _sharing(stream: Stream, saved: _Saved) -> Stream:
    shares = {"revision": saved.revision, "rows": saved.rows, "event_rows": saved.event_rows}
    return replace(stream, provenance={**stream.provenance, SHARES: shares, ASSUMED: saved.assumed})
