"""Finds the report's figure that a user asks for. What a figure shows is for the panels and the sections to say."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from calorbus.api import Panel, Stream, UserError
from calorbus.bus.rows import FOREVER, NEVER
from calorbus.results.tables import Selection, cycle_spans
from calorbus.runtime.campaign.text import suggest
from calorbus.runtime.processing.stored import find_stream
from calorbus.views.comparison.figures import curve_figures, trend_figures
from calorbus.views.comparison.page import ways_to_show
from calorbus.views.comparison.quantities import CURVES, TRENDS
from calorbus.views.comparison.study import Study
from calorbus.views.drawing.curves import StreamPlots
from calorbus.views.drawing.panels import panels_of
from calorbus.views.drawing.stored_curves import pace_of
from calorbus.views.drawing.timeline import timeline
from calorbus.views.pages.content import SUMMARY, CellContent, finished, with_notes
from calorbus.views.parts import Figure
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.digests import completed
from calorbus.views.wording.labels import listed
from calorbus.views.wording.missing_results import plan_of, shortfalls


class Choice(NamedTuple):
    """Which of several figures is wanted, and for which cycles. None is any."""

    field: str | None
    title: str | None
    cycles: list[int] | None
    protocol: str | None = None
    method: str | None = None

    def option_of(self, figure: Figure) -> Figure:
        """The figure for the chosen protocol and method, as the pages' menus give it."""
        options = [figure, *figure.others]
        for name, wanted in (("protocol", self.protocol), ("method", self.method)):
            offered = list(dict.fromkeys(filter(None, (getattr(each, name) for each in options))))
            if wanted is not None and wanted not in offered:
                fix = f"It has: {', '.join(map(repr, offered))}." if offered else f"It has no choice of {name}."
                raise _NothingToDraw(f"The plot '{figure.title}' has no {name} '{wanted}'. {fix}")
            options = [each for each in options if wanted in (None, getattr(each, name))]
        return options[0]

    def fits(self, title: str, fields: Sequence[str]) -> bool:
        """Whether a figure with this title, which draws these fields, is meant."""
        return self.field in (None, *fields) and (self.title is None or self.title.casefold() == title.casefold())


class _NothingToDraw(UserError):
    """The plot exists, and this cell has no values for it."""


def figure_of_cell(view: CellView, stream: Stream | None, choice: Choice) -> Figure:
    """A figure of a stream's panels or, without a stream, of the report's pages."""
    if stream is None:
        if choice.field is not None or (choice.title is not None and choice.cycles is not None):
            raise UserError(
                "To choose a field, or a cycle of this plot, name the stream too, as in plot(cell, 'heat')."
            )
        return (
            _timeline(view, choice.cycles) if choice.title is None else choice.option_of(_from_the_pages(view, choice))
        )
    panels = _chosen_panels(view, stream, choice)
    if choice.cycles is None:
        titles = {panel.title for panel in panels}
        figures = [figure for figure in CellContent(view).figures(stream) if figure.title in titles]
    else:
        plots = StreamPlots(stream, panels, pace_of(view, stream), view.detail)
        for rows in Selection(cycles=choice.cycles).rows(view.campaign, view.store, stream):
            plots.add(completed(rows, stream))
        figures = [with_notes(finished(figure, stream, view), view) for figure in plots.figures()]
    if not figures:
        raise _NothingToDraw(_why_empty(view, stream, choice))
    return choice.option_of(figures[0])


def figure_of_cells(views: Sequence[CellView], streams: Mapping[str, Stream], choice: Choice, by: str | None) -> Figure:
    """The comparison's figure where it has one, and else the cells' own curves together. `streams` is by cell."""
    study = Study(views)
    stream = next((stream.name for stream in streams.values()), None)
    if figure := next(_compared(study, stream, choice, by_group=(by or ways_to_show(study)[0]) == "groups"), None):
        return figure
    if by == "groups":
        compared = ", ".join(f"'{each.title}'" for each in (*TRENDS, *CURVES))
        raise UserError(f"There are no means of groups for this plot. With enough cycles, there are for: {compared}.")
    figures, faults = {}, []
    for view in views:
        try:
            figures[view.cell] = figure_of_cell(view, streams.get(view.cell), choice)
        except _NothingToDraw as fault:
            faults.append(fault)
    if not figures:
        raise faults[0]
    return _together(figures, [view.cell for view in views])


