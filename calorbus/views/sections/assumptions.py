"""The calibration and the assumptions behind heat and entropy, as they were when the results were computed."""

from collections.abc import Iterator

import numpy as np

from calorbus.api import Rows
from calorbus.runtime.campaign.corrections import Correction
from calorbus.views.parts import Part, Table, Verbatim, plus_minus, signed, utc_text
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.corrected import corrections_of_cell
from calorbus.views.wording.labels import ocv_sources

PAGE = "Assumptions"
PAGES = (PAGE,)
_PROFILE_BAND = (
    "It adds an allowance for the method's own error: that of the OCV, and of heat that the cell releases late. "
    "The allowance is empirical, and grows with the polarisation."
)


def parts(view: CellView) -> Iterator[Part]:
    """The methods, the thermal calibration, and what the stated uncertainty covers."""
    heat = view.streams.get("heat")
    inputs = {} if heat is None else _inputs(heat.provenance["recipe"]["inputs"])
    measured = any(name.endswith("_heat_W") for name in inputs)
    has_heat = "heat_W" in view.summary("heat").known
    if methods := [*(_heat(view, inputs, measured) if has_heat else ()), *_entropy(view), *_charge(view)]:
        yield Table("Methods", [], methods, page=PAGE)
    models = view.rows("thermal_model")
    if len(models):
        note = "± is one standard uncertainty." + (
            " Heat is measured, and does not use this model." if measured else ""
        )
        yield Table("Thermal calibration", [], list(_calibration(view, models)), page=PAGE, note=note)
    if has_heat:
        yield _uncertainty(view, models, measured)
    rows = [[_correction_text(each), Verbatim(each.note)] for each in corrections_of_cell(view)]
    if rows:
        yield Table("Corrections in the campaign file", ["Correction", "Why"], rows, page=PAGE)


def _correction_text(correction: Correction) -> str:
    return ", ".join(f"{key} = {value}" for key, value in correction.to_plain().items())


def _inputs(wired: list[str]) -> dict[str, str]:
    """Each field's stream, from `cell/stream/field`."""
    return {found.split("/")[-1]: found.split("/")[1] for found in wired}


def _heat(view: CellView, inputs: dict[str, str], measured: bool) -> Iterator[tuple[str, str]]:
    sensors = [f"`{name}` from {stream}" for name, stream in inputs.items() if name.endswith(("_degC", "_heat_W"))]
    reference = "the ambient sensor, corrected by its offset at rest"
    if "ambient_degC" not in inputs:
        reference = "the temperature at which the resting cell settles: the surroundings are taken to stay there"
    if measured:
        how = "Measured by a calorimeter, and used as it is."
    elif {"surface_degC", "internal_degC"} <= inputs.keys():
        how = (
            "Fibre calorimetry: Q = C·dT/dt + (surface − T₀)/R. T is the volume mean of the steady profile between "
            f"the internal and the surface sensor. T₀ is {reference}."
        )
    else:
        how = f"One thermal node: Q = C·dT/dt + (T − T₀)/R, with one temperature for the whole cell. T₀ is {reference}."
    yield "Heat rate", how
    yield "Sensors", f"{', '.join(sensors)}."
    summary = view.summary("heat")
    if not measured and "window_s" in summary.known:
        widths = " to ".join(dict.fromkeys(f"{ends['window_s']:.0f}" for ends in (summary.lowest, summary.highest)))
        yield "Smoothing", f"dT/dt is a regression over {widths} s. Faster changes of heat are rounded off."


def _entropy(view: CellView) -> Iterator[tuple[str, str]]:
    if len(curves := view.rows("ocv_curve")):
        rows = "The rows of the heat's split use the newest curve, and a cycle's figures its own."
        if 0 in curves["cycle"]:
            rows += " The cell's `ocv` table must span the same capacity as the cell's state of charge."
        yield "Open-circuit voltage", f"It is taken {ocv_sources(curves)}. {rows}"
    if "reversible_W" in view.summary("heat_split").known:
        yield (
            "Parts of the heat",
            "Irreversible heat is I·(V − U), and the rest is taken as reversible, I·T·dU/dT. Heat of mixing and of "
            "side reactions is neglected, so any that there is counts as reversible.",
        )
    methods = set(view.rows("entropy_profile", ["method"]).columns.get("method", ()))
    if "fit" in methods:
        yield (
            "Entropy by `fit`",
            "dU/dT is chosen so that the thermal model, run forward, follows the measured temperature.",
        )
    if "pair" in methods:
        yield (
            "Entropy by `pair`",
            "A discharge and the charge beside it are compared at equal state of charge. Their overpotentials are "
            "taken as proportional to the current, by the same factor in both directions. No OCV is needed.",
        )


