"""The entropy fingerprint, by default that of the ordinary cycles."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from calorbus.api import Rows
from calorbus.physics.fingerprint import configurational_J_per_mol_K
from calorbus.processors.ageing.fingerprint import CHECK_UP, WHOLE_PROFILE
from calorbus.processors.ageing.protocols import NOT_WHOLE, commonest
from calorbus.views.drawing.choices import as_choices, methods_in_order, protocols_in_order
from calorbus.views.parts import Curve, Figure, Part, Table
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.digests import where
from calorbus.views.reading.profiles import METHODS, best_method
from calorbus.views.sections.ageing import PAGE
from calorbus.views.wording.labels import value_label

PAGES = (PAGE,)
_ENTROPY = "Entropy (J/mol/K)"
_DRIFT, _DRIFT_AT_SOC = "drift_at_ocv_J_per_mol_K", "drift_J_per_mol_K"
_STDS = {_DRIFT: "drift_at_ocv_std_J_per_mol_K", _DRIFT_AT_SOC: "drift_std_J_per_mol_K"}
_OVER_CYCLES = (
    ("Entropy drift", _DRIFT, "Change at equal OCV (J/mol/K)"),
    ("Entropy drift at equal state of charge, with the fade", _DRIFT_AT_SOC, "Change in mean entropy (J/mol/K)"),
    ("Entropy's correlation with capacity", "pearson_capacity", "Pearson coefficient so far"),
    ("Entropy's correlation with ΔV", "pearson_delta_voltage", "Pearson coefficient so far"),
)
_STATISTICS = ("highest", "upper_quartile", "median", "mean", "lower_quartile", "lowest")


def parts(view: CellView) -> Iterator[Part]:
    """The drift and correlations by region, the newest fingerprint, and the ideal curve over the newest profile."""
    every = view.rows("fingerprint")
    if not len(every):
        return
    every = Rows(every.time_ns, dict.fromkeys([*_STDS, *_STDS.values()], np.nan) | every.columns)  # older results
    wholes = where(every, region=WHOLE_PROFILE)
    protocol = commonest(wholes["protocol"][wholes["protocol"] != CHECK_UP]) or CHECK_UP
    ordinary = where(every, protocol=protocol)
    method = best_method(ordinary["method"])
    found = where(ordinary, method=method)
    check_ups = where(every, protocol=CHECK_UP)
    if len(set(check_ups["cycle"])) > 1 and protocol != CHECK_UP:
        title, name, label = _OVER_CYCLES[0]
        slow = "From the slow cycles, which give the most reliable drift."
        yield Figure(f"{title} in check-ups", _by_region(check_ups, name), "Cycle", label, page=PAGE, note=slow)
    regions = {name: where(found, region=name) for name in dict.fromkeys(found["region"])}
    whole = regions[WHOLE_PROFILE]
    yield from as_choices(_each_choice(every, protocol))
    yield _latest_table(ordinary)
    profile = where(view.rows("entropy_profile"), method=method, cycle=whole["cycle"][-1])
    if len(profile):
        yield _configurational(view, profile, regions)


def _each_choice(every: Rows, ordinary: str) -> Iterator[Figure]:
    wholes = where(every, region=WHOLE_PROFILE)
    counts = Counter(each for each in wholes["protocol"] if each == ordinary or each not in (CHECK_UP, *NOT_WHOLE))
    for protocol in protocols_in_order(counts, ordinary):
        for method in methods_in_order(Counter(where(wholes, protocol=protocol)["method"])):
            note = f"From {METHODS.get(method, method)}. Protocol: {protocol}."
            for figure in _over_cycles(where(every, protocol=protocol, method=method)):
                yield replace(figure, page=PAGE, note=note, protocol=protocol, method=method)


def _over_cycles(found: Rows) -> Iterator[Figure]:
    for title, name, label in _OVER_CYCLES:
        if np.isfinite(found[name]).any():
            yield Figure(title, _by_region(found, name), "Cycle", label)
    whole = where(found, region=WHOLE_PROFILE)
    style: Literal["lines", "points"] = "lines" if len(whole) > 1 else "points"
    curves = [Curve(whole["cycle"], whole[f"{n}_J_per_mol_K"], n.replace("_", " "), style=style) for n in _STATISTICS]
    yield Figure("Statistics of the entropy profile", curves, "Cycle", _ENTROPY)


def _by_region(found: Rows, name: str) -> list[Curve]:
    """Only the whole profile's drift has its band: several would hide each other."""
    curves = []
    for region in dict.fromkeys(found["region"]):
        rows = where(found, region=region)
        std = rows[_STDS[name]] if name in _STDS and region == WHOLE_PROFILE else None
        curves.append(Curve(rows["cycle"], rows[name], value_label("region", region), std=std))
    return curves


def _latest_table(found: Rows) -> Table:
    names = ("mean_J_per_mol_K", _DRIFT, _STDS[_DRIFT], _DRIFT_AT_SOC, "pearson_capacity", "pearson_delta_voltage")
    latest = {key: index for index, key in enumerate(zip(found["method"], found["region"], strict=True))}
    rows = []
    for (method, region), index in sorted(latest.items(), key=lambda item: list(METHODS).index(item[0][0])):
        extent = f"{found['soc_low'][index]:z.2f} to {found['soc_high'][index]:z.2f}"
        rows.append([method, value_label("region", region), extent, *(float(found[name][index]) for name in names)])
    header = ["Method", "Region", "State of charge", "Mean (J/mol/K)", "Drift at equal OCV", "Its uncertainty"]
    header += ["Drift at equal state of charge", "r with capacity", "r with ΔV"]
    note = "Anything that changes steadily correlates with capacity: judge r together with the size of the drift."
    return Table("Entropy fingerprint", header, rows, page=PAGE, note=note)


def _configurational(view: CellView, profile: Rows, regions: dict[str, Rows]) -> Figure:
    name = view.streams["fingerprint"].provenance["settings"]["solid_solution"] or "V"
    low, high = (regions[name]["soc_low"][-1], regions[name]["soc_high"][-1]) if name in regions else (0.0, 1.0)
    entropy, soc = profile["entropy_J_per_mol_K"], np.linspace(low, high, 101)
    thermal = entropy - configurational_J_per_mol_K(profile["soc"], low, high)
    offset = float(np.median(thermal[np.isfinite(thermal)])) if np.isfinite(thermal).any() else 0.0
    curves = [
        Curve(profile["soc"], entropy, f"Cycle {profile['cycle'][0]}", style="points"),
        Curve(soc, configurational_J_per_mol_K(soc, low, high) + offset, "Ideal solid solution", style="dashes"),
    ]
    note = f"R·ln((x₂ − x)/(x − x₁)) from {low:.2f} to {high:.2f}, moved by {offset:.1f} J/mol/K for thermal entropy."
    return Figure("Ideal configurational entropy", curves, "State of charge", _ENTROPY, page=PAGE, note=note)
