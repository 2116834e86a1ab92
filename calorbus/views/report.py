"""A campaign's report: one HTML file, from whatever is stored so far."""

from collections.abc import Callable
from pathlib import Path

from calorbus.bus.store import Store
from calorbus.errors import UserError
from calorbus.runtime.campaign import Campaign
from calorbus.runtime.events import SYSTEM
from calorbus.views.content import CellContent
from calorbus.views.page import FIGURE_BYTES, sheet_of, write_sheets
from calorbus.views.reading import CellView, Snapshot


def cells_of(campaign: Campaign, snapshot: Snapshot) -> list[str]:
    """The campaign's cells, then any that have left it and still have data."""
    return list(dict.fromkeys([*campaign.cells, *(s.cell for s in snapshot.streams if s.cell != SYSTEM)]))


def write_report(campaign: Campaign, path: Path, say: Callable[[str], None] = lambda message: None) -> None:
    with Store(campaign.data_dir) as store:
        snapshot = Snapshot(store)
        if not snapshot.streams or not (cells := cells_of(campaign, snapshot)):
            mend = f"Start the campaign with: calorbus run {campaign.path}"
            raise UserError(f"{campaign.data_dir} holds no data yet. {mend}")
        sheets = []
        for cell in cells:
            parts = CellContent(CellView(campaign, snapshot, cell)).parts()
            sheets.append(sheet_of(cell, parts, FIGURE_BYTES // len(cells)))
    write_sheets(path, campaign.name, "Calorimetry report", sheets)
