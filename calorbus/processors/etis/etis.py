"""Electrothermal impedance spectroscopy: a row for each period of a sinusoidal current."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from calorbus import api
from calorbus.api import Field, FilePath, Panel, Rows, Unavailable
from calorbus.physics import etis
from calorbus.physics.thermodynamics import ZERO_DEGC_K, entropy_J_per_mol_K
from calorbus.processors.etis.etis_heat import MODEL, Heat, HeatSensors
from calorbus.processors.etis.heat_waves import Period
from calorbus.processors.etis.periods import Cut, Periods
from calorbus.processors.etis.timing_check import REACH_NS, Sensors, TimingCheck
from calorbus.processors.streaming.steady_load import WORST_DUDT_STD_MV_PER_K
from calorbus.processors.streaming.temperatures import temperature_inputs

Row = dict[str, Any]
_ELECTRODES = ("positive", "negative")
_DISTURBED, _NOISE_PERIODS, _HARMLESS_MV_PER_K = 4.0, 15, 0.002
"""A period is disturbed at this many times the usual noise of that many periods, unless its error is harmless."""
_LAG = "sensor_time_constant_s"
_STANDING = ("etis_timing", "etis_heat_mismatch")


class Etis(api.Processor):
    """OCV, impedance and dU/dT for each period of a sinusoidal current, stamped with the period's middle.

    It switches itself on where heat is measured. To work from temperature it needs its table.
    """

    name = "etis"
    version = 2
    cell_keys = ("capacity_Ah", "active_mass_g", "thermal")
    per_sample = False
    inputs = ("current_A", "voltage_V", "state.soc", "state.charge_Ah", "state.cycle")
    fields = (
        Field("cycle", kind="int"),
        Field("soc"),
        Field("charge_Ah", "Net charge since the cell's first row"),
        Field("x", "Composition, as in Li_xMA"),
        Field("ocv_V", "Mean voltage, minus the offset current's drop"),
        Field("dudt_mV_per_K", "Entropic coefficient"),
        Field("dudt_std_mV_per_K", "From noise, and from errors of timing or gain that the heat does not exclude"),
        Field("uncorrected_dudt_mV_per_K", "With the offset current's Joule heat left in"),
        Field("entropy_J_per_mol_K", "F·dU/dT"),
        Field("positive_entropy_J_per_mol_K", "The positive electrode's share of it"),
        Field("positive_entropy_std_J_per_mol_K"),
        Field("negative_entropy_J_per_mol_K", "The negative electrode's share of it"),
        Field("negative_entropy_std_J_per_mol_K"),
        Field("impedance_ohm", "|V(f)/I(f)|"),
        Field("impedance_phase_deg"),
        Field("resistance_ohm", "From the heat at 2f"),
        Field("thermal_impedance_K_per_W", "From a run at known_dudt_mV_per_K"),
        Field("thermal_phase_deg"),
        Field("signal_to_noise", "RMS of the sensor's oscillation divided by that of its noise"),
        Field("frequency_Hz"),
        Field("offset_A", "I0"),
        Field("amplitude_A", "I1"),
        Field("flag", "Why the period has no dU/dT; otherwise empty", kind="text"),
    )
    panels = (
        Panel("ETIS: entropic coefficient", ["dudt_mV_per_K"], std="dudt_std_mV_per_K", page="ETIS"),
        Panel("ETIS: open-circuit voltage", ["ocv_V"], page="ETIS"),
        Panel("ETIS: partial entropies", [f"{side}_entropy_J_per_mol_K" for side in _ELECTRODES], page="ETIS"),
        Panel(
            "ETIS: impedance",
            ["impedance_ohm", "resistance_ohm"],
            page="ETIS",
            note="Impedance is electrical; resistance comes from the heat at 2f. They part where the OCV is steep.",
        ),
        Panel("ETIS: impedance phase", ["impedance_phase_deg"], page="ETIS"),
        Panel("ETIS: signal to noise", ["signal_to_noise"], page="ETIS"),
    )

    class Settings(api.Settings):
        """The current's frequency, how heat is found, and the material's composition."""

        frequency_Hz: PositiveFloat | None = None
        """The current's frequency. By default it is detected, which needs a current that passes through zero."""
        dc_resistance_ohm: NonNegativeFloat | None = None
        """R_dc in U = mean V − I0·R_dc. By default, the real part of each period's impedance."""
        sensor_time_constant_s: NonNegativeFloat = 0.0
        """The first-order lag of the heat or temperature sensor, to be divided out. A warning gives the right one."""
        positive_sensor_time_constant_s: NonNegativeFloat | None = None
        """The same for the sensor of `positive_heat_W` alone."""
        negative_sensor_time_constant_s: NonNegativeFloat | None = None
        """The same for the sensor of `negative_heat_W` alone."""
        thermal_impedance: FilePath | None = None
        """In place of C and R: a table of `frequency_Hz`, `thermal_impedance_K_per_W` and `thermal_phase_deg`."""
        known_dudt_mV_per_K: float | None = None
        """Makes the run a calibration at this dU/dT: its rows give the thermal impedance, for that table."""
        theoretical_x: PositiveFloat | None = None
        """The composition at the theoretical capacity. With that and the cell's active_mass_g, it gives `x`."""
        theoretical_capacity_mAh_per_g: PositiveFloat | None = None
        """Of the active material."""
        initial_x: float = 0.0
        """The composition at the cell's first row."""

        @model_validator(mode="after")
        def _both_or_neither(self) -> "Etis.Settings":
            if (self.theoretical_x is None) != (self.theoretical_capacity_mAh_per_g is None):
                raise ValueError("composition needs both theoretical_x and theoretical_capacity_mAh_per_g")
            return self

    def choose_inputs(self, available: Callable[[str], bool]) -> None:
        settings, thermal = self.settings, self.cell.thermal
        self.optional = [name for name in ("surface_degC", "internal_degC", "ambient_degC") if available(name)][:1]
        electrodes = [f"{side}_heat_W" for side in _ELECTRODES]
        measured = electrodes if all(map(available, electrodes)) else list(filter(available, ["measured_heat_W"]))
        one_sensor = settings.thermal_impedance is not None or settings.known_dudt_mV_per_K is not None
        by_temperature = one_sensor or thermal.method in ("fibre", "one_node")
        self.is_measured = bool(measured) and not by_temperature
        if self.is_measured:
            self.follows = self.sensor_fields = measured
            return
        if not self.asked_for:
            raise Unavailable("It needs measured heat, or a table [processors.etis] to work from temperature.")
        temperatures = [name for name in temperature_inputs(thermal, available) if name != "ambient_degC"]
        self.follows = self.sensor_fields = temperatures[:1] if one_sensor else temperatures
        if not (one_sensor or (thermal.heat_capacity_J_per_K and thermal.resistance_K_per_W)):
            self.follows = [*temperatures, MODEL]

    def start(self) -> None:
        settings = self.settings
        self.periods = Periods(settings.frequency_Hz, self.cell.max_gap_s)
        sensors = self._timing_as_set()
        lags_s = list(sensors.lags_s) * (len(self.sensor_fields) // len(sensors.lags_s))
        self.sensors = HeatSensors(self.sensor_fields, self.cell.thermal, settings.thermal_impedance, lags_s)
        self.timing = TimingCheck(sensors)
        self.held: list[Row] = []
        """Rows that wait for the first review of the timing."""
        self.clock_ns = self.cycle = 0
        self.noises: list[float] = []
        self.found = False

    def _timing_as_set(self) -> Sensors:
        """One entry for each electrode's sensor, or else one for the whole cell."""
        settings, has_electrodes = self.settings, self.is_measured and len(self.sensor_fields) == 2
        keys = [f"{side}_sensor_time_constant_s" for side in _ELECTRODES] if has_electrodes else [_LAG]
        shared_s = settings.sensor_time_constant_s
        uses_given_model = not self.is_measured and MODEL not in self.follows and not settings.thermal_impedance
        if uses_given_model and not shared_s and settings.known_dudt_mV_per_K is None:
            shared_s = self.cell.thermal.sensor_lag_s
        lags_s = [getattr(settings, key) if key != _LAG else None for key in keys]
        sources = [self.origins.get(field, "") for field in self.sensor_fields[: len(keys)]]
        loggers = ["" if source == self.origins.get("current_A", "") else source for source in sources]
        return Sensors([shared_s if lag_s is None else lag_s for lag_s in lags_s], keys, loggers)

    def follow(self, field: str, rows: Rows) -> None:
        self.sensors.add(field, rows, self.clock_ns, self.periods.max_gap_ns)

    def process(self, rows: Rows) -> Rows | None:
        self.clock_ns = int(rows.time_ns[-1])
        is_known = np.isfinite(rows["current_A"] + rows["voltage_V"] + rows["cycle"])
        found = self._rows(self.periods.add(rows[is_known]))
        kept = self.periods.rows
        self.settled_ns = int(kept.time_ns[0]) if len(kept) else self.clock_ns
        if self.periods.length_ns:
            self.settled_ns = self.periods.start_ns
        if self.periods.length_ns and self.timing.awaits_start:
            self.settled_ns = self.timing.start_ns
        history_ns = (self.periods.length_ns + REACH_NS) * bool(self.timing.loggers)  # such a clock may be behind
        self.sensors.forget_before(self.settled_ns - history_ns)
        return found

    def finish(self) -> Rows | None:
        found = self._rows(self.periods.add(Rows(), ending=True), ending=True)
        if self.asked_for and self.clock_ns and not self.found:
            at = f" at {self.settings.frequency_Hz:g} Hz" if self.settings.frequency_Hz else ""
            need = f"three clean periods of {etis.LEAST_SAMPLES} rows or more"
            message = f"ETIS found no sinusoidal current{at}: it needs {need}. Check frequency_Hz."
            self._warn_once(message, self.clock_ns, "etis_not_found")
        return found

    def standing_warnings(self) -> list[str]:
        """A fault of timing or gain spoils the rows so far, so it stands until the campaign file is mended."""
        return [message for code, message in self.said_once.items() if code in _STANDING]

    def _rows(self, cuts: Iterable[Cut], *, ending: bool = False) -> Rows | None:
        rows: list[Row] = []
        for what, period, samples, fault in cuts:
            if what == "period":
                self.timing.see_current(period, samples)
                row = {"flag": fault} if fault else self._row(period, samples)
                self.held.append(row | {"period": tuple(period), "cycle": self.cycle})
                rows += self._release(reviews=self.timing.is_due)
                continue
            rows += self._release(reviews=self.timing.has_unsaid)
            self.timing.begin(period, self.periods.rows)
            self.found, self.noises = True, []
            message = f"ETIS at {period.frequency_Hz:.4g} Hz has {what}."
            self.event("info", message, time_ns=period.start_ns, code=f"etis_{what}")
        if ending:
            rows += self._release(reviews=self.timing.has_unsaid)
        columns = {field.name: [row.get(field.name, np.nan) for row in rows] for field in self.fields}
        return Rows([row["time_ns"] for row in rows], columns) if rows else None

    def _release(self, *, reviews: bool) -> list[Row]:
        """The rows that need not wait for a review, with what the timing adds to their uncertainty."""
        if reviews and (complaint := self.timing.review(self.sensors.readings() if self.is_measured else [])):
            self._warn_once(complaint.message, self.timing.now_ns, complaint.code, kind=complaint.code)
        if self.timing.awaits_start:
            return []
        rows, self.held = [self._finished(row) for row in self.held], []
        return rows

    def _finished(self, row: Row) -> Row:
        period = Period(*row["period"])
        if "amplitudes" in row and self.timing.lacks_wave(period.start_ns):
            row = {name: value for name, value in row.items() if "dudt" not in name and "entropy" not in name}
            row["flag"] = "the heat's wave has not begun on its logger's clock"
        elif "amplitudes" in row:
            *electrodes, cell = 1000 * self.timing.error_V(row["amplitudes"]) / row["kelvin"]
            row["dudt_std_mV_per_K"] = np.hypot(row["dudt_std_mV_per_K"], cell)
            for side, error in zip(_ELECTRODES, electrodes if len(electrodes) == 2 else (), strict=False):
                name = f"{side}_entropy_std_J_per_mol_K"
                row[name] = np.hypot(row[name], entropy_J_per_mol_K(error))
        elif row["flag"]:
            message = f"An ETIS period has no dU/dT: {row['flag']}. Such rows bear a flag."
            self._warn_once(message, period.middle_ns, "etis_period_flagged")
        return row | {"time_ns": period.middle_ns, "frequency_Hz": period.frequency_Hz}

    def _row(self, period: Period, rows: Rows) -> Row:
        settings, time_s, frequency_Hz = self.settings, period.time_s(rows), period.frequency_Hz
        response = etis.electrical_response(
            time_s, rows["current_A"], rows["voltage_V"], frequency_Hz, settings.dc_resistance_ohm
        )
        charge_Ah = etis.fit_harmonics(time_s, rows["charge_Ah"], frequency_Hz).mean
        self.cycle = int(rows["cycle"][-1])
        row = {
            "soc": rows["soc"][-1] + (charge_Ah - rows["charge_Ah"][-1]) / (self.cell.capacity_Ah or np.nan),
            "charge_Ah": charge_Ah,
            "ocv_V": response.ocv_V,
            "impedance_ohm": abs(response.impedance_ohm),
            "impedance_phase_deg": np.angle(response.impedance_ohm, deg=True),
            "offset_A": response.current.mean,
            "amplitude_A": abs(response.current.first),
        }
        if settings.theoretical_x and self.cell.active_mass_g:
            material = self.cell.active_mass_g, settings.theoretical_capacity_mAh_per_g, settings.theoretical_x
            row["x"] = settings.initial_x + etis.composition(charge_Ah, *material)
        elif settings.theoretical_x:
            self._warn_once("The composition x needs the cell's active_mass_g.", period.middle_ns, "etis_without_mass")
        cell_degC = self._temperature_degC(rows)
        if cell_degC is None:
            return row | {"flag": "no temperature (without a sensor, give the cell's thermal.equilibrium_degC)"}
        if settings.known_dudt_mV_per_K is not None:
            return row | self._calibration(period, response, cell_degC)
        heat = self.sensors.measured(period) if self.is_measured else self.sensors.modelled(period)
        if isinstance(heat, str):
            return row | {"flag": heat}
        return row | self._entropy(period, heat, response, cell_degC)

    def _temperature_degC(self, rows: Rows) -> float | None:
        readings = rows[self.optional[0]] if self.optional else np.empty(0)
        readings = readings[np.isfinite(readings)]
        return float(readings.mean()) if len(readings) else self.cell.thermal.equilibrium_degC

    def _calibration(self, period: Period, response: etis.Electrical, cell_degC: float) -> Row:
        temperature = self.sensors.temperature(period)
        if isinstance(temperature, str):
            return {"flag": temperature}
        reversible_W = response.current.first * (cell_degC + ZERO_DEGC_K) * self.settings.known_dudt_mV_per_K / 1000
        impedance = temperature.first / (reversible_W + response.joule.first)
        return {
            "thermal_impedance_K_per_W": abs(impedance),
            "thermal_phase_deg": np.angle(impedance, deg=True),
            "signal_to_noise": etis.signal_to_noise(temperature),
            "flag": "a calibration run",
        }

    def _entropy(self, period: Period, heat: Heat, response: etis.Electrical, cell_degC: float) -> Row:
        if np.isnan(heat.cell.first):
            return {"flag": "no thermal impedance (give the cell's C and R, or a table that has this frequency)"}
        current_A, joule_W = response.current.first, response.joule.first
        dudt, noise = etis.dudt_in_phase(heat.cell, joule_W, current_A, cell_degC)
        uncorrected = etis.dudt_in_phase(heat.cell, 0, current_A, cell_degC).value
        earlier_noises = self.noises
        self.noises = [*earlier_noises[1 - _NOISE_PERIODS :], heat.cell.noise]
        row: Row = {"signal_to_noise": heat.signal_to_noise}
        is_unusual = len(earlier_noises) >= 3 and heat.cell.noise > _DISTURBED * np.median(earlier_noises)
        if is_unusual and noise > _HARMLESS_MV_PER_K:
            return row | {"flag": "heat is disturbed"}
        if noise > WORST_DUDT_STD_MV_PER_K:
            return row | {"flag": "heat is under the noise"}
        row |= {"amplitudes": self.timing.add(period, response, heat), "kelvin": cell_degC + ZERO_DEGC_K}
        for side, electrode in zip(_ELECTRODES, heat.electrodes, strict=False):
            own_joule_W = joule_W * etis.joule_share(electrode, heat.cell)
            own_dudt = etis.dudt_in_phase(electrode, own_joule_W, current_A, cell_degC)
            entropy, entropy_std = entropy_J_per_mol_K(np.array(own_dudt))
            row[f"{side}_entropy_J_per_mol_K"] = entropy
            row[f"{side}_entropy_std_J_per_mol_K"] = entropy_std
        return row | {
            "dudt_mV_per_K": dudt,
            "dudt_std_mV_per_K": np.hypot(noise, uncorrected * heat.relative_std),
            "uncorrected_dudt_mV_per_K": uncorrected,
            "entropy_J_per_mol_K": entropy_J_per_mol_K(np.array(dudt)),
            "resistance_ohm": etis.second_harmonic_ohm(heat.cell, current_A),
            "flag": "",
        }

    def _warn_once(self, message: str, time_ns: int, code: str, kind: str = "") -> None:
        """Messages of the same `kind` count as one."""
        self.event("warning", message, time_ns=time_ns, code=code, once=kind or message)
