"""Field names as a reader would say them."""

from collections.abc import Sequence

from calorbus.api import Field
from calorbus.bus.streams import unit_of

_SPOKEN = {"soc": "state of charge", "dudt": "dU/dT", "ocv": "OCV", "dqdv": "dQ/dV", "soh": "state of health"}
_QUANTITIES = {"°C": "Temperature", "W": "Power", "V": "Voltage", "A": "Current", "nm": "Wavelength", "Ah": "Charge"}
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
}


def field_label(field: Field) -> str:
    """'Enthalpy potential' for `enthalpy_potential_V`."""
    words, unit = field.name.split("_"), unit_of(field.name)
    unit_words = next(n for n in range(len(words)) if not unit or unit_of("_".join(["x", *words[-n - 1 :]])) == unit)
    stem = words[: -unit_words - 1] if unit else words
    text = " ".join(_SPOKEN.get(word, word) for word in stem)
    return text[:1].upper() + text[1:] if text.split(" ")[0].islower() else text


def quantity_of(fields: Sequence[Field]) -> str:
    """What fields that share a unit have in common; empty if that is not known."""
    if len(fields) == 1 and fields[0].unit != "°C":
        return field_label(fields[0])
    if fields[0].unit == "W" and not any("power" in field.name for field in fields):
        return "Heat"
    return _QUANTITIES.get(fields[0].unit, "")


def axis_label(fields: Sequence[Field]) -> str:
    name, unit = quantity_of(fields), fields[0].unit
    return f"{name} ({unit})" if name and unit else name or unit


def stream_label(name: str) -> str:
    return _STREAMS.get(name, name)
