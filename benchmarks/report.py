"""What a campaign's report costs: python -m benchmarks.report CAMPAIGN [COPIES]

With COPIES, the campaign's first cell is copied into a campaign of that many cells, and that is measured.
"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import psutil

from calorbus.api import Rows
from calorbus.bus.store import Store
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.views.pages.report import write_report
from tests.support.archives import append, campaign_in
from tests.support.browser import chromium, opened


def copied(campaign: Campaign, copies: int, folder: Path) -> Campaign:
    rack = campaign_in(folder, "".join(f"[cells.C{number + 1:02d}]\n" for number in range(copies)))
    with Store(campaign.data_dir) as store:
        for stream in store.streams(next(iter(campaign.cells))):
            rows = Rows.concat(store.scan([stream]))
            for cell in rack.cells:
                append(rack, replace(stream, cell=cell), rows)
    return rack


def peak_memory_MB() -> float:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main(path: str, copies: str = "") -> None:
    with tempfile.TemporaryDirectory() as folder:
        campaign, report = Campaign(Path(path)), Path(folder) / "report.html"
        campaign = copied(campaign, int(copies), Path(folder)) if copies else campaign
        started_s = time.process_time()
        write_report(campaign, report)
        print(f"Written in {time.process_time() - started_s:.1f} CPU-seconds and {peak_memory_MB():.0f} MB of memory")
        print(f"The file takes {report.stat().st_size / 1e6:.1f} MB")
        with chromium() as browser:
            started_s = time.monotonic()
            with opened(report, browser) as page:
                page.wait_for_selector(".js-line", state="attached")
                print(f"The first curve is drawn after {time.monotonic() - started_s:.1f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
