"""Any other sensor as an ageing quantity, on cells whose force is known in closed form."""

import numpy as np
import pytest

import calorbus
from calorbus.api import Field, Processor, Rows
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.processing.in_memory import Bench, derive
from calorbus.runtime.supervision.batch import run_batch
from calorbus.testing import check_processor
from tests.support.cutting import assert_same, derive_in_pieces
from tests.support.only import only
from tests.support.processes import calorbus as command
from tests.support.snippets import blocks

CELL = "[cells.A]\ncapacity_Ah = 1.0\ninitial_soc = 0.0\n" + only("cycles", "trends", "sensor_cycles")
CYCLE_S = 8400


def cycler(cycles=4):
    """1C up and down between rests of ten minutes."""
    current_A = np.r_[0, np.tile(np.repeat([1.0, 0, -1, 0], [180, 30, 180, 30]), cycles)]
    voltage_V = 3 + np.cumsum(current_A) / 180 + 0.1 * current_A
    return Rows(10**18 + np.arange(len(current_A)) * 20 * 10**9, current_A=current_A, voltage_V=voltage_V)


def force(growth_N=2.0, cycles=4, step_s=7.0, first_s=-500):
    """100 N when empty and 140 N when full, and more in each cycle. It starts before the cycler, on its own clock."""
    time_s = np.arange(first_s, cycles * CYCLE_S, step_s)
    soc = np.interp(time_s % CYCLE_S, [0, 3600, 4200, 7800], [0, 1, 1, 0])
    return Rows(10**18 + (time_s * 1e9).astype(np.int64), force_N=100 + 40 * soc + growth_N * (time_s // CYCLE_S))


@pytest.mark.parametrize("step_s", [7.0, 0.9], ids=["all rows", "thinned"])
def test_figures_curves_and_trends(step_s, tmp_path):
    measured = {"cycler": cycler(), "load": force(step_s=step_s)}
    results = derive(CELL, measured)
    found, start_N = results["force_N_cycles"], 100 + 2 * np.arange(4)
    assert list(found["cycle"]) == [1, 2, 3, 4]
    for figure, more_N in (
        ("mean", 20),
        ("lowest", 0),
        ("highest", 40),
        ("end_of_charge", 40),
        ("end_of_discharge", 0),
    ):
        assert found[f"{figure}_force_N"] == pytest.approx(start_N + more_N, abs=0.3), figure
    assert found["swing_force_N"] == pytest.approx(40)
    curves = results["force_N_curves"]
    assert curves["force_N"] == pytest.approx(98 + 2 * curves["cycle"] + 40 * curves["soc"], abs=0.3)
    trends = results["force_N_trends"][-6:]
    assert trends["slope_per_cycle"] == pytest.approx([2, 2, 2, 0, 2, 2], abs=0.05)
    assert_same(derive_in_pieces(CELL, measured, tmp_path, 0), results)


def test_a_cycle_that_the_sensor_mostly_missed_has_no_figures():
    rows = force()
    rows = rows[np.abs(rows.time_ns - (10**18 + 10_500 * 10**9)) > 1500 * 10**9]
    assert list(derive(CELL, {"cycler": cycler(), "load": rows})["force_N_cycles"]["cycle"]) == [1, 3, 4]


def test_a_silent_sensor_holds_up_nothing_else():
    measured = {"cycler": cycler(5), "load": force(cycles=5), "gauge": Rows([10**18], pressure_kPa=100.0)}
    bench = Bench(CELL, measured)
    for name, rows in measured.items():
        bench.add(name, rows)
    results = bench.results()
    assert [results[name]["cycle"][-1] for name in ("cycles", "trends", "force_N_cycles", "force_N_trends")] == [4] * 4


def test_a_cyclers_counters_are_left_out_unless_asked_for():
    rows = cycler(1)
    more = dict.fromkeys(["capacity_Ah", "energy_Wh", "step_time_s", "set_temperature_degC", "strain_ue"], 1.0)
    measured = {"cycler": Rows(rows.time_ns, rows.columns | more)}

    def sensors(campaign):
        return {name.removesuffix("_curves") for name in Bench(campaign, measured).streams if name.endswith("_curves")}

    assert sensors(CELL) == {"strain_ue"}
    chosen = '\n[processors.sensor_cycles]\nadd = ["energy_Wh"]\nleave_out = ["strain_ue"]'
    assert sensors(CELL + chosen) == {"energy_Wh"}


@pytest.mark.slow
def test_the_manuals_processor_for_each_cycle_gets_a_trend(tmp_path):
    (example,) = (block for block in blocks("plugins.md", "python") if block.startswith("# stiffness.py"))
    (tmp_path / "stiffness.py").write_text(example)
    measured, names = {"cycler": cycler(), "load": force()}, {}
    exec(example, names)
    found = check_processor(names["Stiffness"], measured, campaign=CELL)
    assert found["stiffness_N_per_Ah"] == pytest.approx([40] * 4, rel=0.01)
    results = derive('[campaign]\nplugins = ["stiffness.py"]\n' + CELL, measured, tmp_path)
    assert "mean_stiffness_N_per_Ah" in results["stiffness_N_per_Ah_trends"]["quantity"]


@pytest.mark.slow
def test_the_check_sends_rows_from_before_the_cyclers_first():
    class Careless(Processor):
        """Takes the cycle for a whole number."""

        name, inputs, fields = "careless", ("force_N", "state.cycle"), (Field("cycle", kind="int"),)

        def process(self, rows):
            return Rows(rows.time_ns, cycle=rows["cycle"])

    with pytest.raises(AssertionError, match="Before the cycler's first row"):
        check_processor(Careless, {"cycler": cycler(1), "load": force(cycles=1, first_s=0)}, campaign=CELL)


def save(path, rows):
    table = np.column_stack([rows.time_ns / 1e9, *rows.columns.values()])
    np.savetxt(path, table, "%.4f", ",", header=",".join(["unix_time_s", *rows.columns]), comments="")


def test_a_new_sensor_recomputes_nothing_else(tmp_path):
    source = '\n[sources.{0}]\nplugin = "file"\npath = "{0}.csv"\ncell = "A"'
    save(tmp_path / "cycler.csv", cycler())
    save(tmp_path / "load.csv", force())
    revisions = []
    for text in (CELL + source.format("cycler"), CELL + source.format("cycler") + source.format("load")):
        (tmp_path / "campaign.toml").write_text(text)
        assert run_batch(Campaign(tmp_path / "campaign.toml"))
        results = calorbus.open_campaign(tmp_path)
        revisions.append([results.revisions("A", name) for name in ("state", "cycles", "trends")])
    assert revisions == [[[1]] * 3] * 2
    assert {"discharge_Ah", "mean_force_N"} <= set(results.frame("A", "trends").quantity)
    assert results.frame("A", ["cycles", "force_N_cycles"]).attrs["units"]["swing_force_N"] == "N"


@pytest.mark.slow
def test_the_manuals_study_names_the_cell_that_swells(tmp_path):
    (example,) = (block for block in blocks("plugins.md", "toml") if block.startswith("# swelling.toml"))
    (tmp_path / "campaign.toml").write_text(example + only("cycles", "trends", "sensor_cycles"))
    for cell, growth_N in (("A1", 1.0), ("A2", 6.0), ("A3", 1.2)):
        rows, load = cycler(6), force(growth_N, cycles=6)
        force_N = np.interp(rows.time_ns - 1e3, load.time_ns, load["force_N"])
        save(tmp_path / f"{cell}.csv", Rows(rows.time_ns, rows.columns, force_N=force_N))
    command("run", "campaign.toml", "--until-done", cwd=tmp_path, check=False)
    results = calorbus.open_campaign(tmp_path)
    raised = [cell for cell in results.cells if results.frame(cell, "alarms").active.any()]
    assert raised == ["A2"]
    assert "The mean of `force_N` went from 120 N to 150 N." in results.verdict("A2").sentences
    page = results.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "has changed most in A2: by +30 N, against +5.5" in page
    assert "cannot be shown" not in page
    command("package", "campaign.toml", "--out", "deposit", cwd=tmp_path)
    written = {path.stem for path in (tmp_path / "deposit/results/A2").iterdir()}
    assert {"force_N_cycles", "force_N_curves", "trends", "trends_force_N"} <= written
