"""A sodium-ion cell on Damay's rig, integrated by scipy from the equations, and sharing no code with calorbus."""

from functools import cache

import numpy as np
from scipy.integrate import solve_ivp

from calorbus.api import Rows

CAPACITY_AH, HEAT_CAPACITY, RESISTANCE, EQUILIBRIUM = 0.7, 50.1, 61.9, 41.0
START_NS = 1_700_000_000 * 10**9
CELL = "[cells.A]\ncapacity_Ah = 0.7\ninitial_soc = 1.0\n"
THERMAL = "thermal = { heat_capacity_J_per_K = 50.1, resistance_K_per_W = 61.9, equilibrium_degC = 41.0 }\n"


def ocv_V(soc):
    return 3.2 + 0.45 * soc + 0.22 * np.tanh((soc - 0.45) / 0.04) - 0.5 * np.exp(-soc / 0.06) + 0.3 * soc**2


def dudt_mV_per_K(soc):
    return -0.22 - 0.2 * np.tanh((soc - 0.45) / 0.05) + 0.25 * (soc - 0.5) + 0.05 * np.sin(9 * soc)


def _heat_W(current, soc, degC, polarisation):
    irreversible = current * (current * 0.06 * (1 + 0.5 * np.exp(-soc / 0.1)) + polarisation)
    return irreversible, current * (degC + 273.15) * dudt_mV_per_K(soc) / 1000


def cycle(c_rate=1.0, rest_s=7200, depth=0.98):
    current, duration = c_rate * CAPACITY_AH, round(3600 * depth / c_rate)
    return ((-current, duration), (0, rest_s), (current, duration), (0, rest_s))


ONE_CYCLE = ((0, 1800), *cycle())


@cache
def truth(steps=ONE_CYCLE, step_s=1.0):
    """Exact values, for steps of (current, duration)."""
    state, start_s, parts = [1.0, EQUILIBRIUM, 0.0], 0.0, []
    for current, duration in steps:

        def rates(_, y, current=current):
            loss = (y[1] - EQUILIBRIUM) / RESISTANCE
            return [
                current / 3600 / CAPACITY_AH,
                (sum(_heat_W(current, *y)) - loss) / HEAT_CAPACITY,
                (0.03 * current - y[2]) / 20,
            ]

        solved = solve_ivp(rates, (0, duration), state, dense_output=True, rtol=1e-9, atol=1e-11, method="LSODA")
        times = np.arange(step_s, duration + step_s / 2, step_s)
        soc, degC, polarisation = solved.sol(times)
        irreversible, reversible = _heat_W(current, soc, degC, polarisation)
        open_circuit = ocv_V(soc) + dudt_mV_per_K(soc) / 1000 * (degC - EQUILIBRIUM)
        parts.append(
            Rows(
                START_NS + np.round((start_s + times) * 1e9).astype(np.int64),
                current_A=float(current),
                voltage_V=open_circuit + (irreversible / current if current else polarisation),
                surface_degC=degC,
                soc=soc,
                heat_W=irreversible + reversible,
                irreversible_W=irreversible,
                reversible_W=reversible,
                enthalpy_potential_V=open_circuit - (degC + 273.15) * dudt_mV_per_K(soc) / 1000,
            )
        )
        state, start_s = solved.y[:, -1], start_s + duration
    return Rows.concat(parts)


def repeated(length):
    """`length` rows at 1 Hz of one and the same cycle."""
    once = truth(cycle(rest_s=1800) * 3)[-10656:]  # the third, by when temperatures repeat
    return Rows(START_NS + np.arange(length) * 10**9, once[np.arange(length) % len(once)].columns)


def logged(exact, noise_K=0.01, seed=0):
    """What a cycler with a thermocouple would log."""
    noise = np.random.default_rng(seed).normal(0, noise_K, len(exact))
    columns = {name: exact[name] for name in ("current_A", "voltage_V")}
    return Rows(exact.time_ns, columns, surface_degC=exact["surface_degC"] + noise)


def write_csv(path, rows):
    table = np.column_stack([rows.time_ns / 1e9, *rows.columns.values()])
    np.savetxt(path, table, "%.6f", ",", header=",".join(["unix_time_s", *rows.columns]), comments="")
    return path


def write_ocv(folder):
    soc = np.linspace(0, 1, 201)
    np.savetxt(folder / "ocv.csv", np.column_stack([soc, ocv_V(soc)]), "%.6f", ",", header="soc,ocv_V", comments="")
    return 'ocv = "ocv.csv"\n'
