"""`calorbus calibrate thermal` on runs whose C and R are known, and on real cooling curves."""

import re
import tomllib

import numpy as np
import pytest
from typer.testing import CliRunner

import calorbus.cli.commands.calibrate_thermal  # noqa: F401
from calorbus.api import Rows, Thermal, UserError
from calorbus.cli.app import app
from tests.lab_life.lab import suggested
from tests.support import damay_cell as damay
from tests.support.archives import finished_campaign
from tests.support.only import only
from tests.support.reference import reference
from tests.support.square_wave import square_wave

RIG = pytest.approx((50.1, 61.9), rel=0.02)
COLUMNS = [f"--column={each}" for each in ("test_time_s=1", "current_A=2", "voltage_V=3", "surface_degC=5")]


@pytest.fixture
def calibrate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(data, *options):
        path = damay.write_csv(tmp_path / "run.csv", data) if isinstance(data, Rows) else data
        done = CliRunner().invoke(app, ["calibrate", "thermal", str(path), *options], catch_exceptions=False)
        assert done.exit_code == 0, done.stderr
        return Thermal(**tomllib.loads(done.stdout)["thermal"]), done

    return run


def model(thermal):
    return thermal.heat_capacity_J_per_K, thermal.resistance_K_per_W


def shown(done, label):
    return float(re.search(rf"# {label}  +(-?[\d.]+)", done.stdout)[1])


def cooldown():
    time_s = np.arange(0, 9000, 5.0)
    degC = 23 + 27 * np.exp(-np.maximum(time_s - 900, 0) / 1200) + np.random.default_rng(0).normal(0, 0.02, len(time_s))
    return Rows(damay.START_NS + (time_s * 1e9).astype(np.int64), surface_degC=degC)


def test_damays_square_wave_with_a_current_offset(calibrate, tmp_path):
    thermal, done = calibrate(square_wave(4, 2, 600, 7200, 0.5, offset_A=0.01), "--mass-g=34", "--area-m2=0.004")
    assert model(thermal) == RIG
    assert abs(thermal.heat_capacity_J_per_K - 50.1) < 3 * thermal.heat_capacity_std_J_per_K < 1
    assert thermal.equilibrium_degC == pytest.approx(41, abs=0.01)
    assert shown(done, "Specific heat") == pytest.approx(1470, rel=0.01)  # Damay eq. 11
    assert shown(done, "Convection coefficient") == pytest.approx(1 / (61.9 * 0.004), rel=0.01)
    assert "Warning" not in done.stderr
    assert "Residuals" in (tmp_path / "thermal.html").read_text(encoding="utf-8")


def test_huangs_square_wave_with_one_row_for_each_half_period(calibrate):
    assert model(calibrate(square_wave(2, 2, 10_800, 0, 1.0))[0]) == RIG


def test_a_short_ramp_gives_c_alone(calibrate):
    thermal, done = calibrate(square_wave(4, 2, 300, 0, 0.5))
    assert model(thermal) == (pytest.approx(50.1, rel=0.02), None)
    assert "C but not R" in done.stderr


@pytest.mark.parametrize("lag_s", [3, 8, 40])
def test_ten_minutes_with_a_slow_sensor_give_c_the_lag_and_the_equilibrium_of_the_rest_before(calibrate, lag_s):
    thermal, _ = calibrate(square_wave(4, 2, 600, 0, 0.5, lag_s=lag_s, before_s=120))
    assert model(thermal) == (pytest.approx(50.1, rel=0.01), None)
    assert thermal.sensor_lag_s == pytest.approx(lag_s, abs=1.5)
    assert abs(thermal.equilibrium_degC - 41) < 2 * thermal.offset_std_K < 0.12


def test_a_cell_that_is_still_cooling_before_the_run_is_not_taken_to_have_settled(calibrate):
    log = square_wave(4, 2, 600, 0, 0.5, lag_s=8, before_s=300)
    left_K = 3 * np.exp(-(log.time_ns - log.time_ns[0]) / 1e9 / (50.1 * 61.9))
    thermal, _ = calibrate(Rows(log.time_ns, log.columns, surface_degC=log["surface_degC"] + left_K))
    assert thermal.heat_capacity_J_per_K == pytest.approx(50.1, rel=0.01)
    assert thermal.equilibrium_degC in (None, pytest.approx(41, abs=0.3))


def test_a_square_wave_without_any_rest_is_refused(calibrate):
    with pytest.raises(UserError, match="no rest before or after"):
        calibrate(square_wave(4, 2, 1800, 0, 0.5, before_s=0))


def two_instruments(folder, log, ahead_s):
    cycler = Rows(log.time_ns, {name: log[name] for name in ("current_A", "voltage_V")})
    logger = Rows(log.time_ns[::2] + round(ahead_s * 1e9), surface_degC=log["surface_degC"][::2])
    return finished_campaign(folder, damay.CELL + only("thermal_model", "heat"), {"cycler": cycler, "logger": logger})


@pytest.mark.parametrize(("lag_s", "ahead_s"), [(8, 0), (30, 0), (8, 37), (20, -90), (3, 7200)])
def test_a_loggers_clock_is_told_from_its_sensors_lag_and_the_line_mends_it(calibrate, tmp_path, lag_s, ahead_s):
    campaign = two_instruments(tmp_path, square_wave(4, 2, 900, 1800, 0.5, lag_s=lag_s, before_s=200), ahead_s)
    thermal, done = calibrate(campaign.path)
    assert model(thermal) == RIG
    assert shown(done, "Logger's clock, less the cycler's") == pytest.approx(ahead_s, abs=2)
    assert ("[[corrections]]" in done.stderr) == bool(ahead_s)
    if ahead_s:
        campaign.path.write_text(campaign.path.read_text("utf-8") + suggested(done.stderr), "utf-8")
        thermal, done = calibrate(campaign.path)
        assert model(thermal) == RIG and "Warning" not in done.stderr


