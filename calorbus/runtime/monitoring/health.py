"""The `health` and `alarms` streams, and the measures of health: of nodes, streams, sinks and the disk."""

import math
import shutil
import statistics
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from calorbus.api import Block, Field, Panel, Stream
from calorbus.api.gaps import gaps_before, longest_intervals_ns
from calorbus.bus.reports import NodeReport
from calorbus.bus.rows import Column
from calorbus.runtime.events import ALARMS, SYSTEM
from calorbus.runtime.events import MONITOR as MONITOR

STATE = "state"
"""The monitor's checkpoint's key. `calorbus status` reads it too."""
HEALTH = "health"
DAY_S = 86_400.0
RECENT_ROWS = 50
"""A stream's rate is that of this many of its last rows."""
_DOWN_AFTER_S = 15.0
_DISK_SAMPLE_S = 3600.0
_COMPRESSED_SHARE = 1 / 3
"""Of the rows' size in memory. This errs high: a real LG M50 test takes 0.12, and noisy simulated rows 0.23."""

HEALTH_STREAM = Stream(
    SYSTEM,
    HEALTH,
    (
        Field("sink_lag_rows", "Rows that the slowest sink has yet to deliver"),
        Field("sink_lag_s", "The longest that a row has been waiting for a sink"),
        Field("stream_age_s", "Age of the last row of the stalest measured stream that has not ended"),
        Field("gaps", "Gaps in the measured streams so far", kind="int"),
        Field("nodes_down", "Processes that are missing, hang or fail", kind="int"),
        Field("alarms_active", "Alarms that are raised", kind="int"),
        Field("disk_free_GB", "Free space on the data folder's disk", unit="GB"),
        Field("disk_left_days", "How long the free space will last", unit="d"),
    ),
    writer=MONITOR,
)
HEALTH_PANELS = tuple(
    Panel(title, [name], page="Health")
    for title, name in (
        ("Sink lag", "sink_lag_s"),
        ("Rows waiting for a sink", "sink_lag_rows"),
        ("Age of the stalest stream", "stream_age_s"),
        ("Gaps", "gaps"),
        ("Nodes down", "nodes_down"),
        ("Active alarms", "alarms_active"),
        ("Free disk space", "disk_free_GB"),
        ("Days of disk left", "disk_left_days"),
    )
)


def alarm_stream(cell: str) -> Stream:
    """A row when a rule is first evaluated for the cell (or for `_system`), and one at each change."""
    fields = (
        Field("rule", "The rule's name in the campaign file", kind="text", key=True),
        Field("active", "1 while the alarm is raised, else 0", kind="int"),
        Field("value", "The value that caused the change, in the unit of the rule's limit"),
        Field("message", "What happened", kind="text"),
    )
    return Stream(cell, ALARMS, fields, writer=MONITOR)


def node_state(report: NodeReport | None, hang_s: float = 120.0) -> tuple[str, str]:
    """A node's state and its detail, judged from its last report to the hub."""
    if report is None:
        return "down", "It has not reported to the hub."
    if report["silent_s"] > _DOWN_AFTER_S:
        return "down", f"It has not reported for {span_text(report['silent_s'])}."
    if report.get("busy_s", 0) > hang_s / 2:  # at hang_s it is killed, and a new one hides the fault
        return "hung", f"It has been in one step for {span_text(report['busy_s'])}."
    return report["state"], report["detail"]


def is_faulty(state: str) -> bool:
    """Whether a node in this state needs attention."""
    return state in ("down", "hung", "retrying", "failed")


def span_text(seconds: float) -> str:
    """A length of time, in the largest unit that it holds twice."""
    for unit, unit_s in (("d", DAY_S), ("h", 3600), ("min", 60)):
        if abs(seconds) >= 2 * unit_s:
            return f"{seconds / unit_s:.0f} {unit}"
    return f"{seconds:.0f} s"


def worst(values: Iterable[float]) -> float:
    """The largest of the values that are known."""
    return max((value for value in values if not math.isnan(value)), default=math.nan)


