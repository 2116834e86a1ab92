"""With no alarm rule set, `status` tells what has stopped or is in doubt, and nothing on a healthy rig."""

import contextlib
import time

import numpy as np
import pytest
from typer.testing import CliRunner

from calorbus import open_campaign
from calorbus.api import Block, Event, Field, Rows, Stream
from calorbus.bus import wire
from calorbus.bus.link import Link
from calorbus.bus.store import archive_in
from calorbus.bus.subscriber import Subscriber
from calorbus.cli import load_commands
from calorbus.cli.status_text import status_lines
from calorbus.client import connect
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.folder import applied_path, started_path
from calorbus.runtime.events import event_rows, event_stream
from calorbus.runtime.monitoring.announcer import Announcer
from calorbus.runtime.monitoring.findings import Finding
from calorbus.runtime.monitoring.status import campaign_status
from calorbus.runtime.nodes.monitor import Monitor
from calorbus.runtime.nodes.node import Node
from calorbus.runtime.processing.in_memory import Bench
from calorbus.views.live.run_state import NodeState, alerts, findings_of
from calorbus.views.reading.event_summary import EventSummary
from tests.lab_life.lab import suggested
from tests.support import damay_cell
from tests.support.hub import running_hub
from tests.support.processes import stored, wait_for

HOUR_NS = 3600 * 10**9
START_NS = 1_700_000_000 * 10**9
FIELDS = {"cycler": ("current_A", "voltage_V"), "logger": ("surface_degC",), "spare": ("surface_degC",)}
SOURCE = '[sources.{0}]\nplugin = "file"\npath = "{0}.csv"\ncell = "A"\n'
CAMPAIGN = (
    '[sinks.influx]\nplugin = "influxdb"\nurl = "http://127.0.0.1:1"\nbucket = "lab"\n'
    + "".join(map(SOURCE.format, FIELDS))
    + '[cells.A]\nuse = { surface_degC = "logger" }\n'
)


class Rig:
    """A real hub, with the rows and reports that its nodes would have sent."""

    def __init__(self, campaign, link):
        self.campaign, self.link, self.heads = campaign, link, {}
        for name in ("worker-1", "archive", "monitor", "sink-influx", *(f"source-{name}" for name in FIELDS)):
            self.report(name)

    def report(self, node, **more):
        report = {"state": "running", "delivered": True, "progress": 1.0, **more}
        self.link.request("report", node=node, report=report)

    def send(self, stream, rows):
        head = self.heads.get(stream.topic, 0)
        self.link.request("declare", streams=[stream.to_plain()])
        frames = [stream.topic.encode(), wire.encode(Block(stream.topic, head, rows))]
        self.heads |= self.link.request("publish", frames, heads={stream.topic: head})["heads"]

    def measure(self, name, from_h, to_h, revision=0):
        fields = FIELDS.get(name, ("soc",))
        time_ns = START_NS + np.arange(from_h * 60, to_h * 60, dtype=np.int64) * 60 * 10**9
        stream = Stream("A", name, tuple(map(Field, fields)), writer=name, revision=revision)
        self.send(stream, Rows(time_ns, dict.fromkeys(fields, 1.0)))
        return stream

    def end(self, name):
        self.report(f"source-{name}", state="done", ended={f"A/{name}/": self.heads[f"A/{name}/"]})

    def tell(self, writer, at_h, level, code, cell="A", revision=1):
        event = Event(START_NS + at_h * HOUR_NS, level, f"It says {code}.", cell, code)
        self.send(event_stream(cell, writer, revision), event_rows([event], writer))

    def found(self):
        status = campaign_status(self.campaign)
        assert (status["verdict"] == "ok") == (not status["findings"])
        return {finding["code"]: finding["message"] for finding in status["findings"]}


