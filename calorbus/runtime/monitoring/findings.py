"""What can be wrong with a campaign, and the evidence that it is judged by."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from calorbus.bus.reports import HubStatus, NodeReport
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import SYSTEM
from calorbus.runtime.monitoring.alarms.alarm import AlarmState
from calorbus.runtime.monitoring.tracker import HealthTracker

ALARM, NODE_FAULT, DOUBTFUL_RESULTS, SINK_INCOMPLETE = "alarm", "node_fault", "doubtful_results", "sink_incomplete"
"""The codes that other modules look for."""


class Severity(IntEnum):
    """The number is the exit code of `calorbus status`."""

    OK = 0
    WARNING = 1
    CRITICAL = 2


class Finding(NamedTuple):
    """One thing that is wrong now. Its code, cell and subject stay the same for as long as it lasts."""

    code: str
    subject: str
    """What it is about, in words that fit into a sentence."""
    message: str
    cell: str = SYSTEM
    severity: int = Severity.WARNING
    needs_event: bool = False
    """True if no other part of calorbus writes an event about it."""


@dataclass(frozen=True)
class Evidence:
    """What is known of a campaign at one moment."""

    campaign: Campaign
    """As it is in force, which need not be as the file is now."""
    running: bool
    hub: HubStatus | None
    """None while the hub does not answer."""
    tracker: HealthTracker
    alarms: Mapping[tuple[str, str, str], AlarmState]
    """Those that are raised, by cell, rule and subject."""
    holes: Mapping[str, list[range]]
    """For each topic, the rows that the data folder has lost."""
    now_ns: int

    @property
    def reports(self) -> Mapping[str, NodeReport]:
        """Each node's last report."""
        return self.hub["nodes"] if self.hub else {}
