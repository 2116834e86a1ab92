"""The twin against an independent integration of the same cell, and from one real LG M50 to another."""

import csv
import io

import numpy as np
import pytest
from typer.testing import CliRunner

from calorbus.api import Rows, UserError
from calorbus.cli import load_commands
from calorbus.runtime.processing.in_memory import derive
from tests.support import damay_cell as cell
from tests.support.archives import finished_campaign
from tests.support.cutting import assert_same, derive_in_pieces
from tests.support.reference import reference

OTHERS_OFF = "".join(f"[processors.{name}]\nenabled = false\n" for name in ("thermal_model", "ocv_curve", "cycles"))
TWIN = f'{OTHERS_OFF}[processors.twin]\ntables = "twin"\n'
EXACT = cell.truth(((0, 600), *cell.cycle(2, rest_s=2400)), 2.0)


def command(*arguments):
    result = CliRunner().invoke(load_commands(), list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return list(csv.DictReader(io.StringIO(result.stdout)))


def write(path, **columns):
    values = np.column_stack(np.broadcast_arrays(*columns.values()))
    np.savetxt(path, values, "%.7g", ",", header=",".join(columns), comments="")


@pytest.fixture
def folder(tmp_path):
    twin, soc = tmp_path / "twin", np.linspace(0, 1, 201)
    twin.mkdir()
    thermal = {"heat_capacity_J_per_K": 50.1, "resistance_K_per_W": 61.9, "equilibrium_degC": 41, "ocv_degC": 41}
    write(twin / "cell.csv", capacity_Ah=0.7, **thermal)
    write(twin / "ocv.csv", soc=soc, ocv_V=cell.ocv_V(soc))
    write(twin / "entropy.csv", soc=soc, dudt_mV_per_K=cell.dudt_mV_per_K(soc))
    write(twin / "resistance.csv", soc=soc, series_ohm=0.06 * (1 + 0.5 * np.exp(-soc / 0.1)), rc1_ohm=0.03, rc1_s=20)
    return tmp_path


def twin(folder, rows, settings="", table=cell.CELL):
    return derive(table + TWIN + settings, {"cycler": rows}, folder)["twin"]


@pytest.mark.parametrize("voltage", ["modelled", "measured"])
def test_a_true_twin_leaves_no_residual(folder, voltage):
    found = twin(folder, cell.logged(EXACT, 0), f'voltage = "{voltage}"')
    # A log cannot say when in its 2 s the current stepped: 1 s of charge is up to 4 mV on this OCV.
    assert np.abs(found["residual_V"]).max() < 0.004
    assert np.abs(found["residual_K"]).max() < (0.02 if voltage == "modelled" else 0.05)


def test_unexplained_heat_shows_in_full(folder):
    rows, since_s = cell.logged(EXACT, 0), np.maximum((EXACT.time_ns - EXACT.time_ns[1000]) / 1e9, 0)
    extra_K = 0.05 * 61.9 * -np.expm1(-since_s / (50.1 * 61.9))  # an internal short of 50 mW
    rows.columns["surface_degC"] += extra_K
    assert twin(folder, rows)["residual_K"] == pytest.approx(extra_K, abs=0.02)


@pytest.mark.slow
def test_pieces_restarts_dropouts_and_a_gap_change_nothing(folder):
    rows = cell.logged(EXACT)[np.r_[:2600, 2900 : len(EXACT)]]
    ambient_degC = np.where(np.isin(np.arange(len(rows)), [50, *range(1300, 1600)]), np.nan, 41.0)
    measured = {"cycler": Rows(rows.time_ns, rows.columns, ambient_degC=ambient_degC)}
    whole = derive(cell.CELL + TWIN, measured, folder)
    residual_K = whole["twin"]["residual_K"]
    assert np.isnan(residual_K[[50, 1400, 2700]]).all()  # the gap has lost the state of charge
    assert np.nanmax(np.abs(residual_K)) < 0.08
    assert np.isfinite(residual_K[[51, 2000, -1]]).all()
    assert_same(derive_in_pieces(cell.CELL + TWIN, measured, folder, 0), whole)


@pytest.mark.parametrize(
    ("name", "text", "problem"),
    [
        ("cell.csv", "capacity_Ah,heat_capacity_J_per_K,resistance_K_per_W\n1,0,5\n", "heat_capacity_J_per_K is above"),
        ("ocv.csv", "soc,ocv_V\n0,3\n100,4\n", "not in %"),
        ("entropy.csv", "soc,dudt_mV_per_K\n0.5,0.1\n0.5,0.2\n", "same soc"),
        ("resistance.csv", "soc,series_ohm,rc1_ohm\n0,0.1,0.1\n", "rc1_s"),
        ("resistance.csv", "soc,series_ohm\n0,-0.1\n", "below zero"),
    ],
)
def test_a_bad_table_is_named(folder, name, text, problem):
    (folder / "twin" / name).write_text(text)
    with pytest.raises(UserError, match=f"{name}.*{problem}"):
        twin(folder, cell.logged(EXACT))


def test_simulate_runs_a_profile_as_the_independent_integration_does(folder):
    write(folder / "profile.csv", test_time_s=[0, 600, 2364, 4764], current_A=[0, -1.4, 0, 0])
    rows = command("simulate", folder / "twin", "--profile", folder / "profile.csv")
    assert [float(row["surface_degC"]) for row in rows[2::2]] == pytest.approx(EXACT["surface_degC"][:2382], abs=0.02)


def test_a_sweep_has_each_load_with_and_without_entropy(folder):
    (folder / "twin" / "resistance.csv").write_text("soc,cell_degC,series_ohm\n0,41,0.1\n0,61,0.05\n")
    rows = command("simulate", folder / "twin", "--c-rate", -0.5, "--c-rate", -2, "--power-w", -3, "--sweep")
    assert [row["entropy"] for row in rows] == ["with", "without"] * 3
    assert float(rows[1]["duration_s"]) == pytest.approx(7200)
    assert float(rows[3]["peak_heat_W"]) == pytest.approx(1.4**2 * 0.1)  # the resistance falls as the cell warms
    assert float(rows[3]["mean_heat_W"]) < 0.95 * 1.4**2 * 0.1
    assert float(rows[2]["peak_degC"]) > float(rows[3]["peak_degC"]) + 1
    assert float(rows[4]["energy_Wh"]) == pytest.approx(-3 * float(rows[4]["duration_s"]) / 3600)


@pytest.mark.parametrize(
    ("options", "fix"),
    [([], "one load"), (["--c-rate", 0], "--duration-s"), (["--c-rate", -1, "--soc", 80], "from 0 to 1")],
)
def test_simulate_says_what_to_mend(folder, options, fix):
    with pytest.raises(UserError, match=fix):
        command("simulate", folder / "twin", *options)


def lg_m50(number):
    rows = command("read", reference(f"lgm50/Cell{number}_0p5C_25degC.csv"))
    columns = {
        name: np.array([float(row[name]) for row in rows]) for name in ("current_A", "voltage_V", "surface_degC")
    }
    return Rows([round(float(row["unix_time_s"]) * 1000) * 10**6 for row in rows], columns)


@pytest.mark.slow
def test_a_twin_of_one_lg_m50_predicts_another(tmp_path):
    table = "[cells.A]\ncapacity_Ah = 5.0\n"
    campaign = finished_campaign(tmp_path, table, {"cycler": lg_m50(785)})
    command("calibrate", "twin", campaign.path, "A", "--out", tmp_path / "twin")
    with pytest.raises(UserError, match="exists already"):
        command("calibrate", "twin", campaign.path, "A", "--out", tmp_path / "twin")
    other, rms_K = lg_m50(786), {}
    for settings in ("", "entropy = false", 'voltage = "measured"', 'voltage = "measured"\nentropy = false'):
        residual_K = twin(tmp_path, other, settings, table)["residual_K"]
        assert np.isfinite(residual_K).mean() > 0.98
        rms_K[settings] = np.sqrt(np.nanmean(residual_K**2))
        print(f"{settings!r}: {rms_K[settings]:.3f} K RMS, {np.nanmax(np.abs(residual_K)):.2f} K at most")
    assert max(rms_K[""], rms_K['voltage = "measured"']) < min(0.5, rms_K["entropy = false"])
