"""The two electrodes' curves, as `half_cells` has fitted them to the first and the latest measurement."""

from collections.abc import Iterator

import numpy as np

from calorbus.api import Rows, UserError
from calorbus.physics.electrode_balance import curves_at
from calorbus.physics.fingerprint import HalfCell
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.ageing.electrode_tables import DUDT, OCV, read_electrode
from calorbus.processors.ageing.half_cells import charge_from_full_mAh
from calorbus.processors.ageing.protocols import commonest
from calorbus.processors.ocv.in_force import CHECK_UP, GITT
from calorbus.views.parts import Curve, Figure, Part
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.digests import where
from calorbus.views.sections.ageing import PAGE

PAGES = (PAGE,)
_VALUES = ("positive_mass_g", "negative_mass_g", "positive_offset_mAh", "negative_offset_mAh")
_SMOOTH_POINTS = 60
_X = "Charge from the end of charge (mAh)"


def parts(view: CellView) -> Iterator[Part]:
    """Two figures, of the check-ups if there are any, or else of the ordinary cycles' entropy profiles."""
    configured = view.campaign.processors.get(view.cell, {}).get("half_cells")
    fits = view.rows("half_cells")
    fits = fits[np.isfinite(fits["slippage_mAh"])] if len(fits) else fits
    if not configured or not len(fits):
        return
    settings = configured.settings.model_dump()
    try:
        positive, negative = (read_electrode(settings[side]) for side in ("positive", "negative"))
    except UserError:  # the results stand without their overlay
        return
    kind = next((kind for kind in (GITT, CHECK_UP) if kind in fits.columns.get("located_by", ())), None)
    fits = where(fits, located_by=kind) if kind else where(fits, protocol=commonest(fits["protocol"]))
    name, capacity_Ah = OCV if kind else DUDT, view.campaign.cells[view.cell].capacity_Ah or np.nan
    for index in sorted({0, len(fits) - 1}) if name in positive and name in negative else ():
        cycle = fits["cycle"][index]
        if kind:
            points = where(view.rows("gitt" if kind == GITT else "ocv_curve"), cycle=cycle)
            points = points if kind == GITT else points[np.isfinite(points["correction_V"])]
            charge_mAh = charge_from_full_mAh(points, capacity_Ah)
        else:
            points = where(view.rows("entropy_profile"), method=settings["method"], cycle=cycle)
            charge_mAh = 1000 * (points["soc"] - 1) * capacity_Ah
        if len(points):
            curves = _curves(charge_mAh, points[name], fits[index : index + 1], positive[name], negative[name])
            label = "Potential (V)" if kind else "dU/dT (mV/K)"
            yield Figure(f"Half-cell fit of cycle {cycle}", curves, _X, label, page=PAGE)


def _curves(charge_mAh: Floats, measured: Floats, fit: Rows, positive: HalfCell, negative: HalfCell) -> list[Curve]:
    grid_mAh = (
        np.sort(charge_mAh)
        if len(charge_mAh) >= _SMOOTH_POINTS
        else np.linspace(charge_mAh.min(), charge_mAh.max(), 200)
    )
    values = np.array([fit[name][0] for name in _VALUES])
    on_positive, on_negative = curves_at(grid_mAh, values, positive, negative)
    return [
        Curve(charge_mAh, measured, "Full cell", style="points"),
        Curve(grid_mAh, on_positive - on_negative, "Positive minus negative"),
        Curve(grid_mAh, on_positive, "Positive", style="dashes"),
        Curve(grid_mAh, on_negative, "Negative", style="dashes"),
    ]
