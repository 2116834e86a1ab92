"""A rest that is not logged leaves its cycle whole. Any other pause is a gap, and a slow log is neither."""

from functools import cache

import numpy as np
import pyarrow.parquet as pq
import pytest

from calorbus.api import Rows
from calorbus.testing import derive
from tests.lab_life.lab import CELL, CYCLER, DISCHARGE_AH, changed, row_in, shifted, warnings
from tests.support import damay_cell
from tests.support.cutting import assert_same, derive_in_pieces
from tests.support.nasa_rig import NasaRig
from tests.support.only import only
from tests.support.reference import read_reference, reference

NASA = "[cells.A]\ncapacity_Ah = 2.0\n"


def results(rows, cell=CELL):
    return derive(cell + only("cycles"), {"cycler": rows})


def labels(found):
    return "".join(name[0] if name in ("gap", "partial", "unfinished") else "w" for name in found["cycles"]["protocol"])


def without(*spans):
    """The rows of three cycles, less those between two times of the second."""
    kept = np.ones(len(CYCLER), dtype=bool)
    for since_s, until_s in spans:
        kept[row_in(2, since_s) : row_in(2, until_s)] = False
    return CYCLER[kept]


@cache
def nasa(seed, under_load_share, cut_off_V=2.7, hidden=()):
    rig = NasaRig(seed, cut_off_V, offset_A=-0.002 * (seed % 3))
    for cycle in range(1, 9):
        rig.cycle(under_load_share if cycle > 1 or under_load_share == 1 else 0, dict(hidden).get(cycle, ""))
        rig.age(0.02)
    rig.pause()
    return rig.logged(), np.array(rig.discharges_Ah)


@pytest.mark.parametrize("cell", [NASA, NASA + "max_gap_s = 6000\n", "[cells.A]\n"])
@pytest.mark.parametrize(("seed", "under_load_share", "cut_off_V"), [(0, 0, 2.7), (1, 0.5, 2.2), (2, 0.5, 2.5)])
def test_a_rig_that_logs_nothing_between_steps_has_whole_cycles(cell, seed, under_load_share, cut_off_V):
    rows, true_Ah = nasa(seed, under_load_share, cut_off_V)
    found = results(rows, cell)
    assert labels(found)[1:] == "w" * 7 and not warnings(found["events"])
    assert not any("pulsed" in protocol for protocol in found["cycles"]["protocol"])
    np.testing.assert_allclose(found["cycles"]["discharge_Ah"], true_Ah, rtol=0.008)


def test_a_limit_is_usual_from_its_second_time():
    assert labels(results(nasa(3, 1)[0], NASA))[:7] == "gwwwwww"


@pytest.mark.parametrize("cell", [NASA, NASA + "max_gap_s = 1e6\n"])
@pytest.mark.parametrize("step", ["charge", "discharge"])
@pytest.mark.parametrize("under_load_share", [0, 0.9])
def test_a_pause_that_hides_a_step_is_a_gap(cell, step, under_load_share):
    found = results(nasa(4, under_load_share, hidden=((4, step),))[0], cell)
    assert labels(found)[1:].replace("w", "") == "g" and list(warnings(found["events"])) == ["gap_in_current"]
    assert np.nanmax(found["cycles"]["soh"]) < 1.01


def test_pauses_do_not_depend_on_blocks_or_restarts(tmp_path):
    rows, campaign = nasa(4, 0.9, hidden=((4, "charge"),))[0], NASA + only("cycles")
    assert_same(derive_in_pieces(campaign, {"cycler": rows}, tmp_path, 0, pieces=60), results(rows, NASA))


@pytest.mark.parametrize("max_gap_s", [300, 6000])
@pytest.mark.parametrize(
    ("span", "expected"),
    [
        ((3540, 5316), "www"),  # the inside of a rest
        ((3528, 5316), "www"),  # from the last row of the discharge
        ((3528, 3700), "www"),  # the same, but short
        ((1200, 1800), "wgw"),  # under load, which may have been halted
        ((3300, 4500), "wgw"),  # the discharge had not reached its limit
        ((4500, 5700), "wgw"),  # the charge began at an unknown time
        ((3000, 5700), "wgw"),
    ],
)
def test_no_charge_is_invented_whatever_max_gap_s_is(span, expected, max_gap_s):
    found = results(without(span), f"{CELL}max_gap_s = {max_gap_s}\n")
    assert labels(found) == expected and bool(warnings(found["events"])) == ("g" in expected)
    for name in ("discharge_Ah", "charge_Ah"):
        assert np.nanmax(np.abs(found["cycles"][name] / DISCHARGE_AH - 1)) < 0.004


def test_a_rest_of_weeks_is_a_rest():
    assert labels(results(shifted(CYCLER, 30 * 86400, row_in(2, 4500)))) == "www"


def test_a_hold_is_at_its_limit_only_once_its_current_has_fallen():
    rows = nasa(0, 0)[0]
    in_hold = np.flatnonzero((rows["voltage_V"] > 4.19) & (np.abs(rows["current_A"] - 0.8) < 0.05))[-1]
    rested = in_hold + np.argmax(rows["current_A"][in_hold:] < 0.005)
    assert labels(results(rows[np.r_[:in_hold, rested : len(rows)]], NASA))[-1] == "g"


