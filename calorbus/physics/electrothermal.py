"""LeBel's electro-thermal cell: an OCV, a series resistance and RC pairs, reversible heat, and one thermal node."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from calorbus.physics.thermodynamics import ZERO_DEGC_K


@dataclass(frozen=True)
class Curve:
    """Values against rising state of charge: linear between its points, and level beyond them."""

    soc: Sequence[float]
    values: Sequence[float]

    @staticmethod
    def level(value: float) -> "Curve":
        return Curve([0.0], [value])

    def __call__(self, soc: float) -> float:
        above = bisect_right(self.soc, soc)
        if above in (0, len(self.soc)):
            return self.values[max(above - 1, 0)]
        share = (soc - self.soc[above - 1]) / (self.soc[above] - self.soc[above - 1])
        return self.values[above - 1] + share * (self.values[above] - self.values[above - 1])


class RcPair(NamedTuple):
    resistance_ohm: Curve
    time_constant_s: float


@dataclass
class CellState:
    soc: float
    cell_degC: float
    polarisation_V: list[float] = field(default_factory=list)


class Response(NamedTuple):
    voltage_V: float
    ocv_V: float
    irreversible_W: float
    reversible_W: float


@dataclass(frozen=True)
class CellModel:
    capacity_Ah: float
    ocv_V: Curve
    dudt_mV_per_K: Curve
    series_ohm: Curve
    rc_pairs: Sequence[RcPair]
    heat_capacity_J_per_K: float
    resistance_K_per_W: float
    ocv_degC: float = 25.0
    """The temperature at which `ocv_V` holds."""

    def at_rest(self, soc: float, cell_degC: float) -> CellState:
        return CellState(soc, cell_degC, [0.0] * len(self.rc_pairs))

    def respond(self, state: CellState, current_A: float) -> Response:
        dudt_V_per_K = self.dudt_mV_per_K(state.soc) / 1000
        ocv_V = self.ocv_V(state.soc) + dudt_V_per_K * (state.cell_degC - self.ocv_degC)
        overpotential_V = current_A * self.series_ohm(state.soc) + sum(state.polarisation_V)
        reversible_W = current_A * (state.cell_degC + ZERO_DEGC_K) * dudt_V_per_K
        return Response(ocv_V + overpotential_V, ocv_V, current_A * overpotential_V, reversible_W)

    def current_for_voltage_A(self, state: CellState, voltage_V: float) -> float:
        return (voltage_V - self.respond(state, 0.0).voltage_V) / self.series_ohm(state.soc)

    def advance(self, state: CellState, current_A: float, heat_W: float, ambient_degC: float, step_s: float) -> None:
        """Move the state on, exactly for a current, heat and ambient that hold over the step."""
        for index, (resistance_ohm, time_constant_s) in enumerate(self.rc_pairs):
            shortfall_V = current_A * resistance_ohm(state.soc) - state.polarisation_V[index]
            state.polarisation_V[index] -= shortfall_V * math.expm1(-step_s / time_constant_s)
        shortfall_K = ambient_degC + heat_W * self.resistance_K_per_W - state.cell_degC
        state.cell_degC -= shortfall_K * math.expm1(-step_s / (self.heat_capacity_J_per_K * self.resistance_K_per_W))
        state.soc += current_A * step_s / (3600 * self.capacity_Ah)
