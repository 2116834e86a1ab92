"""The time to stamp readings with: UTC by the PC's clock, but without its jumps."""

import os
import threading
import time

_STEP_NS = 2 * 10**9
_SLEW = 0.001
_STEADY = getattr(time, "CLOCK_BOOTTIME", getattr(time, "CLOCK_MONOTONIC", 0))
"""The clock that goes on while the PC sleeps, on Linux and macOS. On Windows the performance counter does."""
_INHERITED = "CALORBUS_CLOCK_STEP_NS"


def _steady_ns() -> int:
    return time.clock_gettime_ns(_STEADY) if hasattr(time, "clock_gettime_ns") else time.perf_counter_ns()


class Clock:
    """Follows small corrections of the PC's clock gradually, and leaves out steps of two seconds or more.

    A step would stretch or fold the time axis, and with it every rate and integral. Child processes inherit the
    steps that were left out, so that a node which restarts stays in line with the others.
    """

    def __init__(self) -> None:
        self.stepped_ns = int(os.environ.get(_INHERITED, 0))
        """How far the PC's clock has jumped ahead of this one."""
        self._lock = threading.Lock()
        self._steady_ns = _steady_ns()
        self._offset_ns = self._aim_ns = time.time_ns() - self.stepped_ns - self._steady_ns

    def now_ns(self) -> int:
        with self._lock:
            steady_ns, wall_ns = _steady_ns(), time.time_ns()
            if _steady_ns() - steady_ns < 10**7:  # else this process was held up between the two readings
                aim_ns = wall_ns - self.stepped_ns - steady_ns
                if abs(aim_ns - self._aim_ns) >= _STEP_NS:
                    self.stepped_ns += aim_ns - self._aim_ns
                    os.environ[_INHERITED] = str(self.stepped_ns)
                else:
                    self._aim_ns = aim_ns
            most_ns = int(_SLEW * (steady_ns - self._steady_ns))
            self._offset_ns += max(-most_ns, min(most_ns, self._aim_ns - self._offset_ns))
            self._steady_ns = steady_ns
            return steady_ns + self._offset_ns


CLOCK = Clock()
now_ns = CLOCK.now_ns
