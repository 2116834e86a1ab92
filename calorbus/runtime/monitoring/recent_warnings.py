"""The warnings among the events that go on counting for a time, since results or a sink are in doubt."""

import math
from collections.abc import Iterable, Iterator, Mapping

from calorbus.api import Block

_HOUR_S, _DAY_S = 3600.0, 86_400.0
COUNTS_FOR_S = {
    # The readings were withheld. A sensor that stays so is reported by its worker for as long as that lasts.
    **dict.fromkeys(("impossible_value", "spike", "stuck_sensor", "lone_time_stamp"), _HOUR_S),
    **dict.fromkeys(("time_runs_backwards", "maybe_stuck", "energy_balance", "heat_capacity"), _DAY_S),
    **dict.fromkeys(("given_offset", "heat_scale", "calorimeter_balance", "etis_timing", "etis_heat_mismatch"), _DAY_S),
    **dict.fromkeys(("reversed_current", "current_unit", "impossible_capacity", "clocks_apart", "no_overlap"), _DAY_S),
    **dict.fromkeys(("bucket_created_again", "rows_refused"), math.inf),
}
"""By an event's code. The time is the cell's own: that of its newest reading."""
ALL_CLEAR = "_ok"
"""An info event whose code ends so withdraws its writer's warnings."""

Kept = dict[str, tuple[int, str]]
"""For each code, the time and the message of its last event."""


class RecentWarnings:
    """Each event topic's last warning of each kind that counts."""

    def __init__(self, saved: Mapping[str, Kept]) -> None:
        self.by_topic = dict(saved)

    def add(self, block: Block) -> None:
        """Take the next rows of an event topic."""
        rows = block.rows
        if "code" not in rows:  # stored by an earlier release
            return
        columns = (rows.time_ns.tolist(), rows["level"], rows["code"], rows["message"])
        for time_ns, level, code, message in zip(*columns, strict=True):
            if level != "info" and code in COUNTS_FOR_S:
                self.by_topic.setdefault(block.topic, {})[code] = time_ns, message
            elif level == "info" and code.endswith(ALL_CLEAR):
                self.by_topic.pop(block.topic, None)

    def in_force(self, topics: Iterable[str], now_ns: int | None) -> Iterator[str]:
        """The messages of these topics that still count."""
        for topic in topics:
            for code, (time_ns, message) in self.by_topic.get(topic, {}).items():
                if now_ns is None or now_ns - time_ns < COUNTS_FOR_S.get(code, 0) * 1e9:
                    yield message
