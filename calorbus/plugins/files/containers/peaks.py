"""ENLIGHT's Peaks logs: a count for each channel, then that many wavelengths, so rows differ in width."""

import re
from collections.abc import Sequence
from itertools import pairwise, takewhile
from statistics import mode

import numpy as np

from calorbus.delimited.cells import Cells
from calorbus.delimited.layout import Layout, filled_width, split_cells
from calorbus.delimited.text import split_lines
from calorbus.plugins.channels import Grating, peaks_in_windows

_REACH_NM = 2.0
"""How far a grating is followed from where it was first seen, if no window is given."""
_WAVELENGTH = re.compile(r"1[2-6]\d\d([.,]\d*)?")
_JUDGED_ROWS = 9


def is_peaks_log(layout: Layout) -> bool:
    """Whether the columns after the time are counts of peaks."""
    return bool(_channels(layout.names))


def _channels(names: Sequence[str]) -> list[int]:
    """The numbers of the counts' columns. Any names after these are the peaks'."""
    counts = takewhile(lambda name: name.replace(" ", "").upper().startswith("#CH"), names[1:])
    return [int("0" + "".join(filter(str.isdecimal, name))) for name in counts]


def bare_peaks_layout(lines: Sequence[str]) -> Layout | None:
    """A Peaks log without a header is known by its rows: a time, counts, and that many telecom wavelengths.

    Its `first_row` has the usual counts, so that a peak which is lost at the very start keeps its window.
    """
    top = next((at for at, line in enumerate(lines) if line[:1].isdigit()), 0)
    for separator in "\t;,":
        rows = [split_cells(line, separator) for line in lines[top : top + _JUDGED_ROWS] if line]
        scans = [(counts, cells) for cells in rows if (counts := _counts_in(cells))]
        if 2 * len(scans) > len(rows) and any(usual := mode(counts for counts, _ in scans)):
            names = ["Timestamp", *(f"# CH {number}" for number in range(1, len(usual) + 1))]
            first_row = next(cells for counts, cells in scans if counts == usual)
            return Layout(separator, names, [""] * len(names), top, top, first_row)
    return None


def _counts_in(cells: list[str]) -> tuple[int, ...]:
    counts = tuple(map(int, takewhile(lambda cell: cell.isdecimal() and len(cell) < 4, cells[1:])))
    peaks = cells[1 + len(counts) : filled_width(cells)]
    return counts if sum(counts) == len(peaks) and all(map(_WAVELENGTH.fullmatch, peaks)) else ()


class Peaks:
    """Makes a column of each grating, after the time stamp."""

    def __init__(self, layout: Layout, gratings: Sequence[Grating]) -> None:
        self._separator = layout.separator
        self._channels = _channels(layout.names)
        self.gratings = list(gratings) or self._around_peaks(layout.first_row)

    def _scan(self, cells: list[str]) -> tuple[list[int], list[float]] | None:
        first_peak = 1 + len(self._channels)
        try:
            counts = [int(cell) for cell in cells[1:first_peak]]
            peaks_nm = [float(cell.replace(",", ".")) for cell in cells[first_peak:] if cell]
        except ValueError:
            return None
        if sum(counts) < len(peaks_nm):  # named columns also hold the peaks' levels, and zeros for lost peaks
            peaks_nm = [peak for peak in peaks_nm if _WAVELENGTH.fullmatch(str(peak))]
        whole = len(counts) == len(self._channels) and min(counts) >= 0 and sum(counts) == len(peaks_nm)
        return (counts, peaks_nm) if whole else None

    def _around_peaks(self, cells: list[str]) -> list[Grating]:
        counts, peaks_nm = self._scan(cells) or ([], [])
        gratings = []
        for channel, (first, end) in zip(self._channels, pairwise(np.cumsum([0, *counts])), strict=False):
            seen = [-np.inf, *sorted({peak for peak in peaks_nm[first:end] if _REACH_NM < peak < 1e5}), np.inf]
            for number, (below, peak, above) in enumerate(zip(seen, seen[1:], seen[2:], strict=False), 1):
                window_nm = (max(peak - _REACH_NM, (below + peak) / 2), min(peak + _REACH_NM, (peak + above) / 2))
                gratings.append(Grating(field=f"ch{channel}_{number}_nm", channel=channel, window_nm=window_nm))
        return gratings

    def split(self, body: bytes) -> Cells:
        """The time stamps and each grating's wavelengths, from UTF-8 lines."""
        import pyarrow as pa

        lines = split_lines(body.decode())
        stamps, numbers, counts, peaks_nm, misfits = [], [], [], [], []
        for at, line in enumerate(lines):
            cells = split_cells(line, self._separator)
            if scan := self._scan(cells):
                stamps.append(cells[0])
                numbers.append(at)
                counts.append(scan[0])
                peaks_nm += scan[1]
            elif any(cells):
                misfits.append((at, line))
        table = np.array(counts, dtype=np.int64).reshape(-1, len(self._channels))
        found = peaks_in_windows(self.gratings, table, np.array(peaks_nm), self._channels)
        columns = dict(enumerate([pa.array(stamps, pa.string()), *found]))
        return Cells(columns, np.array(numbers, dtype=np.int64), len(lines), misfits)
