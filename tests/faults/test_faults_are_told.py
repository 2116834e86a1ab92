"""Whatever goes wrong is named where a user looks: in the exit code, in `status`, on the page and in a message."""

import json
import os
import time

import numpy as np
import pytest

from calorbus.api import Rows
from calorbus.runtime.monitoring.announcer import Messenger
from calorbus.runtime.monitoring.findings import Finding
from calorbus.runtime.processing.crash_marker import CrashMarker, Place
from tests.faults.lab import HEAD, set_limit
from tests.faults.test_plugin_faults import COUNTER
from tests.lab_life.lab import CELL, CYCLER, FEW, LOGGER, changed, row_in, source
from tests.support import damay_cell
from tests.support.influxd import Influxd
from tests.support.notify_servers import webhook
from tests.support.processes import background, calorbus, refusal, stored, wait_for


def test_a_processor_is_left_out_for_one_cell_and_after_a_second_for_all(tmp_path):
    path, places = tmp_path / "worker.trail", {cell: Place("mine", cell, "process") for cell in "ABC"}

    def after_a_crash_in(cell):
        path.write_text("/".join(places[cell]))
        marker = CrashMarker(path)
        marker.acquit(places["C"])  # its success in a healthy cell proves nothing
        assert not marker.why_barred(Place("heat", cell, "process"))
        return "".join(cell for cell, place in places.items() if marker.why_barred(place))

    assert [after_a_crash_in(cell) for cell in "AAAB"] == ["", "", "A", "ABC"]


def test_each_kind_of_warning_is_sent_once_and_a_passing_node_fault_never():
    def doubt(text):
        return Finding("doubtful_results", "cell A", f"Cell A: {text}", "A")

    def sent(messenger, findings, *times_s):
        return [line for time_s in times_s for line in messenger.messages(findings, 60, time_s, is_last=False)]

    messenger, balance = Messenger(), doubt("Heat is off by +12 % at 2026-01-01T00:00:00Z.")
    restarting = Finding("node_fault", "sink-influx", "It is retrying.")
    assert sent(messenger, [balance, restarting], 0, 5, 30) == [f"WARNING doubtful_results: {balance.message}"]
    assert not sent(messenger, [], 31, 80)
    messenger = Messenger(messenger.told)  # as after a restart
    later = [
        doubt("Heat is off by -7.5 % at 2026-01-02T03:00:00Z."),
        doubt("t1_degC is stuck."),
        doubt("t2_degC is stuck."),
    ]
    assert [line.split()[-3] for line in sent(messenger, later, 81, 90, 99)] == ["t1_degC", "t2_degC"]
    assert not sent(messenger, [], 100, 161)
    assert len(sent(messenger, [balance, restarting], 162, 170, 230)) == 2


@pytest.mark.soak
def test_plugins_that_crash_or_hang_are_named_and_all_else_finishes(tmp_path):
    campaign, data = tmp_path / "campaign.toml", tmp_path / "data"
    campaign.write_text(
        f"{HEAD}hang_s = 8\nworkers = 1\n[live]\nenabled = false\n"
        + "".join(COUNTER.format(name=cell, trouble="") for cell in "ABCD")
        + COUNTER.format(name="E", trouble="crashes")
        + "".join(f"[cells.{cell}.processors.poisoned]\nfatally = true\n" for cell in "ABC")
        + "[cells.D.processors.brooding]\n"
    )
    set_limit(tmp_path, 400)
    message = refusal("run", campaign, "--until-done", timeout=600)
    assert "The node 'source-E' keeps stopping (exit code 9)" in message
    assert "Processor 'poisoned' of cell A is stuck" in message
    for cell in "ABCD":
        np.testing.assert_array_equal(stored(data, cell, "running_sum")["sum_V"], np.cumsum(np.arange(400)))
    system = " ".join(stored(data, "_system", "events")["message"])
    assert "for the cells A, B, so it is left out for all cells" in system
    assert "no sign of life for 8 s, in standing_warnings() of the processor 'brooding' for cell D" in system
    assert "'brooding' of cell D is stuck: it hangs or ends its process in standing_warnings()" in system
    calorbus("report", campaign)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "in the processor" in page and "in calorbus itself" not in page


@pytest.mark.soak
def test_rows_that_influxdb_refuses_fail_the_run_and_show_in_status_until_they_are_dealt_with(tmp_path):
    campaign = tmp_path / "campaign.toml"
    hours_ago = np.arange(47, 0, -2)
    damay_cell.write_csv(tmp_path / "logger.csv", Rows(time.time_ns() - hours_ago * 3600 * 10**9, pressure_Pa=1.0))

    def problems():
        return " ".join(json.loads(calorbus("status", campaign, "--json", check=False).stdout)["problems"])

    with Influxd(tmp_path / "influxd") as influxd:
        influxd.query("CREATE DATABASE lab WITH DURATION 1d")
        sink = f'[sinks.influx]\nplugin = "influxdb"\nurl = "{influxd.url}"\nbucket = "lab"\n'
        campaign.write_text("[cells.A]\n[live]\nenabled = false\n" + source("logger") + sink)
        for _ in range(2):
            assert "has refused rows" in refusal("run", campaign, "--until-done")
        assert len(influxd.query("SELECT * FROM logger")) == 12
        assert "Sink 'influx': InfluxDB will not take" in problems()
        (tmp_path / "data/sinks/influx/refused.lp").unlink()
        calorbus("run", campaign, "--until-done")
        assert "will not take" not in problems()


@pytest.mark.soak
@pytest.mark.parametrize("is_on", [True, False])
def test_a_stuck_sensor_and_its_blind_alarm_are_sent_once(tmp_path, is_on):
    campaign, data, frozen = tmp_path / "campaign.toml", tmp_path / "data", row_in(2, 3300)
    logger = changed(LOGGER, "surface_degC", slice(frozen, None), LOGGER["surface_degC"][frozen])
    for name, rows in {"cycler": CYCLER, "logger": logger}.items():
        damay_cell.write_csv(tmp_path / f"{name}.csv", rows[: frozen + 150])
    campaign.write_text(
        f"{CELL}{FEW}{source('cycler')}{source('logger')}[live]\nenabled = false\n"
        '[alarms.too_hot]\nrule = "threshold"\nfield = "surface_degC"\nabove = 60\n'
        '[alarms.disk]\nrule = "low_disk"\nbelow_GB = 0\nbelow_days = 0\n'
        f'[notify]\nurls = [{{ env = "HOOK" }}]\n{"" if is_on else "warnings = false"}\n'
    )
    with webhook() as web:
        environment = os.environ | {"HOOK": f"json://127.0.0.1:{web.port}", "no_proxy": "127.0.0.1"}
        with background("run", campaign, log=tmp_path / "log", env=environment) as run:
            wait_for(lambda: time.sleep(0.3) or "alarm_blind" in stored(data, "A", "events").columns.get("code", ()))
            run.terminate()
            run.wait()
        calorbus("run", campaign, "--until-done", env=environment)
    lines = sorted(line for message in web.messages for line in message["message"].splitlines())
    assert len(lines) == 2 * is_on, lines
    assert not is_on or ("'too_hot' on A is blind" in lines[0] and "is stuck at" in lines[1])
