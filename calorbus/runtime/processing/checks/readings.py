"""Checks one field's readings for impossible values and spikes, and passes the rest to the check for a stuck value."""

import numpy as np
from numpy.typing import NDArray

from calorbus.api import Rows
from calorbus.api.limits import Limits
from calorbus.runtime.processing.checks.stamps import LOOK_AHEAD_ROWS, ROW, Finding
from calorbus.runtime.processing.checks.stuck import LEAP_SPIKES, StuckCheck

Floats = NDArray[np.float64]
_USUAL_ROWS, _USUAL_RANK = 16, 11
"""The usual change is the twelfth smallest of the last sixteen, so that one earlier spike does not hide the next."""
_TIMES_USUAL, _TIMES_FINEST, _UNKNOWN_FINEST = 10, 3.5, 0.5
_SPIKE_S = 50.0
"""A jump must be faster than the field's `spike` in this time. Slower ones are real, in a slow log."""
_RETURN_SHARE, _CLEAN_RETURN_SHARE, _CLEAN_SPIKE_S = 0.3, 0.02, 10.0
"""Between slow rows a real excursion can fade. It counts only if it is five times as fast, and leaves no trace."""
_PULSE_K_PER_S, _PULSE_K = 0.1, 1.5
"""The entropic heat of a 10C pulse can move a cell this fast and far, and that of the opposite pulse moves it back."""
_CURRENT_STEP_SHARE, _UNEXPLAINED_FACTOR = 0.05, 5
"""No current takes a cell's voltage to a fifth, or to five times as much."""
_LASTING_ROWS = 10


class ReadingCheck:
    """A reading that jumps is held until the next few show whether it comes back. A real rise does not."""

    def __init__(self, field: str) -> None:
        self.field = field
        self.rows = Rows()
        """The last readings that are decided, then those that are held."""
        self.held_count = 0
        self.finest = np.inf
        """The smallest change so far, which is the logger's step if it has one."""
        self.impossible_rows: tuple[int, int] | None = None
        """The first and the last row with an impossible value."""
        self.impossible_count = 0
        """Impossible values since the last good one."""
        self.spike_rows = np.empty(0, np.int64)
        self.latest_ns: int | None = None
        """The time of the last reading that is a possible value."""
        self.stuck = StuckCheck(field)

    @property
    def held_row(self) -> int | None:
        """The first row that is not decided yet."""
        return int(self.rows[ROW][-self.held_count]) if self.held_count else None

    @property
    def is_open(self) -> bool:
        """Whether the sensor has given nothing but impossible values for some time."""
        return self.impossible_count >= _LASTING_ROWS

    def has_faults_in(self, first_row: int, end_row: int) -> bool:
        """False if all of these rows are good for certain."""
        first, last = self.impossible_rows or (end_row, -1)
        spans = [(first, last + 1), *self.stuck.withheld()]
        spikes = np.searchsorted(self.spike_rows, [first_row, end_row])
        return spikes[0] < spikes[1] or any(start < end_row and stop > first_row for start, stop in spans)

    def take(self, rows: Rows, limits: Limits, findings: list[Finding], *, final: bool = False) -> None:
        """Check the next rows. With `final`, no others will follow."""
        new = self._possible(rows, limits, findings) if len(rows) else Rows()
        if limits.spike == np.inf and not limits.varies:
            return
        start = len(self.rows) - self.held_count
        rows = Rows.concat([self.rows, new])
        if start == len(rows):
            return
        values = rows["value"]
        changes = np.abs(values - np.concatenate([values[:1], values[:-1]]))
        steps = np.where(changes[start:] > 1e-9 * np.abs(values[start:]), changes[start:], np.inf)
        finest = np.minimum.accumulate(np.concatenate([[self.finest], steps]))
        jumps = _jumps(rows.time_ns, changes, start, finest, limits)
        stop, spikes, leaps = self._judge(rows, jumps, limits, final=final)
        if spikes:
            values = values.copy()
            findings += [
                Finding("spike", int(rows[ROW][i]), int(rows.time_ns[i]), values[i], self.field) for i in spikes
            ]
            values[spikes] = np.nan
            self.spike_rows = np.concatenate([self.spike_rows, rows[ROW][spikes]])
        if limits.varies:
            decided = Rows(rows.time_ns[start:], {ROW: rows[ROW][start:]}, value=values[start:], finest=finest[1:])
            self.stuck.take(decided[: stop - start], rows[ROW][leaps].tolist(), limits, findings)
        self.finest, self.held_count = float(finest[stop - start]), len(rows) - stop
        self.rows = rows[np.arange(max(stop - _USUAL_ROWS - 1, 0), len(rows))]

    def _possible(self, rows: Rows, limits: Limits, findings: list[Finding]) -> Rows:
        values = rows[self.field]
        impossible = limits.impossible(values)
        wrong = np.flatnonzero(impossible)
        if len(wrong):
            numbers, times = rows[ROW][wrong].tolist(), rows.time_ns[wrong].tolist()
            findings += [
                Finding("impossible_value", row, time_ns, value, self.field)
                for row, time_ns, value in zip(numbers, times, values[wrong].tolist(), strict=True)
            ]
            self.impossible_rows = (self.impossible_rows or numbers)[0], numbers[-1]
            values = np.where(impossible, np.nan, values)
        good = np.flatnonzero(values == values)
        if len(good):
            self.latest_ns, self.impossible_count = int(rows.time_ns[good[-1]]), int((wrong > good[-1]).sum())
        else:
            self.impossible_count += len(wrong)
        cause = {"current_A": rows.columns.get("current_A", np.nan)} if self.field == "voltage_V" else {}
        return Rows(rows.time_ns, {ROW: rows[ROW], "value": values, **cause})

    @staticmethod
    def _judge(rows: Rows, jumps: dict[int, float], limits: Limits, *, final: bool) -> tuple[int, list[int], list[int]]:
        """Where readings must be held from, which are spikes, and which leap to a new level as no cell can."""
        spikes: list[int] = []
        leaps: list[int] = []
        done = -1
        for index, noise in jumps.items():
            if index <= done:
                continue
            around = rows[index - 1 : index + LOOK_AHEAD_ROWS + 2]
            before, *ahead = around["value"].tolist()
            away = [abs(value - before) for value in ahead[: LOOK_AHEAD_ROWS + 1]]
            back = next((count for count in range(1, len(away)) if away[count] < _RETURN_SHARE * away[0]), 0)
            if len(ahead) < (back + 2 if back else LOOK_AHEAD_ROWS + 1) and not final:
                return index, spikes, leaps
            if back and min(away[:back]) > (1 - _RETURN_SHARE) * away[0]:
                goes_on = (ahead[back] - ahead[: back + 2][-1]) / (ahead[0] - before) > _RETURN_SHARE
                is_real = goes_on or _may_be_real(around[: back + 2], noise, limits)
                spikes += [] if is_real else range(index, index + back)
                done = index + back
            elif limits.follows_load and len(ahead) > 1 and abs(ahead[1] - ahead[0]) + noise < _RETURN_SHARE * away[0]:
                is_sudden = np.ptp(around.time_ns[:3]) <= 1.5 * limits.recovery_s * 1e9
                # A pulse can warm a cell by several kelvin from one row to the next, but nothing cools it so.
                leaps += [index] if is_sudden and (ahead[0] < before or away[0] >= LEAP_SPIKES * limits.spike) else []
        return len(rows), spikes, leaps


