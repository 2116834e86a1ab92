"""What the forward fit is told, and what it returns. `forward_fit` has these names too."""

from typing import NamedTuple

import numpy as np

from calorbus.physics import regression
from calorbus.physics.calibration import Estimate
from calorbus.physics.thermodynamics import Floats
from calorbus.physics.voltage_fit import VoltageFit

__all__: list[str] = []


class Known(NamedTuple):
    """What is known before the fit. Each value counts as one more measurement, with its uncertainty."""

    resistance_K_per_W: Estimate | None = None
    heat_capacity_J_per_K: Estimate | None = None
    offset_K: Estimate | None = None


class Start(NamedTuple):
    """Where the search starts. An earlier fit's `solution` saves most of the work."""

    time_constant_s: float
    sensor_lag_s: float
    resistance_K_per_W: float


class Timing(NamedTuple):
    """Asks for the sensor's lag itself. Otherwise it is found only as well as the sum of the lags needs it."""

    step_s: float | None = None
    """The fit's time step, to resolve a lag of seconds. By default it suits R·C and the rate of charge."""
    fits_clock: bool = False
    """Whether the temperature was logged on a clock of its own, which may be a minute or two off."""


class ForwardFit(NamedTuple):
    """The result of `fit_forward`. Its uncertainties come from the residuals; U's own error is not in them."""

    resistance_K_per_W: Estimate
    time_constant_s: Estimate
    """The sum of the two lags, which is R·C."""
    heat_capacity_J_per_K: Estimate
    """As the sensor sees it. At the surface this is more than mass × specific heat."""
    correlation: float
    """Between the errors of C and R."""
    sensor_lag_s: float
    offset_K: Estimate
    """Where the resting cell settles above its surroundings, on average."""
    offset_per_resistance_W: float
    """How the offset would change if R were held at another value, in K per K/W."""
    voltage: VoltageFit
    reversible_V: Floats
    """U − U_H, which is T·dU/dT, on the grid of `voltage` and with its U."""
    reversible_std_V: Floats
    reversible_noise_V: Floats
    """The part of that uncertainty which would differ in a repeat."""
    reversible_by_resistance_V: Floats
    """How it changes with ln R, if R was given."""
    loss_W: float
    """The mean of I·(V − U)."""
    unexplained_K: float
    """R times the RMS error of a heat rate computed with this model: the part that is always there."""
    misfit_share: float
    """The part of that error which grows with the heat, as a share of the heat."""
    time_s: Floats
    residuals_K: Floats
    drift_K: Floats
    """The offset at each of these times. It is constant unless the chamber clearly drifts."""
    response_K: Floats
    """The part of the temperature that the cell's heat explains."""
    sensor_lag_std_s: float = np.nan
    capacity_without_lag_J_per_K: Estimate = Estimate(np.nan, np.nan)
    """C without the part that the sensor's lag adds. The first rise gives it, even if R·C is not known."""
    clock_ahead_s: Estimate = Estimate(0.0, 0.0)
    """How far the temperature's clock is ahead of the cycler's, if `Timing` asked for that."""
    timing_share: float = 0.0
    """The part of the relative uncertainty of R, C and the losses that is due to steps which fell between rows."""

    @property
    def solution(self) -> Start:
        """A start for the next fit of the same rig."""
        return Start(self.time_constant_s.value, self.sensor_lag_s, self.resistance_K_per_W.value)

    @property
    def residual_K(self) -> float:
        """The residuals' root mean square."""
        return float(np.sqrt(np.mean(self.residuals_K**2)))

    @property
    def lasting_residual_K(self) -> float:
        """The part of that which is not white noise."""
        return self.residual_K * regression.structured_share(self.residuals_K) ** 0.5
