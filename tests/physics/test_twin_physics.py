import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calorbus.physics.electrothermal import CellModel, Curve, RcPair, Surface
from calorbus.physics.prediction import Drive, fit_resistances, predict
from calorbus.physics.simulation import Limits, Load, simulate

LEVEL = Curve.level
PLAIN = CellModel(2.0, Curve([0, 1], [3.0, 4.0]), LEVEL(0.0), LEVEL(0.05), [], 40.0, 10.0)
FULL = dataclasses.replace(
    PLAIN, dudt_mV_per_K=Curve([0, 1], [-0.4, 0.1]), rc_pairs=[RcPair(Curve([0, 1], [0.04, 0.02]), 50.0)]
)


def run(model, *loads, soc=1.0, **limits):
    return simulate(model, model.at_rest(soc, 25.0), loads, Limits(**limits))


def test_joule_heating_and_cooling_follow_the_exponential():
    found = run(PLAIN, Load(600, 25, current_A=-2), Load(400, 25, current_A=0)).columns
    peak_K = 2**2 * 0.05 * 10 * (1 - math.exp(-600 / 400))
    assert found["surface_degC"][[600, 1000]] == pytest.approx([25 + peak_K, 25 + peak_K / math.e])


def test_an_rc_pair_charges_towards_its_resistance():
    model = dataclasses.replace(PLAIN, ocv_V=LEVEL(3.6), rc_pairs=[RcPair(LEVEL(0.03), 50.0)])
    voltage_V = run(model, Load(50, 25, current_A=-2)).columns["voltage_V"]
    assert voltage_V[[0, -1]] == pytest.approx([3.5, 3.5 - 0.06 * (1 - 1 / math.e)])


def test_a_negative_coefficient_warms_on_discharge_and_cools_on_charge():
    model = dataclasses.replace(PLAIN, dudt_mV_per_K=LEVEL(-0.3), series_ohm=LEVEL(0.0), capacity_Ah=100)
    for current_A in (-1, 1):
        settled_K = 298.15 / (1 + 10 * current_A * 0.3e-3)  # T = T_ambient + R·I·T·dU/dT
        found = run(model, Load(6000, 25, current_A=current_A), soc=0.5).columns
        assert found["surface_degC"][-1] + 273.15 == pytest.approx(settled_K, abs=1e-4)


def test_constant_power_holds_until_a_limit():
    found = run(FULL, Load(math.inf, 25, power_W=-7), min_V=3.0)
    assert found.columns["current_A"] * found.columns["voltage_V"] == pytest.approx(-7)
    assert (found.ended_by, found.columns["voltage_V"][-1]) == ("voltage limit", pytest.approx(3.0, abs=1e-3))
    assert "more power" in run(PLAIN, Load(10, 25, power_W=-(4**2) / 4 / 0.05 * 1.01)).ended_by
    assert run(PLAIN, Load(math.inf, 25, current_A=-7)).columns["test_time_s"][-1] == pytest.approx(7200 / 7)


def test_a_surface_is_bilinear_and_level_beyond_its_edges():
    surface = Surface([0, 20, 40], [Curve([0, 1], [8, 4]), Curve([0, 1], [4, 2]), LEVEL(1)])
    assert [surface(0.5, degC) for degC in (-9, 10, 20, 30, 99)] == [6, 4.5, 3, 2, 1]


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.booleans())
def test_tables_in_temperature_take_another_path_to_the_same_result(seed, measured):
    random = np.random.default_rng(seed)
    drive = Drive(*(random.uniform(*span, 50) for span in ((0, 90), (-4, 4), (0, 1), (20, 30), (3, 4))[: 4 + measured]))
    slow = dataclasses.replace(FULL, series_ohm=Surface([0, 60], [FULL.series_ohm] * 2))
    np.testing.assert_allclose(*(predict(model, model.at_rest(1, 25), drive) for model in (FULL, slow)), rtol=1e-10)


def test_resistances_come_back_from_pulses():
    found = run(FULL, *[Load(200, 25, current_A=-3), Load(600, 25, current_A=0)] * 11).columns
    time_s, current_A, voltage_V, soc = (found[name] for name in ("test_time_s", "current_A", "voltage_V", "soc"))
    fit = fit_resistances(time_s, current_A, voltage_V, soc, 3 + soc).columns
    assert (fit["series_ohm"], fit["rc1_s"]) == pytest.approx((0.05, 50), rel=0.05)
    assert fit["rc1_ohm"] == pytest.approx(0.04 - 0.02 * fit["soc"], rel=0.1)
