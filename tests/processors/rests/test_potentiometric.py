"""Potentiometric entropy under drifts that the fit does not know the form of, and on real runs."""

import numpy as np
import pytest

from calorbus.api import Rows
from calorbus.calibration.inputs import Window, from_file
from calorbus.processors.rests.potentiometric import Potentiometric
from calorbus.runtime import checkpoint
from calorbus.runtime.processing.in_memory import derive
from tests.support import damay_cell as damay
from tests.support.cutting import assert_same, derive_in_pieces
from tests.support.only import only
from tests.support.reference import reference
from tests.support.stepped_rest import DRIFTS, PROGRAMMES, stepped_rest

ALONE = only("potentiometric")


def found(log, cell="[cells.A]\n"):
    return derive(cell + ALONE, {"log": log})["potentiometric"]


def joined(*logs):
    parts = [logs[0]]
    for log in logs[1:]:
        parts.append(Rows(log.time_ns - log.time_ns[0] + parts[-1].time_ns[-1] + 5 * 10**9, log.columns))
    return Rows.concat(parts)


@pytest.mark.parametrize("drift", DRIFTS)
@pytest.mark.parametrize("programme", PROGRAMMES)
def test_thirty_minute_plateaus_under_drift(programme, drift):
    rows = found(stepped_rest(PROGRAMMES[programme], drift))
    assert rows["dudt_mV_per_K"] == pytest.approx([-0.3], abs=0.01)
    assert abs(rows["dudt_mV_per_K"][0] + 0.3) < 3 * rows["dudt_std_mV_per_K"][0] + 0.001


def test_the_drift_matters_and_is_reported():
    rows = found(stepped_rest(PROGRAMMES["staircase"], "line"))
    assert rows["uncorrected_dudt_mV_per_K"] == pytest.approx([-0.4], abs=0.005)  # 1 mV for each 10 K step
    assert rows["ocv_V"] == pytest.approx(3.7 - 3e-4 * (rows["cell_degC"] - 25) + 0.005, abs=1e-4)
    assert rows["plateaus"].tolist() == [5]


@pytest.mark.parametrize("lag", [{"cell_lag_s": 250}, {"chamber_lag_s": 400}, {"chamber_lag_s": 1}])
def test_a_cell_that_lags_its_sensor_or_its_chamber(lag):
    rows = found(stepped_rest(PROGRAMMES["Huang"], "diffusion", **lag))
    assert rows["dudt_mV_per_K"] == pytest.approx([-0.3], abs=0.01)


@pytest.mark.parametrize("with_current", [True, False])
def test_a_row_for_each_state_of_charge(tmp_path, with_current):
    rests = [stepped_rest(PROGRAMMES["there and back"], "slow decay", dudt) for dudt in (-0.3, 0.1)]
    load = Rows(rests[0].time_ns[:72], current_A=-0.7, voltage_V=3.6, surface_degC=25.0)
    log = joined(*(Rows(r.time_ns, {"current_A": 0.0} | r.columns) for r in (rests[0], load, rests[1], load)))
    log["surface_degC"][::97] = np.nan
    if not with_current:
        del log.columns["current_A"]
    derived = derive(damay.CELL + ALONE, {"log": log})
    assert derived["potentiometric"]["dudt_mV_per_K"] == pytest.approx([-0.3, 0.1], abs=0.01)
    expected = [1, 0.9] if with_current else [np.nan] * 2
    assert derived["potentiometric"]["soc"] == pytest.approx(expected, abs=0.002, nan_ok=True)
    assert_same(derive_in_pieces(damay.CELL + ALONE, {"log": log}, tmp_path, 0), derived)


@pytest.mark.parametrize("with_current", [True, False])
def test_ordinary_cycling_is_no_experiment(with_current):
    log = damay.logged(damay.truth(damay.cycle(2), 10.0), noise_K=0.1)
    assert np.ptp(log["surface_degC"]) > 6
    if not with_current:
        del log.columns["current_A"]
    assert not len(found(log, damay.CELL))


