"""The enthalpy potential."""

import numpy as np

from calorbus import api
from calorbus.api import Field, Panel, Rows
from calorbus.physics.thermodynamics import enthalpy_potential_V
from calorbus.processors.streaming.steady_load import WORST_DUDT_STD_MV_PER_K, steady_load

_WORST_STD_V = WORST_DUDT_STD_MV_PER_K / 1000 * 300


class Enthalpy(api.Processor):
    """The enthalpy potential V − Q/I, for each row of heat. NaN at rest, at steps, and where heat is too uncertain."""

    name = "enthalpy"
    cell_keys = ()
    inputs = (
        *("heat.heat_W", "heat.heat_std_W", "heat.mean_current_A", "current_A", "voltage_V"),
        *("state.direction", "state.soc", "state.cycle", "state.step_kind"),
    )
    fields = (
        Field("enthalpy_potential_V", "V − Q/I, which is U − T·dU/dT"),
        Field("enthalpy_potential_std_V"),
        Field("soc"),
        Field("cycle", "0 where the cycler has no rows", kind="int"),
        Field("step_kind", kind="text"),
    )
    panels = (
        Panel(
            "Enthalpy potential",
            ["enthalpy_potential_V"],
            x="soc",
            curves_by=["cycle", "step_kind"],
            page="Thermodynamics",
            note="V − Q/I is free of overpotential, so charge and discharge should coincide.",
        ),
    )

    def process(self, rows: Rows) -> Rows:
        current_A = np.where(steady_load(rows), rows["mean_current_A"], np.nan)
        std_V = rows["heat_std_W"] / np.abs(current_A)
        known = std_V <= _WORST_STD_V
        return Rows(
            rows.time_ns,
            enthalpy_potential_V=np.where(
                known, enthalpy_potential_V(rows["voltage_V"], rows["heat_W"], current_A), np.nan
            ),
            enthalpy_potential_std_V=np.where(known, std_V, np.nan),
            soc=rows["soc"],
            cycle=np.nan_to_num(rows["cycle"]),
            step_kind=rows["step_kind"],
        )
