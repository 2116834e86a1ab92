"""Recognises the end of a full charge, which anchors the state of charge."""

import numpy as np

from calorbus.api import Rows
from calorbus.processors.streaming.accumulators import copy_from

_LEVEL_V = 0.005
_HOLD_LEVELS, _HOLD_S, _TAPER_SHARE = 3, 60.0, 0.6
_NOISY_LEVELS, _NOISY_TAPER_SHARE, _LEAST_FALLS, _SCATTER_PER_FALL = 20, 0.2, 30, 50
"""A badly regulated hold wanders by tens of millivolts. It shows in how often, and how far, the voltage falls."""
_NEARLY_FULL, _WHOLE_CHARGE, _PULSE = 0.995, 0.9, 0.5
_PULSE_SHARE = 0.25
"""Of the charge so far. A step that moves less is one of several pulses."""
_ASSUMED = (
    "A charge of over 90 % of the capacity, ending at {:.3f} V without a hold, is taken as full. "
    "If that is wrong, set full_voltage_V under [processors.state]."
)


class FullCharge:
    """Watches each charge step, and keeps the net charge at which the cell is full."""

    def __init__(self, capacity_Ah: float | None, initial_soc: float | None, full_voltage_V: float | None) -> None:
        self.capacity_Ah, self.given_V = capacity_Ah or np.nan, full_voltage_V
        self.at_Ah = np.nan if initial_soc is None else (1 - initial_soc) * self.capacity_Ah
        """The net charge at which the cell is full."""
        self.hold_V = self.cut_off_V = np.nan
        self.reached: dict[int, tuple[int, float]] = {}
        """For each voltage level of this step, the time and current when it was first reached."""
        self.tail = Rows()
        self.rows = self.falls = self.fallen_uV = 0
        self.step_from_Ah = np.nan
        self.was_steady = self.passed_over = False
        """Whether the last full charge was a steady one, and whether a train of pulses has ended short of it since."""
        self.last_pulse: tuple[float, float] | None = None
        """The charge and voltage after a pulse that would be full if no other came after it."""

    def see(self, rows: Rows) -> None:
        """Rows of a charge step."""
        if not self.rows:
            self.step_from_Ah = float(rows["charge_Ah"][0])
        top = max(self.reached, default=-(2**62))
        levels = np.maximum.accumulate(np.r_[top, np.floor(rows["voltage_V"] / _LEVEL_V).astype(np.int64)])
        rising = np.flatnonzero(np.diff(levels))[-_NOISY_LEVELS - 1 :]
        self.reached |= {int(levels[i + 1]): (int(rows.time_ns[i]), float(rows["current_A"][i])) for i in rising}
        self.reached = {level: first for level, first in self.reached.items() if level >= levels[-1] - _NOISY_LEVELS}
        voltage_V = rows["voltage_V"]
        falls_V = -np.diff(voltage_V, prepend=self.tail["voltage_V"][-1] if len(self.tail) else voltage_V[0])
        falls_uV = (falls_V[falls_V > 0] * 1e6).astype(np.int64)
        self.rows, self.falls = self.rows + len(rows), self.falls + len(falls_uV)
        self.fallen_uV += int(falls_uV.sum())
        self.tail = Rows.concat([self.tail, copy_from(rows, len(rows) - 3)])[-3:]

    def end_step(self, half_start_Ah: float | None) -> str:
        """Judge the step that has ended, if it belongs to a charge half. Returns any assumption that was made."""
        tail, self.tail = self.tail, Rows()
        reached, self.reached = self.reached, {}
        scatter_V = _SCATTER_PER_FALL * self.fallen_uV / 1e6 / self.rows if self.falls >= _LEAST_FALLS else 0.0
        self.rows = self.falls = self.fallen_uV = 0
        if not len(tail) or half_start_Ah is None:
            return ""
        charge_Ah, end_V = float(tail["charge_Ah"][-1]), float(tail["voltage_V"].max())
        noisy_levels = _HOLD_LEVELS + scatter_V / _LEVEL_V
        tapered = _tapered(tail, reached, _HOLD_LEVELS, _TAPER_SHARE)
        tapered = tapered or _tapered(tail, reached, noisy_levels, _NOISY_TAPER_SHARE)
        counted_full = 1 + (charge_Ah - self.at_Ah) / self.capacity_Ah >= _NEARLY_FULL
        whole = charge_Ah - half_start_Ah >= _WHOLE_CHARGE * self.capacity_Ah
        is_pulse = charge_Ah - self.step_from_Ah < _PULSE_SHARE * (charge_Ah - half_start_Ah)
        assumption, self.last_pulse = "", None
        if self.given_V:
            full = end_V >= self.given_V - _LEVEL_V
        elif tapered:
            full = not end_V < self.hold_V - 10 * _LEVEL_V  # a hold well below the usual one is a partial charge
            self.hold_V = end_V if full else self.hold_V
        elif is_pulse and self.was_steady:  # a GITT reaches the voltage limit elsewhere than the usual charge does
            full, self.passed_over = False, True
        elif np.isnan(self.hold_V) and whole and (counted_full or np.isnan(self.at_Ah)) and not end_V < self.cut_off_V:
            if np.isnan(self.at_Ah) and charge_Ah - self.step_from_Ah < _PULSE * self.capacity_Ah:
                self.last_pulse = (charge_Ah, end_V)
                return ""
            assumption = _ASSUMED.format(end_V) if np.isnan(self.at_Ah) else ""
            full, self.cut_off_V = True, end_V - _LEVEL_V
        else:
            full = counted_full or (np.isnan(self.hold_V) and end_V >= self.cut_off_V)
        if full:
            self.at_Ah, self.was_steady, self.passed_over = charge_Ah, tapered or not is_pulse, False
        return assumption

    def end_half(self, *, by_gap: bool) -> str:
        """Only now is the last pulse of a train known to be the last. Returns any assumption that was made."""
        pulse, self.last_pulse = self.last_pulse, None
        # If the next charge is pulsed too, that is how this cell is charged.
        self.was_steady, self.passed_over = self.was_steady and not self.passed_over and not by_gap, False
        if pulse is None or by_gap:
            return ""
        self.at_Ah, self.cut_off_V = pulse[0], pulse[1] - _LEVEL_V
        return _ASSUMED.format(pulse[1])


def _tapered(tail: Rows, reached: dict[int, tuple[int, float]], levels: float, share: float) -> bool:
    """Whether the current has fallen to this share while the voltage stayed within so many levels of its top."""
    level = min(level for level in reached if level >= max(reached) - levels)
    held_since_ns, held_from_A = reached[level]
    return bool(
        tail["current_A"].max() < share * held_from_A
        and tail.time_ns[-1] - held_since_ns >= _HOLD_S * 1e9
        and tail["voltage_V"].max() >= level * _LEVEL_V
    )
