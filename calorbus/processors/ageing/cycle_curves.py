"""Voltage, temperature and heat along each half-cycle."""

from collections.abc import Callable

import numpy as np

from calorbus.api import Field, Panel, Rows
from calorbus.processors.ageing.cycle_halves import BY_CURVE, CURVE_KEYS, CYCLES, CycleHalves
from calorbus.processors.ocv.in_force import OCV_CURVE, newest_curve, own_ocv_V
from calorbus.processors.streaming.halves import STATE_INPUTS, Half
from calorbus.processors.streaming.steady_load import steady_load

_CURVES = {
    "voltage_V": "Voltage",
    "surface_degC": "Surface temperature",
    "internal_degC": "Internal temperature",
    "heat_W": "Heat",
    "reversible_W": "Reversible heat",
    "irreversible_W": "Irreversible heat",
}
_MEASURED = ("voltage_V", "surface_degC", "internal_degC")
_HEATS = ("heat.heat_W", "heat_split.reversible_W", "heat_split.irreversible_W")
_X = Field("from_end_of_charge_Ah", "0 at the full charge or, without one, at the top of the cycle; negative below it")


class CycleCurves(CycleHalves):
    """Means under load over each 1 % of the capacity, aligned at the end of charge. Missing signals are left out."""

    name = "cycle_curves"
    version = 2
    cell_keys = ("capacity_Ah",)
    bins_per_capacity = 100
    inputs = (*STATE_INPUTS, "current_A", "voltage_V")
    optional = (*_MEASURED[1:], *_HEATS, "heat.mean_current_A", "heat_split.ocv_V")
    follows = (CYCLES, OCV_CURVE)
    fields: tuple[Field, ...] = (*CURVE_KEYS, _X, *(Field(name, title) for name, title in _CURVES.items()))
    panels = tuple(
        Panel(f"{title} by cycle", [name], x=_X.name, curves_by=BY_CURVE, page="Ageing")
        for name, title in _CURVES.items()
    )

    def choose_inputs(self, available: Callable[[str], bool]) -> None:
        super().choose_inputs(available)
        self.names = [name.rpartition(".")[2] for name in (*_MEASURED, *_HEATS) if available(name)]
        self.fields = tuple(field for field in self.fields if field.name in self.names or field.name not in _CURVES)

    def gathered(self) -> list[str]:
        return [*self.names, "mean_current_A", "ocv_V"] if "reversible_W" in self.names else self.names

    def process(self, rows: Rows) -> Rows | None:
        if "heat_W" in rows:  # beside a step, smoothing mixes it with the heat of the rest
            steady = steady_load(rows)
            heats = {name: np.where(steady, rows[name], np.nan) for name in self.gathered() if name not in _MEASURED}
            rows = Rows(rows.time_ns, rows.columns | heats)
        return super().process(rows)

    def curves(self, halves: list[Half], followed: dict[str, Rows]) -> list[Rows | None]:
        highest_Ah = max(half["bins"]["charge_Ah"][-1] for half in halves) + self.halves.bin_Ah / 4
        curves: list[Rows | None] = []
        for half in halves:
            half = self._with_own_ocv(half, newest_curve(followed[OCV_CURVE]))
            bins, top_Ah = half["bins"][:: half["direction"]], np.nan_to_num(half["full_Ah"], nan=highest_Ah)
            columns = {name: bins[name] for name in self.names}
            curves.append(Rows(bins.time_ns, columns | {_X.name: bins["charge_Ah"] - top_Ah}))
        return curves

    def _with_own_ocv(self, half: Half, curve: Rows) -> Half:
        """Moves the split from the OCV that its rows had, the last cycle's, to this cycle's own."""
        bins = half["bins"]
        if "reversible_W" not in bins:
            return half
        moved_W = np.nan_to_num(bins["mean_current_A"] * (own_ocv_V(curve, half, self.capacity_Ah) - bins["ocv_V"]))
        split = {"reversible_W": bins["reversible_W"] + moved_W, "irreversible_W": bins["irreversible_W"] - moved_W}
        return half | {"bins": Rows(bins.time_ns, bins.columns | split)}