@pytest.fixture
def rig(tmp_path, monkeypatch):
    monkeypatch.setattr("calorbus.runtime.monitoring.lateness.STILL_S", 0)
    (tmp_path / "campaign.toml").write_text(CAMPAIGN)
    campaign = Campaign(tmp_path / "campaign.toml")
    with running_hub(campaign.hub), Link(campaign.hub) as link:
        yield Rig(campaign, link)


def test_a_source_far_behind_is_named_with_the_results_that_wait_for_it(rig):
    rig.measure("cycler", 0, 6)
    rig.measure("logger", 0, 5)
    rig.measure("heat", 0, 5, revision=1)
    rig.report("worker-1", waiting={"A/heat/": "A/logger/"}, caught_up=True, off={"A": {}})
    assert rig.found() == {}  # a file that comes every hour

    rig.measure("cycler", 6, 18)
    found = rig.found()
    assert found["source_behind"].startswith("Source 'logger' of cell A is 13 h behind 'cycler'.")
    assert "have stopped: 'heat', 13 h behind" in found["results_stopped"]

    rig.report("source-logger", progress=0.4)
    assert "source_behind" not in rig.found()  # it is only being read
    rig.measure("logger", 5, 18)
    rig.measure("heat", 5, 18, revision=1)
    assert rig.found() == {}


def test_results_that_stop_while_their_inputs_go_on(rig):
    rig.measure("cycler", 0, 9)
    rig.measure("state", 0, 2, revision=1)
    rig.report("worker-1", waiting={"A/state/": "A/cycler/"}, caught_up=False, off={"A": {}})
    assert rig.found() == {}
    rig.report("worker-1", waiting={"A/state/": "A/cycler/"}, caught_up=True, off={"A": {}})
    assert "'state', 7 h behind" in rig.found()["results_stopped"]


def test_rows_that_came_after_the_workers_last_turn_are_no_stop_in_the_results(rig):
    rig.measure("cycler", 0, 9)
    rig.measure("state", 0, 2, revision=1)
    report = {"waiting": {"A/state/": "A/cycler/"}, "caught_up": True, "off": {"A": {}}}
    rig.report("worker-1", **report, seen_ns={"A/cycler/": START_NS + 2 * HOUR_NS})
    assert rig.found() == {}
    rig.report("worker-1", **report, seen_ns={"A/cycler/": START_NS + 8 * HOUR_NS})
    assert "'state', 6 h behind" in rig.found()["results_stopped"]


def test_the_status_of_many_cells_comes_from_the_reports_and_warns_beyond_the_ceiling(rig, monkeypatch):
    monkeypatch.setattr("calorbus.runtime.monitoring.size.MANY_CELLS", 0)
    monkeypatch.setattr("calorbus.runtime.monitoring.size.MOST_CELLS", 0)
    rig.measure("cycler", 0, 18)
    rig.measure("logger", 0, 5)
    rig.measure("heat", 0, 5, revision=1)
    rig.report("worker-1", waiting={"A/heat/": "A/logger/"}, caught_up=True, off={"A": {"twin": "It is off."}})
    surveyed = campaign_status(rig.campaign)
    node = Node("monitor", rig.campaign.path)
    with contextlib.closing(node.publisher), Link(rig.campaign.hub) as link:
        with contextlib.closing(Monitor(node, Subscriber(link))) as monitor:
            wait_for(lambda: not monitor.round() and node._report.get("findings"))
        rig.report("monitor", **node._report)
    monkeypatch.delattr("calorbus.runtime.monitoring.status.Store")
    reported = campaign_status(rig.campaign)
    assert reported.keys() == surveyed.keys()
    assert {"too_many_cells", "source_behind", "results_stopped"} <= rig.found().keys()
    assert set(reported["problems"]) == set(surveyed["problems"])
    for short, full in zip(reported["streams"], surveyed["streams"], strict=True):
        assert short["age_s"] == pytest.approx(full["age_s"], abs=300)
        assert short["rate_Hz"] == (full["rate_Hz"] if full["source"] else None)
        assert all(short[key] == full[key] for key in ("cell", "name", "source", "rows", "gaps", "ended"))
    assert [(each["name"], each["state"]) for each in reported["processors"]] == [("heat", "on"), ("twin", "off")]
    cycler = reported["streams"][0]
    rack = [cycler | {"cell": f"C{number}", "age_s": number % 70} for number in range(101)]
    lines = [line.split() for line in status_lines(reported | {"streams": rack})]
    (line,) = (line for line in lines if line[:1] == ["cycler"])
    assert (line[1:3], line[-3:]) == (["101", "109,080"], ["69", "s", "C69"])


