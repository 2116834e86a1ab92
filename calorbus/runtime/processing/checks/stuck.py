"""Finds a reading that repeats when it cannot.

A sensor with noise shows at once that it has frozen. Any other rightly repeats itself for as long as the cell's heat
is too small to move it by a step, so it is held against the cell's load.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calorbus.api import Cell, Rows
from calorbus.api.clock import NEVER
from calorbus.api.limits import Limits
from calorbus.runtime.processing.checks.stamps import ROW, Finding
from calorbus.runtime.processing.checks.warming import DAY_OF_POINTS, POINT_NS, Warming

Repeat = dict[str, Any]
"""Equal readings: `value`, `first_row`, `end_row`, `start_ns`, `end_ns`, `count`, and what is known about them."""
_LEAST_ROWS, _LEAST_NS, _TIMES_QUIET = 30, 300 * 10**9, 4
_NOISE_ROWS, _NOISE_MOVES, _NOISE_TURNS, _NOISE_SIZES = 32, 22, 6, 4
"""Noise changes most of so many readings, turns often, and is not one digit that flips."""
LEAP_SPIKES = 20
"""A change of so many times a field's `spike`, 10 K, that stops at once, is the sensor's."""
_FINEST_K, _COARSE_K, _COARSEST_K = 0.05, 0.1, 0.5
"""A logger may average or filter, so finer steps than the first are not trusted to show a change."""
_STEPS = {"fit": 4, "swing": 3, "given": 2, "usual": 8}
"""By how many steps the temperature must have moved, for each of `Warming`'s estimates. The usual only casts doubt."""


