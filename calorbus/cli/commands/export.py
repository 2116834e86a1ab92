from typing import Annotated

import typer

from calorbus.cli.app import CampaignPath, app


@app.command()
def export(
    path: CampaignPath,
    cell: Annotated[str, typer.Argument(help="The cell's name.")],
    stream: Annotated[str, typer.Argument(help="A source's name, or a derived stream such as heat.")],
) -> None:
    """Write one stream as CSV, during a run or after."""
    from calorbus.bus.store import Store
    from calorbus.cli.csv_output import column_text, seconds_text, write_csv
    from calorbus.runtime.campaign import Campaign
    from calorbus.runtime.stored import find_stream

    campaign = Campaign(path)
    with Store(campaign.data_dir) as store:
        streams = find_stream(campaign, store, cell, stream)
        names = [field.name for field in streams[0].fields]
        pieces = ([seconds_text(rows.time_ns), *(column_text(rows, n) for n in names)] for rows in store.scan(streams))
        write_csv(["unix_time_s", *names], pieces)
