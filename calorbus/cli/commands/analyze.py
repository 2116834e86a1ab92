from pathlib import Path
from typing import Annotated

import typer

from calorbus.calibration import FileOptions
from calorbus.cli.app import app, say
from calorbus.cli.file_options import with_file_options


@app.command()
@with_file_options
def analyze(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="One cell's cycler file and sensor logs; see also --each.")
    ],
    out: Annotated[Path, typer.Option(help="The folder for the campaign file, the data and the report.")],
    capacity_ah: Annotated[float | None, typer.Option(help="The cell's capacity; state of charge needs it.")] = None,
    initial_soc: Annotated[float | None, typer.Option(help="State of charge at the first row, 0 to 1.")] = None,
    ocv: Annotated[Path | None, typer.Option(help="A table with the columns soc and ocv_V.")] = None,
    mass_g: Annotated[float | None, typer.Option(help="The cell's mass, to check the scale of its heat.")] = None,
    lead_resistance_ohm: Annotated[
        float | None, typer.Option(help="Of leads and contacts that are included in the measured voltage.")
    ] = None,
    heat_capacity_j_per_k: Annotated[float | None, typer.Option(help="C; calibrated if not given.")] = None,
    resistance_k_per_w: Annotated[float | None, typer.Option(help="R; calibrated if not given.")] = None,
    equilibrium_degc: Annotated[float | None, typer.Option(help="Where the resting cell settles.")] = None,
    max_gap_s: Annotated[float | None, typer.Option(help="Rows further apart leave a gap; 300 s if not given.")] = None,
    each: Annotated[
        bool, typer.Option("--each", help="Make each file a cell, and compare them. A folder stands for its files.")
    ] = False,
    *,
    file_options: FileOptions,
) -> None:
    """Turn finished files into a report. Writes OUT/campaign.toml, runs it, and prints the report's path.

    Warnings about the data, the verdict and the headline values go to standard error.
    """
    from calorbus.cli.analysis_campaign import write_analysis
    from calorbus.cli.running import run_to_report
    from calorbus.runtime.supervision.no_pandas import keep_pandas_unloaded

    keep_pandas_unloaded()
    thermal = {
        "heat_capacity_J_per_K": heat_capacity_j_per_k,
        "resistance_K_per_W": resistance_k_per_w,
        "equilibrium_degC": equilibrium_degc,
    }
    cell = {"capacity_Ah": capacity_ah, "initial_soc": initial_soc, "ocv": ocv and ocv.absolute(), "thermal": thermal}
    cell |= {"mass_g": mass_g, "lead_resistance_ohm": lead_resistance_ohm, "max_gap_s": max_gap_s}
    path = write_analysis(out, files, cell, file_options, each=each)
    run_to_report(path, live=False)
    _say_verdicts(path, with_names=each)


def _say_verdicts(path: Path, *, with_names: bool) -> None:
    import textwrap

    from calorbus.runtime.campaign.campaign import Campaign
    from calorbus.views.wording.verdict import verdicts

    for cell, verdict in verdicts(Campaign(path)).items():
        say(f"\nVerdict on {cell}" if with_names else "\nVerdict")
        say(textwrap.indent(str(verdict), "  "))
