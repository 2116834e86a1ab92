"""The unit that a field's name ends in."""

_PREFIXES = {"p": "p", "n": "n", "u": "µ", "m": "m", "k": "k", "M": "M", "G": "G"}
_BASES = {base: base for base in ("A", "V", "W", "K", "Ah", "Wh", "J", "mol", "s", "Hz", "m", "g", "L", "N", "Pa")}
_BASES |= {"bar": "bar", "S": "S", "F": "F", "ohm": "Ω", "Ohm": "Ω"}
_LENGTHS = {"m": "m", "dm": "dm", "cm": "cm", "mm": "mm", "um": "µm", "nm": "nm"}
_EXTENTS = {
    word + power: symbol + raised
    for word, symbol in _LENGTHS.items()
    for power, raised in (("", ""), ("2", "²"), ("3", "³"))
}
_UNITS = {
    **_BASES,
    **{prefix + base: sign + symbol for prefix, sign in _PREFIXES.items() for base, symbol in _BASES.items()},
    **_EXTENTS,
    **{word: word for word in ["h", "hPa", "ppm", "ppb", "rpm", "psi", "atm", "Torr", "sccm", "eV", "meV", "ml"]},
    "degC": "°C",
    "degF": "°F",
    "deg": "°",
    "percent": "%",
    "ustrain": "µε",
    "ue": "µε",
    "ul": "µl",
}
_ONLY_IN_COMPOUNDS = {"m": "m", "S": "S", "F": "F", "min": "min", "d": "d", "day": "d", "cycle": "cycle"}
"""Alone, these may as well be labels, as in `probe_F` and `voltage_min`."""
_KNOWN = _UNITS | _ONLY_IN_COMPOUNDS


def unit_of(name: str) -> str:
    """'mV/K' for `dudt_mV_per_K`, '1/s' for `rate_per_s`, and '' for `soc`."""
    words = name.split("_")
    per = next((at for at, word in enumerate(words) if at and word == "per" and _all_units(words[at + 1 :])), None)
    if per is None:
        may_be_label = len(words) == 1 or words[-1] in _ONLY_IN_COMPOUNDS
        return _product(words[1:]) or ("" if may_be_label else _UNITS.get(words[-1], ""))
    below = [_KNOWN[word] for word in words[per:] if word != "per"]
    return "/".join([_numerator(words[:per]), *below])


def _all_units(words: list[str]) -> bool:
    is_per_cycle = words[:1] == ["cycle"] and words[1:2] not in ([], ["per"])  # `time_per_cycle_s` is in seconds
    return bool(words) and words[-1] != "per" and not is_per_cycle and set(words) <= {*_KNOWN, "per"}


def _numerator(words: list[str]) -> str:
    last = words[-1]
    if known := _product(words[1:]) or (_KNOWN if len(words) > 1 else _UNITS).get(last):
        return known
    # A word after the quantity's name may be a unit that is not listed here. It is never passed over as '1'.
    is_plain_word = len(words) == 1 or last in ("rate", "count", "coefficient", "constant", "slope", "change")
    return "1" if is_plain_word else last


def _product(words: list[str]) -> str:
    """The few units that are written as two words, such as `ohm_cm2`; otherwise ''."""
    if len(words) < 2:
        return ""
    first, second = words[-2:]
    symbol = _UNITS.get(first, "")
    with_extent = second in _EXTENTS and symbol.endswith(("Ω", "N", "K"))
    with_time = (second == "s" and symbol.endswith("Pa")) or (second == "h" and symbol.endswith(("A", "W")))
    return f"{symbol}·{_KNOWN[second]}" if with_extent or with_time else ""


def corrected(name: str, stored_unit: str) -> str:
    """A stored unit, without the mistake of an earlier release, which read `flow_uL_per_s` as '1/s'."""
    unit = unit_of(name)
    lost_its_numerator = stored_unit.startswith("1/") and unit.partition("/")[2] == stored_unit[2:]
    return unit if lost_its_numerator and unit.partition("/")[0] in _KNOWN.values() else stored_unit
