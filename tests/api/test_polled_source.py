import pytest

from calorbus.api import Field, PolledSource
from calorbus.api import source as module


class Clock:
    now_s = 0.0

    def monotonic(self):
        return self.now_s

    def time_ns(self):
        return round(self.now_s * 1e9)

    def sleep(self, seconds):
        assert 0 <= seconds <= 0.5, "a source must notice within a second that it is to stop"
        self.now_s += seconds


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(module, "time", Clock())
    monkeypatch.setattr(module, "now_ns", module.time.time_ns)
    return module.time


def sensor(clock, takes_s, reading=None, until_done=False, **settings):
    class Slow(PolledSource):
        fields = (Field("mass_g"),)

        def poll(self):
            clock.now_s += takes_s.pop(0)
            return reading or {"mass_g": 1.0}

    return Slow(PolledSource.Settings(**{"cell": "A1"} | settings), "scale", until_done=until_done)


def times_s(clock, source, count):
    found = []
    while len(found) < count:
        batches = source.read()
        found += [batch.rows.time_ns[0] / 1e9 for batch in batches]
        clock.now_s += 0 if batches else 0.05  # the host's pause
    return found


@pytest.mark.parametrize("interval_s", [0.3, 0.72, 1.0, 60.0])
def test_readings_keep_their_beat_and_are_stamped_half_way(clock, interval_s):
    source = sensor(clock, [0.2] * 50, interval_s=interval_s)
    assert times_s(clock, source, 50) == pytest.approx([0.1 + n * interval_s for n in range(50)])


def test_a_stall_is_not_made_up_for_with_a_burst(clock):
    assert times_s(clock, sensor(clock, [0, 10, 0, 0]), 4) == pytest.approx([0, 6, 11, 12])


def test_cells_that_share_it_get_the_same_reading(clock):
    assert [batch.cell for batch in sensor(clock, [0], cell=["A1", "A2"]).read()] == ["A1", "A2"]


def test_it_lets_a_run_until_done_end(clock):
    source = sensor(clock, [0], until_done=True)
    assert len(source.read()) == 1
    assert source.finished


def test_a_bare_number_is_explained(clock):
    with pytest.raises(TypeError, match=r"dict of values by field name, not 3\.5"):
        sensor(clock, [0], reading=3.5).read()
