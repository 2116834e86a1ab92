import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calorbus.api import Block, Field, Rows
from calorbus.runtime.processing.align import Aligner
from calorbus.runtime.processing.row_cache import RowCache

FIELDS = {"clock/": [Field("own_V")], "other/": [Field("x_V"), Field("n", kind="int")]}


def aligned(clock_s, other_s, order=None, end=True):
    """`order` names the topic of each row as it arrives; by default each topic comes whole."""
    streams = {
        "clock/": Rows(np.array(clock_s, dtype=int) * 10**9, own_V=np.arange(len(clock_s)) * 1.0),
        "other/": Rows(
            np.array(other_s, dtype=int) * 10**9, x_V=np.arange(len(other_s)) * 10.0, n=np.arange(len(other_s))
        ),
    }
    cache, aligner, parts = RowCache(), Aligner(FIELDS, {}, max_gap_s=20), []

    def drain():
        while True:
            parts.append((step := aligner.step(cache)).rows)
            if not step.moved_rows:
                return

    for topic in order or streams:
        head = cache.head(topic)
        cache.add(Block(topic, head, streams[topic][head : head + 1 if order else None]))
        drain()
    cache.ends = {topic: len(rows) for topic, rows in streams.items() if end}
    drain()
    return Rows.concat(parts)


def test_floats_are_interpolated_integers_held_and_nothing_is_invented():
    rows = aligned([0, 2, 4, 6, 20, 41, 50], [1, 5, 6, 40, 42])
    np.testing.assert_array_equal(rows["x_V"], [np.nan, 2.5, 7.5, 20, np.nan, 35, np.nan])
    np.testing.assert_array_equal(rows["n"], [np.nan, 0, 0, 2, np.nan, 3, np.nan])


def test_rows_wait_for_the_slowest_stream():
    assert aligned([0, 1, 2, 3, 4], [0, 2], end=False)["own_V"].tolist() == [0, 1]


def test_rows_that_share_a_time_are_matched_in_order():
    assert aligned([0, 1, 1, 1, 2], [0, 1, 1, 2])["n"].tolist() == [0, 1, 2, 2, 3]


def test_a_clock_that_is_set_back_leaves_a_gap_and_jitter_does_not():
    assert (aligned([100, 101, 99, 102], []).time_ns // 10**9).tolist() == [100, 101, 102]
    assert (aligned([100, *range(40, 150, 10)], []).time_ns // 10**9).tolist() == [100, 130, 140]


TIMES = st.lists(st.sampled_from([0, 0, 1, 1, 3, 25, 60, -2, -40]), min_size=1, max_size=25).map(np.cumsum)


@pytest.mark.slow
@settings(max_examples=150)
@given(TIMES, TIMES, st.randoms(use_true_random=False))
def test_the_order_of_arrival_changes_nothing(clock_s, other_s, chance):
    order = ["clock/"] * len(clock_s) + ["other/"] * len(other_s)
    chance.shuffle(order)
    whole, trickled = aligned(clock_s, other_s), aligned(clock_s, other_s, order)
    for name in ("own_V", "x_V", "n"):
        np.testing.assert_array_equal(trickled[name], whole[name])
