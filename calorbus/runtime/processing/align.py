"""Aligns streams in event time. The result is the same however their rows were cut into blocks."""

from collections.abc import Collection, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calorbus.api.gaps import PACE_ROWS, longest_intervals_ns
from calorbus.bus.rows import FOREVER, NEVER, Column, Rows, unknown
from calorbus.bus.streams import Field
from calorbus.runtime.processing.row_cache import RowCache

_SET_BACK_NS = 30 * 10**9
_UNKNOWN = {"float": np.nan, "int": np.nan, "text": ""}
Times = NDArray[np.int64]


class PendingRows(NamedTuple):
    """An input's next rows without those whose time runs backwards, and how far the input is then known."""

    rows: Rows
    numbers: range | Times
    """Each row's number in its topic."""
    end_row: int
    limits_ns: tuple[int, int]
    """The cursor's `peak_ns` and `resume_ns`, once it has passed all of these rows."""
    horizon_ns: int
    """No row after these is earlier than this."""


class InputCursor:
    """A cursor into one topic. It holds no backlog: rows that cannot be used yet are read again."""

    def __init__(self, topic: str, max_gap_ns: int) -> None:
        self.topic, self.max_gap_ns = topic, max_gap_ns
        self.row = 0
        self.latest_ns = self.peak_ns = self.resume_ns = NEVER
        """The last time taken, the highest seen, and the lowest that is taken next."""
        self.last = Rows()
        """The last rows taken: enough to show the pace, and all that share the latest time. They have their values
        only where those are interpolated from."""
        self.closed_at: int | None = None
        """The row count at which the topic was taken to have ended."""

    def look(self, cache: RowCache, fields: Sequence[Field] | None) -> PendingRows:
        """The next rows, with these fields or else all, without moving past them."""
        block = cache.read(self.topic, self.row)
        rows, end_row = (block.rows, block.end_row) if block else (Rows(), self.row)
        if fields is not None:
            rows = Rows(rows.time_ns, {f.name: rows.columns.get(f.name, _UNKNOWN[f.kind]) for f in fields})
        numbers: range | Times = range(end_row - len(rows), end_row)
        times = rows.time_ns
        limits_ns = self._limits_after(times)
        runs_backwards = len(times) and (times[0] < self.resume_ns or (times[1:] < times[:-1]).any())
        if runs_backwards:
            is_in_order, limits_ns = self._in_order(times)
            count = len(is_in_order)
            end_row -= len(rows) - count
            rows, numbers = rows[:count][is_in_order], np.asarray(numbers)[:count][is_in_order]
        horizon_ns = int(rows.time_ns[-1]) if len(rows) else self.latest_ns
        settled_ns, settled_rows = cache.settled.get(self.topic, (NEVER, 0))
        if end_row >= settled_rows:
            horizon_ns = max(horizon_ns, settled_ns)
        if end_row == cache.end(self.topic):
            horizon_ns, self.closed_at = FOREVER, end_row
        return PendingRows(rows, numbers, end_row, limits_ns, horizon_ns)

    def _limits_after(self, ordered_ns: Times) -> tuple[int, int]:
        if not len(ordered_ns):
            return self.peak_ns, self.resume_ns
        last_ns = int(ordered_ns[-1])
        return last_ns, last_ns

    def _in_order(self, times: Times) -> tuple[NDArray[np.bool_], tuple[int, int]]:
        """Which of the first times can be taken, and the limits after them. A later set-back waits its turn."""
        peak_ns = np.maximum(np.maximum.accumulate(times), self.peak_ns)
        # While a clock that was set back catches up, real time passes unseen: that must show as a gap.
        was_set_back = peak_ns - times > _SET_BACK_NS
        longest_ns = self.longest_interval_ns(Rows()) if len(self.last) > 1 else self.max_gap_ns
        earliest_ns = peak_ns + np.where(was_set_back, longest_ns + 1, 0)
        resume_ns = np.maximum(np.maximum.accumulate(earliest_ns), self.resume_ns)
        is_in_order = times >= resume_ns
        later = np.flatnonzero(was_set_back & np.logical_or.accumulate(is_in_order))
        count = int(later[0]) if len(later) else len(times)
        return is_in_order[:count], (int(peak_ns[count - 1]), int(resume_ns[count - 1]))

    def longest_interval_ns(self, ahead: Rows) -> int:
        """The longest time that leaves no gap after the rows taken and these next ones."""
        time_ns = np.concatenate([self.last.time_ns, ahead.time_ns[-PACE_ROWS:]])
        return int(longest_intervals_ns(time_ns, self.max_gap_ns)[-1]) if len(time_ns) else self.max_gap_ns

    def shortened(self, view: PendingRows, last_ns: int) -> PendingRows:
        """The view without the rows after a time."""
        count = int(np.searchsorted(view.rows.time_ns, last_ns, "right"))
        if count == len(view.rows):
            return view
        rows = view.rows[:count]
        return view._replace(rows=rows, end_row=int(view.numbers[count]), limits_ns=self._limits_after(rows.time_ns))

    def take(self, view: PendingRows, count: int, *, keeps_values: bool = False) -> Rows:
        """Move past the first `count` rows of the view, and return them."""
        taken = view.rows[:count]
        self.row = int(view.numbers[count]) if count < len(view.rows) else view.end_row
        if count:
            latest_ns = int(taken.time_ns[-1])
            kept = taken if keeps_values else Rows(taken.time_ns)
            self.last = _last_rows(Rows.concat([self.last, _last_rows(kept)]))
            self.latest_ns = self.peak_ns = self.resume_ns = latest_ns
        if count == len(view.rows):
            self.peak_ns, self.resume_ns = view.limits_ns
        return taken


