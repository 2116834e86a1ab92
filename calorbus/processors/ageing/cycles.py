"""One row of figures for each cycle."""

from collections.abc import Callable
from typing import Any

import numpy as np

from calorbus import api
from calorbus.api import Field, Panel, Rows
from calorbus.processors.ageing.half_sums import Sums, add_rows, hand_over, mean_under_load, no_sums, usual_current_A
from calorbus.processors.ageing.protocols import GAP, PARTIAL, UNFINISHED, Protocols
from calorbus.processors.streaming.accumulators import Previous, known_mean, runs

SIDES = {"charge": 1, "discharge": -1}
_HEATS = {"heat": "Heat released", "reversible": "Reversible heat", "irreversible": "Irreversible heat"}
_PARTS = ("ohmic_V", "transport_V")
_LEAST_PAUSES = 4
_LIMIT_V = 0.02
_STATE = ("charge_Ah", "energy_Wh", "cycle", "half", "direction", "step", "gaps")


def _sides(name: str, description: str) -> list[Field]:
    return [Field(f"{side}_{name}", description.format(side)) for side in SIDES]


QUANTITIES = (
    *_sides("Ah", "Capacity on {}, from one turning point to the next"),
    *_sides("Wh", "Energy on {}"),
    Field("coulombic_efficiency", "Discharge divided by charge"),
    Field("energy_efficiency", "Discharge divided by charge"),
    Field("soh", "State of health: discharge capacity divided by that of the protocol's first cycle"),
    *_sides("mean_V", "Energy divided by capacity on {}"),
    Field("delta_voltage_V", "Mean charge minus mean discharge voltage"),
    Field("peak_degC", "Highest surface temperature, or internal where that is the only one"),
    *_sides("peak_degC", "The same in the {} half"),
    Field("peak_internal_degC", "Highest internal temperature"),
    *(field for part, text in _HEATS.items() for field in _sides(f"{part}_W", text + ": mean during {}")),
    *(field for part in _PARTS for field in _sides(part, "GITT: mean size of this overpotential on {}")),
    Field("hysteresis_V", "GITT: mean quasi-static hysteresis"),
    *_sides("mAh_per_g", "Capacity on {} per gram of active material"),
    Field("discharge_mWh_per_g", "Energy per gram of active material"),
    *(field for part, text in _HEATS.items() for field in _sides(f"{part}_mW_per_g", text + " on {}, per gram")),
)
"""What has a trend."""


def _panel(title: str, *names: str, note: str = "") -> Panel:
    return Panel(title, names, x="cycle", curves_by=["protocol"], style="points", page="Ageing", note=note)


