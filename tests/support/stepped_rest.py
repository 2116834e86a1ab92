"""A resting cell under temperature steps, whose voltage is still relaxing. It shares no code with calorbus."""

import numpy as np

from calorbus.api import Rows

START_NS = 1_700_000_000 * 10**9
DRIFTS = {
    "none": lambda t: 0 * t,
    "line": lambda t: 2e-3 * t / 3600,
    "fast decay": lambda t: -0.01 * np.exp(-t / 1200),
    "slow decay": lambda t: -0.02 * np.exp(-t / 7200),
    "two decays": lambda t: -0.02 * np.exp(-t / 600) - 0.008 * np.exp(-t / 5000) - 1e-4 * t / 3600,
    "diffusion": lambda t: -0.03 * (np.sqrt(1 + t / 180) - np.sqrt(t / 180)),
    "logarithm": lambda t: 2e-3 * np.log1p(t / 60),
}
PROGRAMMES = {
    "staircase": (50, 40, 30, 20, 10),
    "Huang": (25, 25, 25, 30, 35, 25),
    "there and back": (25, 35, 25),
    "small steps": (20, 25, 30, 35),
}


def stepped_rest(
    levels_degC, drift, dudt_mV_per_K=-0.3, plateau_s=1800, chamber_lag_s=120, cell_lag_s=0, noise_V=2e-5, seed=0
):
    """The sensor follows the set point with one lag, and the cell follows the sensor with another."""
    time_s, random = np.arange(0, len(levels_degC) * plateau_s, 5.0), np.random.default_rng(seed)
    sensor, cell = np.full((2, len(time_s)), float(levels_degC[0]))
    for index, step_K in enumerate(np.diff(levels_degC), 1):
        since_s = np.maximum(time_s - index * plateau_s, 0)
        first, second = np.exp(-since_s / chamber_lag_s), np.exp(-since_s / max(cell_lag_s, 1e-9))
        sensor += step_K * (1 - first)
        cell += step_K * (1 - (chamber_lag_s * first - cell_lag_s * second) / (chamber_lag_s - cell_lag_s))
    voltage_V = 3.7 + dudt_mV_per_K / 1000 * (cell - 25) + DRIFTS[drift](time_s)
    return Rows(
        START_NS + (time_s * 1e9).astype(np.int64),
        voltage_V=voltage_V + random.normal(0, noise_V, len(time_s)),
        surface_degC=sensor + random.normal(0, 0.02, len(time_s)),
    )
