"""GITT: the relaxed voltage after each pulse of a train, and the parts of its overpotential."""

from itertools import pairwise

import numpy as np
from pydantic import PositiveFloat

from calorbus import api
from calorbus.api import Field, Panel, Rows
from calorbus.physics.gitt import as_branch, hysteresis_V, overpotential_parts_V, steep_ocv_V
from calorbus.processors.rests.pulses import (
    PULSE_INPUTS,
    Pulse,
    Step,
    Steps,
    duration_s,
    end_of_constant_load,
    half_way_V,
)

_LEAST_PULSES, _ALIKE, _LONGEST_PULSE_RATIO = 3, 0.1, 6
_PATIENCE_PERIODS = 4
"""A pulse waits for this many of its own length, with its rest, to be shown part of a train."""
_LATEST_OHMIC_S = 30.0
_MOST_POINTS = 2000
_BETWEEN_BRANCHES = 0.25
"""Trains belong to one check-up if no more than this share of the first one's charge flows between them."""
_CURVES = ("cycle", "step_kind")


class Gitt(api.Processor):
    """A row for each pulse of a train, at the end of its rest.

    A train is three or more constant-current pulses in one direction, each followed by a rest, two of them alike.
    """

    name = "gitt"
    cell_keys = ()
    version = 2
    per_sample = False
    inputs = PULSE_INPUTS
    fields = (
        Field("cycle", kind="int"),
        Field("direction", "1 for a charge pulse, -1 for a discharge pulse", kind="int"),
        Field("step_kind", "The direction in words: charge or discharge", kind="text"),
        Field("soc", "After the pulse"),
        Field("charge_Ah", "Net charge since the cell's first row, after the pulse"),
        Field("ocv_V", "The voltage at the end of the rest"),
        Field("ocv_std_V", "How far it moved in the rest's second half: a guide to what relaxation is left"),
        Field("ohmic_V", "The instant part of the overpotential; positive in either direction"),
        Field("transport_V", "The part that relaxes during the rest; positive in either direction"),
        Field("hysteresis_V", "Half of charge minus discharge OCV; known in a check-up's second direction"),
        Field("ohmic_delay_s", "Between the two rows that give the instant part"),
        Field("current_A", "At the pulse's end"),
        Field("pulse_Ah", "The charge that the pulse put in"),
        Field("start_ocv_V", "The voltage at the end of the rest before the pulse"),
        Field("rest_s"),
    )
    panels = (
        Panel("GITT: relaxed voltage", ["ocv_V"], "charge_Ah", _CURVES, "ocv_std_V", "points", "Thermodynamics"),
        Panel(
            "GITT: parts of the overpotential",
            ["ohmic_V", "transport_V", "hysteresis_V"],
            x="charge_Ah",
            curves_by=_CURVES,
            page="Thermodynamics",
            note="Hysteresis needs both directions, so it comes with the second.",
        ),
    )

    class Settings(api.Settings):
        """What counts as a rest between pulses."""

        shortest_rest_s: PositiveFloat = 100.0
        """A shorter pause does not count as a GITT rest."""

    def start(self) -> None:
        self.steps = Steps()
        self.recent: list[Step] = []
        self.waiting: list[Pulse] = []
        self.train: dict[str, list[float]] = {}
        """The confirmed train's points; `opposite` holds those of the one before it."""
        self.opposite: dict[str, list[float]] = {}
        self.last_pulse: Pulse = {}
        self.in_train = False
        self.largest_Ah = 0.0

    def process(self, rows: Rows) -> Rows | None:
        found = self._take(self.steps.add(rows))
        now_ns = int(rows.time_ns[-1])
        self.settled_ns = min([now_ns, *(pulse["time_ns"] for pulse in self.waiting if pulse["until_ns"] >= now_ns)])
        return found

    def finish(self) -> Rows | None:
        return self._take(self.steps.finish())

    def _take(self, steps: list[Step]) -> Rows | None:
        found: list[Pulse] = []
        for step in steps:
            before, self.recent = self.recent, [*self.recent[-1:], step]
            if step["direction"] and not step["next"]:
                continue  # it is judged with its rest
            if pulse := self._pulse(before, step):
                found += self._join(pulse)
            if not pulse or step["next"] != pulse["direction"]:
                self.waiting, self.in_train = [], False
        if not found:
            return None
        columns = {field.name: [pulse[field.name] for pulse in found] for field in self.fields}
        return Rows([pulse["time_ns"] for pulse in found], columns)

    def _pulse(self, before: list[Step], rest: Step) -> Pulse | None:
        def is_rest(step: Step) -> bool:
            return not step["direction"] and step["gaps"] == rest["gaps"] and duration_s(step) >= shortest_s

        shortest_s = self.settings.shortest_rest_s
        if not before or not is_rest(rest):
            return None
        load = before[-1]
        if not load["direction"] or load["gaps"] != rest["gaps"]:
            return None
        loaded = end_of_constant_load(load)
        if not loaded:
            return None
        released, relaxed = rest["first"], rest["tail"][-1]
        parts_V = overpotential_parts_V(
            loaded["voltage_V"], released["voltage_V"], relaxed["voltage_V"], load["direction"]
        )
        delay_s = (released["time_ns"] - loaded["time_ns"]) / 1e9
        ohmic_V, transport_V = parts_V if delay_s <= _LATEST_OHMIC_S else (np.nan, np.nan)
        start_ocv_V = load["before"]["voltage_V"] if is_rest(before[0]) else np.nan
        done = (np.array(load["marks_Ah"]) - load["before"]["charge_Ah"]) / load["moved_Ah"]
        relaxed_V = (start_ocv_V, relaxed["voltage_V"])
        within_V = steep_ocv_V(done, np.array(load["marks"]), relaxed_V, parts_V, load["direction"])
        within = np.isfinite(within_V) & (done < 1)
        return {
            "points": {
                "charge_Ah": [*np.array(load["marks_Ah"])[within].tolist(), relaxed["charge_Ah"]],
                "ocv_V": [*within_V[within].tolist(), relaxed["voltage_V"]],
            },
            **{name: relaxed[name] for name in ("time_ns", "soc", "charge_Ah", "cycle")},
            **{name: load[name] for name in ("direction", "gaps", "throughput_Ah")},
            "step_kind": "charge" if load["direction"] > 0 else "discharge",
            "ocv_V": relaxed["voltage_V"],
            "ocv_std_V": abs(relaxed["voltage_V"] - half_way_V(rest)),
            "ohmic_V": ohmic_V,
            "transport_V": transport_V,
            "ohmic_delay_s": delay_s,
            "current_A": loaded["current_A"],
            "pulse_Ah": load["moved_Ah"] + rest["moved_Ah"],
            "start_ocv_V": start_ocv_V,
            "rest_s": duration_s(rest),
            "until_ns": relaxed["time_ns"] + round(_PATIENCE_PERIODS * (duration_s(load) + duration_s(rest)) * 1e9),
        }

    def _join(self, pulse: Pulse) -> list[Pulse]:
        """The pulses that are now known to belong to a train."""
        if self.in_train and abs(pulse["pulse_Ah"]) <= _LONGEST_PULSE_RATIO * self.largest_Ah:
            return [self._record(pulse)]
        self.in_train = False
        recent = self.waiting[-2 * _LEAST_PULSES :]
        self.waiting = [each for each in recent if each["until_ns"] >= pulse["time_ns"]]
        self.waiting.append(pulse)
        alike = [a for a, b in pairwise(self.waiting) if _alike(a, b, "current_A") and _alike(a, b, "pulse_Ah")]
        if len(self.waiting) < _LEAST_PULSES or not alike:
            return []
        self.largest_Ah = abs(alike[0]["pulse_Ah"])
        pulses = [p for p in self.waiting if abs(p["pulse_Ah"]) <= _LONGEST_PULSE_RATIO * self.largest_Ah]
        self._begin_train(pulses[0])
        return [self._record(p | {"cycle": pulse["cycle"]}) for p in pulses]  # one short pulse opens no cycle

    def _begin_train(self, first: Pulse) -> None:
        self.waiting, self.in_train = [], True
        last = self.last_pulse
        adjacent = last.get("gaps") == first["gaps"]
        if adjacent:
            between_Ah = first["throughput_Ah"] - abs(first["pulse_Ah"]) - last["throughput_Ah"]
            adjacent = between_Ah <= _BETWEEN_BRANCHES * np.ptp(self.train["charge_Ah"])
        if adjacent and last["direction"] == first["direction"]:
            return  # the same branch goes on
        self.opposite = self.train if adjacent else {}
        self.train = {"charge_Ah": [first["charge_Ah"] - first["pulse_Ah"]], "ocv_V": [first["start_ocv_V"]]}
        message = f"A GITT train of {first['step_kind']} pulses has begun."
        self.event("info", message, time_ns=first["time_ns"], code="gitt_begun")

    def _record(self, pulse: Pulse) -> Pulse:
        self.last_pulse, self.largest_Ah = pulse, max(self.largest_Ah, abs(pulse["pulse_Ah"]))
        self.train = {name: [*values[-_MOST_POINTS:], *pulse["points"][name]] for name, values in self.train.items()}
        if np.isnan(pulse["ohmic_V"]):
            self.event(
                "warning",
                f"The first row of a GITT rest came {pulse['ohmic_delay_s']:.0f} s after the pulse, too late to tell "
                "the ohmic part from the transport part. Log faster at the start of each rest.",
                time_ns=pulse["time_ns"],
                code="gitt_logged_too_slowly",
                once="logged too slowly",
            )
        opposite = as_branch(*map(np.array, self.opposite.values())) if self.opposite else None
        if opposite is None or len(opposite[0]) < 2:
            return pulse | {"hysteresis_V": np.nan}
        return pulse | {"hysteresis_V": hysteresis_V(pulse["charge_Ah"], pulse["ocv_V"], pulse["direction"], opposite)}


def _alike(one: Pulse, other: Pulse, name: str) -> bool:
    return bool(abs(one[name] - other[name]) <= _ALIKE * abs(one[name]))
