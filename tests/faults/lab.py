"""A running campaign that faults are done to, and what it must hold at the end."""

import contextlib
import sqlite3
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil

from calorbus.api import Rows
from calorbus.bus.link import HubAddress, HubAway, Link
from calorbus.bus.store import Store
from calorbus.runtime.events import EVENTS
from calorbus.runtime.processing.in_memory import derive
from tests.faults.logs import OPEN_CODES
from tests.faults.truth import assert_true_withheld_or_flagged
from tests.support import damay_cell
from tests.support.cutting import assert_same
from tests.support.influxd import assert_stored
from tests.support.processes import COMMAND, calorbus, kill_tree, stored, wait_for

PLUGINS = Path(__file__).with_name("plugins.py")
HEAD = f"[campaign]\nplugins = ['{PLUGINS}']\n"
CELL = damay_cell.CELL + damay_cell.THERMAL
CAMPAIGN = f"""
{CELL}
[cells.B]
[live]
enabled = false
[sources.cycler]
plugin = "file"
path = "cycler.csv"
cell = "A"
[sources.logger]
plugin = "file"
path = "logger"
cell = "A"
[sources.counter]
plugin = "counter"
limit = "limit"
cell = "B"
[sinks.tally]
plugin = "tally"
[sinks.influx]
plugin = "influxdb"
bucket = "lab"
"""
NODES = ("hub", "archive", "source-cycler", "source-logger", "source-counter", "sink-tally", "sink-influx")
COUNTS_A_TURN = 100
PATIENCE_S = 900
"""On a busy machine, a start alone can take minutes."""


def set_limit(folder, rows):
    (folder / "next-limit").write_text(str(rows))
    (folder / "next-limit").replace(folder / "limit")


def hub_status(data_dir):
    with contextlib.suppress(HubAway), Link(HubAddress(data_dir), timeout_s=1) as link:
        return link.request("status")


def in_order_without_codes(rows):
    """A file source may store an open sensor's code as NaN."""
    columns = {name: np.where(np.isin(values, OPEN_CODES), np.nan, values) for name, values in rows.columns.items()}
    return Rows(rows.time_ns, columns)[np.argsort(rows.time_ns)]


