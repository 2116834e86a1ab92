"""Decides which column holds which field, and in which unit."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from calorbus.api import UserError
from calorbus.delimited.units import Unit, find_unit, split_name, squeeze
from calorbus.plugins.channels.channel import unit_of
from calorbus.plugins.files import formats, temperatures
from calorbus.plugins.files.column_mapping import PLAIN_NUMBER, ColumnMapping
from calorbus.plugins.files.header import Header, column_fix, unit_fix
from calorbus.plugins.files.own_names import is_field_name, own_name, raw_field_name
from calorbus.plugins.files.problems import NotData, Note
from calorbus.plugins.files.sensors import wavelength_columns
from calorbus.plugins.files.settings import NOT_FIELDS, FileSettings
from calorbus.plugins.files.sign import find_states
from calorbus.plugins.files.temperatures import Temperatures

Recognition = Literal["by name", "inferred"]

_ELECTRIC = ("current_A", "voltage_V")
MEASURED = (*_ELECTRIC, *temperatures.FIELDS, "measured_heat_W", "positive_heat_W", "negative_heat_W")
_LIGHT_NM, _WIDEST_SWING_NM = (600.0, 2500.0), 20.0
"""Where gratings are made to reflect, and how far one moves."""
_NOT_CHOSEN_HERE = (*NOT_FIELDS, "test_time_s")


@dataclass
class Choice:
    """The columns of the fields of the source's own cell."""

    fields: dict[str, ColumnMapping] = field(default_factory=dict)
    charge_step: ColumnMapping | None = None
    """The charge since the row before, from which the current follows where there is none."""
    states: list[int] = field(default_factory=list)
    at_rest: bool = False
    """The file is of an open circuit, and has no current for that reason."""
    mode: int | None = None
    """BioLogic's column that says which rows those are."""
    temperatures: Temperatures = field(default_factory=Temperatures)
    notes: list[Note] = field(default_factory=list)


def choose_columns(header: Header, settings: FileSettings) -> Choice:
    """The fields of the source's own cell, other than those that its `channels` and `gratings` give."""
    choice = Choice()
    if not settings.cell:
        return choice
    elsewhere = (*_NOT_CHOSEN_HERE, *settings.sensor_fields)
    names = [name for name in dict.fromkeys([*MEASURED, *header.mapped]) if name not in elsewhere]
    unsaid = [name for name in temperatures.FIELDS if name in names and header.setting(name).column is None]
    places = {}
    for name in (name for name in names if name not in unsaid):
        places[name] = header.mapped.get(name) or _find(header, name)
        header.taken.update(places[name])
    choice.temperatures = temperatures.choose_temperatures(header, unsaid, may_infer=not settings.sensors)
    places |= choice.temperatures.places
    for name in filter(places.get, names):
        _add_field(header, choice, name, places[name])
    choice.notes += choice.temperatures.notes
    if header.format is formats.BIOLOGIC:
        _complete_biologic(header, choice)
    _join_electrodes(header, choice)
    own = _own_columns(header) | wavelength_columns(header)
    choice.fields |= {name: own[name] for name in own if name not in (*choice.fields, *settings.sensor_fields)}
    if not (choice.fields or header.mapped or settings.sensors):
        _keep_labelled_channels(header, choice)
    choice.fields = {name: _with_range(header, name, take) for name, take in choice.fields.items()}
    _check_complete(header, choice)
    header.taken.update(at for take in choice.fields.values() for at in take.units)
    if "current_A" in choice.fields:
        choice.states = find_states(header)
    return choice


def _add_field(header: Header, choice: Choice, name: str, places: list[int]) -> None:
    """A column that nobody has asked for, and that is known only by a rarer name, is no reason to refuse the file."""
    try:
        choice.fields[name] = _take(header, name, places)
    except UserError as refusal:
        if name in header.mapped or not _is_called(header, places[0], formats.RARER_NAMES.get(name, ())):
            raise
        header.taken.difference_update(places)
        problem = str(refusal).removeprefix(f"{header.path}: ")
        choice.notes.append(Note("warning", f"{name} is not read: {problem}", "unit_not_known"))


def _is_called(header: Header, place: int, patterns: Iterable[str]) -> bool:
    return any(re.fullmatch(pattern, header.keys[place]) for pattern in patterns)


