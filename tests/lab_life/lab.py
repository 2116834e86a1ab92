"""A campaign as a batch run, or with a real hub, file sources and worker, in the test's process."""

import contextlib
import re
import threading

import numpy as np

from calorbus.api import Rows
from calorbus.bus.link import Link
from calorbus.bus.store import Store, archive_in
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.node_specs import node_specs
from calorbus.runtime.monitoring.completion import all_produced
from calorbus.runtime.nodes.archiver import run_archiver
from calorbus.runtime.nodes.node import Node
from calorbus.runtime.nodes.source import run_source, stand_in_for_source
from calorbus.runtime.nodes.worker import run_worker
from calorbus.runtime.processing.in_memory import derive
from calorbus.runtime.supervision.batch import NeedsHub, run_batch
from calorbus.runtime.supervision.preflight import preflight
from calorbus.runtime.supervision.reprocess import next_revisions
from calorbus.runtime.supervision.supervisor import apply
from tests.support import damay_cell
from tests.support.hub import running_hub
from tests.support.only import only
from tests.support.processes import stored, wait_for

STEP_S, REST_S, LOAD_S = 12.0, 1800, 3528
CYCLE_ROWS, FIRST_ROW = round(2 * (REST_S + LOAD_S) / STEP_S), round(REST_S / STEP_S)
DISCHARGE_AH = 0.7 * 0.98
EXACT = damay_cell.truth(((0, REST_S), *damay_cell.cycle(1, REST_S) * 3), STEP_S)
LOGGED = damay_cell.logged(EXACT)
CYCLER = Rows(LOGGED.time_ns, current_A=LOGGED["current_A"], voltage_V=LOGGED["voltage_V"])
LOGGER = Rows(LOGGED.time_ns, surface_degC=LOGGED["surface_degC"])
PEAKS_DEGC = EXACT["surface_degC"][FIRST_ROW:].reshape(3, -1).max(axis=1)
CELL = damay_cell.CELL + damay_cell.THERMAL
FEW = only("cycles", "thermal_model", "heat", "diagnosis") + "\n"


def row_in(cycle, seconds):
    """The number of the row that lies this long after a cycle's discharge began."""
    return FIRST_ROW + (cycle - 1) * CYCLE_ROWS + round(seconds / STEP_S)


def changed(rows, field, where, value):
    """A copy with other values, or with other times if the field is `time_ns`."""
    columns = {name: column.copy() for name, column in {"time_ns": rows.time_ns, **rows.columns}.items()}
    columns[field][where] = value
    return Rows(columns.pop("time_ns"), columns)


def shifted(rows, seconds, since_row=0):
    return changed(rows, "time_ns", slice(since_row, None), rows.time_ns[since_row:] + round(seconds * 1e9))


def results(cycler=CYCLER, logger=LOGGER, more="", cell=CELL):
    return derive(cell + FEW + more, {"cycler": cycler, "logger": logger})


def warnings(events):
    """The message of each warning, by its code."""
    found = {}
    for level, code, message in zip(*(events.columns.get(n, ()) for n in ("level", "code", "message")), strict=True):
        if level != "info":
            found.setdefault(code, []).append(message)
    return found


def suggested(message, number=0):
    """A correction that a message gives, as a table of the campaign file."""
    keys = re.findall(r'\[\[corrections\]\] with ((?:\w+ = (?:"[^"]*"|[\w:+-]+(?:\.\d+)?)(?:, (?=\w+ =))?)+)', message)
    return "\n[[corrections]]\n" + re.sub(r", (?=\w+ =)", "\n", keys[number]) + "\n"


