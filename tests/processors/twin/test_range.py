"""A twin from several rates: its resistance falls as it warms, and it knows where its data end."""

import numpy as np
import pytest
from typer.testing import CliRunner

from calorbus.api import Rows, read_table
from calorbus.cli import load_commands
from calorbus.testing import derive
from tests.lab_life.lab import warnings
from tests.processors.twin.test_twin import TWIN, command, write
from tests.support.archives import finished_campaign
from tests.support.only import only
from tests.support.reference import read_reference

CELL = "[cells.A]\ncapacity_Ah = 3.0\ninitial_soc = 1.0\n"
NEEDED = only("thermal_model", "heat", "heat_split", "ocv_curve", "entropy_profile", "cycles", "potentiometric")
ACTIVATION_K, DUDT_V_PER_K = 4500.0, -2e-4


def run_cell(steps):
    """An Arrhenius resistor of 40 mΩ on one thermal node, for steps of (current, seconds, air), by Euler's method."""
    soc, degC, log = 1.0, steps[0][2], []
    for current_A, seconds, air_degC in steps:
        for _ in range(seconds // 4):
            ohm = 0.04 * np.exp(ACTIVATION_K * (1 / (degC + 273.15) - 1 / 298.15))
            log.append((current_A, 3.3 + 0.8 * soc + DUDT_V_PER_K * (degC - 25) + ohm * current_A, degC, air_degC))
            heat_W = current_A * (ohm * current_A + (degC + 273.15) * DUDT_V_PER_K)
            degC, soc = degC + 4 * (heat_W - (degC - air_degC) / 8) / 45, soc + 4 * current_A / 3600 / 3
    columns = dict(zip(("current_A", "voltage_V", "surface_degC", "ambient_degC"), np.transpose(log), strict=True))
    columns["surface_degC"] += np.random.default_rng(0).normal(0, 0.01, len(log))
    return Rows(10**18 + 4 * 10**9 * np.arange(len(log)), columns)


def cycle(c_rate):
    return [(-3 * c_rate, round(3456 / c_rate), 25), (0, 1800, 25), (1.5, 6912, 25), (0, 1800, 25)]


def said(*arguments):
    return CliRunner().invoke(load_commands(), list(map(str, arguments)), catch_exceptions=False).stderr


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Three rates, then one step of temperature at each of two states of charge."""
    folder, stepped = (
        tmp_path_factory.mktemp("rates"),
        [(-1.5, 2400, 25), (0, 2400, 25), (0, 2400, 40), (1e-2, 1200, 25)],
    )
    log = run_cell([(0, 600, 25), *cycle(0.5), *cycle(2), *cycle(1), *cycle(1), *stepped * 2])
    campaign = finished_campaign(folder, CELL + NEEDED, {"log": log})
    assert "kJ/mol (fitted)" in said("calibrate", "twin", campaign.path, "A", "--out", folder / "twin")
    return folder


@pytest.mark.slow
def test_all_rates_give_the_activation_energy_and_the_peak_at_a_higher_rate(folder):
    table = read_table(folder / "twin/resistance.csv", ["soc", "cell_degC", "series_ohm"], ["rc1_ohm"])
    ohm = table["series_ohm"] + table.get("rc1_ohm", 0)
    cool, warm = (np.median(ohm[table["cell_degC"] == degC]) for degC in (25, 45))
    assert np.log(cool / warm) / (1 / 298.15 - 1 / 318.15) == pytest.approx(ACTIVATION_K, rel=0.15)
    peak_degC = float(command("simulate", folder / "twin", "--sweep", "--c-rate", -4)[0]["peak_degC"])
    assert peak_degC == pytest.approx(run_cell([(-12, 864, 25)])["surface_degC"].max(), abs=2)


def test_simulate_says_when_it_leaves_the_range(folder):
    assert "Warning" not in said("simulate", folder / "twin", "--sweep", "--c-rate", -2, "--c-rate", -1)
    warning = said("simulate", folder / "twin", "--sweep", "--c-rate", -4)
    assert warning.count("currents of -6 to 1.5 A, and is extrapolated to -12 A") == 1
    assert "temperatures of" in said("simulate", folder / "twin", "--c-rate", -1, "--ambient-degc", 0)


@pytest.mark.parametrize(("c_rate", "count"), [(2, 0), (4, 2)])
def test_the_live_twin_says_so_too(folder, c_rate, count):
    derived = derive(CELL + TWIN, {"log": run_cell(cycle(c_rate) * 2)}, folder)
    assert len(warnings(derived["events"]).get("twin_out_of_range", [])) == count


@pytest.mark.parametrize("kind", ["current_A", "power_W"])
def test_a_drive_profile_goes_on_through_pulses_that_touch_a_limit(folder, kind):
    pulses = np.array([3, -3, 1.5, -3, -40, -3, 0]) * (3.8 if kind == "power_W" else 1)
    write(folder / "drive.csv", test_time_s=10 * np.arange(7), **{kind: pulses})
    rows = command("simulate", folder / "twin", "--profile", folder / "drive.csv")
    found = {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}
    limits = read_table(folder / "twin/cell.csv", ["min_V", "max_V"])
    assert found["test_time_s"][-1] == pytest.approx(60) and found["soc"][0] > 0.95
    assert found["at_limit"][[0, 15, 45, 55]].tolist() == [1, 0, 1, 0]
    assert limits["min_V"][0] - 0.01 < found["voltage_V"].min() < found["voltage_V"].max() < limits["max_V"][0] + 1e-4
    assert "cut back for" in said("simulate", folder / "twin", "--profile", folder / "drive.csv")


def test_potentiometric_points_can_be_the_entropy_table(folder):
    origins = said(
        "calibrate", "twin", folder / "campaign.toml", "A", "--out", folder / "b", "--entropy=potentiometric"
    )
    assert "2 potentiometric points" in origins
    table = read_table(folder / "b/entropy.csv", ["dudt_mV_per_K"])
    assert table["dudt_mV_per_K"] == pytest.approx([-0.2, -0.2], abs=0.005)


@pytest.mark.slow
def test_the_melasta_cell_up_to_5c_predicts_its_peak_at_9c(tmp_path):
    log = read_reference("other-cells/melasta.csv.gz")
    up_to_5c = log[log.time_ns - log.time_ns[0] < 30.9 * 3.6e12]
    campaign = finished_campaign(tmp_path, "[cells.A]\ncapacity_Ah = 6.55\n" + NEEDED, {"log": up_to_5c})
    command("calibrate", "twin", campaign.path, "A", "--out", tmp_path / "twin")
    peak_degC = float(command("simulate", tmp_path / "twin", "--sweep", "--current-a", -59.4)[0]["peak_degC"])
    print(f"{peak_degC:.1f} °C")
    assert up_to_5c["current_A"].min() > -33 and peak_degC == pytest.approx(log["surface_degC"].max(), abs=5)
