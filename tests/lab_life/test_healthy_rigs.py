"""The guards do no harm to a healthy rig, and still catch that rig's real faults."""

import os
import re
from dataclasses import replace

import numpy as np
import pytest

from calorbus import api
from calorbus.api import Field, Rows
from calorbus.runtime.campaign.campaign import Configured
from calorbus.testing import Bench
from tests.lab_life.lab import CYCLER, LOGGER, changed, results, row_in, shifted, suggested, warnings
from tests.support.healthy_rigs import Rig, drawn
from tests.support.only import only

FIRST_SOAK_SEED = 500 * int(os.environ.get("CALORBUS_SOAK_SEED", 0))
HEAT = ("thermal_model", "heat")


class Seen(api.Processor):
    """Shows the temperatures that a processor is given."""

    name = "seen"
    inputs, optional = ("surface_degC",), ("ambient_degC",)
    fields = (Field("surface"), Field("ambient"))

    def process(self, rows):
        return Rows(rows.time_ns, surface=rows["surface_degC"], ambient=rows.columns.get("ambient_degC", 0.0))


def run(rig, measured, *processors, more=""):
    campaign = rig.campaign() + only("cycles", "diagnosis", *processors) + more
    bench = Bench(campaign, measured, processor=Configured(Seen, api.Settings()))
    for name, rows in measured.items():
        bench.add(name, rows)
    return bench.finish()


def assert_left_in_peace(rig, *processors):
    measured, true_Ah, open_Ah = rig.run()
    found = run(rig, measured, *processors)
    events, seen = found["events"], found["seen"]
    assert not warnings(events) and "spike" not in events.columns.get("code", ()), rig
    assert len(seen) == len(measured.get("logger", measured["cycler"])), rig
    assert np.isfinite(seen["surface"] + seen["ambient"]).all(), rig
    assert len(found["state"]) == len(measured["cycler"]) and np.isfinite(found["state"]["energy_Wh"]).all(), rig
    assert found["cycles"]["discharge_Ah"] == pytest.approx([true_Ah] * rig.cycles, abs=0.01 * true_Ah + open_Ah), rig
    return found


@pytest.mark.parametrize("seed", range(10))
def test_a_drawn_rig_is_left_in_peace(seed):
    assert_left_in_peace(drawn(seed))


@pytest.mark.soak
@pytest.mark.parametrize("first", range(FIRST_SOAK_SEED, FIRST_SOAK_SEED + 500, 50))
def test_500_drawn_rigs_are_left_in_peace(first):
    for seed in range(first, first + 50):
        assert_left_in_peace(drawn(seed))


MODULE = {"in_series": 13, "heat_capacity_J_per_K": 975, "resistance_K_per_W": 1.0}
GIVEN = {"gives_thermal": True, "has_ambient": True}


@pytest.mark.parametrize(
    "rig",
    [
        pytest.param(Rig(0, "pulsed", row_s=1, cycles=1, **MODULE), id="48 V with pulses"),
        pytest.param(Rig(0, "pulsed", row_s=1, cycles=1, volts_per_c=0.75), id="0.15 ohm with pulses"),
        pytest.param(Rig(0, "HPPC", pulse=(5, 10, 0), chamber_degC=-20), id="cold HPPC"),
        pytest.param(Rig(0, "HPPC", pulse=(10, 18, 0), volts_per_c=0.2, row_s=5), id="10C pulses"),
        *(pytest.param(Rig(n, row_s=60, logger_row_s=60, logs_steps=False), id=f"60 s rows {n}") for n in range(4)),
    ],
)
def test_steps_of_the_current_explain_the_voltage_and_slow_rows_are_no_wrong_clock(rig):
    assert_left_in_peace(rig)


@pytest.mark.parametrize(
    "rig",
    [
        pytest.param(Rig(0, "HPPC", 0.3, (5, 30, 0), 1, 3600, row_s=30, **GIVEN), id="5C after rests"),
        pytest.param(Rig(0, c_rate=0.1, row_s=120, step_K=0.5, gives_thermal=True), id="under one step"),
        pytest.param(Rig(0, "calendar", row_s=900, **GIVEN), id="calendar ageing"),
        pytest.param(Rig(0, "calendar", row_s=60, chamber_moves=((0.2, 10, 0.1),), **GIVEN), id="chamber step"),
        pytest.param(Rig(0, "calendar", row_s=300, chamber_moves=((0.2, 20, 600),), **GIVEN), id="chamber ramp"),
    ],
)
def test_a_coarse_logger_keeps_all_its_heat(rig):
    assert np.isfinite(assert_left_in_peace(rig, *HEAT)["heat"]["heat_W"]).all()


