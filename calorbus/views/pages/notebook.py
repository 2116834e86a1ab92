"""The summary that a notebook shows of a campaign: the report's first words, without its plots."""

from dataclasses import replace

from calorbus.runtime.campaign.campaign import Campaign
from calorbus.views.comparison.answer import answer_parts
from calorbus.views.comparison.study import Study
from calorbus.views.pages.page import part_html, render
from calorbus.views.pages.report import headline_table, headlines_of
from calorbus.views.parts import Paragraph, Part, Verbatim
from calorbus.views.reading.cell_view import CellView, Snapshot, cells_of
from calorbus.views.sections.summary import words
from calorbus.views.wording.verdict import verdict_of

_MOST_CELLS = 48
"""A notebook makes the summary each time that it shows the results, so it must be quick."""


def summary_html(campaign: Campaign, snapshot: Snapshot) -> str:
    """One cell's verdict, warnings and headline values; or the cells side by side."""
    cells = cells_of(campaign, snapshot.streams)
    views = [CellView(campaign, snapshot, cell) for cell in cells[:_MOST_CELLS]]
    parts = list(words(views[0], verdict_of(views[0]))) if len(cells) == 1 else _side_by_side(views, len(cells))
    if streams := dict.fromkeys(name for view in views for name in view.streams if view.length(name)):
        parts.append(Paragraph(Verbatim(", ".join(streams)), title="Streams"))
    return render("notebook.html", title=campaign.name, cells=cells, parts=map(part_html, parts))


def _side_by_side(views: list[CellView], count: int) -> list[Part]:
    facts = {}
    for view in views:
        verdict = verdict_of(view)
        group = {"Group": view.group} if view.group else {}
        grade = {"Entropy profile": verdict.grade} if verdict.grade else {}
        facts[view.cell] = {**group, **grade, **headlines_of(list(words(view, verdict)))}
    table = replace(headline_table(facts), folded=False, note="`verdict(cell)` and the report say more of each cell.")
    if len(views) < count:
        return [replace(table, title=f"Headline values of the first {len(views)} cells")]
    return [*answer_parts(Study(views)), table]
