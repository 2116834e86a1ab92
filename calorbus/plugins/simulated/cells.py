"""The simulated cells and what is done to them. The curves are invented, with the shapes that such cells have."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calorbus.physics.electrothermal import CellModel, Curve, RcPair

_SOC = np.linspace(-0.02, 1.02, 521)


class Step(NamedTuple):
    """Ends after `duration_s`, or at `limit_V`; with `taper_A`, that voltage is held until the current falls to it."""

    current_A: float
    duration_s: float = np.inf
    limit_V: float | None = None
    taper_A: float | None = None


@dataclass(frozen=True)
class Rig:
    model: CellModel
    chamber_degC: float
    inside_K_per_W: float
    """From the cell's core to its surface."""
    first: tuple[Step, ...]
    cycle: tuple[Step, ...]


def _curve(values: np.ndarray) -> Curve:
    return Curve(_SOC.tolist(), values.tolist())


def sodium_ion() -> Rig:
    """A 0.7 Ah NVPF/hard-carbon 18650 with two plateaus, insulated in a chamber like Damay's, cycled at 1C."""
    plateau = np.tanh((_SOC - 0.45) / 0.04)
    model = CellModel(
        capacity_Ah=0.7,
        ocv_V=_curve(3.3 + 0.6 * _SOC + 0.22 * plateau - 0.7 * np.exp(-_SOC / 0.07) + 0.13 * np.exp((_SOC - 1) / 0.02)),
        dudt_mV_per_K=_curve(-0.24 - 0.17 * plateau + 0.3 * (_SOC - 0.45) + 0.06 * np.sin(7 * _SOC)),
        series_ohm=_curve(0.05 + 0.04 * np.exp(-_SOC / 0.1)),
        rc_pairs=[RcPair(Curve.level(0.025), 30.0)],
        heat_capacity_J_per_K=50.1,
        resistance_K_per_W=61.9,
        ocv_degC=41.0,
    )
    rest = Step(0.0, 3600)
    cycle = (Step(-0.7, limit_V=2.55), rest, Step(0.7, limit_V=4.25, taper_A=0.035), rest)
    return Rig(model, chamber_degC=41.0, inside_K_per_W=3.0, first=(Step(0.0, 600),), cycle=cycle)


RIGS = {"sodium-ion": sodium_ion}
