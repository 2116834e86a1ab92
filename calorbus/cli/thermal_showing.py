"""A calibration as text to paste into a campaign file, and as a page."""

import json
from collections.abc import Iterator

import numpy as np

from calorbus.api import Cell, Rows
from calorbus.calibration.thermal.calibration import Calibration
from calorbus.physics.thermal_response import convection_W_per_m2_K, per_unit
from calorbus.views.parts import Curve, Figure, Paragraph, Part, Table, plus_minus

_LEAST_LAG_S = 1.0
"""A record has a point a second at most."""


def values(found: Calibration, cell: Cell) -> list[tuple[str, str]]:
    """Each result as a label and a text with its unit."""
    capacity, resistance, fit = found.heat_capacity_J_per_K, found.resistance_K_per_W, found.fit
    specific, convection = "not known (give --mass-g)", "not known (give --area-m2)"
    if cell.mass_g:
        specific = plus_minus(*per_unit(capacity, cell.mass_g / 1000), "J/kg/K")
        specific += ", apparent: as the sensor sees it, with the fixture" * bool(np.isfinite(capacity.value))
    if cell.area_m2:
        convection = plus_minus(*convection_W_per_m2_K(resistance, cell.area_m2), "W/m²/K")
    rows = [
        ("Fitted to", found.method),
        ("Heat capacity C", plus_minus(*capacity, "J/K")),
        ("Thermal resistance R", plus_minus(*resistance, "K/W")),
        ("Time constant R·C", plus_minus(*fit.time_constant_s, "s")),
    ]
    if found.record.has_ambient:
        rows.append(("Resting cell minus ambient", plus_minus(*found.offset_K, "K")))
    rows += [("Equilibrium temperature", plus_minus(*found.equilibrium_degC(), "°C")), *_timing(found)]
    rows += [("Specific heat", specific), ("Convection coefficient", convection)]
    rows.append(("Residuals", f"{fit.residual_K:.2g} K RMS, in a swing of {fit.swing_K:.2g} K"))
    if found.rests:
        rows.append(("R·C from the rests alone", plus_minus(*found.rests.time_constant_s, "s")))
    return rows


def _timing(found: Calibration) -> Iterator[tuple[str, str]]:
    lag = found.sensor_lag_s
    if _shows_lag(found):
        yield "Sensor's lag", plus_minus(*lag, "s") + ", included in C" * found.is_lag_in_capacity
    elif np.isfinite(lag.value):
        yield "Sensor's lag", f"under {np.ceil(lag.value + 2 * lag.std):.0f} s"
    if np.isfinite(found.clock_ahead_s.value):
        yield "Logger's clock, less the cycler's", plus_minus(*found.clock_ahead_s, "s")


def _shows_lag(found: Calibration) -> bool:
    return bool(found.sensor_lag_s.value > max(2 * found.sensor_lag_s.std, _LEAST_LAG_S))


def campaign_lines(found: Calibration, cell: Cell) -> str:
    """Valid TOML, with the results as comments. It keeps what else the cell's `thermal` table says."""
    rows = values(found, cell)
    width = max(len(label) for label, _ in rows)
    comments = [f"{label:{width}}  {text}" for label, text in rows]
    if found.clock_correction:
        comments.append(f"For the end of the campaign file: {found.clock_correction}")
    comments.append("For the cell's table in the campaign file:")
    kept = cell.thermal.model_dump(include={"method", "bore_ratio"}, exclude_defaults=True)
    table = ", ".join(f"{key} = {json.dumps(value)}" for key, value in (kept | _determined(found)).items())
    return "".join(f"# {comment}\n" for comment in comments) + f"thermal = {{ {table} }}"


def _determined(found: Calibration) -> dict[str, float]:
    """The keys of a `thermal` table whose values the data determine."""
    offset = "ambient_offset_K" if found.record.has_ambient else "equilibrium_degC"
    keys: dict[str, float] = {}
    for key, std_key, (value, std) in (
        ("heat_capacity_J_per_K", "heat_capacity_std_J_per_K", found.heat_capacity_J_per_K),
        ("resistance_K_per_W", "resistance_std_K_per_W", found.resistance_K_per_W),
        (offset, "offset_std_K", found.offset_K),
    ):
        if np.isfinite(value):
            keys |= {key: round(value, 4) if key == offset else float(f"{value:.5g}"), std_key: float(f"{std:.2g}")}
    if _shows_lag(found) and not found.is_lag_in_capacity:
        keys["sensor_lag_s"] = round(found.sensor_lag_s.value, 1)
    return keys


def page_parts(found: Calibration, cell: Cell, warnings: list[str]) -> Iterator[Part]:
    """The page: warnings, results, and figures of the fit and its residuals."""
    yield from (Paragraph(warning, level="warning") for warning in warnings)
    yield Table("Results", [], values(found, cell), note="± is one standard uncertainty.")
    yield Paragraph(f"For the cell's table: `{campaign_lines(found, cell).splitlines()[-1]}`")
    points = found.record.points

    def hours(rows: Rows) -> np.ndarray:
        return (rows.time_ns - points.time_ns[0]) / 3.6e12

    temperatures, residuals = [Curve(hours(points), points["cell_degC"], "Measured")], []
    for name, fit in (("Fit", found.fit), ("Fit of the rests alone", found.rests)):
        for rows in fit.stretches if fit else ():
            temperatures.append(Curve(hours(rows), rows["cell_degC"] - rows["residual_K"], name, style="dashes"))
            residuals.append(Curve(hours(rows), rows["residual_K"], name))
    yield Figure("Temperature and fit", temperatures, "Time (h)", "Temperature (°C)")
    yield Figure("Residuals", residuals, "Time (h)", "Measured less fit (K)")
