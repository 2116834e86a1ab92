"""ETIS against Zhou's numerical experiment, and against a thermal node that scipy integrates."""

import re
from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.signal import lsim

from calorbus.api import Rows, UserError
from calorbus.plugins.simulated.cells import coin_cell
from calorbus.runtime.processing.in_memory import Bench, derive
from tests.support import damay_cell, zhou
from tests.support.cutting import assert_same, derive_in_pieces
from tests.support.only import only
from tests.support.simulated_lab import simulated
from tests.support.zhou import CAMPAIGN, CELL, error_uV_per_K, exact, fields, noisy, one_log

ALONE = only("etis")
ELECTRICAL = ("current_A", "voltage_V")
GRID = list(product((-5e-5, -1e-4, -2e-4), (5e-4, 1e-3, 2e-3), (0.025, 0.05, 0.1)))


def etis(measured, campaign=CAMPAIGN, **options):
    return derive(campaign + ALONE, measured, **options)["etis"]


def warnings(derived):
    return " ".join(derived["events"]["message"][derived["events"]["level"] == "warning"])


def check_grid_point(duration_s, offset_A, amplitude_A, frequency_Hz, signal_to_noise):
    current = {"offset_A": offset_A, "amplitude_A": amplitude_A, "frequency_Hz": frequency_Hz}
    rows = etis(one_log(duration_s, signal_to_noise, **current))
    assert len(rows) == round(duration_s * frequency_Hz)
    bias = 1000 * (rows["uncorrected_dudt_mV_per_K"] - rows["dudt_mV_per_K"])
    assert bias == pytest.approx(1e6 * offset_A * zhou.IMPEDANCE * np.cos(zhou.PHASE) / zhou.KELVIN, rel=0.02)
    if signal_to_noise == np.inf:
        assert error_uV_per_K(rows) < 2
    else:
        assert error_uV_per_K(rows) == pytest.approx(1000 * np.sqrt(np.mean(rows["dudt_std_mV_per_K"] ** 2)), rel=0.25)
    return rows


@pytest.mark.parametrize("point", GRID)
def test_zhous_grid_where_the_curves_are_steepest(point):
    check_grid_point(240, *point, np.inf)


@pytest.mark.soak
@pytest.mark.parametrize("signal_to_noise", [np.inf, 10, 5])
@pytest.mark.parametrize("point", zhou.CASES)
def test_zhous_cases_over_the_whole_discharge(point, signal_to_noise):
    check_grid_point(round(-1.76 / point[0]), *point, signal_to_noise)


def test_the_base_case_at_a_signal_to_noise_ratio_of_ten():
    rows = check_grid_point(4000, -1e-4, 1e-3, 0.05, 10)
    assert error_uV_per_K(rows) < 5
    assert error_uV_per_K(rows, "uncorrected_dudt_mV_per_K") == pytest.approx(29.5, abs=1)
    late = rows[100:]  # early on, the steep OCV adds to the impedance
    assert late["ocv_V"] == pytest.approx(zhou.ocv_V(late["soc"]), abs=1e-4)
    assert late["impedance_ohm"] == pytest.approx(100, rel=0.02)
    assert late["impedance_phase_deg"][-1] == pytest.approx(-30, abs=1)
    assert late["resistance_ohm"].mean() == pytest.approx(100, rel=0.02)
    assert 6 < late["signal_to_noise"].mean() < 10  # the heat's mean counts as signal for the noise, but not here


@pytest.mark.parametrize("given", ["", f"frequency_Hz = {1 / 20.37}\n"])
@pytest.mark.parametrize(("heat_step_s", "signal_to_noise", "limit"), [(1.3, np.inf, 2), (0.13, 10, 5)])
def test_jitter_an_odd_period_and_two_clocks(given, heat_step_s, signal_to_noise, limit):
    random = np.random.default_rng(0)

    def logged(step_s):
        time_s = np.arange(0.2, 1200, step_s)
        return exact(time_s + random.uniform(-0.4, 0.4, len(time_s)) * min(step_s, 0.4), frequency_Hz=1 / 20.37)

    heat = fields(noisy(logged(heat_step_s), signal_to_noise), "measured_heat_W")
    rows = etis({"cycler": fields(logged(0.1), *ELECTRICAL), "calorimeter": heat}, CAMPAIGN + given)
    assert len(rows) == 58
    assert error_uV_per_K(rows) < limit
    assert rows["frequency_Hz"] == pytest.approx(1 / 20.37, rel=1e-4)


def test_each_electrodes_entropy_and_the_composition():
    cell = CELL + "active_mass_g = 0.002\n[processors.etis]\ndc_resistance_ohm = 0\n"
    material = "theoretical_x = 9\ntheoretical_capacity_mAh_per_g = 190\n"
    rows = etis(
        {"log": fields(exact(np.arange(0, 400, 0.1)), *ELECTRICAL, "positive_heat_W", "negative_heat_W")},
        cell + material,
    )
    assert rows["negative_entropy_J_per_mol_K"] == pytest.approx(96.485 * zhou.LITHIUM_MV_PER_K, abs=0.1)
    both = rows["positive_entropy_J_per_mol_K"] + rows["negative_entropy_J_per_mol_K"]
    assert both == pytest.approx(rows["entropy_J_per_mol_K"], abs=1e-6)
    assert rows["x"] == pytest.approx(9 * (1 - rows["soc"]) * 0.5 / (0.002 * 190))


