"""Where a measured field comes from at each time, when that is not one stream throughout."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from calorbus.api import Stream
from calorbus.bus.streams import newest
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.corrections import Correction
from calorbus.runtime.campaign.text import suggest
from calorbus.runtime.events import EVENTS


@dataclass(frozen=True)
class Span:
    """A stream's field, for some time. It also ends where any of its `successors` begins."""

    stream: Stream
    field: str
    since_ns: int | None = None
    until_ns: int | None = None
    successors: tuple[Stream, ...] = ()

    def to_plain(self) -> dict[str, Any]:
        """For a recipe."""
        plain = {"from": self.stream.topic + self.field, "since_ns": self.since_ns, "until_ns": self.until_ns}
        return {key: value for key, value in plain.items() if value is not None}


@dataclass(frozen=True)
class Route:
    """A field's spans in order of time, and the cell's own streams that have had the field, oldest first."""

    field: str
    spans: tuple[Span, ...]
    lineage: tuple[Stream, ...]

    def to_plain(self) -> dict[str, Any]:
        """For a recipe."""
        return {"spans": [span.to_plain() for span in self.spans], "lineage": [each.name for each in self.lineage]}


def is_measured(stream: Stream) -> bool:
    """Whether a source wrote it."""
    return not stream.revision and stream.name != EVENTS and not stream.part


def is_retired(campaign: Campaign, stream: Stream) -> bool:
    """Whether the campaign file no longer has this measured stream's source for its cell."""
    return stream.cell not in campaign.source_cells.get(stream.writer, ())


def is_left_out(campaign: Campaign, stream: Stream, field: str) -> bool:
    """Whether a correction takes this field out for all time, as if the sensor had never been there."""
    return any(
        each.leave_out and each.is_for_all_time and each.is_about(stream) and each.field in (None, field)
        for each in campaign.file.corrections
    )


def predecessors(campaign: Campaign, cell: str, field: str, catalogue: Collection[Stream]) -> list[Stream]:
    """The retired streams that the cell's stored results have taken this field from, oldest first."""
    retired = {s.name: s for s in catalogue if s.cell == cell and is_measured(s) and is_retired(campaign, s)}
    retired = {name: s for name, s in retired.items() if field in s.field_names and not is_left_out(campaign, s, field)}
    if not retired:
        return []
    results = (s for s in catalogue if s.cell == cell and s.revision and not s.part)
    recipes = [s.provenance["recipe"] for s in newest(results) if s.name in campaign.processors[cell]]
    lineages = [[name for name in _lineage(recipe, field) if name in retired] for recipe in recipes]
    return [retired[name] for name in max(lineages, key=len, default=[])]


def is_read_again(old: Stream, new: Stream) -> bool:
    """Whether a renamed source reads the old one's file with another clock, so that the old rows would be doubles."""
    before, now = (stream.provenance.get("settings", {}) for stream in (old, new))
    has_other_clock = any(before.get(key) != now.get(key) for key in ("clock_offset_s", "timezone", "start"))
    return has_other_clock and "path" in before and before["path"] == now.get("path")


def _lineage(recipe: dict[str, Any], field: str) -> list[str]:
    if field in recipe.get("routes", {}):
        return list(recipe["routes"][field]["lineage"])
    return [wired.split("/")[1] for wired in recipe["inputs"] if wired.endswith(f"/{field}")]


def redirections(campaign: Campaign, cell: str, field: str) -> list[tuple[int, Correction]]:
    """The corrections that take this field from elsewhere, with their places in the campaign file."""
    numbered = enumerate(campaign.file.corrections)
    return [(place, each) for place, each in numbered if each.redirects and each.field == field and cell in each.cells]


def route_of(
    campaign: Campaign, cell: str, field: str, lineage: Sequence[Stream], catalogue: Collection[Stream]
) -> Route:
    """Each stream of the lineage serves until the next begins. Corrections overrule that, in their order."""
    spans = [Span(stream, field, successors=tuple(lineage[number + 1 :])) for number, stream in enumerate(lineage)]
    for place, correction in redirections(campaign, cell, field):
        since_ns, until_ns = correction.span_ns
        before = _clipped(spans, None, since_ns) if since_ns is not None else []
        after = _clipped(spans, until_ns, None) if until_ns is not None else []
        origin = _origin(campaign, cell, place, catalogue)
        spans = [*before, Span(origin, correction.from_field or field, since_ns, until_ns), *after]
    return Route(field, tuple(spans), tuple(lineage))


def _clipped(spans: Iterable[Span], since_ns: int | None, until_ns: int | None) -> list[Span]:
    clipped = []
    for span in spans:
        start_ns = max((each for each in (span.since_ns, since_ns) if each is not None), default=None)
        stop_ns = min((each for each in (span.until_ns, until_ns) if each is not None), default=None)
        if start_ns is None or stop_ns is None or start_ns < stop_ns:
            clipped.append(replace(span, since_ns=start_ns, until_ns=stop_ns))
    return clipped


def _origin(campaign: Campaign, cell: str, place: int, catalogue: Collection[Stream]) -> Stream:
    """The one stream that a correction takes its field from."""
    correction = campaign.file.corrections[place]
    cell, field = correction.from_cell or cell, correction.from_field or correction.field
    having = {s.name: s for s in catalogue if s.cell == cell and is_measured(s) and field in s.field_names}
    found = [s for s in having.values() if correction.from_source in (None, s.name, s.writer)]
    if len(found) == 1:
        return found[0]
    if found:
        problem = f"'{found[0].name}' and '{found[1].name}' both have {field} for cell {cell}. Add from_source."
    elif having and correction.from_source:
        fix = suggest(correction.from_source, having, "sources that do")
        problem = f"'{correction.from_source}' has no {field} for cell {cell}. {fix}"
    else:
        problem = f"no source has {field} for a cell '{cell}'. Check from_cell, from_field and field."
    raise campaign.source_text.error(("corrections", place), problem)