def recognition(header: Header, name: str, place: int) -> Recognition | None:
    """How a field was found in this column. None if the user or the column's very name says so."""
    written, stated = header.names[place], header.stated[place]
    if header.mapped.get(name) or squeeze(written) == squeeze(name):
        return None
    if stated in written and not written.rstrip(")]}> ").endswith(stated):
        return "inferred"  # its unit had to be picked out of its name
    if _is_called(header, place, [*header.format.columns.get(name, ()), *formats.USUAL_NAMES.get(name, ())]):
        return "by name"
    is_plain = name == "surface_degC" and all(map(header.is_reading, header.free()))
    return "by name" if is_plain and formats.TEMPERATURE.fullmatch(header.keys[place]) else "inferred"


def _with_range(header: Header, name: str, take: ColumnMapping) -> ColumnMapping:
    """An interrogator writes 0, -1 or 9999 for a peak that it has lost. A displacement in nm may truly be 0."""
    if not name.endswith("_nm") or take.within or take.minus is not None:
        return take
    first_nm = take.values({at: header.numbers(at) for at in take.units})
    is_light = (first_nm > _LIGHT_NM[0]) & (first_nm < _LIGHT_NM[1])
    is_named = any(formats.WAVELENGTH.fullmatch(header.keys[at]) for at in take.units)
    codes_nm = np.unique(first_nm[~is_light & np.isfinite(first_nm)])
    is_wavelength = len(codes_nm) <= 2 and (
        np.ptp(first_nm[is_light]) < _WIDEST_SWING_NM if is_light.any() else is_named
    )
    return replace(take, possible=_LIGHT_NM) if is_wavelength else take


def _find(header: Header, name: str) -> list[int]:
    wanted = unit_of(name)
    for group in header.candidates(name):
        places = [at for at in group if wanted is None or header.quantity(at) in ("", wanted.quantity)]
        if len(places) == 1 or (places and header.format.takes_first):
            return places[:1]
        if places and name in _ELECTRIC:
            raise header.error(
                f"{name} could be any of {header.labels(places):.400}. "
                f"Choose one, by name or number: {column_fix(name)}."
            )
        if places:
            return []
    if wanted and name in _ELECTRIC and header.setting(name).column is None:
        # Whatever the language, a lone column of amperes beside a lone column of volts is the cell's.
        quantities = [header.quantity(at) * header.is_reading(at) for at in range(len(header.names))]
        are_lone = quantities.count("current") == quantities.count("voltage") == 1
        if are_lone and header.format in (formats.PLAIN, formats.LABVIEW):
            place = quantities.index(wanted.quantity)
            return [] if place in header.taken or is_field_name(header.names[place]) else [place]
    return []


def _take(header: Header, name: str, places: list[int]) -> ColumnMapping:
    setting, to = header.setting(name), unit_of(name)
    minus = None if setting.minus is None else header.place(name, setting.minus)
    if minus in places:
        raise header.error(f"{name} is {header.label(minus)} minus itself. Name another column.")
    places = places if minus is None else [*places, minus]
    if to is None:
        if setting.unit:
            raise header.error(f"{name} does not end in a unit that '{setting.unit}' converts to. Give it a scale.")
        return ColumnMapping(dict.fromkeys(places, PLAIN_NUMBER), PLAIN_NUMBER, setting.scale, minus=minus)
    units = {at: _column_unit(header, name, at, to) for at in places}
    return ColumnMapping(units, to, setting.scale, setting.unit is not None or setting.scale not in (1, -1), minus)


def _column_unit(header: Header, name: str, place: int, to: Unit) -> Unit:
    setting, own = header.setting(name), split_name(name).unit
    written = setting.unit or header.stated[place]
    unit = find_unit(written)
    if unit and unit.quantity == to.quantity:
        return unit
    if not setting.unit and setting.scale not in (1, -1):
        return to  # the scale is the calibration
    if unit is None and not setting.unit and (usual := find_unit(header.format.units.get(name, ""))):
        return usual
    damaged = to.quantity == "temperature" and not squeeze(written)
    if not written or damaged or (setting.places and unit is None and not squeeze(written).isalpha()):
        first = _first_temperature(header, place)
        if to.quantity == "temperature" and 230 < first < 400 and not setting.places:
            return Unit("temperature", offset=-273.15)
        if setting.places or to.quantity == "voltage" or (to.quantity == "temperature" and not first > 60.5):
            return to
    problem = f"is in '{written}', which is no unit of {to.quantity} that is known" if written else "states no unit"
    example = {"current": "A or mA", "temperature": "degC, degF or K", "voltage": "V or mV"}.get(to.quantity, own)
    raise header.error(
        f"{header.label(place)} {problem}, so its unit is ambiguous. "
        f"Say whether it is {example}, for example: {unit_fix(name, own)}."
    )


