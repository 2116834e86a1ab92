"""The sweeps of an ETIS experiment."""

from collections import Counter

import numpy as np

from calorbus.api import Rows
from calorbus.processors.streaming.accumulators import runs

_MOST_SWEEPS, _MOST_ROWS = 8, 20_000


class Sweeps:
    """The rows that share a cycle, a frequency and a direction: the first few such sweeps, and the newest."""

    def __init__(self) -> None:
        self.kept: dict[str, Rows] = {}
        self.strides: dict[str, tuple[int, int]] = {}
        self.flags: Counter[str] = Counter()
        self.calibration = Rows()

    def add(self, rows: Rows) -> None:
        """Take the next periods."""
        self.flags.update(rows["flag"].tolist())
        calibrating = np.isfinite(rows["thermal_impedance_K_per_W"])
        self.calibration = Rows.concat([self.calibration, rows[calibrating]])[-_MOST_ROWS:]
        rows = rows[np.isfinite(rows["offset_A"])]
        way = np.sign(np.trunc(1000 * rows["offset_A"] / rows["amplitude_A"]))
        for start, stop in runs(rows["cycle"], rows["frequency_Hz"], way):
            kind = ("discharge", "no offset", "charge")[int(way[start]) + 1]
            name = f"{1000 * rows['frequency_Hz'][start]:.2g} mHz, {kind}, cycle {rows['cycle'][start]}"
            if name not in self.kept and len(self.kept) == _MOST_SWEEPS:
                self.strides.pop(self.kept.popitem()[0])
            self._keep(name, rows[start:stop])

    def _keep(self, name: str, rows: Rows) -> None:
        stride, seen = self.strides.get(name, (1, 0))
        kept = Rows.concat([self.kept.get(name), rows[(seen + np.arange(len(rows))) % stride == 0]])
        while len(kept) > _MOST_ROWS:
            kept, stride = kept[np.arange(0, len(kept), 2)], 2 * stride
        self.kept[name], self.strides[name] = kept, (stride, seen + len(rows))

    def sweeps(self) -> list[tuple[str, Rows]]:
        """Each kept sweep's name and rows."""
        return list(self.kept.items())
