"""One real run, watched as its user would: by webhook and `calorbus status`."""

import json
import os
import time
from contextlib import closing

import psutil
import pytest
from typer.testing import CliRunner

from calorbus.bus.link import Link
from calorbus.bus.subscriber import Subscriber
from calorbus.cli import load_commands
from calorbus.runtime.monitoring.tracker import saved_state
from calorbus.runtime.nodes.monitor import Monitor
from calorbus.runtime.nodes.node import Node
from tests.support.notify_servers import webhook
from tests.support.processes import background, free_port, stored, wait_for

PLUGINS = """
from pathlib import Path
from calorbus.api import Field, PolledSource

class Dial(PolledSource):
    name = "dial"
    fields = (Field("surface_degC"),)

    def poll(self):
        return {"surface_degC": 70.0 if (Path(__file__).parent / "hot").exists() else 25.0}
"""
CAMPAIGN = """
[campaign]
plugins = ["dial.py"]
[live]
enabled = false
[cells.A1]
[sources.probe]
plugin = "dial"
cell = "A1"
interval_s = 0.1
[alarms.hot]
rule = "threshold"
field = "surface_degC"
above = 60
[alarms.disk]
rule = "low_disk"
below_GB = 0
below_days = 0
[notify]
urls = [{ env = "HOOK" }]
heartbeat_url = { env = "BEAT" }
settle_s = 0
"""


def status(path, *options):
    time.sleep(0.4)  # it is asked again and again
    result = CliRunner().invoke(load_commands(), ["status", str(path), *options], catch_exceptions=False)
    return result.exit_code, json.loads(result.stdout) if options else result.stdout


@pytest.mark.slow
def test_an_alarm_is_sent_once_across_a_kill_and_status_tells_it_all(tmp_path):
    (tmp_path / "dial.py").write_text(PLUGINS)
    (path := tmp_path / "lab.toml").write_text(CAMPAIGN)
    data = tmp_path / "data"
    assert status(path)[1].startswith("CRITICAL lab: The campaign has not run yet.") and not data.exists()

    def when(code):
        return wait_for(lambda: (found := status(path, "--json"))[0] == code and found[1], what=f"exit code {code}")

    def monitor_pid():
        return next(node["pid"] for node in status(path, "--json")[1]["nodes"] if node["name"] == "monitor")

    with webhook() as web:
        urls = {"HOOK": f"json://127.0.0.1:{web.port}/hunter2", "BEAT": f"http://127.0.0.1:{web.port}/hunter2"}
        with background("run", path, log=tmp_path / "log", env={**os.environ, **urls, "no_proxy": "127.0.0.1"}) as run:
            wait_for(lambda: web.beats and len(stored(data, "A1", "probe")) > 10)
            well = when(0)
            assert well["running"] and {node["state"] for node in well["nodes"]} == {"running"}
            (probe,) = well["streams"]
            assert 1 < probe["rate_Hz"] < 11 and probe["gaps"] == 0 and 0 < probe["age_s"] < 60
            assert well["disk"]["left_days"] > 0
            assert any(p["name"] == "state" and "current_A" in p["detail"] for p in well["processors"])

            (tmp_path / "hot").touch()
            wait_for(lambda: web.messages)
            wait_for(lambda: [a["value"] for a in when(2)["alarms"]] == [70])
            assert status(path)[1].startswith("CRITICAL lab: Alarm 'hot' on A1: probe.surface_degC is 70 °C")
            wait_for(lambda: saved_state(data, "monitor", "state")["outboxes"] == {"HOOK": []})
            psutil.Process(pid := monitor_pid()).kill()
            wait_for(lambda: monitor_pid() != pid)
            assert status(path)[0] == 2
            wait_for(lambda: 1 in stored(data, "_system", "health").columns.get("alarms_active", ()))
            (tmp_path / "hot").unlink()
            wait_for(lambda: len(web.messages) == 2)
            when(0)
            run.terminate()
            run.wait()

    assert [m["title"] for m in web.messages] == ["calorbus lab: ALARM hot on A1", "calorbus lab: Cleared hot on A1"]
    alarms, probe = stored(data, "A1", "alarms"), stored(data, "A1", "probe")
    assert alarms["active"].tolist() == [0, 1, 0]
    assert alarms.time_ns[1] == probe.time_ns[probe["surface_degC"] > 60][0]
    assert sum("Alarm 'hot'" in message for message in stored(data, "A1", "events")["message"]) == 2
    health = stored(data, "_system", "health")
    assert health["alarms_active"].max() == 1 and health["disk_free_GB"].min() > 0 and not health["gaps"].any()
    assert not [file for file in tmp_path.rglob("*") if file.is_file() and b"hunter2" in file.read_bytes()]

    path.write_text(f'{CAMPAIGN}[sinks.new]\nplugin = "nats"\nservers = ["nats://127.0.0.1:{free_port()}"]')
    code, stopped = status(path, "--json")
    assert code == 2 and not stopped["running"] and stopped["alarms"] == []
    assert stopped["streams"][0]["rows"] == stopped["streams"][0]["backlog_rows"] == len(probe)


def test_status_of_a_campaign_that_cannot_be_read_is_unknown(tmp_path):
    code, found = status(tmp_path / "none.toml", "--json")
    assert (code, found["verdict"]) == (3, "unknown") and "none.toml" in found["problems"][0]


def test_a_hub_that_never_starts_raises_an_alarm_and_gets_no_heartbeat(tmp_path, monkeypatch):
    monkeypatch.setattr("calorbus.runtime.nodes.monitor._START_UP_S", 0)
    monkeypatch.setattr("calorbus.runtime.events._HUB_PATIENCE_S", 0)
    (path := tmp_path / "lab.toml").write_text(
        '[cells.A1]\n[alarms.down]\nrule = "node_down"\nafter_s = 0.01\n'
        '[notify]\nurls = [{ env = "HOOK" }]\nheartbeat_url = { env = "BEAT" }'
    )
    with webhook() as web:
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("HOOK", f"json://127.0.0.1:{web.port}")
        monkeypatch.setenv("BEAT", f"http://127.0.0.1:{web.port}")
        node = Node("monitor", path)
        with node.running(), Link(node.campaign.hub) as link, closing(Monitor(node, Subscriber(link))) as monitor:
            wait_for(lambda: monitor.round() or any("Node 'hub' has not" in m["message"] for m in web.messages))
    assert not web.beats
