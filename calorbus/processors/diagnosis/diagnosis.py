"""Checks the current's sign and unit, the capacity, and the clocks."""

import json
from collections.abc import Callable, Sequence

import numpy as np

from calorbus import api
from calorbus.api import Field, Rows
from calorbus.processors.diagnosis.clocks import ClockCheck
from calorbus.processors.diagnosis.wiring import CapacityCheck, Choices, SignCheck, Verdict
from calorbus.processors.streaming.accumulators import runs

_GOOD_AGAIN = {
    "sign": "The current's sign agrees with the voltage again.",
    "capacity": "The charge that moves fits the cell's capacity again.",
    "clocks": "The clocks of the cycler and the logger agree again.",
}
_STATE = ("charge_Ah", "energy_Wh", "half", "direction", "gaps")
_MOVED_S = 40.0
_MAH_SHARE = 0.003
_NO_OVERLAP = "no_overlap"


class Diagnosis(api.Processor):
    """Checks of the set-up: a row whenever one of them reaches a new verdict, and a warning that names any mistake.

    `sign` compares the current with the voltage. `capacity` compares the charge that moves with `capacity_Ah`, and so
    finds mA that were taken for A. `clocks` compares a temperature logger's clock with the cycler's.
    """

    name = "diagnosis"
    version = 2
    cell_keys = ("capacity_Ah",)
    per_sample = False
    panels = ()
    inputs = (*(f"state.{name}" for name in _STATE), "current_A", "voltage_V")
    fields = (
        Field("value", "The share of signs that agree; the Ah moved; or the seconds that the logger is ahead"),
        Field("check", "sign, capacity or clocks", kind="text", key=True),
        Field("verdict", "ok, or the code of the warning", kind="text"),
    )

    def choose_inputs(self, available: Callable[[str], bool]) -> None:
        self.follows = list(filter(available, ("surface_degC", "internal_degC")))[:1]

    def start(self) -> None:
        self.sign, self.capacity, self.clocks = SignCheck(), CapacityCheck(self.cell.capacity_Ah), ClockCheck()
        self.has_logger = bool(self.follows) and self.origins[self.follows[0]] != self.origins["current_A"]
        self.verdicts: dict[str, tuple[str, float]] = {}
        self.warnings: dict[str, str] = {}
        self.logged_ns: tuple[int, int] | None = None
        """The times of the logger's first and last row."""
        self.last_ns: int | None = None

    def follow(self, field: str, rows: Rows) -> None:
        if self.has_logger:
            self.logged_ns = int((self.logged_ns or rows.time_ns)[0]), int(rows.time_ns[-1])
            self.clocks.follow(rows.time_ns, rows.columns.get(field, np.full(len(rows), np.nan)))

    def process(self, rows: Rows) -> Rows | None:
        self.last_ns = int(rows.time_ns[-1])
        found = [("sign", verdict) for verdict in self.sign.take(rows)]
        for start, stop in runs(rows["half"], rows["gaps"]):
            found += [("capacity", verdict) for verdict in self.capacity.take(rows[start:stop])]
        if self.has_logger:
            found += [("clocks", verdict) for verdict in self.clocks.take(rows)]
        return self._record(found)

    def finish(self) -> Rows | None:
        if self.last_ns is None:
            return None
        found = [("sign", verdict) for verdict in self.sign.verdict(self.last_ns, least_votes=1)]
        found += [("capacity", verdict) for verdict in self.capacity.close(self.last_ns, turns=False)]
        if self.has_logger:
            verdicts = self.clocks.review(self.last_ns) or self._overlap(self.last_ns)
            found += [("clocks", verdict) for verdict in verdicts]
        return self._record(found)

    def standing_warnings(self) -> Sequence[str]:
        return list(self.warnings.values())

    def _overlap(self, last_ns: int) -> list[Verdict]:
        if self.logged_ns is None:
            return [Verdict(last_ns, _NO_OVERLAP, np.nan)]
        ahead_s = (self.logged_ns[0] - self.clocks.start_ns) / 1e9
        return [Verdict(last_ns, _NO_OVERLAP, ahead_s)] if self.logged_ns[1] < self.clocks.start_ns else []

    def _record(self, found: list[tuple[str, Verdict]]) -> Rows | None:
        rows = []
        for check, (time_ns, fault, value, choices) in sorted(
            found, key=lambda each: (each[1].time_ns, each[0] != "clocks")
        ):
            known_fault, known_value = self.verdicts.get(check, (None, value))
            has_moved = choices and not any(low - _MOVED_S < known_value < high + _MOVED_S for low, high in choices)
            if fault == known_fault and not has_moved:
                continue
            if fault:
                self.warnings[check] = self._explain(fault, value, choices, was_good=known_fault == "")
                self.event("warning", self.warnings[check], time_ns=time_ns, code=fault)
            elif self.warnings.pop(check, None):
                self.event("info", _GOOD_AGAIN[check], time_ns=time_ns, code=f"{check}_ok")
            self.verdicts[check] = fault, value
            rows.append(Rows(time_ns, value=value, check=check, verdict=fault or "ok"))
        return Rows.concat(rows)

    def _explain(self, fault: str, value: float, choices: Choices, *, was_good: bool) -> str:
        cycler, capacity_Ah = self.origins["current_A"], self.cell.capacity_Ah
        cell = json.dumps(self.cell_name, ensure_ascii=False)
        since = " It was right earlier, so also give the time when it changed, as `since`." if was_good else ""
        rescale = f'[[corrections]] with cell = {cell}, source = "{cycler}", field = "current_A", scale ='
        if fault == "reversed_current":
            return (
                f"The sign of the current from '{cycler}' is reversed: the voltage falls when it says charge. "
                f"Charge must be positive. Add {rescale} -1.{since}"
            )
        if fault == "current_unit":
            size = f"a cell of {capacity_Ah:g} Ah" if capacity_Ah else "any but the largest cells"
            return (
                f"The current from '{cycler}' seems to be in mA, but is taken as A: over {value:.3g} Ah moved in one "
                f"direction, far too much for {size}. Add {rescale} 0.001, or give the right capacity_Ah.{since}"
            )
        if fault == "impossible_capacity" and capacity_Ah:
            how = "moved in one direction" if value > capacity_Ah else "took the cell across its range of voltage"
            what = (
                f"{value:.3g} Ah {how}" if value else "a current that is tiny beside it charges or discharges the cell"
            )
            unit = " It may be given in mAh." if value < _MAH_SHARE * capacity_Ah else ""
            return (
                f"The capacity of {capacity_Ah:g} Ah cannot be right: {what}.{unit} "
                f"Correct capacity_Ah in the table of cell {cell}, or check the current's unit."
            )
        return self._explain_clocks(fault, value, choices) + since

    def _explain_clocks(self, fault: str, ahead_s: float, choices: Choices) -> str:
        cycler, logger = self.origins["current_A"], self.origins[self.follows[0]]
        shift = f'[[corrections]] with source = "{logger}", shift_s ='
        if fault == _NO_OVERLAP:
            amount = "SECONDS" if np.isnan(ahead_s) else f"{-ahead_s:.0f} if both began together"
            return (
                f"No row of '{logger}' falls within the time of '{cycler}'. If it was logging, their clocks are far "
                f"apart: check the dates and time zones, or add {shift} {amount}."
            )
        # Of offsets that are whole cycles apart, the right one lets both logs begin together, if any does.
        began_s = ((self.logged_ns or (0,))[0] - self.clocks.start_ns) / 1e9
        choices = tuple(each for each in choices if each[0] <= began_s <= each[1]) or choices
        ranges = ", or ".join(
            f"{min(abs(low), abs(high)):.0f} to {max(abs(low), abs(high)):.0f} s {'ahead' if low > 0 else 'behind'}"
            for low, high in choices
        )
        said = (
            f"The clock of '{logger}' is about {ranges}, against '{cycler}', by when the temperature answers the load."
        )
        if len(choices) > 1:
            return f"{said} The cycles repeat, so each of these fits. Compare the clocks, and add {shift} SECONDS."
        (low, high), by_zone_s = choices[0], round(sum(choices[0]) / 1800) * 900
        return f"{said} Add {shift} {-(by_zone_s if low <= by_zone_s <= high else 5 * round((low + high) / 10))}."
