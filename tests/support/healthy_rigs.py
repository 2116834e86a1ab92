"""Draws a healthy rig from a seed: a cell or a module, its chamber, protocol and loggers, and the true capacities.

The model shares no code with calorbus: an OCV, a resistance that depends on temperature and charge, one RC branch,
entropic heat, and one thermal node with a lagging sensor.
"""

import math
import random
from dataclasses import dataclass

import numpy as np

from calorbus.api import Rows

START_NS = 1_700_000_000 * 10**9
_SOC = [0, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1]
_OCV_V = {
    "NMC": [2.7, 3.15, 3.4, 3.6, 3.72, 3.92, 4.08, 4.17, 4.2],
    "LFP": [2.3, 2.95, 3.18, 3.26, 3.29, 3.32, 3.34, 3.4, 3.55],
    "LTO": [1.7, 2.0, 2.12, 2.2, 2.27, 2.38, 2.55, 2.66, 2.7],
}
_MOST_ROWS = 12_000


@dataclass
class Rig:
    seed: int
    protocol: str = "steady"
    c_rate: float = 0.5
    pulse: tuple = (3.0, 2.0, 60.0)
    """Its C-rate, its length and its period."""
    cycles: int = 2
    rest_s: float = 1800.0
    chemistry: str = "NMC"
    capacity_Ah: float = 5.0
    in_series: int = 1
    volts_per_c: float = 0.1
    """The overpotential of one cell at 1C and 25 °C."""
    entropic_mV_per_K: float = 0.15
    heat_capacity_J_per_K: float = 75.0
    resistance_K_per_W: float = 7.0
    sensor_lag_s: float = 3.0
    chamber_degC: float = 25.0
    chamber_moves: tuple = ()
    """For each: at what share of the run, by how many kelvin, and in how many seconds."""
    row_s: float = 10.0
    logs_steps: bool = True
    """Whether the cycler adds a row at the end of each step."""
    logger_row_s: float | None = None
    """None if the cycler logs the temperatures."""
    step_K: float = 0.1
    noise_K: float = 0.0
    has_ambient: bool = False
    gives_thermal: bool = False

    def steps(self):
        """Each step's C-rate and seconds. Every cycle takes out 90 % of the capacity, and puts it back."""
        rate, (pulse_rate, pulse_s, period_s) = self.c_rate, self.pulse
        rest, discharge = [(0, self.rest_s)], [(-rate, 0.9 * 3600 / rate)]
        if self.protocol == "pulsed":
            count = max(int(0.9 * 3600 / (pulse_rate * pulse_s + rate * (period_s - pulse_s))), 1)
            discharge = [(-rate, period_s - pulse_s), (-pulse_rate, pulse_s)] * count
        elif self.protocol == "HPPC":
            pulses = [(-pulse_rate, pulse_s), (0, 40), (0.75 * pulse_rate, pulse_s), (0, 40)]
            tenth_s = (0.09 * 3600 - 0.25 * pulse_rate * pulse_s) / rate
            discharge = [*pulses, (-rate, tenth_s), *rest] * 10
        charge = [(min(rate, 1), -sum(c_rate * seconds for c_rate, seconds in discharge) / min(rate, 1))]
        storage = [(0, min(7 * 86400, 2500 * self.row_s))] if self.protocol == "calendar" else []
        return rest + (storage + discharge + rest + charge + rest) * self.cycles

    def campaign(self):
        thermal = (
            f"heat_capacity_J_per_K = {self.heat_capacity_J_per_K}, resistance_K_per_W = {self.resistance_K_per_W}"
        )
        return f"[cells.A]\ncapacity_Ah = {self.capacity_Ah}\n" + f"thermal = {{ {thermal} }}\n" * self.gives_thermal

    def run(self):
        """The measured streams, each cycle's true discharge, and by how much the rows leave that open."""
        rng = np.random.default_rng(self.seed)
        rates, lengths_s = np.transpose([step for step in self.steps() if step[1] > 0])
        ends_s = np.cumsum(lengths_s)
        rows_s = np.arange(rng.uniform(0, self.row_s), ends_s[-1], self.row_s)
        if self.logs_steps:
            rows_s = np.unique(np.r_[rows_s, ends_s, (ends_s - lengths_s + 0.01)])
        logger_s = rows_s
        if self.logger_row_s:
            logger_s = np.arange(rng.uniform(0, self.logger_row_s), ends_s[-1], self.logger_row_s)
        loaded_s = np.concatenate(
            [np.arange(end - s, end, 30) for end, s, c in zip(ends_s, lengths_s, rates, strict=True) if c]
        )
        moves_s = [share * ends_s[-1] + late for share, _, took_s in self.chamber_moves for late in (0, took_s)]
        time_s = np.unique(np.r_[0, rows_s, logger_s, ends_s, loaded_s, moves_s])
        time_s = time_s[time_s <= ends_s[-1]]
        rate = rates[np.searchsorted(ends_s, time_s)]
        air_degC = np.full(len(time_s), float(self.chamber_degC))
        for share, by_K, took_s in self.chamber_moves:
            air_degC += by_K * np.clip((time_s - share * ends_s[-1]) / took_s, 0, 1)
        soc = 0.97 + np.cumsum(rate * np.diff(time_s, prepend=0)) / 3600
        voltage_V, cell_degC = self._respond(time_s, rate, soc, air_degC)

        def read(values, at_s, noise, step):
            return np.round((values[np.searchsorted(time_s, at_s)] + rng.normal(0, noise, len(at_s))) / step) * step

        current_A = read(rate, rows_s, 1e-4, 1e-6) * self.capacity_Ah
        cycler = Rows(START_NS + (rows_s * 1e9).astype(np.int64), current_A=current_A)
        cycler.columns["voltage_V"] = read(voltage_V, rows_s, 1e-4, 1e-4) * self.in_series
        sensors = {"surface_degC": cell_degC} | ({"ambient_degC": air_degC} if self.has_ambient else {})
        sensors = {name: read(degC, logger_s, self.noise_K, self.step_K) for name, degC in sensors.items()}
        logger = Rows(START_NS + (logger_s * 1e9).astype(np.int64), sensors)
        measured = {"cycler": cycler, "logger": logger}
        if not self.logger_row_s:
            measured = {"cycler": Rows(cycler.time_ns, cycler.columns | sensors)}
        open_Ah = 0 if self.logs_steps else np.abs(np.diff(rates)).sum() / self.cycles / 2 * self.row_s / 3600
        return measured, np.ptp(soc) * self.capacity_Ah, open_Ah * self.capacity_Ah

    def _respond(self, time_s, rate, soc, air_degC):
        ocv_V = np.interp(soc, _SOC, _OCV_V[self.chemistry])
        dudt = self.entropic_mV_per_K / 1000 * np.interp(soc, [0, 0.2, 0.45, 0.6, 1], [-3, -1, 1, 0.3, -0.3])
        volts_per_c = self.volts_per_c * (1 + 0.8 * np.exp(-soc / 0.1))
        tau_s, amperes = self.heat_capacity_J_per_K * self.resistance_K_per_W, self.capacity_Ah * self.in_series
        degC = sensor_degC = air_degC[0]
        slow_V, found = 0.0, []
        columns = (np.diff(time_s, prepend=0), rate, volts_per_c, dudt, air_degC)
        for span_s, c_rate, per_c, entropic, air in zip(*(column.tolist() for column in columns), strict=True):
            kelvin = degC + 273.15
            whole_V = 1.6 * math.tanh(c_rate * per_c * math.exp(2500 * (1 / kelvin - 1 / 298.15)) / 1.6)
            slow_V += (0.4 * whole_V - slow_V) * -math.expm1(-span_s / 60)
            heat_W = c_rate * amperes * (0.6 * whole_V + slow_V + kelvin * entropic)
            before = degC
            degC += (air + heat_W * self.resistance_K_per_W - degC) * -math.expm1(-span_s / tau_s)
            lags = span_s / self.sensor_lag_s + 1e-9
            sensor_degC = degC + (sensor_degC - before) * math.exp(-lags) + (degC - before) * math.expm1(-lags) / lags
            found.append((0.6 * whole_V + slow_V, sensor_degC))
        over_V, cell_degC = np.transpose(found)
        return ocv_V + over_V, cell_degC


