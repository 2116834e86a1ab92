import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from calorbus.physics.differential import charge_per_volt, find_peaks
from calorbus.physics.fingerprint import HalfCell, configurational_J_per_mol_K, fit_half_cells, plateau_step_soc
from calorbus.physics.trends import lines, no_moments, with_point
from tests.support import ageing_cell

SEEDS = st.integers(0, 10**6)
GRID_V = np.arange(300, 421) / 100


@given(SEEDS)
def test_running_lines_equal_scipys(seed):
    random = np.random.default_rng(seed)
    x, y = 1e3 + random.normal(size=(2, random.integers(3, 30)))
    moments = with_point(no_moments(), 1.0, np.nan)
    for point in zip(x, y, strict=True):
        moments = with_point(moments, *point)
    fit, expected = lines(moments), stats.linregress(x, y)
    assert (fit.slope, fit.intercept, fit.pearson) == pytest.approx(expected[:3], rel=1e-6)
    assert fit.slope_std == pytest.approx(expected.stderr, rel=1e-5)


def test_two_points_have_no_trend_and_a_constant_has_no_correlation():
    two = with_point(with_point(no_moments(), 1, 0.3), 2, 0.1 + 0.2)
    assert np.isnan(lines(two).slope)
    assert np.isnan(lines(with_point(two, 3, 0.3)).pearson)


def test_a_nernst_curve_gives_its_closed_form():
    share = np.linspace(1e-4, 1 - 1e-4, 600)
    curve = charge_per_volt(2 * share, 3.603 + 0.04 * np.log(share / (1 - share)), GRID_V, 0.0)
    exact = 2 / (4 * 0.04) / np.cosh((GRID_V - 3.603) / 0.08) ** 2
    assert np.nanmax(np.abs(curve - exact)) < 0.01 * exact.max()
    assert np.isnan(curve[[0, -1]]).all()
    (potential_V,), (height,), _ = find_peaks(GRID_V, curve)
    assert (potential_V, height) == (pytest.approx(3.603, abs=5e-4), pytest.approx(12.5, rel=0.01))


def test_a_straight_line_is_level_up_to_its_ends():
    curve = charge_per_volt(np.array([0, 1.0]), np.array([3.1, 3.9]), GRID_V, 0.02)
    assert curve[np.isfinite(curve)] == pytest.approx(1.25, rel=0.04)


@given(SEEDS)
def test_charge_is_conserved_however_the_potential_wanders(seed):
    wander_V = np.random.default_rng(seed).uniform(3.3, 3.9, 30).round(1)
    charge_Ah = np.r_[0, np.linspace(0, 1, 30), 1]
    curve = charge_per_volt(charge_Ah, np.r_[3.1, wander_V, 4.1], GRID_V, 0.01)
    assert np.nansum(curve) * 0.01 == pytest.approx(1, rel=1e-3)


@given(SEEDS)
def test_prominences_equal_scipys(seed):
    curve = np.random.default_rng(seed).random(len(GRID_V))
    at, found = signal.find_peaks(curve, prominence=0)
    clear = found["prominences"] >= np.maximum(0.02 * curve[at].max(), 0.1 * curve[at])
    assert find_peaks(GRID_V, curve).prominence == pytest.approx(found["prominences"][clear])


def test_the_configurational_curve_falls_with_sodium_content():
    # At a quarter of the way from x1 to x2, eq. 9 is R·ln 3; x falls as the cell charges.
    values = configurational_J_per_mol_K(np.array([0.1, 0.4, 0.5]), 0.2, 0.6)
    assert values == pytest.approx([np.nan, 0, 8.3145 * np.log(3)], abs=1e-3, nan_ok=True)


def test_the_step_between_plateaus_is_found_between_points():
    soc = np.arange(101) / 100
    assert plateau_step_soc(soc, 3.6 + 0.1 * soc + 0.2 * np.tanh((soc - 0.463) / 0.03)) == pytest.approx(
        0.463, abs=1e-3
    )
    assert np.isnan(plateau_step_soc(soc, 3 + soc))


@pytest.mark.parametrize("cycle", [1, 200])
def test_half_cells_are_placed_without_a_guess_and_with_honest_errors(cycle):
    below_mAh, q = np.linspace(600, 10, 90), np.linspace(0, 1, 80)
    profile = ageing_cell.dudt_mV_per_K(below_mAh, cycle) + np.random.default_rng(cycle).normal(0, 0.005, 90)
    positive = HalfCell(130 * q, ageing_cell.positive_mV_per_K(130 * q))
    found = fit_half_cells(-below_mAh, profile, positive, HalfCell(300 * q, ageing_cell.negative_mV_per_K(300 * q)))
    truth, std = [5.8, 3.0, -125 * 5.8, -275 * 3.0 + 0.2 * (cycle - 1)], np.sqrt(np.diag(found.covariance))
    assert found.values == pytest.approx(truth, rel=0.02)
    assert (np.abs(found.values - truth) < 4 * std).all()