def _chosen_panels(view: CellView, stream: Stream, choice: Choice) -> list[Panel]:
    panels = panels_of(view.campaign, stream)
    if not panels:
        raise UserError(f"The report has no plot of '{stream.name}'. `frame` gives its rows.")
    if chosen := [panel for panel in panels if choice.fits(panel.title, panel.y)]:
        return chosen
    fields = [name for panel in panels for name in panel.y]
    if choice.field is not None and choice.field not in fields:
        fix = f"Its plots draw: {', '.join(dict.fromkeys(fields))}. `frame` gives every field."
        raise UserError(f"No plot of '{stream.name}' draws '{choice.field}'. {fix}")
    titles = ", ".join(f"'{panel.title}'" for panel in panels if choice.field in (None, *panel.y))
    raise UserError(f"No such plot of '{stream.name}' has the title '{choice.title}'. The titles are: {titles}.")


def _timeline(view: CellView, cycles: list[int] | None) -> Figure:
    """All of the history, or the time from the first of these cycles to the last."""
    spans_ns = [(NEVER, FOREVER)]
    if cycles is not None:
        (state,) = find_stream(view.campaign, view.store, view.cell, "state")
        spans_ns = cycle_spans(view.store, state.topic, cycles)
    for figure in timeline(view, "", (spans_ns[0][0], spans_ns[-1][1])) if spans_ns else ():
        return with_notes(figure, view)
    raise _NothingToDraw(f"Cell '{view.cell}' has no readings to draw{_for_cycles(view, cycles)}")


def _from_the_pages(view: CellView, choice: Choice) -> Figure:
    titles: list[str] = []
    for page in (SUMMARY, None):  # the summary is quick, and all pages are not
        figures = [part for part in CellContent(view).parts(page) if isinstance(part, Figure)]
        if figure := next((figure for figure in figures if choice.fits(figure.title, ())), None):
            return figure
        titles = [figure.title for figure in figures]
    fix = suggest(choice.title or "", titles, "titles")
    raise _NothingToDraw(f"The report of cell '{view.cell}' has no plot '{choice.title or ''}'. {fix}")


def _why_empty(view: CellView, stream: Stream, choice: Choice) -> str:
    what = f"'{stream.name}' of cell '{view.cell}' has nothing to draw"
    lack = shortfalls(view, plan_of(view), quick=True).get(stream.name)
    if choice.cycles is None or (lack and lack.whole):
        return f"{what}. {lack.why if lack else 'Its values for this plot are not known.'}"
    return what + _for_cycles(view, choice.cycles)


def _for_cycles(view: CellView, cycles: list[int] | None) -> str:
    if cycles is None:
        return "."
    state = view.newest("state")
    last = f" The cell's last cycle is {state['cycle'][0]}." if len(state) else ""
    return f" for cycle {listed(list(map(str, cycles))) or 'none'}.{last}"


def _compared(study: Study, stream: str | None, choice: Choice, *, by_group: bool) -> Iterator[Figure]:
    """A trend is of all cycles, and a curve is of one. The comparison picks its own protocol and method."""
    if choice.protocol or choice.method:
        return
    quantities = (each for each in (*study.trend_quantities, *CURVES) if stream in (None, each.stream))
    # Heat per cycle is made of several fields, and is none of them.
    chosen = [each for each in quantities if choice.fits(each.title, each.fields if len(each.fields) == 1 else ())]
    if choice.cycles is None:
        yield from trend_figures(study, by_group=by_group, of=[each for each in chosen if each not in CURVES])
    if choice.cycles is None or len(choice.cycles) == 1:
        cycle = choice.cycles[0] if choice.cycles else study.shared_cycle()
        yield from curve_figures(study, cycle, by_group=by_group, of=[each for each in chosen if each in CURVES])


def _together(figures: Mapping[str, Figure], cells: Sequence[str]) -> Figure:
    """Each cell has a colour, and its curves differ by their dashes."""
    first = next(iter(figures.values()))
    axes = (first.x_label, first.y_label, first.lower_y_labels)
    alike = {cell: each for cell, each in figures.items() if (each.x_label, each.y_label, each.lower_y_labels) == axes}
    curves = []
    for cell, figure in alike.items():
        for curve in figure.curves:
            cycle = "" if curve.shade is None else f"{figure.shade_label.lower()} {curve.shade:g}"
            variant = ", ".join(filter(None, [curve.name, curve.variant, cycle]))
            curves.append(replace(curve, name=cell, variant=variant, label="", shade=None, look=None))
    notes = {figure.note for figure in alike.values()}
    note = (
        first.note if len(notes) == 1 else " ".join(f"{cell}: {each.note}" for cell, each in alike.items() if each.note)
    )
    if absent := [cell for cell in cells if cell not in alike]:
        note += f" There is no such plot of {listed(absent)}."
    return replace(first, curves=curves, note=note.strip(), marks=())
