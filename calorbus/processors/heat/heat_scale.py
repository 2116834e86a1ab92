"""A check on the scale of self-calibrated heat, which the energy balance cannot give: C against the cell's mass."""

import numpy as np

from calorbus.api import Cell, Rows
from calorbus.processors.streaming.accumulators import copy_from

_MOST_J_PER_K_PER_G = 2.0
"""Cells have about 1.0, and surface sensors on sound rigs have seen 1.2 to 1.6."""
_STEP_SHARE, _KEPT_STEPS = 0.2, 32
_SOONEST_S, _LATEST_S = 0.2, 65.0
"""When the voltage is read after a step. Some cyclers repeat the old voltage in the step's first row."""


class CurrentSteps:
    """The resistance ΔV/ΔI that the latest large steps of the current have shown."""

    def __init__(self) -> None:
        self.held = Rows()
        """The rows that are too new for a step after them to be judged."""
        self.largest_A = 0.0
        self.steps = Rows([], ohm=[], delay_s=[], step_A=[])

    def add(self, rows: Rows) -> None:
        """The cycler's next rows."""
        rows = Rows(rows.time_ns, {name: rows.columns.get(name, np.nan) for name in ("current_A", "voltage_V")})
        rows = Rows.concat([self.held, rows[np.isfinite(rows["current_A"] + rows["voltage_V"])]])
        if not len(rows):
            return
        time_ns, current_A, voltage_V = rows.time_ns, rows["current_A"], rows["voltage_V"]
        after = np.searchsorted(time_ns, time_ns + round(_SOONEST_S * 1e9))
        before = np.flatnonzero(after < len(rows))
        after, self.held = after[before], copy_from(rows, len(before))
        largest_A = np.maximum.accumulate(np.maximum(np.abs(current_A[after]), self.largest_A))
        self.largest_A = float(largest_A.max(initial=self.largest_A))
        step_A, delay_s = current_A[after] - current_A[before], (time_ns[after] - time_ns[before]) / 1e9
        is_large = np.minimum(np.abs(step_A), np.abs(np.diff(current_A)[before])) > _STEP_SHARE * largest_A
        at = np.flatnonzero(is_large & (delay_s <= _LATEST_S))[-_KEPT_STEPS:]
        if len(at):
            new = Rows(time_ns[at], ohm=(voltage_V[after] - voltage_V[before])[at] / step_A[at], delay_s=delay_s[at])
            new.columns["step_A"] = np.abs(step_A[at])
            self.steps = Rows.concat([self.steps, new])[-_KEPT_STEPS:]

    def quickest(self) -> Rows:
        """Those logged soonest after, since polarisation soon adds to the resistance."""
        steps = self.steps[self.steps["step_A"] > _STEP_SHARE * self.largest_A]  # a first rest's jitter seemed large
        return steps[steps["delay_s"] <= max(2 * steps["delay_s"].min(initial=np.inf), 1.5)]


def is_too_large(capacity_J_per_K: float, cell: Cell) -> bool:
    """Whether the cell's mass is known, and too small for this heat capacity."""
    return bool(cell.mass_g and capacity_J_per_K > _MOST_J_PER_K_PER_G * cell.mass_g)


def too_large(capacity_J_per_K: float, cell: Cell, steps: CurrentSteps) -> str:
    """The warning, with its causes and what tells them apart."""
    seen, compare = steps.quickest(), "Compare the voltage's jump at a step of the current with the data sheet."
    if len(seen):
        besides = ", besides the given lead_resistance_ohm" * bool(cell.lead_resistance_ohm)
        compare = (
            f"Steps of the current show a resistance of {1000 * np.median(seen['ohm']):.3g} mΩ within "
            f"{seen['delay_s'].max():.2g} s{besides}: compare that with the data sheet."
        )
    return (
        f"The heat capacity of {capacity_J_per_K:.4g} J/K is too large for a cell of {cell.mass_g:g} g: it is "
        f"{capacity_J_per_K / (cell.mass_g or np.nan):.2f} J/K for each gram, where sound rigs show 1.2 to 1.6. "
        "Either the measured voltage includes leads or contacts, which makes heat and dU/dT too large by the same "
        f"factor, or a heavy fixture warms with the cell, which does no harm. {compare} For leads, give the cell's "
        "lead_resistance_ohm. For a fixture, add its mass to mass_g."
    )
