"""Damay's and Huang's calibration runs on Damay's rig, in closed form and sharing no code with calorbus."""

import numpy as np

from calorbus.api import Rows
from tests.support.damay_cell import EQUILIBRIUM, HEAT_CAPACITY, RESISTANCE, START_NS


def square_wave(amplitude_A, period_s, heating_s, rest_s, step_s, ohm=0.03, offset_A=0.0, lag_s=1e-6, before_s=600):
    """A rest comes first. The thermometer has 10 mK of noise, and a first-order lag."""
    time_s = np.arange(step_s / 2, before_s + heating_s + rest_s, step_s)
    on = (time_s > before_s) & (time_s < before_s + heating_s)
    current_A = on * (amplitude_A * np.where(time_s % period_s < period_s / 2, 1, -1) + offset_A)
    tau_s = HEAT_CAPACITY * RESISTANCE

    def step_response(start_s):
        since_s = np.maximum(time_s - start_s, 0)
        return 1 - (tau_s * np.exp(-since_s / tau_s) - lag_s * np.exp(-since_s / lag_s)) / (tau_s - lag_s)

    rise = step_response(before_s) - step_response(before_s + heating_s)
    surface_degC = EQUILIBRIUM + amplitude_A**2 * ohm * RESISTANCE * rise
    return Rows(
        START_NS + np.round(time_s * 1e9).astype(np.int64),
        current_A=current_A,
        voltage_V=3.6 + ohm * current_A,
        surface_degC=surface_degC + np.random.default_rng(0).normal(0, 0.01, len(time_s)),
    )
