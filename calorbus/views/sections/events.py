"""What happened to the cell, and to calorbus."""

from collections.abc import Iterator, Sequence

from calorbus.runtime.events import EVENTS, SYSTEM
from calorbus.views.parts import Paragraph, Part, Table, Verbatim, utc_text
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.event_summary import EventSummary

PAGE = "Events"
PAGES = (PAGE,)
_MOST_OF_A_LEVEL = 30


def parts(view: CellView) -> Iterator[Part]:
    """All the lab notes, then the newest events of each level."""
    events, notes = view.events(), view.notes()
    if notes:
        yield notes_table(notes)
    by_level = ([each for each in events if each.level == level] for level in ("error", "warning", "info"))
    shown = sorted((each for same in by_level for each in same[:_MOST_OF_A_LEVEL]), key=lambda each: -each.time_ns)
    if not shown:
        yield Paragraph(f"There are no {'other ' * bool(notes)}events.", page=PAGE)
        return
    stored = sum(view.summary(stream).rows for stream in view.catalogue if stream.name == EVENTS)
    note = "Newest first. An event that repeats stands once, at its last time."
    if stored - len(notes) > sum(each.times for each in shown):
        note += f" These are the newest of {stored:,}; `calorbus export` gives them all, as the stream `events`."
    rows = [[utc_text(each.time_ns), each.level, each.source, each.text] for each in shown]
    levels = [each.level for each in shown]
    yield Table("Events", ["Time (UTC)", "Level", "From", "Message"], rows, page=PAGE, note=note, levels=levels)


def notes_table(notes: Sequence[EventSummary]) -> Table:
    """Lab notes, in their writers' own words."""
    rows = [
        [utc_text(note.time_ns)[:-3], "all cells" if note.cell == SYSTEM else "this cell", Verbatim(note.message)]
        for note in notes
    ]
    return Table("Lab notes", ["Time (UTC)", "About", "Note"], rows, page=PAGE)
