"""The open-circuit voltage curve in force."""

import numpy as np

from calorbus import api
from calorbus.api import Field, Panel, Rows, Unavailable, UserError, read_table
from calorbus.physics.thermodynamics import Floats, zero_current_weights
from calorbus.processors.tools.backfill import FOREVER_NS, Backfill
from calorbus.processors.tools.halves import STATE_INPUTS, Half, Halves, Pairs, on_grid, soc_grid
from calorbus.processors.tools.running import runs

_POINTS_PER_CAPACITY = 200


class OcvCurve(api.Processor):
    """The OCV against state of charge: the cell's table, or else each cycle's mean voltage for the cycles that follow.

    A curve's rows share the time from which it holds. The first also serves the rows from before it was known.
    """

    name = "ocv_curve"
    per_sample = False
    inputs = (*STATE_INPUTS, "current_A", "voltage_V")
    fields = (
        Field("soc"),
        Field("ocv_V"),
        Field("cycle", "The cycle that it was taken from; 0 for a table", kind="int", key=True),
        Field("origin", "table, or mean voltage", kind="text", key=True),
    )
    panels = (Panel("Open-circuit voltage", ["ocv_V"], x="soc", curves_by=["origin", "cycle"], page="Thermodynamics"),)

    def choose_inputs(self, available: object) -> None:
        if not self.cell.capacity_Ah:
            raise Unavailable("It needs the cell's capacity_Ah.")
        self.capacity_Ah = self.cell.capacity_Ah

    def start(self) -> None:
        self.table = self._read_table()
        self.halves, self.pairs = Halves(["current_A", "voltage_V"], self.capacity_Ah, 400), Pairs(self.capacity_Ah)
        self.backfill = Backfill()

    def _read_table(self) -> dict[str, Floats] | None:
        if not (path := self.cell.ocv):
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
        if self.table:
            first, self.settled_ns = self.settled_ns is None, FOREVER_NS
            times = np.full(len(self.table["soc"]), rows.time_ns[0])
            return Rows(times, self.table, cycle=0, origin="table") if first else None
        curves = []
        for start, stop in runs(rows["cycle"], rows["half"], rows["gaps"]):
            self.backfill.see(rows[start : start + 1])
            for half in self.halves.add(rows[start:stop], np.ones(stop - start, dtype=bool)):
                curves += [self._mean_voltage(*pair) for pair in self.pairs.add(half)]
            self.backfill.see(rows[start:stop])
        self.settled_ns = self.backfill.settled_ns
        return Rows.concat(curves)

    def finish(self) -> Rows | None:
        pairs = [pair for half in self.halves.finish() for pair in self.pairs.add(half)] + self.pairs.finish()
        curves = Rows.concat(self._mean_voltage(*pair) for pair in pairs)
        if not self.table and not self.backfill.known and self.backfill.cycle_starts:
            self.event(
                "warning",
                "Heat cannot be split: no charge and discharge cover the same, known, state of charge, so there is no "
                "mean voltage to stand in for the OCV. Give the cell an `ocv` table.",
                time_ns=self.backfill.seen_ns,
            )
        return curves

    def _mean_voltage(self, charge: Half, discharge: Half) -> Rows | None:
        if np.isnan(full_Ah := charge["full_Ah"]):
            return None
        soc = soc_grid(discharge, full_Ah, self.capacity_Ah, _POINTS_PER_CAPACITY)
        current_A, voltage_V = (
            [on_grid(half, name, soc, full_Ah, self.capacity_Ah) for half in (charge, discharge)]
            for name in ("current_A", "voltage_V")
        )
        weights = zero_current_weights(*current_A)
        ocv_V = weights[0] * voltage_V[0] + weights[1] * voltage_V[1]
        if (known := np.isfinite(ocv_V)).sum() < 2:
            return None
        times = np.full(known.sum(), self.backfill.stamp())
        return Rows(times, soc=soc[known], ocv_V=ocv_V[known], cycle=discharge["cycle"], origin="mean voltage")
