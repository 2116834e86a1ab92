"""The heat split through whole ageing campaigns with check-ups, against two simulators' truths."""

from functools import cache

import numpy as np
import pyarrow.parquet as pq
import pytest

from calorbus.api import Rows
from calorbus.runtime.processing.in_memory import Bench, derive
from tests.support import huang_cell as huang
from tests.support.cutting import assert_same, derive_in_pieces
from tests.support.only import only
from tests.support.reference import reference

ELECTRICAL = only("gitt", "ocv_curve", "cycles", "trends")
THERMAL = ("thermal_model", "heat", "heat_split", "entropy_profile", "fingerprint", "cycle_curves")
WITH_HEAT = only("gitt", "ocv_curve", "cycles", "trends", *THERMAL)
SIDES = (("charge", 1), ("discharge", -1))
soak = pytest.mark.soak


def where(rows, **wanted):
    return rows[np.all([rows[name] == value for name, value in wanted.items()], axis=0)]


def warnings(results):
    return list(results["events"]["code"][results["events"]["level"] != "info"])


@cache
def with_heat(gitt):
    exact = huang.experiment(gitt, blocks=1, cycles=6, fade=0.024)
    return exact, derive(huang.CELL + WITH_HEAT, {"log": huang.logged(exact)})


def assert_split_is_right(results, true_means):
    cycles = results["cycles"]
    protocol = max(set(cycles["protocol"]), key=list(cycles["protocol"]).count)
    ordinary = where(cycles, protocol=protocol)
    like = where(ordinary, comparable=1)
    for side, direction in SIDES:
        true_W = true_means(direction)
        assert ordinary[f"{side}_irreversible_W"] == pytest.approx(true_W[ordinary["cycle"] - 1], rel=0.06)
        trend = where(results["trends"], protocol=protocol, quantity=f"{side}_irreversible_W")
        true_slope = np.polyfit(like["cycle"], true_W[like["cycle"] - 1], 1)[0]
        assert trend["slope_per_cycle"][-1] == pytest.approx(true_slope, rel=0.2)
    assert not warnings(results)


@pytest.mark.parametrize(
    ("gitt", "changes"),
    [
        ("both", {}),
        ("held", {"fade": 0.02, "cycles": 10}),
        ("down", {"formation": False, "start_Ah": 0.3}),
        pytest.param("both", {"fade": 0.02, "cycles": 10}, marks=soak),
        pytest.param("held", {}, marks=soak),
        pytest.param("up", {}, marks=soak),
        pytest.param("part", {}, marks=soak),
        pytest.param("both", {"down": 2.0, "formation": False}, marks=soak),
    ],
)
def test_mean_irreversible_heat_and_its_trend(gitt, changes):
    exact = huang.experiment(gitt, **changes)
    results = derive(huang.CELL + ELECTRICAL, {"cycler": huang.logged(exact, temperatures=False)})
    assert_split_is_right(results, lambda direction: huang.true_means(exact, "irreversible_W", direction))


@pytest.mark.slow
def test_a_gitt_that_stops_at_the_voltage_limit_is_not_taken_for_full():
    exact, results = with_heat("both")
    state, split = results["state"], results["heat_split"]
    assert state["soc"][state["cycle"] == 2].max() < 0.97
    true_V = np.interp(split.time_ns, exact.time_ns, exact["ocv_V"])
    ordinary = (state["cycle"] >= 4) & (state["cycle"] <= 9) & (state["direction"] != 0)
    assert np.median(np.abs(split["ocv_V"] - true_V)[ordinary]) < 0.003
    assert np.isfinite(split["reversible_W"][ordinary]).mean() > 0.97
    assert np.nanmin(split["irreversible_W"]) > -0.005
    assert not warnings(results)


def test_the_figures_of_the_gitt_cycle_itself():
    exact, results = with_heat("both")
    gitt = where(results["cycles"], cycle=10)
    for side, direction in SIDES:
        for name in ("heat_W", "irreversible_W"):
            assert gitt[f"{side}_{name}"] == pytest.approx(huang.true_means(exact, name, direction)[9], rel=0.06)
    hysteresis_V = where(results["gitt"], cycle=10, direction=-1)["hysteresis_V"]
    assert np.isfinite(hysteresis_V).mean() > 0.85
    assert hysteresis_V[np.isfinite(hysteresis_V)] == pytest.approx(huang.HYSTERESIS_V, abs=0.006)


