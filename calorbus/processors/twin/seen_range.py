"""The currents and temperatures that a twin was built from. Beyond them, it extrapolates."""

import math
from typing import NamedTuple

import numpy as np

from calorbus.physics.thermodynamics import Floats

_MORE_CURRENT, _MORE_K = 0.1, 3.0
"""The same programme on another cell goes this far beyond the range, and is still the same experiment."""


class SeenRange(NamedTuple):
    """Under load. These are also the names of its columns in `cell.csv`; a twin without them has no limits."""

    min_current_A: float = -math.inf
    max_current_A: float = math.inf
    min_degC: float = -math.inf
    max_degC: float = math.inf

    def beyond(self, current_A: Floats, cell_degC: Floats) -> dict[str, np.ndarray]:
        """Which rows lie outside it, by `current` and by `temperature`."""
        more_A = _MORE_CURRENT * max(-self.min_current_A, self.max_current_A)
        more_A = more_A if math.isfinite(more_A) else 0.0
        is_too_cold, is_too_warm = cell_degC < self.min_degC - _MORE_K, cell_degC > self.max_degC + _MORE_K
        return {
            "current": (current_A < self.min_current_A - more_A) | (current_A > self.max_current_A + more_A),
            "temperature": (is_too_cold | is_too_warm) & (current_A != 0),
        }

    def warning(self, kind: str, value: float) -> str:
        """What to say of a `current` or a `temperature` outside it."""
        (low, high), unit = (self[:2], "A") if kind == "current" else (self[2:], "°C")
        return (
            f"The twin was built from {kind}s of {low:.3g} to {high:.3g} {unit}, and is extrapolated to {value:.3g} "
            f"{unit}. Its voltage and heat may be far off there. Build it from a campaign that has such cycles."
        )

    def warnings(self, current_A: Floats, cell_degC: Floats) -> list[str]:
        """One for each kind that these rows leave, with the value that is furthest out."""
        found = []
        for (kind, is_out), values, ends in zip(
            self.beyond(current_A, cell_degC).items(), (current_A, cell_degC), (self[:2], self[2:]), strict=True
        ):
            if is_out.any():
                outside = values[is_out]
                found.append(self.warning(kind, outside[np.abs(outside - np.clip(outside, *ends)).argmax()]))
        return found
