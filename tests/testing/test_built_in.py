"""The built-in plugins pass the checks that outside ones get. Those not here do so in their own tests."""

import numpy as np
import pytest

from calorbus.api import Field, Rows, Stream
from calorbus.cli.commands.check import check
from calorbus.cli.demo_campaign import Demo, serving_instruments
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.registry import load_registry
from calorbus.testing import Bench, check_declaration, check_sink, check_source
from calorbus.testing.processors import check_together
from tests.support import ageing_cell, zhou
from tests.support.nats_servers import NatsServer, forward
from tests.support.simulated_lab import simulated
from tests.support.stepped_rest import stepped_rest

REGISTRY = load_registry()
BUILT_IN = {
    kind: {name: cls for name, cls in classes.items() if cls.__module__.startswith("calorbus.")}
    for kind, classes in REGISTRY.classes.items()
}


@pytest.mark.parametrize("cls", [cls for classes in BUILT_IN.values() for cls in classes.values()])
def test_declarations(cls):
    check_declaration(cls)


def ageing(folder):
    ageing_cell.write_half_cells(folder)
    return ageing_cell.CELL + ageing_cell.HALF_CELLS, {"cycler": ageing_cell.logged(ageing_cell.campaign(4))}


def check_up(folder):
    rows = simulated("cycler", cycles=1, gitt_every=1)
    return "[cells.A]\ncapacity_Ah = 0.7\ninitial_soc = 1.0", {"cycler": rows[: len(rows) // 2 : 10]}


def sinusoid(folder):
    return zhou.CELL, zhou.one_log(200, signal_to_noise=10)


def temperature_steps(folder):
    return "[cells.A]", {"logger": stepped_rest((25, 35, 25), "line")}


def wavelengths(folder):
    grating = '{ field = "surface_degC", reference_nm = 1550, reference_degC = 25, sensitivity_pm_per_K = 10 }'
    measured = {"fbg": Rows(np.arange(100) * 10**9, surface_nm=np.linspace(1550, 1550.1, 100))}
    return f"[cells.A]\n[processors.recalibrated]\ngratings = [{grating}]", measured


def modelled(folder):
    (folder / "twin").mkdir()
    for name, text in {
        "cell": "capacity_Ah,heat_capacity_J_per_K,resistance_K_per_W,equilibrium_degC\n0.7,50,12,25",
        "ocv": "soc,ocv_V\n0,3\n1,4.2",
        "entropy": "soc,dudt_mV_per_K\n0,-0.3\n1,0.1",
        "resistance": "soc,series_ohm\n0,0.1\n1,0.08",
    }.items():
        (folder / "twin" / f"{name}.csv").write_text(text)
    measured = {"cycler": ageing_cell.logged(ageing_cell.campaign(4))[:300]}
    return ageing_cell.CELL + '[processors.twin]\ntables = "twin"', measured


RIGS = {
    modelled: ["twin"],
    wavelengths: ["recalibrated"],
    check_up: ["gitt"],
    sinusoid: ["etis"],
    temperature_steps: ["potentiometric"],
}
RIGS[ageing] = sorted(BUILT_IN["processor"].keys() - {name for names in RIGS.values() for name in names})
RIGS[ageing].remove("sensor_cycles")  # it stands for each sensor's own processors, which have their own tests


@pytest.mark.slow
@pytest.mark.parametrize("rig", RIGS)
def test_processors(tmp_path, rig):
    campaign, measured = rig(tmp_path)
    classes = [BUILT_IN["processor"][name] for name in RIGS[rig]]
    assert check_together(classes, lambda: Bench(campaign, measured, tmp_path), measured)


def test_the_simulated_source():
    settings = {"cell": "A1", "instrument": "fbg", "cycles": 1, "speed": 6000}
    assert len(check_source(BUILT_IN["source"]["simulated"], settings)["A1/simulated"]) > 2


def test_the_live_drivers_conform_and_a_check_takes_none_of_their_rows(tmp_path, capsys):
    path = tmp_path / "campaign.toml"
    (demo := Demo.ending_now(cycles=1, speed=100)).write(path)
    with serving_instruments(path):
        check(path)
        campaign = Campaign(path)
        for name in ("cycler", "fbg", "thermocouple"):
            cls, settings = campaign.sources[name].cls, campaign.file.sources[name].model_extra
            rows = check_source(cls, settings)[f"A1/{cls.name}"]
            assert (np.diff(rows.time_ns) > 0).all()
    assert rows.time_ns[0] / 1e9 - demo.start.timestamp() < 5  # the scanner's first sweep
    assert "internal_degC=" in capsys.readouterr().out


def test_the_file_source(tmp_path, monkeypatch):
    monkeypatch.setattr("calorbus.plugins.files.containers.text._PIECE_BYTES", 2**15)  # so that it restarts mid-file
    (tmp_path / "a.csv").write_text("unix_time_s,voltage_V\n" + "".join(f"{17e8 + n},3.7\n" for n in range(9000)))
    streams = check_source(BUILT_IN["source"]["file"], {"cell": "A1", "path": "a.csv"}, rows=10**6, folder=tmp_path)
    assert len(streams["A1/file"]) == 9000


def test_the_nats_sink_and_source(tmp_path):
    with NatsServer(tmp_path) as server:
        servers = {"servers": [server.url]}
        check_sink(BUILT_IN["sink"]["nats"], servers | {"replicas": 1}, folder=tmp_path)
        stream, rows = Stream("A1", "cycler", (Field("voltage_V"),), "cycler"), Rows(np.arange(5), voltage_V=3.7)
        forward(servers, [(stream, 0, rows)], ended={stream: 5})
        assert len(check_source(BUILT_IN["source"]["nats"], servers | {"cell": "A1"})["A1/cycler"]) == 5