def fit_scores(gitt, first_cycle):
    exact, results = with_heat(gitt)
    profiles = where(results["entropy_profile"], method="fit")
    profiles = profiles[(profiles["soc"] > 0.1) & (profiles["soc"] < 0.9)]
    errors, bands = [], []
    for cycle in range(first_cycle, first_cycle + 5):
        profile, true = where(profiles, cycle=cycle), where(exact, cycle=cycle)
        true = true[true["current_A"] < 0]
        true_soc = 1 + np.cumsum(true["current_A"]) * huang.STEP_S / 3600 / 0.7
        errors += list(profile["dudt_mV_per_K"] - np.interp(-profile["soc"], -true_soc, true["dudt_mV_per_K"]))
        bands += list(profile["dudt_std_mV_per_K"])
    return np.sqrt(np.mean(np.square(errors))), np.median(bands), np.mean(np.abs(errors) < 2 * np.array(bands))


def test_fit_is_no_worse_with_the_gitts_and_its_band_covers_the_truth():
    (error, _, cover), (without_gitt, *_) = fit_scores("both", 5), fit_scores(None, 4)
    assert error <= without_gitt + 0.002  # each run has its own noise, and so its own thermal model
    assert cover > 0.9


def test_fade_alone_is_no_drift_at_equal_ocv():
    _, results = with_heat("both")
    last = where(results["fingerprint"], protocol=huang.ORDINARY, method="fit", cycle=9)
    assert np.abs(last["drift_J_per_mol_K"]).max() > 3 * np.nanmax(np.abs(last["drift_at_ocv_J_per_mol_K"]))
    assert not (np.abs(last["drift_at_ocv_J_per_mol_K"]) > 2 * last["drift_at_ocv_std_J_per_mol_K"]).any()


def test_one_formation_cycle_is_no_series_of_check_ups():
    _, results = with_heat("both")
    preferred = where(results["fingerprint"], preferred=1)
    assert set(range(4, 10)) <= set(preferred["cycle"])


def test_rows_are_split_before_their_cycle_has_ended():
    exact = huang.experiment(None, blocks=1, cycles=2, formation=False)
    cycler = huang.logged(exact[: np.flatnonzero(exact["cycle"] == 3)[300]], temperatures=False)
    cycler.columns["measured_heat_W"] = np.abs(cycler["current_A"]) / 10
    bench = Bench(huang.CELL + only("ocv_curve", "heat", "heat_split"), {"cycler": cycler})
    bench.add("cycler", cycler)
    split = bench.results()["heat_split"]
    assert len(split) > len(cycler) - 10
    assert np.isfinite(split["reversible_W"][-100:]).all()


@pytest.mark.parametrize("gitt", ["both", pytest.param("down", marks=soak)])
def test_pieces_and_restarts_change_nothing(gitt, tmp_path):
    measured = {"cycler": huang.logged(huang.experiment(gitt, blocks=1, cycles=3), temperatures=False)}
    campaign = huang.CELL + ELECTRICAL
    assert_same(derive_in_pieces(campaign, measured, tmp_path, 0), derive(campaign, measured))


