"""The thermal model and the enthalpy potential, from any cycling, by fitting the temperature forward.

Heat is I·V − I·U_H(SoC), whatever the overpotential is (Huang 2023 eq. 4). The sensor follows it through two lags:

    T = T_surroundings + R / ((1 + s·τ_cell)(1 + s·τ_sensor)) · (I·V − I·U_H)

This is linear in R and in R·U_H, so only the two lags need a search. It needs no rest, no closed cycle, no OCV and no
heat capacity. Movements of a chamber that nobody logged are fitted too, as far as the data show them.
"""

import numpy as np

from calorbus.physics import regression
from calorbus.physics.calibration import LONGEST_TAU_S, SHORTEST_TAU_S, Estimate
from calorbus.physics.forward_terms import ForwardFit, Known, Start, Timing
from calorbus.physics.thermal_design import Cycling, Design
from calorbus.physics.thermodynamics import Floats
from calorbus.physics.voltage_fit import VoltageFit, fit_voltage

__all__ = ["Cycling", "ForwardFit", "Known", "Start", "Timing", "fit_forward"]

_MOST_STEPS = 12
_SETTLED = 0.02
"""The search ends when a step changes the lags by less than this share of their sum. What is left is its square."""
_MOST_TIMING_STEPS, _SETTLED_TIMING = 40, 0.02
"""A search for the timing also goes on until the sensor's lag and the clock move by less than this share of a step."""
_TRIED_LAGS_S = (5.0, 20.0, 50.0)
_CLOCK_STD_S, _CLOCK_STRIDE_S = 100.0, 15.0
"""The clock moves by no more than a stride at a time, or it may leave a short rest before the load behind."""
_MOST_LAG_SHARE, _LAG_SHARE_STD = 0.3, 0.1
_EXACT = 1e-4
"""The relative uncertainty that stands for none."""
_SMALLEST_NOISE_K = 1e-4
_ENERGY_STD = 0.005
"""Of the losses: a difference of 0.015 % between the cycler's two current ranges makes this."""
_MISFIT_FEATURES = 20
"""The residuals' lasting part counts as this many independent errors, however long the data are."""
_CLEAR_GAIN = 1.5
"""The chamber is taken to drift only if that makes the residuals this many times smaller."""


def fit_forward(
    cycling: Cycling,
    known: Known = Known(),  # noqa: B008
    start: Start | None = None,
    timing: Timing | None = None,
) -> ForwardFit:
    """Fits R (K/W), the lags (s) and U_H(SoC) (V) to the temperature, by generalised least squares.

    It always gives an answer; its uncertainties and residuals say whether that is worth anything.
    """
    voltage = fit_voltage(cycling.soc, cycling.current_A, cycling.voltage_V, cycling.half)
    start = start or _scan(cycling, voltage, known, timing)
    design = Design(cycling, voltage, start.time_constant_s, timing.step_s if timing else None)
    search = _Search(design, known, start, timing)
    for _ in range(_MOST_TIMING_STEPS if timing else _MOST_STEPS):
        if search.step() < _SETTLED:
            break
    return _with_cycler_error(search.result(voltage), cycling, search.design.cycles)


def _with_cycler_error(fit: ForwardFit, cycling: Cycling, cycles: float) -> ForwardFit:
    """R and C are no better than the losses, which are a small difference of large energies."""
    # Steps that are all logged early or late move charge across the whole voltage window, in every cycle alike.
    # Many cyclers log a step's last moment, so that worst case is likelier than an even spread (√3) makes it.
    unplaced_J = np.ptp(cycling.voltage_V) * cycling.unplaced_C * max(cycles, 1) ** 0.5 / 1.6
    timing_share = float(unplaced_J / max(abs(fit.loss_W) * np.ptp(cycling.time_s), 1e-300))
    share = float(np.hypot(_ENERGY_STD, timing_share))
    old_resistance, old_capacity = fit.resistance_K_per_W, fit.heat_capacity_J_per_K
    resistance, capacity, without_lag = (
        Estimate(old.value, float(np.hypot(old.std, share * old.value)))
        for old in (old_resistance, old_capacity, fit.capacity_without_lag_J_per_K)
    )
    shared = fit.correlation * old_resistance.relative_std * old_capacity.relative_std - share**2
    correlation = np.nan_to_num(shared / (resistance.relative_std * capacity.relative_std))
    return fit._replace(
        resistance_K_per_W=resistance,
        heat_capacity_J_per_K=capacity,
        capacity_without_lag_J_per_K=without_lag,
        timing_share=timing_share,
        correlation=float(correlation),
        offset_per_resistance_W=fit.offset_per_resistance_W * (old_resistance.std / resistance.std) ** 2,
    )


