"""Column names as people write them: what is measured, and in which unit."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calorbus.delimited.limits import MAX_NAME_LENGTH
from calorbus.delimited.text import decode


class Unit(NamedTuple):
    """A value in this unit, times `times` over `per`, plus `offset`, is in its quantity's base unit."""

    quantity: str
    times: float = 1.0
    per: float = 1.0
    """Kept apart from `times`: 3700 / 1000 is exactly the float 3.7, and 3700 * 0.001 is not."""
    offset: float = 0.0

    def convert(self, values: NDArray[np.float64], to: "Unit") -> NDArray[np.float64]:
        """Values in this unit, as values in another of the same quantity."""
        if self == to:
            return values
        if self.offset == to.offset:
            return values * (self.times * to.per) / (self.per * to.times)
        based = values * self.times / self.per + self.offset
        return np.round((based - to.offset) * to.per / to.times, 10)


_SPELLINGS = {
    "s sec secs second seconds ss.xxx": Unit("time"),
    "ms msec millisecond milliseconds": Unit("time", per=1e3),
    "us": Unit("time", per=1e6),
    "ns": Unit("time", per=1e9),
    "min mins minute minutes": Unit("time", 60),
    "h hr hrs hour hours decimalhours": Unit("time", 3600),
    "d day days": Unit("time", 86400),
    "hh:mm:ss h:mm:ss h:m:s h:min:s h:min:s.ms hh:mm:ss.xxx hh:mm:ss.fff": Unit("time"),
    "d:h:m:s h:m:s:ms": Unit("time"),
    "a amp amps ampere amperes adc": Unit("current"),
    "ma mamps milliamps milliampere": Unit("current", per=1e3),
    "ua uamps": Unit("current", per=1e6),
    "na": Unit("current", per=1e9),
    "v volt volts vdc vvs.ref.": Unit("voltage"),
    "mv mvolts millivolt millivolts": Unit("voltage", per=1e3),
    "uv": Unit("voltage", per=1e6),
    "degc c cel celsius centigrade oc 摄氏度": Unit("temperature"),
    "mdegc mc": Unit("temperature", per=1e3),
    "k degk kelvin": Unit("temperature", offset=-273.15),
    "degf f fahrenheit": Unit("temperature", 5, 9, -160 / 9),
    "w watt watts": Unit("power"),
    "mw": Unit("power", per=1e3),
    "uw": Unit("power", per=1e6),
    "nw": Unit("power", per=1e9),
    "pa": Unit("pressure"),
    "hpa mbar": Unit("pressure", 100),
    "kpa": Unit("pressure", 1e3),
    "bar": Unit("pressure", 1e5),
    "mpa": Unit("pressure", 1e6),
    "ah a.h": Unit("charge"),
    "mah ma.h": Unit("charge", per=1e3),
    "nm": Unit("length", per=1e9),
    "pm": Unit("length", per=1e12),
    "um": Unit("length", per=1e6),
    "mm": Unit("length", per=1e3),
    "1": Unit("share"),
    "% percent": Unit("share", per=100),
}
_UNITS = {spelling: unit for spellings, unit in _SPELLINGS.items() for spelling in spellings.split()}
_GARBLED = {
    unicodedata.normalize("NFKC", decode(symbol.encode(page), "utf-8")): symbol
    for page in ("gbk", "cp932", "cp949", "cp950")
    for symbol in "℃μ"
}
"""How the symbols in East Asian code pages come out of `decode`."""
_BRACKETED = re.compile(r"(.*?)[\s_]*[(\[{]([^()\[\]{}]*)[)\]}]")
_INSIDE = re.compile(
    r"[(\[]([^()\[\]]+)[)\]]|((?:[°\ufffd]|(?<![^\W_])(?i:deg(?:rees?)?[ _.]?)) ?(?i:[CFK])"
    r"|(?<![^\W_])(?:[muμ][AVW]|(?i:celsius|fahrenheit|kelvin)))(?![^\W_]|\s*/|[ _]per)"
)
"""What may be a unit amid a name: anything in brackets, and the spellings that are nothing else."""
_GLUED = re.compile(r"((?i:temp(?:erature)?)\d*)([CF]|(?<=p)[cf])|((?i:current|voltage))([mu][AV])")
"""As in `tempF` and `CurrentmA`."""
_UNIT_KEY = re.compile(r"(?:aux\d*)?(.*?)(?:units?(?:ofmeasure(?:ment)?)?|uom|einheit|单位|單位)\d*")
_ENDING = re.compile(r"(.+?)(?:\s+in\s+|\s*[/,]\s*|[\s_]+)((?:deg(?:rees?)?[\s_])?[^\s_/,]+)", re.IGNORECASE)


