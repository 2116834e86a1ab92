from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from calorbus.cli.app import app, say


@app.command()
def demo(
    out: Annotated[
        Path | None, typer.Option(help="The folder to use, or resume in. By default, a new one here.")
    ] = None,
    cycles: Annotated[int, typer.Option(min=1, max=1000, help="How many cycles to run.")] = 3,
    speed: Annotated[float, typer.Option(min=1, max=1e9, help="Simulated seconds for each real one.")] = 1000,
) -> None:
    """Run a simulated lab through the real drivers, bus, processors and archive."""
    from calorbus.cli.demo_campaign import Demo, serving_instruments
    from calorbus.cli.running import run_to_report

    names = (Path("calorbus-demo" if number == 1 else f"calorbus-demo-{number}") for number in count(1))
    path = (out or next(name for name in names if not name.exists())) / "campaign.toml"
    if path.exists():
        say(f"Resuming {path}.")
    else:
        Demo.ending_now(cycles, speed).write(path)
    with serving_instruments(path):
        run_to_report(path, live=True)