def test_it_switches_itself_on_and_needs_no_capacity():
    rows = etis(one_log(100), "[cells.A]\nthermal = { equilibrium_degC = 20.0 }\n")
    assert np.isnan(rows["soc"]).all()
    assert np.isfinite(rows["dudt_mV_per_K"]).sum() == 5


def test_without_a_temperature_it_says_so():
    derived = derive("[cells.A]\n" + ALONE, one_log(100))
    assert np.isnan(derived["etis"]["dudt_mV_per_K"]).all()
    assert "equilibrium_degC" in warnings(derived)


@pytest.mark.slow
def test_the_simulated_coin_cell_with_the_default_dc_resistance():
    measured = {name: simulated(name, reads=1, rig="coin-cell")[:3000] for name in ("cycler", "heat_flux")}
    measured["cycler"] = measured["cycler"][:1500]
    rows, model = etis(measured, CELL), coin_cell().model
    assert rows["dudt_mV_per_K"] == pytest.approx([model.dudt_mV_per_K(soc) for soc in rows["soc"]], abs=0.012)
    assert rows["ocv_V"] == pytest.approx([model.ocv_V(soc) for soc in rows["soc"]], abs=0.001)
    assert rows["negative_entropy_J_per_mol_K"].mean() == pytest.approx(-28.9, abs=0.4)


def spoilt():
    """A rest, then faults in periods 5, 9, 13, 17 and 22 to 41, then a rest."""
    time_s = np.arange(-100, 1100, 0.25)
    rows = noisy(exact(time_s), 30)

    def within(start_s, stop_s):
        return (time_s >= start_s) & (time_s < stop_s)

    rows["current_A"][~within(0, 1000) | within(183, 187)] = 0
    rows["measured_heat_W"][within(345, 346)] += 1e-3
    cycler = fields(rows, *ELECTRICAL)[~within(104, 112) & ~within(443, 839.9)]
    return {"cycler": cycler, "calorimeter": fields(rows, "measured_heat_W")[~within(262, 275)]}


@pytest.mark.parametrize("given", ["", "frequency_Hz = 0.05\n"])
def test_broken_periods_are_flagged_and_the_others_kept(given, tmp_path):
    campaign = CAMPAIGN + given + ALONE
    derived = derive(campaign, spoilt())
    rows = derived["etis"]
    number = np.floor((rows.time_ns - zhou.START_NS) / 20e9).astype(int)
    flagged = rows["flag"] != ""
    assert dict(zip(number[flagged].tolist(), rows["flag"][flagged], strict=True)) == {
        5: "too few rows of current",
        9: "current is not a sinusoid",
        13: "too few rows of heat",
        17: "heat is disturbed",
        22: "too few rows of current",
    }
    assert number.tolist() == [*range(23), *range(42, 50)]
    assert np.isnan(rows["dudt_mV_per_K"][flagged]).all()
    truth = zhou.dudt_mV_per_K(1 - (20 * number + 10) * 1e-4 / 1.8 - 1e-3 / (0.1 * np.pi) / 1.8)
    assert rows["dudt_mV_per_K"][~flagged] == pytest.approx(truth[~flagged], abs=0.008)
    for seed in range(2):
        assert_same(derive_in_pieces(campaign, spoilt(), tmp_path, seed), derived)


def test_a_row_comes_as_its_period_closes():
    log = one_log(200)["log"]
    bench = Bench(CAMPAIGN + ALONE, {"log": log})
    bench.add("log", log[:1420])
    assert len(bench.results()["etis"]) == 6  # `state` holds a lobe back until it is over, or long enough to count


def test_a_slow_sensor_is_noticed_and_can_be_divided_out():
    time_s = np.arange(0, 600, 0.05)
    rows = exact(time_s)
    rows.columns["measured_heat_W"] = lsim(([1], [2.0, 1]), rows["measured_heat_W"], time_s)[1]
    measured = {"log": fields(rows, *ELECTRICAL, "measured_heat_W")}
    assert re.search("shows 1[0-2]%", warnings(derive(CAMPAIGN + ALONE, measured)))  # 0.62·cos 81°/cos 30° = 11 %
    derived = derive(CAMPAIGN + "sensor_time_constant_s = 2\n" + ALONE, measured)
    assert error_uV_per_K(derived["etis"][2:]) < 0.5
    assert not warnings(derived)


@cache
def warmed():
    """A 0.7 Ah cell on Damay's rig, at 5 mHz, with dU/dT = -0.3 mV/K."""
    time_s = np.arange(0, 3000, 0.5)
    current_A = -0.07 - 1.4 * np.sin(2 * np.pi * 0.005 * time_s)
    heat_W = 0.06 * current_A**2 + current_A * 316 * -0.3e-3
    surface_degC = 41 + lsim(([61.9], [50.1 * 61.9, 1]), heat_W, time_s)[1]
    time_ns = zhou.START_NS + (time_s * 1e9).astype(np.int64)
    noise_K = np.random.default_rng(0).normal(0, 0.001, len(time_s))
    return {
        "cycler": Rows(time_ns, current_A=current_A, voltage_V=3.6 + 0.06 * current_A),
        "thermometer": Rows(time_ns, surface_degC=surface_degC + noise_K)[1::3],
    }


