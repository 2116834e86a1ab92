"""The heat's oscillation over one period, from sensors that each keep their own clock."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from calorbus.api import Rows, UserError, read_table
from calorbus.physics.etis import LEAST_SAMPLES, Harmonics, fit_harmonics
from calorbus.physics.smoothing import Integers
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.streaming.accumulators import copy_from

_WIDEST_HOLE = 0.25
_SHORTEST_LAG = 0.025
"""As a share of a period. A shorter lag has little to catch up."""
_TABLE = ("frequency_Hz", "thermal_impedance_K_per_W", "thermal_phase_deg")
_TABLE_REACH = 1.02


class Period(NamedTuple):
    """One period of the current, from `start_ns` up to but without `end_ns`."""

    start_ns: int
    length_ns: int

    @property
    def middle_ns(self) -> int:
        """The time that the period's result is stamped with."""
        return self.start_ns + self.length_ns // 2

    @property
    def end_ns(self) -> int:
        """The start of the next period."""
        return self.start_ns + self.length_ns

    @property
    def frequency_Hz(self) -> float:
        """One divided by its length."""
        return 1e9 / self.length_ns

    def of(self, rows: Rows) -> Rows:
        """The rows that lie in it."""
        return rows[slice(*np.searchsorted(rows.time_ns, [self.start_ns, self.end_ns]))]

    def time_s(self, rows: Rows) -> Floats:
        """The rows' times, counted from its middle."""
        return (rows.time_ns - self.middle_ns) / 1e9

    def is_covered(self, time_ns: Integers, max_gap_ns: float = np.inf) -> bool:
        """Whether these times are enough for a fit, and leave no wide hole."""
        holes_ns = np.diff(np.concatenate([[self.start_ns], time_ns, [self.end_ns]]))
        enough = np.count_nonzero(holes_ns[1:]) >= LEAST_SAMPLES
        return bool(enough and holes_ns.max() <= min(_WIDEST_HOLE * self.length_ns, max_gap_ns))


class Sensor:
    """One followed field. Interpolating it to the current's times would shrink its oscillation."""

    def __init__(self, field: str) -> None:
        self.field = field
        self.rows = Rows([], {field: []})
        self.previous_mean: tuple[int, float] | None = None

    def add(self, rows: Rows, clock_ns: int, max_gap_ns: int) -> None:
        """Earlier rows that are more than a gap after the cycler's latest fell in its silence, and are let go."""
        old, new = self.rows, Rows(rows.time_ns, {self.field: rows[self.field].astype(np.float64)})
        if len(old) and old.time_ns[-1] > clock_ns + max_gap_ns:
            old = old[(old.time_ns <= clock_ns + max_gap_ns) | (old.time_ns >= old.time_ns[-1] - max_gap_ns)]
        self.rows = Rows.concat([old, new[np.isfinite(new[self.field])]])

    def forget_before(self, time_ns: int) -> None:
        """Drop the earlier rows."""
        self.rows = copy_from(self.rows, int(np.searchsorted(self.rows.time_ns, time_ns)))

    def fit(self, period: Period, settling_s: float | None, lag_s: float = 0.0) -> Harmonics | None:
        """None if the period is not covered. A temperature has a `settling_s`; a heat rate only its sensor's lag."""
        rows = period.of(self.rows)
        if not period.is_covered(rows.time_ns):
            return None
        arguments = period.time_s(rows), rows[self.field], period.frequency_Hz
        if settling_s is not None:
            return fit_harmonics(*arguments, settling_s=max(settling_s, period.length_ns / 1e9))
        # Within one period a slope looks much like the sinusoid, and fitting it doubles the noise. So it comes from the
        # period before, unless that clearly fits worse, as after a spike or a step in the baseline.
        previous_end_ns, previous_mean = self.previous_mean or (None, np.nan)
        is_first = previous_end_ns != period.start_ns
        # In a wave's first period, a slow sensor is still catching up.
        is_catching_up = is_first and lag_s * period.frequency_Hz > _SHORTEST_LAG
        own = fit_harmonics(*arguments, settling_s=lag_s if is_catching_up else np.inf)
        self.previous_mean = period.end_ns, own.mean
        if is_first:
            return own
        slope_per_s = (own.mean - previous_mean) * period.frequency_Hz
        carried = fit_harmonics(*arguments, slope_per_s)
        added_squares = (carried.noise**2 - own.noise**2) * (len(rows) - 5)
        return carried if added_squares < 9 * own.noise**2 else own


def weighted_sum(parts: list[Harmonics], weights: list[float]) -> Harmonics:
    """The weighted sum of the oscillations of sensors whose noise is independent."""
    pairs = list(zip(parts, weights, strict=True))
    return parts[0]._replace(
        first=sum(part.first * weight for part, weight in pairs),
        second=sum(part.second * weight for part, weight in pairs),
        noise=float(np.linalg.norm([part.noise * weight for part, weight in pairs])),
        covariance=np.sum([part.covariance * weight**2 for part, weight in pairs], axis=0),
    )


class ImpedanceTable:
    """A measured thermal impedance in K/W against frequency. Its phase is negative: temperature lags heat."""

    def __init__(self, path: Path) -> None:
        table = read_table(path, _TABLE)
        order = np.argsort(table["frequency_Hz"])
        self.frequency_Hz, self.size, self.phase_deg = (table[name][order] for name in _TABLE)
        if not (len(self.size) and (self.frequency_Hz > 0).all() and (self.size > 0).all()):
            raise UserError(f"{path}: each row needs a {_TABLE[0]} and a {_TABLE[1]} above zero.")
        if not (self.phase_deg <= 0).all():
            raise UserError(f"{path}: temperature lags heat, so each row needs a {_TABLE[2]} of zero or below.")

    def at(self, frequency_Hz: float) -> complex:
        """Interpolated on logarithmic scales; NaN outside the table."""
        if not self.frequency_Hz[0] / _TABLE_REACH <= frequency_Hz <= self.frequency_Hz[-1] * _TABLE_REACH:
            return complex(np.nan, np.nan)
        logarithms = np.log(self.size) + 1j * np.radians(self.phase_deg)
        return complex(np.exp(np.interp(np.log(frequency_Hz), np.log(self.frequency_Hz), logarithms)))