def test_a_lone_stamp_a_replaced_logger_and_a_finished_test_are_no_delay(rig):
    cycler = rig.measure("cycler", 0, 5)
    rig.measure("logger", 0, 5)
    rig.send(cycler, Rows(START_NS + 9000 * HOUR_NS, current_A=1.0, voltage_V=1.0))
    assert rig.found() == {}
    rig.measure("cycler", 5, 20)
    rig.measure("spare", 6, 20)
    assert rig.found() == {}
    rig.end("cycler")
    rig.measure("spare", 20, 40)
    assert rig.found() == {}


def test_one_of_two_sensors_that_dies_is_missed_and_so_is_a_logger_that_ends_early(rig):
    rig.measure("cycler", 0, 20)
    rig.measure("spare", 0, 20)
    rig.measure("logger", 0, 5)
    assert "'logger'" in rig.found()["source_behind"]
    rig.end("logger")
    assert rig.found() == {}
    rig.measure("cycler", 20, 30)
    rig.end("spare")
    assert rig.found()["source_behind"] == "Source 'spare' of cell A is 10 h behind 'cycler', and has ended."


def test_a_cells_only_file_that_stops_growing_is_told_after_two_hours(tmp_path):
    (tmp_path / "campaign.toml").write_text(CAMPAIGN)
    campaign = Campaign(tmp_path / "campaign.toml")
    with running_hub(campaign.hub) as hub, Link(campaign.hub) as link:
        rig = Rig(campaign, link)
        rig.measure("cycler", 0, 5)
        assert rig.found() == {}
        hub.ledger.grown_s["A/cycler/"] -= 3 * 3600
        hub.ledger.changes.note("A/cycler/")
        assert rig.found()["source_silent"].startswith("Source 'cycler' has given no row for A in 3 h.")


def test_a_sensor_warning_counts_while_it_is_recent_or_its_worker_upholds_it(rig):
    rig.measure("cycler", 0, 10)
    rig.tell("gitt", 9, "warning", "short_rest")
    assert rig.found() == {}
    rig.tell("thermal_model", 9, "warning", "energy_balance")
    assert rig.found() == {"doubtful_results": "Cell A: It says energy_balance."}
    rig.measure("cycler", 10, 40)
    assert rig.found() == {}

    rig.tell("diagnosis", 39, "warning", "clocks_apart")
    rig.tell("diagnosis", 39, "info", "clocks_ok")
    rig.tell("thermal_model", 39, "warning", "energy_balance")
    rig.tell("thermal_model", 1, "info", "thermal_model", revision=2)  # computed again, after a correction
    assert rig.found() == {}
    rig.report("worker-1", warnings={"A": ["surface_degC is stuck."]})
    assert rig.found() == {"doubtful_results": "Cell A: surface_degC is stuck."}


def test_a_wiped_database_counts_until_the_sink_starts_again_from_the_first_row(rig):
    rig.tell("sink-influx", 0, "warning", "bucket_created_again", cell="_system", revision=0)
    assert rig.found() == {"sink_incomplete": "Sink 'influx': It says bucket_created_again."}
    rig.campaign = Campaign(rig.campaign.path, CAMPAIGN.replace("sinks.influx", "sinks.again"))
    rig.report("sink-again")
    assert rig.found() == {}


