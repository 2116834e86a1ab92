"""A campaign's report: one HTML file, from whatever is stored so far."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from markupsafe import Markup

from calorbus.bus.store import Store
from calorbus.errors import UserError
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.views.comparison.page import every_choice, fault_part, reported_cycles, ways_to_show
from calorbus.views.comparison.study import Study
from calorbus.views.drawing.choices import MAX_CYCLES
from calorbus.views.drawing.curves import Detail
from calorbus.views.pages.content import SUMMARY, CellContent
from calorbus.views.pages.overview import Tile, overview_html, tile_of
from calorbus.views.pages.page import CONTENT_BYTES, AllCells, Sheet, part_html, sheet_of, write_sheets
from calorbus.views.parts import Facts, Paragraph, Part, Table
from calorbus.views.reading.cell_view import CellView, Snapshot, cells_of

T = TypeVar("T")
_THREADS = 2
_FEWEST_POINTS = 4000
_DOUBLINGS = 3
"""One cell has 96 cycles of each protocol to choose from, two have 48, and so on down to those that are drawn."""
_COMPARISON_BYTES = CONTENT_BYTES // 4


def write_report(
    campaign: Campaign,
    path: Path,
    say: Callable[[str], None] = lambda message: None,
    held: Store | None = None,
    cycles: Iterable[int] = (),
) -> None:
    """Write the report to `path`. `say` is told each cell's warnings, which are those of its summary.

    `held` stands in for the campaign's data folder. The curves of `cycles` are in the file, whatever else is.
    """
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():  # nor can a slip then overwrite data
        raise UserError(f"{path} is not the name of an HTML file. Give one such as report.html.")
    with Snapshot(held or campaign.data_dir) as snapshot:
        cells = cells_of(campaign, snapshot.streams)
        if not snapshot.streams or not cells:
            fix = f"Start the campaign with: calorbus run {campaign.path}"
            raise UserError(f"{campaign.data_dir} holds no data yet. {fix}")
        several = len(cells) > 1
        points = max(Detail().points // len(cells), _FEWEST_POINTS)
        held_cycles = MAX_CYCLES * 2 ** max(_DOUBLINGS - (len(cells) - 1).bit_length(), 0)
        detail = Detail(points, held_cycles=held_cycles, named_cycles=tuple(cycles))
        cell_bytes = (CONTENT_BYTES - several * _COMPARISON_BYTES) // len(cells)

        def content_of(cell: str) -> tuple[list[Part], Sheet, Tile]:
            view = CellView(campaign, snapshot, cell, detail)
            parts = CellContent(view).parts()
            return parts, sheet_of(cell, parts, cell_bytes), tile_of(view)

        sheets, tiles, facts = [], [], {}
        for cell, (parts, sheet, tile) in zip(cells, _a_few_at_a_time(content_of, cells), strict=True):
            sheets.append(sheet)
            tiles.append(tile)
            for warning in warning_lines(parts):
                say(f"{cell}: {warning}" if several else warning)
            facts[cell] = headlines_of(parts)
        all_cells = None
        if several:
            views = [CellView(campaign, snapshot, cell) for cell in cells]
            all_cells = _all_cells(views, overview_html(tiles), part_html(headline_table(facts)))
    write_sheets(path, campaign.name, "Calorimetry report", sheets, all_cells)


def _a_few_at_a_time(work: Callable[[str], T], cells: list[str]) -> Iterator[T]:
    """Reading and thinning rows lets other threads run. Only the cells in hand have their curves in memory."""
    with ThreadPoolExecutor(_THREADS) as pool:
        for start in range(0, len(cells), _THREADS):
            yield from pool.map(work, cells[start : start + _THREADS])


def _all_cells(views: list[CellView], tiles: Markup, table: Markup) -> AllCells:
    try:
        study = Study(views)
        comparison = sheet_of("", every_choice(study), _COMPARISON_BYTES)
        return AllCells(tiles, table, comparison, ways_to_show(study), reported_cycles(study), study.shared_cycle())
    except Exception as error:  # one fault must not cost the reader the rest
        return AllCells(tiles, table, sheet_of("", [fault_part(error)], _COMPARISON_BYTES), ["cells"], [], None)


def warning_lines(parts: Iterable[Part]) -> Iterator[str]:
    """The summary's warnings, and every error."""
    for part in parts:
        if isinstance(part, Paragraph) and part.page == SUMMARY and part.level != "info":
            yield f"{part.title or part.level.capitalize()}: {part.text}"
        elif isinstance(part, Paragraph) and part.level == "error":
            yield f"Error: {part.text}"


def headlines_of(parts: list[Part]) -> dict[str, object]:
    """A cell's number of warnings and its headline values, by their labels."""
    headlines = (value for part in parts if isinstance(part, Facts) for value in part.values)
    return {"Warnings": len(list(warning_lines(parts))), **dict(headlines)}


def headline_table(facts: Mapping[str, Mapping[str, object]]) -> Table:
    """A row for each cell."""
    labels = list(dict.fromkeys(label for values in facts.values() for label in values))
    rows = [[cell, *(values.get(label, "–") for label in labels)] for cell, values in facts.items()]
    return Table(f"Headline values of all {len(facts)} cells", ["Cell", *labels], rows, folded=True)
