"""A methods paragraph for a paper. It describes only what gave results, as the stored streams record it."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from calorbus import __version__
from calorbus.api import Rows, Stream
from calorbus.calibration.stored_cell import StoredCell
from calorbus.publishing.privacy import PublicCampaign
from calorbus.views.wording.labels import ocv_sources

_Streams = Mapping[str, Stream]
"""One cell's derived streams that have rows, by name."""
_Describe = Callable[[StoredCell, _Streams], Iterator[str]]
_REFERENCES = {
    "damay": "N. Damay et al., Determination of a sodium-ion cell entropy-variation, J. Power Sources 581, 233460 "
    "(2023). doi:10.1016/j.jpowsour.2023.233460",
    "huang23": "J. Huang et al., Unravelling thermal and enthalpy evolutions of commercial sodium-ion cells upon "
    "cycling ageing via fiber optic sensors, J. Electrochem. Soc. 170, 090510 (2023). doi:10.1149/1945-7111/acf625",
    "huang24": "J. Huang, C. Delacourt, P. Desai and J.-M. Tarascon, Operando entropy profiling of sodium-ion "
    "batteries via optical fiber sensing for thermal management and ageing monitoring, J. Electrochem. Soc. 171, "
    "030516 (2024). doi:10.1149/1945-7111/ad30da",
    "zhou": "Y. Zhou et al., Microcalorimetry electrothermal impedance spectroscopy (ETIS) informs entropy evolution "
    "at individual electrodes of PNb9O25 or TiNb2O7 battery cells, Electrochim. Acta (2023). "
    "doi:10.1016/j.electacta.2023.143072",
    "lebel": "F.-A. LeBel, P. Messier, M. Blanchard and J. P. F. Trovão, Evaluating the role of entropy change in "
    "lithium-ion battery electro-thermal modelling, Batteries 11, 84 (2025). doi:10.3390/batteries11030084",
}
_CITATION = re.compile(rf"\[({'|'.join(_REFERENCES)})\]")
_BY_STREAM = {
    "gitt": "GITT pulses gave the relaxed voltage, and the ohmic and transport overpotentials [huang23].",
    "etis": "Electrothermal impedance spectroscopy gave dU/dT from the part of the heat that is in phase with a "
    "sinusoidal current [zhou], after subtracting the Joule heat of the offset current.",
    "potentiometric": "Potentiometric dU/dT was the slope of the resting voltage against temperature steps, fitted "
    "together with the voltage's relaxation [huang24].",
    "fingerprint": "Ageing was followed by the mean entropy in fixed ranges of charge [huang24].",
    "half_cells": "The entropy profile was fitted as the difference of two half-cell profiles [huang24].",
    "twin": "Temperatures were also predicted with an equivalent circuit and one thermal node [lebel].",
}


def methods_text(cells: Sequence[StoredCell], streams: Mapping[str, list[Stream]], public: PublicCampaign) -> str:
    """The paragraph, its references, and every setting. `streams` are those of each cell that have rows."""
    derived = {cell: {stream.name: stream for stream in own if stream.revision} for cell, own in streams.items()}
    all_derived = [stream for own in derived.values() for stream in own.values()]
    code = dict.fromkeys(public.text(entry) for stream in all_derived for entry in stream.provenance.get("code", ()))
    count = f"{len(cells)} cells" if len(cells) > 1 else "one cell"
    sentences = [f"The data of {count} were processed with {_listed(code or [f'calorbus {__version__}'])}."]
    if any(stream.provenance.get("plugin", "").startswith("simulated") for own in streams.values() for stream in own):
        sentences.append("Some or all of these data are simulated.")
    for describe in (_corrections, _charge, _heat):
        sentences += _for_cells(describe, cells, derived)
    sentences += _thermal_constants([cell for cell in cells if _models_heat(derived[cell.name])])
    for describe in (_heat_split, _entropy, _other_methods):
        sentences += _for_cells(describe, cells, derived)
    if any(name in own for own in derived.values() for name in ("heat", "etis", "potentiometric")):
        sentences.append("Uncertainties are given as one standard uncertainty.")
    if any("dudt_repeatability_mV_per_K" in stream.field_names for stream in all_derived):
        sentences.append("That of an entropy profile includes an empirical estimate of the method's own error.")
    changed = _settings(all_derived, public, only_changed=True)
    sentences.append(
        f"Settings were the defaults, except for: {'; '.join(changed)}."
        if changed
        else "All processors had their default settings."
    )
    paragraph = " ".join(sentences)
    cited = list(dict.fromkeys(_CITATION.findall(paragraph)))
    sections = {
        "Methods": [_CITATION.sub(lambda found: f"[{cited.index(found[1]) + 1}]", paragraph)],
        "References": [f"[{number}] {_REFERENCES[key]}" for number, key in enumerate(cited, 1)],
        "All settings": _settings(all_derived, public, only_changed=False),
    }
    return "\n".join(f"{title}\n\n" + "\n".join(lines) + "\n" for title, lines in sections.items() if lines)