@dataclass
class TopicProgress:
    """What has been seen of one topic, up to the row `cursor`."""

    cursor: int = 0
    gaps: int = 0
    recent_ns: Column = field(default_factory=lambda: np.empty(0, np.int64))

    def add(self, block: Block, max_gap_s: float = math.inf) -> None:
        """Missing rows are a gap, and so are rows further apart than `max_gap_s` and the log's own pace."""
        times = np.concatenate([self.recent_ns, block.rows.time_ns])
        apart = gaps_before(times, max_gap_s * 1e9)[len(self.recent_ns) :]
        counted = bool(len(self.recent_ns) and apart[0])
        self.gaps += int(np.count_nonzero(apart)) + (block.first_row > self.cursor and not counted)
        self.cursor, self.recent_ns = block.end_row, times[-RECENT_ROWS:].copy()

    @property
    def reached_ns(self) -> int | None:
        """How far its time has come. A last stamp that is far out of line is not believed yet."""
        if len(self.recent_ns) < 3:
            return int(self.recent_ns[-1]) if len(self.recent_ns) else None
        return sorted(self.recent_ns[-3:].tolist())[1]

    def longest_interval_s(self, max_gap_s: float) -> float:
        """The age beyond which the last row will have a gap after it."""
        longest_ns = longest_intervals_ns(self.recent_ns, max_gap_s * 1e9)
        return float(longest_ns[-1]) / 1e9 if len(longest_ns) > 1 else max_gap_s

    def age_s(self, now_ns: int) -> float:
        """The age of the last row."""
        return (now_ns - int(self.recent_ns[-1])) / 1e9 if len(self.recent_ns) else math.nan

    @property
    def spacing_s(self) -> float:
        """The usual time between the last rows, which a gap does not move."""
        return float(np.median(np.diff(self.recent_ns))) / 1e9 if len(self.recent_ns) > 3 else 0.0

    @property
    def rate_Hz(self) -> float:
        """The rate of the last rows."""
        span_ns = int(self.recent_ns[-1] - self.recent_ns[0]) if len(self.recent_ns) else 0
        return (len(self.recent_ns) - 1) * 1e9 / span_ns if span_ns > 0 else math.nan


class SinkWait:
    """How long the oldest row that a sink lacks has been waiting. The rows' own times cannot tell: files come late."""

    def __init__(self, marks: Iterable[tuple[float, dict[str, int]]] = ()) -> None:
        self.marks = list(marks)
        """Moments, each with the heads that the sink had not reached then."""

    def update(self, now_s: float, heads: Mapping[str, int], report: NodeReport) -> float:
        """The wait in seconds, given the hub's heads and the sink's report."""
        cursors, unwanted = report["cursors"], set(report["unwanted"])

        def lacking(rows: Mapping[str, int]) -> dict[str, int]:
            return {t: head for t, head in rows.items() if head > cursors.get(t, 0) and t not in unwanted}

        while self.marks and not lacking(self.marks[0][1]):
            del self.marks[0]
        # Marks get rarer as the wait grows, so that a month's outage keeps about a hundred.
        due = not self.marks or now_s - self.marks[-1][0] >= (now_s - self.marks[0][0]) / 8
        if due and (behind := lacking(heads)):
            self.marks.append((now_s, behind))
        return now_s - self.marks[0][0] if self.marks else 0.0


def free_bytes(data_dir: Path) -> float:
    """Of the disk that holds the folder, or that will."""
    try:
        folder = data_dir.absolute()
        return shutil.disk_usage(next((p for p in (folder, *folder.parents) if p.exists()), folder)).free
    except OSError:
        return math.nan


def stored_bytes_per_s(heads: Mapping[str, int], streams: Iterable[Stream], rates_Hz: Mapping[str, float]) -> float:
    """What the measured streams add to the archive at these rates, with derived streams in proportion."""
    row_bytes = {stream.topic: 8 * (1 + len(stream.fields)) for stream in streams}
    measured = sum(heads.get(topic, 0) * row_bytes[topic] for topic in rates_Hz)
    derived = sum(heads.get(stream.topic, 0) * row_bytes[stream.topic] for stream in streams if stream.revision)
    adding = sum(rate * row_bytes[topic] for topic, rate in rates_Hz.items() if rate > 0)
    return _COMPRESSED_SHARE * adding * (1 + derived / measured) if measured else 0.0


@dataclass
class DiskUse:
    """The free space at each of the last day's hours."""

    samples: list[tuple[float, float]] = field(default_factory=list)

    def note(self, now_s: float, free: float) -> None:
        """Keep this figure, if an hour has passed since the last."""
        if not math.isnan(free) and (not self.samples or now_s - self.samples[-1][0] >= _DISK_SAMPLE_S):
            self.samples = [*self.samples[-24:], (now_s, free)]

    def bytes_per_day(self, expected_bytes_per_s: float) -> float:
        """The median hour's fall, which one large copy does not move; until there is one, what is expected."""
        falls = [(before - after) / (to_s - from_s) for (from_s, before), (to_s, after) in pairwise(self.samples)]
        seen = statistics.median(falls) if len(falls) >= 3 else 0.0
        return DAY_S * (seen if seen > 0 else expected_bytes_per_s) or math.nan
