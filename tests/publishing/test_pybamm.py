"""The export against a cell whose parameters are known, and in the real PyBaMM against the twin."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from calorbus.api import Rows, UserError
from calorbus.bus.store import Store
from calorbus.calibration.corrected_rows import corrected_field
from calorbus.calibration.twin import measure_twin, write_twin
from calorbus.cli import load_commands
from calorbus.processors.twin.simulator import Simulator
from calorbus.publishing.privacy import PublicCampaign
from calorbus.publishing.pybamm import pybamm_parameters
from calorbus.runtime.campaign.campaign import Campaign
from tests.processors.twin.test_twin import lg_m50
from tests.support import damay_cell as cell
from tests.support.archives import append, campaign_in, finished_campaign, stream_of
from tests.support.processes import stored
from tests.support.snippets import blocks


def export(*arguments):
    return CliRunner().invoke(load_commands(), ["export", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture(scope="module")
def known(tmp_path_factory):
    exact = cell.truth(((0, 600), *cell.cycle(1, rest_s=3600)), 5.0)
    return finished_campaign(tmp_path_factory.mktemp("known"), cell.CELL, {"cycler": cell.logged(exact)})


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    return finished_campaign(tmp_path_factory.mktemp("real"), "[cells.A]\ncapacity_Ah = 5.0\n", {"cycler": lg_m50(785)})


def test_the_parameters_are_the_cells_in_pybamms_units(known):
    exported = json.loads(export(known.path, "A", "--format", "pybamm").stdout)
    constants, soc = exported["constants"], np.linspace(0.15, 0.85, 15)

    def look_up(name, x):
        return np.interp(x, exported["tables"][name]["x"], exported["tables"][name]["y"])

    assert constants["Cell thermal mass [J/K]"] == pytest.approx(50.1, rel=0.05)
    assert constants["Cell-jig heat transfer coefficient [W/K]"] == pytest.approx(1 / 61.9, rel=0.05)
    assert constants["Ambient temperature [K]"] == pytest.approx(314.15, abs=0.1)
    ocv_V = look_up("Open-circuit voltage [V]", soc)
    assert ocv_V == pytest.approx(cell.ocv_V(soc), abs=0.01)
    assert look_up("Entropic change [V/K]", ocv_V) == pytest.approx(cell.dudt_mV_per_K(soc) / 1000, abs=3e-5)
    assert look_up("R0 [Ohm]", 0.6) + look_up("R1 [Ohm]", 0.6) == pytest.approx(0.09, rel=0.1)
    assert all(np.diff(table["x"]).min() > 0 for table in exported["tables"].values())
    assert look_up("Open-circuit voltage [V]", 0) < constants["Lower voltage cut-off [V]"]
    full_V, start_V = look_up("Open-circuit voltage [V]", [1, constants["Initial SoC"]])
    assert start_V < constants["Upper voltage cut-off [V]"] < full_V


def with_running_twin(campaign, folder):
    write_twin(folder, measure_twin(campaign, "A", None).tables)
    table = "soc,series_ohm,rc1_ohm,rc1_s,rc2_ohm,rc2_s\n0,0.2,0,10,0.02,200\n1,0.1,0.04,10,0.02,200\n"
    (folder / "resistance.csv").write_text(table)
    return Campaign(campaign.path, f"{campaign.source_text.text}[processors.twin]\ntables = '{folder}'\n")


def test_the_resistances_of_a_running_twin_come_first(known, tmp_path):
    exported = pybamm_parameters(with_running_twin(known, tmp_path), "A")
    middles = {name: table["y"][250] for name, table in exported["tables"].items()}
    assert exported["options"] == {"number of rc elements": 2}
    assert [middles[name] for name in ("R0 [Ohm]", "C1 [F]", "C2 [F]")] == pytest.approx([0.15, 500, 10_000])
    assert np.isfinite(exported["tables"]["C1 [F]"]["y"]).all()


@pytest.mark.parametrize(
    ("arguments", "fix"),
    [
        (["A"], "Name the stream"),
        (["A", "heat", "--format", "pybamm"], "Leave out the stream"),
        (["A", "--format", "pybamm", "--cycle", 9], "Cycle 9 is missing"),
        (["B", "--format", "pybamm"], "no data for a cell 'B'"),
    ],
)
def test_a_mistake_says_its_fix(known, arguments, fix):
    with pytest.raises(UserError, match=fix):
        export(known.path, *arguments)


@pytest.mark.soak
@pytest.mark.parametrize("which", ["known", "known with two RC pairs", "real"])
def test_pybamm_follows_the_twin(which, request, tmp_path, monkeypatch):
    monkeypatch.setenv("PYBAMM_DISABLE_TELEMETRY", "true")
    monkeypatch.chdir(tmp_path)
    campaign, twin = request.getfixturevalue(which.split()[0]), tmp_path / "twin"
    if "RC" in which:
        campaign = with_running_twin(campaign, twin)
    else:
        write_twin(twin, measure_twin(campaign, "A", None).tables)
    (tmp_path / "A1.json").write_text(json.dumps(pybamm_parameters(campaign, "A")))
    exec(blocks("publishing.md", "python")[0], documented := {})
    pybamm, values = documented["pybamm"], documented["values"]
    for c_rate, soc in ((-0.5, 0.95), (-1, 0.95), (-2, 0.95), (0.5, 0.15)):
        simulator = Simulator(twin, soc, values["Ambient temperature [K]"] - 273.15, 1.0)
        loads = simulator.constant_rate(c_rate, 2400 / abs(c_rate))
        expected = simulator.run(loads, entropy=True).columns
        values.update({"Initial SoC": soc, "Current function [A]": -loads[0].current_A})
        time_s = expected["test_time_s"]
        solution = pybamm.Simulation(documented["model"], parameter_values=values).solve([0, time_s[-1]])
        assert solution.t[-1] > 0.95 * time_s[-1] > 500
        both = time_s <= solution.t[-1]
        miss_K = np.abs(solution["Cell temperature [degC]"](time_s[both]) - expected["surface_degC"][both]).max()
        without = simulator.run(loads, entropy=False).columns
        entropy_K = np.interp(time_s, without["test_time_s"], without["surface_degC"]) - expected["surface_degC"]
        print(f"{which}, {c_rate}C: {miss_K:.4f} K at most, of {np.ptp(expected['surface_degC']):.1f} K")
        assert miss_K < 0.2
        assert np.abs(entropy_K).max() > 5 * miss_K  # so the reversible heat is truly compared


@pytest.mark.soak
@pytest.mark.parametrize("which", ["known", "real"])
def test_pybamm_runs_every_cycle_of_a_cc_cv_protocol(which, request, tmp_path, monkeypatch):
    monkeypatch.setenv("PYBAMM_DISABLE_TELEMETRY", "true")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "A1.json").write_text(json.dumps(pybamm_parameters(request.getfixturevalue(which), "A")))
    exec(blocks("publishing.md", "python")[0], documented := {})
    pybamm, values = documented["pybamm"], documented["values"]
    low_V, high_V = (round(values[f"{end} voltage cut-off [V]"], 2) for end in ("Lower", "Upper"))
    cycle = (f"Discharge at C/5 until {low_V} V", f"Charge at C/2 until {high_V} V", f"Hold at {high_V} V until C/100")
    experiment = pybamm.Experiment([(*cycle, "Rest for 10 minutes")] * 3)
    solution = pybamm.Simulation(documented["model"], parameter_values=values, experiment=experiment).solve()
    assert [len(each.steps) for each in solution.cycles] == [4, 4, 4]
    assert solution["SoC"].entries[-1] > 0.97


def test_corrections_reach_the_parameters_and_the_deposit(known, tmp_path):
    rows = stored(known.data_dir, "A", "cycler")
    wrong = Rows(rows.time_ns - 900 * 10**9, rows.columns, current_A=-1000 * rows["current_A"])
    corrections = (
        '[[corrections]]\ncell = "A"\nfield = "current_A"\nscale = -0.001\n'
        '[[corrections]]\ncell = "A"\nsource = "cycler"\nshift_s = 900\n'
    )
    campaign = finished_campaign(tmp_path, cell.CELL + corrections, {"cycler": wrong})
    expected, found = (pybamm_parameters(each, "A")["tables"] for each in (known, campaign))
    for name in ("R0 [Ohm]", "R1 [Ohm]"):
        assert found[name]["y"] == pytest.approx(expected[name]["y"], rel=0.02, abs=1e-4)
    assert PublicCampaign(campaign).tables["corrections"][0]["scale"] == -0.001


def test_a_field_follows_its_route_from_sensor_to_sensor(tmp_path):
    campaign = campaign_in(tmp_path, "[cells.A]")
    for name, rows in {"old": Rows(range(6), t_degC=1.0), "new": Rows(range(3, 9), t_degC=2.0, u_degC=3.0)}.items():
        append(campaign, stream_of("A", name, rows), rows)
    spans = [{"from": "A/old/t_degC"}, {"from": "A/new/t_degC", "until_ns": 6}, {"from": "A/new/u_degC", "since_ns": 6}]
    with Store(campaign.data_dir) as store:
        found = corrected_field(store, {"inputs": [], "routes": {"t_degC": {"spans": spans}}}, "t_degC", (1, 8))
    assert found["t_degC"].tolist() == [1, 1, 2, 2, 2, 3, 3]
