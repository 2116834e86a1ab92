"""Whatever the rows are, the calorimetry neither fails nor depends on how they are cut."""

import numpy as np
import pytest
from scipy.signal import lfilter

from calorbus.api import Rows
from calorbus.runtime.processing.in_memory import derive
from tests.support.cutting import assert_same, derive_in_pieces
from tests.support.only import only
from tests.support.protocols import CALORIMETRY

THERMAL = (
    "",
    "thermal = { heat_capacity_J_per_K = 40 }",
    "thermal = { resistance_K_per_W = 10, equilibrium_degC = 25 }",
    "thermal = { heat_capacity_J_per_K = 40, resistance_K_per_W = 10 }",
    "thermal = { heat_capacity_J_per_K = 40, resistance_K_per_W = 10, equilibrium_degC = 25 }",
)


def odd_rows(random):
    """Steps of any length and size, with a sensor that may be dead, noisy, coarse or absent for a while."""
    step_s = random.choice([5.0, 30.0, 200.0])
    counts = random.choice([1, 3, 30, 150], random.integers(1, 25))
    current_A = np.repeat(random.choice([-2, -1, -0.1, 0, 0, 0.1, 1, 2], len(counts)), counts) * 30 / step_s / 2
    soc = np.cumsum(current_A) * step_s / 3600
    loss_V = random.choice([0, 0.05, 0.05]) * current_A
    kept = np.exp(-step_s / 400)
    degC = 25 + random.choice([-10, 0, 10, 10]) * lfilter([1 - kept], [1, -kept], current_A * loss_V)
    degC += random.normal(0, random.choice([0, 0.01, 1]), len(degC))
    degC = np.round(degC, random.choice([1, 6]))
    hole = random.integers(len(degC))
    degC[hole : hole + random.choice([0, 5, 100, 10_000])] = np.nan
    time_s = np.cumsum(step_s * random.choice([0, 1, 400], len(degC), p=[0.02, 0.979, 0.001]))
    voltage_V = 3.7 + random.choice([0, 0.3]) * np.tanh(soc) + loss_V
    ambient = {"ambient_degC": 25.0} if random.random() < 0.3 else {}
    return Rows((1.7e9 + time_s) * 1e9, ambient, current_A=current_A, voltage_V=voltage_V, surface_degC=degC)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", [pytest.param(n, marks=pytest.mark.soak if n >= 10 else ()) for n in range(200)])
def test_odd_rows_give_numbers_with_bands_or_nothing(seed, tmp_path):
    random = np.random.default_rng(seed)
    cell = random.choice(["", "capacity_Ah = 1", "capacity_Ah = 1\ninitial_soc = 0.5"], p=[0.2, 0.1, 0.7])
    campaign, measured = f"[cells.A]\n{cell}\n{THERMAL[seed % 5]}{only(*CALORIMETRY)}", {"log": odd_rows(random)}
    results = derive(campaign, measured)
    heat = results["heat"]
    assert np.isfinite(heat["heat_std_W"][np.isfinite(heat["heat_W"])]).all()
    assert not (results["thermal_model"]["resistance_K_per_W"] <= 0).any()
    assert (np.diff(results["thermal_model"].time_ns) >= 0).all()
    if seed % 3 == 0:
        assert_same(derive_in_pieces(campaign, measured, tmp_path, seed), results)
