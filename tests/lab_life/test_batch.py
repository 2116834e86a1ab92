"""A batch run gives what a supervised run gives, and leaves a folder that every command can go on with."""

import errno
import itertools
import os
import shutil
import threading
import tomllib
import tracemalloc

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from calorbus import analyze
from calorbus.api import Rows, UserError
from calorbus.bus import direct
from calorbus.bus.archive import Archive
from calorbus.bus.journal import Journal
from calorbus.bus.store import Store
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import SYSTEM
from calorbus.runtime.monitoring.status import campaign_status
from calorbus.runtime.processing import row_cache
from calorbus.runtime.supervision import batch
from calorbus.runtime.supervision.batch import NeedsHub, run_batch, suits_a_batch_run
from calorbus.runtime.supervision.notes import new_note, store_note
from calorbus.testing.cutting import difference
from tests.lab_life.lab import CELL, CYCLE_ROWS, CYCLER, FEW, LOGGED, LOGGER, Lab, changed, row_in, source
from tests.support import damay_cell
from tests.support.only import only
from tests.support.processes import background, calorbus, interrupt, refusal, stored, wait_for

ON_THE_BUS = "\n[hub]\n[live]\nenabled = false\n"
PAIR = CELL + FEW + source("cycler") + source("logger")
PLUGINS = """
from calorbus import api

class Fails(api.Processor):
    name, automatic = "fails", False
    inputs = ("voltage_V",)
    fields = (api.Field("copy_V"),)

    def process(self, rows):
        if (rows.time_ns >= 1_700_010_000 * 10**9).any():
            raise ValueError("too late")
        return api.Rows(rows.time_ns, copy_V=rows["voltage_V"])

class Counts(api.Sink):
    name = "counts"

    def write(self, stream, block):
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / "rows").open("a") as file:
            print(stream.topic, block.first_row, block.end_row, file=file)
"""


def contents(data_dir):
    """The cells' newest streams, each with its rows."""
    with Store(data_dir) as store:
        streams = [stream for stream in store.streams() if stream.cell != SYSTEM and stream.writer != "monitor"]
        return {s.topic: (s, Rows.concat(block.rows for block in store.blocks(s.topic))) for s in streams}


def assert_equal_folders(one, other):
    """The same streams, with the same provenance and the same rows to the last digit."""
    these, those = contents(one), contents(other)
    assert these.keys() == those.keys()
    for topic, (stream, rows) in these.items():
        assert stream == those[topic][0], topic
        assert not difference(rows, those[topic][1]), topic


def write_pair(lab, logger=LOGGER):
    lab.write("cycler.csv", CYCLER)
    lab.write("logger.csv", logger)


def in_folder(name, text):
    return f'[campaign]\ndata_dir = "{name}"\nplugins = ["own.py"]\n{text}'


@pytest.fixture
def lab(tmp_path):
    (tmp_path / "own.py").write_text(PLUGINS)
    return Lab(tmp_path)