class Cycles(api.Processor):
    """Capacities, energies, temperatures, heat and overpotentials of each cycle, stamped with its last row.

    `protocol` names the kind of a whole cycle. It is `partial` for a first cycle that began part-way, `unfinished`
    for a last one that was cut short, and `gap` where rows are missing.
    """

    name = "cycles"
    cell_keys = ("capacity_Ah", "active_mass_g")
    per_sample = False
    inputs = (*(f"state.{name}" for name in _STATE), "current_A", "voltage_V")
    optional = ("surface_degC", "internal_degC", "heat.heat_W", "heat_split.reversible_W", "heat_split.irreversible_W")
    follows = ("gitt.ohmic_V",)
    fields = (
        Field("cycle", kind="int"),
        Field("protocol", "The kind of cycle; or partial, unfinished or gap", kind="text", key=True),
        *QUANTITIES,
        *_sides("current_A", "The usual size of the current on {}"),
        *_sides("s", "Time under load on {}"),
    )
    panels = (
        _panel("Discharge capacity", "discharge_Ah", note="Each protocol has its own colour."),
        _panel("Specific discharge capacity", "discharge_mAh_per_g"),
        _panel("State of health", "soh", note="Discharge capacity, as a share of the protocol's first."),
        _panel("Energy", "charge_Wh", "discharge_Wh"),
        _panel("Coulombic efficiency", "coulombic_efficiency"),
        _panel("ΔV", "delta_voltage_V", note="Mean charge minus mean discharge voltage. It grows with resistance."),
        _panel("Peak temperature", "charge_peak_degC", "discharge_peak_degC", "peak_internal_degC"),
        *(_panel(f"Mean heat on {side}", *(f"{side}_{part}_W" for part in _HEATS)) for side in SIDES),
        _panel("GITT overpotentials", *(f"{side}_{part}" for side in SIDES for part in _PARTS), "hysteresis_V"),
    )

    def choose_inputs(self, available: Callable[[str], bool]) -> None:
        self.temperature = next(filter(available, ("surface_degC", "internal_degC")), None)

    def start(self) -> None:
        self.previous = {name: Previous() for name in ("time_ns", "charge_Ah", "energy_Wh", "gaps")}
        self.protocols = Protocols(self.cell.capacity_Ah)
        self.cycle, self.half, self.end_ns = 0, 0, 0
        self.sums = {half: no_sums() for half in SIDES.values()}
        self.pulses = Rows()

    def follow(self, field: str, rows: Rows) -> None:
        self.pulses = Rows.concat([self.pulses, rows])

    def process(self, rows: Rows) -> Rows | None:
        now = {"time_ns": rows.time_ns} | {name: rows[name] for name in ("charge_Ah", "energy_Wh", "gaps")}
        change = {name: values - self.previous[name].of(values) for name, values in now.items()}
        gap = change["gaps"] > 0
        columns = {name: column for name, column in rows.columns.items() if name not in (*now, "cycle", "half")}
        columns |= {"degC": rows[self.temperature]} if self.temperature else {}
        columns |= {"moved_Ah": change["charge_Ah"], "moved_Wh": change["energy_Wh"], "gap": gap}
        intervals = Rows(rows.time_ns, columns, span_s=np.where(gap, 0, change["time_ns"] / 1e9))
        closed = []
        for start, stop in runs(rows["cycle"], rows["half"]):
            cycle, half = int(rows["cycle"][start]), int(rows["half"][start])
            if not half:
                continue
            if self.half == -half:
                ended = self.sums[self.half]
                ended["broken"] |= bool(gap[start])  # it may hide the end of one half as well as the start of the next
                if cycle != self.cycle:
                    closed.append(self._close(int(rows.time_ns[start])))
                hand_over(ended, self.sums[half])
            self.cycle, self.half, self.end_ns = cycle, half, int(rows.time_ns[stop - 1])
            add_rows(self.sums[half], intervals[start:stop], half)
        self.settled_ns = int(rows.time_ns[-1])
        return Rows.concat(closed)

    def finish(self) -> Rows | None:
        return self._close(None) if self.cycle else None

    def _close(self, next_ns: int | None) -> Rows:
        """`next_ns` is when the next cycle starts, if one does."""
        row: dict[str, Any] = {"cycle": self.cycle, **self._gitt_parts(next_ns)}
        for side, half in SIDES.items():
            row |= {f"{side}_{name}": value for name, value in self._figures(self.sums[half]).items()}
        charge, discharge = (self.sums[half] for half in SIDES.values())
        signature = {
            "current_A": [row["charge_current_A"], row["discharge_current_A"]],
            "limit_V": [charge["limit_V"], discharge["limit_V"]],
            "pulsed": [sums["pauses"] >= _LEAST_PAUSES for sums in (charge, discharge)],
            "discharge_Ah": row["discharge_Ah"],
            "coulombic_efficiency": row["discharge_Ah"] / row["charge_Ah"],
            "degC": mean_under_load(charge, "degC"),
        }
        row["protocol"] = self._fault(signature, is_last=next_ns is None)
        if not row["protocol"]:
            row["protocol"] = self.protocols.add(signature)
            row["soh"] = row["discharge_Ah"] / self.protocols.first_Ah.get(row["protocol"], np.nan)
            row["coulombic_efficiency"] = signature["coulombic_efficiency"]
            row["energy_efficiency"] = row["discharge_Wh"] / (row["charge_Wh"] or np.nan)
            row["delta_voltage_V"] = row["charge_mean_V"] - row["discharge_mean_V"]
        for peak in ("peak_degC", "peak_internal_degC"):
            row[peak] = np.fmax(charge[peak], discharge[peak])
        self.sums = {half: no_sums() for half in SIDES.values()}
        return Rows(self.end_ns, {field.name: row.get(field.name, np.nan) for field in self.fields})

    def _figures(self, sums: Sums) -> dict[str, float]:
        known = 1.0 if sums["Ah"] > 0 and sums["load_s"] and not sums["broken"] else np.nan
        figures = {"Ah": sums["Ah"] * known, "Wh": sums["Wh"] * known, "s": sums["load_s"] * known}
        figures |= {"mean_V": figures["Wh"] / figures["Ah"], "peak_degC": sums["peak_degC"]}
        figures |= {f"{part}_W": mean_under_load(sums, f"{part}_W") for part in _HEATS}
        per_kg = 1000 / (self.cell.active_mass_g or np.nan)
        figures |= {"mAh_per_g": figures["Ah"] * per_kg, "mWh_per_g": figures["Wh"] * per_kg}
        figures |= {f"{part}_mW_per_g": figures[f"{part}_W"] * per_kg for part in _HEATS}
        return figures | {"current_A": usual_current_A(sums)}

    def _fault(self, cycle: dict[str, Any], *, is_last: bool) -> str:
        """Why the cycle is not a whole one, if it is not."""
        if any(sums["broken"] for sums in self.sums.values()):
            return GAP
        if np.isnan(cycle["coulombic_efficiency"]):
            return UNFINISHED if is_last else PARTIAL
        returned = cycle["coulombic_efficiency"] ** -self.half  # the second half's charge over the first's
        if is_last:
            last, side = self.sums[self.half], int(self.half < 0)
            at_limit, expected = True, 1.0
            usual = self.protocols.latest.get(self.protocols.match(cycle) or "")
            if usual:
                at_limit = self.half * (last["limit_V"] - usual["limit_V"][side]) >= -_LIMIT_V
                expected = min(usual["coulombic_efficiency"] ** -self.half, 1.0)
            least = (0.95 if last["resting"] else 0.99) if at_limit else 0.995
            if returned < least * expected:
                return UNFINISHED
        return PARTIAL if self.cycle == 1 and returned > 1.05 else ""

    def _gitt_parts(self, next_ns: int | None) -> dict[str, float]:
        if not len(self.pulses):
            return {}
        due = self.pulses["cycle"] <= self.cycle
        if next_ns is not None:
            due &= self.pulses.time_ns <= next_ns
        pulses = self.pulses[due & (self.pulses["cycle"] == self.cycle)]
        self.pulses = self.pulses[~due]
        parts = {"hysteresis_V": known_mean(pulses["hysteresis_V"])}
        for side, half in SIDES.items():
            parts |= {
                f"{side}_{part}": known_mean(np.abs(pulses[part][pulses["direction"] == half])) for part in _PARTS
            }
        return parts
