from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from calorbus.cli.app import CampaignPath, app, say
from calorbus.errors import UserError


class Format(StrEnum):
    """What `export` can write."""

    csv = "csv"
    bdf = "bdf"
    pybamm = "pybamm"


@app.command()
def export(
    path: CampaignPath,
    cell: Annotated[str, typer.Argument(help="The cell's name.")],
    stream: Annotated[
        str | None, typer.Argument(help="A source's name, or a derived stream such as heat. Not for pybamm.")
    ] = None,
    format: Annotated[
        Format,
        typer.Option(
            help="bdf is the Battery Data Format, for a stream with current and voltage. "
            "pybamm is the cell's parameters for PyBaMM's equivalent-circuit model, as JSON."
        ),
    ] = Format.csv,
    cycle: Annotated[
        int | None, typer.Option(min=1, help="For pybamm: the cycle to take; by default, the latest ordinary one.")
    ] = None,
) -> None:
    """Write one stream as CSV, or a cell's parameters for PyBaMM, during a run or after."""
    if format is Format.pybamm:
        if stream is not None:
            raise UserError(f"--format pybamm describes the whole cell. Leave out the stream '{stream}'.")
        _export_parameters(path, cell, cycle)
    elif stream is None:
        raise UserError(f"Name the stream to export, as in: calorbus export {path} {cell} heat")
    elif cycle is not None:
        raise UserError("--cycle is only for --format pybamm. Leave it out.")
    else:
        _export_stream(path, cell, stream, format)


def _export_parameters(path: Path, cell: str, cycle: int | None) -> None:
    import json

    from calorbus.publishing.pybamm import pybamm_parameters
    from calorbus.runtime.campaign.campaign import Campaign

    parameters = pybamm_parameters(Campaign(path), cell, cycle)
    print(json.dumps(parameters, allow_nan=False))
    say("\n  ".join(["The parameters come from:", *parameters["origins"]]))


def _export_stream(path: Path, cell: str, stream: str, format: Format) -> None:
    from calorbus.bus.store import Store
    from calorbus.cli.csv_output import write_csv
    from calorbus.publishing.bdf import bdf_table, cycles_of, fits_bdf
    from calorbus.publishing.csv_text import TIME, timed_text
    from calorbus.runtime.campaign.campaign import Campaign
    from calorbus.runtime.monitoring.holes import holes_behind
    from calorbus.runtime.processing.stored import find_stream

    campaign = Campaign(path)
    with Store(campaign.data_dir) as store:
        streams = find_stream(campaign, store, cell, stream)
        for hole in holes_behind(store, streams):
            say(f"calorbus: warning: {hole}")
        if format is Format.csv:
            # Parts of `events` that an earlier release wrote have fewer fields.
            names = list(dict.fromkeys(field.name for part in streams for field in part.fields))
            write_csv([TIME, *names], (timed_text(rows, names) for rows in store.scan(streams)))
        elif fits_bdf(streams[0]):
            write_csv(*bdf_table(streams[0], store.scan(streams), cycles_of(store, streams[0])))
        else:
            fitting = [each.name for each in store.streams(cell) if fits_bdf(each)]
            raise UserError(
                f"{path}: the Battery Data Format needs current_A and voltage_V, and the stream '{stream}' lacks "
                f"them. Streams that have both: {', '.join(fitting) or 'none'}."
            )