def _for_cells(describe: _Describe, cells: Sequence[StoredCell], derived: Mapping[str, _Streams]) -> Iterator[str]:
    """Each sentence once. It names its cells, unless it holds for all."""
    cells_by_sentence: dict[str, list[str]] = {}
    for cell in cells:
        for sentence in dict.fromkeys(describe(cell, derived[cell.name])):
            cells_by_sentence.setdefault(sentence, []).append(cell.name)
    for sentence, names in cells_by_sentence.items():
        which = f"{'cells' if len(names) > 1 else 'cell'} {_listed(names)}"
        yield sentence if len(names) == len(cells) else f"{sentence[:-1]} ({which})."


def _corrections(cell: StoredCell, streams: _Streams) -> Iterator[str]:
    recipes = [stream.provenance["recipe"] for stream in streams.values()]
    if any("corrections" in recipe for recipe in recipes):
        yield "Some readings were first corrected or left out, as listed in campaign.toml."
    if any("routes" in recipe for recipe in recipes):
        yield "Some quantities were taken from a replacement sensor, as recorded in datapackage.json."
    if any("found" in recipe for recipe in recipes):
        yield "Automatic checks found faults in the readings or their times, which were handled as told in events.csv."


def _charge(cell: StoredCell, streams: _Streams) -> Iterator[str]:
    given = streams["state"].provenance["recipe"]["cell"] if "state" in streams else {}
    if "capacity_Ah" in given:
        yield f"The state of charge was 1 after a full charge, on a capacity of {given['capacity_Ah']:g} Ah."


def _heat_split(cell: StoredCell, streams: _Streams) -> Iterator[str]:
    if cell.has_values("heat_split", "reversible_W"):
        yield (
            "The heat was split into an irreversible part I·(V − U) and a reversible remainder I·T·dU/dT [huang24], "
            "neglecting heat of mixing and side reactions."
        )
        yield f"For this split, the open-circuit voltage U was taken {ocv_sources(cell.rows('ocv_curve'))}."


def _entropy(cell: StoredCell, streams: _Streams) -> Iterator[str]:
    profiles = cell.rows("entropy_profile")
    methods = set(profiles.columns.get("method", ()))
    if "fit" in methods:
        yield (
            "The entropic coefficient dU/dT (method 'fit') was found by fitting the thermal model to the measured "
            "temperature. The heat in this fit was I·(V − U_H), with U_H a function of the state of charge, and "
            "dU/dT = (U − U_H)/T."
        )
        yield f"For the fit, U was taken {ocv_sources(cell.rows('ocv_curve'))}."
    if "pair" in methods:
        yield (
            "The entropic coefficient dU/dT (method 'pair') was found from the heat of a charge and a discharge at "
            "equal state of charge [damay], with the overpotential taken as proportional to the current."
        )
    if methods & {"charge", "discharge"}:
        yield "Profiles of dU/dT for a single direction were found from the reversible heat [huang24]."