@pytest.mark.slow
def test_from_temperature_through_the_thermal_model(tmp_path):
    campaign = damay_cell.CELL + damay_cell.THERMAL
    assert "etis" not in derive(campaign + ALONE, {name: rows[:9] for name, rows in warmed().items()})
    derived = derive(campaign := campaign + "[processors.etis]\n" + ALONE, warmed())
    assert derived["etis"]["dudt_mV_per_K"] == pytest.approx([-0.3] * 15, abs=0.003)
    assert derived["etis"]["resistance_ohm"] == pytest.approx(0.06, rel=0.03)
    assert_same(derive_in_pieces(campaign, warmed(), tmp_path, 0), derived)


def test_a_run_at_a_known_dudt_gives_the_table_for_later_runs(tmp_path):
    table = "[cells.A]\n[processors.etis]\n"
    rows = etis(warmed(), table + "known_dudt_mV_per_K = -0.3\n")
    assert np.isnan(rows["dudt_mV_per_K"]).all()
    size, phase = rows["thermal_impedance_K_per_W"].mean(), rows["thermal_phase_deg"].mean()
    impedance = 61.9 / (1 + 2j * np.pi * 0.005 * 50.1 * 61.9)
    assert (size, phase) == pytest.approx((abs(impedance), np.angle(impedance, deg=True)), rel=0.02)

    def with_table(line):
        (tmp_path / "z.csv").write_text(f"frequency_Hz,thermal_impedance_K_per_W,thermal_phase_deg\n{line}\n")
        return etis(warmed(), table + 'thermal_impedance = "z.csv"\n', folder=tmp_path)

    assert with_table(f"0.005,{size},{phase}")["dudt_mV_per_K"] == pytest.approx([-0.3] * 15, abs=0.005)
    assert "no thermal impedance" in with_table(f"0.05,{size},{phase}")["flag"][0]
    with pytest.raises(UserError, match=r"z\.csv.*thermal_phase_deg"):
        with_table("0.005,0.6,89")


@pytest.mark.parametrize("given", ["", "frequency_Hz = 0.05\n"])
def test_square_waves_noise_and_steady_currents_are_no_etis(given):
    time_s = np.arange(0, 3000, 0.5)
    current_A = np.r_[np.sign(np.sin(np.pi * time_s[:2000] / 10 + 0.01)), np.zeros(2000), np.ones(2000)]
    current_A += np.random.default_rng(0).normal(0, 1e-3, len(time_s))
    log = Rows(zhou.START_NS + (time_s * 1e9).astype(np.int64), current_A=current_A, voltage_V=3.6, measured_heat_W=0.1)
    derived = derive("[cells.A]\ncapacity_Ah = 5\n[processors.etis]\n" + given + ALONE, {"log": log})
    assert not len(derived["etis"])
    assert "no sinusoidal current" in warnings(derived)


def test_with_a_fibre_in_the_core_its_larger_swing_stores_heat_too():
    cycler, thermometer = warmed().values()
    mean_degC = thermometer["surface_degC"]
    fibres = Rows(thermometer.time_ns, surface_degC=0.8 * mean_degC + 8.2, internal_degC=1.2 * mean_degC - 8.2)
    thermal = damay_cell.THERMAL.replace("61.9", str(0.8 * 61.9))
    rows = etis({"cycler": cycler, "fbg": fibres}, f"[cells.A]\n{thermal}[processors.etis]\n")
    assert rows["dudt_mV_per_K"] == pytest.approx([-0.3] * 15, abs=0.003)


def test_with_the_thermal_model_that_a_cycle_before_has_calibrated(tmp_path):
    cycle, (cycler, thermometer) = damay_cell.logged(damay_cell.truth(step_s=2.0)), warmed().values()
    later_ns = cycle.time_ns[-1] + 10**9 - zhou.START_NS
    measured = {
        name: Rows.concat([fields(cycle, *rows.columns), Rows(rows.time_ns + later_ns, rows.columns)])
        for name, rows in (("cycler", cycler), ("thermometer", thermometer))
    }
    campaign = damay_cell.CELL + "[processors.etis]\n" + only("etis", "thermal_model")
    derived = derive(campaign, measured)
    assert derived["etis"]["dudt_mV_per_K"][1:] == pytest.approx([-0.3] * 14, abs=0.006)
    assert_same(derive_in_pieces(campaign, measured, tmp_path, 0), derived)


def test_a_noisy_current_at_one_row_a_second():
    log = one_log(600, step_s=1.0)["log"]
    log.columns["current_A"] += np.random.default_rng(0).normal(0, 2e-5, len(log))
    rows = etis({"log": log})
    assert np.isfinite(rows["dudt_mV_per_K"]).sum() >= 29
    assert error_uV_per_K(rows) < 4