@pytest.mark.parametrize(("seed", "row_s", "c_rate"), [(2, 60, 1.01), (1, 60, 0.3), (3, 20, 0.2), (0, 30, 0.51)])
def test_steps_between_even_rows_are_no_error_of_the_heat(seed, row_s, c_rate):
    rig = Rig(seed, c_rate=c_rate, rest_s=1810, row_s=row_s, logs_steps=False, volts_per_c=0.06, step_K=0.01, **GIVEN)
    assert not (np.abs(assert_left_in_peace(rig, *HEAT)["thermal_model"]["energy_balance"] - 1) > 0.12).any()


def test_steps_between_even_rows_are_in_the_band_of_a_calibration():
    rig = Rig(1, c_rate=0.3, rest_s=3610, row_s=60, logs_steps=False, volts_per_c=0.06, step_K=0.01)
    model = run(rig, rig.run()[0], *HEAT)["thermal_model"]
    assert abs(model["resistance_K_per_W"][0] - rig.resistance_K_per_W) < 2 * model["resistance_std_K_per_W"][0]


def test_a_runaway_is_passed_on_to_its_peak():
    row = row_in(3, 1200)
    runaway_degC = np.r_[np.geomspace(50, 950, 12), 950 * np.exp(-np.arange(1, 40) / 15)]
    found = results(CYCLER[: row + 51], changed(LOGGER[: row + 51], "surface_degC", slice(row, None), runaway_degC))
    assert found["cycles"]["peak_degC"][-1] == pytest.approx(950)
    assert not warnings(found["events"]).keys() & {"impossible_value", "spike", "stuck_sensor"}


RIG = Rig(0, c_rate=1, cycles=4, rest_s=2088, logger_row_s=10, logs_steps=False)
"""Its cycles last 10,656 s."""


def with_fault(rig, source, field, where, value):
    measured = rig.run()[0]
    return measured | {source: changed(measured[source], field, where, value(measured[source][field][where]))}


@pytest.mark.parametrize("ahead_s", [120, -120, 10_800])
def test_a_clock_that_fits_several_ways_is_not_named_wrongly(ahead_s):
    measured = RIG.run()[0]
    late = shifted(measured["logger"], ahead_s)
    if ahead_s < 1000:
        late = late[60:]  # so that its first row gives nothing away
    for message in warnings(run(RIG, measured | {"logger": late})["events"])["clocks_apart"]:
        ranges = re.findall(r"(\d+) to (\d+) s " + ("ahead" if ahead_s > 0 else "behind"), message)
        assert any(int(low) <= abs(ahead_s) <= int(high) for low, high in ranges), message
        if "SECONDS" not in message:
            assert float(suggested(message).split("shift_s =")[1]) == pytest.approx(-ahead_s, abs=25)


@pytest.mark.parametrize(
    "rig", [RIG, replace(RIG, c_rate=0.5), replace(RIG, step_K=0.5), replace(RIG, rest_s=0, cycles=6)]
)
def test_a_coarse_logger_that_freezes_is_stuck_without_a_given_model(rig):
    measured = with_fault(rig, "logger", "surface_degC", slice(2300, None), lambda degC: degC[0])
    found = run(rig, measured)
    assert np.isnan(found["seen"]["surface"][2300:]).all() and np.isfinite(found["seen"]["surface"][:1900]).all()
    trusted = run(rig, measured, more=suggested(warnings(found["events"])["stuck_sensor"][0]))
    assert np.isfinite(trusted["seen"]["surface"]).all() and not warnings(trusted["events"])


def test_a_sensor_that_has_never_moved_is_kept_and_flagged():
    found = run(RIG, with_fault(RIG, "logger", "surface_degC", slice(None), lambda _: 24.9))
    assert np.isfinite(found["seen"]["surface"]).all() and "trust = true" in warnings(found["events"])["maybe_stuck"][0]


@pytest.mark.parametrize(("row_s", "size_K"), [(1, 1), (10, -2), (60, 5), (300, 60)])
def test_a_spike_that_no_cell_could_shed_is_withheld(row_s, size_K):
    rig, row = replace(RIG, cycles=1, row_s=row_s, logger_row_s=row_s), 3900 // row_s
    found = run(rig, with_fault(rig, "logger", "surface_degC", row, lambda degC: degC + size_K))
    assert np.flatnonzero(np.isnan(found["seen"]["surface"])).tolist() == [row]


@pytest.mark.parametrize(("row", "factor"), [(3030, 0), (3030, 1.1), (3058, 0)], ids=["drop", "rise", "in a pulse"])
def test_a_voltage_spike_is_withheld_and_costs_no_charge(row, factor):
    rig = Rig(0, "pulsed", row_s=1, cycles=1, logs_steps=False, **MODULE)
    found = run(rig, with_fault(rig, "cycler", "voltage_V", row, lambda volts: volts * factor))
    assert list(found["events"]["code"]).count("spike") == 1
    assert found["cycles"]["discharge_Ah"] == pytest.approx([rig.run()[1]], rel=0.002)
