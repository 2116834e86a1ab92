"""The two ways in which ETIS learns the heat: from a calorimeter, or from temperature through a thermal impedance."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calorbus.api import Rows, Thermal
from calorbus.api.clock import NEVER
from calorbus.physics.etis import Harmonics, divided, lag, signal_to_noise
from calorbus.physics.thermodynamics import mean_temperature_degC
from calorbus.processors.etis.heat_waves import ImpedanceTable, Period, Sensor, weighted_sum

MODEL = "thermal_model.heat_capacity_J_per_K"
_MODEL_FIELDS = ("heat_capacity_J_per_K", "resistance_K_per_W", "heat_capacity_std_J_per_K", "resistance_std_K_per_W")


class Heat(NamedTuple):
    """The heat's oscillation over one period, in W, positive when it is released."""

    cell: Harmonics
    signal_to_noise: float
    """Of what the sensor reads."""
    electrodes: Sequence[Harmonics] = ()
    relative_std: float = 0.0
    """Of the thermal impedance."""


class HeatSensors:
    """Gives each period's `Heat`, or the reason why it has none."""

    def __init__(self, fields: list[str], thermal: Thermal, table: Path | None, lags_s: list[float]) -> None:
        self.sensors = {field: Sensor(field) for field in fields}
        self.table = ImpedanceTable(table) if table else None
        self.lags_s = lags_s
        self.core_share = float(mean_temperature_degC(np.zeros(1), np.ones(1), thermal.bore_ratio)[0])
        given = {name: getattr(thermal, name) for name in _MODEL_FIELDS}
        self.models = Rows() if None in given.values() else Rows(NEVER, given)

    def add(self, field: str, rows: Rows, clock_ns: int, max_gap_ns: int) -> None:
        """Take the next rows of a sensor or of the thermal model. `clock_ns` is the cycler's latest time."""
        if field == MODEL:
            self.models = Rows.concat([self.models, rows])
        else:
            self.sensors[field].add(rows, clock_ns, max_gap_ns)

    def forget_before(self, time_ns: int) -> None:
        """Drop the rows that no period from this time on needs."""
        in_force = max(int(np.searchsorted(self.models.time_ns, time_ns)) - 1, 0)
        self.models = self.models[in_force:]
        for sensor in self.sensors.values():
            sensor.forget_before(time_ns)

    def readings(self) -> list[Rows]:
        """The rows that each sensor has kept, as `heat_W`."""
        return [Rows(each.rows.time_ns, heat_W=each.rows[field]) for field, each in self.sensors.items()]

    def measured(self, period: Period) -> Heat | str:
        """The heat from a calorimeter: the sum of its sensors."""
        parts = self._fit(period, None)
        if isinstance(parts, str):
            return parts
        cell = weighted_sum(parts, [1] * len(parts))
        return Heat(cell, signal_to_noise(cell), parts if len(parts) == 2 else ())

    def temperature(self, period: Period) -> Harmonics | str:
        """The first temperature's oscillation, in K."""
        parts = self._fit(period, np.inf)
        return parts if isinstance(parts, str) else parts[0]

    def modelled(self, period: Period) -> Heat | str:
        """The heat from temperature: its oscillation divided by the table's impedance, or by R / (1 + jωRC)."""
        frequencies_Hz = (period.frequency_Hz, 2 * period.frequency_Hz)
        if self.table:
            surface = self.temperature(period)
            if isinstance(surface, str):
                return surface
            return Heat(divided(surface, *map(self.table.at, frequencies_Hz)), signal_to_noise(surface))
        model = self.models[: np.searchsorted(self.models.time_ns, period.middle_ns, "right")]
        capacity, resistance, capacity_std, resistance_std = (
            float(model[name][-1]) if len(model) else np.nan for name in _MODEL_FIELDS
        )
        tau_s = capacity * resistance
        parts = self._fit(period, tau_s if np.isfinite(tau_s) else np.inf)
        if isinstance(parts, str):
            return parts
        heat = divided(parts[0], *(resistance * lag(f, tau_s) for f in frequencies_Hz))
        if len(parts) == 2:  # the core stores heat too, as far as it swings more than the surface
            core = weighted_sum(parts, [-self.core_share, self.core_share])
            stored = divided(core, *(1 / (2j * np.pi * f * capacity) for f in frequencies_Hz))
            heat = weighted_sum([heat, stored], [1, 1])
        storing = 2 * np.pi * period.frequency_Hz * tau_s
        relative_std = np.hypot(storing * capacity_std / capacity, resistance_std / resistance) / np.hypot(storing, 1)
        return Heat(heat, signal_to_noise(parts[0]), relative_std=float(relative_std))

    def _fit(self, period: Period, settling_s: float | None) -> list[Harmonics] | str:
        fits = [
            each.fit(period, settling_s, lag_s) for each, lag_s in zip(self.sensors.values(), self.lags_s, strict=True)
        ]
        parts = [fit for fit in fits if fit is not None]
        if len(parts) < len(fits):
            return "too few rows of heat"
        if any(not (part.first or part.noise) for part in parts):
            return "heat does not vary"
        frequencies_Hz = (period.frequency_Hz, 2 * period.frequency_Hz)
        return [
            divided(part, *(lag(each_Hz, lag_s) for each_Hz in frequencies_Hz))
            for part, lag_s in zip(parts, self.lags_s, strict=True)
        ]
