"""The heat rate: measured, or from temperatures through the thermal model."""

from collections.abc import Callable

import numpy as np
from pydantic import PositiveFloat

from calorbus import api
from calorbus.api import Field, Panel, Rows, Thermal, Unavailable
from calorbus.physics.smoothing import NOISE_FIRST, trailing_noise
from calorbus.physics.thermodynamics import heat_rate_W
from calorbus.processors.heat.temperature_slopes import TemperatureSlopes
from calorbus.processors.streaming.accumulators import copy_from
from calorbus.processors.streaming.smoother import KEPT_POINTS
from calorbus.processors.streaming.temperatures import Temperatures, temperature_inputs

_ELECTRODES = ("positive_heat_W", "negative_heat_W")
_MODEL = "thermal_model.heat_capacity_J_per_K"
_MODEL_FIELDS = (
    *("heat_capacity_J_per_K", "heat_capacity_std_J_per_K", "resistance_K_per_W", "resistance_std_K_per_W"),
    *("offset_std_K", "correlation", "unexplained_W", "misfit_share"),
)


def is_heat_measured(thermal: Thermal, available: Callable[[str], bool]) -> bool:
    """Whether a cell's heat comes from a calorimeter, and not from its temperature."""
    has_calorimeter = available("measured_heat_W") or all(map(available, _ELECTRODES))
    return thermal.method in ("auto", "measured") and has_calorimeter


def calorimeter_fields(available: Callable[[str], bool]) -> list[str]:
    """The fields whose sum is the measured heat."""
    return ["measured_heat_W"] if available("measured_heat_W") else list(_ELECTRODES)


