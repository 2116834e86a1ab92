"""Decides which column is the cell's surface, its core and its surroundings. Each needs evidence."""

import re
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from calorbus.api.limits import POSSIBLE_DEGC
from calorbus.delimited.units import Unit, squeeze
from calorbus.plugins.files import formats
from calorbus.plugins.files.column_mapping import Values
from calorbus.plugins.files.header import Header, column_fix, unit_fix
from calorbus.plugins.files.own_names import own_name
from calorbus.plugins.files.problems import SEVERAL_TEMPERATURES, Note

FIELDS = ("ambient_degC", "internal_degC", "surface_degC")
_STATISTIC = re.compile(r"(.+?)(ave|last|min|max)")
_MOST_COUNTS = 1e6
"""A column without a unit may be in thousandths of a kelvin."""
_USUAL_DEGC = (-60.0, 200.0)
"""An input without a sensor reads an end of its range, which is mostly beyond these."""
_MILD_DEGC = (-39.5, 84.5)
"""Other inputs end at -40 or -55 °C, or start up at 85 °C. But cells are tested there too."""
_MOST_STILL_VALUES = 4
"""An input without a sensor flickers between a few values at most."""
_LEAST_STILL_ROWS = 20
_BATH_STEADY_K = 0.1
_CLEAR_RISE_K = 2.0
_MOST_SHARE_OF_RISE = 0.3
"""A probe that follows more of the cell's rise than this may be on the cell."""


@dataclass
class Temperatures:
    """The columns of each temperature field."""

    places: dict[str, list[int]] = field(default_factory=dict)
    dormant: dict[int, tuple[float, float] | None] = field(default_factory=dict)
    """Columns that could be the surface once their sensor reads; with a range, once it reads beyond that."""
    notes: list[Note] = field(default_factory=list)

    def wakes(self, place: int, values: Values, unit: Unit | None) -> bool:
        """Whether these later values of a dormant column make it a candidate."""
        if still := self.dormant[place]:
            found = readings(values, unit)
            return bool(((found < still[0]) | (found > still[1])).any())
        return _has_sensor(values, unit)


def readings(values: Values, unit: Unit | None) -> Values:
    """The values of a connected sensor. An input without one gives an open-circuit code, nothing, or exactly 0."""
    if unit and unit.quantity == "temperature":
        in_degC = unit.convert(values, Unit("temperature"))
        is_possible = (in_degC > POSSIBLE_DEGC[0]) & (in_degC < POSSIBLE_DEGC[1])
        is_possible |= (unit.offset != 0) & (np.abs(values) < 100)  # a wrong unit, which is refused later
    else:
        is_possible = (values > POSSIBLE_DEGC[0]) & (values < _MOST_COUNTS) & (values != 9999)
    return values[is_possible & (values != 0)]


def _has_sensor(values: Values, unit: Unit | None) -> bool:
    """Whether there are readings that a cell may give, or that move."""
    found = np.unique(readings(values, unit))
    return len(found) > _MOST_STILL_VALUES or bool(_are_within(found, unit, _USUAL_DEGC).any())


def _are_within(values: Values, unit: Unit | None, range_degC: tuple[float, float]) -> NDArray[np.bool_]:
    """A high value without a unit passes, and so do K and °C under each other's name, which are refused later."""
    if not unit or unit.quantity != "temperature":
        return values > range_degC[0]
    in_degC = unit.convert(values, Unit("temperature"))
    is_misnamed = np.abs(values) < 100 if unit.offset < -200 else (in_degC > 230) & (in_degC < 400)
    return ((in_degC > range_degC[0]) & (in_degC < range_degC[1])) | is_misnamed


def choose_temperatures(header: Header, wanted: list[str], *, may_infer: bool) -> Temperatures:
    """Columns for the `wanted` fields. With `may_infer`, also from names that do not say where the sensor is."""
    return _Chooser(header, wanted).choose(may_infer)


