"""One or two cycles make no trend. Their values go into a table, in place of plots of lone points."""

from collections.abc import Mapping, Sequence

import numpy as np

from calorbus.api import Rows
from calorbus.views.drawing.choices import short
from calorbus.views.parts import Curve, Figure, Part, Table
from calorbus.views.wording.labels import value_label
from calorbus.views.wording.verdict import FEWEST_TREND_CYCLES, whole_cycles

_MOST_COLUMNS = 8


def without_short_trends(parts: Sequence[Part], cycles: Rows) -> list[Part]:
    """The parts, with each page's figures against too few cycles as one table, where the first of them stood."""
    whole = whole_cycles(cycles)
    brief = {id(part): part for part in parts if isinstance(part, Figure) and _is_short(part, whole)}
    kept: list[Part] = []
    tabled = set()
    for part in parts:
        if id(part) not in brief:
            kept.append(part)
        elif part.page not in tabled:
            tabled.add(part.page)
            kept.append(_table([figure for figure in brief.values() if figure.page == part.page], cycles))
    return kept


def _is_short(figure: Figure, whole: int) -> bool:
    if figure.x_label != "Cycle":
        return False
    longest = max((int(np.isfinite(curve.y).sum()) for curve in figure.curves), default=0)
    return min(longest, whole or longest) < FEWEST_TREND_CYCLES and len(_numbers([figure])) <= _MOST_COLUMNS


def _values(curve: Curve) -> dict[float, float]:
    """By cycle."""
    known = np.isfinite(curve.y)
    return dict(zip(np.asarray(curve.x)[known].tolist(), np.asarray(curve.y)[known].tolist(), strict=True))


def _numbers(figures: Sequence[Figure]) -> list[float]:
    return sorted({cycle for figure in figures for curve in figure.curves for cycle in _values(curve)})


def _table(figures: Sequence[Figure], cycles: Rows) -> Table:
    numbers = _numbers(figures)
    protocols: dict[float, str] = {}
    if len(cycles):
        protocols = dict(zip(cycles["cycle"], cycles["protocol"], strict=True))
    rows: dict[tuple[str, str], dict[float, float]] = {}
    for figure in figures:
        unit = figure.y_label[figure.y_label.rfind(" (") :] if figure.y_label.endswith(")") else ""
        for curve in figure.curves:
            for number, value in _values(curve).items():
                which = _which(curve, protocols.get(number, ""), figure.y_label)
                rows.setdefault((figure.title + unit, which), {})[number] = value
    lines = [[*key, *(values.get(number) for number in numbers)] for key, values in rows.items()]
    header = ["Quantity", "", *(f"Cycle {number:g}" for number in numbers)]
    return Table("Values by cycle", header, lines, page=figures[0].page, note=_note(numbers, protocols))


def _which(curve: Curve, protocol: str, y_label: str) -> str:
    """The curve's name without its cycle's protocol, so that all cycles share a row, or what the axis says."""
    words = [each for each in (curve.name, curve.variant) if each not in ("", short(protocol))]
    return "" if ", ".join(words).lower() in y_label.lower() else ", ".join(words)


def _note(numbers: Sequence[float], protocols: Mapping[float, str]) -> str:
    kinds = [
        f"Cycle {number:g}: {value_label('protocol', protocols[number])}." for number in numbers if number in protocols
    ]
    return " ".join(["No trend is drawn for fewer than three whole cycles of one protocol.", *kinds])
