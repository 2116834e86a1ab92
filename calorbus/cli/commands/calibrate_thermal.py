import math
from pathlib import Path
from typing import Annotated

import typer

from calorbus.calibration import FileOptions
from calorbus.cli.app import calibrate, say
from calorbus.cli.file_options import with_file_options
from calorbus.errors import UserError


def _above_zero(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("it must be a number above zero.")
    return value


def _not_negative(value: float) -> float:
    return value and (_above_zero(value) or 0.0)


@calibrate.command()
@with_file_options
def thermal(
    path: Annotated[Path, typer.Argument(metavar="FILE|CAMPAIGN", help="A data file, or a campaign file.")],
    cell: Annotated[
        str | None, typer.Argument(metavar="[CELL]", help="The campaign's cell, if it has several.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page of fit and residuals.")] = Path("thermal.html"),
    from_h: Annotated[float, typer.Option(callback=_not_negative, help="Hours to skip from the first row.")] = 0,
    hours: Annotated[float, typer.Option(callback=_above_zero, help="Hours to use.")] = 48,
    mass_g: Annotated[float | None, typer.Option(callback=_above_zero, help="To check C against.")] = None,
    area_m2: Annotated[float | None, typer.Option(callback=_above_zero, help="For the convection coefficient.")] = None,
    lead_resistance_ohm: Annotated[
        float, typer.Option(callback=_not_negative, help="Of leads and contacts that are included in the voltage.")
    ] = 0,
    specific_heat_j_per_kg_k: Annotated[
        float | None,
        typer.Option(
            callback=_above_zero,
            help="A last resort for C; heat is then about 20 % low.",
        ),
    ] = None,
    *,
    file_options: FileOptions,
) -> None:
    """Find C and R from a square wave, a cooldown or ordinary cycling, and print the campaign file's line."""
    from functools import cache

    from calorbus.api import Cell, Unavailable
    from calorbus.calibration import inputs as data
    from calorbus.calibration.thermal import calibration
    from calorbus.calibration.thermal.record import Recording
    from calorbus.cli import thermal_showing as showing
    from calorbus.runtime.campaign.campaign import Campaign
    from calorbus.views.pages.page import write_page

    if out.suffix.lower() not in (".html", ".htm"):
        raise UserError(f"--out {out}: the fit is shown as a web page. Give a name that ends in .html.")
    window, say_once, subject = data.Window(from_h, hours), cache(say), path.name
    if path.suffix.lower() == ".toml":
        campaign = Campaign(path)
        if file_options:
            raise UserError(f"{path}: a campaign's sources say how its files are read. Leave out the file options.")
        if cell is None and len(campaign.cells) != 1:
            raise UserError(f"{path}: name the cell after the campaign file. It has: {', '.join(campaign.cells)}.")
        cell = cell or next(iter(campaign.cells))
        measured, sources = data.from_campaign(campaign, cell, window, say_once)
        known, subject = campaign.cells[cell], f"{campaign.name}, cell {cell}"
    elif cell is not None:
        raise UserError(f"{path}: give one data file, or a campaign file (.toml) and a cell; not '{cell}' as well.")
    else:
        measured, sources, known = data.from_file(path, file_options, window, say_once), {}, Cell()
    options = {"mass_g": mass_g, "area_m2": area_m2, "lead_resistance_ohm": lead_resistance_ohm}
    known = known.model_copy(update={key: value for key, value in options.items() if value})

    capacity = calibration.given_heat_capacity(known, specific_heat_j_per_kg_k)
    try:
        recording = Recording(measured, sources, known, say_once)
        found = calibration.calibrate(recording, capacity)
    except Unavailable as reason:
        raise UserError(f"{path}: {reason}") from None
    warnings = calibration.warnings_of(found, recording)
    write_page(out, subject, showing.page_parts(found, known, warnings), subtitle="Thermal calibration")
    for warning in warnings:
        say(f"Warning: {warning}")
    print(showing.campaign_lines(found, known))
    say(f"The fit and its residuals are in {out}")
