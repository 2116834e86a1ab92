"""Prints the simulated validation figures of docs/methods.md, and draws docs/methods.png. Needs chromium.

Run it from the project's root: python -m benchmarks.methods
"""

import tempfile
from itertools import combinations
from pathlib import Path

import numpy as np

from calorbus.api import Cell
from calorbus.calibration.thermal.calibration import calibrate
from calorbus.calibration.thermal.record import Recording
from calorbus.physics.agreement import agreement
from calorbus.runtime.processing.in_memory import derive
from calorbus.views.pages.page import write_page
from calorbus.views.parts import Curve, Figure, plus_minus
from tests.support import damay_cell, zhou
from tests.support.browser import drawn, opened
from tests.support.only import only
from tests.support.square_wave import square_wave
from tests.support.stepped_rest import DRIFTS, PROGRAMMES, stepped_rest

AXES = ("State of charge", "dU/dT (mV/K)")


def etis() -> Figure:
    runs = {}
    for case in zhou.CASES:
        current = dict(zip(("offset_A", "amplitude_A", "frequency_Hz"), case, strict=True))
        for ratio in (np.inf, 10, 5):
            log = zhou.one_log(round(-1.76 / case[0]), ratio, **current)
            runs[case, ratio] = derive(zhou.CAMPAIGN + only("etis"), log)["etis"]
        errors = [zhou.error_uV_per_K(runs[case, ratio]) for ratio in (np.inf, 10, 5)]
        errors.append(zhou.error_uV_per_K(runs[case, np.inf], "uncorrected_dudt_mV_per_K"))
        print(
            "ETIS", case, "µV/K at ratios ∞, 10, 5, and uncorrected:", *(f"{error:.2f}" for error in errors), flush=True
        )
    rows = runs[zhou.CASES[0], 10]
    curves = [
        Curve(rows["soc"], rows[f"{kind}dudt_mV_per_K"], name)
        for kind, name in (("", "calorbus"), ("uncorrected_", "Eq. 36 alone"))
    ]
    truth = Curve(rows["soc"], zhou.dudt_mV_per_K(rows["soc"]), "Truth", style="dashes")
    return Figure("ETIS, signal-to-noise 10", [*curves, truth], *AXES)


def rates() -> Figure:
    profiles = {}
    campaign = damay_cell.CELL + damay_cell.THERMAL + only("thermal_model", "heat", "entropy_profile")
    for seed, rate in enumerate((0.5, 1, 2)):
        log = damay_cell.logged(damay_cell.truth(((0, 1800), *damay_cell.cycle(rate))), seed=seed)
        rows = derive(campaign, {"cycler": log})["entropy_profile"]
        profiles[f"{rate}C"] = rows["soc"], rows["dudt_mV_per_K"]
    for one, other in combinations(profiles, 2):
        print(one, other, agreement(profiles[one], profiles[other]))
    return Figure("Three rates", [Curve(*profile, name) for name, profile in profiles.items()], *AXES)


def thermal() -> Figure:
    runs = {
        "Huang": square_wave(2, 0.5, 10_800, 0, 0.125),
        "1C cycle": damay_cell.logged(damay_cell.truth()),
        "1C without rests": damay_cell.logged(damay_cell.truth(((-0.7, 3400), (0.7, 3400)) * 2)),
        "Damay, short and with a lag": square_wave(4, 2, 600, 0, 0.5, lag_s=8, before_s=120),
        "Damay": square_wave(4, 2, 600, 7200, 0.5),
    }
    for name, log in runs.items():
        found = calibrate(Recording(dict.fromkeys(log.columns, log), {}, Cell(), print), None)
        print(name, plus_minus(*found.heat_capacity_J_per_K, "J/K"), plus_minus(*found.resistance_K_per_W, "K/W"))
    (rows,) = found.fit.stretches
    hours, degC = (rows.time_ns - rows.time_ns[0]) / 3.6e12, rows["cell_degC"]
    curves = [Curve(hours, degC, "Simulated"), Curve(hours, degC - rows["residual_K"], "Fit", style="dashes")]
    return Figure("Square-wave calibration", curves, "Time (h)", "Temperature (°C)")


def potentiometric() -> Figure:
    logs = [stepped_rest(levels, drift) for levels in PROGRAMMES.values() for drift in DRIFTS]
    found = [derive("[cells.A]" + only("potentiometric"), {"log": log})["potentiometric"] for log in logs]
    curves = []
    for kind, name in (("", "calorbus"), ("uncorrected_", "Through the plateaus' ends")):
        values = np.array([rows[f"{kind}dudt_mV_per_K"][0] for rows in found])
        print("Potentiometric,", name, "worst error in mV/K:", np.abs(values + 0.3).max().round(4))
        curves.append(Curve(np.arange(len(values)) + 1, values, name, style="points"))
    return Figure("Potentiometric, truly −0.3 mV/K", curves, "Programme and drift", AXES[1])


if __name__ == "__main__":
    figures = [rates(), thermal(), potentiometric(), etis()]
    with tempfile.TemporaryDirectory() as folder:
        write_page(path := Path(folder) / "methods.html", "Validation", figures)
        with opened(path, width=1100, height=1200, device_scale_factor=0.8) as page:
            for figure in figures:
                drawn(page, figure.title)
            page.locator("main section").screenshot(path="docs/methods.png")
