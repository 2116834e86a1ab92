import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calorbus.runtime.monitoring.alarms.latch import Latch, Slope


def one_at_a_time(times_s, values, low, high, hold_s, hysteresis):
    """The rule as the manual words it."""
    active, since_s, changes = False, None, []
    for index, (time_s, value) in enumerate(zip(times_s, values, strict=True)):
        if value < low or value > high:
            since_s = time_s if since_s is None else since_s
            if not active and time_s - since_s >= hold_s:
                active, changes = True, [*changes, index]
        elif math.isfinite(value):
            since_s = None
            if active and low + hysteresis <= value <= high - hysteresis:
                active, changes = False, [*changes, index]
    return changes


VALUES = st.sampled_from([-9, -5, -4, 0, 3, 4, 5, 6, 9, 9, math.nan, math.inf, -math.inf])


@pytest.mark.slow
@given(
    st.lists(st.lists(st.tuples(st.integers(0, 3), VALUES), min_size=1, max_size=8), min_size=1, max_size=6),
    st.sampled_from([-5, -math.inf]),
    st.integers(0, 4),
    st.integers(0, 2),
)
def test_blocks_give_what_single_values_give(blocks, low, hold_s, hysteresis):
    steps_s, values = np.array([row for block in blocks for row in block], dtype=float).T
    times_s, latch, changes, start = np.cumsum(steps_s).astype(np.int64), Latch(), [], 0
    for block in blocks:
        part = slice(start, start + len(block))
        changes += [start + i for i in latch.feed(times_s[part] * 10**9, values[part], (low, 5), hold_s, hysteresis)]
        start = part.stop
    assert changes == one_at_a_time(times_s, values, low, 5, hold_s, hysteresis)
    assert latch.active == len(changes) % 2


@pytest.mark.parametrize("interval_s", [0.1, 7.0, 200.0])
def test_the_slope_of_a_ramp_is_exact_at_any_rate_and_its_state_stays_small(interval_s):
    time_s, slope = np.arange(3000) * interval_s, Slope()
    found = slope.per_minute(np.round(time_s * 1e9).astype(np.int64), 20 + time_s * 1.5 / 60, 60, 300)
    assert np.isnan(found[time_s < 59.99]).all()
    np.testing.assert_allclose(found[time_s > 60.01], 1.5)
    assert len(slope.values) <= 48


@given(st.lists(st.integers(1, 499), max_size=10, unique=True))
def test_the_slope_does_not_depend_on_the_cuts(cuts):
    random = np.random.default_rng(1)
    clock_ns, values = np.cumsum(random.integers(0, 3 * 10**9, 500)), random.normal(size=500)
    values[100:180] = np.nan
    slope = Slope()
    parts = [slope.per_minute(clock_ns[at], values[at], 30, 60) for at in np.split(np.arange(500), sorted(cuts))]
    np.testing.assert_array_equal(np.concatenate(parts), Slope().per_minute(clock_ns, values, 30, 60))


def test_there_is_no_slope_across_a_gap():
    found = Slope().per_minute(np.array([0, 60, 120, 1000, 1060]) * 10**9, np.array([0.0, 1, 2, 50, 52]), 60, 300)
    np.testing.assert_array_equal(found, [np.nan, 1, 1, np.nan, 2])
