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


def pace_ns(time_ns: Times, at: NDArray[np.intp]) -> Times:
    """The log's pace up to each of the rows `at`. The times begin with its first row, or `PACE_ROWS` before these."""
    # So the first two intervals may be slow, and then the longest so far is the pace, until there are enough.
    before = [0, _FIRST_PACE_NS, *[0] * (PACE_ROWS - 4), _FIRST_PACE_NS]
    windows = sliding_window_view(np.concatenate([before, np.diff(time_ns)]), PACE_ROWS - 1)
    return np.sort(windows[at], axis=1)[:, -2]


def longest_intervals_ns(time_ns: Times, max_gap_ns: float) -> Times:
    """For each row, the longest time until the next one that leaves no gap."""
    longest_ns = np.full(len(time_ns), int(min(max_gap_ns, _NEVER_A_GAP_NS)))
    if len(time_ns):
        is_quick = np.diff(time_ns).max(initial=0) * SLACK <= max_gap_ns
        at = np.arange(1 if is_quick else len(time_ns))
        longest_ns[at] = np.maximum((SLACK * pace_ns(time_ns, at)).astype(np.int64), longest_ns[at])
    return longest_ns


def gaps_before(time_ns: Times, max_gap_ns: float) -> NDArray[np.bool_]:
    """Which rows have a gap before them. For a stream in blocks, put its last `PACE_ROWS` times first."""
    found = np.zeros(len(time_ns), dtype=bool)
    found[1:] = np.diff(time_ns) > longest_intervals_ns(time_ns, max_gap_ns)[:-1]
    return found
