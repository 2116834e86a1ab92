"""The peaks of the differential curves, followed from cycle to cycle."""

from typing import Any, ClassVar

import numpy as np
from pydantic import PositiveFloat

from calorbus import api
from calorbus.api import Field, Panel, Rows
from calorbus.physics.differential import Peaks as Found
from calorbus.physics.differential import find_peaks
from calorbus.processors.ageing.differential import CURVES
from calorbus.processors.ageing.per_cycle import Cycle, PerCycle
from calorbus.processors.ageing.protocols import NOT_WHOLE, OTHER

Track = dict[str, Any]
_CONFIRMING_CURVES, _MOST_TRACKS = 3, 24
_BY = ("protocol", "curve", "step_kind", "peak")


class Peaks(PerCycle):
    """A row for each peak of each whole cycle's curves. Each protocol, curve and direction has its own peaks.

    A new peak is reported, with an event, after three consecutive curves show it.
    """

    name = "peaks"
    cell_keys = ()
    curves_by: ClassVar = {"differential.potential_V": ("cycle", "step_kind")}
    follows = tuple(curves_by)
    fields = (
        Field("cycle", kind="int"),
        Field("protocol", kind="text", key=True),
        Field("curve", "dQ/dV, dQ/dU or dQ/dU_H", kind="text", key=True),
        Field("step_kind", "charge or discharge", kind="text", key=True),
        Field("peak", "From 1; a peak keeps its number as it moves", kind="int", key=True),
        Field("potential_V"),
        Field("height_Ah_per_V"),
        Field("prominence_Ah_per_V", "Height above the valley that joins it to a taller peak"),
        Field("shift_V", "How far it has moved since it was first seen"),
        Field("first_cycle", "When it was first seen", kind="int"),
        Field("is_new", "1 if it emerged after the protocol's first three curves", kind="int"),
    )
    panels = (
        Panel("Peak positions", ["potential_V"], x="cycle", curves_by=_BY, style="points", page="Ageing"),
        Panel("Peak heights", ["height_Ah_per_V"], x="cycle", curves_by=_BY, style="points", page="Ageing"),
    )

    class Settings(api.Settings):
        """How a peak is recognised in the next curve."""

        reach_V: PositiveFloat = 0.04
        """How far a peak may move between two curves and keep its number."""

    def start(self) -> None:
        super().start()
        self.series: dict[str, dict[str, Any]] = {}

    def take(self, field: str, curve: Rows, cycle: Cycle, time_ns: int) -> Rows | None:
        if cycle["protocol"] in (*NOT_WHOLE, OTHER):
            return None
        rows: list[dict[str, Any]] = []
        for name, column in CURVES.items():
            if np.isnan(curve[column]).all():
                continue
            which = {"protocol": cycle["protocol"], "curve": name, "step_kind": curve["step_kind"][0]}
            series = self.series.setdefault("/".join(which.values()), {"curves": 0, "peaks": 0, "tracks": []})
            series["curves"] += 1
            found = find_peaks(curve["potential_V"], np.abs(curve[column]))
            for track, *values in zip(self._tracks(series, found, cycle), *found, strict=True):
                if self._counts(series, track, which, time_ns):
                    row = dict(zip(("potential_V", "height_Ah_per_V", "prominence_Ah_per_V"), values, strict=True))
                    row |= {key: track[key] for key in ("peak", "first_cycle", "is_new")}
                    rows.append(which | row | {"cycle": cycle["cycle"], "shift_V": track["V"] - track["first_V"]})
        columns = {field.name: [row[field.name] for row in rows] for field in self.fields}
        return Rows(np.full(len(rows), time_ns), columns) if rows else None

    def _tracks(self, series: dict[str, Any], found: Found, cycle: Cycle) -> list[Track]:
        """The track of each peak found, nearest first, and those that count before those that do not yet."""
        tracks, potentials_V = series["tracks"], found.potential_V.tolist()
        near = (
            (not track["peak"], abs(potential_V - track["V"]), index, place)
            for index, potential_V in enumerate(potentials_V)
            for place, track in enumerate(tracks)
            if abs(potential_V - track["V"]) <= self.settings.reach_V
        )
        places: dict[int, int] = {}
        for *_, index, place in sorted(near):
            if index not in places and place not in places.values():
                places[index] = place
        matched = []
        for index, potential_V in enumerate(potentials_V):
            fresh = {"peak": 0, "first_V": potential_V, "first_cycle": cycle["cycle"], "first_curve": series["curves"]}
            track = tracks[places[index]] if index in places else fresh
            matched.append(track | {"V": potential_V})
        unseen = [track for place, track in enumerate(tracks) if track["peak"] and place not in places.values()]
        series["tracks"] = matched + unseen[: max(_MOST_TRACKS - len(matched), 0)]
        return matched

    def _counts(self, series: dict[str, Any], track: Track, which: dict[str, str], time_ns: int) -> bool:
        in_a_row = series["curves"] - track["first_curve"] + 1
        if not track["peak"] and (series["curves"] == 1 or in_a_row >= _CONFIRMING_CURVES):
            series["peaks"] += 1
            track |= {"peak": series["peaks"], "is_new": int(track["first_curve"] > _CONFIRMING_CURVES)}
            if track["is_new"]:
                message = (
                    f"A new peak of {which['curve']} has emerged at {track['V']:.2f} V on {which['step_kind']} "
                    f"since cycle {track['first_cycle']:.0f} ({which['protocol']})."
                )
                self.event("info", message, time_ns=time_ns, code="new_peak")
        return bool(track["peak"])
