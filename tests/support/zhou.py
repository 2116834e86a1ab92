"""Zhou's numerical ETIS experiment (section 5.1), in closed form and sharing no code with calorbus.

Their input curves are in figures only, so these have their range and kind of features.
"""

import numpy as np

from calorbus.api import Rows

START_NS = 1_700_000_000 * 10**9
KELVIN, IMPEDANCE, PHASE, CAPACITY_AH = 293.15, 100.0, -np.pi / 6, 0.0005
LITHIUM_MV_PER_K, LITHIUM_JOULE_SHARE = -0.3, 0.35
CELL = f"[cells.A]\ncapacity_Ah = {CAPACITY_AH}\ninitial_soc = 1.0\nthermal = {{ equilibrium_degC = 20.0 }}\n"
CAMPAIGN = CELL + "[processors.etis]\ndc_resistance_ohm = 0\n"
CASES = [
    (-1e-4, 1e-3, 0.05),
    *((offset_A, 1e-3, 0.05) for offset_A in (-5e-5, -2e-4)),
    *((-1e-4, amplitude_A, 0.05) for amplitude_A in (5e-4, 2e-3)),
    *((-1e-4, 1e-3, frequency_Hz) for frequency_Hz in (0.025, 0.1)),
]
"""I0, I1 and f: the base case, and each varied alone, as in their fig. 3."""


def ocv_V(soc):
    return 1.1 + 0.7 * soc + 0.06 * np.tanh((soc - 0.6) / 0.08) + 0.5 * np.exp((soc - 1) / 0.06)


def dudt_mV_per_K(soc):
    return -0.25 + 0.35 * soc + 0.08 * np.sin(14 * soc) + 0.15 * np.exp(-(((soc - 0.95) / 0.03) ** 2))


def exact(time_s, offset_A=-1e-4, amplitude_A=1e-3, frequency_Hz=0.05):
    omega = 2 * np.pi * frequency_Hz
    current = offset_A + amplitude_A * np.cos(omega * time_s + np.pi / 2)  # eq. 19
    soc = 1 + (offset_A * time_s + amplitude_A * (np.cos(omega * time_s) - 1) / omega) / (3600 * CAPACITY_AH)
    overpotential = amplitude_A * IMPEDANCE * np.cos(omega * time_s + np.pi / 2 + PHASE)  # eq. 21
    heat = current * (overpotential + KELVIN * dudt_mV_per_K(soc) / 1000)  # eq. 25, 27
    negative = current * (LITHIUM_JOULE_SHARE * overpotential + KELVIN * LITHIUM_MV_PER_K / 1000)
    return Rows(
        START_NS + np.round(time_s * 1e9).astype(np.int64),
        current_A=current,
        voltage_V=ocv_V(soc) + overpotential,
        measured_heat_W=heat,
        positive_heat_W=heat - negative,
        negative_heat_W=negative,
    )


def fields(rows, *names):
    return Rows(rows.time_ns, {name: rows[name] for name in names})


def noisy(rows, signal_to_noise, seed=0):
    """White noise on the heat, whose RMS is that of the whole heat signal over the ratio."""
    heat = rows["measured_heat_W"]
    noise = np.random.default_rng(seed).normal(0, np.sqrt(np.mean(heat**2)) / signal_to_noise, len(heat))
    return Rows(rows.time_ns, rows.columns, measured_heat_W=heat + noise)


def one_log(duration_s, signal_to_noise=np.inf, step_s=0.1, **current):
    rows = noisy(exact(np.arange(0, duration_s - 1e-6, step_s), **current), signal_to_noise)
    return {"log": fields(rows, "current_A", "voltage_V", "measured_heat_W")}


def error_uV_per_K(etis, name="dudt_mV_per_K"):
    return 1000 * np.sqrt(np.mean((etis[name] - dudt_mV_per_K(etis["soc"])) ** 2))
