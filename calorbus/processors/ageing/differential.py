"""dQ/dV, dQ/dU and dQ/dU_H for each half-cycle."""

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from calorbus import api
from calorbus.api import Field, Panel, Rows
from calorbus.physics.differential import charge_per_volt
from calorbus.physics.interpolation import pchip
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.ageing.cycle_halves import BY_CURVE, CURVE_KEYS, CYCLES, CycleHalves
from calorbus.processors.ocv.in_force import OCV_CURVE, newest_curve
from calorbus.processors.streaming.halves import STATE_INPUTS, Half

CURVES = {"dQ/dV": "dqdv_Ah_per_V", "dQ/dU": "dqdu_Ah_per_V", "dQ/dU_H": "dqduh_Ah_per_V"}
_GITT, _ENTHALPY = "gitt.ocv_V", "enthalpy_potential_V"
_BINS_PER_CAPACITY, _MOST_POINTS, _LEAST_POINTS = 500, 400, 8
_HOLD_BAND_V, _HOLD_SHARE, _UNSTEADY_SHARE, _LEAST_COVERAGE = 0.04, 0.97, 0.03, 0.8
_COARSE_SOC = 0.008
_ENTHALPY_STD, _SMOOTHING_STDS = "enthalpy_potential_std_V", 3
"""Any less smoothing than this, and the noise in U_H makes peaks of its own."""
_NOTES = {
    "dQ/dV": "Charge is above the axis, discharge below. Overpotential shifts the peaks; voltage holds are left out.",
    "dQ/dU": "From the open-circuit voltage. A curve that stands for both directions is drawn as a charge.",
    "dQ/dU_H": "The enthalpy potential is free of overpotential, so its peaks stay sharp at high rates.",
}