def test_an_edit_that_is_not_in_force_is_told_and_a_comment_is_not(rig):
    path = rig.campaign.path
    for copy in (applied_path, started_path):
        copy(rig.campaign).write_text(CAMPAIGN)
    path.write_text(f"# A remark\n{CAMPAIGN}")
    assert rig.found() == {}
    edited = f'{CAMPAIGN}[cells.B]\n[alarms.down]\nrule = "node_down"\nafter_s = 60\n'
    path.write_text(edited)
    assert "the change to [cells], [alarms] is not in force" in rig.found()["campaign_edited"]
    applied_path(rig.campaign).write_text(edited)  # as `reprocess` does; the monitor keeps its rules
    assert "the change to [alarms] is not in force" in rig.found()["campaign_edited"]
    path.write_text("[cells")
    assert "could not start again" in rig.found()["campaign_edited"]


def test_a_hole_in_the_archive_is_told_by_status_export_and_python_until_it_is_filled_or_accepted(tmp_path):
    (tmp_path / "campaign.toml").write_text(CAMPAIGN)
    campaign = Campaign(tmp_path / "campaign.toml")
    archive, stream = archive_in(campaign.data_dir), Stream("A", "logger", (Field("surface_degC"),), writer="logger")
    archive.declare(stream)
    for start, stop in ((0, 700), (700, 1000)):
        archive.append(Block(stream.topic, start, Rows(np.arange(start, stop) * 10**9, surface_degC=25.0)))

    def holes():
        return [each["message"] for each in campaign_status(campaign)["findings"] if each["code"] == "archive_hole"]

    def export():
        return CliRunner().invoke(
            load_commands(), ["export", str(campaign.path), "A", "logger"], catch_exceptions=False
        )

    assert not holes() and not export().stderr
    older = archive.pieces(stream.topic)[0].path
    backup = older.read_bytes()
    older.write_bytes(backup[:200])
    assert "700 rows of 'logger' of cell A are missing, from row 0 on" in holes()[0]
    archive.repair()
    assert "empty file _lost-0-700" in holes()[0]
    assert "700 rows of 'logger'" in export().stderr and export().stdout.count("\n") == 301
    with pytest.warns(UserWarning, match="700 rows of 'logger' of cell A are missing"):
        assert len(open_campaign(campaign.path).frame("A", "logger")) == 300
    (older.parent / "_lost-0-700").touch()
    assert not holes() and "700 rows" in export().stderr
    older.write_bytes(backup)
    assert not export().stderr


def test_the_monitor_tells_what_status_does_and_a_script_whose_time_runs_backwards(rig, monkeypatch):
    monkeypatch.setattr("calorbus.runtime.monitoring.announcer._RAISE_S", 0)
    rig.measure("cycler", 0, 18)
    rig.measure("logger", 0, 5)
    now_s = time.time()
    for start_s in (now_s, now_s - 3580):  # the PC's clock was set back between two runs of the script
        with connect(rig.campaign.path) as lab:
            lab.publish("A", "scale", unix_time_s=start_s + np.arange(4), mass_g=1.0)
    behind = rig.found()["source_behind"]
    for _ in range(2):  # a restart repeats nothing
        node = Node("monitor", rig.campaign.path)
        with contextlib.closing(node.publisher), Link(rig.campaign.hub) as link:
            with contextlib.closing(Monitor(node, Subscriber(link))) as monitor:
                wait_for(lambda node=node: not monitor.round() and node._report.get("findings"))
            assert behind in [finding.message for finding in node._report["findings"]]
    events = stored(rig.campaign.data_dir, "A", "events")
    assert dict(zip(events["code"], events["message"], strict=True)) == {
        "source_behind": behind,
        "time_runs_backwards": "Time runs backwards by 3583 s in 'scale'. The rows are stored.",
    }
    assert len(events) == 2