@pytest.mark.slow
def test_batch_notebook_and_supervised_runs_give_equal_streams_and_provenance(lab, monkeypatch):
    lab.write("whole.csv", LOGGED)
    write_pair(lab)
    lab.write("stuck.csv", changed(LOGGER, "surface_degC", slice(row_in(2, 120), None), 41.9))
    parts = np.split(np.arange(len(LOGGED)), [row_in(2, 0), row_in(2, 0) + CYCLE_ROWS])
    lab.write("late.csv", LOGGED[np.concatenate([parts[0], parts[2], parts[1]])])
    files = {"one": ["whole"], "pair": ["cycler", "logger"], "stuck": ["cycler", "stuck"], "late": ["late"]}
    files["failing"] = ["whole"]
    study = {cell: [lab.folder / f"{name}.csv" for name in names] for cell, names in files.items()}
    few = tomllib.loads(FEW)["processors"]
    processors = dict.fromkeys(study, few) | {"one": {}, "failing": few | {"fails": {"enabled": True}}}
    keys = {"capacity_Ah": 0.7, "initial_soc": 1.0, "processors": processors, "plugins": [lab.folder / "own.py"]}
    with monkeypatch.context() as patch, threadpool_limits(2), pytest.raises(UserError, match="too late"):
        patch.delenv("OPENBLAS_NUM_THREADS")
        analyze(study, out=lab.folder / "notebook", progress=False, **keys)
    text = (lab.folder / "notebook/campaign.toml").read_text()

    told = []
    with pytest.raises(UserError, match=r"'fails' of cell failing is stuck: .*too late") as failure:
        run_batch(lab.edit(text.replace('data_dir = "data"', 'data_dir = "batch"')), watch=told.append)
    lab.edit(text.replace('data_dir = "data"', 'data_dir = "bus"\nworkers = 1') + ON_THE_BUS)
    said = refusal("run", lab.path, "--until-done")

    assert_equal_folders(lab.folder / "batch", lab.folder / "bus")
    assert_equal_folders(lab.folder / "batch", lab.folder / "notebook/data")
    rows_of = {(stream.cell, stream.name): rows for stream, rows in contents(lab.folder / "batch").values()}
    assert np.isnan(rows_of["stuck", "heat"]["heat_W"][row_in(2, 120) :]).all()
    np.testing.assert_array_equal(rows_of["late", "state"].time_ns, LOGGED.time_ns)
    assert len(rows_of["failing", "fails"]) == 10_000 // 12 and len(rows_of["failing", "cycles"]) == 3
    warnings = [f"Warning for {cell}: {warning}" for progress in told for cell, warning in progress.warnings]
    assert any("is stuck at 41.9" in warning for warning in warnings)
    assert all(line in said for line in [*warnings, str(failure.value)])


@pytest.mark.parametrize(
    ("more", "is_batch"),
    [
        ("", True),
        ("[live]\nenabled = false", True),
        ("[live]\nport = 8000", False),
        ("[hub]", False),
        ('[sinks.counts]\nplugin = "counts"', False),
        ('[alarms.disk]\nrule = "low_disk"', False),
        ("[processors.fails]", False),
        ('[sources.model]\nplugin = "simulated"\ninstrument = "cycler"\ncell = "A"', False),
    ],
)
def test_what_needs_the_bus_or_a_supervisor_gets_it(lab, more, is_batch):
    assert suits_a_batch_run(lab.edit(in_folder("data", PAIR + more))) == is_batch


@pytest.mark.slow
def test_a_stopped_run_resumes_and_then_takes_a_sink(lab):
    write_pair(lab)
    run_batch(lab.edit(in_folder("calm", PAIR)))
    campaign, stop, shares = lab.edit(in_folder("data", PAIR)), threading.Event(), []

    def stop_amid_the_cell(progress):
        shares.append(progress.share)
        if progress.share > 0.5:
            stop.set()

    assert not run_batch(campaign, stop=stop, watch=stop_amid_the_cell)
    assert shares == sorted(shares) and len(lab.rows("cycles")) < 3
    told = []
    assert run_batch(campaign, watch=told.append)
    assert_equal_folders(lab.data, lab.folder / "calm")
    assert (told[-1].share, told[-1].rows) == (1, sum(len(rows) for _, rows in contents(lab.data).values()))

    lab.edit(in_folder("data", PAIR + '[sinks.counts]\nplugin = "counts"\n[live]\nenabled = false'))
    calorbus("run", lab.path, "--until-done")
    assert_equal_folders(lab.data, lab.folder / "calm")
    assert "Replaying" not in (lab.data / "logs/worker-1.log").read_text()
    sent = dict.fromkeys(contents(lab.data), 0)
    for topic, first_row, end_row in map(str.split, (lab.data / "sinks/counts/rows").read_text().splitlines()):
        if topic in sent:
            sent[topic] += int(end_row) - int(first_row)
    assert sent == {topic: len(rows) for topic, (_, rows) in contents(lab.data).items()}


