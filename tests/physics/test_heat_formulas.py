import numpy as np
import pytest
from scipy.integrate import quad

from calorbus.physics.calibration import Rest, fit_rests, lagged
from calorbus.physics.smoothing import Slopes, trailing_noise
from calorbus.physics.thermodynamics import entropy_J_per_mol_K, mean_temperature_degC, pair_dudt_mV_per_K


@pytest.mark.parametrize("bore", [1e-9, 0.1, 0.5])
def test_the_mean_temperature_is_the_profiles_volume_mean(bore):
    def profile(r):
        return 1 - r**2 - 2 * bore**2 * np.log(1 / r)

    mean = quad(lambda r: profile(r) * 2 * r, bore, 1)[0] / (1 - bore**2) / profile(bore)
    assert mean_temperature_degC(20.0, 21.0, bore) == pytest.approx(20 + mean)
    assert mean_temperature_degC(20.0, 21.0) == 20.5


def test_entropy_of_huangs_figure():
    assert entropy_J_per_mol_K(-0.28) == pytest.approx(-27, abs=0.1)


def test_at_equal_currents_the_pair_is_damays_equation_7():
    dudt, std = pair_dudt_mV_per_K((0.01, 0.15), (0.001, 0.001), (np.array(0.7), np.array(-0.7)), (41.0, 45.0))
    assert dudt == pytest.approx(1000 * (0.01 - 0.15) / (0.7 * (314.15 + 318.15)))
    assert std == pytest.approx(2**0.5 / (0.7 * (314.15 + 318.15)))


def test_slopes_and_their_noise_on_uneven_times():
    random = np.random.default_rng(0)
    time_ns = 1_700_000_000 * 10**9 + np.cumsum(random.integers(10**8, 3 * 10**9, 20_000))
    slopes = Slopes(time_ns, np.arange(20_000), np.full(20_000, 30.0))
    np.testing.assert_allclose(slopes.of(0.25 * (time_ns - time_ns[0]) / 1e9), 0.25)
    noise = random.normal(0, 0.01, 20_000)
    assert np.std(slopes.of(noise) / slopes.noise_gain()) == pytest.approx(0.01, rel=0.05)
    assert np.mean(trailing_noise(time_ns, noise + (time_ns - time_ns[0]) / 1e9, 0, 0)[0]) == pytest.approx(
        0.01, rel=0.03
    )


def test_the_response_to_a_ramp():
    time_s = np.r_[0, np.cumsum(np.random.default_rng(0).uniform(1, 60, 300))]
    np.testing.assert_allclose(lagged(time_s, time_s, 100), time_s - 100 * (1 - np.exp(-time_s / 100)), atol=1e-9)


def test_a_cooldowns_stated_uncertainty_is_its_scatter():
    time_s, scores = np.arange(0, 1500, 10.0), []
    for seed in range(40):
        cell_degC = np.random.default_rng(seed).normal(25 + 3 * np.exp(-time_s / 540), 0.02)
        tau, offset, _ = fit_rests([Rest(time_s, cell_degC, np.zeros(len(time_s)))])
        scores.append([(tau.value - 540) / tau.std, (offset.value - 25) / offset.std])
    assert np.sqrt(np.mean(np.square(scores), axis=0)) == pytest.approx([1, 1], abs=0.3)