class _Chooser:
    def __init__(self, header: Header, wanted: list[str]) -> None:
        self._header, self._wanted, self._result = header, wanted, Temperatures()
        named = {at for name in wanted for group in header.candidates(name) for at in group}
        self._all = [at for at in header.free() if self._is_temperature(at, named=at in named)]
        self._still: dict[int, tuple[float, float] | None] = {}
        self._connected = self._find_connected()

    def choose(self, may_infer: bool) -> Temperatures:
        header, places = self._header, self._result.places
        for name in self._wanted:
            kept = [at for at in header.kept.get(name, ()) if header.is_reading(at) and at not in header.taken]
            self._take(name, kept or self._by_name(name))
        on_cell = {"surface_degC", "internal_degC"} & {*places, *(name for name, at in header.mapped.items() if at)}
        seeks_surface = may_infer and "surface_degC" in self._wanted and not on_cell
        candidates = self._surface_candidates() if seeks_surface else []
        if len(candidates) == 1 and self._may_be_renamed(candidates[0]):
            self._take("surface_degC", candidates)
        if may_infer and "ambient_degC" in self._wanted and "ambient_degC" not in places:
            self._take("ambient_degC", self._plain_ambient())
        if seeks_surface and "surface_degC" not in places:
            self._explain_missing_surface(candidates)
        for place in places.get("surface_degC", ()):
            self._doubt_sensor(place)
        if len(candidates) < 2:
            self._mention_unused()
        return self._result

    def _take(self, name: str, places: list[int]) -> None:
        if places:
            self._result.places[name] = places
            self._header.taken.update(places)

    def _is_temperature(self, place: int, *, named: bool) -> bool:
        header = self._header
        key, name, unit = header.keys[place], header.names[place], header.stated[place]
        if header.quantity(place) not in ("", "temperature") or not header.is_reading(place):
            return False
        if named or formats.TEMPERATURE.fullmatch(key) or (key == "t" and name.startswith("T")):
            # Beside a field's own name, an unknown unit is refused later, with a message.
            unclear = not squeeze(unit) or header.format.labels_as_units or formats.OF_THE_CELL.search(key)
            return bool(header.unit(place) or unclear) and (named or header.has_numbers(place))
        bare = len(unit) == 1 and name.endswith(unit)  # a lone C, F or K may be coulombs, farads or a label
        return bool(header.unit(place)) and not bare and not re.search("capac|charge|curr|rate|^d?q", key)

    def _find_connected(self) -> set[int]:
        """The first rows settle most columns. The others are sought through the whole file."""
        header = self._header
        seen = {at: self._distinct(at, header.numbers(at)) for at in self._all}
        connected = {at for at in self._all if at in header.awake or _has_sensor(seen[at], self._unit(at))}
        silent = [at for at in self._all if at not in connected]
        for columns in header.scan(silent):
            for at in set(silent) - connected:
                seen[at] = self._distinct(at, np.r_[seen[at], columns[at]])
                connected.update([at] * _has_sensor(seen[at], self._unit(at)))
            if connected.issuperset(silent):
                break
        return connected

    def _unit(self, place: int) -> Unit | None:
        is_overruled = any(self._header.setting(name).unit for name in self._wanted)
        return None if is_overruled else self._header.unit(place)

    def _distinct(self, place: int, values: Values) -> Values:
        return np.unique(readings(values, self._unit(place)))

    def _is_zero(self, place: int) -> bool:
        return place not in self._connected and bool((self._header.numbers(place) == 0).any())

    def _unused(self) -> list[int]:
        """The free columns whose sensors read. Of a channel that comes as several statistics, one will do."""
        header = self._header
        unused = [at for at in self._all if at in self._connected and at not in header.taken]
        if not header.format.has_statistics:
            return unused
        used = {_STATISTIC.sub(r"\1", header.keys[at]) for at in header.taken}
        best: dict[str, int] = {}
        for at in sorted(unused, key=lambda at: not header.keys[at].endswith("ave")):
            best.setdefault(_STATISTIC.sub(r"\1", header.keys[at]), at)
        return sorted(at for channel, at in best.items() if channel not in used)

    def _by_name(self, name: str) -> list[int]:
        header = self._header
        for group in header.candidates(name):
            places = [at for at in group if at in self._all and self._counts_as(name, at)]
            if len(places) == 1 or (places and name in header.format.averaged):
                return places
            if places:
                return places[:1] if header.format.takes_first else []
        return []

    def _counts_as(self, name: str, place: int) -> bool:
        """A column with the field's very name is that field even while its sensor is open."""
        is_exact = squeeze(self._header.names[place]) == squeeze(name)
        return place in self._connected or (is_exact and not self._is_zero(place))

    def _may_be_cell(self, place: int) -> bool:
        return not formats.NOT_THE_CELL.search(self._header.keys[place])

    def _may_be_renamed(self, place: int) -> bool:
        """`tab_degC` is a field of the user's own."""
        return not own_name(self._header, place) or bool(formats.TEMPERATURE.fullmatch(self._header.keys[place]))

    def _surface_candidates(self) -> list[int]:
        candidates = [at for at in self._unused() if self._may_be_cell(at) and not self._is_setting(at)]
        for telling in (formats.OF_THE_SURFACE, formats.OF_THE_CELL):
            if named := [at for at in candidates if telling.search(self._header.keys[at])]:
                return named
        return [at for at in candidates if not self._is_bath(at)]

    def _is_setting(self, place: int) -> bool:
        header = self._header
        may_be = formats.may_name_setting(header.names[place]) and not header.format.has_statistics
        return may_be and self._stays(place, 0)

    def _is_bath(self, place: int) -> bool:
        """A calorimeter's temperature is its bath's. In other files with heat, a bath shows by being steady."""
        header, names = self._header, formats.RARER_NAMES["measured_heat_W"]
        has_heat_flow = any(re.fullmatch(name, key) for name in names for key in header.keys)
        has_cycler = any(header.quantity(at) == "current" for at in header.taken)
        if has_heat_flow and not has_cycler and "sample" not in header.keys[place]:
            return True
        return bool(has_heat_flow or header.mapped.get("measured_heat_W")) and self._stays(place, _BATH_STEADY_K)

    def _stays(self, place: int, within: float) -> bool:
        """Whether the column has moved no further than this so far. If so, it is watched."""
        if place in self._header.awake or not len(first := readings(self._header.numbers(place), self._unit(place))):
            return False
        self._still[place] = (first[0] - within, first[0] + within)
        watched = Temperatures(dormant=self._still)
        if any(watched.wakes(place, piece[place], self._unit(place)) for piece in self._header.scan([place])):
            del self._still[place]
        return place in self._still

    def _plain_ambient(self) -> list[int]:
        header, unused = self._header, self._unused()
        if header.format.columns.get("ambient_degC") == []:
            return []
        named = [at for at in unused if formats.SURROUNDINGS.fullmatch(header.keys[at]) and self._may_be_renamed(at)]
        if named:
            return named if len(named) == 1 else []
        numbered = [at for at in unused if re.fullmatch(header.format.numbered_probe, header.keys[at])]
        surface = self._result.places.get("surface_degC") or header.mapped.get("surface_degC")
        if len(numbered) != 1 or not surface:
            return []
        rise_K, share = self._share_of_rise(surface[0], numbered[0])
        if rise_K >= _CLEAR_RISE_K:
            return numbered if share < _MOST_SHARE_OF_RISE else []
        # With no rise to go by: where the cell's probes are named for their places, a numbered one is not on it.
        return [] if re.fullmatch(header.format.numbered_probe, header.keys[surface[0]]) else numbered

    def _share_of_rise(self, surface: int, other: int) -> tuple[float, float]:
        """How far the surface's temperature moves, and the slope of the other probe's against it."""
        pieces = [np.stack([columns[surface], columns[other]]) for columns in self._header.scan([surface, other])]
        both = np.hstack([np.zeros((2, 0)), *pieces])
        both = both[:, ((both > POSSIBLE_DEGC[0]) & (both < POSSIBLE_DEGC[1])).all(axis=0)]
        if not both.size or not (rise_K := float(np.ptp(both[0]))):
            return 0.0, 0.0
        covariance = np.cov(both)
        return rise_K, float(covariance[0, 1] / covariance[0, 0])

    def _explain_missing_surface(self, candidates: list[int]) -> None:
        header, notes = self._header, self._result.notes
        if len(candidates) > 1:
            choice = f"The cell's temperature could be any of {header.labels(candidates):.400}, so none is used."
            message = f"{choice} Choose one: {self._fix('surface_degC', candidates[0])}."
            notes.append(Note("info", message, SEVERAL_TEMPERATURES))
            return
        silent = [at for at in self._all if at not in self._connected and self._may_be_cell(at)]
        self._result.dormant = dict.fromkeys(silent) | self._still
        if zeros := [at for at in silent if self._is_zero(at)]:
            problem = f"{header.labels(zeros):.400} is exactly 0 in every row, as an input with no sensor is"
            message = f"{problem}, so it is not used. To use it: {self._fix('surface_degC', zeros[0])}."
            notes.append(Note("info", message, "temperature_always_zero"))
        for at in sorted({*silent} - {*zeros})[:1]:
            self._explain_impossible(at)

    def _explain_impossible(self, place: int) -> None:
        """Says nothing of a logger's usual code for an open input."""
        header, fix = self._header, self._fix("surface_degC", place)
        values = np.unique((numbers := header.numbers(place))[np.isfinite(numbers)])
        if len(values) > _MOST_STILL_VALUES:
            problem = f"has values such as {values[0]:g}, which cannot be in {header.stated[place] or '°C'}"
            fix += f", with its true unit, such as {unit_fix('surface_degC', 'mdegC')}"
        elif len(still := readings(values, self._unit(place))):
            problem = f"stays at about {still[0]:g}, as an input with no sensor does"
        else:
            return
        message = f"{header.label(place)} {problem}, so it is not used. To use it: {fix}."
        self._result.notes.append(Note("warning", message, "temperature_not_used"))

    def _doubt_sensor(self, place: int) -> None:
        header, unit = self._header, self._unit(place)
        values = readings(header.numbers(place), unit)
        if len(values) < _LEAST_STILL_ROWS or _are_within(values, unit, _MILD_DEGC).any():
            return
        if values.max() < _USUAL_DEGC[0] or self._stays(place, 0):
            problem = f"{header.label(place)} reads about {values[0]:g}, as an input with no sensor may"
            fix = f"If it has none, set columns.surface_degC = false; if it has, {self._fix('surface_degC', place)}"
            self._result.notes.append(Note("warning", f"{problem}. {fix}.", "temperature_in_doubt"))

    def _mention_unused(self) -> None:
        if unused := self._unused():
            name = "ambient_degC" if "surface_degC" in (*self._result.places, *self._header.mapped) else "surface_degC"
            listed = f"Temperatures that are not used: {self._header.labels(unused):.400}."
            message = f"{listed} To use one: {self._fix(name, unused[0])}."
            self._result.notes.append(Note("info", message, "unused_temperatures"))

    def _fix(self, name: str, place: int) -> str:
        written = self._header.names[place]
        is_unique = written and self._header.names.count(written) == 1
        return column_fix(name, written if is_unique else str(place + 1))
