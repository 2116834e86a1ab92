"""Copies, full disks, read-only folders and torn archives, through the commands that a user runs."""

import contextlib
import ctypes
import json
import os
import resource
import shutil
import signal
import sqlite3

import numpy as np
import pytest

from calorbus.api import Rows
from tests.support import damay_cell as cell
from tests.support.cutting import assert_same
from tests.support.processes import background, calorbus, free_port, refusal, stored, wait_for

CAMPAIGN = (
    cell.CELL
    + cell.THERMAL
    + '[live]\nenabled = false\n[sources.cycler]\nplugin = "file"\npath = "cycler.csv"\ncell = "A"\n'
)
STREAMS = ("cycler", "state", "heat", "cycles")
_PR_CAPBSET_DROP, _CAP_DAC_OVERRIDE = 24, 1


def write_campaign(folder, text=CAMPAIGN, rows=None):
    folder.mkdir(exist_ok=True)
    cell.write_csv(folder / "cycler.csv", cell.logged(cell.truth(step_s=2.0)) if rows is None else rows)
    (folder / "campaign.toml").write_text(text)
    return folder / "campaign.toml"


def results(campaign):
    return {name: stored(campaign.parent / "data", "A", name) for name in STREAMS}


def status(campaign, **options):
    return json.loads(calorbus("status", campaign, "--json", check=False, **options).stdout)


def finding(campaign, code):
    return wait_for(lambda: [each["message"] for each in status(campaign)["findings"] if each["code"] == code])[0]


def codes(campaign, of_cell):
    return stored(campaign.parent / "data", of_cell, "events").columns.get("code", np.array([])).tolist()


def stored_bytes(files, query):
    total = 0
    for path in files:
        with contextlib.closing(sqlite3.connect(path)) as db:
            total += sum(len(value) for (value,) in db.execute(query))
    return total


def obey_permissions():
    """For a child process: root may write anywhere, unless it gives that up."""
    if os.geteuid() == 0:
        assert ctypes.CDLL(None).prctl(_PR_CAPBSET_DROP, _CAP_DAC_OVERRIDE, 0, 0, 0) == 0


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    campaign = write_campaign(tmp_path_factory.mktemp("finished"), CAMPAIGN + "[hub]\n")
    calorbus("run", campaign, "--until-done")
    return campaign


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished.parent, tmp_path / "Kopie für später") / finished.name


@pytest.mark.soak
def test_a_finished_streams_rows_leave_the_journal_and_the_spools(finished):
    row_bytes = sum(rows.nbytes for rows in results(finished).values())
    files = list(finished.parent.rglob("*.sqlite*"))
    assert row_bytes > 1_300_000
    assert stored_bytes(files, "SELECT payload FROM blocks") < 100_000
    # Checkpoints stay, and a nearly empty file takes 100 kB.
    assert sum(path.stat().st_size for path in files) - stored_bytes(files, "SELECT value FROM notes") < 750_000


@pytest.mark.soak
def test_a_finished_campaign_opens_from_a_read_only_folder(finished, copy):
    for path in (*copy.parent.rglob("*"), copy.parent):
        path.chmod(path.stat().st_mode & ~0o222)
    exported = calorbus("export", copy, "A", "heat", preexec_fn=obey_permissions)
    assert exported.stdout.count("\n") == 1 + len(results(finished)["heat"]) and not exported.stderr
    assert status(copy, preexec_fn=obey_permissions)["problems"] == ["The campaign is not running."]
    assert "cannot be written" in refusal("run", copy, preexec_fn=obey_permissions)


def test_a_start_on_a_full_disk_gives_a_message(tmp_path):
    def fill_the_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))

    (tmp_path / "campaign.toml").write_text("[cells.A]")
    assert "The disk is full" in refusal("run", tmp_path / "campaign.toml", preexec_fn=fill_the_disk)


@pytest.mark.soak
@pytest.mark.parametrize("fault", ["newest file torn", "newest file moved away", "archive alone"])
def test_a_finished_campaign_is_whole_again_after(finished, copy, fault):
    data = copy.parent / "data"
    for name in ("cycler", "heat"):
        newest = max((data / "archive" / "A" / name).glob("*.parquet"))
        if fault == "newest file torn":
            newest.write_bytes(newest.read_bytes()[:5000])
        elif fault == "newest file moved away":
            newest.unlink()
    if fault == "archive alone":
        shutil.rmtree(data / "spools")
        (data / "journal.sqlite").unlink(missing_ok=True)
    calorbus("run", copy, "--until-done")
    assert_same(results(copy), results(finished))
    assert status(copy)["problems"] == ["The campaign is not running."]


