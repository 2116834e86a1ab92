"""Voltage, temperature and heat along each half-cycle."""

from collections.abc import Callable

import numpy as np

from calorbus.api import Field, Panel, Rows
from calorbus.processors.ageing.cycle_halves import BY_CURVE, CURVE_KEYS, CycleHalves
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
    cell_keys = ("capacity_Ah",)
    bins_per_capacity = 100
    inputs = (*STATE_INPUTS, "current_A", "voltage_V")
    optional = (*_MEASURED[1:], *_HEATS, "heat.mean_current_A")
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
        return self.names

    def process(self, rows: Rows) -> Rows | None:
        if "heat_W" in rows:  # beside a step, smoothing mixes it with the heat of the rest
            steady = steady_load(rows)
            heats = {name: np.where(steady, rows[name], np.nan) for name in self.names if name not in _MEASURED}
            rows = Rows(rows.time_ns, rows.columns | heats)
        return super().process(rows)

    def curves(self, halves: list[Half], followed: dict[str, Rows]) -> list[Rows | None]:
        highest_Ah = max(half["bins"]["charge_Ah"][-1] for half in halves) + self.halves.bin_Ah / 4
        curves: list[Rows | None] = []
        for half in halves:
            bins, top_Ah = half["bins"][:: half["direction"]], np.nan_to_num(half["full_Ah"], nan=highest_Ah)
            columns = {name: bins[name] for name in self.names}
            curves.append(Rows(bins.time_ns, columns | {_X.name: bins["charge_Ah"] - top_Ah}))
        return curves
