"""How the cell has aged: trends by protocol, and the peaks of its differential curves."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from calorbus.api import Field, Rows
from calorbus.processors.ageing.cycle_fields import QUANTITIES
from calorbus.processors.ageing.differential import CURVES
from calorbus.processors.ageing.protocols import GAP, NOT_WHOLE, PARTIAL, UNFINISHED, commonest
from calorbus.processors.ageing.sensor_cycles import CYCLES, TRENDS, sensor_of
from calorbus.views.drawing.choices import as_choices, protocols_in_order
from calorbus.views.parts import Curve, Figure, Paragraph, Part, Table
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.digests import where
from calorbus.views.wording.labels import field_label
from calorbus.views.wording.verdict import like_cycles, thousand_slopes

PAGE = "Ageing"
PAGES = (PAGE,)
_WHY = {PARTIAL: "began part-way", UNFINISHED: "was cut short", GAP: "has missing rows"}
_TREND_HEADER = ["Quantity", "Unit", "First", "Latest", "Slope per 1000 cycles", "Scatter", "Cycles fitted"]
_LEAST_SHARE = 0.1
_SIGNS = {"charge": "+", "discharge": "−"}


def parts(view: CellView) -> Iterator[Part]:
    """The tables of trends, the peaks, and the cycles that are in no trend."""
    cycles = view.rows("cycles")
    if not len(cycles):
        return
    ordinary = commonest(cycles["protocol"])
    if ordinary and len(cycles) > 1:
        yield from _trend_tables(cycles, ordinary, view.rows("trends"))
        yield from _sensor_tables(view, ordinary)
        yield from _peaks(view.rows("peaks"), cycles, ordinary)
    left_out = {why: where(cycles, protocol=fault)["cycle"] for fault, why in _WHY.items()}
    whole = cycles["cycle"][~np.isin(cycles["protocol"], NOT_WHOLE)]
    left_out["charged another range than it discharged"] = np.setdiff1d(whole, like_cycles(cycles)["cycle"])
    for why, numbers in left_out.items():
        if len(numbers):
            listed = ", ".join(map(str, numbers[:20])) + (f" and {len(numbers) - 20} more" if len(numbers) > 20 else "")
            which = f"Cycle {listed}" if len(numbers) == 1 else f"Each of the cycles {listed}"
            yield Paragraph(f"{which} {why}, and is in no trend.", page=PAGE)


def _trend_tables(cycles: Rows, ordinary: str, trends: Rows) -> Iterator[Table]:
    for protocol, count in Counter(cycles["protocol"]).most_common():
        like = like_cycles(where(cycles, protocol=protocol))
        rows = list(_trend_rows(QUANTITIES, like, where(trends, protocol=protocol)))
        if rows:
            yield Table(
                f"Trends of {count} {'ordinary ' if protocol == ordinary else ''}cycles: {protocol}",
                _TREND_HEADER,
                rows,
                page=PAGE,
                note="Straight lines with their standard errors. Where ageing speeds up, the slope is only its mean.",
                folded=protocol != ordinary,
            )


def _sensor_tables(view: CellView, ordinary: str) -> Iterator[Table]:
    for part in view.catalogue:
        if (sensor := sensor_of(part, TRENDS)) and (figures := view.streams.get(sensor + CYCLES)):
            like = like_cycles(view.rows(figures.name, protocol=ordinary))
            if rows := list(_trend_rows(figures.fields, like, view.rows(part, protocol=ordinary))):
                yield Table(f"Trends of {sensor}", _TREND_HEADER, rows, page=PAGE, note=f"Protocol: {ordinary}.")


def _trend_rows(fields: Iterable[Field], cycles: Rows, trends: Rows) -> Iterator[list[object]]:
    for field in fields:
        trend = where(trends, quantity=field.name)
        if not len(trend):
            continue
        known = cycles[field.name][np.isfinite(cycles[field.name])]
        first, last = known[[0, -1]].tolist() if len(known) else (None, None)
        scatter, points = float(trend["scatter"][-1]), int(trend["points"][-1])
        yield [field_label(field), field.unit, first, last, thousand_slopes(trend), scatter, points]


def _peaks(peaks: Rows, cycles: Rows, ordinary: str) -> Iterator[Part]:
    """The figures of each protocol for the reader to choose from, and the table of the first."""
    counts = Counter(each for each in cycles["protocol"] if each not in NOT_WHOLE)
    tracks = {protocol: _tracks(where(peaks, protocol=protocol)) for protocol in protocols_in_order(counts, ordinary)}
    tracks = {protocol: own for protocol, own in tracks.items() if own}
    yield from as_choices(figure for protocol, own in tracks.items() for figure in _peak_figures(own, protocol))
    if tracks:
        protocol = next(iter(tracks))
        yield _peak_table(tracks[protocol], protocol)


def _tracks(peaks: Rows) -> list[Rows]:
    """Only the peaks that are seen often; the stream has the rest."""
    if not len(peaks):
        return []
    tracks = []
    for curve, kind, number in sorted(set(zip(peaks["curve"], peaks["step_kind"], peaks["peak"], strict=True))):
        series = where(peaks, curve=curve, step_kind=kind)
        track = where(series, peak=number)
        if len(track) >= _LEAST_SHARE * len(np.unique(series["cycle"])) or track["cycle"][-1] == series["cycle"][-1]:
            tracks.append(track)
    return tracks


def _peak_figures(tracks: list[Rows], protocol: str) -> Iterator[Figure]:
    best = next(curve for curve in ("dQ/dU_H", *CURVES) if any(track["curve"][0] == curve for track in tracks))
    note = f"The peaks of {best}, named by where they began: + on charge, − on discharge. Protocol: {protocol}."
    for title, name, label in (
        ("Peak positions", "potential_V", "Potential (V)"),
        ("Peak heights", "height_Ah_per_V", "Height (Ah/V)"),
    ):
        curves = [
            Curve(t["cycle"], t[name], f"{t['potential_V'][0]:.2f} V {_SIGNS[t['step_kind'][0]]}", style="points")
            for t in tracks
            if t["curve"][0] == best
        ]
        yield Figure(title, curves, "Cycle", label, page=PAGE, note=note, protocol=protocol)


def _peak_table(tracks: list[Rows], protocol: str) -> Table:
    header = ["Curve", "Direction", "First at (V)", "Last at (V)", "Last height (Ah/V)", "Cycles", ""]
    rows = [
        [
            *(track[name][0] for name in ("curve", "step_kind")),
            *map(float, (*track["potential_V"][[0, -1]], track["height_Ah_per_V"][-1])),
            f"{track['first_cycle'][0]} to {track['cycle'][-1]}",
            "new" if track["is_new"][0] else "",
        ]
        for track in sorted(tracks, key=lambda t: (t["curve"][0], t["step_kind"][0], t["potential_V"][0]))
    ]
    note = f"For {protocol}. One that is seldom seen is left out."
    return Table("Peaks", header, rows, page=PAGE, note=note, folded=True)
