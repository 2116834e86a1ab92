"""What a gap is: rows further apart than the cell's `max_gap_s`, unless the log keeps such a pace."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Times = NDArray[np.int64]
PACE_ROWS = 25
"""The pace is the second longest interval between this many rows. So one outage sets no pace, and the extra rows
that a cycler writes at its steps do not hide it."""
SLACK = 1.5
"""An interval may exceed the pace by this factor: more than a logger's jitter, and less than one missing row."""
_FIRST_PACE_NS = 3600 * 10**9
"""Until a log has shown its pace, it is taken to be as slow as the slowest in use."""
_NEVER_A_GAP_NS = 2**61


def _pace_ns(time_ns: Times) -> Times:
    """The log's pace up to each row."""
    # So the first two intervals may be slow, and then the longest so far is the pace, until there are enough.
    before = [0, _FIRST_PACE_NS, *[0] * (PACE_ROWS - 4), _FIRST_PACE_NS]
    windows = sliding_window_view(np.concatenate([before, np.diff(time_ns)]), PACE_ROWS - 1)
    return np.partition(windows, -2, axis=1)[:, -2]


def longest_intervals_ns(time_ns: Times, max_gap_ns: float) -> Times:
    """For each row, the longest time until the next one that leaves no gap."""
    longest_ns = np.full(len(time_ns), int(min(max_gap_ns, _NEVER_A_GAP_NS)))
    is_quick = np.diff(time_ns).max(initial=0) * SLACK <= max_gap_ns
    paced_ns = time_ns[:2] if is_quick else time_ns  # a quick log has its pace to show only at its start
    if count := len(paced_ns):
        by_pace_ns = (SLACK * _pace_ns(paced_ns)).astype(np.int64)
        longest_ns[:count] = np.maximum(by_pace_ns, longest_ns[:count])
    return longest_ns


def gaps_before(time_ns: Times, max_gap_ns: float) -> NDArray[np.bool_]:
    """Which rows have a gap before them. For a stream in blocks, put its last `PACE_ROWS` times first."""
    found = np.zeros(len(time_ns), dtype=bool)
    if (intervals_ns := np.diff(time_ns)).max(initial=0) > max_gap_ns:
        found[1:] = intervals_ns > longest_intervals_ns(time_ns, max_gap_ns)[:-1]
    return found