def find_unit(text: str) -> Unit | None:
    """The unit that is spelt so, in any letter case and with a damaged degree sign; `100uA` is one too."""
    for garbled, symbol in () if text.isascii() else _GARBLED.items():
        text = text.replace(garbled, symbol)
    text = text[:MAX_NAME_LENGTH]
    spelling = re.sub(r"[\s_()\[\]]", "", unicodedata.normalize("NFKC", text).lower()).replace("μ", "u")
    spelling = re.sub(r"^(?:deg(?:rees?)?\.?|[^\x00-\x7f]+|\?)(?=[cfk]$|celsius|fahrenheit)", "", spelling)
    spelling = re.sub(r"^(?:\ufffd|âu)(?=[avsw]$)", "u", spelling)
    multiple = re.fullmatch(r"(10+)([a-z]+)", spelling)
    if multiple and multiple[2] in _UNITS:
        unit = _UNITS[multiple[2]]
        return unit._replace(times=unit.times * int(multiple[1]))
    return _UNITS.get(spelling)


def squeeze(name: str) -> str:
    """A name without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


class Name(NamedTuple):
    """A column's name, taken apart."""

    key: str
    """The name without its unit, squeezed."""
    unit: str
    """As written; it may be empty or unknown."""


def split_name(name: str, unit_line: str = "") -> Name:
    """`Test Time (s)`, `<I>/mA`, `voltage_mV` and `Temp, °F (probe 2)` each give a key and a unit."""
    name = unicodedata.normalize("NFKC", re.sub("[º˚]", "°", name[:MAX_NAME_LENGTH])).strip(" ~#<>\t")
    if (found := _BRACKETED.fullmatch(name)) and found[1]:
        unit = found[2].strip() or unit_line
        if not find_unit(unit) and "/" not in unit.replace("S/N", ""):  # a remark, and no quotient
            return _unit_inside(found[1]) or Name(squeeze(found[1]), (_unit_inside(unit) or Name("", unit)).unit)
        return Name(squeeze(found[1]), unit)
    found = _ENDING.fullmatch(name)
    if found and not found[2].isdigit() and find_unit(found[2]):
        # In `Cell A` or `Temp F` the letter may be a label: a unit that stands elsewhere knows better.
        if len(found[2]) == 1 and (inside := _unit_inside(found[1])) and not re.search(r"(/|per.)\w$", name):
            return Name(inside.key + squeeze(found[2]), inside.unit)
        labelled = unit_line and find_unit(unit_line) != find_unit(found[2]) and len(found[2]) == 1
        return Name(squeeze(name), unit_line) if labelled else Name(squeeze(found[1]), found[2])
    if (found := _GLUED.fullmatch(name)) and not unit_line:
        return Name(squeeze(found[1] or found[3]), found[2] or found[4])
    is_unit = len(name) > 1 and name.isalpha() and find_unit(name)  # `mAmps`, `Volts`, `Minutes`
    inside = None if is_unit or find_unit(unit_line) else _unit_inside(name)
    return inside or Name(squeeze(name), unit_line or (name if is_unit else ""))


def _unit_inside(name: str) -> Name | None:
    """As in `101 (°C)- cell` and `T1 degF avg`. In `Cell (A) temp`, the letter is a label."""
    for found in _INSIDE.finditer(name):
        written = found[1] or found[2]
        if (unit := find_unit(written)) and not written.isdigit():
            is_label = len(written) == 1 and unit.quantity != "temperature" and "temp" in name.lower()
            if not is_label:
                return Name(squeeze(name[: found.start()] + name[found.end() :]), written)
    return None


def split_names(names: Sequence[str], unit_line: Sequence[str]) -> list[Name]:
    """A table's names. Beside `Temp E`, the letter of `Temp F` is a label."""
    split = [split_name(name, unit) for name, unit in zip(names, unit_line, strict=True)]
    for at, (name, unit) in enumerate(zip(names, unit_line, strict=True)):
        if split[at].unit == name[-1:] == "F" and f"{name[:-1]}E" in names:
            split[at] = Name(squeeze(name), unit)
    return split


def unit_is_for(name: str) -> str | None:
    """For a column or key that holds units, how the names of their values begin: `temp` for `TempUnit`. Else None."""
    found = _UNIT_KEY.fullmatch(squeeze(name[:MAX_NAME_LENGTH]))
    return found[1] if found else None
