"""`calorbus report`."""

from pathlib import Path
from typing import Annotated

import typer

from calorbus.cli.app import CampaignPath, app


@app.command()
def report(
    path: CampaignPath,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write it. By default, report.html beside CAMPAIGN.")
    ] = None,
    cycle: Annotated[
        list[int] | None, typer.Option(metavar="N", help="A cycle whose curves the file must hold. May be repeated.")
    ] = None,
) -> None:
    """Write the campaign's report as one HTML file, during a run or after."""
    from calorbus.cli.running import print_report
    from calorbus.runtime.campaign.campaign import Campaign

    print_report(Campaign(path), out, tuple(cycle or ()))