def assert_undisturbed(cycles, count=3, heat=True):
    """Whole cycles, with the simulated cell's true capacity, peak temperature and mean heat."""
    assert cycles["cycle"].tolist() == list(range(1, count + 1))
    assert set(cycles["protocol"]) == {"1C charge, 1C discharge"}
    np.testing.assert_allclose(cycles["discharge_Ah"], DISCHARGE_AH, rtol=0.004)
    if heat:
        np.testing.assert_allclose(cycles["peak_degC"], PEAKS_DEGC[:count], atol=0.05)
        true_W = EXACT["heat_W"][row_in(1, 0) : row_in(1, LOAD_S)].mean()
        np.testing.assert_allclose(cycles["discharge_heat_W"], true_W, rtol=0.04)


def source(name, path=None, cell="A", more=""):
    return f'\n[sources.{name}]\nplugin = "file"\npath = "{path or name + ".csv"}"\ncell = "{cell}"\n{more}\n'


class Lab:
    def __init__(self, folder):
        self.folder, self.path, self.data = folder, folder / "campaign.toml", folder / "data"

    def write(self, name, rows):
        """Write a file whole, or let it grow."""
        path, scratch = self.folder / name, self.folder / "scratch"
        path.parent.mkdir(exist_ok=True)
        text = damay_cell.write_csv(scratch, rows).read_bytes()
        with path.open("ab") as file:
            file.write(text[file.tell() :])

    def edit(self, text):
        self.path.write_text(text, encoding="utf-8")
        return Campaign(self.path)

    @contextlib.contextmanager
    def running(self, text, *, until_done=False, run_a_source=run_source, archives=False):
        campaign = self.edit(text)
        preflight(campaign, until_done=until_done)
        self.data.mkdir(exist_ok=True)
        apply(campaign)
        targets = {f"source-{name}": (run_a_source, name) for name in campaign.sources}
        targets |= {spec.name: (run_worker, *spec.arguments) for spec in node_specs(campaign) if spec.kind == "worker"}
        targets |= {"archive": (run_archiver,)} if archives else {}
        nodes = {name: Node(name, self.path, until_done=until_done) for name in targets}
        self._crashes = []

        def serve(name):
            try:
                with nodes[name].running():
                    targets[name][0](nodes[name], *targets[name][1:])
            except Exception as error:
                self._crashes.append(error)

        threads = [threading.Thread(target=serve, args=(name,)) for name in nodes]
        with running_hub(campaign.hub), Link(campaign.hub) as self._link:
            try:
                for thread in threads:
                    thread.start()
                yield campaign
            finally:
                for node in nodes.values():
                    node.stopping.set()
                for thread in threads:
                    thread.join()

    def wait_for(self, condition):
        def holds():
            assert not self._crashes
            return condition()

        return wait_for(holds, 60, condition)

    def report(self):
        return self._link.status()["nodes"].get("worker-1", {})

    def run(self, text):
        """As `run --until-done`: a batch run, unless `running` has left rows in the journal."""
        try:
            assert run_batch(self.edit(text))
        except NeedsHub:
            self.run_on_the_bus(text)

    def run_on_the_bus(self, text, run_a_source=run_source):
        """As `run --until-done` with a sink. Its rows stay in the journal."""

        def is_done():
            status = self._link.status()
            sources, workers = ([status["nodes"].get(s.name, {}) for s in specs if s.kind == k] for k in kinds)
            return all_produced(status, sources, workers) and workers

        with self.running(text, until_done=True, run_a_source=run_a_source) as campaign:
            specs, kinds = node_specs(campaign), ("source", "worker")
            for worker in self.wait_for(is_done):
                assert worker["state"] != "failed", worker["detail"]

    def reprocess(self, text):
        campaign = self.edit(text)
        for stream in next_revisions(campaign, list(campaign.cells)):
            archive_in(self.data).declare(stream)
        self.run_on_the_bus(text, stand_in_for_source)

    def rows(self, stream, cell="A"):
        return stored(self.data, cell, stream)

    def revisions(self, cell="A"):
        with Store(self.data) as store:
            return {
                stream.name: stream.revision for stream in store.streams(cell) if stream.revision and not stream.part
            }

    def recipe(self, stream, cell="A"):
        with Store(self.data) as store:
            return store.streams(cell, stream)[0].provenance["recipe"]