def drawn(seed):
    """From a coin cell to a 48 V module, at -20 to 60 °C, with rows every 1 s to 15 min and steps of 1 mK to 0.5 K."""
    chance = random.Random(seed)

    def between(low, high):
        return float(f"{math.exp(chance.uniform(math.log(low), math.log(high))):.3g}")

    capacity_Ah, in_series = chance.choice([(between(0.002, 0.1), 1), (between(0.5, 100), 1), (between(3, 100), 13)])
    size = capacity_Ah * in_series / 5
    heat_capacity = 75 * size * between(0.7, 2) + 2
    resistance = max(min(7 * size ** (-2 / 3), 150) * between(0.15, 2), 30 / heat_capacity)
    chamber_degC, moves = chance.choice([-20, 0, 10, 25, 25, 45, 60]), []
    for share in sorted(chance.random() for _ in range(chance.choice([0, 0, 1, 2, 4]))):
        by_K = np.clip(
            chance.choice([-20, -10, -2, 2, 10, 20]), *(np.array([-20, 60]) - chamber_degC - sum(m[1] for m in moves))
        )
        moves.append((share, float(by_K), chance.choice([0.1, 0.1, 300, 1200, 10_000])))
    step_K = chance.choice([0.001, 0.01, 0.0625, 0.1, 0.1, 0.25, 0.5])
    row_s = chance.choice([1, 2, 5, 10, 20, 30, 60, 120, 300.002, 900])
    rig = Rig(
        seed,
        protocol=chance.choice(["steady", "pulsed", "HPPC", "calendar"]),
        c_rate=between(0.05 if row_s >= 30 else 0.5, 0.5 if row_s > 200 else 2),
        pulse=(chance.choice([3, 5, 10]), chance.choice([2, 10, 18]), chance.choice([60, 130, 600])),
        cycles=chance.choice([2, 3, 5]),
        rest_s=chance.choice([0, 600, 1800, 7200]),
        chemistry=chance.choice(sorted(_OCV_V)),
        capacity_Ah=capacity_Ah,
        in_series=in_series,
        volts_per_c=between(0.03, 0.25),
        entropic_mV_per_K=chance.choice([0, 0.1, 0.3]),
        heat_capacity_J_per_K=heat_capacity,
        resistance_K_per_W=resistance,
        sensor_lag_s=between(0.5, 25),
        chamber_degC=chamber_degC,
        chamber_moves=tuple(moves),
        row_s=row_s,
        logs_steps=chance.random() < 0.6,
        logger_row_s=chance.choice([None, None, row_s, max(row_s / 3, 2), min(6 * row_s, 900)]),
        step_K=step_K,
        noise_K=chance.choice([0, 0.3 * step_K, 0.01, 0.05]),
        has_ambient=chance.random() < 0.5,
        gives_thermal=chance.random() < 0.5,
    )
    if rig.protocol in ("pulsed", "HPPC") and 2 * row_s > rig.pulse[1]:
        rig.logs_steps = True  # else the rows do not show the capacity
    while sum(seconds for _, seconds in rig.steps()) / row_s > _MOST_ROWS and (rig.cycles > 1 or rig.rest_s > 300):
        rig.cycles, rig.rest_s = (
            (rig.cycles - 1, rig.rest_s) if rig.cycles > 2 or rig.rest_s <= 300 else (rig.cycles, rig.rest_s / 2)
        )
    return rig
