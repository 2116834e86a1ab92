"""The columns of the forward fit: each cause of a change in temperature, as the sensor would show it."""

from typing import Any, NamedTuple

import numpy as np

from calorbus.physics import regression
from calorbus.physics.thermodynamics import Floats
from calorbus.physics.voltage_fit import VoltageFit

__all__: list[str] = []

_MOST_STEPS, _STEPS_PER_TAU, _LEAST_STEP_S = 1500, 20, 10.0
_MOST_SOC_PER_STEP = 0.015
_KNOT_SOC, _MOST_KNOTS = 0.025, 50
_CURVATURE_V, _POTENTIAL_V = 0.012, 0.3
"""What T·dU/dT may be expected to do: how much it bends at each knot, and how large it is."""
_MOST_RAMPS, _LEAST_REPEATS, _SETTLED_SHARE = 20, 1.7, 0.6
_SETTLING_S = (3000.0, 9000.0)
_LEAD, _IDLE_LOSS = 0.2, 0.01


class Cycling(NamedTuple):
    """Rows of a cell's cycling, in time order and without a gap in the electrical values."""

    time_s: Floats
    cell_degC: Floats
    """The cell's mean temperature; NaN where it is not known."""
    surface_degC: Floats
    """The same, unless there is a sensor in the core too."""
    ambient_degC: Floats
    """Zero if there is no ambient sensor."""
    energy_J: Floats
    """The net electrical energy put in so far."""
    charge_C: Floats
    """The net charge put in so far."""
    soc: Floats
    """State of charge. It may have any offset."""
    current_A: Floats
    voltage_V: Floats
    half: Floats
    """1 in a charge and -1 in a discharge."""
    unplaced_C: float = 0.0
    """The charge that the log cannot place, because steps fall between its rows, as a root sum of squares."""


