"""One processor at work for one cell: aligned rows in, numbered blocks out, and a checkpoint on demand."""

from collections.abc import Iterable, Mapping
from typing import Any

from calorbus.api import Block, Field, Rows, Stream
from calorbus.bus.rows import NEVER
from calorbus.bus.streams import ASSUMED
from calorbus.runtime import checkpoint
from calorbus.runtime.events import event_rows, event_stream
from calorbus.runtime.faults import describe
from calorbus.runtime.processing.align import Aligned, Aligner, InputCursor
from calorbus.runtime.processing.leads import at_terminals
from calorbus.runtime.processing.plan import Input, PlannedProcessor
from calorbus.runtime.processing.row_cache import RowCache


class ProcessorRunner:
    """Reads from the cache and adds its output to it. The caller stores that output."""

    def __init__(
        self, planned: PlannedProcessor, streams: Mapping[str, Stream], cache: RowCache, saved: bytes | None = None
    ) -> None:
        """`streams` are the cell's, by name, this processor's own among them."""
        self.stream = streams[planned.name]
        self.events = event_stream(self.stream.cell, planned.name, self.stream.revision)
        self._cache, self._planned = cache, planned
        inputs: dict[str, list[Field]] = {}
        for found in planned.inputs:
            stream = streams[found.stream]
            inputs.setdefault(stream.topic, []).extend(f for f in stream.fields if f.name == found.field)
        follows = {wanted: streams[found.stream].topic for wanted, found in planned.follows.items()}
        self._processor = planned.new_processor()
        # A summary must not wait for a logger that goes on after the cycler has ended.
        needed = [] if self._processor.per_sample else planned.inputs[: planned.needed_count]
        ends_with = {streams[found.stream].topic for found in needed}
        self._aligner = Aligner(inputs, follows, planned.cell.max_gap_s, planned.other_clocks, ends_with)
        self._fixed = vars(self._processor).keys() - {"settled_ns"}
        self._processor.start()
        self._started_with = sorted(self._state())
        self.next_rows = {self.stream.topic: 0, self.events.topic: 0}
        self.finished = False
        self.waiting_on = ""
        self.row_ns: int | None = None
        """The time of the first row in hand."""
        self._waiting_mark: tuple[Any, ...] | None = None
        if saved is not None:
            self._restore(checkpoint.load(saved))
        for topic, (until_ns, row) in self.stream.provenance.get(ASSUMED, {}).get("silent", {}).items():
            if until_ns > self._aligner.went_without.get(topic, (0, NEVER))[1]:
                self._aligner.went_without[topic] = row, until_ns
        stored_rows = cache.head(self.stream.topic) if saved is None else 0
        self._differs_from_stored = False
        last = cache.read(self.stream.topic, stored_rows - 1) if stored_rows else None
        self._last_stored = (last.first_row, int(last.rows.time_ns[0])) if last else None
        """A row's number and time. A backup made during a run can have results of readings that it lacks."""
        self._tell_cache()

    def _state(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self._processor).items() if name not in self._fixed}

    def checkpoint(self) -> bytes:
        """Everything needed to go on from here. The keys are a stored format: they stay when attributes are renamed."""
        return checkpoint.dump(
            {
                "task": {"next_rows": self.next_rows, "finished": self.finished},
                "aligner": {"lanes": self._aligner.lanes, "followed": self._aligner.followed},
                "went_without": self._aligner.went_without,
                "names": self._started_with,
                "processor": self._state(),
                "said_once": self._processor.said_once,
            }
        )

    def _restore(self, saved: dict[str, Any]) -> None:
        if saved["names"] != self._started_with:
            raise checkpoint.CheckpointError("the processor now keeps other state")
        self._processor.take_events()  # those of start() were published the first time
        # The checkpoint may be an earlier revision's, so its topics give way to the present ones.
        topics = [lane.topic for lane in self.lanes]
        self.next_rows = dict(zip(self.next_rows, saved["task"]["next_rows"].values(), strict=True))
        self.finished = saved["task"]["finished"]
        self._aligner.lanes = checkpoint.restored(self._aligner.lanes, saved["aligner"]["lanes"])
        self._aligner.followed = checkpoint.restored(self._aligner.followed, saved["aligner"]["followed"])
        renamed = {lane.topic: topic for lane, topic in zip(self.lanes, topics, strict=True)}
        for lane in self.lanes:
            lane.topic = renamed[lane.topic]
        self._aligner.went_without = {renamed[topic]: gap for topic, gap in saved.get("went_without", {}).items()}
        checkpoint.restore(self._processor, saved["processor"])
        self._processor.said_once = saved.get("said_once", {})

    @property
    def lanes(self) -> list[InputCursor]:
        """Its positions in its inputs."""
        return self._aligner.all_lanes()

    @property
    def closed_inputs(self) -> dict[str, int]:
        """The inputs that were taken to have ended, with their row counts then."""
        return {lane.topic: lane.closed_at for lane in self.lanes if lane.closed_at is not None}

    @property
    def silences(self) -> dict[str, tuple[int, int]]:
        """For each input that is not waited for, until what time, and the first of its rows that has not come."""
        return {topic: (until_ns, row) for topic, (row, until_ns) in self._aligner.went_without.items()}

    @property
    def outgrown(self) -> bool:
        """True if an ended or silent input has gone on after all, so that some of the output no longer holds."""
        has_grown = any(self._cache.head(topic) > rows for topic, rows in self.closed_inputs.items())
        return has_grown or self._differs_from_stored or self._aligner.missed_rows(self._cache)

    def standing_warnings(self) -> list[str]:
        """What the processor says is wrong now. If it fails to say, that is the warning, and its rows go on."""
        try:
            return [str(warning) for warning in self._processor.standing_warnings()]
        except (Exception, SystemExit) as error:
            stream = self.stream
            return [
                f"Processor '{stream.writer}' of cell {stream.cell} fails in standing_warnings(): {describe(error)}"
            ]

    @property
    def ended(self) -> bool:
        """Whether it has given its last row."""
        return self.finished and all(self._cache.end(topic) == rows for topic, rows in self.closed_inputs.items())

    def gather(self, most_rows: int | None = None) -> Aligned | None:
        """The next input, which must then go to `process`; None if nothing has changed."""
        overdue = self._cache.overdue.get(self.stream.topic)
        if self.finished or (self._cache.mark(self.waiting_on), overdue) == self._waiting_mark:
            self._tell_cache()
            return None
        aligned = self._aligner.step(self._cache, most_rows, overdue)
        self.waiting_on = aligned.waiting_on
        # Rows that exist but could not be read are asked for again: their coming would not change the mark.
        waiting = (lane for lane in self.lanes if lane.topic == self.waiting_on)
        may_go_on = aligned.moved_rows or any(lane.row < self._cache.head(lane.topic) for lane in waiting)
        self._waiting_mark = None if may_go_on else (self._cache.mark(self.waiting_on), overdue)
        self.row_ns = int(aligned.rows.time_ns[0]) if len(aligned.rows) else None
        return aligned

    def process(self, aligned: Aligned) -> list[Block]:
        """Give the processor what `gather` returned. Returns its rows and events."""
        blocks: list[Block] = []
        for wanted, rows in aligned.followed.items():
            self._processor.follow(wanted, self._without_leads(rows, [self._planned.follows[wanted]]))
        if len(aligned.rows):
            rows = self._without_leads(aligned.rows, self._planned.inputs)
            blocks += self._number(self.stream, self._processor.process(rows))
        if aligned.ended:
            blocks += self._number(self.stream, self._processor.finish())
            self.finished = True
        if events := self._processor.take_events():
            blocks += self._number(self.events, event_rows(events, self.stream.writer))
        for block in blocks:
            self._cache.add(block)
        self._tell_cache()
        return blocks

    def _without_leads(self, rows: Rows, inputs: Iterable[Input]) -> Rows:
        if self._planned.with_leads.isdisjoint(inputs):
            return rows
        return at_terminals(rows, self._planned.cell.lead_resistance_ohm)

    def step(self) -> tuple[list[Block], int]:
        """Process some rows. Returns the output, and the number of input rows that were passed."""
        aligned = None if self.outgrown else self.gather()
        return (self.process(aligned), max(aligned.moved_rows, aligned.ended)) if aligned else ([], 0)

    def _number(self, stream: Stream, rows: Rows | None) -> list[Block]:
        if rows is not None and not isinstance(rows, Rows):
            raise TypeError(f"a processor returns Rows or None, not a {type(rows).__name__}")
        if rows is None or not len(rows):
            return []
        block = Block(stream.topic, self.next_rows[stream.topic], stream.conform(rows))
        self.next_rows[stream.topic] = block.end_row
        if stream is self.stream and self._last_stored and block.end_row > self._last_stored[0]:
            (row, time_ns), self._last_stored = self._last_stored, None
            self._differs_from_stored = bool(block.since(row).rows.time_ns[0] != time_ns)
        return [block]

    def _tell_cache(self) -> None:
        topic, cache = self.stream.topic, self._cache
        rows = self.next_rows[topic]
        cache.written[topic] = max(rows, cache.written.get(topic, 0))
        if self._processor.settled_ns is not None:
            cache.settled[topic] = (self._processor.settled_ns, rows)
        if self.ended:
            cache.ends[topic] = rows
        else:
            cache.ends.pop(topic, None)