def _charge(view: CellView) -> Iterator[tuple[str, str]]:
    if "soc" in view.summary("state").known:
        cell = view.streams["state"].provenance["recipe"]["cell"]
        start = f" It starts at {cell['initial_soc']:g}, as given." if "initial_soc" in cell else ""
        capacity = f"{cell['capacity_Ah']:g} Ah" if "capacity_Ah" in cell else "the capacity"
        yield "State of charge", f"1 at the end of a full charge, counting down by {capacity}.{start}"


def _calibration(view: CellView, models: Rows) -> Iterator[tuple[str, str]]:
    model = {name: column[-1] for name, column in models.columns.items()}
    yield "Origin", model["origin"]
    for label, name, std, unit in (
        ("Heat capacity C", "heat_capacity_J_per_K", "heat_capacity_std_J_per_K", "J/K"),
        ("Thermal resistance R", "resistance_K_per_W", "resistance_std_K_per_W", "K/W"),
        ("Time constant R·C", "time_constant_s", "time_constant_std_s", "s"),
    ):
        yield label, plus_minus(model[name], model[std], unit)
    for label, name, unit in (("Sensor's lag", "sensor_lag_s", "s"), ("The fit's residual (RMS)", "residual_K", "K")):
        if np.isfinite(model.get(name, np.nan)):
            yield label, f"{model[name]:.2g} {unit}" if model[name] < 100 else f"{model[name]:.0f} {unit}"
    for label, name, unit in (
        ("Resting cell settles at", "equilibrium_degC", "°C"),
        ("Resting cell minus ambient sensor", "ambient_offset_K", "K"),
    ):
        if np.isfinite(model[name]):
            text = signed(plus_minus(model[name], model["offset_std_K"], unit))
            if np.ptp(known := models[name][np.isfinite(models[name])]) >= 0.01:
                since = utc_text(models.time_ns[-1])[:-3]
                text += f" since {since} UTC. Over time it has been {known.min():.2f} to {known.max():.2f} {unit}."
            yield label, text
    cell = view.streams["thermal_model"].provenance["recipe"]["cell"]
    if "mass_g" in cell and np.isfinite(capacity := model["heat_capacity_J_per_K"]):
        per_kg = 1000 / cell["mass_g"]
        specific = plus_minus(capacity * per_kg, model["heat_capacity_std_J_per_K"] * per_kg, "J/kg/K")
        yield "Apparent specific heat", f"{specific}, as the sensor sees it, with the fixture"
    if leads_ohm := cell.get("lead_resistance_ohm"):
        yield "Leads", f"{1000 * leads_ohm:g} mΩ are taken out of the measured voltage, as given."


def _uncertainty(view: CellView, models: Rows, measured: bool) -> Table:
    covered, left_out = ["the sensors' noise"], ["errors in the sensors' gain"]
    if measured:
        left_out.append("the calorimeter's baseline and lag")
    else:
        covered.append("the rounding-off by smoothing")
        exact = len(models) and not (models["heat_capacity_std_J_per_K"][-1] or models["resistance_std_K_per_W"][-1])
        if exact:
            left_out.append("errors in C and R, which were given without an uncertainty")
        else:
            covered.append("the calibration's uncertainty")
        left_out.append("leads or contacts in the measured voltage, beyond a given `lead_resistance_ohm`")
        left_out.append("temperature differences that the thermal model ignores")
        left_out.append("drift of the surroundings or of the cooling that no sensor saw")
    if split := view.streams.get("heat_split"):
        if ocv_std_V := split.provenance["settings"].get("ocv_std_V"):
            covered.append(f"{1000 * ocv_std_V:g} mV in the OCV")
        else:
            left_out.append("errors in the OCV")
        left_out.append("heat of mixing, hysteresis and side reactions")
    rows = [("The heat's band includes", _sentence(covered)), ("It does not include", _sentence(left_out))]
    profiles = view.streams.get("entropy_profile")
    if profiles and "dudt_repeatability_mV_per_K" in profiles.field_names:
        rows.append(("The entropy profile's band", _PROFILE_BAND))
    return Table("The stated uncertainty", [], rows, page=PAGE, note="The true error can be larger than the band.")


def _sentence(items: list[str]) -> str:
    text = "; ".join(items)
    return f"{text[0].upper()}{text[1:]}."