class StuckCheck:
    """Readings are not held for this. A verdict reaches back, and the results are then computed again."""

    def __init__(self, field: str) -> None:
        self.field = field
        self.recent, self.past = np.empty(0), Rows()
        """The last readings; and the first of each `POINT_NS`, for a day."""
        self.handed_ns = NEVER
        """The earlier ones of these have gone to `warming` with a suspect."""
        self.longest_quiet = 0
        """The most equal readings in a row that were not stuck."""
        self.repeat: Repeat = {}
        """The one that the last reading belongs to."""
        self.suspects: list[Repeat] = []
        """Long ones that have ended, and wait for the cell's current to be known."""
        self.spans: list[tuple[int, int]] = []
        """The first and end rows of those that were stuck, and have ended."""
        self.known_rows: list[int] = []
        """The first rows of all that are stuck, those found by an earlier pass included."""
        self.warming, self.load_row, self.load_layout = Warming(), 0, ""

    @property
    def is_stuck(self) -> bool:
        """Whether the last reading is."""
        return bool(self.repeat.get("stuck"))

    def withheld(self) -> list[tuple[int, int]]:
        """The first and end rows of every stuck span."""
        return [*self.spans, (self.repeat["first_row"], self.repeat["end_row"])] if self.is_stuck else self.spans

    def take(self, rows: Rows, leaps: Collection[int], limits: Limits, findings: list[Finding]) -> None:
        """The next readings, with the `finest` change so far. No cell can make the change that ends at `leaps`."""
        known = np.isfinite(rows["value"])
        rows = rows if known.all() else rows[known]
        if not len(rows):
            return
        values, numbers = rows["value"], rows[ROW]
        history, past = np.concatenate([self.recent, values]), self.past
        opens_point = np.diff(rows.time_ns // POINT_NS, prepend=past.time_ns[-1:] // POINT_NS if len(past) else -1) != 0
        points = Rows.concat([past, Rows(rows.time_ns, degC=values)[opens_point]])
        edges = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1], [True]]))
        notable = np.diff(edges) * _TIMES_QUIET > _LEAST_ROWS
        notable[[0, -1]] = True
        for start, stop in zip(edges[:-1][notable].tolist(), edges[1:][notable].tolist(), strict=True):
            if start or self.repeat.get("value") != values[0]:
                self._close(not start and numbers[0] in leaps, limits, findings)
                self.repeat = {"value": float(values[start]), "first_row": int(numbers[start]), "count": 0}
                self.repeat |= {"start_ns": int(rows.time_ns[start]), "finest": float(rows["finest"][start])}
                self.repeat["before"] = history[: len(self.recent) + start][-_NOISE_ROWS:].copy()
                self.repeat["leapt"] = numbers[start] in leaps
                earlier = points[: len(past) + np.count_nonzero(opens_point[:start])][-DAY_OF_POINTS:]
                self.repeat["past"] = earlier[earlier.time_ns >= self.handed_ns]
            self.repeat["count"] += stop - start
            self.repeat |= {"end_row": int(numbers[stop - 1]) + 1, "end_ns": int(rows.time_ns[stop - 1])}
            if self._has_frozen(limits) or self.repeat["first_row"] in self.known_rows:
                self._convict(self.repeat, findings)
            if stop < len(rows):
                self._close(numbers[stop] in leaps, limits, findings)
        self.recent, self.past = history[-_NOISE_ROWS:].copy(), points[np.arange(len(points))[-DAY_OF_POINTS:]]

    def _has_frozen(self, limits: Limits) -> bool:
        repeat = self.repeat
        if not _is_long(repeat):
            return False
        repeat["was_noisy"] = _is_noise(repeat["before"], limits)
        noise_stopped = repeat["was_noisy"] and repeat["count"] >= _TIMES_QUIET * self.longest_quiet
        leapt_far = repeat["leapt"] and abs(repeat["value"] - repeat["before"][-1]) >= LEAP_SPIKES * limits.spike
        return bool(noise_stopped or leapt_far)

    def _close(self, leaps: bool, limits: Limits, findings: list[Finding]) -> None:
        repeat = self.repeat
        if leaps and _is_long(repeat):
            self._convict(repeat, findings)
        if repeat.get("stuck"):
            self.spans.append((repeat["first_row"], repeat["end_row"]))
        if _is_long(repeat) and limits.follows_load:
            self.suspects.append(repeat)
            self.handed_ns = repeat["start_ns"]
        if repeat and repeat["count"] * _TIMES_QUIET > _LEAST_ROWS and not repeat.get("was_noisy"):
            self.longest_quiet = max(self.longest_quiet, repeat["count"])
        self.repeat = {}

    def _convict(self, repeat: Repeat, findings: list[Finding]) -> None:
        if not repeat.get("stuck"):
            repeat["stuck"] = True
            self.known_rows = sorted({*self.known_rows, repeat["first_row"]})
            self.spans += [] if repeat is self.repeat else [(repeat["first_row"], repeat["end_row"])]
            findings.append(self._finding("stuck_sensor", repeat))

    def _finding(self, code: str, repeat: Repeat) -> Finding:
        return Finding(code, repeat["first_row"], repeat["start_ns"], repeat["value"], self.field)

    def next_suspect(self) -> Repeat | None:
        """The first long repeat that the cell's current has yet to be compared with."""
        return self.suspects[0] if self.suspects else self.repeat if _is_long(self.repeat) else None

    def weigh(self, load: Rows, cell: Cell, findings: list[Finding]) -> int:
        """Compare the next suspect with the next rows of the cell's current. Returns how many rows that used."""
        suspect = self.next_suspect()
        assert suspect is not None
        beyond = np.flatnonzero(load.time_ns > suspect["end_ns"])
        count = int(beyond[0]) if len(beyond) else len(load)
        # A sensor that has never moved shows its step only by its digits.
        by_digits_K = _COARSE_K if suspect["value"] % _COARSEST_K else _COARSEST_K
        step_K = max(suspect["finest"], _FINEST_K) if suspect["finest"] < np.inf else by_digits_K
        moved_K = self.warming.during(suspect, load[:count], cell)
        moved = {estimate for estimate in moved_K if moved_K[estimate] > _STEPS[estimate] * step_K}
        if moved - {"usual"}:
            self._convict(suspect, findings)
        elif moved and not (suspect.get("doubted") or suspect["was_noisy"]):
            suspect["doubted"] = True
            findings.append(self._finding("maybe_stuck", suspect))
        if self.suspects and len(beyond):
            self.suspects.pop(0)
        return count


def _is_long(repeat: Repeat) -> bool:
    return bool(repeat and repeat["count"] >= _LEAST_ROWS and repeat["end_ns"] - repeat["start_ns"] >= _LEAST_NS)


def _is_noise(readings: NDArray[np.float64], limits: Limits) -> bool:
    changes = np.diff(readings)
    moves = changes[changes != 0]
    if len(moves) < _NOISE_MOVES or np.median(np.abs(moves)) > limits.spike:
        return False
    if np.abs(changes[-8:]).mean() < np.median(np.abs(moves)) / 5:  # noise does not fade, as the ripple of pulses does
        return False
    sizes = np.unique(np.round(np.abs(moves) / np.abs(moves).min(), 3))
    # While a cell warms or cools, its noise does not turn. But a cell comes to rest slowly, through the finest steps.
    stops_dead = limits.follows_load and np.abs(changes[-3:]).sum() > 4.5 * np.abs(moves).min()
    turns = np.count_nonzero(moves[1:] * moves[:-1] < 0) >= _NOISE_TURNS
    return bool((turns or stops_dead) and len(sizes) >= _NOISE_SIZES)
