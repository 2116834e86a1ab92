"""Sources that have fallen silent or behind, and results that have stopped."""

import math
from collections.abc import Iterator, Mapping

from calorbus.api import Stream
from calorbus.bus.reports import NodeReport
from calorbus.runtime.monitoring.findings import Evidence, Finding
from calorbus.runtime.monitoring.health import DAY_S, span_text

STILL_S = 5.0
"""A topic that has grown within this time may only be catching up."""
_TIMES_THE_WAIT = 2
_TIMES_THE_ROW_SPACING = 5


class CellProgress:
    """How far each of a cell's streams has come, beside the others."""

    def __init__(self, evidence: Evidence, cell: str, waiting: Mapping[str, str]) -> None:
        """`waiting` has, for each topic that a worker is writing, the topic that it waits for."""
        self._evidence, self._cell, self._waiting = evidence, cell, waiting
        self._campaign, self._tracker = evidence.campaign, evidence.tracker
        self._streams = self._tracker.by_cell.get(cell, [])
        self._measured = [stream for stream in self._streams if stream.topic in self._tracker.measured]
        reached = ((stream, self._tracker.progress_of(stream.topic).reached_ns) for stream in self._measured)
        self._reached_ns = {stream: time_ns for stream, time_ns in reached if time_ns is not None}
        self.newest_ns = max(self._reached_ns.values(), default=None)
        """The time of the cell's newest reading."""
        self._far_s = _TIMES_THE_WAIT * self._campaign.file.cells[cell].max_wait_s

    def findings(self) -> Iterator[Finding]:
        """At most one for each source, and one for the results. Only a running hub can tell."""
        if self._evidence.hub is None:
            return
        late = [finding for finding in map(self._of_source, self._by_source()) if finding]
        yield from late
        if stopped := self._stopped_results(has_late_source=bool(late)):
            names = ", ".join(f"'{name}'" for name in stopped)
            message = (
                f"Results of cell {self._cell} have stopped: {names}, {span_text(max(stopped.values()))} behind "
                f"its newest reading. {'They wait for a late source.' if late else 'See the events of the cell.'}"
            )
            yield Finding("results_stopped", "the stop in the results", message, self._cell, needs_event=True)

    def _by_source(self) -> list[Stream]:
        """Of each source's streams, the one that has come furthest. The others may be rare by nature."""
        ordered = sorted(self._measured, key=lambda stream: self._reached_ns.get(stream, -math.inf))
        return list({stream.writer: stream for stream in ordered}.values())

    def _of_source(self, stream: Stream) -> Finding | None:
        if self._is_replaced(stream):
            return None
        source, cell, progress = stream.writer, self._cell, self._tracker.progress_of(stream.topic)
        subject, quiet_s = f"the delay of source '{source}'", self._quiet_s(stream)
        far_s = max(self._far_s, _TIMES_THE_ROW_SPACING * progress.spacing_s)
        fix = "Check the instrument. If its rows come so late by nature, raise the cell's max_wait_s."
        leader = max(self._reached_ns, key=self._reached_ns.__getitem__, default=stream)
        behind_s = self._behind_s(self._reached_ns.get(stream))
        if behind_s > far_s and self._stays_behind(stream, leader):
            message = f"Source '{source}' of cell {cell} is {span_text(behind_s)} behind '{leader.writer}'"
            message += ", and has ended." if self._has_ended(stream) else f". {fix}"
            return Finding("source_behind", subject, message, cell, needs_event=True)
        if self._has_ended(stream):
            return None
        age_s = self._age_s(stream)
        longest_s = progress.longest_interval_s(self._campaign.cells[cell].max_gap_s)
        if age_s > longest_s and not self._campaign.sources[source].cls.replays:
            message = f"The last row of source '{source}' for {cell} is {span_text(age_s)} old."
            return Finding("source_silent", subject, message, cell, needs_event=quiet_s >= STILL_S)
        if quiet_s > far_s:
            message = f"Source '{source}' has given no row for {cell} in {span_text(quiet_s)}. {fix}"
            return Finding("source_silent", subject, message, cell, needs_event=True)
        return None

    def _age_s(self, stream: Stream) -> float:
        """The age of its last row. The hub knows that even while the monitor is still reading earlier ones."""
        hub, now_ns = self._evidence.hub, self._evidence.now_ns
        if hub and stream.topic in hub["latest_ns"]:
            return (now_ns - hub["latest_ns"][stream.topic]) / 1e9
        return self._tracker.progress_of(stream.topic).age_s(now_ns)

    def _is_replaced(self, stream: Stream) -> bool:
        """Whether its fields go on in sources that began as it stopped, or that outlast its end."""
        own_ns, first_ns = self._reached_ns.get(stream), self._tracker.first_ns
        if own_ns is None:
            return False
        taken_over: set[str] = set()
        for other, other_ns in self._reached_ns.items():
            began_at_its_end = first_ns.get(other.topic, -math.inf) > own_ns - self._far_s * 1e9
            if other_ns > own_ns and (began_at_its_end or self._has_ended(stream)):
                taken_over |= other.field_names
        return stream.field_names <= taken_over

    def _stays_behind(self, stream: Stream, leader: Stream) -> bool:
        """False while its rows may only be on their way, and for a source whose end is in order."""
        hub, progress = self._evidence.hub, self._tracker.progress_of(stream.topic)
        if hub is None or progress.cursor < hub["heads"].get(stream.topic, 0):
            return False
        if self._has_ended(stream):  # a room's logger may well outlast the test
            is_cycling = "current_A" in leader.field_names and not self._has_ended(leader)
            return is_cycling and self._is_read_to_its_end(leader)
        report = self._evidence.reports.get(f"source-{stream.writer}", {})
        share_read = report.get("progress")
        if report.get("state") == "starting" or (share_read is not None and share_read < 1):
            return False
        leader_is_live = abs(self._tracker.progress_of(leader.topic).age_s(self._evidence.now_ns)) < self._far_s / 2
        return self._quiet_s(stream) >= STILL_S or (leader_is_live and self._is_read_to_its_end(stream))

    def _is_read_to_its_end(self, stream: Stream) -> bool:
        report = self._evidence.reports.get(f"source-{stream.writer}", {})
        share_read = report.get("progress")
        if share_read is None:
            return not self._campaign.sources[stream.writer].cls.replays
        return share_read >= 1 and bool(report.get("delivered"))

    def _stopped_results(self, *, has_late_source: bool) -> dict[str, float]:
        """How far behind each stream is that has a row for each reading, has begun, and does not move."""
        hub = self._evidence.hub
        workers = [report for report in self._evidence.reports.values() if self._cell in report.get("off", ())]
        if hub is None or not all(report.get("caught_up") for report in workers):
            return {}
        seen_ns = self._seen_ns(workers)
        cycler_ns = [time_ns for stream, time_ns in seen_ns.items() if "current_A" in stream.field_names]
        if not seen_ns:
            return {}
        stopped = {}
        for stream in self._streams:
            if stream.topic not in self._waiting or not self._is_per_sample(stream.name):
                continue
            latest_ns = hub["latest_ns"].get(stream.topic)
            if latest_ns is None or self._quiet_s(stream) < STILL_S:
                continue
            # Without a late source, only its own inputs set the pace.
            due_ns = max(seen_ns.values()) if has_late_source else min(cycler_ns or seen_ns.values())
            behind_s = (due_ns - latest_ns) / 1e9
            patience_s = max(DAY_S, self._far_s) if self._waits_for_a_cycle(stream) else 1.5 * self._far_s
            if behind_s > (self._far_s if has_late_source else patience_s):
                stopped[stream.name] = behind_s
        return stopped

    def _seen_ns(self, workers: list[NodeReport]) -> dict[Stream, int]:
        """How far the measured streams had come at the cell's last turn. Later rows cannot have results yet."""
        seen = [report["seen_ns"] for report in workers if "seen_ns" in report]
        if not seen:  # a worker of an earlier release does not say
            return self._reached_ns
        return {stream: min(time_ns, seen[0].get(stream.topic, 0)) for stream, time_ns in self._reached_ns.items()}

    def _is_per_sample(self, name: str) -> bool:
        configured = self._campaign.processors[self._cell].get(name)
        return configured is not None and configured.cls.per_sample

    def _waits_for_a_cycle(self, stream: Stream) -> bool:
        """Whether it waits for a rare stream, such as the OCV curve, whose next row may need a whole slow cycle."""
        topic = self._waiting[stream.topic]
        while topic in self._waiting:
            if not self._is_per_sample(topic.split("/")[1]):
                return True
            topic = self._waiting[topic]
        return False

    def _behind_s(self, time_ns: int | None) -> float:
        return 0.0 if time_ns is None or self.newest_ns is None else (self.newest_ns - time_ns) / 1e9

    def _quiet_s(self, stream: Stream) -> float:
        return self._evidence.hub["quiet_s"].get(stream.topic, 0.0) if self._evidence.hub else 0.0

    def _has_ended(self, stream: Stream) -> bool:
        return self._evidence.hub is not None and stream.topic in self._evidence.hub["ended"]