class Lab:
    """A cycler's growing file, a logger's folder of files and a live instrument, which gain rows at each `feed`."""

    def __init__(self, folder, logs, influxd):
        self.folder, self.data, self.campaign = folder, folder / "data", folder / "campaign.toml"
        (folder / "logger").mkdir(parents=True)
        self.logs, self.influxd, self.process, self.nodes = logs, influxd, None, {}
        self.workers, self.backup = 1, folder.with_name("backup")
        self.ends = 0
        """How often it was run until done, and then went on."""
        self.write_campaign()
        self.written = {"cycler": [], "logger": []}
        self.feed()

    def write_campaign(self):
        head = f"{HEAD}workers = {self.workers}\n"
        self.campaign.write_text(f'{head}{CAMPAIGN}url = "{self.influxd.url}"\n{self.logs.corrections}')

    def feed(self):
        for source, pieces in self.logs.take().items():
            for rows in pieces:
                self._write(source, rows)
        self.expected = {f"A/{source}/": sum(map(len, pieces)) for source, pieces in self.written.items()}
        self.expected["B/counter/"] = COUNTS_A_TURN * self.logs.turn
        set_limit(self.folder, self.expected["B/counter/"])

    def _write(self, source, rows):
        scratch = damay_cell.write_csv(self.folder / "scratch", rows)
        header, lines = scratch.read_text().split("\n", 1)
        values = np.loadtxt(scratch, delimiter=",", skiprows=1)[:, 1:].T  # as they were rounded
        self.written[source].append(Rows(rows.time_ns, dict(zip(rows.columns, values, strict=True))))
        if source == "logger":
            scratch.replace(self.folder / "logger" / f"{rows.time_ns[0] // 10**9}.csv")
            return
        with (self.folder / "cycler.csv").open("a") as file:
            file.write(lines if file.tell() else f"{header}\n{lines}")

    def start(self):
        with (self.folder / "messages.txt").open("a") as messages:
            self.process = subprocess.Popen([*COMMAND, "run", self.campaign], stderr=messages)

    def kill_all(self):
        kill_tree(self.process)

    def reprocess(self):
        self.write_campaign()
        calorbus("reprocess", self.campaign, "--cell", "A", timeout=PATIENCE_S)

    def settle(self):
        """Wait until every node is up, and every row so far has reached the hub and the sink."""
        self.nodes = wait_for(self._settled_nodes, PATIENCE_S, "the campaign to settle")

    def _settled_nodes(self):
        assert self.process.poll() is None, (self.folder / "messages.txt").read_text()
        time.sleep(0.15)  # asking more often only takes time from the nodes
        status = hub_status(self.data)
        reports = status["nodes"] if status else {}
        names = [*NODES, *(name for name in reports if name.startswith("worker-"))]
        if len(names) == len(NODES) or not all(reports.get(name, {}).get("delivered") for name in names):
            return None
        assert not status["missing_rows"]
        cursors = reports["sink-tally"].get("cursors", {})
        for topic, rows in self.expected.items():
            assert status["heads"].get(topic, 0) <= rows, f"{topic} has rows twice, or rows that are not its own"
            if not status["heads"].get(topic) == cursors.get(topic) == rows:
                return None
        with contextlib.suppress(psutil.NoSuchProcess):
            nodes = {name: psutil.Process(reports[name]["pid"]) for name in names}
            are_ours = all(node.ppid() == self.process.pid for node in nodes.values())
            return are_ours and reports["archive"]["state"] == "running" and nodes

    def finish_and_check(self):
        """Returns how many values of each kind were compared with the truth."""
        while self.logs.turn < self.logs.turns:
            self.feed()
        self.kill_all()
        calorbus("run", self.campaign, "--until-done", timeout=PATIENCE_S)
        raw = {source: stored(self.data, "A", source) for source in self.written}
        assert_same(
            {source: in_order_without_codes(rows) for source, rows in raw.items()},
            {source: in_order_without_codes(Rows.concat(pieces)) for source, pieces in self.written.items()},
        )
        replayed = derive(CELL + self.logs.corrections, raw)
        replayed = {name: rows for name, rows in replayed.items() if len(rows) and name != EVENTS}
        results = {name: stored(self.data, "A", name) for name in replayed}
        assert_same(results, replayed)
        self._check_counter_and_sink()
        self._check_influxdb()
        return assert_true_withheld_or_flagged(results | {EVENTS: stored(self.data, "A", EVENTS)}, self.logs)

    def _check_counter_and_sink(self):
        numbers = np.arange(self.expected["B/counter/"])
        np.testing.assert_array_equal(stored(self.data, "B", "counter")["count_V"], numbers)
        np.testing.assert_array_equal(stored(self.data, "B", "running_sum")["sum_V"], numbers * (numbers + 1) / 2)
        with (
            Store(self.data) as store,
            contextlib.closing(sqlite3.connect(self.data / "sinks/tally/tally.sqlite")) as db,
        ):
            for stream in store.streams():
                times = [
                    t
                    for (t,) in db.execute("SELECT time_ns FROM rows WHERE topic = ? ORDER BY number", (stream.topic,))
                ]
                assert times == Rows.concat(store.scan([stream])).time_ns.tolist(), stream.topic
                assert store.archive.end_row(stream.topic) == len(times), stream.topic
            assert store.streams("B", "running_sum")[0].revision <= 1 + self.ends  # no fault costs a revision

    def _check_influxdb(self):
        """It has each result's present revision, row for row, and no other. It has every reading."""
        with Store(self.data) as store:
            streams = [stream for stream in store.streams() if not stream.cell.startswith("_")]
            results = {stream.name for stream in streams if stream.revision}
            held = self.influxd.series("SELECT * FROM /^[^.]+$/ WHERE revision != '' LIMIT 1")
            assert {series["name"] for series in held} <= results
            for stream in streams:
                where = f"cell = '{stream.cell}' AND part = '{stream.part}'"
                points = self.influxd.query(f'SELECT * FROM "{stream.name}" WHERE {where}')
                rows = Rows.concat(store.scan([stream]))
                if stream.revision:
                    assert {point["revision"] for point in points} <= {str(stream.revision)}, stream.topic
                    assert_stored(points, rows)
                elif not stream.part:  # files that are read again in another order can fill a second `rewind`
                    assert_stored({point.get("time_ns", point["time"]): point for point in points}.values(), rows)
