from pathlib import Path
from typing import Annotated

import typer

from calorbus.cli.app import CampaignPath, app, say


@app.command()
def package(
    path: CampaignPath,
    out: Annotated[Path, typer.Option(help="A new or empty folder; or a name that ends in .zip, for one file.")],
    figures: Annotated[bool, typer.Option(help="Whether to draw the figures. They need the extra `figures`.")] = True,
) -> None:
    """Write what a paper's data deposit needs: raw data, results, figures and methods. Prints its path."""
    from calorbus.publishing.package import write_package
    from calorbus.runtime.campaign.campaign import Campaign

    write_package(Campaign(path), out, figures=figures, say=say)
    say("Read README.txt before you publish: it lists what only you can add.")
    print(out)
