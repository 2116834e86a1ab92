from typing import Annotated

import typer

from calorbus.cli.app import CampaignPath, app, say


@app.command()
def reprocess(
    path: CampaignPath,
    cell: Annotated[list[str] | None, typer.Option(help="A cell to recompute; by default, all.")] = None,
) -> None:
    """Recompute derived streams with the campaign file's present settings, during a run or after.

    The file's corrections are applied to all stored rows. The results become a new revision; earlier ones are kept.
    """
    import threading

    from calorbus.bus.link import HubAway, Link
    from calorbus.bus.store import Store, archive_in
    from calorbus.errors import UserError
    from calorbus.runtime.campaign.campaign import Campaign
    from calorbus.runtime.campaign.folder import BATCH, is_held
    from calorbus.runtime.campaign.text import suggest
    from calorbus.runtime.monitoring.holes import measured_holes
    from calorbus.runtime.supervision import reprocess as steps
    from calorbus.runtime.supervision.batch import run_until_done

    campaign = Campaign(path)
    if unknown := [name for name in cell or [] if name not in campaign.cells]:
        raise UserError(f"{path}: there is no cell '{unknown[0]}'. {suggest(unknown[0], campaign.cells, 'cells')}")
    if is_held(campaign.data_dir, BATCH):
        raise UserError(f"{path}: its files are being read. Let that run finish, or stop it, and try again.")
    streams = steps.next_revisions(campaign, cell or list(campaign.cells))
    with Store(campaign.data_dir) as store:
        for hole in measured_holes(store, cell or campaign.cells):
            say(f"Warning: {hole} Until then the new results lack them, and cycles may get other numbers.")
    count = sum(map(steps.is_result, streams))
    say(f"Recomputing {count} streams. If this command is stopped, `calorbus run` finishes the work.")
    if is_held(campaign.data_dir, "supervisor"):
        try:
            with Link(campaign.hub, timeout_s=30) as link:
                steps.request_while_running(campaign, link, streams)
                steps.wait_until_caught_up(link, streams)
        except HubAway as error:
            raise UserError(f"{path}: {error}. See `calorbus status`, then try again.") from None
    else:
        for stream in streams:
            archive_in(campaign.data_dir).declare(stream)
        run_until_done(campaign, steps.nodes_without_acquisition(campaign), threading.Event(), reads_sources=False)
    say("Done. Exports, pages and sinks now show the new revision.")
