"""Calorimetry on the protocols of real ageing campaigns, with only the capacity given."""

import numpy as np
import pytest

from calorbus.api import Rows, read_table
from calorbus.runtime.processing.in_memory import derive
from tests.support import protocols
from tests.support.ageing_run import read_run
from tests.support.cutting import assert_same, derive_in_pieces
from tests.support.only import only
from tests.support.protocols import CALORIMETRY, NAMES, OTHER_CELL, resistances, run, scores, warnings
from tests.support.reference import read_reference, reference

QUICK = ("window_no_rests", "fast_charge_lfp", "swing", "campaign")
METHODS = ("fit", "pair", "charge", "discharge")


def cases(*variants):
    """Every protocol in every variant; the quick suite takes a few in the first."""
    return [
        pytest.param(name, *variant, marks=() if name in QUICK and variant is variants[0] else pytest.mark.soak)
        for variant in variants
        for name in NAMES
    ]


@pytest.mark.parametrize(("name", "seed", "cell"), cases((1, {}), (2, {}), (3, {}), (4, OTHER_CELL)))
def test_the_mild_cell(name, seed, cell):
    results, truth = run(name, seed=seed, **cell)
    fits = scores(results, "fit", truth)
    assert len(fits) >= 3
    assert all(fit.error <= 0.04 and fit.band <= 0.09 and fit.range > 0.7 for fit in fits)
    assert all(score.cover >= 0.9 for method in METHODS for score in scores(results, method, truth))
    assert resistances(results)[0] == pytest.approx(truth["resistance_K_per_W"], rel=0.07)
    assert np.isfinite(results["heat"]["heat_W"]).all()
    assert list(results["quality"]["cycle"]) == list(range(1, results["state"]["cycle"][-1] + 1))
    if name != "remounted":
        assert (len(resistances(results)), warnings(results)) == (1, [])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), [case for case in cases((1,)) if case.values[0] != "window_no_rests"])
def test_the_band_covers_the_harsh_cell(name, seed):
    results, truth = run(name, mild=False, seed=seed)
    assert scores(results, "fit", truth)
    assert all(score.cover >= 0.8 for method in METHODS for score in scores(results, method, truth))


def test_a_harsh_window_without_rests_is_refused_for_the_true_reason():
    results, _ = run("window_no_rests", mild=False)
    assert np.isnan(results["heat"]["heat_W"]).all()
    assert not len(results["entropy_profile"])
    assert (set(results["quality"]["grade"]), set(results["quality"]["limit_code"])) == ({"none"}, {"no_rest"})
    assert "Add one rest" in results["quality"]["advice"][0]


@pytest.mark.slow
def test_a_chamber_that_is_still_warming_spoils_nothing():
    results, truth = run("warm_up")
    assert resistances(results) == [pytest.approx(7.0, rel=0.02)]
    assert results["thermal_model"]["equilibrium_degC"][-1] == pytest.approx(25, abs=0.05)
    assert np.mean(np.abs(results["heat"]["heat_W"] - truth["heat_W"]) < 2 * results["heat"]["heat_std_W"]) > 0.8
    assert list(results["events"]["code"]).count("chamber_moved") <= 1


@pytest.mark.slow
def test_new_cooling_replaces_the_model_and_is_no_entropy_drift():
    results, _ = run("remounted", processors=(*CALORIMETRY, "cycles", "fingerprint"), every=10.0)
    assert resistances(results) == pytest.approx([7.0, 9.1], rel=0.02)
    assert warnings(results) == ["energy_balance"]
    assert "cooling has changed; or else" in " ".join(results["events"]["message"])
    drift = results["fingerprint"]
    assert len(drift) > 50
    assert np.mean(np.abs(drift["drift_J_per_mol_K"]) <= 2 * drift["drift_std_J_per_mol_K"]) > 0.95


