"""What a user is told while a campaign runs, with a hub or without."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from calorbus.bus.reports import HubStatus, NodeReport
from calorbus.runtime.monitoring.completion import stored_rows


class Progress(NamedTuple):
    """How far a run has come, and what is new since the last time."""

    share: float
    """Of the work, from 0 to 1. NaN if no source has an end."""
    rows: int
    """Stored so far."""
    warnings: tuple[tuple[str, str], ...]
    """About the data, each with its cell before it."""
    faults: tuple[str, ...]
    """And the other lines that nodes have for the terminal."""


class News:
    """Picks from the nodes' reports what has not been told yet."""

    def __init__(self, *, until_done: bool) -> None:
        self._faulty_states = ["retrying"] if until_done else ["retrying", "failed"]  # else a failure ends the run
        self._said: dict[str, str] = {}
        self._warned: set[tuple[str, str]] = set()

    def in_status(self, status: HubStatus) -> Progress:
        """Of a run on the bus."""
        reports = status["nodes"]
        shares = [share for report in reports.values() if (share := report.get("progress")) is not None]
        return self.in_reports(reports, sum(shares) / len(shares) if shares else math.nan, stored_rows(status["heads"]))

    def in_reports(self, reports: Mapping[str, NodeReport], share: float, rows: int) -> Progress:
        """Of these nodes, by name."""
        warnings, faults = [], []
        for name, report in reports.items():
            is_faulty = report["state"] in self._faulty_states
            message = f"{name}: {report['detail']}" if is_faulty else report.get("announce", "")
            if message and message != self._said.get(name):
                faults.append(message)
            self._said[name] = message
            for cell, texts in (*report.get("notices", {}).items(), *report.get("warnings", {}).items()):
                warnings += [(cell, text) for text in dict.fromkeys(texts) if (cell, text) not in self._warned]
                self._warned.update(warnings)
        return Progress(share, rows, tuple(warnings), tuple(faults))
