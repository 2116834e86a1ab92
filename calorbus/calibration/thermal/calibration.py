"""As much of the thermal model as a record can give."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from calorbus.api import Cell, Rows, Unavailable, UserError
from calorbus.calibration.thermal.record import Record, Recording
from calorbus.calibration.thermal.response import Response, fit_whole_response
from calorbus.physics.calibration import Estimate, Rest, fit_rests
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.heat import fit_trust, heat_scale
from calorbus.processors.heat.cycling_log import elapsed_s_of
from calorbus.processors.streaming.accumulators import runs
from calorbus.runtime.campaign.corrections import correction_text

UNKNOWN = Estimate(np.nan, np.nan)
_WORST_STD, _WORST_OFFSET_K = 0.15, 0.25
"""A value that is known less well than this is left to self-calibration, which will do better."""
_SHORTEST_REST_S, _SETTLING_S = 290, 50
_LEAST_REST_S = 15
_COOLING_FROM = 0.9
_POOR_FIT, _RESTS_DIFFER = 0.1, 0.2


class Curves(NamedTuple):
    """What was fitted: stretches of points, each with its `residual_K`."""

    stretches: list[Rows]
    time_constant_s: Estimate
    offset_K: Estimate

    @property
    def residual_K(self) -> float:
        """The RMS of measured minus fitted temperature."""
        return float(np.sqrt(np.mean(Rows.concat(self.stretches)["residual_K"] ** 2)))

    @property
    def swing_K(self) -> float:
        """The range of the measured temperature."""
        return float(np.ptp(Rows.concat(self.stretches)["cell_degC"]))


class Calibration(NamedTuple):
    """The thermal model that a record gives, and the `method` that gave it. What it cannot give is `UNKNOWN`."""

    method: str
    record: Record
    fit: Curves
    heat_capacity_J_per_K: Estimate = UNKNOWN
    resistance_K_per_W: Estimate = UNKNOWN
    rests: Curves | None = None
    """The rests alone, as a check on a fit of the whole response."""
    doubt: str = ""
    sensor_lag_s: Estimate = UNKNOWN
    is_lag_in_capacity: bool = True
    """Only a square wave's sharp start tells the sensor's lag from the cell's own."""
    clock_ahead_s: Estimate = UNKNOWN
    """Of the temperature's logger, against the cycler."""
    clock_correction: str = ""
    """What to add to the campaign file, if the clocks are clearly apart."""

    @property
    def offset_K(self) -> Estimate:
        """Where the resting cell settles above its surroundings, if the data show that."""
        return self.fit.offset_K if self.fit.offset_K.std < _WORST_OFFSET_K else UNKNOWN

    def doubts(self) -> Iterator[str]:
        """Every reason to distrust the values."""
        if self.doubt:
            yield self.doubt
        if self.clock_correction:
            ahead_s, std_s = self.clock_ahead_s
            yield (
                f"The temperature's clock is {abs(ahead_s):.1f} ± {std_s:.1f} s "
                f"{'ahead of' if ahead_s > 0 else 'behind'} the cycler's. These values allow for that, but the "
                f"campaign's results do not. Add {self.clock_correction}."
            )
        if self.fit.residual_K > _POOR_FIT * self.fit.swing_K:
            yield "The residuals are over a tenth of the temperature's swing. Look at them before you use these values."
        if self.rests:
            whole, rests = self.fit.time_constant_s, self.rests.time_constant_s
            allowed_s = _RESTS_DIFFER * whole.value + 2 * np.hypot(whole.std, rests.std)
            if abs(whole.value - rests.value) > allowed_s:
                yield "The rests alone give another R·C: the cell is not one thermal node, and ± understates the error."

    def equilibrium_degC(self) -> Estimate:
        """The temperature at which the resting cell settles."""
        ambient_degC = float(np.mean(self.record.points["ambient_degC"]))
        return Estimate(ambient_degC + self.offset_K.value, self.offset_K.std)


def warnings_of(found: Calibration, recording: Recording) -> list[str]:
    """The calibration's doubts, and a heat capacity that the cell's mass cannot have."""
    steps, capacity = heat_scale.CurrentSteps(), found.heat_capacity_J_per_K.value
    if not heat_scale.is_too_large(capacity, recording.cell):
        return list(found.doubts())
    steps.add(recording.cycler)
    return [*found.doubts(), heat_scale.too_large(capacity, recording.cell, steps)]


def given_heat_capacity(cell: Cell, specific_heat_J_per_kg_K: float | None) -> Estimate | None:
    """C in J/K as the user gives it: mass times specific heat, or else from the cell's `thermal` table."""
    if specific_heat_J_per_kg_K:
        if not cell.mass_g:
            raise UserError("--specific-heat-j-per-kg-k needs the cell's mass. Give --mass-g too.")
        return Estimate(specific_heat_J_per_kg_K * cell.mass_g / 1000, 0.0)
    if cell.thermal.heat_capacity_J_per_K:
        return Estimate(cell.thermal.heat_capacity_J_per_K, cell.thermal.heat_capacity_std_J_per_K)
    return None


