from typing import Annotated

import typer

from calorbus.cli.app import CampaignPath, app


@app.command()
def run(
    path: CampaignPath,
    until_done: Annotated[
        bool, typer.Option("--until-done", help="Exit once files are read to their end and every sink has everything.")
    ] = False,
) -> None:
    """Run a campaign, resuming where it stopped."""
    from calorbus.cli.running import run_in_terminal
    from calorbus.runtime.campaign import Campaign

    if not run_in_terminal(Campaign(path), until_done=until_done) and until_done:
        raise typer.Exit(130)
