"""The campaign file of `calorbus demo --study`."""

from datetime import UTC, datetime
from pathlib import Path

from calorbus.plugins.simulated.cells import ageing_duration
from calorbus.runtime.campaign.text import write_campaign

_CAMPAIGN = """\
# A simulated ageing study: three cells at 25 °C and three at 45 °C. They age much faster than real cells do.
[campaign]
name = "study"
{cells}
[sources.cycler]
plugin = "simulated_rack"
cycles = {cycles}
speed = {speed:g}
start = {start:%Y-%m-%dT%H:%M:%SZ}
channels = [
    {{ cell = "A1", chamber_degC = 25, fade_percent = 0.20 }},
    {{ cell = "A2", chamber_degC = 25, fade_percent = 0.23 }},
    {{ cell = "A3", chamber_degC = 25, fade_percent = 0.18 }},
    {{ cell = "B1", chamber_degC = 45, fade_percent = 0.55 }},
    {{ cell = "B2", chamber_degC = 45, fade_percent = 0.58, bad_from_cycle = {bad_from_cycle} }},
    {{ cell = "B3", chamber_degC = 45, fade_percent = 0.61 }},
]

# Raised for a cell whose state of health is more than 0.03 from the median of its group, at the same cycle.
[alarms.odd_cell]
rule = "outlier"
field = "soh"
by = 0.03
"""

_CELL = """
[cells.{name}]
group = "{group}"
meta = {{ chemistry = "NVPF/hard carbon", batch = "simulated", serial_number = "{serial_number}" }}
capacity_Ah = 0.7
initial_soc = 1.0
mass_g = 34
"""
_GROUPS = {"A1": "25C", "A2": "25C", "A3": "25C", "B1": "45C", "B2": "45C", "B3": "45C"}


def write_study(path: Path, cycles: int, speed: float) -> None:
    """Write the campaign file. Its rows are dated so that the last ones are recent, where dashboards look."""
    cells = "".join(
        _CELL.format(name=name, group=group, serial_number=f"S-{number:03d}")
        for number, (name, group) in enumerate(_GROUPS.items(), 1)
    )
    start = datetime.now(UTC) - ageing_duration(cycles)
    text = _CAMPAIGN.format(cells=cells, cycles=cycles, speed=speed, start=start, bad_from_cycle=cycles // 2 + 1)
    write_campaign(path, text)
