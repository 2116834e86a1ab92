"""What happened to the cell, and to calorbus."""

from collections.abc import Iterator

from calorbus.runtime.events import EVENTS
from calorbus.views.parts import Paragraph, Part, Table, utc_text
from calorbus.views.reading import CellView

PAGE = "Events"
_MOST_OF_A_LEVEL = 30


def parts(view: CellView) -> Iterator[Part]:
    events = view.events()
    by_level = ([each for each in events if each.level == level] for level in ("error", "warning", "info"))
    shown = sorted((each for same in by_level for each in same[:_MOST_OF_A_LEVEL]), key=lambda each: -each.time_ns)
    if not shown:
        yield Paragraph("There are no events.", page=PAGE)
        return
    stored = sum(view.tally(stream).rows for stream in view.catalogue if stream.name == EVENTS)
    note = "Newest first. An event that repeats stands once, at its last time."
    if stored > sum(each.times for each in shown):
        note += f" These are the newest of {stored:,}; `calorbus export` gives them all, as the stream `events`."
    rows = [[utc_text(each.time_ns), each.level, each.source, each.text] for each in shown]
    levels = [each.level for each in shown]
    yield Table("", ["Time (UTC)", "Level", "From", "Message"], rows, page=PAGE, note=note, levels=levels)