@pytest.mark.parametrize("ahead_s", [0, -120])
def test_a_clock_in_ordinary_cycling(calibrate, tmp_path, ahead_s):
    thermal, done = calibrate(two_instruments(tmp_path, damay.logged(damay.truth(damay.ONE_CYCLE, 2.0)), ahead_s).path)
    assert model(thermal) == RIG
    assert shown(done, "Logger's clock, less the cycler's") == pytest.approx(ahead_s, abs=10)
    assert ("[[corrections]]" in done.stderr) == bool(ahead_s)


def test_leads_show_as_too_much_heat_capacity_for_the_mass(calibrate):
    log = square_wave(4, 2, 600, 3600, 0.5)
    log = Rows(log.time_ns, log.columns, voltage_V=log["voltage_V"] + 0.02 * log["current_A"])
    _, done = calibrate(log, "--mass-g=34")
    assert "too large for a cell of 34 g" in done.stderr and "50 mΩ" in done.stderr
    thermal, done = calibrate(log, "--mass-g=34", "--lead-resistance-ohm=0.02")
    assert model(thermal) == RIG and "Warning" not in done.stderr


@pytest.mark.parametrize("steps", [damay.ONE_CYCLE, ((-0.7, 3400), (0.7, 3400)) * 2], ids=["rests", "no rests"])
def test_ordinary_cycling(calibrate, steps):
    assert model(calibrate(damay.logged(damay.truth(steps, 2.0)))[0]) == RIG


def test_a_campaigns_cell_with_an_ambient_sensor_on_its_own_clock(calibrate, tmp_path):
    log = square_wave(4, 4, 600, 7200, 2.0)
    chamber = Rows(log.time_ns[::5] + 10**8, ambient_degC=40.0)
    text = damay.CELL + 'mass_g = 34\nthermal = { method = "one_node" }' + only()
    campaign = finished_campaign(tmp_path, text, {"cycler": log, "chamber": chamber})
    thermal, done = calibrate(campaign.path, "A")
    assert model(thermal) == RIG
    assert (thermal.method, thermal.ambient_offset_K) == ("one_node", pytest.approx(1, abs=0.01))
    assert shown(done, "Equilibrium temperature") == pytest.approx(41, abs=0.01)
    with pytest.raises(UserError, match="no cell 'B'"):
        calibrate(campaign.path, "B")


def test_a_campaigns_corrections_are_applied(calibrate, tmp_path):
    log = square_wave(4, 4, 600, 7200, 2.0)
    in_milliamperes = Rows(log.time_ns, log.columns, current_A=1000 * log["current_A"])
    text = damay.CELL + only("thermal_model", "heat")
    campaign = finished_campaign(tmp_path, text, {"cycler": in_milliamperes})
    with campaign.path.open("a", encoding="utf-8") as file:
        file.write('\n[[corrections]]\ncell = "A"\nsource = "cycler"\nfield = "current_A"\nscale = 0.001\n')
    assert model(calibrate(campaign.path, "A")[0]) == RIG


def test_a_cooldown_gives_only_the_product_until_c_is_given(calibrate):
    thermal, done = calibrate(cooldown())
    assert model(thermal) == (None, None)
    assert "cannot separate C from R" in done.stderr
    assert shown(done, "Time constant R·C") == pytest.approx(1200, rel=0.005)
    thermal, _ = calibrate(cooldown(), "--mass-g=48", "--specific-heat-j-per-kg-k=912")
    assert model(thermal) == pytest.approx((43.776, 1200 / 43.776), rel=0.005)


def test_a_discharge_alone_cannot_separate_them(calibrate):
    thermal, done = calibrate(damay.logged(damay.truth(damay.ONE_CYCLE[:3], 10.0)))
    assert model(thermal) == (None, None)
    assert "no charge flows back" in done.stderr
    assert shown(done, "Time constant R·C") == pytest.approx(50.1 * 61.9, rel=0.01)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda rows: Rows(rows.time_ns, voltage_V=3.6), [], "surface_degC"),
        (lambda rows: Rows(rows.time_ns, surface_degC=25.0), [], "Nor does a rest"),
        (lambda rows: Rows(rows.time_ns, rows.columns, current_A=1.0), [], "voltage_V"),
        (lambda rows: rows[:4], [], "12 rows"),
        (lambda rows: rows, ["--from-h=9"], "--from-h"),
        (lambda rows: rows, ["--specific-heat-j-per-kg-k=912"], "--mass-g"),
        (lambda rows: rows, ["--out=run.csv"], ".html"),
        (lambda rows: rows, ["A"], "one data file"),
    ],
)
def test_what_cannot_be_calibrated_says_why(calibrate, change, options, words):
    with pytest.raises(UserError, match=words):
        calibrate(change(cooldown()), *options)


def test_the_real_cooling_curves(calibrate):
    _, done = calibrate(reference("pulses/10%SoCsteps_5_16_23.txt"), *COLUMNS, "--column=ambient_degC=6")
    assert 1100 < shown(done, "Time constant R·C") < 1600  # an 18650 of 46 J/K in still air: h near 8 W/m²/K
    assert shown(done, "Residuals") < 0.05
    assert "cannot separate C from R" in done.stderr