class Heat(api.Processor):
    """The heat that the cell releases, for each row of its temperature or its calorimeter."""

    name = "heat"
    version = 2
    cell_keys = ("thermal",)
    fields = (
        Field("heat_W", "Heat released"),
        Field("heat_std_W", "Standard uncertainty: noise, smoothing, calibration, the chamber's movements and misfit"),
        Field("heat_noise_W", "The part of that which averages out"),
        Field("mean_current_A", "Current, smoothed as the heat is"),
        Field("cell_degC", "The cell's mean temperature"),
        Field("window_s", "Width of the smoothing; 0 for measured heat"),
        Field("bin_s", "Rows are averaged over this time before that; 0 for measured heat"),
    )
    panels = (Panel("Heat rate", ["heat_W"], std="heat_std_W", page="Heat"),)

    class Settings(api.Settings):
        """How much the temperature is smoothed."""

        window_s: PositiveFloat | None = None
        """Width of the regression for dT/dt. By default it suits the noise, and narrows where heat changes fast."""

    def choose_inputs(self, available: Callable[[str], bool]) -> None:
        self.is_measured = is_heat_measured(self.cell.thermal, available)
        if self.is_measured:
            temperatures = list(filter(available, ("surface_degC", "internal_degC", "ambient_degC")))
            self.inputs, self.optional = calorimeter_fields(available), ["current_A", *temperatures[:1]]
        elif self.cell.thermal.method == "measured":
            raise Unavailable("It needs measured_heat_W, or both positive_heat_W and negative_heat_W.")
        else:
            self.inputs, self.optional = temperature_inputs(self.cell.thermal, available), ["state.charge_Ah"]
            self.follows = [_MODEL]
            if not available(_MODEL):
                raise Unavailable.without("thermal_model")

    def start(self) -> None:
        self.temperatures = Temperatures(self.cell.thermal)
        self.slopes = TemperatureSlopes(self.settings.window_s, self.cell.max_gap_s)
        self.models, self.held, self.history = Rows(), Rows(), Rows()
        self.forgotten_rows = 0

    def follow(self, field: str, rows: Rows) -> None:
        self.models = Rows.concat([self.models, rows])

    def process(self, rows: Rows) -> Rows | None:
        if self.is_measured:
            self.held = Rows.concat([self.held, rows])
            shows_noise = self.forgotten_rows or len(self.history) + len(self.held) >= NOISE_FIRST
            return self._measured() if shows_noise else None
        valid, samples = self.temperatures.of(rows)
        charge_Ah = rows["charge_Ah"] if "charge_Ah" in rows else np.full(len(rows), np.nan)
        samples.columns["charge_Ah"] = charge_Ah[valid]
        return self._modelled(self.slopes.add(Rows(rows.time_ns), valid, samples))

    def finish(self) -> Rows | None:
        return self._measured() if self.is_measured else self._modelled(self.slopes.finish())

    def _measured(self) -> Rows | None:
        rows, self.held = self.held, Rows()
        if not len(rows):
            return None
        heat_W = sum(rows[name] for name in self.inputs)
        seen = Rows.concat([self.history, Rows(rows.time_ns, heat_W=heat_W)])
        noise_W, _ = trailing_noise(seen.time_ns, seen["heat_W"], self.forgotten_rows, len(self.history))
        noise_W = np.where(np.isfinite(heat_W), noise_W, np.nan)
        self.history = copy_from(seen, len(seen) - KEPT_POINTS)
        self.forgotten_rows += len(seen) - len(self.history)
        given_degC = self.cell.thermal.equilibrium_degC
        return Rows(
            rows.time_ns,
            heat_W=heat_W,
            heat_std_W=noise_W,
            heat_noise_W=noise_W,
            mean_current_A=rows.columns.get("current_A", np.nan),
            cell_degC=rows.columns.get(self.optional[-1]) if len(self.optional) > 1 else given_degC,
            window_s=np.where(np.isfinite(heat_W), 0.0, np.nan),
            bin_s=0.0,
        )

    def _modelled(self, rows: Rows) -> Rows | None:
        if not len(rows):
            return None
        plain = {name: rows[name] for name in ("mean_current_A", "cell_degC", "window_s")}
        plain["bin_s"] = np.full(len(rows), self.slopes.binner.width_ns / 1e9)
        in_force = np.searchsorted(self.models.time_ns, rows.time_ns, "right") - 1
        if in_force[-1] < 0:
            return Rows(rows.time_ns, plain)
        baseline = "ambient_offset_K" if "ambient_degC" in self.inputs else "equilibrium_degC"
        is_one_model = in_force[0] == in_force[-1]  # then its values need no copy for each row
        chosen = in_force[:1] if is_one_model else in_force
        model = {name: self.models[name][chosen] for name in (baseline, *_MODEL_FIELDS)}
        self.models = self.models[in_force[-1] :]
        capacity = np.where(in_force >= 0, model["heat_capacity_J_per_K"], np.nan)
        resistance = model["resistance_K_per_W"]
        excess_K = rows["excess_K"] - model[baseline]
        noise_W = np.hypot(capacity * rows["warming_noise_K_per_s"], rows["excess_noise_K"] / resistance)
        smoothing_W = heat_rate_W(rows["warming_bias_K_per_s"], rows["excess_bias_K"], capacity, resistance)
        from_capacity = rows["warming_K_per_s"] * model["heat_capacity_std_J_per_K"]
        from_resistance = -excess_K * model["resistance_std_K_per_W"] / resistance**2
        calibration_W2 = from_capacity**2 + from_resistance**2 + (model["offset_std_K"] / resistance) ** 2
        calibration_W2 += 2 * model["correlation"] * from_capacity * from_resistance
        heat_W = heat_rate_W(rows["warming_K_per_s"], excess_K, capacity, resistance)
        misfit_W2 = model["unexplained_W"] ** 2 + (model["misfit_share"] * heat_W) ** 2
        std_W = np.sqrt(noise_W**2 + smoothing_W**2 + calibration_W2 + misfit_W2)
        heat_W = np.where(np.isfinite(std_W), heat_W, np.nan)  # a few lone rows do not show their noise
        return Rows(rows.time_ns, plain, heat_W=heat_W, heat_std_W=std_W, heat_noise_W=noise_W)
