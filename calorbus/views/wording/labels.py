"""Field names as a reader would say them."""

import math
import re
from collections.abc import Sequence

from calorbus.api import Field, Rows
from calorbus.bus.units import unit_of

_SPOKEN = {
    "soc": "state of charge",
    "soh": "state of health",
    "lli": "loss of lithium",
    "lam": "loss of active material",
    "dudt": "dU/dT",
    "ocv": "OCV",
    "dqdv": "dQ/dV",
    "dqdu": "dQ/dU",
    "dqduh": "dQ/dU_H",
    "delta voltage": "ΔV",
    "pearson": "Pearson r with",
    "measured heat sensor": "heat-flux sensor",
    "flux sensor sensor": "flux sensor's thermocouple",
}
_QUANTITIES = {
    "°C": "Temperature",
    "W": "Power",
    "V": "Voltage",
    "A": "Current",
    "nm": "Wavelength",
    "µV": "Sensor signal",
    "Ah": "Charge",
    "Wh": "Energy",
    "g": "Mass",
    "Ω": "Impedance",
    "J/mol/K": "Entropy",
    "mV/K": "dU/dT",
}
_STREAMS = {
    "state": "State of charge",
    "thermal_model": "Thermal model",
    "heat": "Heat rate",
    "ocv_curve": "OCV curve",
    "heat_split": "Split of the heat",
    "entropy_profile": "Entropy profile",
    "enthalpy": "Enthalpy potential",
    "etis": "ETIS",
    "gitt": "GITT",
    "potentiometric": "Potentiometric entropy",
    "cycles": "Cycle summary",
    "trends": "Trend analysis",
    "differential": "Differential capacity",
    "peaks": "Peak tracking",
    "fingerprint": "Entropy fingerprint",
    "half_cells": "Half-cell fit",
    "cycle_curves": "Curves by cycle",
    "twin": "Twin",
    "quality": "Quality grade",
}
_VALUES: dict[str, dict[str | float, str]] = {
    "direction": {1: "charge", -1: "discharge", 0: ""},
    "region": {"all": "whole profile"},
    "protocol": {"partial": "began part-way", "unfinished": "cut short", "gap": "rows missing"},
    "origin": {"table": "given table", "mean voltage": "mean of charge and discharge"},
}
_AXES = {
    "discharge_Ah": "Discharge capacity",
    "discharge_mAh_per_g": "Discharge capacity",
    "reversible_W": "Reversible heat",
    "irreversible_W": "Irreversible heat",
    "from_end_of_charge_Ah": "Charge, from the end of charge",
    "energy_balance": "Heat over electrical loss",
}
"""Fields whose short names suit a legend, but not an axis."""
_NAMES = {"band_mV_per_K": "Standard uncertainty", "agreement_mV_per_K": "Difference between two methods"}
_MOST_LISTED = 6
_OCV_CORRECTORS = {
    "GITT": "GITT",
    "check-up": "a slow check-up",
    "slower run": "a slower cycle",
    "table": "a given table",
}


def field_label(field: Field) -> str:
    """'Enthalpy potential' for `enthalpy_potential_V`. A raw reading is not named like what is made from it."""
    if field.name in _NAMES:
        return _NAMES[field.name]
    stem = _stem(field.name)
    if field.name.endswith("_nm") and stem.startswith(("surface", "internal", "ambient")):
        stem += " grating"
    elif field.name.endswith("_uV") and "voltage" not in stem:
        stem += " sensor signal"
    elif field.name.endswith("_raw"):
        stem = f"{stem.removesuffix(' raw')} sensor signal"
    text = re.sub(rf"\b({'|'.join(_SPOKEN)})\b", lambda word: _SPOKEN[word[0]], stem)
    return text[:1].upper() + text[1:] if text.split(" ")[0].islower() else text


def _stem(name: str) -> str:
    """A field's name in words, without its unit."""
    words, unit = name.split("_"), unit_of(name)
    if not unit:
        return " ".join(words)
    unit_words = next(count for count in range(1, len(words)) if unit_of("_".join(["x", *words[-count:]])) == unit)
    return " ".join(words[:-unit_words])


def quantity_of(fields: Sequence[Field]) -> str:
    """What fields that share a unit have in common; empty if that is not known."""
    if len(fields) == 1:
        label = _AXES.get(fields[0].name) or field_label(fields[0])
        return f"{label} temperature" if fields[0].unit == "°C" and "temp" not in label.lower() else label
    if fields[0].unit == "W" and not any("power" in field.name for field in fields):
        return "Heat"
    return _QUANTITIES.get(fields[0].unit, "")


def axis_label(fields: Sequence[Field]) -> str:
    """'Temperature (°C)' for fields that share a unit."""
    name, unit = quantity_of(fields), fields[0].unit
    return f"{name} ({unit})" if name and unit else name or unit


def value_label(name: str, value: str | float) -> str:
    """What to call the curve for one value of a field; empty if the value says nothing."""
    if value in _VALUES.get(name, ()):
        return _VALUES[name][value]
    return value if isinstance(value, str) else f"{name.replace('_', ' ')} {value:g}"


def stream_label(name: str) -> str:
    """'Heat rate' for `heat`. A source's or a plugin's stream keeps its name."""
    return _STREAMS.get(name, name)


def stream_words(name: str) -> str:
    """A stream's label as it stands inside a sentence."""
    if name not in _STREAMS:
        return f"`{name}` stream"
    label = _STREAMS[name]
    return label[0].lower() + label[1:] if label[1].islower() else label


def reading_text(value: float, unit: str) -> str:
    """'24.64 µA' for 2.464e-5 A. A wavelength keeps its picometres."""
    if not math.isfinite(value):
        return "–"
    if unit in ("A", "V", "W") and 0 < abs(value) < 0.1:
        prefix, scale = ("m", 1e3) if abs(value) >= 1e-4 else ("µ", 1e6)
        value, unit = value * scale, prefix + unit
    return f"{value:.{7 if unit == 'nm' else 4}g} {unit}".replace("-", "−")


def listed(names: Sequence[str]) -> str:
    """'A, B and C', or the first few and how many more."""
    if len(names) > _MOST_LISTED:
        return f"{', '.join(names[: _MOST_LISTED - 1])} and {len(names) - _MOST_LISTED + 1} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def ocv_sources(curves: Rows) -> str:
    """Words for where the OCV came from, to follow 'taken', given the rows of `ocv_curve`."""
    if len(curves) and not curves["cycle"].any():
        return "from a given table"
    origins = dict.fromkeys(curves["origin"][curves["cycle"] > 0]) if len(curves) else {}
    correctors = [_OCV_CORRECTORS[origin] for origin in origins if origin in _OCV_CORRECTORS]
    own = "from the cycle's charge and discharge voltage, with losses that grow as the current to the power 0.7"
    return f"{own}, and corrected by {listed(correctors)}" if correctors else own
