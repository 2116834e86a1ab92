"""Hold time, hysteresis and rate of rise, on arrays. Results do not depend on how the rows are cut up."""

from dataclasses import dataclass, field

import numpy as np

from calorbus.api.gaps import PACE_ROWS, longest_intervals_ns
from calorbus.bus.rows import Column

_POINTS_PER_WINDOW = 20


@dataclass
class Latch:
    """Whether an alarm is raised, and since when its value has been beyond the limit."""

    active: bool = False
    beyond_since_ns: int | None = None

    def feed(
        self, clock_ns: Column, values: Column, limits: tuple[float, float], hold_s: float, hysteresis: float
    ) -> list[int]:
        """The indices at which the alarm changes. NaN changes nothing, and infinity never clears."""
        low, high = limits
        beyond = (values < low) | (values > high)
        if not self.active and self.beyond_since_ns is None and not beyond.any():
            return []
        known = np.flatnonzero(np.isfinite(values) | beyond)
        if not len(known):
            return []
        clock_ns, values, beyond = clock_ns[known], values[known], beyond[known]
        starts = beyond & ~np.r_[self.beyond_since_ns is not None, beyond[:-1]]
        since_ns = np.r_[self.beyond_since_ns or 0, clock_ns[starts]][np.cumsum(starts)]
        held = beyond & (clock_ns - since_ns >= hold_s * 1e9)
        deciding = np.flatnonzero(held | ((values >= low + hysteresis) & (values <= high - hysteresis)))
        states = np.r_[self.active, held[deciding]]
        self.active, self.beyond_since_ns = bool(states[-1]), int(since_ns[-1]) if beyond[-1] else None
        return known[deciding[states[1:] != states[:-1]]].tolist()


@dataclass
class Slope:
    """Keeps the first value in each twentieth of a window, so that its state is small at any sample rate."""

    clock_ns: Column = field(default_factory=lambda: np.empty(0, np.int64))
    values: Column = field(default_factory=lambda: np.empty(0))

    def per_minute(self, clock_ns: Column, values: Column, window_s: float, max_gap_s: float) -> Column:
        """Each value's rise since the last kept one that is a window older; NaN without one, or across a gap."""
        window_ns, finite = round(window_s * 1e9), np.isfinite(values)
        if not finite.any():
            return np.full(len(values), np.nan)
        kept_ns, kept = np.concatenate([self.clock_ns, clock_ns[finite]]), np.concatenate([self.values, values[finite]])
        first = np.diff(kept_ns // (window_ns // _POINTS_PER_WINDOW), prepend=-1) != 0
        kept_ns, kept = kept_ns[first], kept[first]
        earlier = np.searchsorted(kept_ns, clock_ns - window_ns, side="right") - 1
        span_s = (clock_ns - kept_ns[earlier]) / 1e9
        longest_s = longest_intervals_ns(kept_ns, max_gap_s * 1e9)[earlier] / 1e9
        usable = finite & (earlier >= 0) & (span_s <= window_s * (1 + 1 / _POINTS_PER_WINDOW) + longest_s)
        needed = slice(max(int(earlier[-1]) - PACE_ROWS, 0), None)
        self.clock_ns, self.values = kept_ns[needed].copy(), kept[needed].copy()
        return 60 * (values - kept[earlier]) / np.where(usable, span_s, np.nan)