class Design:
    """The cycling on an even grid of time, and the fit's columns on that grid.

    The coefficients are R, then R·(U − U_H) at each knot, the starting state, and what the chamber adds.
    """

    def __init__(self, cycling: Cycling, voltage: VoltageFit, tau_s: float, step_s: float | None = None) -> None:
        self._cycling, self._voltage = cycling, voltage
        self._edges_s = edges_s = _edges_s(cycling, step_s or _usual_step_s(cycling, tau_s))
        self.step_s = float(edges_s[1] - edges_s[0])
        self.time_s = (edges_s[1:] + edges_s[:-1]) / 2
        self._elapsed_s = self.time_s - edges_s[0]
        knots = int(np.clip(np.ptp(voltage.soc) / _KNOT_SOC, 1, _MOST_KNOTS)) + 1
        self._knots = np.linspace(voltage.soc[0], voltage.soc[-1], knots)
        self.heats_W = self.heats_on_clock_W(0.0)
        self._read_sensor(cycling, edges_s)

        wander, settling = self._chamber_movements(cycling, tau_s)
        self._chamber = np.vstack([np.ones(len(self.time_s)), wander, settling, np.zeros((2, len(self.time_s)))])
        self.potential = slice(1, 1 + knots)
        self.offset = self.potential.stop + 3
        self.size = self.offset + len(self._chamber)
        self.drift = slice(self.offset, self.size - 2)
        """The coefficients of the offset and of its slow movements."""
        ends = self.offset + np.cumsum([1, len(wander), len(settling), 2])
        self.chamber_groups = [slice(ends[index], ends[index + 1]) for index in range(3)]
        """The coefficients of a wandering chamber, of a settling one, and of a swinging one."""

    @property
    def shows_chamber(self) -> bool:
        """Whether any movement of the chamber is fitted."""
        return bool(self._chamber[1:].any())

    def heats_on_clock_W(self, ahead_s: float) -> Floats:
        """In each step: the loss I·(V − U), and the reversible heat for one volt at each knot.

        `ahead_s` is how far the temperature's clock is ahead of the cycler's.
        """
        cycling, voltage, edges_s = self._cycling, self._voltage, self._edges_s - ahead_s
        energy_J, charge_C, soc = (
            np.interp(edges_s, cycling.time_s, column) for column in (cycling.energy_J, cycling.charge_C, cycling.soc)
        )
        power_W, current_A = np.diff(energy_J) / self.step_s, np.diff(charge_C) / self.step_s
        middle = (soc[1:] + soc[:-1]) / 2
        at_edges_V, at_middle_V = (np.interp(where, voltage.soc, voltage.ocv_V) for where in (soc, middle))
        ocv_V = (at_edges_V[1:] + 4 * at_middle_V + at_edges_V[:-1]) / 6  # Simpson's rule
        return np.vstack([power_W - current_A * ocv_V, current_A * self.potential_shapes(middle)])

    def _read_sensor(self, cycling: Cycling, edges_s: Floats) -> None:
        """Means of the readings in each step. Steps without any are interpolated, and so are the columns there."""
        known = np.isfinite(cycling.cell_degC + cycling.surface_degC + cycling.ambient_degC)
        steps = np.clip(np.searchsorted(edges_s, cycling.time_s[known]) - 1, 0, len(self.time_s) - 1)
        counts = np.bincount(steps)
        read_s, cell_degC, surface_degC, ambient_degC = (
            np.bincount(steps, column[known])[counts > 0] / counts[counts > 0] for column in cycling[:4]
        )
        self.cell_degC = np.interp(self.time_s, read_s, cell_degC)
        self._ambient_degC = np.interp(self.time_s, read_s, ambient_degC)
        # Heat leaves from the surface, so the mean temperature settles that much above the ambient.
        self._surroundings_degC = np.interp(self.time_s, read_s, ambient_degC + cell_degC - surface_degC)
        self._sampling = None
        if len(read_s) < len(self.time_s):
            self._sampling = _interpolation(self.time_s, read_s) @ _interpolation(read_s, self.time_s)

    def _chamber_movements(self, cycling: Cycling, tau_s: float) -> tuple[Floats, Floats]:
        """Slow movements that the data can tell from the cell's heat: ramps that add up to a walk, and decays.

        Only rests and repeated cycles show the chamber. Anywhere else such columns would take up the model's own
        error and spoil R, so there is one ramp to a cycle, and none where nothing pins it down.
        """
        moved = np.cumsum(np.abs(np.diff(np.interp(self.time_s, cycling.time_s, cycling.soc), prepend=cycling.soc[0])))
        self.cycles = cycles = moved[-1] / 2 / np.ptp(self._knots)
        losses_W = np.abs(self.heats_W[0])  # a square wave moves no charge, and is no rest
        idle = (np.diff(moved, prepend=0) == 0) & (losses_W <= _IDLE_LOSS * losses_W.max())
        settled = self._lagged(idle.astype(float), tau_s) > _SETTLED_SHARE
        self.repeats = repeats = cycles > _LEAST_REPEATS
        rests_apart = settled.any() and np.ptp(self.time_s[settled]) > self._elapsed_s[-1] / 4
        rests_early = rests_apart and moved[settled][0] <= moved[-1] / 5

        count = int(np.clip(cycles, 1, _MOST_RAMPS))
        ramps = np.clip(self._elapsed_s / self._elapsed_s[-1] * count - np.arange(count)[:, None], 0, 1)
        ramps -= ramps.mean(axis=1, keepdims=True)
        decays = np.exp(-np.divide.outer(self._elapsed_s, _SETTLING_S).T)
        return ramps * (repeats or rests_apart), decays * (repeats or rests_early)

    def look_for_swing(self, residuals_K: Floats) -> bool:
        """Adds a sine if the residuals show one, as a chamber's thermostat makes. True if they do."""
        period = regression.strongest_period(residuals_K, 4, len(residuals_K) / 6)
        if np.isfinite(period):
            phase = 2 * np.pi * np.arange(len(residuals_K)) / period
            self._chamber[-2:] = np.sin(phase), np.cos(phase)
        return bool(np.isfinite(period))

    def potential_shapes(self, soc: Floats) -> Floats:
        """For each knot, the triangle that is 1 there and 0 at its neighbours."""
        distances = np.abs(np.clip(soc, *self._knots[[0, -1]]) - self._knots[:, None])
        return np.maximum(1 - distances / (self._knots[1] - self._knots[0]), 0)

    def at(self, tau_s: float, lag_s: float) -> tuple[Floats, Floats]:
        """The columns for these lags, one to a row, and the temperature that they must explain."""
        columns, followed_degC = self._columns(self.heats_W, tau_s, lag_s)
        return np.vstack([columns, self._chamber]), self.cell_degC - followed_degC

    def fitted(self, values: Floats, tau_s: float, lag_s: float, heats_W: Floats | None = None) -> Floats:
        """The part of the fitted temperature that depends on the lags, with its own heats or with these."""
        heats, heats_W = self.potential.stop, self.heats_W if heats_W is None else heats_W
        columns, followed_degC = self._columns((values[:heats] @ heats_W)[None], tau_s, lag_s)
        return np.r_[1, values[heats : self.offset]] @ columns + followed_degC

    def _columns(self, heats_W: Floats, tau_s: float, lag_s: float) -> tuple[Floats, Floats]:
        cell_s = tau_s - lag_s
        responses = self._lagged(self._lagged(heats_W, cell_s), lag_s)
        starts = np.exp(-self._elapsed_s / cell_s), np.exp(-self._elapsed_s / max(lag_s, self.step_s / 2))
        drives_degC = np.array([self._surroundings_degC, self._ambient_degC])
        first_degC = drives_degC[:, :1]
        followed_degC, slow_ambient_degC = first_degC + self._lagged(drives_degC - first_degC, cell_s)
        lead_K = self._ambient_degC - slow_ambient_degC  # air reaches the sensor before it warms the whole cell
        columns = np.vstack([responses, *starts, lead_K])
        if self._sampling is not None:
            columns = (self._sampling @ columns.T).T
        return columns, followed_degC

    def _lagged(self, means: Floats, tau_s: float) -> Floats:
        """A first-order lag's mean output in each step, for an input that is constant within each step."""
        if tau_s <= 0:
            return means
        kept = np.exp(-self.step_s / tau_s)
        late = tau_s / self.step_s * (1 - kept)
        return regression.filtered(means, (1 - late, late - kept), kept)

    def prior(self, resistance_K_per_W: float) -> Floats:
        """The information matrix of what holds for any cell: U_H is smooth and near U."""
        information = np.diag(np.full(self.size, 1e-8))
        unit = np.eye(len(self._knots))
        bends = np.diff(unit, 2, axis=0)
        potential = bends.T @ bends / _CURVATURE_V**2 + unit / _POTENTIAL_V**2
        information[self.potential, self.potential] = potential / resistance_K_per_W**2
        information[self.offset - 1, self.offset - 1] = _LEAD**-2
        return information


