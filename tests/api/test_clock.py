import pytest

from calorbus.api import clock

SECOND = 10**9


@pytest.fixture
def pc(monkeypatch):
    times = {"steady": 5 * SECOND, "error": 0}
    monkeypatch.setenv("CALORBUS_CLOCK_STEP_NS", "0")
    monkeypatch.setattr(clock, "_steady_ns", lambda: times["steady"])
    monkeypatch.setattr(clock.time, "time_ns", lambda: 1000 * SECOND + times["steady"] + times["error"])
    return times


@pytest.mark.parametrize("step_s", [3600, -3600])
def test_a_step_of_the_pcs_clock_reaches_no_reading_even_after_a_node_restarts(pc, step_s):
    running = clock.Clock()
    before = running.now_ns()
    pc |= {"steady": pc["steady"] + SECOND, "error": step_s * SECOND}
    assert running.now_ns() == before + SECOND == clock.Clock().now_ns()
    assert running.stepped_ns == step_s * SECOND


def test_a_small_correction_is_followed_gradually(pc):
    running, stamps = clock.Clock(), []
    pc["error"] = -SECOND // 2
    for _ in range(1000):
        pc["steady"] += SECOND
        stamps.append(running.now_ns())
    assert stamps[1] - stamps[0] == SECOND * 0.999
    assert stamps[-1] == clock.time.time_ns()
