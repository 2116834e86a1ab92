"""Field names as a reader would say them."""

import re
from collections.abc import Sequence

from calorbus.api import Field
from calorbus.bus.streams import unit_of

_SPOKEN = {
    "soc": "state of charge",
    "soh": "state of health",
    "dudt": "dU/dT",
    "ocv": "OCV",
    "dqdv": "dQ/dV",
    "dqdu": "dQ/dU",
    "dqduh": "dQ/dU_H",
    "delta voltage": "ΔV",
    "pearson": "Pearson r with",
}
_QUANTITIES = {
    "°C": "Temperature",
    "W": "Power",
    "V": "Voltage",
    "A": "Current",
    "nm": "Wavelength",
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
}


def field_label(field: Field) -> str:
    """'Enthalpy potential' for `enthalpy_potential_V`."""
    words, unit = field.name.split("_"), unit_of(field.name)
    unit_words = next(n for n in range(len(words)) if not unit or unit_of("_".join(["x", *words[-n - 1 :]])) == unit)
    stem = words[: -unit_words - 1] if unit else words
    text = re.sub(rf"\b({'|'.join(_SPOKEN)})\b", lambda word: _SPOKEN[word[0]], " ".join(stem))
    return text[:1].upper() + text[1:] if text.split(" ")[0].islower() else text


def quantity_of(fields: Sequence[Field]) -> str:
    """What fields that share a unit have in common; empty if that is not known."""
    if len(fields) == 1:
        label = field_label(fields[0])
        return f"{label} temperature" if fields[0].unit == "°C" and "temp" not in label.lower() else label
    if fields[0].unit == "W" and not any("power" in field.name for field in fields):
        return "Heat"
    return _QUANTITIES.get(fields[0].unit, "")


def axis_label(fields: Sequence[Field]) -> str:
    name, unit = quantity_of(fields), fields[0].unit
    return f"{name} ({unit})" if name and unit else name or unit


def value_label(name: str, value: str | float) -> str:
    """What to call the curve for one value of a field."""
    if name == "direction" and value in (1, -1):
        return "charge" if value == 1 else "discharge"
    return value if isinstance(value, str) else f"{name} {value:g}"


def stream_label(name: str) -> str:
    return _STREAMS.get(name, name)
