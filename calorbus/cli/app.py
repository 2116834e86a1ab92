"""The `calorbus` command, and what its subcommands share."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from calorbus import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
calibrate = typer.Typer(no_args_is_help=True, help="Fit a sensor's or a cell's constants.", rich_markup_mode=None)
app.add_typer(calibrate, name="calibrate")
CampaignPath = Annotated[Path, typer.Argument(metavar="CAMPAIGN", help="The campaign file.")]


def say(message: str) -> None:
    """Messages go to standard error; standard output is for data."""
    print(message, file=sys.stderr, flush=True)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"calorbus {__version__}")
        raise typer.Exit


@app.callback()
def calorbus(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Turn a battery lab's instruments into a continuous calorimeter."""