def _other_methods(cell: StoredCell, streams: _Streams) -> Iterator[str]:
    if cell.has_values("enthalpy", "enthalpy_potential_V"):
        yield "The enthalpy potential was U_H = V − Q/I [huang23]."
    yield from (sentence for name, sentence in _BY_STREAM.items() if name in streams)


def _heat_inputs(streams: _Streams) -> set[str]:
    return {entry.rpartition("/")[2] for entry in streams["heat"].provenance["recipe"]["inputs"]}


def _models_heat(streams: _Streams) -> bool:
    return "heat" in streams and not any(field.endswith("_heat_W") for field in _heat_inputs(streams))


def _heat(cell: StoredCell, streams: _Streams) -> Iterator[str]:
    if not cell.has_values("heat", "heat_W"):
        return
    if not _models_heat(streams):
        yield "The heat rate Q was measured with a calorimeter."
        return
    inputs = _heat_inputs(streams)
    if {"surface_degC", "internal_degC"} <= inputs:
        yield (
            "The heat rate was Q = C·dT/dt + (Ts − T0)/R [huang23], where Ts is the surface temperature and T is the "
            "volume mean of the steady profile between the internal and the surface sensor."
        )
    else:
        sensor = "surface" if "surface_degC" in inputs else "internal"
        yield f"The heat rate was Q = C·dT/dt + (T − T0)/R [damay], where T is the cell's {sensor} temperature."
    if "ambient_degC" in inputs:
        yield "T0 was the ambient temperature, corrected by the offset between the sensors."
    else:
        yield "T0 was the temperature at which the resting cell settles."
    window_s = streams["heat"].provenance["settings"].get("window_s")
    width = f"of {window_s:g} s" if window_s else "that was adapted to the noise"
    yield f"The slope dT/dt was a regression over a window {width}."


def _thermal_constants(cells: Iterable[StoredCell]) -> Iterator[str]:
    models = Rows.concat(cell.rows("thermal_model") for cell in cells)
    if len(models):
        models = models[np.isfinite(models["heat_capacity_J_per_K"] + models["resistance_K_per_W"])]
    if len(models):
        origins = "; ".join(dict.fromkeys(models["origin"]))
        yield (
            f"The heat capacity C was {_span(models['heat_capacity_J_per_K'])} J/K and the thermal resistance R was "
            f"{_span(models['resistance_K_per_W'])} K/W ({origins})."
        )


def _span(values: np.ndarray) -> str:
    ends = (np.format_float_positional(end, 3, fractional=False, trim="-") for end in (values.min(), values.max()))
    return " to ".join(dict.fromkeys(ends))


def _settings(streams: Sequence[Stream], public: PublicCampaign, *, only_changed: bool) -> list[str]:
    """A line for each processor and set of values. It names its cells, unless it holds for all that have the stream."""
    cells: dict[str, dict[str, list[str]]] = {}
    for stream in streams:
        recipe = stream.provenance["recipe"]
        settings: dict[str, Any] = public.value(stream.provenance["settings"])
        if only_changed:
            settings = {key: value for key, value in settings.items() if key in recipe["settings"]}
        values = ", ".join(f"{key} = {_setting_text(value)}" for key, value in settings.items())
        title = stream.name if only_changed else f"{stream.name} (version {recipe['version']})"
        cells.setdefault(title, {}).setdefault(values, []).append(stream.cell)
    lines = []
    for title, by_values in cells.items():
        for values, names in by_values.items():
            which = f" for {_listed(names)}" if len(by_values) > 1 else ""
            if values or not only_changed:
                lines.append(f"{title}{which}: {values or 'no settings'}")
    return lines


def _setting_text(value: Any) -> str:
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)


def _listed(names: Iterable[str]) -> str:
    *others, last = list(names) or ["nothing"]
    return f"{', '.join(others)} and {last}" if others else last
