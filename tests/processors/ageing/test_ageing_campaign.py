"""A simulated campaign of 200 cycles gives back what was put into it."""

import numpy as np
import pytest

from calorbus.api import UserError
from calorbus.runtime.processing.in_memory import derive
from tests.support import ageing_cell as cell
from tests.support.cutting import assert_same, derive_in_pieces
from tests.support.reference import read_reference, reference

ORDINARY, CHECK_UP = "1C charge, 1C discharge", "1C charge, 3C discharge"
REGIONS = "[processors.fingerprint]\nregions = { dip = [0.2, 0.4] }\npreset = 'nvpf'\n"


def where(rows, **wanted):
    return rows[np.all([rows[name] == value for name, value in wanted.items()], axis=0)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    cell.write_half_cells(folder := tmp_path_factory.mktemp("half_cells"))
    return folder


@pytest.fixture(scope="module")
def results(folder):
    return derive(cell.CELL + cell.HALF_CELLS + REGIONS, {"cycler": cell.logged(cell.campaign())}, folder)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("protocol", "quantity", "slope"),
    [
        (ORDINARY, "discharge_Ah", -cell.FADE_AH),
        (ORDINARY, "delta_voltage_V", 2 * 0.7 * cell.GROWTH_OHM),
        (ORDINARY, "discharge_irreversible_W", 0.7**2 * cell.GROWTH_OHM),
        (ORDINARY, "charge_irreversible_mW_per_g", 1000 * 0.7**2 * cell.GROWTH_OHM / cell.POSITIVE_G),
        (CHECK_UP, "delta_voltage_V", (0.7 + 2.1) * cell.GROWTH_OHM),
        (CHECK_UP, "discharge_irreversible_W", 2.1**2 * cell.GROWTH_OHM),
    ],
)
def test_trends_come_back_for_each_protocol(results, protocol, quantity, slope):
    trend = where(results["trends"], protocol=protocol, quantity=quantity)
    assert trend["points"][-1] == (190 if protocol == ORDINARY else 10)
    assert trend["slope_per_cycle"][-1] == pytest.approx(slope, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("side", "sign"), [("charge", 1), ("discharge", -1)])
def test_mean_heats_and_peak_temperature(results, side, sign):
    exact, found = where(cell.campaign(), cycle=150), where(results["cycles"], cycle=150)
    for name in ("heat_W", "reversible_W", "irreversible_W"):
        assert found[f"{side}_{name}"] == pytest.approx(exact[name][sign * exact["current_A"] > 0].mean(), abs=0.003)
    assert found["peak_degC"] == exact["surface_degC"].max()


@pytest.mark.slow
def test_slippage_and_masses_come_back(results):
    fits = where(results["half_cells"], protocol=ORDINARY)
    assert fits["slippage_mAh"][-1] == pytest.approx(198 * cell.SLIPPAGE_MAH, rel=0.1)
    assert fits["positive_mass_g"] == pytest.approx(cell.POSITIVE_G, rel=0.02)
    assert fits["negative_mass_g"] == pytest.approx(cell.NEGATIVE_G, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["charge", "discharge"])
def test_dq_duh_shows_the_emerging_peak_and_follows_the_others(results, kind):
    peaks = where(results["peaks"], protocol=ORDINARY, curve="dQ/dU_H", step_kind=kind)
    last = where(peaks, cycle=199)
    assert last["potential_V"] == pytest.approx([3.40, 3.62 - 198 * 0.0002, 4.10], abs=0.02)
    assert (list(last["peak"]), list(last["is_new"])) == ([3, 1, 2], [1, 0, 0])
    assert set(peaks["peak"]) == {1, 2, 3}
    assert any(f"dQ/dU_H has emerged at 3.40 V on {kind}" in message for message in results["events"]["message"])