class Differential(CycleHalves):
    """Charge per volt of voltage, open-circuit voltage and enthalpy potential, stamped with the end of the cycle."""

    name = "differential"
    version = 2
    cell_keys = ("capacity_Ah",)
    bins_per_capacity = _BINS_PER_CAPACITY
    inputs = (*STATE_INPUTS, "current_A", "voltage_V")
    optional = (f"enthalpy.{_ENTHALPY}", f"enthalpy.{_ENTHALPY_STD}")
    follows = (CYCLES, OCV_CURVE, _GITT)
    fields = (
        *CURVE_KEYS,
        Field("potential_V", "V, U or U_H"),
        *(Field(name, f"{curve}; negative on discharge") for curve, name in CURVES.items()),
    )
    panels = tuple(
        Panel(curve, [name], x="potential_V", curves_by=BY_CURVE, page="Ageing", note=_NOTES[curve])
        for curve, name in CURVES.items()
    )

    class Settings(api.Settings):
        """The curves' spacing and smoothing."""

        step_V: PositiveFloat = 0.01
        """Spacing of a curve's points. It is widened if a curve would have more than 400."""
        smoothing_V: NonNegativeFloat = 0.008
        """Standard deviation of the Gaussian that smooths the curves; at least half a step is used."""

    def gathered(self) -> list[str]:
        return ["current_A", "voltage_V", _ENTHALPY, _ENTHALPY_STD]

    def process(self, rows: Rows) -> Rows | None:
        unknown = dict.fromkeys((_ENTHALPY, _ENTHALPY_STD), np.nan)
        return super().process(rows if _ENTHALPY in rows else Rows(rows.time_ns, rows.columns | unknown))

    def curves(self, halves: list[Half], followed: dict[str, Rows]) -> list[Rows | None]:
        ocv, pulses = newest_curve(followed[OCV_CURVE]), followed[_GITT]
        paths = []
        for half in halves:
            own = pulses
            if len(pulses):
                own = pulses[(pulses["cycle"] == self.cycle) & (pulses["direction"] == half["direction"])]
            bins = half["bins"][:: half["direction"]]
            paths.append(self._measured_paths(bins, pulsed=len(own) >= _LEAST_POINTS) | self._ocv_path(own))
        if len(ocv) and not any("dQ/dU" in found for found in paths):
            if ocv["cycle"][0]:  # in a voltage hold, a cycle's own curve has the current's slope and not the cell's
                steady = [found["dQ/dV"][0] for found in paths if "dQ/dV" in found]
                low_Ah = max(map(np.min, steady), default=np.inf)
                high_Ah = min(map(np.max, steady), default=-np.inf)
                ocv = ocv[(ocv["charge_Ah"] >= low_Ah) & (ocv["charge_Ah"] <= high_Ah)]
            charge_half = int(np.argmax([half["direction"] for half in halves]))
            paths[charge_half] |= self._ocv_path(ocv)
        return list(map(self._differentiate, halves, paths))

    def _measured_paths(self, bins: Rows, *, pulsed: bool) -> dict[str, tuple[Floats, Floats]]:
        """Charge and potential along the half-cycle, for each curve that they can give."""
        charge_Ah, voltage_V, current_A = bins["charge_Ah"], bins["voltage_V"], np.abs(bins["current_A"])
        paths = {}
        is_steady = not pulsed and _middle(np.abs(np.diff(current_A))) <= _UNSTEADY_SHARE * _middle(current_A)
        if is_steady:
            near_end = np.abs(voltage_V - _middle(voltage_V[-5:])) <= _HOLD_BAND_V
            entered = int(near_end.argmax())
            tapering = (near_end & (current_A < _HOLD_SHARE * current_A[entered])).nonzero()[0]
            is_hold = len(tapering) and current_A[-1] < 0.8 * current_A[entered]
            held_from = max(int(tapering[0]) - 1, 0) if is_hold else len(bins)
            paths["dQ/dV"] = (charge_Ah[:held_from], voltage_V[:held_from])
        if np.isfinite(bins[_ENTHALPY]).mean() >= _LEAST_COVERAGE:
            paths["dQ/dU_H"] = (charge_Ah, bins[_ENTHALPY])
        return {curve: path for curve, path in paths.items() if len(path[0]) >= _LEAST_POINTS}

    def _ocv_path(self, points: Rows) -> dict[str, tuple[Floats, Floats]]:
        if len(points):
            points = points[np.isfinite(points["soc"] + points["ocv_V"])]
        if len(points) < _LEAST_POINTS:
            return {}
        soc, first = np.unique(points["soc"], return_index=True)
        ocv_V = points["ocv_V"][first]
        if len(soc) > 2 and np.diff(soc).max() > _COARSE_SOC:  # straight lines between them would give a staircase
            fine = np.linspace(soc[0], soc[-1], _BINS_PER_CAPACITY)
            soc, ocv_V = fine, pchip(soc, ocv_V, fine)
        return {"dQ/dU": (soc * self.capacity_Ah, ocv_V)}

    def _differentiate(self, half: Half, paths: dict[str, tuple[Floats, Floats]]) -> Rows | None:
        if not paths:
            return None
        potentials_V = np.concatenate([potential_V for _, potential_V in paths.values()])
        low_V, high_V = np.nanmin(potentials_V), np.nanmax(potentials_V)
        step_V = self.settings.step_V * max(np.ceil((high_V - low_V) / self.settings.step_V / _MOST_POINTS), 1)
        grid_V = np.round(np.arange(np.floor(low_V / step_V), np.floor(high_V / step_V) + 2) * step_V, 9)
        smoothing_V = dict.fromkeys(paths, self.settings.smoothing_V)
        if "dQ/dU_H" in paths:
            std_V = _middle(np.nan_to_num(half["bins"][_ENTHALPY_STD]))
            smoothing_V["dQ/dU_H"] = max(self.settings.smoothing_V, _SMOOTHING_STDS * std_V)
        values = {
            CURVES[curve]: half["direction"] * charge_per_volt(*path, grid_V, smoothing_V[curve])
            for curve, path in paths.items()
        }
        curves = Rows(np.zeros(len(grid_V)), dict.fromkeys(CURVES.values(), np.nan) | values, potential_V=grid_V)
        return curves[np.flatnonzero(np.isfinite(list(values.values())).any(axis=0))]


def _middle(values: Floats) -> float:
    """A median that is ten times quicker than numpy's on short arrays."""
    return float(np.sort(values)[len(values) // 2])
