"""Centred windows over a stream: rows wait until the points around them are known."""

import numpy as np

from calorbus.api import Rows
from calorbus.api.clock import FOREVER
from calorbus.api.gaps import PACE_ROWS, longest_intervals_ns
from calorbus.physics.smoothing import NOISE_FIRST, NOISE_HISTORY, REACH, Integers
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.streaming.accumulators import Binner, copy_from

KEPT_POINTS = NOISE_HISTORY + NOISE_FIRST + 2


class Smoother:
    """Bins samples into points, evaluates a window around each point, and interpolates back to the rows.

    No window reaches across a gap. A subclass names its `results`, and gives `widest_windows_s` and `evaluate`.
    """

    results: tuple[str, ...] = ()
    """`window_s`, if among them, is not interpolated: each row gets its own point's."""

    def __init__(self, bin_s: float, max_gap_s: float) -> None:
        self.max_gap_ns = int(max_gap_s * 1e9)
        self.history_ns = int(4 * max_gap_s * 1e9)
        self.binner = Binner(bin_s)
        self.recent_ns = np.empty(0, np.int64)
        """The times of the last samples, which show their pace."""
        self._begin()

    def _begin(self) -> None:
        self.waiting, self.points, self.evaluated = Rows(), Rows(), Rows()
        self.dropped_points = self.next_point = 0

    def widest_windows_s(self) -> Floats:
        """For each point from `next_point` on, the widest window that `evaluate` will use."""
        raise NotImplementedError

    def evaluate(self, centres: Integers) -> dict[str, Floats]:
        """Each of `results` at these indices into `points`."""
        raise NotImplementedError

    def add(self, rows: Rows, valid: np.ndarray, samples: Rows) -> Rows:
        """`samples` belong to the `valid` rows. Returns the rows that are ready, with the results added."""
        rows = Rows(rows.time_ns, rows.columns, valid=valid)
        before = np.r_[0, np.cumsum(valid)]
        sampled_ns = np.r_[self.recent_ns, rows.time_ns[valid]]
        due_ns = np.r_[FOREVER, sampled_ns + longest_intervals_ns(sampled_ns, self.max_gap_ns)]
        stale = rows.time_ns > due_ns[len(self.recent_ns) + before[:-1]]
        self.recent_ns = sampled_ns[-PACE_ROWS:].copy()
        gaps = np.flatnonzero(stale & np.r_[True, valid[:-1] | ~stale[:-1]]).tolist()
        ready = []
        for index, (start, stop) in enumerate(zip([0, *gaps], [*gaps, len(rows)], strict=True)):
            self.waiting = Rows.concat([self.waiting, rows[start:stop]])
            ready.append(self._advance(samples[before[start] : before[stop]], close=index < len(gaps)))
        return Rows.concat(part for part in ready if len(part))

    def finish(self) -> Rows:
        """The rows that were still waiting, with the results added."""
        return self._advance(self.binner.open[:0], close=True)

    def _advance(self, samples: Rows, *, close: bool) -> Rows:
        new_points = self.binner.add(samples, close=close)
        self.points = Rows.concat([self.points, new_points])
        times = self.points.time_ns
        can_go_on = close or (len(new_points) and len(times) >= NOISE_FIRST)
        if can_go_on and self.next_point < len(times):
            reach_ns = (np.nan_to_num(self.widest_windows_s()) * REACH * 1e9).astype(np.int64)
            ends_ns = times[self.next_point :] + reach_ns
            count = len(ends_ns) if close else int(np.argmin(ends_ns < times[-2]))
            centres = np.arange(self.next_point, self.next_point + count)
            if count:
                self.evaluated = Rows.concat([self.evaluated, Rows(times[centres], self.evaluate(centres))])
                self.next_point += count
        ready = self._release(everything=close or not (len(times) or len(self.binner.open)))
        if close:
            self._begin()
        elif self.next_point > 2 * KEPT_POINTS:
            needed = int(np.searchsorted(times, times[self.next_point] - self.history_ns)) - 2
            drop = max(0, min(needed, self.next_point - KEPT_POINTS))
            self.points = copy_from(self.points, drop)
            self.next_point, self.dropped_points = self.next_point - drop, self.dropped_points + drop
        return ready

    def _release(self, *, everything: bool) -> Rows:
        known = self.evaluated
        count = int(np.searchsorted(self.waiting.time_ns, known.time_ns[-1])) if len(known) else 0
        count = len(self.waiting) if everything else count
        if not count:
            return Rows()
        ready, self.waiting = self.waiting[:count], copy_from(self.waiting, count)
        if not len(known):
            return Rows(ready.time_ns, ready.columns | dict.fromkeys(self.results, np.nan))
        before = np.maximum(np.searchsorted(known.time_ns, ready.time_ns, "right") - 1, 0)
        after = np.minimum(np.searchsorted(known.time_ns, ready.time_ns), len(known) - 1)
        share = (ready.time_ns - known.time_ns[before]) / np.maximum(known.time_ns[after] - known.time_ns[before], 1)
        share = np.where(ready["valid"], share, np.nan)
        columns = {}
        for name in self.results:
            start = known[name].take(before)
            columns[name] = start + (known[name].take(after) - start) * share
        if "window_s" in columns:
            in_next_bin = ready.time_ns // self.binner.width_ns == known.time_ns[after] // self.binner.width_ns
            own_point = np.where(in_next_bin, after, before)
            columns["window_s"] = np.where(ready["valid"], known["window_s"][own_point], np.nan)
        self.evaluated = copy_from(known, len(known) - 1)
        return Rows(ready.time_ns, ready.columns | columns)