@pytest.mark.parametrize(("offset_V", "codes"), [(0.0, []), (-0.2, ["negative_irreversible_heat"])])
def test_negative_irreversible_heat_is_a_fault_and_no_result(tmp_path, offset_V, codes):
    exact = huang.experiment(None, blocks=1, cycles=2, formation=False)
    exact = exact[(exact["cycle"] == 2) & (exact["current_A"] < 0)]
    soc = 1 + np.cumsum(exact["current_A"]) * huang.STEP_S / 3600 / 0.7
    table = np.column_stack([soc, exact["ocv_V"] + offset_V])
    np.savetxt(tmp_path / "ocv.csv", table, "%.5f", ",", header="soc,ocv_V", comments="")
    cycler = Rows(exact.time_ns, {name: exact[name] for name in ("current_A", "voltage_V")})
    cycler.columns["measured_heat_W"] = exact["heat_W"]
    campaign = (
        huang.CELL + 'initial_soc = 0.9983\nocv = "ocv.csv"\n' + only("ocv_curve", "heat", "heat_split", "cycles")
    )
    results = derive(campaign, {"cycler": cycler}, tmp_path)
    assert (warnings(results) if len(results["events"]) else []) == codes
    for found_W in (results["heat_split"]["irreversible_W"], results["cycles"]["discharge_irreversible_W"]):
        assert (np.isnan(found_W) if offset_V else found_W > 0).all()


@cache
def pybamm_cell():
    table = pq.read_table(reference("aged-cell/aged_m50.parquet"))
    columns = {name: table[name].to_numpy().astype(float) for name in table.column_names}
    return Rows(np.round(columns.pop("unix_time_s") * 1e6).astype(np.int64) * 1000, columns)


def pybamm_log(*names):
    return Rows(pybamm_cell().time_ns, {name: pybamm_cell()[name] for name in ("current_A", "voltage_V", *names)})


def test_pybamms_ageing_cell():
    exact, results = pybamm_cell(), derive("[cells.A]\ncapacity_Ah = 5\n" + ELECTRICAL, {"cycler": pybamm_log()})
    state, seconds = results["state"], np.diff(exact.time_ns, prepend=exact.time_ns[0]) / 1e9

    def true_means(direction):
        weights = seconds * (state["direction"] == direction)
        sums = (np.bincount(state["cycle"], each)[1:] for each in (weights * exact["true_irreversible_W"], weights))
        return np.divide(*sums)

    assert_split_is_right(results, true_means)


@soak
def test_gitts_make_fit_better_and_its_band_narrower():
    scores = []
    for processors in (WITH_HEAT, only("ocv_curve", *THERMAL)):
        results = derive("[cells.A]\ncapacity_Ah = 5\n" + processors, {"log": pybamm_log("surface_degC")})
        state, profile = results["state"], where(results["entropy_profile"], method="fit", cycle=30)
        down = (state["cycle"] == 30) & (state["direction"] == -1)
        true = np.interp(-profile["soc"], -state["soc"][down], pybamm_cell()["true_dudt_mV_per_K"][down])
        error, band = profile["dudt_mV_per_K"] - true, profile["dudt_std_mV_per_K"]
        assert np.mean(np.abs(error) < 2 * band) > 0.9
        scores.append((np.sqrt(np.mean(error**2)), np.median(band)))
    assert (np.array(scores[0]) < scores[1]).all()


@pytest.mark.parametrize("off_V", [0.0, 0.005])
def test_degradation_modes_need_no_thermometer(tmp_path, off_V):
    for side, waves in (("positive", 7), ("negative", -11)):
        table = np.loadtxt(reference(f"aged-cell/{side}.csv"), delimiter=",", skiprows=1)[:, :2]
        table[:, 1] += off_V * np.cos(waves * np.linspace(0, 1, len(table)))
        np.savetxt(tmp_path / f"{side}.csv", table, "%.5f", ",", header="capacity_mAh_per_g,ocv_V", comments="")
    tables = '[processors.half_cells]\npositive = "positive.csv"\nnegative = "negative.csv"\n'
    campaign = "[cells.A]\ncapacity_Ah = 5\n" + tables + only("gitt", "ocv_curve", "cycles", "half_cells")
    results = derive(campaign, {"cycler": pybamm_log()}, tmp_path)
    modes = results["half_cells"]
    assert (list(modes["cycle"]), set(modes["located_by"]), warnings(results)) == ([2, 18, 34], {"GITT"}, [])
    for mode, true in (("lli", 4.64), ("lam_positive", 2.16), ("lam_negative", 3.82)):
        error, std = abs(modes[f"{mode}_percent"][-1] - true), modes[f"{mode}_std_percent"][-1]
        assert error < (std if off_V else 0.5)
        assert std < 2
