"""One run for everything that needs one: the examples, the docs' scripts, and a new plugin installed by pip."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from calorbus.api import Rows
from calorbus.cli.commands.new_plugin import Kind, new_plugin
from calorbus.client import connect
from tests.support.new_sensor import assert_on_live_page, dashboard_with, influx_table
from tests.support.processes import background, calorbus, free_port, stored, wait_for
from tests.support.snippets import ROOT, blocks, write_files

PIP = [sys.executable, "-m", "pip", "install", "--quiet", "--no-index", "--no-build-isolation", "--target"]


@pytest.fixture(scope="module")
def lab(tmp_path_factory, gauge_port):
    folder, port = tmp_path_factory.mktemp("lab"), free_port()
    with contextlib.chdir(folder):
        new_plugin(Kind.source, "my-sensor")
    subprocess.run([*PIP, folder / "site", folder / "my-sensor"], check=True)
    shutil.rmtree(folder / "my-sensor")
    shutil.copy(ROOT / "examples/pressure.py", folder)
    write_files("client.md", folder)
    path = folder / "campaign.toml"
    tables = [
        (ROOT / "examples/campaign.toml").read_text().replace("5751", gauge_port),
        path.read_text().replace("[cells.A1]", ""),
        '[sources.cycler]\nplugin = "client"\ncell = "A1"\nfields = ["current_A", "voltage_V"]',
        f'[sources.new]\nplugin = "my-sensor"\ncell = "A1"\n[live]\nport = {port}',
    ]
    path.write_text("\n".join(tables))
    # This process has not installed the new plugin, so it joins through a file that does not name it.
    (folder / "joining.toml").write_text("\n".join(tables[:-1]))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(folder / "site")])}
    with background("run", path, log=folder / "log", env=environment) as run:
        wait_for(lambda: run.poll() or len(stored(folder / "data", "A1", "new")))
        assert run.poll() is None, (folder / "log").read_text()
        yield SimpleNamespace(folder=folder, path=path, port=port, options={"env": environment, "cwd": folder})


@pytest.mark.slow
def test_a_new_sensor_reaches_the_store_the_live_page_and_the_dashboard(lab):
    rows = stored(lab.folder / "data", "A1", "new")
    np.testing.assert_allclose(rows["signal_V"], np.sin(rows.time_ns / 1e10), atol=0.1)
    assert_on_live_page(lab.port, "signal_V")
    (lab.folder / "viewed.toml").write_text(lab.path.read_text() + influx_table(f"http://127.0.0.1:{free_port()}"))
    calorbus("grafana", "export", "viewed.toml", "--out", "grafana", **lab.options)
    assert dashboard_with(lab.folder / "grafana", "signal_V")


@pytest.mark.slow
def test_the_example_campaign_derives_gas(lab):
    wait_for(lambda: len(stored(lab.folder / "data", "A1", "gas")) > 1)
    gas_umol, pressure_kPa = (
        stored(lab.folder / "data", "A1", stream)[field][:2]
        for stream, field in (("gas", "gas_umol"), ("headspace", "pressure_kPa"))
    )
    assert gas_umol[1] == pytest.approx(np.diff(pressure_kPa)[0] * 0.80679, rel=1e-4)  # µmol/kPa in 2 mL at 25 °C


@pytest.mark.slow
def test_the_script_on_the_client_page_runs(lab):
    done = subprocess.run([sys.executable, "watch.py"], capture_output=True, text=True, check=False, **lab.options)
    assert done.stdout.split()[1:] == ["25.3"], done.stderr
    assert stored(lab.folder / "data", "A1", "notes")["text"].tolist() == ["Tightened the clamp"]


@pytest.mark.slow
def test_what_a_script_publishes_feeds_processors(lab):
    with connect(lab.folder / "joining.toml") as client:
        client.publish("A1", "cycler", unix_time_s=1.7e9 + np.arange(3601), current_A=0.5, voltage_V=3.7)
        state = Rows()
        for rows in client.subscribe("A1", "state", from_start=True, timeout_s=120):
            if len(state := Rows.concat([state, rows])) > 1800:
                break
    assert state["charge_Ah"][1800] == pytest.approx(0.25)


@pytest.mark.slow
def test_the_listener_needs_only_pyzmq_and_msgpack(lab):
    listener = (ROOT / "examples/listen.py").read_text()
    assert listener in blocks("wire-format.md", "python")
    command = [sys.executable, "-c", f"import sys; sys.modules.update(calorbus=None, numpy=None)\n{listener}"]
    with (lab.folder / "heard").open("w") as heard, connect(lab.folder / "joining.toml") as client:
        process = subprocess.Popen([*command, lab.folder / "data", "A1/marks/"], stdout=heard)

        def a_block_is_heard():
            client.publish("A1", "marks", time_ns=[5, 6, 7], mass_g=[1.5, -2, 3], note=["µ", "µ", "b"])
            lines = (lab.folder / "heard").read_text().split("\n")
            return len(lines) > 3 and lines[:3]

        try:
            topics, numbers, times, rows = zip(*map(json.loads, wait_for(a_block_is_heard)), strict=True)
        finally:
            process.kill()
            process.wait()
    assert (set(topics), [number % 3 for number in numbers], times) == ({"A1/marks/"}, [0, 1, 2], (5, 6, 7))
    assert rows == ({"mass_g": 1.5, "note": "µ"}, {"mass_g": -2, "note": "µ"}, {"mass_g": 3, "note": "b"})


@pytest.mark.slow
def test_check_shows_a_running_campaign_from_its_hub(lab):
    wait_for(lambda: len(stored(lab.folder / "data", "A1", "gas")))
    out = calorbus("check", lab.path, **lab.options).stdout
    assert "running  new (my-sensor)" in out
    assert "signal_V=" in out
    assert "will run gas: from headspace (pressure_kPa, gas_degC)" in out