@pytest.mark.slow
def test_a_regions_mean_drift_and_correlations(results):
    found = where(results["fingerprint"], protocol=ORDINARY, method="pair", region="dip")
    below_mAh = 700 * (1 - np.linspace(0.2, 0.4, 400))
    exact = np.array([96.485 * cell.dudt_mV_per_K(below_mAh, cycle) for cycle in found["cycle"]])
    means = exact.mean(axis=1)
    assert found["mean_J_per_mol_K"] == pytest.approx(means, abs=0.3)
    assert found["drift_J_per_mol_K"][-1] == pytest.approx(means[-1] - means[0], rel=0.1)
    assert found["median_J_per_mol_K"][-1] == pytest.approx(np.median(exact[-1]), abs=1)
    pearson = np.corrcoef(means, cell.capacity_Ah(found["cycle"]))[0, 1]
    assert (found["pearson_capacity"][-1], found["pearson_delta_voltage"][-1]) == pytest.approx(
        (pearson, -pearson), 0.02
    )


@pytest.mark.slow
def test_nvpf_regions_meet_at_the_step_between_the_plateaus(results):
    found = where(results["fingerprint"], cycle=2, method="pair")
    assert list(found["region"]) == ["I", "II", "III", "IV", "V", "VI", "dip", "all"]
    assert found["soc_low"][3] == pytest.approx(1 - (290 + 120 * 0.26) / 700, abs=0.02)
    assert np.diff(found["soc_low"][:6]) * 0.7 / (0.064 * cell.POSITIVE_G) == pytest.approx([0.6, 0.2, 0.2, 0.2, 0.5])


@pytest.mark.slow
def test_pieces_restarts_and_a_gap_change_nothing(folder):
    rows = cell.logged(cell.campaign())
    # Young cycles, a gap, then old ones with a check-up: a peak emerges, and the half cells are placed anew.
    measured = {"cycler": rows[np.r_[:2500, 93000:96400]]}
    whole = derive(campaign := cell.CELL + cell.HALF_CELLS + REGIONS, measured, folder)
    assert {"gap", "unfinished", CHECK_UP} < set(whole["cycles"]["protocol"])
    assert whole["peaks"]["is_new"].any()
    assert np.isfinite(whole["half_cells"]["slippage_mAh"]).sum() > 5
    assert_same(derive_in_pieces(campaign, measured, folder, 1), whole)


@pytest.mark.slow
def test_tables_that_cannot_fit_give_no_slippage(folder):
    featureless = "capacity_mAh_per_g,dudt_mV_per_K\n" + "".join(f"{q},0.01\n" for q in range(0, 300, 50))
    (folder / "flat.csv").write_text(featureless)
    campaign = cell.CELL + cell.HALF_CELLS.replace("negative.csv", "flat.csv")
    results = derive(campaign, {"cycler": cell.logged(cell.campaign(2))}, folder)
    assert np.isnan([results["half_cells"][name] for name in ("slippage_mAh", "negative_mass_g")]).all()
    assert "gives no slippage" in "".join(results["events"]["message"])


def test_regions_in_percent_are_refused():
    with pytest.raises(UserError, match="from 0 to 1"):
        derive(cell.CELL + REGIONS.replace("0.2, 0.4", "20, 40"), {"cycler": cell.logged(cell.campaign(2))})


def test_a_real_cells_entropy_alone_gives_no_masses(tmp_path):
    """Its published parameters imply 26 and 14 g. A plain fit gives 18 ± 1 g, or 38 ± 2 g for the second."""
    for side, name, per_gram in (("positive", "nmc", -275), ("negative", "graphite", 372)):
        share, dudt = np.loadtxt(reference(f"lgm50/{name}_LGM50_entropic_change_ORegan2022.csv"), delimiter=",").T
        table = np.column_stack([max(-per_gram, 0) + per_gram * share, 1000 * dudt])
        np.savetxt(tmp_path / f"{side}.csv", table, "%.5f", ",", header="capacity_mAh_per_g,dudt_mV_per_K", comments="")
    measured = {"log": read_reference("lgm50/Cell785_0p5C_25degC.csv")}
    results = derive("[cells.A]\ncapacity_Ah = 5\n" + cell.HALF_CELLS, measured, tmp_path)
    assert len(results["half_cells"])
    assert np.isnan([results["half_cells"][f"{side}_mass_g"] for side in ("positive", "negative")]).all()
    assert "Add ocv_V to both tables" in "".join(results["events"]["message"])
