"""`event(..., once=KEY)` gives one event, whatever restarts."""

import threading

import numpy as np

from calorbus.api import Field, Processor, Rows
from calorbus.runtime.campaign.campaign import Configured
from calorbus.runtime.nodes.node import Node
from calorbus.runtime.nodes.source import run_source
from calorbus.runtime.processing.in_memory import Bench
from tests.support.hub import running_hub
from tests.support.only import only
from tests.support.processes import stored, wait_for

SOURCE = """
from calorbus import api

class Grumbler(api.Source):
    name = "grumbler"
    fields = (api.Field("n_V"),)

    class Settings(api.Settings):
        cell: str

    def read(self):
        self.event("warning", "The battery is low.", code="low", once="low")
        self.event("info", "Read.", code="read")
        if not hasattr(Grumbler, "has_failed"):
            Grumbler.has_failed = True
            raise api.RetryLater("Busy.", after_s=0.01)
        self.finished = True
        return []
"""
CAMPAIGN = '[campaign]\nplugins = ["grumbler.py"]\n[cells.A1]\n[sources.probe]\nplugin = "grumbler"\ncell = "A1"\n'


def run_to_its_end(path):
    node = Node("source-probe", path)
    thread = threading.Thread(target=run_source, args=(node, "probe"))
    thread.start()
    try:
        wait_for(lambda: node._report["state"] == "done")
    finally:
        node.stopping.set()
        thread.join()
        node.publisher.close(60)


def test_a_source_says_it_once_across_a_fault_and_a_restart(tmp_path):
    (tmp_path / "grumbler.py").write_text(SOURCE)
    (path := tmp_path / "campaign.toml").write_text(CAMPAIGN)
    with running_hub(Node("hub", path).campaign.hub):
        run_to_its_end(path)
        run_to_its_end(path)
    codes = stored(tmp_path / "data", "A1", "events")["code"].tolist()
    assert (codes.count("low"), codes.count("read")) == (1, 3)


class Fusser(Processor):
    name = "fusser"
    inputs = ("load_N",)
    fields = (Field("copy_V"),)

    def process(self, rows):
        for time_ns, load_N in zip(rows.time_ns, rows["load_N"], strict=True):
            if load_N > 4:
                self.event("warning", f"{load_N:.0f} N is high.", time_ns=time_ns, code="high", once="high")
            if load_N < 2:
                self.said_once.pop("high", None)


def test_a_processor_says_it_once_across_restarts_until_it_removes_the_key():
    rows = Rows(np.arange(6) * 10**9, load_N=[3.0, 4.6, 4.7, 1.9, 4.8, 4.9])
    bench = Bench("[cells.A]" + only(), {"cycler": rows}, processor=Configured(Fusser, Fusser.Settings()))
    for row in range(len(rows)):
        bench.add("cycler", rows[row : row + 1])
        bench.restart()
    events = bench.finish()["events"]
    assert (events[events["code"] == "high"].time_ns // 10**9).tolist() == [1, 4]
