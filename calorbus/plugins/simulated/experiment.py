"""What truly happens on a simulated rig. Every instrument computes it for itself, and all get the same."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from calorbus.physics.electrothermal import CellState
from calorbus.physics.thermodynamics import Floats
from calorbus.plugins.simulated.cells import Rig, Step

STEP_S = 1.0
STRETCH_S = 60.0
_COLUMNS = ("time_s", "current_A", "voltage_V", "heat_W", "mean_degC", "ambient_degC")


class Experiment:
    def __init__(self, rig: Rig, cycles: int, saved: dict[str, Any] | None = None) -> None:
        self.rig, self._step_count = rig, len(rig.first) + cycles * len(rig.cycle)
        saved = saved or {
            "time_s": 0.0,
            "step": 0,
            "step_s": 0.0,
            "cell": asdict(rig.model.at_rest(1.0, rig.chamber_degC)),
        }
        self.time_s, self._step, self._step_s = saved["time_s"], saved["step"], saved["step_s"]
        self._cell = CellState(**{**saved["cell"], "polarisation_V": list(saved["cell"]["polarisation_V"])})

    def saved(self) -> dict[str, Any]:
        return {"time_s": self.time_s, "step": self._step, "step_s": self._step_s, "cell": asdict(self._cell)}

    @property
    def finished(self) -> bool:
        return self._step >= self._step_count

    def advance(self) -> dict[str, Floats]:
        """The truth over the next stretch, both of its ends included."""
        moments = []
        for tick in range(round(STRETCH_S / STEP_S) + 1):
            current_A = self._current_A()
            response = self.rig.model.respond(self._cell, current_A)
            heat_W = response.irreversible_W + response.reversible_W
            ambient_degC = self.rig.chamber_degC + 0.05 * math.sin(self.time_s / 1500)
            moments.append((self.time_s, current_A, response.voltage_V, heat_W, self._cell.cell_degC, ambient_degC))
            if tick < STRETCH_S / STEP_S:
                self.rig.model.advance(self._cell, current_A, heat_W, ambient_degC, STEP_S)
                self.time_s, self._step_s = self.time_s + STEP_S, self._step_s + STEP_S
        truth = dict(zip(_COLUMNS, np.transpose(moments), strict=True))
        # The heat on its way out sets up a gradient, with the mean half-way between core and surface.
        half_K = (
            (truth["mean_degC"] - truth["ambient_degC"])
            / self.rig.model.resistance_K_per_W
            * self.rig.inside_K_per_W
            / 2
        )
        return truth | {"surface_degC": truth["mean_degC"] - half_K, "internal_degC": truth["mean_degC"] + half_K}

    def _current_A(self) -> float:
        while not self.finished:
            first, cycle = self.rig.first, self.rig.cycle
            step = first[self._step] if self._step < len(first) else cycle[(self._step - len(first)) % len(cycle)]
            if (current_A := self._current_in(step)) is not None:
                return current_A
            self._step, self._step_s = self._step + 1, 0.0
        return 0.0

    def _current_in(self, step: Step) -> float | None:
        """None once the step is over."""
        if self._step_s >= step.duration_s:
            return None
        if step.limit_V is None:
            return step.current_A
        allowed = self.rig.model.current_for_voltage_A(self._cell, step.limit_V) / step.current_A
        if allowed >= 1:
            return step.current_A
        return allowed * step.current_A if step.taper_A and allowed * abs(step.current_A) > step.taper_A else None
