"""`cycles` and `trends`, on cells simple enough to work out by hand and on a real 387-cycle run."""

import numpy as np
import pytest

from calorbus.api import Rows
from calorbus.runtime.processing.in_memory import derive
from tests.support.ageing_run import DISCHARGE_AH, read_run
from tests.support.cutting import assert_same, derive_in_pieces

CELL = "[cells.A]\ncapacity_Ah = 1.0\nactive_mass_g = 8.0\n"
ORDINARY = "1C charge, 1C discharge"
CYCLE = [(1, 3600), (0, 600), (-1, 3600), (0, 600)]


def logged(steps, start_Ah=0.0, step_s=20):
    """U = 3 V + 1 V/Ah, behind 0.1 Ω."""
    current = np.concatenate([[0], *(np.full(seconds // step_s, float(amps)) for amps, seconds in steps)])
    voltage = 3 + start_Ah + np.cumsum(current) * step_s / 3600 + 0.1 * current
    return Rows(10**18 + np.arange(len(current)) * step_s * 10**9, current_A=current, voltage_V=voltage)


def cycles(rows, cell=CELL):
    return derive(cell, {"cycler": rows})["cycles"]


@pytest.mark.parametrize(("cell", "protocol"), [(CELL, ORDINARY), ("[cells.A]", "1 A charge, 1 A discharge")])
def test_current_and_voltage_are_enough(cell, protocol):
    found = cycles(logged(CYCLE * 2), cell)
    assert list(found["cycle"]) == [1, 2]
    assert set(found["protocol"]) == {protocol}
    expected = {"charge_Ah": 1, "discharge_Ah": 1, "charge_Wh": 3.6, "discharge_Wh": 3.4, "delta_voltage_V": 0.2}
    expected |= {"coulombic_efficiency": 1, "energy_efficiency": 3.4 / 3.6, "soh": 1, "discharge_s": 3600}
    expected |= {"discharge_mAh_per_g": 125 if cell == CELL else np.nan}
    for name, value in (expected | dict.fromkeys(["peak_degC", "charge_heat_W", "hysteresis_V"], np.nan)).items():
        assert found[name] == pytest.approx([value] * 2, rel=1e-3, nan_ok=True), name


@pytest.mark.parametrize("ending", [[(1, 1800)], [(1, 3600), (-1, 3400)], [(1, 3600), (-1, 3400), (0, 600)]])
def test_a_last_cycle_cut_short_is_in_no_trend(ending):
    results = derive(CELL, {"cycler": logged(CYCLE * 3 + ending)})
    assert list(results["cycles"]["protocol"]) == [ORDINARY] * 3 + ["unfinished"]
    assert np.isnan([results["cycles"][name][-1] for name in ("soh", "coulombic_efficiency", "delta_voltage_V")]).all()
    assert set(results["trends"]["cycle"]) == {3}


def test_a_last_cycle_that_ends_under_load_at_its_limit_is_whole():
    assert set(cycles(logged(CYCLE + CYCLE[:3]))["protocol"]) == {ORDINARY}


def test_a_first_cycle_from_storage_is_partial():
    found = cycles(logged([(1, 1800), *CYCLE[1:], *CYCLE], start_Ah=0.5))
    assert list(found["protocol"]) == ["partial", ORDINARY]
    assert found["soh"] == pytest.approx([np.nan, 1], nan_ok=True)


def test_a_gap_leaves_its_half_unknown():
    rows = logged(CYCLE * 3)
    found = cycles(rows[np.r_[:700, 740 : len(rows)]])
    assert list(found["protocol"]) == [ORDINARY, "gap", ORDINARY]
    assert (found["charge_Ah"][1], found["discharge_Ah"][1]) == pytest.approx((1, np.nan), nan_ok=True)


def test_other_rates_depths_and_pulses_are_other_protocols():
    slow, shallow = [(0.1, 36000), (-0.1, 36000)], [(1, 1800), (-1, 1800)]
    pulsed = [(1, 60), (0, 200)] * 60 + [(-1, 60), (0, 200)] * 60
    found = cycles(logged(slow + CYCLE + shallow + CYCLE + pulsed + CYCLE))
    names = ["C/10 charge, C/10 discharge", ORDINARY, f"{ORDINARY} (2)", ORDINARY]
    assert list(found["protocol"]) == [*names, "1C pulsed charge, 1C pulsed discharge", ORDINARY]
    assert found["charge_Ah"] == pytest.approx([1, 1, 0.5, 1, 1, 1])
    assert found["discharge_Ah"] == pytest.approx([1, 1, 0.5, 1, 1, 1])


def test_gitt_gives_the_overpotentials_and_dq_du_in_any_pieces(tmp_path):
    check_up = [(1, 300), (0, 600)] * 12 + [(-1, 300), (0, 600)] * 12
    campaign, measured = CELL + "initial_soc = 0.0\n", {"cycler": logged(CYCLE + check_up + CYCLE, step_s=12)}
    results = derive(campaign, measured)
    for name in ("charge_ohmic_V", "discharge_ohmic_V"):
        assert results["cycles"][name] == pytest.approx([np.nan, 0.1, np.nan], nan_ok=True)
    assert results["cycles"]["hysteresis_V"][1] == pytest.approx(0, abs=1e-6)
    curves = results["differential"][results["differential"]["cycle"] == 2]
    assert np.isnan(curves["dqdv_Ah_per_V"]).all()
    for kind, slope in (("charge", 1), ("discharge", -1)):
        assert np.median(curves["dqdu_Ah_per_V"][curves["step_kind"] == kind]) == pytest.approx(slope)
    assert_same(derive_in_pieces(campaign, measured, tmp_path, 0), results)


def test_a_voltage_hold_makes_no_peak():
    rows = logged([(1, 3000), *((np.exp(-step / 18), 20) for step in range(1, 50)), (-1, 3300)])
    curves = derive(CELL, {"cycler": rows})["differential"]
    assert np.nanmax(curves["dqdv_Ah_per_V"]) == pytest.approx(1, rel=0.2)


@pytest.mark.slow
def test_the_real_run_has_its_capacities_and_no_false_cycles():
    off = "".join(f"[processors.{name}]\nenabled = false\n" for name in ("heat", "ocv_curve", "differential", "gitt"))
    results = derive(f"[cells.A]\ncapacity_Ah = 3.0\n{off}", {"cycler": read_run()})
    found, state = results["cycles"], results["state"]
    assert list(found["cycle"]) == list(range(1, 388))
    assert list(found["protocol"]) == [ORDINARY] * 386 + ["unfinished"]
    for cycle, capacity_Ah in DISCHARGE_AH.items():
        assert found["discharge_Ah"][cycle - 1] == pytest.approx(capacity_Ah, rel=0.005)
    after_each_noisy_hold = state["soc"][np.flatnonzero(np.diff(state["half"]) < 0) + 1]
    assert after_each_noisy_hold == pytest.approx(1, abs=0.003)


def test_a_train_of_pulses_is_full_only_at_its_last():
    state = derive(CELL, {"cycler": logged([(1, 180), (0, 300)] * 20 + [(-1, 1800)])})["state"]
    assert np.isnan(state["soc"][state["half"] >= 0]).all()
    assert state["soc"][-1] == pytest.approx(0.5)


def test_curves_are_aligned_at_the_end_of_charge():
    curves = derive(CELL, {"cycler": logged([*CYCLE, (1, 3600), (-1, 2700), (1, 2700), (-1, 2700)])})["cycle_curves"]
    assert set(curves["cycle"]) == {1, 2, 3}
    overpotential_V = np.where(curves["step_kind"] == "charge", 0.1, -0.1)
    assert curves["voltage_V"] == pytest.approx(4 + curves["from_end_of_charge_Ah"] + overpotential_V)


def test_a_cycle_that_charges_another_range_is_in_no_trend():
    results = derive(CELL, {"cycler": logged([(1, 4400), *CYCLE[1:], *CYCLE * 3])})
    assert list(results["cycles"]["protocol"]) == [ORDINARY] * 4
    assert list(results["cycles"]["comparable"]) == [0, 1, 1, 1]
    assert results["cycles"]["delta_voltage_V"][0] < 0.1
    trend = results["trends"][results["trends"]["quantity"] == "delta_voltage_V"]
    assert (trend["points"][-1], trend["slope_per_cycle"][-1]) == pytest.approx((3, 0), abs=1e-4)


@pytest.mark.parametrize(("shortfall_s", "comparable"), [(0, 1), (50, 0)])
def test_a_small_shift_of_the_range_counts_after_a_check_up(shortfall_s, comparable):
    check_up, shorter = [(0.5, 7200), (-0.5, 7200)], [(1, 3600 - shortfall_s), (-1, 3600)]
    found = cycles(logged([*CYCLE, *shorter, *CYCLE, *check_up, *shorter, *CYCLE], step_s=5))
    assert list(found["comparable"]) == [1, 1, 1, 1, comparable, 1]


def test_a_cell_that_always_loses_some_charge_is_compared_with_itself():
    found = cycles(logged([(1, 3600), (-1, 3300)] * 3 + [(1, 600)]))
    assert list(found["comparable"]) == [0, 1, 1, 0]


@pytest.mark.parametrize("stops_at", ["charge", "voltage"])
def test_health_is_unknown_when_discharges_stop_at_a_fixed_charge(stops_at):
    """The capacity falls by 3 % a cycle: U = 4 V less 1 V for each capacity that is taken out."""
    parts, capacities_Ah = [], 1 - 0.03 * np.arange(5)
    for capacity_Ah in capacities_Ah:
        out_Ah = np.arange(1, round(360 * (0.8 if stops_at == "charge" else 0.8 * capacity_Ah)) + 1) / 360
        parts += [(np.full(len(out_Ah), -1.0), 3.9 - out_Ah / capacity_Ah)]
        parts += [(np.full(len(out_Ah), 1.0), 4.1 - (out_Ah[-1] - out_Ah) / capacity_Ah)]
    current_A, voltage_V = map(np.concatenate, zip(*parts, strict=True))
    results = derive(
        CELL, {"cycler": Rows(np.arange(len(current_A)) * 10**10, current_A=current_A, voltage_V=voltage_V)}
    )
    expected = [1, *[np.nan] * 4] if stops_at == "charge" else capacities_Ah
    assert results["cycles"]["soh"] == pytest.approx(expected, abs=0.005, nan_ok=True)
    assert ("fixed_charge" in results["events"]["code"]) == (stops_at == "charge")