@pytest.mark.slow
@pytest.mark.parametrize("stride", [13, pytest.param(1, marks=pytest.mark.soak)])
def test_a_crash_before_any_write_loses_and_doubles_nothing(lab, monkeypatch, stride):
    write_pair(lab, changed(LOGGER, "surface_degC", [300, row_in(3, 100)], 900.0))
    text = CELL + only("thermal_model", "heat") + source("cycler") + source("logger")
    run_batch(lab.edit(in_folder("calm", text)))
    monkeypatch.setattr(direct, "_HELD_BYTES", 50_000)
    writes_left = [-1]

    def crashing(write):
        def wrapper(*arguments):
            writes_left[0] -= 1
            if writes_left[0] == 0:
                raise KeyboardInterrupt
            return write(*arguments)

        return wrapper

    for cls, name in ((Archive, "append"), (Archive, "declare"), (Journal, "append"), (Journal, "trim")):
        monkeypatch.setattr(cls, name, crashing(getattr(cls, name)))
    for writes in itertools.count(1, stride):
        shutil.rmtree(lab.data, ignore_errors=True)
        writes_left[0] = writes
        try:
            run_batch(lab.edit(in_folder("data", text)))
            break
        except KeyboardInterrupt:
            lab.run(in_folder("data", text))
        assert_equal_folders(lab.data, lab.folder / "calm")
    assert writes > 20


def test_a_note_and_the_status_work_during_a_batch_run(lab):
    write_pair(lab)
    campaign, statuses = lab.edit(PAIR), []

    def look_in(progress):
        if progress.share > 0.5 and not statuses:
            statuses.append(campaign_status(campaign))
            assert not store_note(campaign, new_note(campaign, "Door opened", "A"))

    run_batch(campaign, watch=look_in)
    assert [(node["name"], node["state"]) for node in statuses[0]["nodes"]] == [("batch", "running")]
    assert statuses[0]["problems"] == []
    assert "Door opened" in lab.rows("events")["message"]


def test_a_source_that_fails_ends_the_run_with_its_message_after_the_other_cells(lab):
    write_pair(lab)
    lab.write("bad.csv", CYCLER)
    campaign = lab.edit("[cells.B]\n" + source("bad", cell="B") + PAIR + source("more", "logger.csv", "B"))

    def take_the_file_away(_):
        (lab.folder / "bad.csv").unlink(missing_ok=True)

    with pytest.raises(UserError, match=r"bad\.csv: there is no such file"):
        run_batch(campaign, watch=take_the_file_away)
    assert len(lab.rows("cycles")) == 3


def test_a_full_disk_is_no_fault_of_a_plugin_and_the_run_resumes(lab, monkeypatch):
    write_pair(lab)
    append = Archive.append

    def fills_up(archive, block, most_values):
        if block.topic == "A/heat/":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        append(archive, block, most_values)

    with monkeypatch.context() as patch:
        patch.setattr(direct, "_HELD_BYTES", 50_000)
        patch.setattr(Archive, "append", fills_up)
        with pytest.raises(UserError, match="The disk is full"):
            run_batch(lab.edit(PAIR))
    lab.run(PAIR)
    assert len(lab.rows("heat")) == len(CYCLER) and not len(lab.rows("events", SYSTEM))


@pytest.mark.soak
@pytest.mark.parametrize("fault", ["torn", "moved away", "damaged inside"])
def test_each_streams_newest_file_has_a_second_copy(lab, fault):
    write_pair(lab)
    run_batch(lab.edit(in_folder("calm", PAIR)))
    run_batch(lab.edit(in_folder("data", PAIR)))
    for name in ("cycler",) if fault == "damaged inside" else ("cycler", "heat", "cycles"):
        newest = max(lab.data.glob(f"archive/A/{name}/*.parquet"))
        whole = newest.read_bytes()
        newest.write_bytes(whole[:500] + (bytes(500) + whole[1000:] if fault == "damaged inside" else b""))
        if fault == "moved away":
            newest.unlink()
    if fault == "damaged inside":  # which shows only once it is read
        shutil.rmtree(lab.data / "spools")
    calorbus("run", lab.path, "--until-done")
    for name in ("cycler", "heat", "cycles"):
        assert not difference(lab.rows(name), stored(lab.folder / "calm", "A", name))


