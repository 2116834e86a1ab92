"""Damay's and Huang's calibration runs on Damay's rig, in closed form and sharing no code with calorbus."""

import numpy as np

from calorbus.api import Rows
from tests.support.damay_cell import EQUILIBRIUM, HEAT_CAPACITY, RESISTANCE, START_NS


def square_wave(amplitude_A, period_s, heating_s, rest_s, step_s, ohm=0.03, offset_A=0.0):
    """Ten minutes of rest come first. The thermometer has 10 mK of noise."""
    time_s = np.arange(step_s / 2, 600 + heating_s + rest_s, step_s)
    on = (time_s > 600) & (time_s < 600 + heating_s)
    current_A = on * (amplitude_A * np.where(time_s % period_s < period_s / 2, 1, -1) + offset_A)
    rise = sum(
        sign * -np.expm1(-np.maximum(time_s - start_s, 0) / (HEAT_CAPACITY * RESISTANCE))
        for sign, start_s in ((1, 600), (-1, 600 + heating_s))
    )
    surface_degC = EQUILIBRIUM + amplitude_A**2 * ohm * RESISTANCE * rise
    return Rows(
        START_NS + np.round(time_s * 1e9).astype(np.int64),
        current_A=current_A,
        voltage_V=3.6 + ohm * current_A,
        surface_degC=surface_degC + np.random.default_rng(0).normal(0, 0.01, len(time_s)),
    )