def test_a_changed_source_is_told_in_the_events_and_on_the_live_page_until_it_is_corrected(rig, monkeypatch):
    for wait in (
        "announcer._RAISE_S",
        "announcer._CLEAR_S",
        "folder_search._LEAST_REST_S",
        "folder_search._REST_RATIO",
    ):
        monkeypatch.setattr(f"calorbus.runtime.monitoring.{wait}", 0)
    monkeypatch.setattr("calorbus.runtime.nodes.monitor._REST_RATIO", 0)
    earlier = {"settings": {"clock_offset_s": 90.0}}
    rig.send(Stream("A", "logger", (Field("surface_degC"),), "logger", provenance=earlier), Rows(0, surface_degC=25.0))

    def shown():
        monitor.round()
        findings = findings_of({"nodes": {"monitor": node._report}})
        return [each.text for each in alerts([], [], [], 0, findings) if "shift_s = -90" in each.text]

    node = Node("monitor", rig.campaign.path)
    with contextlib.closing(node.publisher), Link(rig.campaign.hub) as link:
        with contextlib.closing(Monitor(node, Subscriber(link))) as monitor:
            (message,) = wait_for(shown)
            assert message == rig.found()["source_changed"]
            rig.campaign.path.write_text(CAMPAIGN + suggested(message))
            wait_for(lambda: not shown())
        assert node.publisher.flush(60)
    events = stored(rig.campaign.data_dir, "A", "events")
    assert events["code"].tolist() == ["source_changed", "source_changed_over"] and events["message"][0] == message


def test_a_finding_gets_one_event_when_it_stays_and_one_when_it_is_over():
    announcer, late = Announcer(), Finding("source_behind", "the delay", "It is late.", "A", needs_event=True)
    present_s = {1, *range(10, 30), *range(35, 50)}
    told = [
        (second, event.code)
        for second in range(100)
        for event in announcer.events([late] if second in present_s else [], second, 0)
    ]
    assert told == [(13, "source_behind"), (70, "source_behind_over")]


def test_the_live_page_shows_findings_and_no_fault_that_is_over():
    def event(hour, level, code, cell="_system"):
        return EventSummary(hour * HOUR_NS, cell, "somebody", level, f"Event {code}.", 1, code)

    events = [
        event(9, "info", "processor_works:A/heat"),
        event(8, "info", "campaign_edited_over"),
        event(7, "warning", "campaign_edited"),
        event(6, "warning", "source_behind", "A"),
        event(5, "error", "processor_stuck:A/heat"),
        event(4, "error", "processor_stuck:A/twin"),
    ]
    findings = [Finding("source_behind", "the delay", "It is late.", "A")]

    def shown(worker):
        return [each.text for each in alerts([], [worker], events, 10 * HOUR_NS, findings)]

    assert shown(NodeState("worker-1", "running", "info", "")) == ["It is late."]
    faulty = NodeState("worker-1", "failed", "error", "Stuck.")
    assert shown(faulty) == ["Stuck.", "It is late.", "Event processor_stuck:A/twin."]


@pytest.mark.soak
def test_a_loose_sensors_warning_stands_until_a_cycle_balances_again():
    exact = damay_cell.truth(((0, 1800), *damay_cell.cycle() * 6), 10.0)
    cycle_rows = (len(exact) - 180) // 6
    loose = slice(180 + cycle_rows, 180 + 3 * cycle_rows)
    rise_K = exact["surface_degC"] - damay_cell.EQUILIBRIUM
    rise_K[loose] *= 0.6
    rows = damay_cell.logged(Rows(exact.time_ns, exact.columns, surface_degC=damay_cell.EQUILIBRIUM + rise_K))
    bench = Bench(damay_cell.CELL + damay_cell.THERMAL, {"cycler": rows})
    bench.add("cycler", rows[: loose.stop])
    assert "energy balance" in "".join(bench.warnings())
    bench.restart()
    bench.add("cycler", rows[loose.stop :])
    assert "energy balance" not in "".join(bench.warnings())
