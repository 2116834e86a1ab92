"""Heat split into its irreversible and reversible parts."""

from collections.abc import Callable

import numpy as np
from pydantic import NonNegativeFloat

from calorbus import api
from calorbus.api import Field, Panel, Rows, Unavailable
from calorbus.physics.entropy_band import POLARISATION_SHARE
from calorbus.physics.smoothing import Integers, Slopes
from calorbus.physics.thermodynamics import Floats, dudt_mV_per_K
from calorbus.processors.streaming.accumulators import Previous, Total, runs
from calorbus.processors.streaming.smoother import Smoother
from calorbus.processors.streaming.steady_load import WORST_DUDT_STD_MV_PER_K, steady_load

_CURVE = "ocv_curve.ocv_V"
_BEYOND_CURVE_SOC = 0.01


class HeatSplit(api.Processor):
    """Irreversible heat I·(V − U), smoothed as the heat is; the reversible remainder; and the dU/dT from that."""

    name = "heat_split"
    version = 2
    cell_keys = ("capacity_Ah",)
    inputs = (
        *("heat.heat_W", "heat.heat_std_W", "heat.mean_current_A", "heat.cell_degC", "heat.window_s", "heat.bin_s"),
        *("state.soc", "state.charge_Ah", "state.energy_Wh", "state.direction", "state.gaps", "current_A", "voltage_V"),
    )
    follows = (_CURVE,)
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
        if available("heat.heat_W") and not available(_CURVE):
            raise Unavailable.without("ocv_curve")

    def start(self) -> None:
        self.curves = Rows()
        self.previous = {name: Previous() for name in ("energy_Wh", "charge_Ah", "ocv_V")}
        self.lost_Wh, self.unknown_rows = Total(), Total()
        self.smoother = _SameWindows(1.0, self.cell.max_gap_s)

    def follow(self, field: str, rows: Rows) -> None:
        self.curves = Rows.concat([self.curves, rows])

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
        columns = {"ocv_V": ocv_V, "ocv_origin": origin}
        if not len(self.curves):
            return columns
        from scipy.interpolate import PchipInterpolator

        spans = runs(self.curves.time_ns, self.curves["cycle"], self.curves["origin"])
        curves = [self.curves[start:stop] for start, stop in spans]
        in_force = np.searchsorted([curve.time_ns[0] for curve in curves], rows.time_ns, "right") - 1
        for start, stop in runs(in_force):
            if in_force[start] >= 0:
                curve = curves[in_force[start]]
                soc = self._soc_on(curve, rows[start:stop])
                near = np.abs(soc - np.clip(soc, *curve["soc"][[0, -1]])) <= _BEYOND_CURVE_SOC
                ocv_V[start:stop] = np.where(near, PchipInterpolator(curve["soc"], curve["ocv_V"])(soc), np.nan)
                origin[start:stop] = curve["origin"][0]
        self.curves = Rows.concat(curves[max(in_force[-1], 0) :])
        return columns

    def _soc_on(self, curve: Rows, rows: Rows) -> Floats:
        """A first curve also serves earlier rows, whose soc may be unknown, or counted from another full charge."""
        earlier = (rows.time_ns / 1e9 <= curve["measured_until_s"][0]) & (rows["gaps"] == curve["gaps"][0])
        by_charge = curve["soc"][0] + (rows["charge_Ah"] - curve["charge_Ah"][0]) / (self.cell.capacity_Ah or np.nan)
        return np.where(earlier, by_charge, rows["soc"])

    def _split(self, rows: Rows) -> Rows | None:
        if not len(rows):
            return None
        reversible_W = rows["heat_W"] - rows["irreversible_W"]
        current_A = np.where(steady_load(rows), rows["mean_current_A"], np.nan)
        ocv_std_V = np.hypot(self.settings.ocv_std_V, POLARISATION_SHARE * (rows["voltage_V"] - rows["ocv_V"]))
        std_W = np.hypot(rows["heat_std_W"], current_A * ocv_std_V)
        dudt, std = (dudt_mV_per_K(heat_W, current_A, rows["cell_degC"]) for heat_W in (reversible_W, std_W))
        known = np.isfinite(dudt) & (np.abs(std) <= WORST_DUDT_STD_MV_PER_K)
        return Rows(
            rows.time_ns,
            {name: rows[name] for name in ("irreversible_W", "ocv_V", "ocv_origin")},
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