def _first_temperature(header: Header, place: int) -> float:
    """What the sensor reads at first, passing over the codes for an open sensor; else 0."""
    readings = temperatures.readings(header.numbers(place), None)
    return float(np.median(readings[:5])) if len(readings) else 0.0


def _complete_biologic(header: Header, choice: Choice) -> None:
    if "current_A" not in choice.fields and header.setting("current_A").column is None:
        steps = [at for at, name in enumerate(header.names) if name.startswith("dq/")]  # dQ is something else
        if steps:
            choice.charge_step = _take(header, "charge_step_Ah", steps[:1])
        else:
            choice.mode = header.keys.index("mode") if "mode" in header.keys else None
            driven = any(key.startswith(("control", "dq", "qqo")) for key in header.keys)
            choice.at_rest = choice.mode is not None or not (driven or header.table.hides_columns)


def _join_electrodes(header: Header, choice: Choice) -> None:
    """Beside a counter electrode's potential, Ewe is against the reference and is not the cell's voltage."""
    voltage, setting = choice.fields.get("voltage_V"), header.setting("voltage_V")
    if not voltage or setting.places or setting.minus or header.keys[min(voltage.units)] != "ewe":
        return
    others = {header.keys[at]: at for at in reversed(header.free()) if header.quantity(at) in ("", "voltage")}
    whole, counter = others.get("eweece"), others.get("ece")
    joins = header.table.joins_electrodes and not header.keeps_ewe
    if joins and whole is not None:
        choice.fields["voltage_V"] = _take(header, "voltage_V", [whole])
    elif joins and counter is not None:
        choice.fields["voltage_V"] = replace(_take(header, "voltage_V", [*voltage.units, counter]), minus=counter)
    elif counter is not None:
        name = header.names[counter]
        fix = f'columns.voltage_V = {{ minus = "{name}" }} (option --minus "voltage_V={name}")'
        message = f"Ewe is against the reference electrode. For the whole cell: {fix}."
        choice.notes.append(Note("warning", message, "reference_electrode"))


def _own_columns(header: Header) -> dict[str, ColumnMapping]:
    named: dict[str, int] = {}
    for at in header.free():
        name = own_name(header, at)
        if name and name not in (*MEASURED, *_NOT_CHOSEN_HERE, *header.mapped) and header.has_numbers(at):
            named.setdefault(name, at)
    return {name: ColumnMapping({at: PLAIN_NUMBER}, PLAIN_NUMBER) for name, at in named.items()}


def _keep_labelled_channels(header: Header, choice: Choice) -> None:
    """No column is known. Channels that carry a unit label are measurements all the same, and are kept as written."""
    advice = f"Say which is which, such as {column_fix('voltage_V')}. {header.listing()}"
    labelled = [at for at in header.free() if header.table.units[at]] if header.format.unit_labels else []
    if labelled:
        choice.fields = {raw_field_name(header, at): ColumnMapping({at: PLAIN_NUMBER}, PLAIN_NUMBER) for at in labelled}
        message = f"No column is known as a cell's measurement, so the channels are kept as written. {advice}"
        choice.notes.append(Note("warning", message, "unknown_channels"))
    else:
        reasons = "".join(f" {note.message}" for note in choice.notes)
        raise NotData(f"{header.path}: no column is known as a measurement.{reasons} {advice}")


def _check_complete(header: Header, choice: Choice) -> None:
    for name in sorted(header.mapped.keys() - {*choice.fields, *_NOT_CHOSEN_HERE}):
        if header.setting(name).column is None:
            raise header.error(f"no column was found for {name}. Name it: {column_fix(name)}. {header.listing()}")
    current, unsaid = choice.fields.get("current_A"), "voltage_V" not in header.mapped
    if current and "voltage_V" not in choice.fields and unsaid and not header.mapped.get("current_A"):
        problem = f"there is a current but no column is known as the voltage. Name it: {column_fix('voltage_V')}"
        if not is_field_name(header.names[min(current.units)]):
            raise header.error(f"{problem}; or set columns.voltage_V = false if there is none. {header.listing()}")
        choice.notes.append(Note("warning", f"{problem[0].upper()}{problem[1:]}.", "no_voltage"))
    has_current = current or choice.at_rest or choice.charge_step
    if "voltage_V" in choice.fields and not has_current and "current_A" not in header.mapped:
        message = f"No column is known as the current. If one is: {column_fix('current_A')}."
        choice.notes.append(Note("info", message, "no_current"))