def _last_rows(rows: Rows) -> Rows:
    first = min(int(rows.time_ns.searchsorted(rows.time_ns[-1])), max(len(rows) - PACE_ROWS, 0))
    return rows[np.arange(first, len(rows))]  # a copy: the block can go


_Views = dict[InputCursor, PendingRows]


class Aligned(NamedTuple):
    """What one step gives a processor."""

    rows: Rows
    followed: dict[str, Rows]
    moved_rows: int
    """How many input rows were passed. With none, nothing changes until `waiting_on` does."""
    waiting_on: str
    ended: bool


class Aligner:
    """The first topic of `inputs` is the clock. A row of it is released once every other topic is known past it."""

    def __init__(
        self,
        inputs: Mapping[str, Sequence[Field]],
        follows: Mapping[str, str],
        max_gap_s: float,
        other_clocks: Collection[str] = (),
        ends_with: Collection[str] = (),
    ) -> None:
        """`other_clocks` are followed streams that may outlast the clock. The end of any of `ends_with` is the end."""
        self._fields, self._max_gap_ns = inputs, int(max_gap_s * 1e9)
        self.lanes = [InputCursor(topic, self._max_gap_ns) for topic in inputs]
        self.followed = {wanted: InputCursor(topic, self._max_gap_ns) for wanted, topic in follows.items()}
        self._other_clocks = [self.followed[wanted] for wanted in other_clocks]
        self._ends_with = [cursor for cursor in self.lanes[1:] if cursor.topic in ends_with]
        self.went_without: dict[str, tuple[int, int]] = {}
        """For each input that was not waited for, the first of its rows that had not come, and until what time."""

    def all_lanes(self) -> list[InputCursor]:
        """The cursors of the inputs, then those of the followed streams."""
        return [*self.lanes, *self.followed.values()]

    def missed_rows(self, cache: RowCache) -> bool:
        """Whether an input that was not waited for has since brought values for the time that was passed."""
        for topic, (row, until_ns) in list(self.went_without.items()):
            is_followed = any(cursor.topic == topic for cursor in self.followed.values())
            while topic in self.went_without and (block := cache.read(topic, row)):
                late = block.rows[block.rows.time_ns <= until_ns]
                if len(late) and (is_followed or _has_values(late, self._fields[topic])):
                    return True
                row = block.end_row
                self.went_without[topic] = row, until_ns
                if len(late) < len(block.rows):
                    del self.went_without[topic]
        return False

    def _without_waiting(self, cursor: InputCursor, view: PendingRows, until_ns: int, cache: RowCache) -> PendingRows:
        # Unless it is far behind, its next row might be interpolated to.
        is_far_behind = view.horizon_ns + cursor.longest_interval_ns(view.rows) < until_ns
        if not is_far_behind or view.end_row != cache.head(cursor.topic):
            return view
        _, earlier_until_ns = self.went_without.get(cursor.topic, (0, NEVER))
        self.went_without[cursor.topic] = view.end_row, max(until_ns, earlier_until_ns)
        return view._replace(horizon_ns=until_ns)

    def _up_to_the_end(self, cursor: InputCursor, view: PendingRows) -> PendingRows:
        """A followed stream as far as it matters, now that there are no more ticks."""
        last_ns = self.lanes[0].latest_ns + self._max_gap_ns
        if view.horizon_ns <= last_ns:
            return view
        return cursor.shortened(view, last_ns)._replace(horizon_ns=FOREVER)

    def _last_tick_ns(self, views: _Views) -> int:
        """The time after which an input that is needed has nothing more to give."""
        ended = (cursor for cursor in self._ends_with if cursor.closed_at == views[cursor].end_row)
        last_ns = (int(views[cursor].rows.time_ns.max(initial=cursor.latest_ns)) for cursor in ended)
        return min((time_ns + self._max_gap_ns for time_ns in last_ns), default=FOREVER)

    def step(self, cache: RowCache, most_rows: int | None = None, overdue: Mapping[str, int] | None = None) -> Aligned:
        """The next aligned rows. `overdue` has inputs that are not to be waited for, and until what time."""
        rows_before = self._rows_passed()
        clock = self.lanes[0]
        ticks = clock.look(cache, self._fields[clock.topic])
        if not len(ticks.rows) and ticks.horizon_ns != FOREVER:
            clock.take(ticks, 0)
            return Aligned(Rows(), {}, self._rows_passed() - rows_before, clock.topic, ended=False)

        ticks, views = self._look_ahead(cache, ticks, overdue or {})
        times = ticks.rows.time_ns
        slowest = min(views, key=lambda cursor: views[cursor].horizon_ns, default=clock)
        horizon_ns = views[slowest].horizon_ns if views else FOREVER
        count = int(np.searchsorted(times[:most_rows], horizon_ns))

        rows = self._release(ticks, count, views)
        taken = self._move_on(views, times, count)
        followed = {wanted: taken[cursor] for wanted, cursor in self.followed.items() if len(taken[cursor])}
        ended = not len(times) and horizon_ns == FOREVER
        return Aligned(rows, followed, self._rows_passed() - rows_before, slowest.topic, ended)

    def _rows_passed(self) -> int:
        return sum(cursor.row for cursor in self.all_lanes())

    def _look_ahead(
        self, cache: RowCache, ticks: PendingRows, overdue: Mapping[str, int]
    ) -> tuple[PendingRows, _Views]:
        """The ticks that can get a result, and the next rows of every other topic that they wait for."""
        clock, *others = self.lanes
        views: _Views = {}
        outlasting = self._other_clocks
        if len(ticks.rows):
            views = {cursor: cursor.look(cache, self._fields[cursor.topic]) for cursor in others}
            if self._ends_with:
                ticks = clock.shortened(ticks, self._last_tick_ns(views))
            if not len(ticks.rows):  # a needed input has ended before the clock
                views, outlasting = {}, list(self.followed.values())
        for cursor in self.followed.values():
            views[cursor] = cursor.look(cache, None)
        for cursor, view in views.items():
            if cursor.topic in overdue:
                views[cursor] = self._without_waiting(cursor, view, overdue[cursor.topic], cache)
        if not len(ticks.rows):
            for cursor in outlasting:
                views[cursor] = self._up_to_the_end(cursor, views[cursor])
        return ticks, views

    def _release(self, ticks: PendingRows, count: int, views: _Views) -> Rows:
        """Take the first `count` ticks, with the other inputs' values at their times."""
        clock, *others = self.lanes
        if not count:
            return clock.take(ticks, 0)
        repeats = int(np.count_nonzero(clock.last.time_ns == ticks.rows.time_ns[0]))
        rows = clock.take(ticks, count)
        for cursor in others:
            ahead = views[cursor].rows  # of which only those around the clock's rows are copied, if any
            ahead = ahead[: np.searchsorted(ahead.time_ns, rows.time_ns[-1], "right") + 1]
            is_in_step = cursor.latest_ns < rows.time_ns[0] and np.array_equal(ahead.time_ns[:count], rows.time_ns)
            known = ahead if is_in_step and not repeats else Rows.concat([cursor.last, ahead])
            rows.columns |= resample(known, self._fields[cursor.topic], rows.time_ns, repeats, self._max_gap_ns)
        return rows

    def _move_on(self, views: _Views, times: Times, count: int) -> dict[InputCursor, Rows]:
        """Move the other topics up to the next tick, once `count` of `times` are released. Returns the rows passed."""
        next_ns = times[min(count, len(times) - 1)] if len(times) else FOREVER
        stopped_midway = 0 < count < len(times)
        taken = {}
        for cursor, view in views.items():
            # An input's rows at exactly the next tick's time stay in the cache, unless nothing else would move.
            is_input = cursor in self.lanes
            side: Literal["left", "right"] = "left" if stopped_midway and is_input else "right"
            passed = int(view.rows.time_ns.searchsorted(next_ns, side))
            taken[cursor] = cursor.take(view, passed, keeps_values=is_input)
        return taken


