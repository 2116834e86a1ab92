"""Roughly how far a temperature logger's clock is ahead of the cycler's, as the start for a fit."""

import numpy as np

from calorbus.api import Rows
from calorbus.calibration.thermal.record import Recording
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.diagnosis.offset import MINUTE_S, rough_offsets

_KINK_S, _STEP_S = 60.0, 2.0
"""A kink is measured over this time to each side: long against a sensor's lag, and short against R·C."""
_LONGEST_S = 10 * 86400


def rough_ahead_s(recording: Recording) -> float:
    """Within about a minute, or zero if the data do not show it."""
    if recording.square_wave_V is not None:
        return _by_kinks(recording.temperature, recording.cycler, recording.square_wave_V)
    return _by_heat_balance(recording.temperature, recording.cycler)


def _by_kinks(temperature: Rows, cycler: Rows, middle_V: float) -> float:
    """The temperature bends where a square wave begins and ends, and so does the heat that it has released."""
    from scipy.signal import correlate

    if min(np.ptp(temperature.time_ns), np.ptp(cycler.time_ns)) < _KINK_S * 1e9:
        return 0.0
    warming = _kinks(temperature, temperature["degC"])
    heating = _kinks(cycler, cycler["energy_Wh"] - middle_V * cycler["charge_Ah"])
    steps = int(np.argmax(correlate(warming, heating))) - len(heating) + 1
    return float(steps * _STEP_S + (temperature.time_ns[0] - cycler.time_ns[0]) / 1e9)


def _kinks(rows: Rows, values: Floats) -> Floats:
    elapsed_s, reach = (rows.time_ns - rows.time_ns[0]) / 1e9, round(_KINK_S / _STEP_S)
    # The first value is held before the log, so that a wave that begins after a short rest shows its kink.
    even = np.interp(np.arange(-2 * _KINK_S, min(elapsed_s[-1], _LONGEST_S), _STEP_S), elapsed_s, values)
    return even[2 * reach :] - 2 * even[reach:-reach] + even[: -2 * reach]


def _by_heat_balance(temperature: Rows, cycler: Rows) -> float:
    first_ns = min(temperature.time_ns[0], cycler.time_ns[0])
    last_ns = max(temperature.time_ns[-1], cycler.time_ns[-1])
    minutes_s = np.arange(0, min((last_ns - first_ns) / 1e9, _LONGEST_S), MINUTE_S)

    def by_minute(rows: Rows, name: str) -> Floats:
        return np.interp(minutes_s, (rows.time_ns - first_ns) / 1e9, rows[name], left=np.nan, right=np.nan)

    charge_Ah, energy_Wh = by_minute(cycler, "charge_Ah"), by_minute(cycler, "energy_Wh")
    found = rough_offsets(by_minute(temperature, "degC"), charge_Ah, energy_Wh)
    return float(found[0].low_s + found[0].high_s) / 2 if found else 0.0
