"""`event(..., once=KEY)` gives one event, whatever restarts."""

import threading

from calorbus.runtime.nodes.node import Node
from calorbus.runtime.nodes.source import run_source
from tests.support.hub import running_hub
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
