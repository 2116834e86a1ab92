"""Logins, retention policies, notes, the comparison and `grafana verify`, with a real InfluxDB behind the stand-ins."""

import itertools
import re
import shlex
import time
from dataclasses import replace

import pytest
import yaml

from calorbus.api import Block, Event, Rows, UserError
from calorbus.bus.store import archive_in
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import event_rows, event_stream
from calorbus.runtime.supervision.preflight import preflight
from tests.support.grafana import Grafana, choices, exported, made_up, provisioned, run_dashboard, writing
from tests.support.influx_gateway import TOKEN, Gateway
from tests.support.influxd import Influxd
from tests.support.snippets import ROOT
from tests.views.grafana.test_commands import grafana_command

NOW = time.time_ns()
HOUR = 3600 * 10**9
TODAY = (NOW - 24 * HOUR, NOW)
GROUPS = {"A1": "warm", "A2": "warm", "B1": "cool"}
_NUMBERS = itertools.count()


@pytest.fixture(scope="module")
def influxd(tmp_path_factory):
    with Influxd(tmp_path_factory.mktemp("influxd")) as server:
        yield server


@pytest.fixture
def gateway(influxd):
    with Gateway(influxd, 2) as gateway:
        yield gateway


def study(folder, url, bucket=None, groups=GROUPS):
    (folder / "token").write_text(TOKEN)
    bucket = bucket or f"lab{next(_NUMBERS)}"
    text = f"""
        campaign.name = "study"
        sources.cycler = {{ plugin = "client", cell = {list(groups)}, fields = ["current_A", "voltage_V"] }}
        sinks.influx = {{ plugin = "influxdb", url = "{url}", bucket = "{bucket}", token.file = "token" }}
    """
    text += "".join(f'cells.{cell} = {{ capacity_Ah = 1, group = "{group}" }}\n' for cell, group in groups.items())
    (folder / "campaign.toml").write_text(text)
    campaign = Campaign(folder / "campaign.toml")
    return campaign, {(stream.cell, stream.name): stream for stream in preflight(campaign)[0]}


def write_some(campaign, stream, first_ns=NOW - HOUR):
    with writing(campaign, "influx") as write:
        write(stream, made_up(stream, first_ns, 2))


def rows_at(results, place):
    return [row for result in results if result.place.startswith(place) for row in result.rows]


def test_the_manuals_export_logs_in_to_the_shipped_influxdb(tmp_path, gateway):
    def environment(service):
        given = yaml.safe_load((ROOT / "deploy" / "compose.yaml").read_text())["services"][service]["environment"]
        return {name: re.sub(r"\$\{(\w+)[^}]*\}", r"value-of-\1", value) for name, value in given.items()}

    script = (ROOT / "deploy" / "influxdb" / "logins.sh").read_text()
    user, variable = re.search(r'v1 auth create.*--username (\w+) --password "\$(\w+)"', script).groups()
    gateway.v1_readers[user] = environment("influxdb")[variable]
    campaign, streams = study(tmp_path, gateway.url)
    write_some(campaign, streams["A1", "cycler"])
    for page in ("docs/remote-viewing.md", ".github/workflows/dashboards.yml"):
        command = re.search(r"calorbus grafana (export .*)", (ROOT / page).read_text(encoding="utf-8"))[1]
        here = {
            "lab/campaign.toml": campaign.path,
            "deploy/provisioning": tmp_path,
            "http://influxdb:8086": gateway.url,
        }
        grafana_command(*(here.get(word, word) for word in shlex.split(command)))
        source, dashboards = provisioned(tmp_path, environment("grafana"))
        assert rows_at(run_dashboard(dashboards["Cell"], source, TODAY, "A1"), "Cell: Voltage")

    grafana_command("export", campaign.path, "--out", tmp_path)
    source, _ = provisioned(tmp_path, {"INFLUXDB_READ_TOKEN": f"{user}:{gateway.v1_readers[user]}"})
    with pytest.raises(ValueError, match="Unauthorized"):
        source.rows("SHOW MEASUREMENTS")


def test_a_policy_that_is_not_the_default_is_read(tmp_path, influxd):
    influxd.query("CREATE DATABASE kept")
    influxd.query('CREATE RETENTION POLICY "long" ON kept DURATION INF REPLICATION 1')
    campaign, streams = study(tmp_path, influxd.url, "kept/long")
    for stream in (streams["A1", "cycler"], streams["A1", "state"], event_stream("A1", "test")):
        write_some(campaign, stream)
    source, dashboards = exported(campaign, "influx")
    results = run_dashboard(dashboards["Cell"], source, TODAY, "A1")
    assert all(rows_at(results, f"Cell: {place}") for place in ("Voltage", "Events", "Notes", "replaced_state"))


