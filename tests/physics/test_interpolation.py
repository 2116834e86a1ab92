import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from calorbus.physics.interpolation import pchip


@pytest.mark.parametrize("points", [2, 3, 4, 50])
def test_pchip_is_scipys_for_curves_that_rise_turn_or_are_level(points):
    random = np.random.default_rng(points)
    for _ in range(50):
        x = np.cumsum(random.uniform(0.01, 1, points))
        y = np.cumsum(random.choice([-1, 0, 0.1, 1, 9], points) * random.uniform(0.5, 1, points))
        at = np.r_[x, random.uniform(x[0] - 0.01, x[-1] + 0.01, 100), np.nan]
        np.testing.assert_allclose(pchip(x, y, at), PchipInterpolator(x, y)(at), atol=1e-10)


def test_pchip_refuses_points_that_do_not_rise():
    with pytest.raises(ValueError, match="rising order"):
        pchip(np.array([0.0, 1.0, 1.0]), np.zeros(3), np.zeros(1))