@pytest.mark.slow
def test_check_ups_serve_as_the_ocv_and_are_the_preferred_trend():
    results, truth = run("checkups", processors=(*CALORIMETRY, "cycles", "fingerprint"), every=20.0)
    fits = scores(results, "fit", truth)
    assert max(fit.error for fit in fits) < 0.015  # against the cycles' own voltage fit, it is 0.03
    assert max(fits[0].band, fits[-1].band) < 0.02
    profiles, drift = results["entropy_profile"], results["fingerprint"]
    assert set(profiles["ocv_origin"][profiles["method"] == "fit"]) == {"check-up"}
    assert list(np.unique(drift["cycle"][drift["protocol"] == "check-up"])) == [1, 8]
    assert set(drift["method"][drift["preferred"] == 1]) == {"fit"}
    assert set(drift["protocol"][(drift["preferred"] == 1) & (drift["cycle"] == 8)]) == {"check-up"}
    # The resistance grew by 20 %, and the entropy did not change.
    assert np.mean(np.abs(drift["drift_J_per_mol_K"]) <= 2 * drift["drift_std_J_per_mol_K"]) > 0.95


@pytest.fixture(scope="module")
def short_rests():
    table, truth = protocols.simulator().make("short_rests", True, every=10.0)
    return protocols.as_rows(table), truth


def with_sensor(rows, share, cycles):
    """The sensor sees only this share of the cell's rise, in these of the four cycles."""
    starts = np.flatnonzero(np.diff((rows["current_A"] < 0).astype(int)) == 1)
    scale = np.ones(len(rows))
    scale[starts[cycles[0] - 1] : np.r_[starts, len(rows)][cycles[-1]]] = share
    noise_K = np.random.default_rng(0).normal(0, 0.02, len(rows))
    return Rows(rows.time_ns, rows.columns, surface_degC=25 + (rows["surface_degC"] - 25) * scale + noise_K)


GIVEN = "thermal = { heat_capacity_J_per_K = 88.5, resistance_K_per_W = 7.0, equilibrium_degC = 25 }"


@pytest.mark.parametrize("thermal", ["", GIVEN], ids=["self-calibrated", "given"])
def test_a_loose_sensor_is_named_and_no_band_misses(short_rests, thermal):
    rows, truth = short_rests
    results = derive(protocols.campaign_for(truth, thermal), {"log": with_sensor(rows, 0.6, (2, 4))})
    assert warnings(results).count("energy_balance") == 1
    assert "sensor has come loose" in " ".join(results["events"]["message"])
    assert resistances(results) == pytest.approx([7.0] if thermal else [7.0, 4.2], rel=0.04)
    assert all(score.cover >= 0.9 for method in METHODS for score in scores(results, method, truth))
    assert max(fit.error for fit in scores(results, "fit", truth)) < 0.04