def _usual_step_s(cycling: Cycling, tau_s: float) -> float:
    """A step that is short against τ and against the fastest charge."""
    soc_per_s = np.abs(np.diff(cycling.soc)) / np.maximum(np.diff(cycling.time_s), 1e-3)
    wanted_s = min(tau_s / _STEPS_PER_TAU, _MOST_SOC_PER_STEP / max(np.quantile(soc_per_s, 0.95), 1e-12))
    return float(max(wanted_s, _LEAST_STEP_S))


def _edges_s(cycling: Cycling, step_s: float) -> Floats:
    """Steps of about this length, but not too many."""
    steps = int(np.clip(np.ptp(cycling.time_s) / step_s, 16, _MOST_STEPS))
    return np.linspace(cycling.time_s[0], cycling.time_s[-1], steps + 1)


def _interpolation(wanted: Floats, known: Floats) -> Any:
    """The sparse matrix that takes values at `known` to `wanted`, as `np.interp` does."""
    from scipy.sparse import csr_array

    place = np.interp(wanted, known, np.arange(len(known)))
    below = place.astype(np.int64)
    above = np.minimum(below + 1, len(known) - 1)
    weights, indices = np.column_stack([below + 1 - place, place - below]), np.column_stack([below, above])
    return csr_array((weights.ravel(), indices.ravel(), 2 * np.arange(len(wanted) + 1)), (len(wanted), len(known)))
