"""Gratings lie nanometres apart and move by picometres, so they are shown as shifts."""

from dataclasses import replace

import numpy as np

from calorbus.api import Stream
from calorbus.views.parts import Curve, Figure
from calorbus.views.reading.cell_view import CellView

_LIGHT_NM = (400.0, 2500.0)
_PM_PER_NM = 1000.0


def as_shifts(figure: Figure, stream: Stream, view: CellView) -> Figure:
    """A figure of wavelengths, as each one's shift from its first reading. Any other figure stays as it is."""
    if not figure.curves or not all(map(_is_wavelength, figure.curves)):
        return figure
    curves = [_shifted(curve, stream, view) for curve in figure.curves]
    note = f"{figure.note} Each grating's shift from its first reading, which the legend gives.".strip()
    return replace(figure, curves=curves, y_label="Wavelength shift (pm)", note=note)


def _is_wavelength(curve: Curve) -> bool:
    if curve.origin is None or not curve.origin.field.endswith("_nm"):
        return False
    return bool(_LIGHT_NM[0] < np.nanmedian(np.asarray(curve.y)) < _LIGHT_NM[1])


def _shifted(curve: Curve, stream: Stream, view: CellView) -> Curve:
    assert curve.origin
    readings = np.concatenate([view.oldest(stream)[curve.origin.field], np.asarray(curve.y)])
    first_nm = float(readings[np.isfinite(readings)][0])
    return replace(
        curve,
        y=(np.asarray(curve.y) - first_nm) * _PM_PER_NM,
        std=None if curve.std is None else np.asarray(curve.std) * _PM_PER_NM,
        name=f"{curve.name}, from {first_nm:.4f} nm",
        origin=curve.origin._replace(zero=first_nm, scale=_PM_PER_NM),
    )
