"""The campaign file of `calorbus demo`, and the simulated instruments that it reads."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

from pydantic import AwareDatetime, PositiveFloat, PositiveInt, ValidationError

from calorbus.api import Settings, UserError
from calorbus.plugins.live.source import moment_ns
from calorbus.plugins.simulated.cells import COIN_CELL_CYCLE, sodium_ion, sodium_ion_duration
from calorbus.plugins.simulated.experiment import Experiment
from calorbus.plugins.simulated.source import INSTRUMENTS
from calorbus.plugins.simulated.wire import lab
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.text import write_campaign
from calorbus.runtime.monitoring.tracker import saved_state

_GITT_EVERY = 2

_CAMPAIGN = """\
# A simulated lab. Each source runs as a process of its own.
# The drivers of A1 are the real ones. Its instruments are stand-ins that `calorbus demo` serves while it runs.
[campaign]
name = "demo"

# A sodium-ion 18650. Every second cycle is a GITT check-up.
[cells.A1]
capacity_Ah = 0.7
initial_soc = 1.0
mass_g = 34
# C and R are left out, so calorbus calibrates them. The heat-flux sensor serves as a check on the fibres.
thermal = {{ method = "fibre" }}

[sources.cycler]
plugin = "neware"
address = "127.0.0.1:502"
channels = [{{ channel = "1-1-1", cell = "A1" }}]
interval_s = 0.25
{live}

[sources.fbg]
plugin = "hyperion"
address = "127.0.0.1:51971"
stream_port = 51972
cell = "A1"
interval_s = 1
clock = "instrument"
{live}
{gratings}
[sources.thermocouple]
plugin = "scpi"
address = "127.0.0.1:5025"
cell = "A1"
channels = [{{ channel = 101, field = "ambient_degC", thermocouple = "K" }}]
interval_s = {thermocouple.interval_s:g}
clock = "instrument"
{live}

[sources.heat_flux]
plugin = "scpi"
address = "127.0.0.1:5025"
cell = "A1"
interval_s = {heat_flux.interval_s:g}
clock = "instrument"
{live}

[[sources.heat_flux.channels]]
channel = 101
field = "measured_heat_W"
heat_flux.sensitivity_uV_per_W_per_m2 = {lab.FLUX_SENSITIVITY}
heat_flux.sensitivity_slope_per_K = {lab.FLUX_SLOPE_PER_K}
heat_flux.temperature = "flux_sensor_degC"
heat_flux.area_m2 = {lab.FLUX_AREA_M2}

[[sources.heat_flux.channels]]
channel = 102
field = "flux_sensor_degC"
thermocouple = "T"

# A coin cell under ETIS, in a calorimeter with a sensor on each electrode.
[cells.coin]
capacity_Ah = 0.0005
initial_soc = 1.0
active_mass_g = 0.002
thermal = {{ equilibrium_degC = 20.0 }}

[sources.potentiostat]
plugin = "simulated"
instrument = "cycler"
{coin}

[sources.calorimeter]
plugin = "simulated"
instrument = "heat_flux"
{coin}
"""

_GRATING = """
[[sources.fbg.gratings]]
field = "{}"
window_nm = [{:.0f}, {:.0f}]
reference_nm = {}
reference_degC = 25
sensitivity_pm_per_K = {}
"""


class Demo(Settings):
    """What a resumed demo must know. It is kept beside the campaign file."""

    cycles: PositiveInt
    speed: PositiveFloat
    end: AwareDatetime

    @classmethod
    def ending_now(cls, cycles: int, speed: float) -> Self:
        """Its rows are dated so that the last is where dashboards look."""
        return cls(cycles=cycles, speed=speed, end=datetime.now(UTC).replace(microsecond=0) - timedelta(minutes=1))

    @property
    def start(self) -> datetime:
        """The time of the first row."""
        return self.end - sodium_ion_duration(self.cycles, _GITT_EVERY)

    def write(self, path: Path) -> None:
        """Write the campaign file, and these settings beside it."""
        write_campaign(_lab_path(path), self.model_dump_json())
        write_campaign(path, self._campaign_text())

    def _campaign_text(self) -> str:
        live = f'timezone = "UTC"\ntimeout_s = 60\nuntil = {self.end:%Y-%m-%dT%H:%M:%SZ}'
        coin_speed = self.speed * max(COIN_CELL_CYCLE / (self.end - self.start), 1)  # it never ends last
        coin = f'rig = "coin-cell"\ncell = "coin"\ncycles = 1\nspeed = {coin_speed:g}\n'
        coin += f"start = {self.end - COIN_CELL_CYCLE:%Y-%m-%dT%H:%M:%SZ}"
        gratings = "".join(_GRATING.format(field, nm - 2, nm + 2, nm, pm) for field, (nm, pm) in lab.GRATINGS.items())
        return _CAMPAIGN.format(live=live, coin=coin, gratings=gratings, lab=lab, **INSTRUMENTS)


@contextmanager
def serving_instruments(path: Path) -> Iterator[None]:
    """Serve the instruments of the demo at `path` on free ports, and put those in its campaign file."""
    with ExitStack() as servers:
        if _lab_path(path).exists():
            campaign = Campaign(path)
            text = campaign.source_text.text
            for name, ports in _start_lab(campaign, servers).items():
                text = _with_ports(text, name, ports)
            write_campaign(path, text)
        yield


def _lab_path(path: Path) -> Path:
    return path.with_name("simulated-lab.json")


def _start_lab(campaign: Campaign, servers: ExitStack) -> dict[str, tuple[int, ...]]:
    try:
        demo = Demo.model_validate_json(_lab_path(campaign.path).read_bytes())
    except (OSError, ValidationError):
        raise UserError(f"{_lab_path(campaign.path)} cannot be read. Start a new demo in another folder.") from None
    positions = {n: saved_state(campaign.data_dir, f"source-{n}", "source").get("position") or {} for n in INSTRUMENTS}
    read_to_ns = {name: kept["timeline"]["stamp_ns"] for name, kept in positions.items() if kept.get("timeline")}
    start_ns, experiment = moment_ns(demo.start), Experiment(sodium_ion(), demo.cycles, gitt_every=_GITT_EVERY)
    resume_ns = max(read_to_ns.values(), default=start_ns)
    return lab.Lab(experiment, start_ns, moment_ns(demo.end), demo.speed, resume_ns).serve(servers, read_to_ns)


def _with_ports(text: str, source: str, ports: tuple[int, ...]) -> str:
    for key, port in zip((r'address = "127\.0\.0\.1:', "stream_port = "), ports, strict=False):
        text = re.sub(rf"(?m)^(\[sources\.{source}\].*\n(?:[^\[\n].*\n)*?{key})[0-9]+", rf"\g<1>{port}", text)
    return text
