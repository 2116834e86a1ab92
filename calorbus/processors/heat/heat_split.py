"""Heat split into its irreversible and reversible parts."""

from collections.abc import Callable

import numpy as np
from pydantic import NonNegativeFloat

from calorbus import api
from calorbus.api import Field, Panel, Rows, Unavailable
from calorbus.physics.entropy_band import POLARISATION_SHARE
from calorbus.physics.smoothing import Integers, Slopes
from calorbus.physics.thermodynamics import Floats, dudt_mV_per_K
from calorbus.processors.ocv.in_force import OCV_CURVE, OcvCurves, ocv_at
from calorbus.processors.streaming.accumulators import Previous, Total, runs
from calorbus.processors.streaming.smoother import Smoother
from calorbus.processors.streaming.steady_load import WORST_DUDT_STD_MV_PER_K, steady_load

_NEGATIVE_V = 0.005
"""Losses cannot be negative. The last cycle's OCV may be this far off for no fault of the rig."""
_FAULTY_V, _FAULTY_SOC = 0.02, 0.1
"""Relaxation after a heavy load, or self-discharge, does not make them this negative for so long."""


class HeatSplit(api.Processor):
    """Irreversible heat I·(V − U), smoothed as the heat is; the reversible remainder; and the dU/dT from that.

    U is the newest curve of `ocv_curve`, so that rows need not wait for the end of their cycle.
    """

    name = "heat_split"
    version = 3
    cell_keys = ("capacity_Ah",)
    inputs = (
        *("heat.heat_W", "heat.heat_std_W", "heat.mean_current_A", "heat.cell_degC", "heat.window_s", "heat.bin_s"),
        *("state.soc", "state.charge_Ah", "state.energy_Wh", "state.direction", "state.gaps", "state.cycle"),
        *("current_A", "voltage_V"),
    )
    follows = (OCV_CURVE,)
    fields = (
        Field("irreversible_W", "I·(V − U)"),
        Field("reversible_W", "Heat minus its irreversible part"),
        Field("ocv_V", "U"),
        Field("dudt_mV_per_K", "Reversible heat divided by I·T"),
        Field("dudt_std_mV_per_K", "From the heat, and from working away from equilibrium"),
        Field("ocv_origin", "Where U comes from", kind="text"),
    )
    panels = (Panel("Irreversible and reversible heat", ["irreversible_W", "reversible_W"], page="Heat"),)

    class Settings(api.Settings):
        """How well the open-circuit voltage is known."""

        ocv_std_V: NonNegativeFloat = 0.0
        """Standard uncertainty of the OCV, to include in that of dU/dT: 3 mV adds 0.01 mV/K."""

    def choose_inputs(self, available: Callable[[str], bool]) -> None:
        if available("heat.heat_W") and not available(OCV_CURVE):
            raise Unavailable.without("ocv_curve")

    def start(self) -> None:
        self.curves = OcvCurves()
        self.previous = {name: Previous() for name in ("energy_Wh", "charge_Ah", "ocv_V")}
        self.lost_Wh, self.unknown_rows = Total(), Total()
        self.faulty_Ah, self.last_Ah, self.cycle = Total(), Previous(), 0.0
        """The charge that this cycle has moved with losses that are far below zero."""
        self.smoother = _SameWindows(1.0, self.cell.max_gap_s)

    def follow(self, field: str, rows: Rows) -> None:
        self.curves.add(rows)

    def process(self, rows: Rows) -> Rows | None:
        rows = Rows(rows.time_ns, rows.columns | self._ocv(rows))
        if not rows["bin_s"][0]:  # measured heat is not smoothed
            irreversible_W = rows["current_A"] * (rows["voltage_V"] - rows["ocv_V"])
            irreversible_W = np.where(rows["direction"] == 0, 0, irreversible_W)
            return self._split(Rows(rows.time_ns, rows.columns, irreversible_W=irreversible_W))
        self.smoother.binner.width_ns = round(rows["bin_s"][0] * 1e9)
        valid = np.isfinite(rows["window_s"])
        now = {name: rows[name][valid] for name in self.previous}
        before = {name: self.previous[name].of(values) for name, values in now.items()}
        moved_Ah = now["charge_Ah"] - before["charge_Ah"]
        stored_Wh = np.where(moved_Ah == 0, 0, moved_Ah * (now["ocv_V"] + before["ocv_V"]) / 2)
        lost_Wh = now["energy_Wh"] - before["energy_Wh"] - stored_Wh
        samples = Rows(
            rows.time_ns[valid],
            lost_Wh=self.lost_Wh.add(np.nan_to_num(lost_Wh)),
            unknown_rows=self.unknown_rows.add(np.isnan(lost_Wh)),
            window_s=rows["window_s"][valid],
        )
        return self._split(self.smoother.add(rows, valid, samples))

    def finish(self) -> Rows | None:
        return self._split(self.smoother.finish())

    def _ocv(self, rows: Rows) -> dict[str, np.ndarray]:
        ocv_V, origin = np.full(len(rows), np.nan), np.full(len(rows), "", dtype=object)
        for start, stop in self.curves.changes(rows.time_ns):
            if len(curve := self.curves.at(int(rows.time_ns[start]))):
                places = (rows[name][start:stop] for name in ("charge_Ah", "soc", "gaps"))
                ocv_V[start:stop], origin[start:stop] = ocv_at(curve, *places), curve["origin"][0]
        return {"ocv_V": ocv_V, "ocv_origin": origin}

    def _without_negative(self, rows: Rows) -> Floats:
        """Irreversible heat that is clearly negative shows a wrong U. It is withheld, and reported if it lasts."""
        current_A = np.fmax(np.abs(rows["current_A"]), np.abs(rows["mean_current_A"]))
        loss_V = rows["irreversible_W"] / np.where(np.abs(rows["direction"]) == 1, current_A, np.nan)
        moved_Ah = np.nan_to_num(np.abs(rows["charge_Ah"] - self.last_Ah.of(rows["charge_Ah"])))
        cycle = np.nan_to_num(rows["cycle"])
        for start, stop in runs(cycle):
            if cycle[start] != self.cycle:
                self.cycle, self.faulty_Ah.value = float(cycle[start]), 0.0
            faulty_Ah = self.faulty_Ah.add(np.where(loss_V[start:stop] < -_FAULTY_V, moved_Ah[start:stop], 0))
            too_long = start + np.flatnonzero(faulty_Ah > _FAULTY_SOC * (self.cell.capacity_Ah or np.nan))
            if len(too_long):
                self.event(
                    "warning",
                    f"Irreversible heat comes out negative in cycle {self.cycle:.0f}, so the split is withheld there: "
                    "the voltage is on the wrong side of the OCV. Check the cell's `ocv` table, capacity_Ah and "
                    "initial_soc, and the sign of the current.",
                    time_ns=int(rows.time_ns[too_long[0]]),
                    code="negative_irreversible_heat",
                    once="negative",
                )
        return np.where(loss_V < -_NEGATIVE_V, np.nan, rows["irreversible_W"])

    def _split(self, rows: Rows) -> Rows | None:
        if not len(rows):
            return None
        irreversible_W = self._without_negative(rows)
        reversible_W = rows["heat_W"] - irreversible_W
        current_A = np.where(steady_load(rows), rows["mean_current_A"], np.nan)
        ocv_std_V = np.hypot(self.settings.ocv_std_V, POLARISATION_SHARE * (rows["voltage_V"] - rows["ocv_V"]))
        std_W = np.hypot(rows["heat_std_W"], current_A * ocv_std_V)
        dudt, std = (dudt_mV_per_K(heat_W, current_A, rows["cell_degC"]) for heat_W in (reversible_W, std_W))
        known = np.isfinite(dudt) & (np.abs(std) <= WORST_DUDT_STD_MV_PER_K)
        return Rows(
            rows.time_ns,
            {name: rows[name] for name in ("ocv_V", "ocv_origin")},
            irreversible_W=irreversible_W,
            reversible_W=reversible_W,
            dudt_mV_per_K=np.where(known, dudt, np.nan),
            dudt_std_mV_per_K=np.where(known, np.abs(std), np.nan),
        )


class _SameWindows(Smoother):
    """Smooths the lost energy through the very windows that the heat went through."""

    results = ("irreversible_W",)

    def widest_windows_s(self) -> Floats:
        return self.points["window_s"][self.next_point :]

    def evaluate(self, centres: Integers) -> dict[str, Floats]:
        slopes = Slopes(self.points.time_ns, centres, self.points["window_s"][centres])
        complete = slopes.of(self.points["unknown_rows"]) == 0
        return {"irreversible_W": np.where(complete, 3600 * slopes.of(self.points["lost_Wh"]), np.nan)}
