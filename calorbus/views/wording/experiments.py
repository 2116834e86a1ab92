"""What an ETIS, potentiometric or GITT experiment found, and how far to trust it."""

from typing import NamedTuple

import numpy as np

from calorbus.api import Rows
from calorbus.views.parts import signed
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.experiment import ETIS, GITT, POTENTIOMETRIC
from calorbus.views.reading.sweeps import Sweeps
from calorbus.views.wording.labels import listed


class Outcome(NamedTuple):
    """Sentences for the verdict, and headline values."""

    found: list[str]
    trust: list[str]
    headlines: list[tuple[str, str]]


def outcome_of(view: CellView, experiment: str) -> Outcome:
    """For one of the cell's `experiments`."""
    return {ETIS: _etis, POTENTIOMETRIC: _potentiometric, GITT: _gitt}[experiment](view)


def dudt_range(rows: Rows) -> str:
    """'between −0.04 and +0.36 mV/K, measured from 10 to 90 % state of charge'."""
    dudt, soc = rows["dudt_mV_per_K"], rows["soc"][np.isfinite(rows["soc"])]
    low, high = (signed(f"{value:+z.2f}") for value in (np.nanmin(dudt), np.nanmax(dudt)))
    values = f"between {low} and {high} mV/K" if low != high else f"at {low} mV/K"
    if not len(soc):
        return values
    first, last = (signed(f"{100 * value:z.0f}") for value in (soc.min(), soc.max()))
    return f"{values}, measured {f'from {first} to' if first != last else 'at'} {last} % state of charge"


def _typical_std(rows: Rows, of: str) -> list[str]:
    stds = rows["dudt_std_mV_per_K"][np.isfinite(rows["dudt_std_mV_per_K"])]
    return [f"The typical standard uncertainty of {of} is {np.median(stds):.2g} mV/K."] if len(stds) else []


def _etis(view: CellView) -> Outcome:
    digest = view.digest(ETIS, Sweeps)
    rows = Rows.concat([rows[np.isfinite(rows["dudt_mV_per_K"])] for _, rows in digest.sweeps()])
    periods, flags = digest.flags.total(), [flag for flag, _ in digest.flags.most_common() if flag]
    headlines = [("ETIS periods with dU/dT", f"{digest.flags['']:,} of {periods:,}")]
    trust = []
    if flags:
        trust.append(f"Of {periods:,} periods, {periods - digest.flags['']:,} gave no value: {listed(flags)}.")
    if len(rows):
        return Outcome([f"By ETIS, dU/dT lies {dudt_range(rows)}."], _typical_std(rows, "a period") + trust, headlines)
    if len(digest.calibration):
        return Outcome(["ETIS measured the rig's thermal impedance. The ETIS tab has its table."], [], [])
    return Outcome(["ETIS has given no dU/dT so far."], trust, headlines)


def _potentiometric(view: CellView) -> Outcome:
    rows = view.rows(POTENTIOMETRIC)
    trust = _typical_std(rows, "a point")
    drift = np.abs(rows["dudt_mV_per_K"] - rows["uncorrected_dudt_mV_per_K"])
    if np.isfinite(drift).any():
        trust.append(f"Removing the voltage's drift changed a point by up to {np.nanmax(drift):.2g} mV/K.")
    found = f"By steps of temperature at rest, dU/dT lies {dudt_range(rows)}."
    return Outcome([found], trust, [("Potentiometric points", f"{len(rows):,}")])


def _gitt(view: CellView) -> Outcome:
    rows = view.rows(GITT)
    ocv_V, kinds = rows["ocv_V"], listed(list(dict.fromkeys(rows["step_kind"])))
    found = [signed(f"GITT gave the OCV from {np.nanmin(ocv_V):.3f} to {np.nanmax(ocv_V):.3f} V, on {kinds}.")]
    trust = []
    if np.isfinite(rows["hysteresis_V"]).any():
        hysteresis = signed(f"{1000 * np.nanmedian(rows['hysteresis_V']):z.1f} mV")
        found.append(f"Its typical hysteresis, half of charge minus discharge, is {hysteresis}.")
    if np.isfinite(rows["ocv_std_V"]).any():
        typical_mV, most_mV = 1000 * np.nanpercentile(rows["ocv_std_V"], [50, 100])
        trust.append(
            f"In the second half of a rest, the voltage still moved by typically {typical_mV:.1f} mV, and by up to "
            f"{most_mV:.1f} mV. About as much relaxation may be left in the OCV."
        )
    return Outcome(found, trust, [("GITT pulses", f"{len(rows):,}")])
