"""The open-circuit voltage of each cycle."""

from collections.abc import Callable
from typing import Any

import numpy as np

from calorbus import api
from calorbus.api import Field, Panel, Rows, Unavailable
from calorbus.physics.entropy_band import check_ocv
from calorbus.physics.gitt import mean_branch, ocv_on
from calorbus.physics.ocv_share import continued
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.ocv.corrections import Corrections
from calorbus.processors.ocv.in_force import CHECK_UP, GITT, SLOWER_RUN, TABLE
from calorbus.processors.ocv.ocv_table import read_ocv_table
from calorbus.processors.ocv.own_voltages import GATHERED, Loop, depth_of, loop_of, on_soc, with_drive
from calorbus.processors.ocv.references import (
    MEASURED_STD_V,
    Reference,
    gitt_branch,
    gitt_reference,
    plain_points,
    reference,
)
from calorbus.processors.streaming.accumulators import runs
from calorbus.processors.streaming.backfill import Backfill
from calorbus.processors.streaming.halves import STATE_INPUTS, Half, Halves, Pairs, is_slow

_GITT = "gitt.ocv_V"
_POINTS_PER_CAPACITY = 200
_WIDEST_SOC = 1.1
"""A curve is continued to this width. The bound keeps a drifting count of charge from adding to it for ever."""
_FADE_SOC = 0.02
_ONE_WAY_STD_V, _CONTINUED_STD_V = 0.01, 0.02
_WRONG_SPAN, _LEAST_SPAN_STD = 0.03, 0.003


