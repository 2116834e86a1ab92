"""An ageing sodium-ion cell built from two electrodes, with known truths, sharing no code with calorbus.

Capacity fades and the negative electrode slips, resistance grows, and a redox peak emerges at 3.40 V. Every 20th
discharge is a check-up at 3C. The cycler steps in charge, so capacities are exact.
"""

from functools import cache

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit

from calorbus.api import Rows

CAPACITY_AH, FADE_AH, OHM, GROWTH_OHM, SLIPPAGE_MAH = 0.7, 0.0004, 0.08, 0.0002, 0.2
"""The changes are per cycle."""
POSITIVE_G, NEGATIVE_G = 5.8, 3.0
HEAT_CAPACITY, RESISTANCE, AMBIENT = 50.0, 12.0, 25.0
START_NS = 1_700_000_000 * 10**9
CELL = f"""[cells.A]
capacity_Ah = 0.7
initial_soc = 1.0
active_mass_g = {POSITIVE_G}
thermal = {{ heat_capacity_J_per_K = {HEAT_CAPACITY}, resistance_K_per_W = {RESISTANCE}, equilibrium_degC = {AMBIENT} }}
"""
HALF_CELLS = '[processors.half_cells]\npositive = "positive.csv"\nnegative = "negative.csv"\n'
_POTENTIAL_V = np.linspace(2.6, 4.3, 3401)


def positive_mV_per_K(q):
    return -0.3 - 0.15 * np.tanh((q - 62) / 6) + 0.2 * np.exp(-(((q - 35) / 8) ** 2)) + 0.3 * np.exp((q - 128) / 14)


def negative_mV_per_K(q):
    return 0.03 - 0.14 * np.exp(-(((q - 110) / 22) ** 2)) + 0.1 * np.tanh((q - 195) / 18)


def write_half_cells(folder):
    for name, curve, q in (
        ("positive", positive_mV_per_K, np.arange(0, 131.0, 2)),
        ("negative", negative_mV_per_K, np.arange(0, 301.0, 5)),
    ):
        header = "capacity_mAh_per_g,dudt_mV_per_K"
        np.savetxt(folder / f"{name}.csv", np.column_stack([q, curve(q)]), "%.6f", ",", header=header, comments="")


def capacity_Ah(cycle):
    return CAPACITY_AH - FADE_AH * (cycle - 1)


def dudt_mV_per_K(below_full_mAh, cycle):
    negative_q = 275 - (below_full_mAh + SLIPPAGE_MAH * (cycle - 1)) / NEGATIVE_G
    return positive_mV_per_K(125 - below_full_mAh / POSITIVE_G) - negative_mV_per_K(negative_q)


def enthalpy_potential_V(below_full_mAh, cycle):
    """Peaks of dQ/dU_H at 4.10 V, at 3.62 V less 0.2 mV a cycle, and a growing one at 3.40 V."""
    age, volts = cycle - 1, _POTENTIAL_V
    emerged = 0.2 * age
    lower = 1000 * capacity_Ah(cycle) - 290 - 120 - emerged
    below = 290 * expit((4.10 - volts) / 0.02) + lower * expit((3.62 - 0.0002 * age - volts) / 0.025)
    below += emerged * expit((3.40 - volts) / 0.012) + 120 * (4.3 - volts) / 1.7
    return np.interp(below_full_mAh, below[::-1], volts[::-1])


def is_check_up(cycle):
    return cycle % 20 == 0


@cache
def campaign(cycles=200, step_s=15.0, noise_K=0.002):
    """Discharge, rest, charge, rest. The columns after `surface_degC` are truths."""
    parts = [(np.zeros(40), np.zeros(40), np.ones(40))]
    for cycle in range(1, cycles + 1):
        depth_mAh, rest = 1000 * capacity_Ah(cycle), np.zeros(round(600 / step_s))
        for current_A in (-2.1 if is_check_up(cycle) else -0.7, 0.7):
            count = round(3.6 * depth_mAh / abs(current_A) / step_s)
            moved = np.r_[np.arange(1, count + 1) / count, rest + 1] * depth_mAh
            current = np.r_[np.full(count, np.sign(current_A) * 3.6 * depth_mAh / count / step_s), rest]
            parts.append((current, moved if current_A < 0 else depth_mAh - moved, np.full(len(current), cycle)))
    current, below, cycle = map(np.concatenate, zip(*parts, strict=True))
    dudt, enthalpy = np.zeros((2, len(current)))
    for start, stop in zip(
        *(np.searchsorted(cycle, np.arange(1, cycles + 1), s) for s in ("left", "right")), strict=True
    ):
        dudt[start:stop] = dudt_mV_per_K(below[start:stop], cycle[start]) / 1000
        enthalpy[start:stop] = enthalpy_potential_V(below[start:stop], cycle[start])
    overpotential = current * (OHM + GROWTH_OHM * (cycle - 1))
    irreversible, reversible = current * overpotential, current * (AMBIENT + 273.15) * dudt
    heat = irreversible + reversible
    over_step = np.where(current == np.roll(current, 1), (heat + np.roll(heat, 1)) / 2, heat)
    kept = np.exp(-step_s / (HEAT_CAPACITY * RESISTANCE))
    degC = AMBIENT + lfilter([(1 - kept) * RESISTANCE], [1, -kept], over_step)
    random = np.random.default_rng(0)
    return Rows(
        START_NS + np.arange(len(current)) * round(step_s * 1e9),
        current_A=current,
        voltage_V=enthalpy + (AMBIENT + 273.15) * dudt + overpotential + random.normal(0, 2e-4, len(current)),
        surface_degC=degC + random.normal(0, noise_K, len(current)),
        cycle=cycle,
        heat_W=heat,
        irreversible_W=irreversible,
        reversible_W=reversible,
    )


def logged(exact):
    return Rows(exact.time_ns, {name: exact[name] for name in ("current_A", "voltage_V", "surface_degC")})
