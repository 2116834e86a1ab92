"""The forward fit of a whole run, with the sensor's lag and the logger's clock."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from calorbus.api import Rows, Unavailable
from calorbus.calibration.thermal.clock import rough_ahead_s
from calorbus.calibration.thermal.record import Record, Recording
from calorbus.physics.calibration import Estimate
from calorbus.physics.forward_fit import Cycling, ForwardFit, Known, Timing, fit_forward
from calorbus.processors.heat import fit_trust
from calorbus.processors.heat.cycling_log import cycling_of

_NEAR_S = 20.0
"""The fit itself finds a clock that is this near."""
_CLEARLY_BETTER = 1.5
_CLOCK_SIGMAS, _HARMLESS_CLOCK_S, _DELAY_PER_LAG = 3, 2.0, 0.2
"""Heat that diffuses to a sensor comes late by a part of its lag, just as with a clock that is ahead."""
_CYCLING_CLOCK_S = 25.0
"""In ordinary cycling, sound rigs seem to be up to this far apart, since real cells release some heat late."""
_POINTS_PER_STEP = 2
_SHORTEST_REST_S, _SETTLED_K = 15.0, 0.05
"""A cell that shows no trend in the rest before a run is taken to be this close to where it settles."""
_ROUGH_OFFSET_K = 2.0
"""A fit that knows the offset less well than this has not found it."""


class Response(NamedTuple):
    """A record and its fit."""

    record: Record
    fit: ForwardFit
    refusal: str
    """The reason not to trust it as a fit of ordinary cycling, if there is one."""
    clock_ahead_s: Estimate
    are_clocks_apart: bool = False

    @property
    def misfit(self) -> float:
        """The residuals as a share of what the cell's heat explains; infinite if the fit gives no heat capacity."""
        explained_K = float(np.std(self.fit.response_K)) * (self.fit.capacity_without_lag_J_per_K.relative_std < 1)
        return self.fit.residual_K / explained_K if explained_K and self.fit.resistance_K_per_W.value > 0 else np.inf


def fit_whole_response(recording: Recording) -> Response:
    """For a run in which charge flows both ways."""
    if not recording.logger:
        return _fit(recording, 0.0, fits_clock=False)
    best = _fit_from_best_start(recording)
    best = _fit(recording, best.clock_ahead_s.value)  # now the record's rests and its ends are in place too
    ahead, lag_s = best.clock_ahead_s, best.fit.sensor_lag_s
    if recording.square_wave_V is not None:
        harmless_s = _HARMLESS_CLOCK_S + _DELAY_PER_LAG * lag_s * (ahead.value > 0)
        return best._replace(are_clocks_apart=_is_beyond(ahead, harmless_s))
    # C must suit the rows as the campaign will have them, with any delay that is not corrected.
    is_apart = _is_beyond(ahead, _CYCLING_CLOCK_S)
    plain = _fit(recording, ahead.value * is_apart, fits_clock=False)
    return plain._replace(clock_ahead_s=ahead, are_clocks_apart=is_apart)


def _is_beyond(ahead_s: Estimate, harmless_s: float) -> bool:
    return bool(abs(ahead_s.value) > max(_CLOCK_SIGMAS * ahead_s.std, harmless_s))


def _fit_from_best_start(recording: Recording) -> Response:
    """The clocks are taken to agree, unless the shift that a rough search finds fits clearly better."""
    rough_s, shifted = rough_ahead_s(recording), None
    if abs(rough_s) > _NEAR_S:
        with suppress(Unavailable):
            shifted = _fit(recording, rough_s)
    try:
        unshifted = _fit(recording, 0.0)
    except Unavailable:
        if shifted is None:
            raise
        return shifted
    return shifted if shifted and _CLEARLY_BETTER * shifted.misfit < unshifted.misfit else unshifted


def _fit(recording: Recording, ahead_s: float, *, fits_clock: bool = True) -> Response:
    record = recording.record(ahead_s)
    points = record.points
    cycling = cycling_of(Rows(points.time_ns, points.columns, full_Ah=np.nan), None)
    timing = Timing(fits_clock=True) if fits_clock else None
    if recording.square_wave_V is not None:
        cycling = _at_one_state_of_charge(cycling, recording.square_wave_V)
        timing = Timing(_POINTS_PER_STEP * float(np.median(np.diff(cycling.time_s))), fits_clock)
    settled = _settled_before(points) if recording.square_wave_V is not None else None
    fit = fit_forward(cycling, Known(offset_K=settled), timing=timing)
    if settled:
        free = fit_forward(cycling, Known(), fit.solution, timing)
        fit = free if _overrules(free.offset_K, settled) else fit
    refusal = fit_trust.refusal_before_fit(cycling) or fit_trust.refusal_after_fit(cycling, fit)
    return Response(record, fit, refusal, Estimate(ahead_s + fit.clock_ahead_s.value, fit.clock_ahead_s.std))


def _at_one_state_of_charge(cycling: Cycling, middle_V: float) -> Cycling:
    """A square wave's heat is I·(V − U) with one U (Damay eq. 9), wherever its steps fall between the rows."""
    level = np.ones(len(cycling.time_s))
    return cycling._replace(soc=level, voltage_V=middle_V * level, unplaced_C=0.0)


def _settled_before(points: Rows) -> Estimate | None:
    """The offset, if the cell had settled in the rest before the run. Without it, a short run's fit can go astray."""
    rest = points[: int(np.argmax(points["load"] > 0))]
    if len(rest) < 2 or np.ptp(rest.time_ns) < _SHORTEST_REST_S * 1e9:
        return None
    return Estimate(float(rest["excess_K"].mean()), float(np.hypot(_SETTLED_K, rest["excess_K"].std())))


def _overrules(fitted: Estimate, settled: Estimate) -> bool:
    """Whether the run gives the offset without that assumption, or shows that the cell had not settled."""
    differs = abs(settled.value - fitted.value) > 3 * np.hypot(settled.std, fitted.std)
    return bool(fitted.std < (_ROUGH_OFFSET_K if differs else _SETTLED_K))
