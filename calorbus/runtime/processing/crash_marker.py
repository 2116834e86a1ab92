"""Names the processor at work in a small file, so that one which hangs or kills its process is found out."""

import contextlib
import json
import mmap
import multiprocessing
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_SIZE = 512
STRIKES_TO_BAR = 3
"""A process that is killed from outside also leaves a strike, for whichever processor was at work."""
_BARRED_S = 3600.0


class Place(NamedTuple):
    """A call into a processor. No name holds a slash."""

    processor: str
    cell: str
    method: str


def culprit_in(path: Path) -> Place | None:
    """Where the process that kept this marker was when it ended, if that was in a processor."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        return Place(*path.read_bytes().rstrip(b"\0").decode().split("/"))
    return None


class CrashMarker:
    """Counts a strike for each time that the process has ended in a processor, and bars one that has several."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._tally = path.with_suffix(".json")
        # A new supervisor gives every processor a new chance.
        self._run = str(getattr(multiprocessing.parent_process(), "pid", 0))
        self._strikes: list[tuple[Place, float]] = []
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            tally = json.loads(self._tally.read_text(encoding="utf-8"))[self._run]
            self._strikes = [(Place(*place), time_s) for place, time_s in tally]
        if culprit := culprit_in(path):
            self._keep([*self._strikes, (culprit, time.time())])
        with path.open("w+b") as file:
            file.write(bytes(_SIZE))
            file.flush()
            self._memory = mmap.mmap(file.fileno(), _SIZE)

    def close(self) -> None:
        """Let go of the file. Windows cannot delete it before."""
        self._memory.close()

    def _keep(self, strikes: list[tuple[Place, float]]) -> None:
        if strikes != self._strikes:
            self._strikes = strikes
            with contextlib.suppress(OSError):
                self._tally.write_text(json.dumps({self._run: strikes}), encoding="utf-8")

    @contextlib.contextmanager
    def inside(self, place: Place) -> Iterator[None]:
        """Mark this call as the one under way."""
        self._memory[:] = "/".join(place).encode().ljust(_SIZE, b"\0")
        try:
            yield
        finally:
            self._memory[:] = bytes(_SIZE)

    def why_barred(self, place: Place) -> str:
        """Why the processor is left out for this cell now; '' if it is not.

        One that has struck in a single cell goes on in the others. With a second cell, it is left out for all.
        """
        strikes = [(where, time_s) for where, time_s in self._strikes if where.processor == place.processor]
        if len(strikes) < STRIKES_TO_BAR or not 0 <= time.time() - strikes[-1][1] < _BARRED_S:
            return ""
        cells = sorted({where.cell for where, _ in strikes})
        cause = f"it hangs or ends its process in {strikes[-1][0].method}()"
        if len(cells) > 1:
            return f"{cause} for the cells {', '.join(cells)}, so it is left out for all cells for an hour"
        return f"{cause} each time, so it is left out for an hour" if cells == [place.cell] else ""

    def acquit(self, place: Place) -> None:
        """It has got past where it failed."""
        self._keep([(where, time_s) for where, time_s in self._strikes if where != place])