def _has_values(rows: Rows, fields: Sequence[Field]) -> bool:
    columns = (rows[field.name] for field in fields if field.name in rows)
    return any(column.dtype.kind != "f" or np.isfinite(column).any() for column in columns)


def resample(known: Rows, fields: Sequence[Field], times: Times, repeats: int, max_gap_ns: int) -> dict[str, Column]:
    """`known` at `times`: floats interpolated, integers and text held; unknown outside it and across gaps.

    The n-th of several equal times gets the n-th known row of that time; `repeats` came before the first.
    """
    columns = {f.name: known[f.name].astype(object if f.kind == "text" else np.float64, copy=False) for f in fields}
    start = int(np.searchsorted(known.time_ns, times[0])) + repeats
    if np.array_equal(known.time_ns[start : start + len(times)], times):
        return {name: column[start : start + len(times)] for name, column in columns.items()}
    if not len(known):
        return {name: unknown(column, len(times)) for name, column in columns.items()}
    low = np.searchsorted(known.time_ns, times)
    high = np.searchsorted(known.time_ns, times, "right")
    occurrence = np.arange(len(times)) - np.searchsorted(times, times)  # how many earlier ticks have the same time
    occurrence += repeats * (times == times[0])
    exact = high > low
    before = np.where(exact, np.minimum(low + occurrence, high - 1), np.maximum(low - 1, 0))
    after = np.where(exact, before, np.minimum(low, len(known) - 1))
    span_ns = known.time_ns[after] - known.time_ns[before]
    valid = exact | ((span_ns > 0) & (span_ns <= longest_intervals_ns(known.time_ns, max_gap_ns)[before]))
    share = (times - known.time_ns[before]) / np.maximum(span_ns, 1)
    resampled = {}
    for field in fields:
        column = columns[field.name]
        values = column[before]
        if field.kind == "float":
            values = values + (column[after] - values) * share
        resampled[field.name] = np.where(valid, values, unknown(column, 1))
    return resampled
