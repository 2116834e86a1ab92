"""A node as a child process."""

import multiprocessing
import time
from collections import Counter
from pathlib import Path

from calorbus.runtime.backoff import Backoff
from calorbus.runtime.campaign.node_specs import NodeSpec
from calorbus.runtime.processing.crash_marker import STRIKES_TO_BAR, Place
from calorbus.runtime.supervision import child

_STEADY_S = 30.0


class Child:
    """A node's process. Only bytes come back from it: the message of a mistake that the user can fix."""

    def __init__(self, spec: NodeSpec, path: Path, applied: Path, until_done: bool) -> None:
        self.spec, self._arguments = spec, (spec.name, spec.target, spec.arguments, path, applied, until_done)
        self.backoff = Backoff()
        self.starts = self.hangs = 0
        self._forgiven = Counter[Place]()
        self.start()

    def start(self) -> None:
        """Start the process, for the first time or again."""
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self.process = context.Process(target=child.main, args=(*self._arguments, theirs), name=self.spec.name)
        self.process.start()
        theirs.close()
        self.started_s, self.starts, self.exit_recorded = time.monotonic(), self.starts + 1, False
        self.heard, self.silent_s, self.cause = False, 0.0, ""
        self.has_hung = False

    def record_exit(self) -> str:
        """Note that the process has died, and return its last message, if any."""
        if time.monotonic() - self.started_s > _STEADY_S:
            self.backoff = Backoff()
        self.backoff.failed()
        self.exit_recorded, self.hangs = True, self.hangs + self.has_hung
        try:
            return self._pipe.recv_bytes().decode() if self._pipe.poll() else ""
        except (EOFError, OSError):
            return ""
        finally:
            self._pipe.close()

    def forgive(self, culprit: Place) -> None:
        """Its exits so far do not count against it, unless it fails to set this processor aside."""
        self._forgiven[culprit] += 1
        if self._forgiven[culprit] <= STRIKES_TO_BAR:
            self.backoff, self.hangs = Backoff(), 0

    def ask_to_stop(self) -> None:
        """Close the pipe, which tells the node to finish."""
        self._pipe.close()

    def wait(self) -> None:
        """Wait for the process to end, and kill it if that takes too long."""
        self.process.join(child.STOP_S + 5)
        if self.process.is_alive():
            self.process.kill()
            self.process.join()
