"""The campaign file of `calorbus demo`."""

from datetime import UTC, datetime, timedelta

_CYCLE = timedelta(hours=4.3)

_HEAD = """\
# A simulated sodium-ion cell, watched by four instruments that each run as a process of their own.
[campaign]
name = "demo"

[cells.A1]
capacity_Ah = 0.7
initial_soc = 1.0
mass_g = 34
# C and R are left out, so calorbus calibrates them. The heat-flux sensor serves as a check on the fibres.
thermal = { method = "fibre" }
"""

_SOURCE = """
[sources.{instrument}]
plugin = "simulated"
instrument = "{instrument}"
cell = "A1"
cycles = {cycles}
speed = {speed}
start = {start:%Y-%m-%dT%H:%M:%SZ}
"""


def demo_campaign(cycles: int, speed: float) -> str:
    start = datetime.now(UTC) - cycles * _CYCLE  # so that it ends about now, where dashboards look
    instruments = ("cycler", "fbg", "thermocouple", "heat_flux")
    return _HEAD + "".join(
        _SOURCE.format(instrument=name, cycles=cycles, speed=speed, start=start) for name in instruments
    )