class OcvCurve(api.Processor):
    """The OCV of each discharge and its charge: from their own voltages, corrected by a GITT, a slower run or a table.

    A curve's rows share the time at which it became known. The first also serves the rows before it.
    """

    name = "ocv_curve"
    cell_keys = ("capacity_Ah", "ocv")
    version = 2
    per_sample = False
    inputs = (*STATE_INPUTS, "current_A", "voltage_V")
    follows = (_GITT,)
    fields = (
        Field("soc"),
        Field("ocv_V"),
        Field("ocv_std_V", "Its standard uncertainty"),
        Field("correction_V", "U less what the cycle's own voltages give; NaN where it lacks a direction"),
        Field("cycle", "The cycle of the discharge; 0 for the cell's table", kind="int", key=True),
        Field(
            "origin", "mean voltage, or what corrects it: GITT, check-up, slower run or table", kind="text", key=True
        ),
        Field(
            "direction", "1 or -1 for a GITT in one direction; 0 for a curve that stands for both", kind="int", key=True
        ),
        Field("check_up", "1 for a steady cycle at C/8 or slower", kind="int"),
        Field("charge_Ah", "The net charge at which this point was measured"),
        Field("gaps", "The count of gaps in `state` then"),
        Field("measured_until_s", "End of the measurement, in Unix time"),
    )
    panels = (
        Panel(
            "Open-circuit voltage",
            ["ocv_V"],
            x="soc",
            curves_by=["origin", "cycle", "direction"],
            page="Thermodynamics",
        ),
    )

    def choose_inputs(self, available: Callable[[str], bool]) -> None:
        if not self.cell.capacity_Ah:
            raise Unavailable("It needs the cell's capacity_Ah.")
        self.capacity_Ah = self.cell.capacity_Ah

    def start(self) -> None:
        self.table = read_ocv_table(self.cell.ocv) if self.cell.ocv else None
        self.table_span = np.nan
        """The span at which the table fitted the first cycle that could tell."""
        self.halves = Halves(GATHERED, self.capacity_Ah, bins_per_capacity=400)
        self.pairs, self.corrections = Pairs(self.capacity_Ah, keeps_step=True), Corrections()
        self.backfill = Backfill()
        self.pulses = Rows()
        self.last: dict[str, Any] = {}
        """The last curve's `place`, `ocv_V` and `gaps`; for a steady cycle, also its `depth`."""

    def follow(self, field: str, rows: Rows) -> None:
        self.pulses = Rows.concat([self.pulses, rows])

    def process(self, rows: Rows) -> Rows | None:
        curves: list[Rows | None] = []
        if self.table and not self.backfill.known:
            self.backfill.see(rows[:1])
            times = np.full(len(self.table["soc"]), self.backfill.stamp())
            curves.append(
                Rows(times, self.table, ocv_std_V=MEASURED_STD_V, cycle=0, direction=0, check_up=0, origin=TABLE)
            )
        rows = with_drive(rows)
        for start, stop in runs(rows["cycle"], rows["half"], rows["gaps"]):
            self.backfill.see(rows[start : start + 1])
            for half in self.halves.add(rows[start:stop], np.ones(stop - start, dtype=bool)):
                curves += self._close(half, is_cut_off=half["gaps"] != rows["gaps"][start])
            self.backfill.see(rows[start:stop])
        self.settled_ns = self.backfill.settled_ns
        return Rows.concat(curves)

    def finish(self) -> Rows | None:
        curves = [curve for half in self.halves.finish() for curve in self._close(half, is_cut_off=True)]
        if not self.backfill.known and self.backfill.cycle_starts:
            self.event(
                "warning",
                "Heat cannot be split: no charge and discharge cover the same range, so there is no mean voltage to "
                "stand in for the OCV. Give the cell an `ocv` table.",
                time_ns=self.backfill.seen_ns,
                code="no_ocv_curve",
            )
        return Rows.concat(curves)

    def _close(self, half: Half, *, is_cut_off: bool) -> list[Rows | None]:
        """The curve that this half-cycle completes. If it `is_cut_off`, no other will follow to pair with it."""
        self._take_gitt(half)
        pairs = self.pairs.add(half) or (self.pairs.finish() if is_cut_off else [])
        if pairs:
            return [self._of_pair(*pairs[0])]
        return [self._of_gitt([half], None)] if is_cut_off and "branch" in half else []

    def _take_gitt(self, half: Half) -> None:
        """Adds the half-cycle's `branch` and its `gitt` reference, if it has a train of pulses."""
        if not len(self.pulses):
            return
        own = (self.pulses.time_ns <= half["end_ns"]) & (self.pulses["direction"] == half["direction"])
        pulses = self.pulses[own]
        self.pulses = self.pulses[~own & (self.pulses.time_ns >= half["start_ns"])]
        if len(pulses) < 2:
            return
        before = self.pairs.recent[-1] if self.pairs.recent else {}
        earlier = before.get("gitt") if before.get("gaps") == half["gaps"] else None
        earlier = earlier if earlier and len(set(earlier["points"]["side"])) == 1 else None
        half["gitt"] = gitt_reference(pulses, half["gaps"], self.capacity_Ah, earlier)
        half["gitt"]["number"] = self.corrections.offer(half["gitt"], replaces=earlier["number"] if earlier else 0)
        half["branch"] = gitt_branch(pulses, half, self.capacity_Ah)

    def _of_pair(self, charge: Half, discharge: Half) -> Rows | None:
        loop = loop_of(charge, discharge, self.capacity_Ah)
        curve = None
        if "branch" in charge or "branch" in discharge:
            curve = self._of_gitt([charge, discharge], loop)
        elif loop:
            curve = self._of_steady_cycle(charge, discharge, loop)
        self.corrections.pass_loop()
        return curve

    def _of_steady_cycle(self, charge: Half, discharge: Half, loop: Loop) -> Rows:
        kind = self.corrections.kind_of(loop)
        follows_its_kind = bool(kind["last"]) and kind["last"]["count"] == self.corrections.loops - 1
        table = None if kind["learnt"] else self._table_reference(loop, discharge["full_Ah"])
        origin, ocv_V, std_V = self.corrections.correct(kind, loop, table)
        is_check_up = is_slow(charge, self.capacity_Ah) and is_slow(discharge, self.capacity_Ah)
        points = plain_points(loop["place"], ocv_V, std_V)
        as_reference = reference(CHECK_UP if is_check_up else SLOWER_RUN, points, loop["gaps"], loop["middle_ns"])
        kind["offered"] = self.corrections.offer(
            as_reference | {"gap_V": loop["usual_gap_V"]}, replaces=kind["offered"]
        )
        if follows_its_kind:  # what lies beyond the cycle's ends then moves with them, as the cell fades
            place = loop["top"] - self.last["depth"] * (loop["top"] - loop["bottom"])
            self.last |= {"place": place, "gaps": loop["gaps"]}
        rows = self._curve(discharge, points, loop, origin)
        self.last["depth"] = depth_of(loop, self.last["place"])
        return Rows(rows.time_ns, rows.columns, check_up=int(is_check_up))

    def _of_gitt(self, halves: list[Half], loop: Loop | None) -> Rows:
        """The relaxed voltages themselves: half-way between the two directions', or one less its hysteresis."""
        pulsed = [half for half in halves if "branch" in half]
        first, second = pulsed[0]["branch"], pulsed[-1]["branch"]
        low, high = min(first[0][0], second[0][0]), max(first[0][-1], second[0][-1])
        place = np.linspace(low, high, round(2 * _POINTS_PER_CAPACITY * (high - low)) + 2)
        if len(pulsed) == 2:
            is_both = np.isfinite(ocv_on(first, place) + ocv_on(second, place))
            direction, ocv_V = 0, mean_branch(first, second, place)
        else:
            is_both, direction = np.zeros(len(place), dtype=bool), pulsed[0]["direction"]
            ocv_V = ocv_on(first, place) - direction * self.corrections.hysteresis_V(pulsed[0]["gitt"], loop)
        points = plain_points(place, ocv_V, np.where(is_both, MEASURED_STD_V, _ONE_WAY_STD_V))
        return self._curve(halves[-1], points, loop, GITT, direction)

    def _table_reference(self, loop: Loop, full_Ah: float) -> Reference | None:
        """The cell's table, if it fits this cycle. It is given up if it does not fit the first that can tell."""
        if not self.table or np.isnan(full_Ah):
            return None
        full = full_Ah / self.capacity_Ah
        span, is_between = check_ocv(self.table["soc"], self.table["ocv_V"], on_soc(loop, full))
        if np.isnan(self.table_span) and np.isfinite(span) and (abs(span - 1) > _WRONG_SPAN or not is_between):
            fault = "does not lie between its charge and discharge voltage"
            if abs(span - 1) > _WRONG_SPAN:
                fault = f"fits its voltages best if it spans {span:.2f} × capacity_Ah"
            message = (
                f"The cell's `ocv` table {fault}. Each cycle's own voltages are used instead, but the rows of "
                "`heat_split` before this time have the table's. Check that it is of this cell type, and its capacity."
            )
            self.event("warning", message, time_ns=self.backfill.seen_ns, code="ocv_span")
            self.table = None
            return None
        self.table_span = span if np.isnan(self.table_span) else self.table_span
        faded = abs(span / self.table_span - 1)
        if not is_between or not faded <= _WRONG_SPAN:
            return None
        ocv_V = self._table_on(loop["place"], full)
        points = plain_points(loop["place"], ocv_V, MEASURED_STD_V)
        place_std = float(np.hypot(faded, _LEAST_SPAN_STD))
        return reference(TABLE, points, loop["gaps"], loop["middle_ns"], place_std=place_std)

    def _table_on(self, place: Floats, full: float) -> Floats:
        if not self.table:
            return np.full(len(place), np.nan)
        return ocv_on((self.table["soc"], self.table["ocv_V"]), 1 + place - full)

    def _curve(self, half: Half, points: Rows, loop: Loop | None, origin: str, direction: int = 0) -> Rows:
        """The stream's rows. Beyond its points the curve goes on as the last one did, or else as the table does."""
        full = half["full_Ah"] / self.capacity_Ah
        place = _grid(points, loop, full)
        ocv_V, std_V = (_on_grid(place, points, name) for name in ("ocv_V", "std_V"))
        own_V, own_std_V = (_on_grid(place, loop, name) for name in ("ocv_V", "std_V"))
        last_V = _on_grid(place, self.last if self.last.get("gaps") == half["gaps"] else None, "ocv_V")
        for guide_V in (last_V, self._table_on(place, full), own_V):
            ocv_V = continued(place, ocv_V, guide_V, _FADE_SOC)
        known = np.isfinite(ocv_V)
        self.last = {"place": place[known], "ocv_V": ocv_V[known], "gaps": half["gaps"]}
        return Rows(
            np.full(len(place), self.backfill.stamp()),
            soc=1 + place - full,
            ocv_V=ocv_V,
            ocv_std_V=np.where(np.isfinite(std_V), std_V, np.fmax(own_std_V, _CONTINUED_STD_V)),
            correction_V=np.where(np.isfinite(own_std_V), ocv_V - own_V, np.nan),
            cycle=half["cycle"],
            origin=origin,
            direction=direction,
            check_up=0,
            charge_Ah=place * self.capacity_Ah,
            gaps=half["gaps"],
            measured_until_s=half["end_ns"] / 1e9,
        )[known]


def _grid(points: Rows, loop: Loop | None, full: float) -> Floats:
    """Even steps of the state of charge, so that curves can be compared row by row, and the cycle's own two ends."""
    places = np.r_[points["place"], loop["place"] if loop else []]
    low, high, zero = places.min(), places.max(), np.nan_to_num(full)
    first, last = min(low, high - _WIDEST_SOC) - zero, max(high, low + _WIDEST_SOC) - zero
    even = zero + np.arange(np.ceil(first * _POINTS_PER_CAPACITY), last * _POINTS_PER_CAPACITY) / _POINTS_PER_CAPACITY
    is_apart = np.minimum(np.abs(even - low), np.abs(even - high)) > 0.1 / _POINTS_PER_CAPACITY
    return np.sort(np.r_[even[is_apart], low, high])


def _on_grid(place: Floats, curves: Rows | dict[str, Any] | None, name: str) -> Floats:
    if curves is None:
        return np.full(len(place), np.nan)
    return np.interp(place, curves["place"], curves[name], left=np.nan, right=np.nan)
