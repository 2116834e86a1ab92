"""What nodes report to the hub, and what the hub tells of itself. Both travel as plain maps."""

from collections.abc import Sequence
from typing import Any, TypedDict


class NodeDetails(TypedDict, total=False):
    """What a node may say beside its state. Each kind of node uses a few of these."""

    announce: str
    """A line for the terminal."""
    ended: dict[str, int]
    """The topics that will get no more rows, with their row counts."""
    progress: float | None
    """Source: the share that it has read."""
    cursors: dict[str, int]
    """Sink: for each topic, the next row to deliver."""
    unwanted: list[str]
    """Sink: the topics that it does not take."""
    closed: dict[str, int]
    """Sink: the topics that it has written to their ends."""
    missing: str
    """Sink: which rows its destination will never take."""
    waiting: dict[str, str]
    """Worker: for each unfinished topic, the input topic that it waits for."""
    finished: list[str]
    """Worker: the topics whose inputs have ended."""
    off: dict[str, dict[str, str]]
    """Worker: for each cell, why each other processor does not run."""
    caught_up: bool
    """Worker: whether its last round left no backlog."""
    seen_ns: dict[str, int]
    """Worker: for each measured topic, the time of the last row that its delivered results have taken in."""
    idle_at: list[int] | None
    """Worker: the state of the hub at which it had nothing to do."""
    warnings: dict[str, list[str]]
    """Worker: for each cell, what is wrong with its sensors or its set-up now."""
    dead: dict[str, list[str]]
    """Worker: for each measured topic, the fields whose sensors are stuck or open now."""
    notices: dict[str, list[str]]
    """Worker, in a run that ends: for each cell, the latest warnings about its readings."""
    sink_lag_s: dict[str, float]
    """Monitor: how long rows have waited for each sink."""
    stepped_ns: int
    """Monitor: how far the PC's clock has jumped since the start."""
    findings: Sequence[Sequence[Any]]
    """Monitor: what is wrong with the campaign."""
    alarms: Sequence[Sequence[Any]]
    """Monitor: for each raised alarm, its cell, its rule, and the time and the words of its newest value."""
    disk: tuple[float, float]
    """Monitor: GB free, and GB used in a day."""
    measured: dict[str, tuple[str, float, int]]
    """Monitor, with many cells: each measured topic's source, rate in Hz and number of gaps."""


class NodeReport(NodeDetails, total=False):
    """A node's last report, as the hub keeps it."""

    state: str
    detail: str
    pid: int
    place: str
    """The PC and the data folder that it runs on."""
    memory_MB: float
    busy_s: float
    """How long it has been in its present step."""
    delivered: bool
    """Whether the hub has acknowledged all of its rows."""
    silent_s: float
    """The age of this report."""


class HubStatus(TypedDict):
    """The hub's answer to `status`. The maps of numbers are by topic, without retired revisions."""

    boot: str
    """A token of this one start of the hub."""
    edition: int
    """Counts changes to the catalogue."""
    heads: dict[str, int]
    """The number of the next row to come."""
    archived: dict[str, int]
    latest_ns: dict[str, int]
    """The time of the last row."""
    quiet_s: dict[str, float]
    """How long ago the last row came, or else the topic was entered."""
    missing_rows: dict[str, int]
    awaited: list[str]
    """The topics whose rows a new revision is to share, once they are archived."""
    ended: list[str]
    nodes: dict[str, NodeReport]
