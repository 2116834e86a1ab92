import math
from pathlib import Path
from typing import Annotated

import typer

from calorbus.cli.app import app, say
from calorbus.errors import UserError

_SIGN = "; negative discharges. Repeat it with --sweep."


@app.command()
def simulate(
    tables: Annotated[Path, typer.Argument(help="A twin's folder, as `calorbus calibrate twin` writes it.")],
    current_a: Annotated[list[float] | None, typer.Option(help=f"A constant current{_SIGN}")] = None,
    c_rate: Annotated[list[float] | None, typer.Option(help=f"A constant current over the capacity{_SIGN}")] = None,
    power_w: Annotated[list[float] | None, typer.Option(help=f"A constant power{_SIGN}")] = None,
    profile: Annotated[Path | None, typer.Option(help="A table of test_time_s, and current_A or power_W.")] = None,
    sweep: Annotated[bool, typer.Option("--sweep", help="Summarise each load, with and without entropy.")] = False,
    entropy: Annotated[bool, typer.Option(help="Whether reversible heat is included.")] = True,
    soc: Annotated[float | None, typer.Option(help="The start; by default full, or empty for a charge.")] = None,
    ambient_degc: Annotated[float | None, typer.Option(help="By default the twin's own, or 25.")] = None,
    duration_s: Annotated[float | None, typer.Option(help="Ends a constant load before its limit does.")] = None,
    step_s: Annotated[float, typer.Option(help="The longest time step.")] = 1.0,
) -> None:
    """Run a cell's electro-thermal twin under a load, and write the result as CSV."""
    from calorbus.cli.csv_output import write_columns
    from calorbus.processors.twin.simulator import Simulator

    numbers = [*(current_a or []), *(c_rate or []), *(power_w or []), soc, ambient_degc, duration_s, step_s]
    if not all(number is None or math.isfinite(number) for number in numbers):
        raise UserError("An option is 'nan' or 'inf'. Give it a number.")
    if step_s <= 0 or (duration_s is not None and duration_s <= 0):
        raise UserError("--step-s and --duration-s must be above zero.")
    simulator = Simulator(tables, soc, ambient_degc, step_s)
    loads = {f"{amps:g} A": simulator.constant_current(amps, duration_s) for amps in current_a or []}
    loads |= {f"{rate:g}C": simulator.constant_rate(rate, duration_s) for rate in c_rate or []}
    loads |= {f"{watts:g} W": simulator.constant_power(watts, duration_s) for watts in power_w or []}
    loads |= {profile.name: simulator.profile(profile)} if profile else {}
    if not loads or (len(loads) > 1 and not sweep):
        raise UserError("Give one load (--current-a, --c-rate, --power-w or --profile), or several with --sweep.")
    if not simulator.twin.has_entropy and (entropy or sweep):
        say(f"{tables} has no entropy table, so reversible heat is left out.")
    if sweep:
        write_columns(simulator.sweep(loads))
    else:
        ((name, load),) = loads.items()
        run = simulator.run(name, load, entropy=entropy)
        write_columns(run.columns)
        say(f"Stopped after {run.columns['test_time_s'].max(initial=0):.0f} s: {run.ended_by}.")
    for remark in simulator.remarks:
        say(f"Warning: {remark}")