@pytest.mark.soak
def test_a_copy_that_starts_while_the_original_runs_keeps_to_itself(tmp_path):
    rows = cell.logged(cell.truth(step_s=2.0))
    original, copy = write_campaign(tmp_path / "original", rows=rows[:1000]), tmp_path / "copy" / "campaign.toml"
    with background("run", original, log=tmp_path / "log"):
        wait_for(lambda: len(results(original)["heat"]))
        shutil.copytree(original.parent, copy.parent)
        assert not status(copy)["running"]
        write_campaign(copy.parent, CAMPAIGN.replace("61.9", "40.0"), rows)
        calorbus("run", copy, "--until-done")
        assert len(results(copy)["cycler"]) == len(rows) and len(results(original)["cycler"]) == 1000
        assert not list((original.parent / "data" / "archive" / "A").glob("*@2"))
        assert status(original)["verdict"] == "ok"


@pytest.mark.soak
def test_a_second_campaign_on_the_same_address_writes_nothing_into_the_first(tmp_path):
    text, rows = f'[hub]\naddress = "tcp://127.0.0.1:{free_port()}"\n{CAMPAIGN}', cell.logged(cell.truth(step_s=2.0))
    first, second = write_campaign(tmp_path / "first", text, rows[:1000]), write_campaign(tmp_path / "second", text)
    guest = write_campaign(tmp_path / "guest", text)
    with background("run", first, log=tmp_path / "log"):
        wait_for(lambda: len(results(first)["heat"]))
        for _ in range(3):
            assert "cannot listen" in refusal("run", second)
        assert not status(second)["running"]
        assert "'source-cycler' is running already" in refusal("node", guest, "source-cycler")
        assert len(results(first)["cycler"]) == 1000


@pytest.mark.soak
def test_a_run_tells_of_a_silent_logger_an_edit_and_a_folder_that_has_gone(tmp_path):
    rows = cell.logged(cell.truth(cell.ONE_CYCLE * 2, step_s=5.0))
    text = CAMPAIGN + '[sources.logger]\nplugin = "file"\npath = "logs"\ncell = "A"\n'
    logger = Rows(rows.time_ns, surface_degC=rows.columns.pop("surface_degC"))
    campaign, logs = write_campaign(tmp_path, text, rows), tmp_path / "logs"
    logs.mkdir()
    cell.write_csv(logs / "1.csv", logger[:3000])
    with background("run", campaign, log=tmp_path / "log") as run:
        assert "'logger' of cell A is 9 h behind 'cycler'" in finding(campaign, "source_behind")
        assert "'heat'" in finding(campaign, "results_stopped")
        wait_for(lambda: {"source_behind", "results_stopped"} <= set(codes(campaign, "A")))
        cell.write_csv(logs / "2.csv", logger[3000:])
        wait_for(lambda: status(campaign)["verdict"] == "ok" and "source_behind_over" in codes(campaign, "A"))

        campaign.write_text(f"{text}[cells.B]\n")
        assert "[cells] is not in force" in finding(campaign, "campaign_edited")
        wait_for(lambda: "campaign_edited" in codes(campaign, "_system"))
        campaign.write_text(text)

        logs.rename(tmp_path / "elsewhere")
        assert "logs has gone" in finding(campaign, "node_fault")
        run.send_signal(signal.SIGINT)
        assert run.wait(120) == 0
    (tmp_path / "elsewhere").rename(logs)
    with background("run", campaign, log=tmp_path / "log"):
        wait_for(lambda: "plugin_works" in codes(campaign, "A") and status(campaign)["verdict"] == "ok")


@pytest.mark.soak
def test_a_run_on_an_archive_with_an_older_file_torn_keeps_saying_so(tmp_path):
    rows = cell.logged(cell.truth(step_s=2.0))
    for length in (9000, len(rows)):
        campaign = write_campaign(tmp_path, rows=rows[:length])
        calorbus("run", campaign, "--until-done")
    older = min((tmp_path / "data" / "archive" / "A" / "cycler").glob("*.parquet"))
    backup = older.read_bytes()
    older.write_bytes(backup[:5000])
    with background("run", campaign, log=tmp_path / "log"):
        wait_for(lambda: "archive_hole" in codes(campaign, "A"))
        assert "9,000 rows of 'cycler'" in finding(campaign, "archive_hole")
        assert "9,000 rows of 'cycler'" in calorbus("export", campaign, "A", "cycles").stderr
        assert "9,000 rows of 'cycler'" in calorbus("reprocess", campaign).stderr
        older.write_bytes(backup)
        wait_for(lambda: status(campaign)["verdict"] == "ok")
    assert len(results(campaign)["cycler"]) == len(rows)


@pytest.mark.soak
def test_status_shows_a_stuck_sensor_for_as_long_as_it_is_stuck(tmp_path):
    rows = cell.logged(cell.truth(cell.ONE_CYCLE * 3, step_s=5.0))
    rows["surface_degC"][2000:9000] = rows["surface_degC"][2000]
    campaign = write_campaign(tmp_path, rows=rows[:8000])
    with background("run", campaign, log=tmp_path / "log"):
        wait_for(lambda: len(results(campaign)["state"]) > 7900)  # the event is 8 h old by then
        assert "surface_degC from 'cycler' is stuck" in finding(campaign, "doubtful_results")
        write_campaign(tmp_path, rows=rows)
        wait_for(lambda: status(campaign)["verdict"] == "ok")
