"""Checks test time against the wall clock, which shows a wrong unit."""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from calorbus.plugins.files.containers.table import Request
from calorbus.plugins.files.header import Header, unit_fix
from calorbus.plugins.files.problems import Note, NotReady
from calorbus.plugins.files.time.columns import Clock
from calorbus.plugins.files.time.counted import COUNTED
from calorbus.plugins.files.time.parse import DAY, HOUR, NO_TIME, SECOND

_UNITS_NS = {"us": 10**3, "ms": 10**6, "s": SECOND, "min": 60 * SECOND, "h": HOUR, "d": DAY}
_ENOUGH_STRETCHES, _MOST_PIECES, _MOST_HELD_ROWS = 12, 50, 200
_TOLERANCE = 0.2


class Rate(NamedTuple):
    """The clock of test time, with its true unit."""

    clock: Clock
    note: Note | None = None
    settled: bool = True
    """False while the file is too short to tell."""


def check_rate(header: Header, elapsed: Clock, wall: Clock, grain_ns: int, *, final: bool) -> Rate:
    """`grain_ns` is how far the wall clock may be off through rounding. A unit that the user gave is trusted."""
    setting = header.setting("test_time_s")
    if setting.unit or setting.scale != 1 or COUNTED in header.names[-1:]:
        return Rate(elapsed)
    elapsed_ns, wall_ns, saw_all = _progress(header, elapsed, wall, _ENOUGH_STRETCHES * 5 * grain_ns)
    # Pauses and clock steps spoil single stretches, so the rate is that of most of them.
    stretch_ns = np.clip(wall_ns[-1] / 3, 1.5 * grain_ns, 5 * grain_ns) if final else 5 * grain_ns
    ends = np.unique(wall_ns // stretch_ns, return_index=True)[1]
    rates = np.diff(elapsed_ns[ends]) / np.diff(wall_ns[ends])
    if len(rates) < 2:
        races = elapsed_ns[-1] > 10 * (wall_ns[-1] + SECOND) + grain_ns
        if races and not final and saw_all and len(wall_ns) < _MOST_HELD_ROWS:
            raise NotReady(f"{header.path}: test time runs ahead of the clock. A few more rows will show its unit.")
        return Rate(elapsed, settled=final or not saw_all)
    rate = float(np.median(rates))
    if rate <= 0 or 0.5 < rate < 2 or np.mean(np.abs(rates / rate - 1) < 2 * _TOLERANCE) < 0.7:
        return Rate(elapsed)
    if elapsed.kind == "span":
        return Rate(replace(elapsed, with_days=True) if rate < 1 else elapsed)
    return _with_true_unit(header, elapsed, rate)


def _with_true_unit(header: Header, elapsed: Clock, rate: float) -> Rate:
    place = elapsed.places[0]
    for name, unit_ns in _UNITS_NS.items():
        if abs(rate * unit_ns / elapsed.unit_ns - 1) < _TOLERANCE:
            finding = f"By the wall clock, {header.label(place)} is in {name}, and it is read so."
            message = f"{finding} To confirm or overrule that: {unit_fix('test_time_s', name)}."
            note = Note("warning" if header.unit(place) else "info", message, "test_time_unit")
            return Rate(replace(elapsed, unit_ns=unit_ns), note)
    finding = f"{header.label(place)} runs {rate:.3g} times as fast as the wall clock, so one of them is wrong."
    advice = f"Give its unit, as in {unit_fix('test_time_s', '100ms')}, or set columns.test_time_s = false."
    return Rate(elapsed, Note("warning", f"{finding} {advice}", "test_time_unit"))


def _progress(header: Header, elapsed: Clock, wall: Clock, enough_ns: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """How far each clock has moved forward at each of the first rows, and whether those are all the rows."""
    numbers = {at: header.unit(at) for clock in (elapsed, wall) if clock.kind == "number" for at in clock.places}
    texts = [at for clock in (elapsed, wall) if clock.kind != "number" for at in clock.places]
    request = Request(numbers, texts, max(*elapsed.places, *wall.places) + 1, preview=True)
    both, saw_all = np.zeros((2, 0)), True
    for piece in islice(header.table.pieces(request), _MOST_PIECES):
        wall_ns = wall.read(piece.columns, False).time_ns
        wall_ns = np.where(wall_ns == NO_TIME, wall.read(piece.columns, True).time_ns, wall_ns)
        times_ns = np.stack([elapsed.read(piece.columns, False).time_ns, wall_ns])
        both, saw_all = np.hstack([both, times_ns[:, (times_ns != NO_TIME).all(axis=0)]]), piece.at_end
        if both.shape[1] > _ENOUGH_STRETCHES and np.ptp(both[1]) > enough_ns:
            break
    steps = np.diff(both)
    steps = steps.clip(min=0) * (steps[0] >= 0)  # where test time starts again, it does not show how long that took
    elapsed_ns, wall_ns = np.cumsum(np.hstack([np.zeros((2, 1)), steps]), axis=1)
    return elapsed_ns, wall_ns, saw_all
