"""Gives the free space in this process's heap back to the system."""

import ctypes
import sys

import psutil

_GROWTH_WORTH_TRIMMING = 1.02
"""Space that is given back is slow to use again, so a process that has grown by less keeps it."""


class Heap:
    """Cached rows stay for long, between arrays that come and go. The GNU C library keeps the holes between them.

    A node's size would thus creep up to that of its most scattered moment. Other systems' libraries need no help.
    """

    def __init__(self) -> None:
        self._trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
        self._process, self._trimmed_bytes = psutil.Process(), 0

    def trim(self) -> None:
        """Call this between pieces of work."""
        if self._trim and self._process.memory_info().rss > self._trimmed_bytes * _GROWTH_WORTH_TRIMMING:
            self._trim(0)
            self._trimmed_bytes = self._process.memory_info().rss