@pytest.mark.parametrize("thermal", ["", GIVEN], ids=["self-calibrated", "given"])
def test_a_sensor_that_falls_off_gives_no_zero_profile(short_rests, thermal):
    rows, truth = short_rests
    results = derive(protocols.campaign_for(truth, thermal), {"log": with_sensor(rows, 0.0, (2, 4))})
    assert "may have fallen off" in " ".join(results["events"]["message"])
    assert np.isnan(results["heat"]["heat_W"][-len(rows) // 4 :]).all()
    assert all(score.cover >= 0.9 for method in METHODS for score in scores(results, method, truth))
    assert list(results["quality"]["grade"][1:4]) == ["none"] * 3


def test_mass_times_specific_heat_is_called_too_low(short_rests):
    rows, truth = short_rests
    results = derive(protocols.campaign_for(truth, "thermal = { heat_capacity_J_per_K = 70 }"), {"log": rows})
    assert warnings(results) == ["heat_capacity"]
    assert resistances(results) == [pytest.approx(7.0, rel=0.03)]


@pytest.mark.parametrize(("span", "origin"), [(1.0, "table"), (1.08, "voltage fit")])
def test_a_table_is_used_only_if_its_span_fits(short_rests, tmp_path, span, origin):
    rows, truth = short_rests
    table = np.column_stack([1 - (1 - truth["soc"]) / span, truth["ocv_V"]])
    np.savetxt(tmp_path / "ocv.csv", table, "%.5f", ",", header="soc,ocv_V", comments="")
    results = derive(protocols.campaign_for(truth, 'ocv = "ocv.csv"'), {"log": rows}, tmp_path)
    profiles = results["entropy_profile"]
    assert set(profiles["ocv_origin"][profiles["method"] == "fit"]) == {origin}
    assert max(fit.error for fit in scores(results, "fit", truth)) < (0.01 if span == 1 else 0.025)
    assert warnings(results) == ([] if span == 1 else ["ocv_span"])
    assert all(score.cover >= 0.9 for method in METHODS for score in scores(results, method, truth))


@pytest.mark.slow
def test_a_window_of_several_noisy_cycles_is_the_same_live():
    table, truth = protocols.simulator().make("wander", True, every=10.0)
    campaign, measured = protocols.campaign_for(truth), {"log": protocols.as_rows(table)}
    whole = derive(campaign, measured)
    assert whole["entropy_profile"]["cycles_used"].max() == 3
    assert whole["quality"]["limit_code"][0] in ("chamber", "polarisation")
    assert_same(derive_in_pieces(campaign, measured, reference("."), 0), whole)


def real(name, capacity_Ah):
    return derive(f"[cells.A]\ncapacity_Ah = {capacity_Ah}{only(*CALORIMETRY)}", {"log": read_reference(name)})


@pytest.mark.parametrize("name", ["dfn_0.2_0.2", "dfn_0.5_0.5"])
def test_pybamms_cell_with_heat_of_mixing(name):
    truth = read_table(reference("dfn/truth.csv"), ["soc", "dudt_mV_per_K"])
    fits = scores(real(f"dfn/{name}.csv.gz", 5), "fit", truth)
    assert len(fits) == 2
    assert all(fit.error <= 0.04 and fit.cover >= 0.9 and fit.range == 1 for fit in fits)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("Cell785_0p5C_25degC.csv", "Cell786_0p5C_25degC.csv", "Cell785_0p5C_10degC.csv", "Cell785_0p5C_0degC.csv"),
        *("Cell782_0p1C_25degC.csv", "rate_T0_1C.csv.gz", "rate_T25_1C.csv.gz", "rate_T25_2C.csv.gz"),
        "rate_T45_0p5C.csv.gz",
    ],
)
def test_the_band_is_honest_on_real_m50_cells(name):
    truth = read_table(reference("lgm50/reference_dudt.csv"), ["soc", "dudt_mV_per_K"])
    results = real(f"lgm50/{name}", 5)
    fits = scores(results, "fit", truth)
    assert fits
    assert all(score.cover >= 0.9 for method in METHODS for score in scores(results, method, truth))
    assert "0p1C" in name or all(fit.band <= 1.5 * fit.error for fit in fits)
    if "0p5C_25degC" in name:
        assert all(fit.error <= 0.065 and fit.range >= 0.9 for fit in fits)
        assert set(results["quality"]["grade"]) == {"rough"}
        assert "C/10 check-up" in results["quality"]["advice"][-1]


def test_a_drive_cycle_with_a_core_sensor_gives_its_authors_heat_capacity():
    model = real("core-and-surface/a123_26650.csv.gz", 2.3)["thermal_model"]
    assert model["heat_capacity_J_per_K"][0] == pytest.approx(84.5, rel=0.1)


@pytest.mark.parametrize("rows", [40_000, pytest.param(None, marks=pytest.mark.soak)])
def test_the_real_ageing_run_has_heat_and_one_model(rows):
    results = derive(f"[cells.A]\ncapacity_Ah = 3{only(*CALORIMETRY)}", {"log": read_run(temperature=True)[:rows]})
    assert np.isfinite(results["heat"]["heat_W"]).mean() > 0.95
    assert len(resistances(results)) == 1
    assert set(results["quality"]["grade"][:-2]) == {"rough"}
    assert warnings(results) == []
