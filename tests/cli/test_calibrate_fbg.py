import time
import tomllib
from datetime import UTC, datetime

import numpy as np
import pytest
from typer.testing import CliRunner

import calorbus.cli.commands.calibrate_fbg  # noqa: F401
from calorbus.api import UserError
from calorbus.cli.app import app
from calorbus.plugins.channels import GratingCalibration
from calorbus.plugins.simulated.wire.hyperion import HyperionStandIn
from tests.support.instruments import SECOND
from tests.support.processes import calorbus as run_calorbus

START_S = 1_700_000_000
TIME_S = np.arange(0, 5 * 3600, 4.0)


def oven(steps_degC=(10, 25, 40, 55, 30), curvature=0.0):
    """An hour at each step. The thermometer has 0.1 K digits; the grating is in a cell that lags by five minutes."""
    air_degC = np.array(steps_degC, float)[(TIME_S // 3600).astype(int)]
    cell_degC = air_degC.copy()
    for row in range(1, len(TIME_S)):
        cell_degC[row] = cell_degC[row - 1] + (air_degC[row] - cell_degC[row - 1]) * 4 / 300
    noise = np.random.default_rng(1).standard_normal((2, len(TIME_S)))
    shift_pm = 10.4 * (cell_degC - 25) + curvature * (cell_degC - 25) ** 2 + 0.5 * noise[0]
    return np.round(air_degC + 0.05 * noise[1], 1), 1530.25 + shift_pm / 1000


def write(path, **columns):
    table = np.column_stack([START_S + TIME_S, *columns.values()])
    np.savetxt(path, table, "%.5f", ",", header=",".join(["unix_time_s", *columns]), comments="")
    return path


def calibrate(*arguments):
    return tomllib.loads(
        CliRunner().invoke(app, ["calibrate", "fbg", *map(str, arguments)], catch_exceptions=False).stdout
    )


def assert_true_constants(fitted):
    assert fitted["sensitivity_pm_per_K"] == pytest.approx(10.4, abs=0.02)
    assert fitted["reference_nm"] == pytest.approx(1530.25, abs=3e-4)
    assert GratingCalibration(field="surface_degC", **fitted).reference_degC == 25


def test_a_logged_staircase_gives_the_constants_and_the_curvature(tmp_path):
    air_degC, peak_nm = oven(curvature=0.012)
    peak_nm[2000:2100] = np.nan
    fitted = calibrate(write(tmp_path / "oven.csv", ambient_degC=air_degC, surface_nm=peak_nm), "--quadratic")
    assert_true_constants(fitted)
    assert fitted["curvature_pm_per_K2"] == pytest.approx(0.012, abs=0.001)


def test_set_points_stand_in_for_a_thermometer(tmp_path):
    assert_true_constants(
        calibrate(write(tmp_path / "oven.csv", surface_nm=oven()[1]), "--steps-degc", "10,25,40,55,30")
    )


@pytest.mark.parametrize(
    ("steps_degC", "options", "words"),
    [
        ((10, 25, 40, 55, 30), [], "has no thermometer"),
        ((10, 25, 40, 55, 30), ["--steps-degc", "10,25"], "5 steady steps .* but 2 were given"),
        ((10, 25, 40, 55, 70), ["--steps-degc", "70,55,40,25,10"], "the order of the steps"),
        ((10, 25, 40, 55, 30), ["--steps-degc", "ten"], "write numbers"),
        ((25, 25, 25, 25, 25), ["--steps-degc", "25"], "needs steps at 2 temperatures"),
    ],
)
def test_what_cannot_give_a_calibration_is_refused(tmp_path, steps_degC, options, words):
    with pytest.raises(UserError, match=words):
        calibrate(write(tmp_path / "oven.csv", surface_nm=oven(steps_degC)[1]), *options)


@pytest.mark.slow
def test_a_campaign_with_an_uncalibrated_grating_gives_its_constants(tmp_path):
    air_degC, peak_nm = oven()
    write(tmp_path / "oven.csv", ambient_degC=air_degC)
    peaks = {1: [lambda time_ns: np.interp(time_ns / SECOND - START_S, TIME_S, peak_nm)]}
    with HyperionStandIn(peaks, time.time_ns, START_S * SECOND, 4 * SECOND) as fbg:
        (campaign := tmp_path / "campaign.toml").write_text(f"""
            [cells.A]
            [sources.oven]
            plugin = "file"
            path = "oven.csv"
            cell = "A"
            [sources.fbg]
            plugin = "hyperion"
            address = "{fbg.commands.address}"
            stream_port = {fbg.stream.port}
            clock = "instrument"
            until = {datetime.fromtimestamp(START_S + 5 * 3600, UTC).isoformat()}
            gratings = [{{ cell = "A", field = "surface_degC", window_nm = [1529, 1532] }}]
        """)
        run_calorbus("run", campaign, "--until-done")
    assert_true_constants(calibrate(campaign))
    with pytest.raises(UserError, match=r"Found: 10\.0 °C\."):
        calibrate(campaign, "A", "--until", f"{datetime.fromtimestamp(START_S + 3600, UTC):%Y-%m-%dT%H:%M:%S}")
