"""The open-circuit voltage curve in force."""

from collections.abc import Callable

import numpy as np

from calorbus import api
from calorbus.api import Field, Panel, Rows, Unavailable, UserError, read_table
from calorbus.physics.gitt import as_branch, mean_branch
from calorbus.physics.thermodynamics import Floats, zero_current_weights
from calorbus.processors.streaming.accumulators import runs
from calorbus.processors.streaming.backfill import FOREVER_NS, Backfill
from calorbus.processors.streaming.halves import STATE_INPUTS, Half, Halves, Pairs, on_grid, soc_grid

_POINTS_PER_CAPACITY = 200
_GITT = "gitt.ocv_V"
_LEAST_GITT_POINTS, _LEAST_GITT_SOC, _LEAST_GITT_SHARE = 6, 0.5, 0.8
"""To renew the curve, a train must cover this much of the capacity, and this share of its half-cycle."""


class OcvCurve(api.Processor):
    """The OCV against state of charge: the latest GITT, else the cell's table, else the latest cycle's mean voltage.

    A curve's rows share the time from which it holds. The first also serves the rows from before it was known.
    """

    name = "ocv_curve"
    cell_keys = ("capacity_Ah", "ocv")
    per_sample = False
    inputs = (*STATE_INPUTS, "current_A", "voltage_V")
    follows = (_GITT,)
    fields = (
        Field("soc"),
        Field("ocv_V"),
        Field("cycle", "The cycle that it was taken from; 0 for a table", kind="int", key=True),
        Field("origin", "GITT, table or mean voltage", kind="text", key=True),
        Field(
            "direction", "1 or -1 for a GITT in one direction; 0 for a curve that stands for both", kind="int", key=True
        ),
        Field("charge_Ah", "The net charge at which this point was measured"),
        Field("gaps", "The count of gaps in `state` then"),
        Field("measured_until_s", "End of the measurement, in Unix time. Earlier rows get their OCV by charge"),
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
        self.capacity_Ah, self.has_gitt = self.cell.capacity_Ah, available(_GITT)

    def start(self) -> None:
        self.table = self._read_table()
        self.halves = Halves(["current_A", "voltage_V"], self.capacity_Ah, bins_per_capacity=400)
        self.pairs = Pairs(self.capacity_Ah)
        self.backfill = Backfill()
        self.pulses = Rows()
        self.branch: Half = {}
        """The GITT of the half-cycle that closed last, if it had one."""
        self.by_mean_voltage = not self.table

    def follow(self, field: str, rows: Rows) -> None:
        self.pulses = Rows.concat([self.pulses, rows])

    def _read_table(self) -> dict[str, Floats] | None:
        path = self.cell.ocv
        if not path:
            return None
        table = read_table(path, ["soc", "ocv_V"])
        order = np.argsort(table["soc"])
        soc, ocv_V = table["soc"][order], table["ocv_V"][order]
        if len(soc) < 2 or not (np.diff(soc) > 0).all() or not np.isfinite(ocv_V).all():
            raise UserError(f"{path}: an OCV table needs two or more rows, each with its own soc. Remove the repeats.")
        if soc[0] < -0.5 or soc[-1] > 1.5:
            raise UserError(f"{path}: column soc runs from {soc[0]:g} to {soc[-1]:g}. Give it from 0 to 1, not in %.")
        if np.abs(ocv_V).max() > 100:
            raise UserError(f"{path}: column ocv_V reaches {ocv_V.max():g}. Give it in volts.")
        return {"soc": soc, "ocv_V": ocv_V}

    def process(self, rows: Rows) -> Rows | None:
        curves: list[Rows | None] = []
        if self.table and not self.backfill.known:
            self.backfill.see(rows[:1])
            times = np.full(len(self.table["soc"]), self.backfill.stamp())
            curves.append(Rows(times, self.table, cycle=0, direction=0, origin="table"))
        if self.table and not self.has_gitt:
            self.settled_ns = FOREVER_NS
            return Rows.concat(curves)
        for start, stop in runs(rows["cycle"], rows["half"], rows["gaps"]):
            self.backfill.see(rows[start : start + 1])
            for half in self.halves.add(rows[start:stop], np.ones(stop - start, dtype=bool)):
                curves += self._close(half)
            self.backfill.see(rows[start:stop])
        self.settled_ns = self.backfill.settled_ns
        return Rows.concat(curves)

    def finish(self) -> Rows | None:
        last = [curve for half in self.halves.finish() for curve in self._close(half)]
        curves = Rows.concat([*last, *(self._mean_voltage(*pair) for pair in self.pairs.finish())])
        if not self.table and not self.backfill.known and self.backfill.cycle_starts:
            self.event(
                "warning",
                "Heat cannot be split: no charge and discharge cover the same, known, state of charge, so there is no "
                "mean voltage to stand in for the OCV. Give the cell an `ocv` table.",
                time_ns=self.backfill.seen_ns,
                code="no_ocv_curve",
            )
        return curves

    def _close(self, half: Half) -> list[Rows | None]:
        return [self._gitt(half), *(self._mean_voltage(*pair) for pair in self.pairs.add(half))]

    def _gitt(self, half: Half) -> Rows | None:
        """This half-cycle's relaxed voltages; their mean with the other direction's, if those came just before."""
        earlier, self.branch = self.branch, {}
        if not len(self.pulses):
            return None
        own = (self.pulses.time_ns <= half["end_ns"]) & (self.pulses["direction"] == half["direction"])
        pulses = self.pulses[own]
        self.pulses = self.pulses[~own & (self.pulses.time_ns >= half["start_ns"])]
        if not len(pulses):
            return None
        charge_Ah = np.r_[pulses["charge_Ah"][0] - pulses["pulse_Ah"][0], pulses["charge_Ah"]]
        branch = as_branch(charge_Ah, np.r_[pulses["start_ocv_V"][0], pulses["ocv_V"]])
        least_Ah = max(_LEAST_GITT_SOC * self.capacity_Ah, _LEAST_GITT_SHARE * np.ptp(half["bins"]["charge_Ah"]))
        if len(branch[0]) < _LEAST_GITT_POINTS or np.ptp(branch[0]) < least_Ah:
            message = "A GITT train covers too little to renew the OCV curve."
            self.event("info", message, time_ns=half["end_ns"], code="gitt_too_short")
            return None
        self.branch = {"points": branch, "gaps": half["gaps"]}
        if np.isnan(half["full_Ah"]):
            return None
        other = earlier["points"] if earlier.get("gaps") == half["gaps"] else branch
        low_Ah, high_Ah = min(branch[0][0], other[0][0]), max(branch[0][-1], other[0][-1])
        grid_Ah = np.linspace(low_Ah, high_Ah, _POINTS_PER_CAPACITY + 1)
        grid_Ah, ocv_V = as_branch(grid_Ah, mean_branch(branch, other, grid_Ah))
        self.by_mean_voltage = False
        soc = 1 + (grid_Ah - half["full_Ah"]) / self.capacity_Ah
        return self._measured(half, soc, ocv_V, "GITT", half["direction"] if other is branch else 0)

    def _measured(self, half: Half, soc: Floats, ocv_V: Floats, origin: str, direction: int = 0) -> Rows:
        return Rows(
            np.full(len(soc), self.backfill.stamp()),
            {key: half[key] for key in ("cycle", "gaps")},
            soc=soc,
            ocv_V=ocv_V,
            origin=origin,
            direction=direction,
            charge_Ah=half["full_Ah"] + (soc - 1) * self.capacity_Ah,
            measured_until_s=half["end_ns"] / 1e9,
        )

    def _mean_voltage(self, charge: Half, discharge: Half) -> Rows | None:
        full_Ah = charge["full_Ah"]
        if not self.by_mean_voltage or np.isnan(full_Ah):
            return None
        soc = soc_grid(discharge, full_Ah, self.capacity_Ah, _POINTS_PER_CAPACITY)
        current_A, voltage_V = (
            [on_grid(half, name, soc, full_Ah, self.capacity_Ah) for half in (charge, discharge)]
            for name in ("current_A", "voltage_V")
        )
        weights = zero_current_weights(*current_A)
        ocv_V = weights[0] * voltage_V[0] + weights[1] * voltage_V[1]
        known = np.isfinite(ocv_V)
        if known.sum() < 2:
            return None
        return self._measured(discharge, soc[known], ocv_V[known], "mean voltage")
