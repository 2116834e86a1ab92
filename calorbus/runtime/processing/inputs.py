"""A cell's inputs as its processors get them: measured streams checked and corrected, derived ones as they are."""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from calorbus.api import Block, Cell, Stream
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.checkpoint import CheckpointError
from calorbus.runtime.processing.checks.checker import Load, StreamChecker
from calorbus.runtime.processing.checks.view import CheckedView, Leg, last_ns, stretches_of
from calorbus.runtime.processing.patience import Patience, Silence, Supply
from calorbus.runtime.processing.plan import Plan, PlannedCheck
from calorbus.runtime.processing.row_cache import RowCache

log = logging.getLogger(__name__)
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 1.0, 3600.0
"""A fault that keeps coming back makes new revisions ever more rarely."""


class CellInputs(RowCache):
    """Stands between a cell's processors and the cache that all cells share."""

    def __init__(self, cache: RowCache) -> None:
        super().__init__()
        self._shared = cache
        self.written, self.ends, self.settled = cache.written, cache.ends, cache.settled
        self.checkers: dict[str, StreamChecker] = {}
        """By the topic that each checks."""
        self._views: dict[str, CheckedView] = {}
        self._retold: set[str] = set()
        """The checked topics whose checkers have to tell stored events again, perhaps in another order."""
        self._load: Load | None = None
        self._patience, self._max_wait_s = Patience(), 0.0
        self._silences: defaultdict[str, Silence] = defaultdict(Silence)
        self._revise_after_s, self._pause_s = -float("inf"), _FIRST_PAUSE_S

    def arrange(
        self,
        campaign: Campaign,
        plan: Plan,
        derived: Mapping[str, Stream],
        events: Mapping[str, Stream],
        saved: Callable[[Stream], bytes | None],
    ) -> None:
        """Take up a plan. `events` has each checked topic's event stream, and `saved` gives that one's checkpoint."""
        cell, before = campaign.cells[plan.cell], self.checkers
        self.checkers = {}
        for topic, check in plan.checks.items():
            checker = before.get(topic)
            if checker is None or checker.events.topic != events[topic].topic:
                checker = self._resumed(check, events[topic], cell, saved(events[topic]))
                self._revise_after_s = -float("inf")
                self._retold.discard(topic)
                if self._shared.head(events[topic].topic) > checker.event_row:
                    self._retold.add(topic)
            checker.plan, checker.events = check, events[topic]
            self.checkers[topic] = checker
        self._views = {
            topic: CheckedView(topic, [Leg(checker, stretch) for stretch in stretches_of(checker)])
            for topic, checker in self.checkers.items()
        }
        for name, route in plan.routes.items():
            legs = [
                Leg(self.checkers[span.stream.topic], stretch, span, [self.checkers[s.topic] for s in span.successors])
                for span in route.spans
                for stretch in stretches_of(self.checkers[span.stream.topic])
            ]
            self._views[plan.streams[name].topic] = CheckedView(plan.streams[name].topic, legs, route.field)
        self._load = None
        if current := plan.load:
            view = self._views[plan.streams[current.stream].topic]
            self._load = Load(view.read, str([(leg.checker.topic, leg.stretch.to_plain()) for leg in view.legs]))
        self._patience.arrange(plan, {**plan.streams, **derived})
        self._max_wait_s, self.overdue = campaign.file.cells[plan.cell].max_wait_s, {}

    def _resumed(self, check: PlannedCheck, events: Stream, cell: Cell, saved: bytes | None) -> StreamChecker:
        try:
            return StreamChecker(check, events, cell, self._shared, saved)
        except CheckpointError as error:
            log.warning("The checkpoint of %s is not used: %s. Checking from the start.", events.topic, error)
            return StreamChecker(check, events, cell, self._shared, None)

    def check(self, may_close: Collection[str] | None = None) -> Iterator[tuple[StreamChecker, list[Block], int]]:
        """Give each checker a turn. Yields those that did something, with their events and the rows they passed.

        If `may_close` is given, only these topics are taken to have ended.
        """
        for topic, checker in self.checkers.items():
            blocks, moved_rows = checker.step(self._load, may_close=may_close is None or topic in may_close)
            if blocks or moved_rows:
                yield checker, blocks, moved_rows
        if self.overdue and self._patience.has_news(self._views):
            self.overdue = {}

    def may_yet_grow(self) -> bool:
        """Whether an input that had ended has yet to show if it has more rows now."""
        closed = (checker for checker in self.checkers.values() if checker.closed_at is not None)
        return any(checker.end is None and not checker.outgrown for checker in closed)

    def next_to_close(self, supply: Supply) -> str | None:
        """The topic that ends first of those that are at their end, unless another is still catching up with it."""
        still_open = [checker for checker in self.checkers.values() if checker.closed_at is None]
        first = min((checker for checker in still_open if checker.is_at_end), key=last_ns, default=None)
        if first is None:
            return None
        behind = [checker for checker in still_open if last_ns(checker) < last_ns(first)]
        if not behind or (all(checker.caught_up for checker in behind) and supply is not Supply.COMING):
            return first.topic
        return None

    def has_passed(self, topic: str, position: int, *, is_closed: bool) -> bool:
        """Whether this is a measured input, and a reader's place in it follows from what the checkers know now."""
        view = self._views.get(topic)
        return view is not None and view.has_passed(position) and not (is_closed and view.end() is None)

    def revised(self, now_s: float, supply: Supply) -> list[Stream]:
        """The event streams of checkers whose verdicts now reach back further. Plan again with these."""
        checkers = self.checkers.values()
        if not all(checker.caught_up for checker in checkers):
            return []
        if now_s < self._revise_after_s and any(_goes_on(checker) for checker in checkers):
            return []
        revised = []
        for checker in checkers:
            found = checker.found() | self._silence(checker, now_s, supply)
            if found != checker.events.provenance["found"]:
                revised.append(replace(checker.events, provenance={**checker.events.provenance, "found": found}))
        if revised:
            self._revise_after_s, self._pause_s = now_s + self._pause_s, min(2 * self._pause_s, _LONGEST_PAUSE_S)
        return revised

    def outgrown(self) -> list[str]:
        """The checked topics whose events need a new revision."""
        return [topic for topic, checker in self.checkers.items() if checker.outgrown or topic in self._retold]

    def ends_behind(self, topics: Iterable[str]) -> dict[str, int]:
        """The stored topics that these inputs are made of and that are taken to have ended, with their row counts."""
        checkers = (checker for topic in topics if topic in self._views for checker in self._views[topic].checkers)
        return {checker.topic: checker.closed_at for checker in checkers if checker.closed_at is not None}

    def has_grown(self, ends: Mapping[str, int]) -> bool:
        """Whether any of these stored topics has gone on. Rows that come for a retired one do not count."""
        grown = (self.checkers.get(topic) for topic, rows in ends.items() if self._shared.head(topic) > rows)
        return any(checker and not checker.plan.retired for checker in grown)

    def _silence(self, checker: StreamChecker, now_s: float, supply: Supply) -> dict[str, Any]:
        """A logger that died before the end of its span must not keep the next span's rows waiting."""
        if checker.events.provenance["found"].get("silent_at") == checker.row:
            return {"silent_at": checker.row}
        holds_up = _goes_on(checker) and any(view.is_held_up_by(checker) for view in self._views.values())
        is_silent = self._silences[checker.topic].judge(checker.row, now_s, supply, is_awaited=holds_up)
        return {"silent_at": checker.row} if is_silent else {}

    def lose_patience(self, now_s: float, supply: Supply) -> bool:
        """Once the processors have done all that they can, free them from silent sensors. True if that is news."""
        before = self.overdue
        self.overdue = self._patience.overdue(self._views, self._max_wait_s, now_s, supply)
        return self.overdue != before

    def head(self, topic: str) -> int:
        return view.head() if (view := self._views.get(topic)) else self._shared.head(topic)

    def end(self, topic: str) -> int | None:
        return view.end() if (view := self._views.get(topic)) else self._shared.end(topic)

    def mark(self, topic: str) -> tuple[Any, ...]:
        return view.mark() if (view := self._views.get(topic)) else self._shared.mark(topic)

    def read(self, topic: str, row: int) -> Block | None:
        return view.read(row) if (view := self._views.get(topic)) else self._shared.read(topic, row)

    def add(self, block: Block) -> None:
        self._shared.add(block)


def _goes_on(checker: StreamChecker) -> bool:
    return checker.end is None and not checker.is_at_end