def _scan(cycling: Cycling, voltage: VoltageFit, known: Known, timing: Timing | None) -> Start:
    """The best of time constants that span all rigs, so that the search starts in the right valley."""
    resistance, capacity, offset = known
    if resistance and capacity:
        return Start(resistance.value * capacity.value, 0.0, resistance.value)
    design = Design(cycling, voltage, 300.0)
    colour = regression.Colour(1000 / design.step_s, 4.0)
    trials = []
    for tau_s in np.geomspace(2 * SHORTEST_TAU_S, LONGEST_TAU_S / 2, 10).tolist():
        for lag_s in [min(lag_s, _MOST_LAG_SHARE * tau_s) for lag_s in _TRIED_LAGS_S] if timing else [0.03 * tau_s]:
            columns, target = (colour.whitened(each) for each in design.at(tau_s, lag_s))
            if timing and offset:  # in a run that is short against τ, a free offset can stand in for the heat
                target = target - offset.value * columns[design.offset]
                columns[design.drift] = 0
            values = np.linalg.solve(columns @ columns.T + 1e-6 * np.eye(len(columns)), columns @ target)
            trials.append((float(np.sum((target - values @ columns) ** 2)), Start(tau_s, lag_s, float(values[0]))))
    return min(trials)[1]


class _Search:
    """Gauss-Newton steps. The unknowns are the design's coefficients, then the changes of ln τ, lag/τ and the clock."""

    def __init__(self, design: Design, known: Known, start: Start, timing: Timing | None) -> None:
        self.design, self.known, self.timing = design, known, timing
        self.fits_clock, self.ahead_s = bool(timing and timing.fits_clock), 0.0
        self.tau_s, self.lag_share = start.time_constant_s, start.sensor_lag_s / start.time_constant_s
        self.resistance = start.resistance_K_per_W
        self.colour = regression.Colour(2 * self.tau_s / design.step_s, 4.0)
        self.noise_K = 0.02
        self.spreads_K = np.full(len(design.chamber_groups), 0.1)
        self.values: Floats = np.zeros(0)
        self.residuals_K: Floats = np.zeros(0)
        self.steps = 0

    def step(self) -> float:
        """Moves the lags towards their best values. Returns how much they, or the noise, have changed."""
        design = self.design
        columns, target = design.at(self.tau_s, self.lag_share * self.tau_s)
        if not self.steps:
            self._solve(columns, target)
            self._learn_noise()
            if design.look_for_swing(self.residuals_K):
                columns, target = design.at(self.tau_s, self.lag_share * self.tau_s)
                self._solve(columns, target)
                self._learn_noise()
        columns, noise_before_K = np.vstack([columns, self._lag_columns()]), self.noise_K
        self._solve(columns, target)
        if self.timing:
            self._limit_lag(columns, target)
        self._learn_noise()
        self.columns, self.steps = columns, self.steps + 1

        log_tau_change, share_change = self.values[design.size : design.size + 2]
        tau_s = float(np.clip(self.tau_s * np.exp(np.clip(log_tau_change, -0.7, 0.7)), SHORTEST_TAU_S, LONGEST_TAU_S))
        lag_share = float(np.clip(self.lag_share + np.clip(share_change, -0.05, 0.05), 0, _MOST_LAG_SHARE))
        moved = max(abs(tau_s / self.tau_s - 1), abs(lag_share - self.lag_share))
        moved = max(moved, abs(np.log(self.noise_K / noise_before_K)) / 10)
        if self.timing:
            lag_share, moved_s = self._move_timing(tau_s, share_change)
            moved = max(moved, moved_s / design.step_s * _SETTLED / _SETTLED_TIMING)
        self.tau_s, self.lag_share = tau_s, lag_share
        return moved

    def _limit_lag(self, columns: Floats, target: Floats) -> None:
        """Keeps the lag's change to where the fit is about linear in it, and lets the other unknowns follow that.

        A short lag and a late clock look almost alike, so the one cannot be cut short without the other.
        """
        place, lag_s = self.design.size + 1, self.lag_share * self.tau_s
        wanted_s = self.values[place] * self.tau_s
        most_s = min(2 * lag_s + self.design.step_s, _MOST_LAG_SHARE * self.tau_s - lag_s)
        allowed_s = np.clip(wanted_s, -2 / 3 * lag_s, most_s)
        with_lag = np.linalg.solve(self.white @ self.white.T + self.prior, np.eye(len(self.values))[place])
        self.values = self.values + with_lag / with_lag[place] * (allowed_s - wanted_s) / self.tau_s
        self.residuals_K, self.resistance = target - self.values @ columns, float(self.values[0])

    def _move_timing(self, tau_s: float, share_change: float) -> tuple[float, float]:
        """Moves the clock. Returns the lag's share of this new τ, and by how many seconds the timing has changed."""
        lag_change_s, clock_change_s = share_change * self.tau_s, 0.0
        if self.fits_clock:
            clock_change_s = float(np.clip(self.values[-1], -_CLOCK_STRIDE_S, _CLOCK_STRIDE_S))
            self.ahead_s += clock_change_s
            self.design.heats_W = self.design.heats_on_clock_W(self.ahead_s)
        lag_share = min((self.lag_share * self.tau_s + lag_change_s) / tau_s, _MOST_LAG_SHARE)
        return lag_share, max(abs(lag_change_s), abs(clock_change_s))

    def _lag_columns(self) -> Floats:
        """How the fitted temperature changes with ln τ, with the sensor's share of τ, and with the clock."""
        design, tau_s, lag_s = self.design, self.tau_s, self.lag_share * self.tau_s
        nudge, values = 1e-3, self.values[: design.size]
        longer_s, lag_in_longer_s, lag_nudge_s = tau_s * (1 + nudge), lag_s * (1 + nudge), nudge * tau_s
        if self.timing:  # the lag has a value of its own; and over a whole step it differs from a late clock
            lag_in_longer_s, lag_nudge_s = lag_s, min(design.step_s, 0.1 * tau_s)
        here = design.fitted(values, tau_s, lag_s)
        columns = [
            (design.fitted(values, longer_s, lag_in_longer_s) - here) / nudge,
            (design.fitted(values, tau_s, lag_s + lag_nudge_s) - here) * tau_s / lag_nudge_s,
        ]
        if self.fits_clock:
            heats_W = (design.heats_on_clock_W(self.ahead_s + side * design.step_s / 2) for side in (1, -1))
            later, earlier = (design.fitted(values, tau_s, lag_s, each) for each in heats_W)
            columns.append((later - earlier) / design.step_s)
        return np.array(columns)

    def _solve(self, columns: Floats, target: Floats) -> None:
        self.white = self.colour.whitened(columns) / self.noise_K
        prior, prior_moments = self._prior(len(columns))
        information = self.white @ self.white.T + prior
        moments = self.white @ self.colour.whitened(target) / self.noise_K + prior_moments
        groups = self.design.chamber_groups
        if self.design.shows_chamber:
            self.spreads_K = regression.likeliest_spreads(information, moments, groups, self.spreads_K, rounds=2)
        moving_prior = regression.group_prior(len(columns), groups, self.spreads_K)
        # One ramp to a cycle cannot stand in for an error that repeats in every cycle, so then it needs no proof.
        wander_K = self.spreads_K[0] if self.design.repeats else _EXACT
        steady_prior = regression.group_prior(len(columns), groups, np.r_[wander_K, _EXACT, self.spreads_K[-1]])
        steady = np.linalg.solve(information + steady_prior, moments).astype(np.float64)
        moving = steady
        drifts = False
        if self.design.shows_chamber:
            moving = np.linalg.solve(information + moving_prior, moments).astype(np.float64)
            drifts = np.std(target - steady @ columns) > _CLEAR_GAIN * np.std(target - moving @ columns)
        self.prior = prior + (moving_prior if drifts else steady_prior)
        self.values = moving if drifts else steady
        self.passed_over = self.values - moving
        self.residuals_K = target - self.values @ columns
        self.resistance = float(self.values[0])

    def _learn_noise(self) -> None:
        self.white_residuals = self.colour.whitened(self.residuals_K) / self.noise_K
        self.colour = regression.likeliest_colour(self.residuals_K, 2 * self.tau_s / self.design.step_s)
        self.noise_K = max(float(np.std(self.colour.whitened(self.residuals_K))), _SMALLEST_NOISE_K)

    def _prior(self, size: int) -> tuple[Floats, Floats]:
        """The information matrix and the moments of all that is known besides the temperature."""
        information, moments = np.zeros((size, size)), np.zeros(size)
        fixed = self.design.size
        information[:fixed, :fixed] = self.design.prior(max(abs(self.resistance), 0.01))

        def measure(weights: dict[int, float], value: float, std: float) -> None:
            row = np.zeros(size)
            row[list(weights)] = list(weights.values())
            information[:] += np.outer(row, row) / std**2
            moments[:] += row * value / std**2

        resistance, capacity, offset = self.known
        if resistance:
            measure({0: 1}, resistance.value, resistance.value * max(resistance.relative_std, _EXACT))
        if offset:
            measure({self.design.offset: 1}, offset.value, max(offset.std, _EXACT))
        if size > fixed:
            measure({fixed: 1}, 0, 10)
            at_a_limit = self.lag_share in (0, _MOST_LAG_SHARE) and self.steps > 1 and not self.timing
            if at_a_limit:
                measure({fixed + 1: 1}, 0, _EXACT)
            else:
                measure({fixed + 1: 1}, -self.lag_share, _LAG_SHARE_STD)
            if self.fits_clock:
                measure({fixed + 2: 1}, -self.ahead_s, _CLOCK_STD_S)
            if capacity:  # R·C = τ
                std_s = self.tau_s * max(capacity.relative_std, _EXACT)
                measure({0: capacity.value, fixed: -self.tau_s}, self.tau_s, std_s)
        return information, moments

    def _covariances(self) -> tuple[Floats, Floats, Floats]:
        """The unknowns' whole covariance, and its parts from the noise and from what was known before."""
        from_noise, from_prior = regression.covariance_from_spectrum(self.white, self.white_residuals, self.prior)
        from_noise += np.outer(self.passed_over, self.passed_over)  # a drift that is not proven may still be real
        # The model's own error repeats in every cycle and does not average out. R is the value that it harms most.
        with_resistance = np.linalg.solve(self.white @ self.white.T + self.prior, np.eye(len(self.values))[0])
        misfit = regression.structured_share(self.white_residuals) * len(self.white_residuals) / _MISFIT_FEATURES
        from_misfit = misfit * np.outer(with_resistance, with_resistance) / with_resistance[0]
        return from_noise + from_prior + from_misfit, from_noise, from_prior

    def _heat_errors(self, response_K: Floats) -> tuple[float, float]:
        """`unexplained_K` and `misfit_share`."""
        design = self.design
        # The heat rate knows one lag and no swing, so what those terms explain here is an error there.
        values = self.values[: design.size].copy()
        values[design.offset - 1] = values[design.chamber_groups[-1]] = 0
        left_K = (
            design.cell_degC - design.fitted(values, self.tau_s, 0) - values[design.drift] @ self.columns[design.drift]
        )
        left_K -= left_K.mean()
        reach = int(np.clip(self.tau_s / 8 / design.step_s, 1, len(left_K) // 6))
        mean = np.full(2 * reach + 1, 1 / (2 * reach + 1))
        to_heat = np.convolve(mean, np.r_[1, np.zeros(2 * reach - 1), -1] * self.tau_s / (2 * reach * design.step_s))
        to_heat += np.pad(mean, reach)  # T + τ·dT/dt, smoothed
        white_variance = np.var(np.diff(self.residuals_K, 2)) / 6
        errors_K2 = np.convolve(left_K, to_heat, "valid") ** 2 - white_variance * (to_heat @ to_heat)
        heats_K2 = np.convolve(response_K, to_heat, "valid") ** 2
        always_K2 = np.clip(errors_K2[heats_K2 <= heats_K2.mean()].mean(), 0, max(errors_K2.mean(), 0))
        growing = max(errors_K2.mean() - always_K2, 0) / max(heats_K2.mean(), 1e-300)
        return float(always_K2**0.5), float(growing**0.5)

    def _timing_stds_s(self, lag_std_s: float, clock_std_s: float) -> tuple[float, float]:
        """The linear uncertainties of the lag and the clock, widened by what a linear fit does not see."""
        grid_s = self.design.step_s / 4  # heat is taken as constant within a step
        if not self.fits_clock:
            return float(np.hypot(lag_std_s, grid_s)), 0.0
        # A lag differs from a late clock by its square, so a shorter one is harder to rule out than a longer one.
        lag_s = self.lag_share * self.tau_s
        shortest_s = np.sqrt(max(lag_s**2 - 6 * lag_s * lag_std_s, 0))
        widening = max((lag_s - shortest_s) / (3 * lag_std_s), 1)
        return float(np.hypot(widening * lag_std_s, grid_s)), float(np.hypot(widening * clock_std_s, grid_s))

    def result(self, voltage: VoltageFit) -> ForwardFit:
        design, values, resistance = self.design, self.values, self.resistance or np.nan
        covariance, from_noise, from_prior = self._covariances()

        def std(gradient: Floats, matrix: Floats = covariance) -> Floats:
            return np.sqrt(np.maximum(((gradient @ matrix) * gradient).sum(axis=-1), 1e-300))

        def per_log_resistance(gradient: Floats, matrix: Floats) -> Floats:
            return gradient @ matrix @ log_resistance / std(log_resistance, matrix) ** 2

        # Each of these is a result's gradient with respect to the unknowns.
        unit = np.eye(len(values))
        log_resistance, log_tau = unit[0] / resistance, unit[design.size]
        log_capacity = log_tau - log_resistance
        offset = self.columns[design.drift].mean(axis=1) @ unit[design.drift]
        shapes = design.potential_shapes(voltage.soc).T
        reversible_V = shapes @ values[design.potential] / resistance
        reversible = shapes @ unit[design.potential] / resistance - np.outer(reversible_V, log_resistance)

        response_K = values[: design.potential.stop] @ self.columns[: design.potential.stop]
        unexplained_K, misfit_share = self._heat_errors(response_K)
        doubt = 1 if SHORTEST_TAU_S < self.tau_s < LONGEST_TAU_S else np.inf
        capacity = self.tau_s / resistance
        lag_s = self.lag_share * self.tau_s
        lag = self.tau_s * unit[design.size + 1] + (0 if self.timing else lag_s * log_tau)
        lag_std_s, clock_std_s = self._timing_stds_s(float(std(lag)), float(std(unit[-1])))
        without_lag = (self.tau_s - lag_s) / resistance
        log_without_lag = (self.tau_s * log_tau - lag) / (self.tau_s - lag_s) - log_resistance
        return ForwardFit(
            resistance_K_per_W=Estimate(resistance, float(std(unit[0]))),
            time_constant_s=Estimate(self.tau_s, float(self.tau_s * std(log_tau) * doubt)),
            heat_capacity_J_per_K=Estimate(capacity, float(abs(capacity) * std(log_capacity) * doubt)),
            correlation=float(per_log_resistance(log_capacity, covariance) * std(log_resistance) / std(log_capacity)),
            sensor_lag_s=lag_s,
            offset_K=Estimate(float(offset @ values), float(std(offset))),
            offset_per_resistance_W=float(per_log_resistance(offset, covariance) / resistance),
            voltage=voltage,
            reversible_V=reversible_V,
            reversible_std_V=std(reversible),
            reversible_noise_V=std(reversible, from_noise),
            reversible_by_resistance_V=per_log_resistance(reversible, from_prior),
            loss_W=float(design.heats_W[0].mean()),
            unexplained_K=unexplained_K,
            misfit_share=misfit_share,
            time_s=design.time_s,
            residuals_K=self.residuals_K,
            drift_K=values[design.drift] @ self.columns[design.drift],
            response_K=response_K,
            sensor_lag_std_s=lag_std_s,
            capacity_without_lag_J_per_K=Estimate(without_lag, float(abs(without_lag) * std(log_without_lag))),
            clock_ahead_s=Estimate(self.ahead_s, clock_std_s),
        )
