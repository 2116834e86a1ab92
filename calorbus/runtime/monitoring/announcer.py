"""Tells of findings: in events when one has come to stay and when it is over, and once in a message."""

import re
from collections.abc import Iterable, Mapping

from calorbus.api.plugin import Event
from calorbus.runtime.monitoring.findings import DOUBTFUL_RESULTS, NODE_FAULT, SINK_INCOMPLETE, Finding

OVER = "_over"
"""Added to a finding's code, in the event that says that it is over."""
_RAISE_S = 3.0
_CLEAR_S = 20.0
"""Longer than the nodes take after a restart to show a lasting fault again."""
_NODE_FAULT_S = 60.0
"""A node that starts, is started again, or waits for a server that restarts, is no reason to call anybody."""
_NUMBER = re.compile(r"(?<!\w)[-+]?\d[\d.,:TZe+-]*")

Key = tuple[str, str, str]
"""A finding's code, cell and subject."""


class _Told:
    """`told` belongs in a checkpoint, so that a restart neither repeats nor forgets anything."""

    def __init__(self, told: Iterable[Key] = ()) -> None:
        self.told = set(told)
        self._differs_since_s: dict[Key, float] = {}

    def _news(self, present: Mapping[Key, float], clear_s: float, running_s: float) -> list[Key]:
        """What has begun or ended. `present` has, for all that is wrong now, how long it must last to count."""
        differing = sorted(present.keys() ^ self.told)
        since_s = {key: self._differs_since_s.get(key, running_s) for key in differing}
        news = [key for key in differing if running_s - since_s[key] >= present.get(key, clear_s)]
        self._differs_since_s = {key: time_s for key, time_s in since_s.items() if key not in news}
        self.told.symmetric_difference_update(news)
        return news


class Announcer(_Told):
    """Writes the events of the findings that have none of their own."""

    def events(self, findings: Iterable[Finding], running_s: float, now_ns: int) -> list[Event]:
        """What is news, given all that is wrong now."""
        present = {(each.code, each.cell, each.subject): each for each in findings if each.needs_event}
        events = []
        for key in self._news(dict.fromkeys(present, _RAISE_S), _CLEAR_S, running_s):
            code, cell, subject = key
            if key in present:
                events.append(Event(now_ns, "warning", present[key].message, cell, code))
            else:
                events.append(Event(now_ns, "info", f"The warning about {subject} is over.", cell, code + OVER))
        return events


class Messenger(_Told):
    """Words a message for each warning. It is sent again only if it comes back after `settle_s` without it."""

    def messages(self, findings: Iterable[Finding], settle_s: float, running_s: float, *, is_last: bool) -> list[str]:
        """What is news. At the last look of a run, doubts about its results do not have to last."""
        present: dict[Key, Finding] = {}
        wait_s: dict[Key, float] = {}
        for finding in findings:
            code, subject, message, cell, *_ = finding
            if code in (DOUBTFUL_RESULTS, SINK_INCOMPLETE):  # one subject has several kinds, whose numbers change
                key, lasts_s = (code, cell, _NUMBER.sub("", message)), 0.0 if is_last else _RAISE_S
            elif finding.needs_event or code == NODE_FAULT:
                key, lasts_s = (code, cell, subject), _RAISE_S if finding.needs_event else _NODE_FAULT_S
            else:
                continue
            present[key], wait_s[key] = finding, lasts_s
        news = self._news(wait_s, max(settle_s, _CLEAR_S), running_s)
        return [f"WARNING {present[key].code}: {present[key].message}" for key in news if key in present]
