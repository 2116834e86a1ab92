"""The protocols, methods and cycles that a reader can choose between, and which of them a figure opens on."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Generic, TypeVar

from calorbus.api import Rows
from calorbus.processors.ageing.protocols import NOT_WHOLE, commonest
from calorbus.views.parts import Figure

ALL, INCOMPLETE, UNKNOWN = "All protocols", "Incomplete cycles", ""
MAX_CYCLES = 12
"""How many are drawn together."""
METHOD_ORDER = ("fit", "pair", "discharge", "charge")
T = TypeVar("T")


def offered(protocol: str) -> str:
    """What a reader chooses to see the cycles of this protocol."""
    return INCOMPLETE if protocol in NOT_WHOLE else protocol


def short(protocol: str) -> str:
    """'+1C −5C' or '±C/10', for a legend."""
    charge, is_pair, discharge = protocol.partition(" charge, ")
    rate, is_plain, number = discharge.partition(" discharge")
    if not (is_pair and is_plain):
        return "incomplete" if offered(protocol) == INCOMPLETE else protocol
    return (f"±{rate}" if charge == rate else f"+{charge} −{rate}") + number


def cycles_in(text: str) -> tuple[int, ...]:
    """The first few cycles of a text such as '12, 200-202'. The pages' script reads it in the same way."""
    spans = re.findall(r"([0-9]{1,9})(?:\s*[-–]\s*([0-9]{1,9}))?", text)
    numbers = (number for low, high in spans for number in range(int(low), int(high or low) + 1)[:MAX_CYCLES])
    return tuple(dict.fromkeys(numbers))[:MAX_CYCLES]


class CycleProtocols:
    """The digest of `cycles` that knows each cycle's protocol."""

    def __init__(self) -> None:
        self.by_cycle: dict[float, str] = {}

    def add(self, rows: Rows) -> None:
        """Take the next cycles."""
        self.by_cycle.update(zip(rows["cycle"].tolist(), rows["protocol"], strict=True))

    def ordinary(self) -> str | None:
        """The commonest protocol of whole cycles."""
        return commonest(self.by_cycle.values())


def protocols_in_order(counts: Mapping[str, int], ordinary: str | None) -> list[str]:
    """The ordinary one, then the others by their numbers of cycles, then the incomplete cycles."""
    return sorted(counts, key=lambda each: (each != ordinary, each == INCOMPLETE, -counts[each]))


def methods_in_order(counts: Mapping[str, int]) -> list[str]:
    """Best first, but those that most cycles lack come last."""
    most, ranks = max(counts.values()), {method: rank for rank, method in enumerate(METHOD_ORDER)}
    return sorted(counts, key=lambda each: (2 * counts[each] <= most, ranks.get(each, len(ranks))))


def as_choices(figures: Iterable[Figure]) -> list[Figure]:
    """The first figure of each title, with the later ones as its `others`."""
    by_title: dict[str, list[Figure]] = {}
    for figure in figures:
        by_title.setdefault(figure.title, []).append(figure)
    return [replace(first, others=others) for first, *others in by_title.values()]


class Spread(Generic[T]):
    """Something for each cycle. It holds an even spread of at most `most`, the newest two, and the `named` ones."""

    def __init__(self, most: int, named: Collection[float]) -> None:
        self.held: dict[float | None, T] = {}
        self.seen = 0
        self._most, self._named = most, named
        self._ordinals: dict[float | None, int] = {}

    def admit(self, cycle: float | None, item: T) -> None:
        """Take the next cycle's."""
        self.held[cycle], self._ordinals[cycle] = item, self.seen
        self.seen += 1
        for old in self.held.keys() - {*self._selection(self._most), *self._named}:
            del self.held[old], self._ordinals[old]

    def drawn(self) -> list[float | None]:
        """The cycles that are drawn unless the reader names others."""
        return self._selection(MAX_CYCLES)

    def importance(self, cycle: float | None) -> tuple[bool, int]:
        """Named cycles matter most. However many of the others are taken in this order, they are evenly spread."""
        ordinal = self._ordinals[cycle]
        return cycle in self._named, (ordinal & -ordinal) or self.seen

    def _selection(self, most: int) -> list[float | None]:
        stride = 1
        while self.seen > most * stride:
            stride *= 2
        return [cycle for cycle, place in self._ordinals.items() if not place % stride or place >= self.seen - 2]
