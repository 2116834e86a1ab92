"""One row of figures for each cycle."""

from collections.abc import Callable
from typing import Any

import numpy as np

from calorbus import api
from calorbus.api import Field, Panel, Rows
from calorbus.api.clock import FOREVER
from calorbus.processors.ageing.cycle_fields import QUANTITIES
from calorbus.processors.ageing.half_sums import HalfFigures, add_rows, figures, hand_over, mean_degC, no_sums
from calorbus.processors.ageing.health import Health
from calorbus.processors.ageing.protocols import GAP, OTHER, PARTIAL, UNFINISHED, Protocols
from calorbus.processors.ocv.in_force import OCV_CURVE, OcvCurves
from calorbus.processors.streaming.accumulators import Previous, known_mean, runs

CHARGE, DISCHARGE = 1, -1
_LEAST_PAUSES = 4
_LIMIT_V = 0.02
_STATE = ("charge_Ah", "energy_Wh", "soc", "cycle", "half", "direction", "step", "gaps")
_GITT = "gitt.ohmic_V"


def _panel(title: str, *names: str, note: str = "") -> Panel:
    return Panel(title, names, x="cycle", curves_by=["protocol"], style="points", page="Ageing", note=note)


class Cycles(api.Processor):
    """Capacities, energies, temperatures, heat and overpotentials of each cycle, stamped with its last row.

    `protocol` names the kind of a whole cycle. It is `partial` for a first cycle that began part-way, `unfinished`
    for a last one that was cut short, and `gap` where rows are missing.
    """

    name = "cycles"
    version = 2
    cell_keys = ("capacity_Ah", "active_mass_g")
    per_sample = False
    inputs = (*(f"state.{name}" for name in _STATE), "current_A", "voltage_V")
    optional = ("surface_degC", "internal_degC", "heat.heat_W", "heat.mean_current_A", "heat.window_s")
    follows = (_GITT, OCV_CURVE)
    fields = (
        Field("cycle", kind="int"),
        Field("protocol", "The kind of cycle; or partial, unfinished or gap", kind="text", key=True),
        *QUANTITIES,
        Field("charge_current_A", "The usual size of the current on charge"),
        Field("discharge_current_A", "The usual size of the current on discharge"),
        Field("charge_s", "Time under load on charge"),
        Field("discharge_s", "Time under load on discharge"),
        Field("comparable", "1 if it covers the range that its protocol's cycles do. Trends use these", kind="int"),
        Field("ocv_origin", "Where the U of its heat split comes from, as in `ocv_curve`", kind="text"),
    )
    panels = (
        _panel("Discharge capacity", "discharge_Ah"),
        _panel("Specific discharge capacity", "discharge_mAh_per_g"),
        _panel("State of health", "soh", note="Discharge capacity, as a share of the protocol's first."),
        _panel("Energy", "charge_Wh", "discharge_Wh"),
        _panel("Coulombic efficiency", "coulombic_efficiency"),
        _panel("ΔV", "delta_voltage_V", note="Mean charge minus mean discharge voltage. It grows with resistance."),
        _panel("Peak temperature", "charge_peak_degC", "discharge_peak_degC", "peak_internal_degC"),
        _panel("Mean heat on charge", "charge_heat_W", "charge_reversible_W", "charge_irreversible_W"),
        _panel("Mean heat on discharge", "discharge_heat_W", "discharge_reversible_W", "discharge_irreversible_W"),
        _panel(
            "GITT overpotentials",
            *("charge_ohmic_V", "charge_transport_V", "discharge_ohmic_V", "discharge_transport_V", "hysteresis_V"),
        ),
    )

    def choose_inputs(self, available: Callable[[str], bool]) -> None:
        self.temperature = next(filter(available, ("surface_degC", "internal_degC")), None)

    def start(self) -> None:
        self.previous = {name: Previous() for name in ("time_ns", "charge_Ah", "energy_Wh", "gaps")}
        self.protocols, self.health = Protocols(self.cell.capacity_Ah), Health()
        self.cycle, self.half, self.end_ns = 0, 0, 0
        self.sums = {CHARGE: no_sums(), DISCHARGE: no_sums()}
        self.pulses, self.curves = Rows(), OcvCurves()

    def follow(self, field: str, rows: Rows) -> None:
        if field == OCV_CURVE:
            self.curves.add(rows)
        else:
            self.pulses = Rows.concat([self.pulses, rows])

    def process(self, rows: Rows) -> Rows | None:
        now = {"time_ns": rows.time_ns} | {name: rows[name] for name in ("charge_Ah", "energy_Wh", "gaps")}
        change = {name: values - self.previous[name].of(values) for name, values in now.items()}
        gap = change["gaps"] > 0
        ends_pause = (rows["direction"] != 0) & (change["charge_Ah"] == 0)  # that time was not under load
        intervals = Rows(
            rows.time_ns,
            rows.columns | ({"degC": rows[self.temperature]} if self.temperature else {}),
            moved_Ah=change["charge_Ah"],
            moved_Wh=change["energy_Wh"],
            gap=gap,
            span_s=np.where(gap | ends_pause, 0, change["time_ns"] / 1e9),
        )
        closed = []
        for start, stop in runs(rows["cycle"], rows["half"]):
            cycle, half = int(rows["cycle"][start]), int(rows["half"][start])
            if not half:
                continue
            if not self.half:  # short pulses may have moved some charge before they added up to the first half
                for unit, total in (("Ah", "charge_Ah"), ("Wh", "energy_Wh")):
                    self.sums[half][f"net_{unit}"] = half * float(np.nan_to_num((now[total] - change[total])[start]))
            elif self.half == -half:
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
        return self._close(FOREVER) if self.cycle else None

    def _close(self, next_ns: int) -> Rows:
        """`next_ns` is when the next cycle starts."""
        ocv = self.curves.at(next_ns)
        up, down = (figures(self.sums[half], ocv, self.cell.capacity_Ah) for half in (CHARGE, DISCHARGE))
        per_kg = 1000 / (self.cell.active_mass_g or np.nan)
        row = Rows(
            self.end_ns,
            self._against_others(up, down, is_last=next_ns == FOREVER) | self._gitt_parts(next_ns),
            cycle=self.cycle,
            charge_Ah=up.capacity_Ah,
            discharge_Ah=down.capacity_Ah,
            charge_Wh=up.energy_Wh,
            discharge_Wh=down.energy_Wh,
            charge_mean_V=up.mean_V,
            discharge_mean_V=down.mean_V,
            peak_degC=np.fmax(up.peak_degC, down.peak_degC),
            charge_peak_degC=up.peak_degC,
            discharge_peak_degC=down.peak_degC,
            peak_internal_degC=np.fmax(*(sums["peak_internal_degC"] for sums in self.sums.values())),
            charge_heat_W=up.heat_W,
            discharge_heat_W=down.heat_W,
            charge_reversible_W=up.reversible_W,
            discharge_reversible_W=down.reversible_W,
            charge_irreversible_W=up.irreversible_W,
            discharge_irreversible_W=down.irreversible_W,
            charge_mAh_per_g=up.capacity_Ah * per_kg,
            discharge_mAh_per_g=down.capacity_Ah * per_kg,
            discharge_mWh_per_g=down.energy_Wh * per_kg,
            charge_heat_mW_per_g=up.heat_W * per_kg,
            discharge_heat_mW_per_g=down.heat_W * per_kg,
            charge_reversible_mW_per_g=up.reversible_W * per_kg,
            discharge_reversible_mW_per_g=down.reversible_W * per_kg,
            charge_irreversible_mW_per_g=up.irreversible_W * per_kg,
            discharge_irreversible_mW_per_g=down.irreversible_W * per_kg,
            charge_current_A=up.current_A,
            discharge_current_A=down.current_A,
            charge_s=up.load_s,
            discharge_s=down.load_s,
            ocv_origin=ocv["origin"][0] if len(ocv) else "",
        )
        self.sums = {CHARGE: no_sums(), DISCHARGE: no_sums()}
        return row

    def _against_others(self, up: HalfFigures, down: HalfFigures, *, is_last: bool) -> dict[str, Any]:
        """The cycle's protocol, and the figures that only a whole cycle has."""
        halves = self.sums[CHARGE], self.sums[DISCHARGE]
        signature = {
            "current_A": [up.current_A, down.current_A],
            "limit_V": [sums["limit_V"] for sums in halves],
            "pulsed": [sums["pauses"] >= _LEAST_PAUSES for sums in halves],
            "discharge_Ah": down.capacity_Ah,
            "coulombic_efficiency": down.capacity_Ah / up.capacity_Ah,
            "degC": mean_degC(self.sums[CHARGE]),
        }
        if fault := self._fault(signature, is_last=is_last):
            return {"protocol": fault, "comparable": 0}
        is_comparable = self.protocols.is_comparable(signature, self.sums[DISCHARGE]["last_step_Ah"])
        protocol = self.protocols.add(signature)
        # A discharge that follows its cycle's charge has the usual range, wherever that charge began.
        may_be_first = protocol != OTHER and (is_comparable or self.half == DISCHARGE)
        soh = self.health.of(protocol, self.sums[DISCHARGE], may_be_first=may_be_first)
        if self.health.is_fixed(protocol):
            message = f"The state of health is unknown: the discharges of '{protocol}' stop at a fixed charge."
            self.event("info", message, time_ns=self.end_ns, code="fixed_charge", once=f"fixed {protocol}")
        return {
            "protocol": protocol,
            "comparable": int(is_comparable and protocol != OTHER),
            "soh": soh,
            "coulombic_efficiency": signature["coulombic_efficiency"],
            "energy_efficiency": down.energy_Wh / (up.energy_Wh or np.nan),
            "delta_voltage_V": up.mean_V - down.mean_V,
        }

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

    def _gitt_parts(self, next_ns: int) -> dict[str, float]:
        if not len(self.pulses):
            return {}
        due = (self.pulses["cycle"] <= self.cycle) & (self.pulses.time_ns <= next_ns)
        pulses = self.pulses[due & (self.pulses["cycle"] == self.cycle)]
        self.pulses = self.pulses[~due]
        up, down = (pulses[pulses["direction"] == half] for half in (CHARGE, DISCHARGE))
        return {
            "charge_ohmic_V": known_mean(np.abs(up["ohmic_V"])),
            "discharge_ohmic_V": known_mean(np.abs(down["ohmic_V"])),
            "charge_transport_V": known_mean(np.abs(up["transport_V"])),
            "discharge_transport_V": known_mean(np.abs(down["transport_V"])),
            "hysteresis_V": known_mean(pulses["hysteresis_V"]),
        }