def calibrate(recording: Recording, given_capacity: Estimate | None) -> Calibration:
    """`given_capacity` serves only where the data cannot separate C from R."""
    response = fit_whole_response(recording) if recording.both_ways else None
    record = response.record if response else recording.record()
    rests = _fit_rests(record.points)
    why = "no charge flows back, so the heat cannot be told from the energy that the cell stores"
    if "load" not in record.points or not record.points["load"].any():
        why = "there is no current, so no known heat"
    elif response and recording.square_wave_V is None:
        if not response.refusal:
            return _with_timing(_by_cycling(response, rests), response, recording)
        why = fit_trust.REFUSALS[response.refusal].reason
    elif np.mean(record.points["load"] == 0) * np.ptp(record.points.time_ns) < _LEAST_REST_S * 1e9:
        why = "no rest before or after the square wave shows where the cell settles"
    elif response:
        found = _by_square_wave(response, rests)
        if _is_known(found.heat_capacity_J_per_K):
            return _with_timing(found, response, recording)
        why = "its heat is too small, or too like the energy that the cell stores"
    doubt = f"The data cannot separate C from R: {why}."
    if recording.logger:
        doubt += f" Check that the clock of '{recording.logger}' agrees with the cycler's."
    if rests is None:
        raise Unavailable(
            f"{doubt} Nor does a rest show the cell cooling clearly enough to give R·C. Record a zero-mean square "
            "wave, or a discharge and a charge, with a rest before and after it."
        )
    tau = rests.time_constant_s
    if given_capacity is None:
        fix = "For C and R, record a discharge and a charge, or a zero-mean square wave."
        return Calibration("cooling at rest", record, rests, doubt=f"{doubt} It gives only their product. {fix}")
    value = tau.value / given_capacity.value
    resistance = Estimate(value, value * float(np.hypot(tau.relative_std, given_capacity.relative_std)))
    doubt += (
        " R rests on the C that was given. A surface sensor sees more than mass × specific heat, so that value makes "
        "heat about 20 % too low."
    )
    return Calibration("cooling at rest and the given C", record, rests, given_capacity, resistance, doubt=doubt)


def _curves(response: Response) -> Curves:
    points, fit = response.record.points, response.fit
    residuals_K = np.interp(elapsed_s_of(points), fit.time_s, fit.residuals_K)
    return Curves([_with_residuals(points, residuals_K)], fit.time_constant_s, fit.offset_K)


def _by_cycling(response: Response, rests: Curves | None) -> Calibration:
    capacity, resistance = response.fit.heat_capacity_J_per_K, response.fit.resistance_K_per_W
    return Calibration("ordinary cycling", response.record, _curves(response), capacity, resistance, rests)


def _by_square_wave(response: Response, rests: Curves | None) -> Calibration:
    points, fit, curves = response.record.points, response.fit, _curves(response)
    capacity = fit.capacity_without_lag_J_per_K
    found = Calibration("a square wave", response.record, curves, capacity, is_lag_in_capacity=False)
    watched_s = (points.time_ns[-1] - points.time_ns[points["load"] > 0][0]) / 1e9
    if _is_known(fit.resistance_K_per_W) and watched_s > fit.time_constant_s.value / 2:
        return found._replace(resistance_K_per_W=fit.resistance_K_per_W, rests=rests)
    doubt = "The data gives C but not R: the run is short against R·C. Let it settle, or add a long rest."
    return found._replace(fit=curves._replace(time_constant_s=UNKNOWN), doubt=doubt)


def _with_timing(found: Calibration, response: Response, recording: Recording) -> Calibration:
    fit = response.fit
    lag = Estimate(fit.sensor_lag_s, fit.sensor_lag_std_s)
    found = found._replace(sensor_lag_s=lag)
    if not recording.logger:
        return found
    ahead = response.clock_ahead_s
    correction = correction_text(source=recording.logger, shift_s=round(-ahead.value, 1)) * response.are_clocks_apart
    return found._replace(clock_ahead_s=ahead, clock_correction=correction)


def _with_residuals(points: Rows, residuals_K: Floats) -> Rows:
    return Rows(points.time_ns, points.columns, residual_K=residuals_K)


def _is_known(estimate: Estimate) -> bool:
    return estimate.value > 0 and estimate.relative_std < _WORST_STD


def _temperatures(points: Rows) -> Rest:
    ambient_degC = points["cell_degC"] - points["excess_K"]
    return Rest((points.time_ns - points.time_ns[0]) / 1e9, points["cell_degC"], ambient_degC)


def _fit_rests(points: Rows) -> Curves | None:
    if "load" in points and points["load"].any():
        rests = [points[a:b] for a, b in runs(points["load"] == 0) if points["load"][a] == 0]
        rests = [rest for rest in rests if np.ptp(rest.time_ns) >= _SHORTEST_REST_S * 1e9]
        rests = [rest[rest.time_ns >= rest.time_ns[0] + _SETTLING_S * 10**9] for rest in rests]
    else:  # the log may begin in the oven
        away_K = np.abs(points["cell_degC"] - points["cell_degC"][-1])
        rests = [points[np.flatnonzero(away_K >= _COOLING_FROM * away_K.max())[-1] :]]
    rests = [rest for rest in rests if len(rest) >= 5]
    if not rests:
        return None
    fit = fit_rests(list(map(_temperatures, rests)))
    if not _is_known(fit.time_constant_s):
        return None
    # A baseline wanders from rest to rest. Long rests show their own, and the scatter is the offset's uncertainty.
    stretches, offsets_K = [], []
    for rest, shared_K in zip(rests, fit.residuals_K, strict=True):
        if np.ptp(rest.time_ns) / 1e9 > 2 * fit.time_constant_s.value:
            own = fit_rests([_temperatures(rest)], fit.time_constant_s)
            offsets_K.append(own.offset_K.value)
            stretches.append(_with_residuals(rest, own.residuals_K[0]))
        else:
            stretches.append(_with_residuals(rest, shared_K))
    offset_std_K = max(fit.offset_K.std, float(np.std(offsets_K or [0])))
    return Curves(stretches, fit.time_constant_s, Estimate(fit.offset_K.value, offset_std_K))