@pytest.mark.parametrize("drift", DRIFTS)
@pytest.mark.parametrize("lags", [{}, {"chamber_lag_s": 900, "cell_lag_s": 60}], ids=["quick", "never settled"])
def test_one_step_gives_a_point_whose_uncertainty_covers_the_drift(drift, lags):
    rows = found(stepped_rest((20, 40), drift, **lags))
    assert rows["plateaus"].tolist() == [2]
    assert abs(rows["dudt_mV_per_K"][0] + 0.3) < 2 * rows["dudt_std_mV_per_K"][0] < (0.06 if drift == "none" else 0.2)


def test_one_small_step_under_a_fast_drift_gives_no_point_and_says_why():
    derived = derive("[cells.A]\n" + ALONE, {"log": stepped_rest((25, 28), "slow decay")})
    assert not len(derived["potentiometric"])
    assert "one temperature step" in derived["events"]["message"][0]


def test_lebels_programme_gives_a_point_at_each_state_of_charge(tmp_path):
    slopes = (0.1, -0.2, -0.5)
    rests = [stepped_rest((20, 40), "diffusion", dudt, chamber_lag_s=330, noise_V=1e-4) for dudt in slopes]
    load = Rows(rests[0].time_ns[:360], current_A=-0.07, voltage_V=3.6, surface_degC=20.0)
    log = joined(*(Rows(r.time_ns, {"current_A": 0.0} | r.columns) for rest in rests for r in (load, rest)))
    derived = derive(damay.CELL + ALONE, {"log": log})
    assert derived["potentiometric"]["dudt_mV_per_K"] == pytest.approx(slopes, abs=0.03)
    assert derived["potentiometric"]["soc"] == pytest.approx([0.95, 0.9, 0.85], abs=0.002)
    assert_same(derive_in_pieces(damay.CELL + ALONE, {"log": log}, tmp_path, 0), derived)


def test_a_month_of_rest_gives_its_row_soon_and_is_not_kept(tmp_path):
    steps = stepped_rest(PROGRAMMES["there and back"], "none")
    time_ns = steps.time_ns[-1] + np.arange(1, 30 * 720) * 120 * 10**9
    log = Rows.concat([steps, Rows(time_ns, voltage_V=3.7, surface_degC=25.0)])
    processor = Potentiometric(Potentiometric.Settings(), None)
    processor.choose_inputs(log.__contains__)
    processor.start()
    early = log.time_ns < time_ns[0] + 8 * 3600 * 10**9
    assert processor.process(log[early])["dudt_mV_per_K"] == pytest.approx([-0.3], abs=0.003)
    assert not len(processor.process(log[~early]))
    assert len(checkpoint.dump(processor.points)) < 20_000
    assert_same(
        derive_in_pieces("[cells.A]\n" + ALONE, {"log": log}, tmp_path, 0), derive("[cells.A]\n" + ALONE, {"log": log})
    )


@pytest.mark.parametrize(("soc", "through_the_ends"), [("05", -0.337), ("35", -0.568), ("50", -0.138), ("85", 0.150)])
def test_the_real_runs(soc, through_the_ends):
    path = reference(f"potentiometric/T10T50_SoC{soc}_Potentiometric.txt.gz")
    rows = found(from_file(path, {}, Window(0, 100), print)["voltage_V"])
    assert rows["uncorrected_dudt_mV_per_K"] == pytest.approx([through_the_ends], abs=0.003)
    assert rows["dudt_mV_per_K"] == pytest.approx([through_the_ends], abs=0.03)


@pytest.mark.parametrize("soc", ["05", "35", "50", "85"])
def test_each_step_of_the_real_runs_alone_agrees_with_the_whole(soc):
    log = from_file(reference(f"potentiometric/T10T50_SoC{soc}_Potentiometric.txt.gz"), {}, Window(0, 100), print)
    log = log["voltage_V"]
    whole = found(log)
    ends = [np.flatnonzero(log["surface_degC"] > degC - 1)[-1] - 15 for degC in (50, 40, 30, 20, 10)]
    for start, stop in zip([0, *(end + 45 for end in ends)], ends[1:], strict=False):
        step = found(log[start:stop])
        apart = abs(step["dudt_mV_per_K"] - whole["dudt_mV_per_K"])[0]
        assert apart < 2 * np.hypot(step["dudt_std_mV_per_K"], whole["dudt_std_mV_per_K"])[0]
