import math

import numpy as np
import pytest

from calorbus.api import Block, Field, Rows, Stream
from calorbus.runtime.monitoring.health import DiskUse, SinkWait, TopicProgress, node_state, stored_bytes_per_s


def test_gaps_in_time_and_in_row_numbers_are_each_counted_once():
    tally = TopicProgress()
    blocks = [(0, [*range(30), 500]), (31, range(501, 531)), (61, [900]), (69, range(901, 931)), (120, [2000])]
    for first_row, times_s in [*blocks, (121, range(2001, 2200, 2))]:
        tally.add(Block("t", first_row, Rows(np.array(times_s) * 10**9)), 300)
    assert (tally.gaps, tally.cursor, tally.rate_Hz, tally.age_s(2209 * 10**9)) == (4, 221, 0.5, 10)
    assert math.isnan(TopicProgress().rate_Hz) and math.isnan(TopicProgress().age_s(0))


def test_a_sinks_lag_is_the_wait_of_its_oldest_row():
    wait = SinkWait()

    def lag_s(now_s, cursor):
        return wait.update(now_s, {"a": now_s, "b": 5}, {"cursors": {"a": cursor}, "unwanted": ["b"]})

    assert max(lag_s(now_s, now_s - 1) for now_s in range(1, 100)) == 0  # busy, but keeping up
    month_s = 30 * 86_400
    assert [lag_s(now_s, 98) for now_s in range(100, month_s + 101, 100)][-1] == month_s + 1
    assert len(wait.marks) < 100
    assert lag_s(month_s + 100, month_s // 2) == pytest.approx(month_s / 2, rel=0.15)
    assert lag_s(month_s + 100, month_s + 100) == 0


def test_disk_use_is_expected_at_first_and_then_measured_without_a_one_off_copy():
    measured = Stream("A", "cycler", (Field("a"), Field("b"), Field("c")))
    derived = Stream("A", "heat", (Field("a"),), revision=1)
    expected = stored_bytes_per_s({measured.topic: 50, derived.topic: 50}, [measured, derived], {measured.topic: 10})
    assert expected == pytest.approx(10 * 8 * (4 + 2) / 3)
    disk = DiskUse()
    assert disk.bytes_per_day(expected) == pytest.approx(160 * 86_400) and math.isnan(disk.bytes_per_day(0))
    for time_s in range(0, 40 * 3600, 600):
        disk.note(time_s, 1e12 - 100 * time_s - 5e11 * (time_s > 30 * 3600))
    assert disk.bytes_per_day(expected) == pytest.approx(100 * 86_400) and len(disk.samples) == 25


def test_a_node_is_judged_by_more_than_its_own_word():
    report = {"state": "running", "detail": "", "silent_s": 1, "busy_s": 0}
    changes = ({}, {"silent_s": 20}, {"busy_s": 400}, {"state": "retrying"})
    assert [node_state(report | change, 120)[0] for change in changes] == ["running", "down", "hung", "retrying"]
    assert node_state(None, 120)[0] == "down"
