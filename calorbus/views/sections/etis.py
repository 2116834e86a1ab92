"""ETIS against composition, and Zhou's normalised curves."""

from collections.abc import Iterator

import numpy as np

from calorbus.api import Rows
from calorbus.physics.etis import normalised
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.streaming.accumulators import runs
from calorbus.views.parts import Curve, Figure, Part, Table
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.sweeps import Sweeps

_PAGE = "ETIS"
PAGES = (_PAGE,)
_AXES = {"x": "Composition x", "soc": "State of charge", "charge_Ah": "Net charge (Ah)"}
_SMOOTHING_SHARE = 100
_SHARES = {
    "entropy_J_per_mol_K": "Cell",
    "positive_entropy_J_per_mol_K": "Positive",
    "negative_entropy_J_per_mol_K": "Negative",
}


def parts(view: CellView) -> Iterator[Part]:
    """The sweeps, the thermal impedance, and the periods that gave no dU/dT."""
    found = view.digest("etis", Sweeps)
    yield from sweep_figures(found.sweeps())
    if len(found.calibration):
        yield _thermal_impedance(found.calibration)
    if flagged := [[flag, count] for flag, count in found.flags.items() if flag]:
        note = f"Of {found.flags.total():,} periods in all."
        yield Table("ETIS periods without dU/dT", ["Reason", "Periods"], flagged, page=_PAGE, note=note)


def sweep_figures(sweeps: list[tuple[str, Rows]]) -> Iterator[Figure]:
    """The OCV, then the entropy curves. The first three take the place of the stream's plots against time."""
    if not sweeps:
        return
    axis = next(name for name in _AXES if all(np.isfinite(rows[name]).any() for _, rows in sweeps))
    label, valued = _AXES[axis], [(name, rows) for name, rows in sweeps if np.isfinite(rows["dudt_mV_per_K"]).any()]
    ocv = [Curve(rows[axis], rows["ocv_V"], name) for name, rows in sweeps]
    yield Figure("ETIS: open-circuit voltage", ocv, label, "OCV (V)", page=_PAGE)
    if not valued:
        return
    dudt = [Curve(rows[axis], rows["dudt_mV_per_K"], name, std=rows["dudt_std_mV_per_K"]) for name, rows in valued]
    rows = valued[-1][1]
    dudt.append(Curve(rows[axis], rows["uncorrected_dudt_mV_per_K"], "Uncorrected", style="dashes"))
    note = "The uncorrected curve has the offset current's Joule heat left in."
    yield Figure("ETIS: entropic coefficient", dudt, label, "dU/dT (mV/K)", page=_PAGE, note=note)

    shares, scaled = [], []
    for name, rows in valued:
        rows = rows[np.isfinite(rows["dudt_mV_per_K"])]
        cell = _smoothed(rows["entropy_J_per_mol_K"])
        for field, whose in _SHARES.items():
            if np.isfinite(rows[field]).any():
                shares.append(Curve(rows[axis], rows[field], whose, variant=name))
                if np.ptp(cell) > 0:
                    share = normalised(_smoothed(rows[field]), cell)
                    scaled.append(Curve(_smoothed(rows[axis]), share, whose, variant=name))
    if len(shares) > len(valued):
        yield Figure("ETIS: partial entropies", shares, label, "Entropy (J/mol/K)", page=_PAGE)
    if scaled:
        note = "Each from its own least value, over the cell's span. A running mean keeps noise from setting those."
        yield Figure("ETIS: normalised entropy", scaled, label, "Normalised entropy", page=_PAGE, note=note)


def _smoothed(values: Floats) -> Floats:
    count = max(len(values) // _SMOOTHING_SHARE, 1)
    return np.convolve(values, np.full(count, 1 / count), "valid")


def _thermal_impedance(rows: Rows) -> Table:
    lines = []
    for start, stop in runs(rows["frequency_Hz"]):
        run = rows[start:stop]
        each = run["thermal_impedance_K_per_W"] * np.exp(1j * np.radians(run["thermal_phase_deg"]))
        mean, std = each.mean(), each.std() / np.sqrt(2 * (len(each) - 1)) if len(each) > 1 else None
        lines.append([run["frequency_Hz"][0], abs(mean), np.angle(mean, deg=True), std, len(each)])
    header = ["frequency_Hz", "thermal_impedance_K_per_W", "thermal_phase_deg", "Uncertainty (K/W)", "Periods"]
    note = "The first three columns make the `thermal_impedance` table of later runs on this rig."
    return Table("Thermal impedance", header, lines, page=_PAGE, note=note)
