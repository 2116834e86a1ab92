from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from calorbus.cli.app import CampaignPath, calibrate, say


class _Entropy(StrEnum):
    auto = "auto"
    profile = "profile"
    potentiometric = "potentiometric"


@calibrate.command()
def twin(
    path: CampaignPath,
    cell: Annotated[str, typer.Argument(help="The cell's name.")],
    out: Annotated[Path, typer.Option(help="The folder for the twin's tables.")],
    cycle: Annotated[
        int | None, typer.Option(min=1, help="Use this cycle alone, not all rates and temperatures.")
    ] = None,
    entropy: Annotated[
        _Entropy,
        typer.Option(help="Where dU/dT comes from. By default potentiometric points, if there are enough."),
    ] = _Entropy.auto,
) -> None:
    """Write a cell's measured OCV, resistances, dU/dT and thermal model as the tables of a twin."""
    from calorbus.calibration.twin import measure_twin, write_twin
    from calorbus.runtime.campaign.campaign import Campaign

    measured = measure_twin(Campaign(path), cell, cycle, entropy=entropy.value)
    write_twin(out, measured.tables)
    say("\n  ".join([f"Wrote the twin to {out}:", *(f"{name}: {origin}" for name, origin in measured.origins.items())]))