@pytest.mark.parametrize("row_s", [300.002, 900.0])
def test_a_steady_slow_log_has_its_cycles_and_its_heat(row_s, tmp_path):
    load_s, rest_s = round(35280 / row_s - 0.5) * row_s, round(7200 / row_s) * row_s
    exact = damay_cell.truth(((0, rest_s), *((-0.07, load_s), (0, rest_s), (0.07, load_s), (0, rest_s)) * 2), row_s)
    logged = damay_cell.logged(exact)
    cycler = Rows(logged.time_ns, current_A=logged["current_A"], voltage_V=logged["voltage_V"])
    between_ns = logged.time_ns[1:] - 10**9
    logger = Rows(between_ns, surface_degC=np.interp(between_ns, logged.time_ns, logged["surface_degC"]))
    campaign = CELL + only("cycles", "thermal_model", "heat", "heat_split", "ocv_curve")
    found = derive(campaign, measured := {"cycler": cycler, "logger": logger})
    assert labels(found) == "ww" and not warnings(found["events"])
    np.testing.assert_allclose(found["cycles"]["discharge_Ah"], 0.07 * load_s / 3600, rtol=1e-3)
    assert np.isfinite(found["heat"]["heat_W"]).all() and np.isfinite(found["heat"]["mean_current_A"]).all()
    assert np.median(np.abs(found["heat"]["heat_W"] - exact["heat_W"][1:])) < 0.05 * np.ptp(exact["heat_W"])
    assert_same(derive_in_pieces(campaign, measured, tmp_path, 0, pieces=6), found)


def test_a_missing_row_of_a_slow_log_is_a_gap():
    assert labels(results(CYCLER[np.delete(np.arange(0, len(CYCLER), 30), row_in(2, 1500) // 30)]))[:2] == "wg"


def test_rests_that_are_logged_slowly_invent_nothing_before_a_step():
    at_rest = CYCLER["current_A"] == 0
    found = results(CYCLER[~at_rest | (np.arange(len(CYCLER)) % 35 == 0)])
    assert labels(found) == "www" and not warnings(found["events"])
    np.testing.assert_allclose(found["cycles"]["charge_Ah"], DISCHARGE_AH, rtol=0.004)


def test_the_pauses_of_a_train_of_pulses_are_no_pace():
    time_s = (np.arange(12)[:, None] * 4200 + np.arange(0, 601, 60)).ravel()
    rows = Rows(time_s * 10**9, current_A=-0.1, voltage_V=np.linspace(4, 3.6, len(time_s)))
    assert results(rows)["state"]["charge_Ah"][-1] == pytest.approx(-0.1 * 12 * 600 / 3600)


def test_a_log_that_is_driven_by_the_voltage_may_be_bridged_by_max_gap_s():
    level = np.floor(CYCLER["voltage_V"] / 0.12)
    is_step = np.diff(CYCLER["current_A"], prepend=1) != 0
    rows = CYCLER[(np.diff(level, prepend=0) != 0) | is_step | np.roll(is_step, -1)]
    assert np.diff(rows.time_ns)[rows["current_A"][1:] != 0].max() > 500e9
    np.testing.assert_allclose(results(rows, CELL + "max_gap_s = 3600\n")["cycles"]["charge_Ah"], DISCHARGE_AH, 0.004)


@pytest.mark.parametrize(("rows", "has_energy"), [(3, True), (100, False)])
def test_a_withheld_voltage_never_costs_the_current(rows, has_energy):
    found = results(changed(CYCLER, "voltage_V", row_in(2, 3528) - 1 - np.arange(rows), 9.9e37))
    assert labels(found) == "www" and len(found["state"]) == len(CYCLER)
    np.testing.assert_allclose(found["cycles"]["discharge_Ah"], DISCHARGE_AH, rtol=0.004)
    assert np.isfinite(found["cycles"]["discharge_Wh"]).tolist() == [True, has_energy, True]


def aged_cell():
    table = pq.read_table(reference("aged-cell/aged_m50.parquet"))
    time_s = table[table.column_names[0]].to_numpy()
    return Rows(np.round(time_s * 1e9), {name: table[name].to_numpy() for name in ("current_A", "voltage_V")})


@pytest.mark.parametrize(
    ("pattern", "capacity_Ah"),
    [
        ("lgm50/Cell7*.csv", 5),
        ("lgm50/rate_*", 5),
        ("other-cells/leaf*", 33.1),
        ("aged-cell/*.parquet", 5),
        ("dfn/dfn*", 5),
        ("pybamm_ai2020*", 2.28),
        ("other-cells/a123*", 2.5),
        ("other-cells/melasta*", 6.55),
        ("other-cells/s40t*", 4),
        ("gitt/*.gz", 0.00339),
    ],
)
@pytest.mark.soak
def test_deleting_the_inside_of_every_rest_changes_no_cycle(pattern, capacity_Ah):
    paths, cell = sorted(reference("").glob(pattern)), f"[cells.A]\ncapacity_Ah = {capacity_Ah}\n"
    assert paths
    for path in paths:
        rows = aged_cell() if path.suffix == ".parquet" else read_reference(path.as_posix())
        rests = np.abs(rows["current_A"]) <= capacity_Ah / 500
        inside = rests & np.r_[False, rests[:-1]] & np.r_[rests[1:], False]
        whole, paused = results(rows, cell), results(rows[~inside], cell)
        assert warnings(paused["events"]).keys() == warnings(whole["events"]).keys(), path
        assert list(paused["cycles"]["protocol"]) == list(whole["cycles"]["protocol"]), path
        for name in ("charge_Ah", "discharge_Ah"):
            np.testing.assert_allclose(paused["cycles"][name], whole["cycles"][name], rtol=1e-3, err_msg=str(path))
