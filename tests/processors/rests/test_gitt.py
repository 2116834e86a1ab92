"""GITT on a cell whose parts are known in closed form, and on a real one."""

import numpy as np
import pytest

from calorbus.api import Rows
from calorbus.calibration.inputs import Window, from_file
from calorbus.runtime.processing.in_memory import Bench, derive
from tests.support import damay_cell as damay
from tests.support.cutting import assert_same, derive_in_pieces
from tests.support.only import only
from tests.support.reference import reference
from tests.support.simulated_lab import simulated

OHM, SLOW_OHM, SLOW_S, HYSTERESIS_V = 0.05, 0.03, 40.0, 0.008
CAMPAIGN = damay.CELL + only("gitt", "ocv_curve")
CYCLE = ((-0.7, 3420), (0, 600), (0.7, 3420), (0, 600))


def train(current_A, count=19, rest_s=600):
    return ((current_A, 180), (0, rest_s)) * count


def ocv_V(soc):
    return 3.3 + 0.5 * soc + 0.3 * soc**2


def logged(steps, first_s=0.01):
    """As a cycler logs: just after each step begins, every ten seconds, and at its end."""
    parts, start_s, soc, slow_V, side = [], 0.0, 1.0, 0.0, 0.0
    for current_A, duration_s in ((0, 600), *steps):
        time_s = np.r_[first_s, np.arange(10 * (first_s // 10 + 1), duration_s + 1, 10)]
        socs, side = soc + current_A * time_s / 2520, np.sign(current_A) or side
        slows_V = current_A * SLOW_OHM + (slow_V - current_A * SLOW_OHM) * np.exp(-time_s / SLOW_S)
        voltage_V = ocv_V(socs) + side * HYSTERESIS_V + current_A * OHM + slows_V
        time_ns = damay.START_NS + np.round((start_s + time_s) * 1e9).astype(np.int64)
        parts.append(Rows(time_ns, current_A=float(current_A), voltage_V=voltage_V))
        start_s, soc, slow_V = start_s + duration_s, socs[-1], slows_V[-1]
    return {"cycler": Rows.concat(parts)}


def test_the_parts_of_each_pulse():
    rows = derive(CAMPAIGN, logged((*CYCLE, *train(-0.7), *train(0.7), *CYCLE)))["gitt"]
    assert rows["direction"].tolist() == [-1] * 19 + [1] * 19
    assert set(rows["cycle"]) == {2}
    assert rows["soc"] == pytest.approx(np.r_[19:0:-1, 2:21] / 20)
    assert rows["ocv_V"] == pytest.approx(ocv_V(rows["soc"]) + rows["direction"] * HYSTERESIS_V, abs=1e-6)
    assert rows["ohmic_V"] == pytest.approx(0.7 * OHM, abs=1e-5)
    assert rows["transport_V"] == pytest.approx(0.7 * SLOW_OHM * -np.expm1(-180 / SLOW_S), abs=1e-5)
    assert np.isnan(rows["hysteresis_V"][:19]).all()
    assert rows["hysteresis_V"][19:-1] == pytest.approx(HYSTERESIS_V, abs=1e-6)


def test_a_short_rest_shows_in_the_uncertainty():
    rows = derive(CAMPAIGN, logged(train(-0.7, 4, rest_s=120)))["gitt"]
    left_V = np.abs(rows["ocv_V"] - ocv_V(rows["soc"]) + HYSTERESIS_V)
    assert (left_V > 0.001).all()
    assert (rows["ocv_std_V"] > left_V).all()


def test_a_slow_logger_cannot_give_the_ohmic_part():
    derived = derive(CAMPAIGN, logged(train(-0.7, 4), first_s=40))
    assert np.isnan(derived["gitt"]["ohmic_V"]).sum() == 4
    assert "Log faster" in " ".join(derived["events"]["message"])


def test_trains_of_different_check_ups_give_no_hysteresis():
    rows = derive(CAMPAIGN, logged((*train(-0.7), *CYCLE[2:], *CYCLE[:2], *train(0.7))))["gitt"]
    assert len(rows) == 38
    assert np.isnan(rows["hysteresis_V"]).all()


@pytest.mark.parametrize(
    "steps",
    [
        CYCLE * 4,
        ((-0.7, 600), (0, 600), (-0.7, 1500), (0, 900), (-0.7, 900), (0, 600)),
        ((-1.4, 300), (0, 600), (-0.7, 600), (0, 600), (-0.35, 1200), (0, 600)),
        train(-0.7, rest_s=20),
        ((-0.7, 20), (0, 200), (0.7, 20), (0, 200), (-0.7, 360), (0, 3600)) * 5,
    ],
    ids=["cycling", "pauses", "falling currents", "brief interruptions", "power pulses"],
)
def test_other_programmes_are_no_gitt(steps):
    assert not len(derive(CAMPAIGN, logged(steps))["gitt"])


@pytest.mark.slow
@pytest.mark.parametrize("table", [False, True])
def test_gitt_renews_the_ocv_for_the_cycles_that_follow(tmp_path, table):
    measured = logged((*CYCLE, *train(-0.7), *train(0.7), *CYCLE, *CYCLE))
    cycler = measured["cycler"]
    cycler.columns["measured_heat_W"] = np.abs(cycler["current_A"]) / 10
    campaign = (
        damay.CELL + (damay.write_ocv(tmp_path) if table else "") + only("gitt", "ocv_curve", "heat", "heat_split")
    )
    derived = derive(campaign, measured, tmp_path)
    split, state = derived["heat_split"], derived["state"]
    assert set(split["ocv_origin"][state["cycle"] == 1]) == {"table" if table else "mean voltage"}
    later = (state["cycle"] > 2) & (state["soc"] > 0.1) & (state["soc"] < 0.95)
    assert set(split["ocv_origin"][later]) == {"GITT"}
    assert split["ocv_V"][later] == pytest.approx(ocv_V(state["soc"][later]), abs=1e-3)
    for seed in range(2):
        assert_same(derive_in_pieces(campaign, measured, tmp_path, seed), derived)


def test_a_short_train_in_one_direction_leaves_its_hysteresis_in_the_band():
    steps = (*CYCLE, *train(-0.7, 8), (-0.7, 1980), *CYCLE[1:], (-1.4, 1710), (0, 600), (0.35, 6840), (0, 600))
    curves = derive(CAMPAIGN, logged(steps))["ocv_curve"]
    last = curves[curves["cycle"] == 3]
    reached = (last["soc"] > 0.65) & (last["soc"] < 0.9)
    error_V = (last["ocv_V"] - ocv_V(last["soc"]))[reached]
    assert (np.abs(error_V) <= HYSTERESIS_V).all()  # one direction cannot tell that from the error of unequal currents
    assert (np.abs(error_V) < 2 * last["ocv_std_V"][reached]).all()
    assert set(last["origin"]) == {"GITT"}


def test_a_pulse_that_may_begin_a_train_holds_nothing_up_for_long(tmp_path):
    cycler = logged((*train(-0.7, 2), (0, 20_000)))["cycler"]
    cycler.columns["measured_heat_W"] = np.zeros(len(cycler))
    bench = Bench(damay.CELL + damay.write_ocv(tmp_path), {"cycler": cycler}, tmp_path)
    bench.add("cycler", cycler)
    assert len(bench.results()["heat_split"]) > len(cycler) - 10


def test_the_simulated_check_up():
    rows = derive(CAMPAIGN, {"cycler": simulated("cycler", cycles=1, gitt_every=1)})["gitt"]
    assert (rows["direction"] == -1).sum() == (rows["direction"] == 1).sum() == 25
    assert np.median(rows["ohmic_V"]) == pytest.approx(0.7 * 0.05, rel=0.03)


def test_the_real_file_has_its_93_charge_and_94_discharge_pulses():
    log = from_file(reference("gitt/20210210_FC_01_cc_03.csv.gz"), {}, Window(0, 100), print)["current_A"]
    rows = derive("[cells.A]\n" + only("gitt"), {"cycler": log})["gitt"]
    assert rows["direction"].tolist() == [1] * 93 + [-1] * 94
    assert (rows["ohmic_V"] > 0).all()
    assert (rows["transport_V"] > 0).all()
    assert (rows["hysteresis_V"][93:-2] > 0).all()