def test_rows_that_only_the_journal_has_are_left_to_the_bus(lab):
    write_pair(lab)
    lab.run_on_the_bus(PAIR)
    with pytest.raises(NeedsHub, match="--until-done"):
        run_batch(Campaign(lab.path))


@pytest.mark.slow
def test_ten_times_the_rows_take_no_more_memory(lab, monkeypatch):
    for module, name in ((direct, "_HELD_BYTES"), (row_cache, "_RESULT_BYTES"), (row_cache, "_READING_BYTES")):
        monkeypatch.setattr(module, name, 1 << 18)  # so that the shorter file fills them too
    monkeypatch.setattr("calorbus.plugins.files.containers.text._PIECE_BYTES", 1 << 16)
    monkeypatch.setattr("calorbus.bus.archive._GROUP_VALUES", 10_000)
    monkeypatch.setattr(direct, "_MERGED_VALUES", 10_000)
    peaks_bytes = []
    for rows in (15_000, 150_000):
        seconds = np.arange(rows)
        lines = (f"{1_700_000_000 + s},{s // 3000 % 2 - 0.5},3.7\n" for s in seconds.tolist())
        (lab.folder / f"{rows}.csv").write_text("unix_time_s,current_A,voltage_V\n" + "".join(lines))
        campaign = lab.edit(in_folder(rows, CELL + only() + source("cycler", f"{rows}.csv")))
        tracemalloc.start()
        try:
            run_batch(campaign)
            peaks_bytes.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks_bytes[1] < 1.1 * peaks_bytes[0]


@pytest.mark.slow
def test_large_cells_get_a_process_each_with_the_same_results(lab, monkeypatch):
    write_pair(lab)
    cells = "workers = 2\n" + "".join(CELL.replace("cells.A", f"cells.{cell}") for cell in "AD") + FEW
    text = cells + source("a", "cycler.csv") + source("d", "cycler.csv", "D")
    text += source("logger").replace('"A"', '["A", "D"]')
    run_batch(lab.edit(in_folder("calm", text)))
    monkeypatch.setattr(batch, "_WORTH_A_PROCESS_BYTES", 1)
    told = []
    assert run_batch(lab.edit(in_folder("data", text)), processes=2, watch=told.append)
    assert told[-1].share == 1 and {"worker-1.sqlite", "worker-2.sqlite"} < set(os.listdir(lab.data / "spools"))  # noqa: PTH208
    assert_equal_folders(lab.data, lab.folder / "calm")


@pytest.mark.soak
@pytest.mark.parametrize("is_killed", [False, True])
def test_ctrl_c_or_a_kill_amid_two_processes_and_the_same_command_resumes(lab, is_killed):
    lab.write("log.csv", damay_cell.logged(damay_cell.repeated(150_000)))
    cells = "workers = 2\n" + "".join(CELL.replace("cells.A", f"cells.{cell}") for cell in "AD")
    text = cells + FEW + source("a", "log.csv") + source("d", "log.csv", "D")
    run_batch(lab.edit(in_folder("calm", text)))
    lab.edit(in_folder("data", text))
    with background("run", lab.path, "--until-done", log=lab.folder / "log") as process:
        wait_for(lambda: any(lab.data.glob("archive/*/state/*.parquet")))
        if not is_killed:
            interrupt(process)
            assert process.wait(60) == 130 and "Stopped" in (lab.folder / "log").read_text()
    calorbus("run", lab.path, "--until-done")
    assert_equal_folders(lab.data, lab.folder / "calm")