def test_notes_are_marked_for_their_cell_or_for_all_and_stay_text(tmp_path, influxd):
    campaign, _ = study(tmp_path, influxd.url)
    notes = {"A1": 'T<Tmax & "ok"\n<img src=x> $cell', "A2": "Other cell", "_system": "Power cut"}
    with writing(campaign, "influx") as write:
        for cell, text in notes.items():
            write(event_stream(cell, "note"), event_rows([Event(NOW - HOUR, "info", text, cell, "note")], "note"))
        write(event_stream("A1", "cycler"), event_rows([Event(NOW - HOUR, "warning", "A gap", "A1")], "cycler"))
    source, dashboards = exported(campaign, "influx")
    results = run_dashboard(dashboards["Cell"], source, TODAY, "A1")
    marks, table = (
        [
            {row["message"] for row in result.rows}
            for result in results
            if key in result.holder and "events" in result.query
        ]
        for key in ("target", "targets")
    )
    assert marks == [{"A gap"}, {'T&lt;Tmax &amp; "ok"<br>&lt;img src=x&gt; $cell', "Power cut"}]
    assert table == [{"A gap", notes["A1"], "Power cut"}]


def test_the_comparison_has_whole_cycles_of_the_chosen_cells_and_regrouping_sends_no_row(tmp_path, influxd):
    campaign, streams = study(tmp_path, influxd.url, "compared")
    with writing(campaign, "influx") as write:
        for cell, soh in {"A1": 0.75, "A2": 0.5, "B1": 0.25}.items():
            columns = {"cycle": [1, 2], "protocol": ["partial", "1C"], "soh": [None if cell == "A1" else 0.125, soh]}
            columns |= {"charge_Ah": [None, 2], "discharge_Ah": [0.5, 1]}
            columns |= {"comparable": [0, 1], "ocv_origin": "", "coulombic_efficiency": [None, 0.5]}
            stream = replace(streams[cell, "cycles"], revision=2 if cell == "A1" else 1)
            write(stream, stream.conform(Rows([NOW - 2 * HOUR, NOW - HOUR], columns)))

    def health(title, dashboards, label="All"):
        results = run_dashboard(dashboards[title], source, TODAY, cells=choices(dashboards[title], "cells")[label])
        return [result.rows for result in results if result.place == f"{title}: State of health"]

    source, dashboards = exported(campaign, "influx")
    (rows,) = health("Comparison", dashboards, "group warm")
    assert {(row["cell"], row["cycle"], row["health"]) for row in rows} == {("A1", 2, 75), ("A2", 2, 50)}
    results = run_dashboard(dashboards["Comparison"], source, (0, NOW))
    rows = rows_at(results, "Comparison: Discharge capacity by throughput")
    assert [(row["throughput"], row["capacity"]) for row in rows if row["cell"] == "A1"] == [(3.5, 1)]
    regrouped, _ = study(tmp_path, influxd.url, "compared", GROUPS | {"A2": "cool"})
    assert regrouped.new_sink("influx").destination() == campaign.new_sink("influx").destination()
    warm, cool = health("Comparison of groups", exported(regrouped, "influx")[1])
    assert ([row["group_1"] for row in warm], sorted(row["group_2"] for row in cool)) == ([75], [25, 50])


@pytest.mark.slow
def test_verify_names_what_is_empty_or_fails_and_why(tmp_path, gateway, monkeypatch):
    def verify(exit_code):
        done = grafana_command("verify", campaign.path, "--url", f"{grafana.url}/grafana")
        assert done.exit_code == exit_code, done.output
        return {
            place.strip(): cause
            for cause, places in re.findall(r"(.*)\n((?:    .*\n)+)", done.stdout)
            for place in places.splitlines()
        }

    monkeypatch.setenv("GRAFANA_TOKEN", "admin-token")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    campaign, streams = study(tmp_path, gateway.url, groups={"A1": "warm", "B1": "cool"})
    write_some(campaign, streams["B1", "cycler"])
    write_some(campaign, streams["A1", "state"], NOW - 100 * HOUR)
    source, dashboards = exported(campaign, "influx")
    with Grafana() as grafana:
        with pytest.raises(UserError, match="has no data source for 'study'"):
            verify(1)
        grafana.provision(source, dashboards)
        causes = verify(0)
        voltages = {cause for place, cause in causes.items() if re.match("(Cell|Lab overview) / Voltage", place)}
        assert voltages == {"Poor: The data fill less than a quarter of the time axis. Zoom in on them."}
        assert causes["Ageing / State of health"] == "Empty: There are no rows of 'cycles' yet."
        assert "outside the last 24h" in causes["Cell / State of charge"]

        archive, cycles = archive_in(campaign.data_dir), streams["A1", "cycles"]
        archive.declare(cycles)
        archive.append(Block(cycles.topic, 0, made_up(cycles, NOW, 1)))
        del grafana.dashboards[dashboards["Alarms"]["uid"]]
        dashboards["Cell"]["panels"].pop(0)
        causes = verify(1)
        assert "FAILS: The campaign has rows of 'cycles', but Grafana finds none" in causes["Ageing / State of health"]
        assert "does not have this dashboard" in causes["Alarms"] and "not that of the campaign file" in causes["Cell"]

        source.settings["secureJsonData"]["httpHeaderValue1"] = "Token grafana:password"
        causes = verify(1)
        for place in ("The data source's health check", "Lab overview / Voltage", "Cell / the marks for Notes"):
            assert re.match(r"FAILS: .*Unauthorized.*--login password", causes[place])
        monkeypatch.setenv("GRAFANA_TOKEN", "wrong")
        with pytest.raises(UserError, match="Check GRAFANA_TOKEN"):
            verify(1)
