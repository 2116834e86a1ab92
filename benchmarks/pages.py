"""How soon the pages appear: the first look at a cell of 100 and of 1,000 cycles, and the overview of 200 cells.

One simulated cycle, logged every 5 s and with all default processors, is stored again and again.
"""

import statistics
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from calorbus.api import Rows
from calorbus.bus.store import Store
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.views.live.updates import Updates
from calorbus.views.pages.report import write_report
from tests.support import ageing_cell
from tests.support.archives import append, campaign_in, finished_campaign
from tests.support.browser import chromium, opened
from tests.support.live_page import serving

RACK_CELLS, RACK_CYCLES = 200, 4
_CYCLES_A_BLOCK = 50


def repeated(original: Campaign, folder: Path, cells: list[str], cycles: int, every: int = 1) -> Campaign:
    """Cells that each have the original's fourth cycle `cycles` times. Long streams keep one row in `every`."""
    folder.mkdir()
    table = ageing_cell.CELL.removeprefix("[cells.A]")
    text = "".join(f'[cells.{cell}]\ngroup = "G{number % 4}"{table}' for number, cell in enumerate(cells))
    source = f'[sources.cycler]\nplugin = "file"\npath = "cycler.csv"\ncell = {cells}\n'
    campaign = campaign_in(folder, text + source)
    with Store(original.data_dir) as store:
        start_ns, end_ns = store.rows("A", "cycles").time_ns[[2, 3]]
        for stream in store.streams("A"):
            whole = Rows.concat(store.scan([stream]))
            one = whole[(whole.time_ns > start_ns) & (whole.time_ns <= end_ns)]
            one = one[::every] if len(np.unique(one.time_ns)) > 100 else one
            for first in range(0, cycles if len(one) else 1, _CYCLES_A_BLOCK):
                numbers = range(first, min(first + _CYCLES_A_BLOCK, cycles))
                rows = Rows.concat(_moved(one, number, end_ns - start_ns) for number in numbers) if len(one) else whole
                for cell in cells:
                    append(campaign, replace(stream, cell=cell), rows)
    return campaign


def _moved(one: Rows, number: int, period_ns: int) -> Rows:
    cycle = {"cycle": number + 1} if "cycle" in one else {}
    return Rows(one.time_ns + number * period_ns, one.columns | cycle)


def first_look_s(campaign: Campaign) -> float:
    """The CPU time of a new server's answer with the cell's summary."""
    started_s = time.process_time()
    Updates(lambda: campaign).cell("A", "", (), "Summary")
    return time.process_time() - started_s


def overview_s(where: Path | str, browser: object) -> tuple[float, float]:
    """From asking for the page to its tiles, and to all their values."""
    with opened("about:blank", browser) as page:
        started_s = time.monotonic()
        page.goto(where.as_uri() if isinstance(where, Path) else where, wait_until="commit")
        page.locator("#rack h3", has_text="Group G3").wait_for()
        shown_s = time.monotonic() - started_s
        page.get_by_text("None needs attention").wait_for()
        return shown_s, time.monotonic() - started_s


def measure() -> None:
    """Print the figures."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        readings = ageing_cell.logged(ageing_cell.campaign(6, 5.0))
        original = finished_campaign(folder, ageing_cell.CELL, {"cycler": readings})
        looks_s = []
        for cycles in (100, 1000):
            campaign = repeated(original, folder / str(cycles), ["A"], cycles)
            looks_s.append(statistics.median(first_look_s(campaign) for _ in range(7)))
            print(f"First look at {cycles:,} cycles: {looks_s[-1]:.3f} CPU-seconds", flush=True)
        print(f"Ratio: {looks_s[1] / looks_s[0]:.2f}", flush=True)
        rack = repeated(original, folder / "rack", [f"C{number + 1}" for number in range(RACK_CELLS)], RACK_CYCLES, 10)
        for name, reported in (("one cell of 1,000 cycles", campaign), (f"{RACK_CELLS} cells", rack)):
            started_s = time.process_time()
            write_report(reported, folder / "report.html")
            size_MB = (folder / "report.html").stat().st_size / 1e6
            print(f"Report of {name}: {time.process_time() - started_s:.0f} CPU-seconds, {size_MB:.1f} MB", flush=True)
        with chromium() as browser, serving(rack) as address:
            for kind, where in (("report", folder / "report.html"), ("live page", address)):
                shown_s, filled_s = overview_s(where, browser)
                print(f"Overview of {RACK_CELLS} cells, {kind}: after {shown_s:.1f} s, complete after {filled_s:.1f} s")
