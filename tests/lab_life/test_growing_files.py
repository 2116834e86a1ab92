"""`run --until-done` again and again on files that grow, and `prune` afterwards."""

import numpy as np
import pytest
from typer.testing import CliRunner

from calorbus.api import UserError
from calorbus.bus.link import Link
from calorbus.bus.store import Store, archive_in
from calorbus.bus.time_spans import blocks_within
from calorbus.cli import load_commands
from calorbus.runtime.nodes.archiver import Archiver
from calorbus.runtime.nodes.node import Node, holding
from calorbus.runtime.processing.in_memory import derive
from tests.lab_life.lab import CELL, CYCLER, FEW, LOGGER, changed, row_in, source
from tests.support import damay_cell
from tests.support.hub import fetch_all, running_hub
from tests.support.processes import background, calorbus, wait_for

SOURCES = source("cycler") + source("logger")
CAMPAIGN = CELL + FEW + SOURCES
ALL = len(CYCLER)


def run(lab, cycler_rows, logger_rows, text=CAMPAIGN, logger=LOGGER, *, on_the_bus=False):
    lab.write("cycler.csv", CYCLER[:cycler_rows])
    lab.write("logger.csv", logger[:logger_rows])
    if not on_the_bus:
        lab.run(text)
        return
    lab.run_on_the_bus(text)
    node = Node("archive", lab.path)
    with running_hub(node.campaign.hub), Link(node.campaign.hub) as link:
        Archiver(node, link).finish()


def assert_as_a_fresh_run(lab, text=CELL + FEW):
    fresh = derive(text, {name: lab.rows(name) for name in ("cycler", "logger")})
    for name in lab.revisions():
        rows = lab.rows(name)
        np.testing.assert_array_equal(rows.time_ns, fresh[name].time_ns, name)
        for field in rows.columns:
            np.testing.assert_array_equal(rows[field], fresh[name][field], f"{name}.{field}")
    with Store(lab.data) as store:
        parts = [part for part in store.streams("A", "events") if part.revision]
        told = [message for rows in store.scan(parts) for message in rows["message"]]
    assert sorted(told) == sorted(fresh["events"].columns.get("message", ()))


def shared_rows(lab, name):
    with Store(lab.data) as store:
        return store.streams("A", name)[0].provenance.get("shares", {}).get("rows", 0)


def prune(lab, *options):
    return CliRunner().invoke(load_commands(), ["prune", str(lab.path), *options], catch_exceptions=False)


@pytest.mark.slow
def test_only_the_new_rows_are_computed_and_stored_and_prune_keeps_what_is_shared(lab):
    logger = changed(LOGGER, "surface_degC", [300, row_in(3, 100)], 900.0)  # an event on each side of the first end
    first, second = row_in(2, 1000), row_in(3, 500)
    run(lab, first, first, logger=logger)
    earlier = lab.rows("heat")
    run(lab, second, second, logger=logger, on_the_bus=True)  # each kind of run goes on from the other
    assert first - 50 < shared_rows(lab, "heat") < first
    assert_as_a_fresh_run(lab)
    with Store(lab.data) as store:
        topic = store.streams("A", "heat")[0].topic
        own_files = sorted(store.archive.topic_folder(topic).glob("*.parquet"))
        assert int(own_files[0].name.split("-")[0]) == shared_rows(lab, "heat")
        np.testing.assert_array_equal(next(store.blocks("A/heat/")).rows["heat_W"], earlier["heat_W"])
        span_ns = (int(LOGGER.time_ns[first]), 2**62)
        late_ns = np.concatenate([rows.time_ns for rows in blocks_within(store, topic, [span_ns])])
        assert late_ns.tolist() == LOGGER.time_ns[shared_rows(lab, "heat") : second].tolist()
    address = lab.edit(CAMPAIGN).hub
    with running_hub(address):  # as a sink gets it
        np.testing.assert_array_equal(fetch_all(address, topic)["heat_W"], lab.rows("heat")["heat_W"])

    raw = {path: path.read_bytes() for name in ("cycler", "logger") for path in lab.data.glob(f"archive/A/{name}/*")}
    assert "A/heat, revision 1" in prune(lab, "--dry-run").stdout and (lab.data / "archive/A/heat").exists()
    with holding(lab.data, "hub", 1, ""), pytest.raises(UserError, match="is in use"):
        prune(lab)
    prune(lab)
    assert raw and raw == {path: path.read_bytes() for path in raw}
    assert_as_a_fresh_run(lab)

    run(lab, ALL, ALL, logger=logger)
    assert shared_rows(lab, "heat") > second - 50
    assert "A/heat/" not in {stream.topic for stream in archive_in(lab.data).streams()}
    assert_as_a_fresh_run(lab)


def test_a_changed_setting_shares_nothing_with_the_results_before_it(lab):
    run(lab, 1500, 1500)
    run(lab, 2000, 2000, CAMPAIGN.replace("50.1", "60.2"))
    assert not shared_rows(lab, "heat")
    assert_as_a_fresh_run(lab, (CELL + FEW).replace("50.1", "60.2"))


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(4))
def test_any_growth_of_two_files_gives_a_fresh_runs_results_with_every_processor(lab, seed):
    random = np.random.default_rng(seed)
    cell = (CELL if seed % 2 else damay_cell.CELL) + damay_cell.write_ocv(lab.folder).replace(
        "ocv.csv", str(lab.folder / "ocv.csv")
    )
    lengths = random.integers(100, 1500, 2)
    for _ in range(4):
        run(lab, *lengths, cell + SOURCES)
        assert_as_a_fresh_run(lab, cell)
        lengths += random.integers(1, 900, 2) * random.permutation([1, random.integers(2)])
        if random.integers(3) == 0:
            prune(lab)
    assert shared_rows(lab, "state") or shared_rows(lab, "heat")


@pytest.mark.soak
def test_kill_9_while_a_grown_file_is_taken_up_loses_and_doubles_nothing(lab):
    lab.edit(CAMPAIGN)
    # Each run is killed as soon as this file of its new revision is there.
    for rows, sign in [(1200, None), (1700, "state@2/_stream.json"), (2200, "heat@3/*.parquet")]:
        lab.write("cycler.csv", CYCLER[:rows])
        lab.write("logger.csv", LOGGER[:rows])
        if sign:
            with background("run", lab.path, "--until-done", log=lab.folder / "log"):
                wait_for(lambda sign=sign: any(lab.data.glob(f"archive/A/{sign}")))
        calorbus("run", lab.path, "--until-done")
        assert_as_a_fresh_run(lab)
    assert shared_rows(lab, "heat") > 1650
