from pathlib import Path
from typing import Annotated

import typer

from calorbus.cli.app import app, say
from calorbus.errors import UserError

TEMPLATES = {
    "thermocouple": "A cell in a climate chamber, with a thermocouple on it and one in the air",
    "fbg": "An ageing cell with three fibre Bragg gratings: inside, on the surface and in the air",
    "etis": "A coin cell under a sinusoidal current, with a heat-flux sensor on each electrode",
    "rack": "48 cells on an Arbin cycler, each with a thermocouple",
    "simulated": "A simulated lab, to try calorbus with no instrument",
}
_LIST = "\n".join(f"  {name:<14}{about}" for name, about in TEMPLATES.items())


@app.command(epilog=f"\b\nTemplates:\n{_LIST}")
def init(
    template: Annotated[str, typer.Argument(help="The rig that is most like yours.")] = "thermocouple",
    out: Annotated[Path, typer.Option(help="The file to write, or its folder.")] = Path("campaign.toml"),
) -> None:
    """Write a commented campaign file from a template."""
    from jinja2 import Environment, PackageLoader

    from calorbus.runtime.campaign.text import write_campaign

    if template not in TEMPLATES:
        raise UserError(
            f"There is no template '{template}'. Choose one of these, and name the file with --out:\n{_LIST}"
        )
    path = out if out.suffix.lower() == ".toml" else out / "campaign.toml"
    if path.exists():
        raise UserError(f"{path} exists already. Name another file with --out.")
    loader = PackageLoader("calorbus.cli", "templates/campaign")
    page = Environment(loader=loader, trim_blocks=True, keep_trailing_newline=True).get_template(f"{template}.toml.j2")
    write_campaign(path, text := page.render(template=template, about=TEMPLATES[template]))
    edit = "Put your own values in the lines marked EDIT, then" if "EDIT" in text else "Next"
    say(f"Wrote {path} from the template '{template}'; `calorbus init --help` lists the others.")
    say(f"{edit}: calorbus check {path}")
