"""Whatever decides a result is stored with it, so that no result outlives its reasons."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import calorbus
from calorbus import api
from calorbus.bus.direct import MemoryStore
from calorbus.bus.history import declared_again
from calorbus.bus.store import Store, archive_in
from calorbus.cli import load_commands
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.processing import patience
from calorbus.runtime.processing.in_memory import results_of, run_in_memory
from calorbus.runtime.processing.provenance import plan_with_revisions
from calorbus.runtime.supervision.batch import run_batch
from calorbus.testing import Bench
from tests.lab_life.lab import CELL, CYCLER, FEW, LOGGER, assert_undisturbed, changed, row_in, source
from tests.lab_life.test_growing_files import CAMPAIGN, assert_as_a_fresh_run, shared_rows

AMID_A_DISCHARGE = row_in(2, 2000)
SPECIFIC = """
from calorbus import api
from operator import attrgetter

mass_of = attrgetter("cell.mass_g")

class Specific(api.Processor):
    name = "specific"
    inputs = ("current_A",)
    fields = (api.Field("current_A_per_g"), {field})
    {keys}

    def process(self, rows):
        return api.Rows(rows.time_ns, current_A_per_g=rows["current_A"] / mass_of(self))
"""


def _campaign_text(folder, cell, keys="", field=""):
    plugin = folder / f"specific_{len(list(folder.iterdir()))}.py"
    plugin.write_text(SPECIFIC.format(keys=keys, field=field))
    return f'[campaign]\nplugins = ["{plugin.name}"]\n' + CELL + cell


@pytest.mark.parametrize(
    ("keys", "cell", "field", "revision"),
    [
        ("", "mass_g = 46\n", "", 2),
        ("", "mass_g = 45\narea_m2 = 0.004\n", "", 2),
        ('cell_keys = ("mass_g",)', "mass_g = 46\n", "", 2),
        ('cell_keys = ("mass_g",)', "mass_g = 45\narea_m2 = 0.004\n", "", 1),
        ("", "mass_g = 45\n", 'api.Field("voltage_V_per_g")', 2),
    ],
)
def test_a_result_is_renewed_by_any_key_it_may_read_and_by_a_new_field(tmp_path, keys, cell, field, revision):
    stored = Bench(_campaign_text(tmp_path, "mass_g = 45\n", keys), {"cycler": CYCLER}, tmp_path).streams.values()
    edited = Campaign(tmp_path / "campaign.toml", _campaign_text(tmp_path, cell, keys, field) + source("cycler"))
    _, streams = plan_with_revisions(edited, "A", list(stored))
    assert (streams["specific"].revision, streams["state"].revision) == (revision, 1)


def test_reading_a_key_that_is_not_declared_is_an_error(tmp_path):
    bench = Bench(_campaign_text(tmp_path, "mass_g = 45\n", "cell_keys = ()"), {"cycler": CYCLER}, tmp_path)
    with pytest.raises(AttributeError, match='add "mass_g" to the processor\'s cell_keys'):
        bench.add("cycler", CYCLER)
        bench.finish()


def test_every_built_in_processor_declares_keys_that_exist():
    for cls in Bench(CELL, {"cycler": CYCLER}).campaign.registry.classes["processor"].values():
        if cls.__module__.startswith("calorbus."):
            assert set(vars(cls)["cell_keys"]) <= api.Cell.model_fields.keys(), cls.name


def in_one_process(lab, text=CAMPAIGN):
    run_batch(lab.edit(text))


def on_the_bus(lab, text=CAMPAIGN):
    lab.run(text)


def write(lab, rows, logger=LOGGER):
    lab.write("cycler.csv", CYCLER[:rows])
    lab.write("logger.csv", logger[:rows])


def keep_only_the_archive(lab):
    for path in lab.data.iterdir():
        if path.name != "archive":
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def delete_the_workers_spool(lab):
    for path in lab.data.glob("spools/worker-*"):
        path.unlink()


def damage_the_workers_spool(lab):
    (lab.data / "spools/worker-1.sqlite").write_bytes(b"not a database" * 1000)


def as_an_earlier_release_left_it(lab):
    """It recorded no assumptions."""
    archive = archive_in(lab.data)
    for stream in archive.streams():
        archive.declare(replace(stream, provenance={k: v for k, v in stream.provenance.items() if k != "assumed"}))
    keep_only_the_archive(lab)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lose", "run"),
    [
        (keep_only_the_archive, in_one_process),
        (as_an_earlier_release_left_it, in_one_process),
        (damage_the_workers_spool, on_the_bus),
    ],
)
def test_an_unfinished_cycle_is_completed_without_any_checkpoint(lab, lose, run):
    logger = changed(LOGGER, "surface_degC", [300, row_in(3, 100)], 5000.0)  # an event on each side of the end
    write(lab, AMID_A_DISCHARGE, logger)
    in_one_process(lab)
    assert lab.rows("cycles")["protocol"][-1] == "unfinished"
    assumed = calorbus.open_campaign(lab.path).provenance("A", "state")["assumed"]
    assert assumed == {"ended": {"A/cycler/": AMID_A_DISCHARGE}}
    lose(lab)
    write(lab, None, logger)
    run(lab)
    assert_undisturbed(lab.rows("cycles"))
    assert_as_a_fresh_run(lab)


def test_lost_checkpoints_alone_cost_no_revision(lab):
    write(lab, AMID_A_DISCHARGE)
    in_one_process(lab)
    keep_only_the_archive(lab)
    in_one_process(lab)
    assert set(lab.revisions().values()) == {1}
    assert_as_a_fresh_run(lab)


def test_results_whose_readings_a_backup_lacks_are_computed_again():
    bench = Bench(CELL + FEW, {"cycler": CYCLER})
    store, topic = MemoryStore(), bench.streams["cycler"].topic
    store.declare(bench.streams["cycler"])
    store.commit([api.Block(topic, 0, CYCLER[:600])])
    run_in_memory(bench.campaign, "A", store, only=["state"])
    store.blocks[topic], store.heads[topic] = [], 0
    readings = CYCLER[np.r_[:500, 700:1000]]  # the instrument went on while the backup was restored
    store.commit([api.Block(topic, 0, readings)])
    state = results_of(run_in_memory(bench.campaign, "A", store, only=["state"]), store)["state"]
    assert len(state) > 700 and state.time_ns.tolist() == readings.time_ns[: len(state)].tolist()


@pytest.mark.slow
def test_a_silent_loggers_late_rows_count_without_any_checkpoint(lab, monkeypatch):
    monkeypatch.setattr(patience, "QUIET_S", 0.2)
    lab.write("cycler.csv", CYCLER)
    lab.write("logger.csv", LOGGER[: row_in(2, 600)])
    with lab.running(CAMPAIGN):
        lab.wait_for(lambda: len(lab.rows("cycles")) == 2)
    assert np.isnan(lab.rows("cycles")["discharge_heat_W"][1])
    delete_the_workers_spool(lab)
    write(lab, None)
    on_the_bus(lab)
    assert_undisturbed(lab.rows("cycles"))
    assert_as_a_fresh_run(lab)


def test_a_worker_that_comes_back_with_an_old_spool_takes_no_assumption_back():
    old = api.Stream("A", "state", (), "state", revision=1, provenance={"assumed": {"silent": {"A/heat/": [5, 1]}}})
    assumed = {"ended": {"A/cycler/": 9}, "silent": {"A/heat/": [7, 1]}}
    assert declared_again(old, replace(old, provenance={"assumed": assumed}), 9).provenance["assumed"] == assumed


def test_rows_that_could_not_be_read_once_are_asked_for_again(monkeypatch):
    """No new row comes to wake a processor that has found nothing."""
    bench = Bench(CELL + FEW, {"cycler": CYCLER})
    store = MemoryStore()
    store.declare(bench.streams["cycler"])
    store.commit([api.Block("A/cycler/", 0, CYCLER)])
    first = run_in_memory(bench.campaign, "A", store, only=["state"])
    first.save()
    with monkeypatch.context() as away:
        away.setattr(store, "fetch", lambda *_, **__: [])
        again = run_in_memory(bench.campaign, "A", store, only=["state", "cycles"])
    assert not store.heads["A/cycles/"]
    while again.turn(patience.Supply.COMING).has_backlog:
        pass
    assert store.heads["A/cycles/"] == 2


def command(*arguments):
    return CliRunner().invoke(load_commands(), list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.slow
def test_a_result_whose_processor_has_gone_off_is_withdrawn_until_it_comes_back(lab):
    write(lab, None, changed(LOGGER, "surface_degC", 300, 5000.0))
    in_one_process(lab)
    heat_W = lab.rows("heat")["heat_W"]
    left_out = '[[corrections]]\nsource = "logger"\nleave_out = true\n'
    lab.edit(CAMPAIGN + left_out)
    command("reprocess", lab.path)
    results = calorbus.open_campaign(lab.path)
    assert not {"heat", "thermal_model"} & set(results.streams("A"))
    with pytest.raises(api.UserError, match=r"'heat' of cell 'A' is withdrawn.*revision=1"):
        command("export", lab.path, "A", "heat")
    assert results.revisions("A", "heat") == [1]
    np.testing.assert_array_equal(results.table("A", "heat", revision=1)["heat_W"], heat_W)
    assert json.loads((lab.data / "archive/A/heat@2/_stream.json").read_text())["version"] == 2
    assert_as_a_fresh_run(lab, CELL + FEW + left_out)

    in_one_process(lab, CAMPAIGN + left_out)
    command("prune", lab.path)
    in_one_process(lab)
    assert lab.revisions()["heat"] == 3
    assert_as_a_fresh_run(lab)


def test_only_entries_that_an_earlier_release_would_misread_have_a_higher_format(lab):
    for rows in (500, 800):
        write(lab, rows)
        in_one_process(lab)
    entries = [json.loads(path.read_text()) for path in lab.data.glob("archive/*/*/_stream.json")]
    assert {(entry["version"], "shares" in entry["stream"]["provenance"]) for entry in entries} == {
        (1, False),
        (2, True),
    }


NIGHTS = [row_in(cycle, 3300) for cycle in (2, 3)]
FREEZE_ROWS = 100


def frozen_each_night():
    logger = LOGGER
    for row in NIGHTS:
        logger = changed(logger, "surface_degC", slice(row, row + FREEZE_ROWS), LOGGER["surface_degC"][row])
    return logger


@pytest.mark.soak
def test_a_stuck_episode_is_computed_again_from_shortly_before_it(lab):
    logger = frozen_each_night()

    def feed(rows):
        write(lab, rows, logger)
        newest_ns = dict.fromkeys(("A/cycler/", "A/logger/"), int(CYCLER.time_ns[rows - 1]))
        lab.wait_for(lambda: lab.report().get("seen_ns") == newest_ns)

    write(lab, 10)
    with lab.running(CAMPAIGN, archives=True):
        for revision, row in enumerate(NIGHTS, 2):
            for rows in (row - 300, row + 5, row + 2 * FREEZE_ROWS):  # the second is an hour after the first
                feed(rows)
            lab.wait_for(lambda revision=revision: lab.revisions()["heat"] == revision)
            assert row - 400 < shared_rows(lab, "heat") < row
    assert lab.revisions()["state"] == 1
    write(lab, None, logger)
    on_the_bus(lab)
    assert_as_a_fresh_run(lab)


@pytest.mark.slow
def test_a_stuck_episode_in_a_file_that_has_grown_shares_the_rows_before_it(lab):
    logger = frozen_each_night()
    ends = [NIGHTS[0] - 200, NIGHTS[1] - 200, NIGHTS[1] + 5, None]
    for rows, least_shared in zip(ends, [0, ends[0] - 100, ends[1] - 100, ends[1] - 100], strict=True):
        write(lab, rows, logger)
        in_one_process(lab)
        assert shared_rows(lab, "heat") >= least_shared
        assert_as_a_fresh_run(lab)
    with Store(lab.data) as store:
        (heat,) = store.streams("A", "heat")
    assert heat.provenance["recipe"]["found"]["A/logger/"]["stuck"] == {"surface_degC": NIGHTS}
