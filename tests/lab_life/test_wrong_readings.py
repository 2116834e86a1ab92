"""Readings that cannot be right are kept from the processors, with one event that names the sensor and the time."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calorbus import api
from calorbus.api import Block, Field, Rows, Stream
from calorbus.bus.direct import MemoryStore
from calorbus.runtime.campaign.campaign import Configured
from calorbus.runtime.campaign.corrections import time_text
from calorbus.runtime.processing.in_memory import Bench, results_of, run_in_memory
from calorbus.testing.cutting import feed_in_pieces
from tests.lab_life.lab import (
    CELL,
    CYCLER,
    EXACT,
    FEW,
    LOGGER,
    PEAKS_DEGC,
    assert_undisturbed,
    changed,
    results,
    row_in,
    source,
    warnings,
)
from tests.support import damay_cell
from tests.support.cutting import assert_same
from tests.support.only import only

ROW = row_in(2, 1200)
YEAR_NS = 365 * 86400 * 10**9
COARSE = Rows(LOGGER.time_ns, surface_degC=np.round(LOGGER["surface_degC"], 1))


class Echo(api.Processor):
    """Shows what a processor is given."""

    name = "echo"
    inputs = ("surface_degC",)
    fields = (Field("seen"),)

    def process(self, rows):
        return Rows(rows.time_ns, seen=rows[self.inputs[0]])


def echo_bench(measured, more="", processor=Echo):
    return Bench(CELL + only() + "\n" + more, measured, processor=Configured(processor, api.Settings()))


def seen(logger, more=""):
    bench = echo_bench({"cycler": CYCLER, "logger": logger}, more)
    bench.add("cycler", CYCLER)
    bench.add("logger", logger)
    found = bench.finish()
    return found["echo"], warnings(found["events"])


def assert_withheld(logger, where, code):
    echo, told = seen(logger)
    np.testing.assert_array_equal(echo["seen"], changed(logger, "surface_degC", where, np.nan)["surface_degC"])
    assert list(told) == [code]
    (message,) = told[code]
    assert "surface_degC from 'logger'" in message and time_text(logger.time_ns[where][0]) in message


@pytest.mark.parametrize("value", [9.9e37, -9999, -127, 999.9, 1370, np.inf])
@pytest.mark.parametrize("count", [1, 50, 10**6])
def test_open_sensor_codes_and_impossible_values(value, count):
    where = slice(ROW, ROW + count)
    assert_withheld(changed(LOGGER, "surface_degC", where, value), where, "impossible_value")


@pytest.mark.parametrize("logger", [LOGGER, COARSE], ids=["fine", "coarse"])
@pytest.mark.parametrize(("row", "count", "step_K"), [(ROW, 1, 5), (ROW, 3, -2), (row_in(1, 4500), 1, 44)])
def test_spikes(logger, row, count, step_K):
    where = slice(row, row + count)
    assert_withheld(changed(logger, "surface_degC", where, logger["surface_degC"][where] + step_K), where, "spike")


@pytest.mark.parametrize(
    ("logger", "where"),
    [
        (LOGGER, slice(ROW, None)),
        (LOGGER, slice(row_in(1, 3900), row_in(1, 4800))),  # only in a rest
        (LOGGER, slice(row_in(2, 1500), row_in(2, 2700))),  # only under a steady load
        (LOGGER, slice(row_in(2, 300), row_in(2, 750))),  # while the cell warms faster than the noise
        (LOGGER, slice(0, None)),
        (COARSE, slice(row_in(2, 120), None)),
        (COARSE, slice(row_in(2, 120), row_in(2, 1500))),
    ],
)
def test_a_stuck_value_is_withheld_from_its_start(logger, where):
    where = slice(where.start, where.stop)
    value = logger["surface_degC"][where.start] + (0.1 if logger is COARSE else 0)
    assert_withheld(changed(logger, "surface_degC", where, value), where, "stuck_sensor")


def test_a_stuck_value_is_found_after_the_cyclers_rows_were_put_in_order():
    stuck = changed(COARSE, "surface_degC", slice(row_in(2, 120), None), 41.9)
    late = CYCLER[np.r_[:300, 600:900, 300:600, 900 : len(CYCLER)]]
    measured = {"cycler": late, "logger": stuck}
    assert "stuck_sensor" in warnings(feed_in_pieces(echo_bench(measured), measured, 3, pieces=8)["events"])


def test_results_are_right_or_not_known():
    assert_undisturbed(results(logger=changed(LOGGER, "surface_degC", [row_in(1, 900), ROW], [1370, 50]))["cycles"])
    stuck = results(logger=changed(LOGGER, "surface_degC", slice(row_in(2, 0), None), 41.5))
    assert_undisturbed(stuck["cycles"], heat=False)
    assert stuck["cycles"]["peak_degC"][0] == pytest.approx(PEAKS_DEGC[0], abs=0.05)
    assert np.isnan(stuck["cycles"]["peak_degC"][1:]).all() and np.isnan(stuck["heat"]["heat_W"][row_in(2, 0) :]).all()


def test_one_hot_sample_in_a_rest_does_not_move_the_self_calibration():
    found = results(logger=changed(LOGGER, "surface_degC", row_in(1, 4500), 85), cell=damay_cell.CELL)
    assert list(warnings(found["events"])) == ["spike"]
    np.testing.assert_allclose(found["thermal_model"]["heat_capacity_J_per_K"], damay_cell.HEAT_CAPACITY, rtol=0.01)
    np.testing.assert_allclose(found["thermal_model"]["resistance_K_per_W"], damay_cell.RESISTANCE, rtol=0.01)


@pytest.mark.parametrize("loose_from", [row_in(2, -600), row_in(2, 4000), row_in(3, 1500)])
@pytest.mark.parametrize("blank_rows", [0, 120])
def test_a_sensor_that_comes_loose_is_told_wherever_and_also_with_missing_readings(loose_from, blank_rows):
    loose = slice(loose_from, None)
    logger = changed(LOGGER, "surface_degC", loose, 41 + 0.6 * (LOGGER["surface_degC"][loose] - 41))
    logger = changed(logger, "surface_degC", row_in(3, 1800) + np.arange(blank_rows), np.nan)
    assert "come loose" in warnings(results(logger=logger)["events"])["energy_balance"][0]


@pytest.mark.parametrize("blank_from", [row_in(2, 600), row_in(2, 3000), row_in(3, 5000)])
def test_missing_readings_are_not_taken_for_a_loose_sensor(blank_from):
    found = results(logger=changed(LOGGER, "surface_degC", slice(blank_from, blank_from + 120), np.nan))
    assert not warnings(found["events"])
    assert found["thermal_model"]["energy_balance"][-1] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "rise_K", [np.minimum(8.0 * np.arange(1, 61), 400), 1.1 ** np.arange(1, 61), np.full(60, 20.0)]
)
@pytest.mark.parametrize("logger", [LOGGER, COARSE], ids=["fine", "coarse"])
def test_a_real_fast_rise_is_passed_on(logger, rise_K):
    rising = changed(logger[: ROW + 60], "surface_degC", slice(ROW, None), logger["surface_degC"][ROW:][:60] + rise_K)
    echo, told = seen(rising)
    np.testing.assert_array_equal(echo["seen"], rising["surface_degC"])
    assert not told


@pytest.mark.parametrize("step_K", [0.1, 1.0])
def test_a_coarse_logger_at_rest_is_not_stuck(step_K):
    after_ns = EXACT.time_ns[-1] + np.arange(1, 5001) * 60 * 10**9
    degC = np.round(np.r_[LOGGER["surface_degC"], np.full(5000, 41.0)] / step_K) * step_K
    echo, told = seen(Rows(np.r_[LOGGER.time_ns, after_ns], surface_degC=degC))
    assert np.isfinite(echo["seen"]).all() and not told


@pytest.mark.parametrize("row", [0, ROW, len(LOGGER) - 1])
@pytest.mark.parametrize("wrong_ns", [lambda ns: ns + YEAR_NS, lambda ns: 0], ids=["a year ahead", "1970"])
def test_a_lone_time_stamp_costs_that_row_alone(row, wrong_ns):
    echo, told = seen(changed(LOGGER, "time_ns", row, wrong_ns(LOGGER.time_ns[row])))
    np.testing.assert_array_equal(echo.time_ns, np.delete(LOGGER.time_ns, row))
    assert list(told) == ["lone_time_stamp"] and f"Row {row} of 'logger'" in told["lone_time_stamp"][0]


@pytest.mark.parametrize("step_ns", [YEAR_NS, -YEAR_NS, 200 * 10**9])
def test_a_cycle_with_a_lone_time_stamp_is_whole(step_ns):
    assert_undisturbed(results(changed(CYCLER, "time_ns", ROW, CYCLER.time_ns[ROW] + step_ns))["cycles"])


def test_trusted_readings_are_not_checked():
    hot = changed(LOGGER, "surface_degC", slice(ROW, None), 900.0)
    echo, told = seen(hot, '[[corrections]]\ncell = "A"\nfield = "surface_degC"\ntrust = true')
    assert echo["seen"][-1] == 900 and not told


def test_a_plugins_own_field_is_checked_by_its_declaration():
    class Pressure(Echo):
        inputs = ("pressure_kPa",)

    rows = Rows(np.arange(100) * 10**9, pressure_kPa=100 + np.random.default_rng(0).normal(0, 0.01, 100))
    rows = changed(rows, "pressure_kPa", [30, 60], [-1, 120])
    campaign = echo_bench({"gauge": rows}, processor=Pressure).campaign
    stream = Stream("A", "gauge", (Field("pressure_kPa", lowest=0, spike=5),), "gauge")
    assert Stream.from_plain(stream.to_plain()) == stream
    assert Field("x_V").to_plain().keys() == {
        "name",
        "description",
        "unit",
        "kind",
        "key",
    }  # as the first release has it
    store = MemoryStore()
    store.declare(stream)
    store.commit([Block(stream.topic, 0, rows)])
    run = run_in_memory(campaign, "A", store)
    assert np.flatnonzero(np.isnan(results_of(run, store)["echo"]["seen"])).tolist() == [30, 60]


FAULTS = st.tuples(
    st.sampled_from(["code", "spike", "stuck", "blank", "ahead", "behind", "set back", "pause"]),
    st.integers(0, 690),
    st.sampled_from([1, 2, 4, 60, 400]),
)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.lists(FAULTS, min_size=1, max_size=6), st.booleans())
def test_verdicts_do_not_depend_on_blocks_or_restarts(faults, is_coarse):
    logger = (COARSE if is_coarse else LOGGER)[:700]
    for kind, row, count in faults:
        where, degC, times = slice(row, row + count), logger["surface_degC"], logger.time_ns
        values = {"code": -9999, "spike": degC[where] + 5, "stuck": degC[row], "blank": np.nan}
        steps_ns = {"ahead": YEAR_NS, "behind": -YEAR_NS, "set back": -600 * 10**9, "pause": 900 * 10**9}
        where = slice(row, None) if kind in ("set back", "pause") else where
        if kind in values:
            logger = changed(logger, "surface_degC", where, values[kind])
        else:
            logger = changed(logger, "time_ns", where, times[where] + steps_ns[kind])
    measured = {"cycler": CYCLER[:700], "logger": logger}
    whole = feed_in_pieces(echo_bench(measured), measured, 0, pieces=0, restart_share=0)
    assert_same(feed_in_pieces(echo_bench(measured), measured, 1, pieces=12), whole)


@pytest.mark.soak
def test_a_stuck_sensor_in_a_run_is_reported_and_its_past_computed_again(lab):
    stuck = changed(COARSE, "surface_degC", slice(row_in(2, 120), None), 41.9)
    lab.write("cycler.csv", CYCLER[: row_in(2, 960)])
    lab.write("logger.csv", stuck[: row_in(2, 960)])
    with lab.running(CELL + FEW + source("cycler") + source("logger")):
        lab.wait_for(lambda: len(lab.rows("heat")) > row_in(2, 240))
        assert np.isfinite(lab.rows("heat")["heat_W"][row_in(2, 240)])  # nothing shows yet that it is stuck
        lab.write("cycler.csv", CYCLER)
        lab.write("logger.csv", stuck)
        lab.wait_for(lambda: lab.revisions()["heat"] == 2 and len(lab.rows("cycles")) == 2)
        assert "surface_degC from 'logger' is stuck at 41.9" in lab.wait_for(lambda: lab.report()["warnings"])["A"][0]
    assert np.isnan(lab.rows("heat")["heat_W"][row_in(2, 120) :]).all()
    assert lab.revisions()["state"] == 1
    np.testing.assert_allclose(lab.rows("logger")["surface_degC"], stuck["surface_degC"])


@pytest.mark.soak
def test_faults_in_a_folder_of_files_and_through_channels(lab):
    cycler = changed(CYCLER, "time_ns", row_in(2, 0) - 1, CYCLER.time_ns[ROW] + YEAR_NS)
    lab.write("files/1.csv", cycler[: row_in(2, 0)])
    lab.write("files/2.csv", cycler[row_in(2, 0) :])
    open_sensor = changed(LOGGER, "surface_degC", slice(row_in(2, 4200), row_in(2, 4800)), -9999)
    lab.write("logger.csv", Rows(LOGGER.time_ns, T1=open_sensor["surface_degC"]))
    channels = 'channels = [{ channel = "T1", field = "surface_degC" }]'
    lab.run(CELL + FEW + source("cycler", "files") + source("logger", more=channels))
    assert_undisturbed(lab.rows("cycles"))
    assert np.nanmax(np.abs(lab.rows("heat")["heat_W"])) < 0.3
    assert len(lab.rows("cycler")) == len(CYCLER) and "lone_time_stamp" in warnings(lab.rows("events"))