def _may_be_real(rows: Rows, noise: float, limits: Limits) -> bool:
    """Whether a jump and its return can be explained: a voltage by the current, and a temperature by cooling."""
    before, first, *_ = values = rows["value"]
    if "current_A" in rows:
        is_steady = np.ptp(rows["current_A"]) <= _CURRENT_STEP_SHARE * np.abs(rows["current_A"]).max()
        return not is_steady and abs(before) / _UNEXPLAINED_FACTOR < abs(first) < abs(before) * _UNEXPLAINED_FACTOR
    if limits.recovery_s == np.inf:
        return False
    size, took_s = abs(values[-2] - before), (rows.time_ns[-1] - rows.time_ns[-2]) / 1e9
    if limits.follows_load and size < min(_PULSE_K_PER_S * took_s, _PULSE_K):
        return True
    clean_share = _CLEAN_RETURN_SHARE if size > limits.spike * took_s / _CLEAN_SPIKE_S else 0.0
    return bool(abs(values[-1] - before) + noise > size * max(np.exp(-took_s / limits.recovery_s), clean_share))


def _jumps(times: NDArray[np.int64], changes: Floats, start: int, finest: Floats, limits: Limits) -> dict[int, float]:
    """The readings from `start` on that change far more, and faster, than the sensor has; each with its noise."""
    large = start + np.flatnonzero(changes[start:] >= limits.spike)
    if not len(large):
        return {}
    earlier = np.nan_to_num(changes[np.maximum(large[:, None] - np.arange(1, _USUAL_ROWS + 1), 1)])
    usual = np.partition(earlier, _USUAL_RANK, axis=1)[:, _USUAL_RANK]
    step = np.minimum(finest[large - start], _UNKNOWN_FINEST)
    took_s = (times[large] - times[large - 1]) / 1e9
    least = np.maximum.reduce([_TIMES_USUAL * usual, _TIMES_FINEST * step, limits.spike * took_s / _SPIKE_S])
    is_jump = changes[large] > least
    return dict(zip(large[is_jump].tolist(), np.maximum(usual, step)[is_jump].tolist(), strict=True))
