"""What needs only the cycler goes on without a silent sensor, and is made complete when its rows come."""

import numpy as np
import pytest

from calorbus.runtime.monitoring.status import campaign_status
from calorbus.runtime.processing import patience
from calorbus.testing import derive
from tests.lab_life.lab import CELL, CYCLER, FEW, LOGGER, assert_undisturbed, changed, results, row_in, source, warnings
from tests.support import damay_cell
from tests.support.cutting import assert_same
from tests.support.only import only

SOURCES = source("cycler") + source("logger")
SILENT_FROM = row_in(2, 600)


@pytest.fixture(autouse=True)
def _little_patience(monkeypatch):
    monkeypatch.setattr(patience, "QUIET_S", 0.5)


def assert_as_a_replay(lab, campaign):
    expected = derive(campaign, {name: lab.rows(name) for name in ("cycler", "logger")})
    expected = {name: rows for name, rows in expected.items() if len(rows) and name != "events"}
    assert_same({name: lab.rows(name) for name in expected}, expected)


@pytest.mark.slow
@pytest.mark.parametrize("processors", [FEW, pytest.param("", marks=pytest.mark.soak)], ids=["few", "all"])
def test_cycles_go_on_without_a_silent_logger_and_become_complete(lab, processors):
    lab.write("cycler.csv", CYCLER)
    lab.write("logger.csv", LOGGER[:SILENT_FROM])
    with lab.running(CELL + processors + SOURCES):
        lab.wait_for(lambda: len(lab.rows("cycles")) == 2)
    assert_undisturbed(lab.rows("cycles"), 2, heat=False)
    assert np.isnan(lab.rows("cycles")["discharge_heat_W"][1])

    lab.write("logger.csv", LOGGER)  # while it was stopped, so the checkpoint must know what was done without
    lab.run(CELL + processors + SOURCES)
    assert_undisturbed(lab.rows("cycles"))
    assert [lab.revisions()[name] for name in ("state", "heat", "cycles")] == [1, 1, 2]
    assert_as_a_replay(lab, CELL + processors)


@pytest.mark.soak
def test_a_logger_that_comes_back_without_its_missing_rows(lab):
    back_at = row_in(3, 4000)
    lab.write("cycler.csv", CYCLER[:back_at])
    lab.write("logger.csv", LOGGER[: row_in(1, 5000)])
    campaign = CELL + FEW
    with lab.running(campaign + SOURCES):
        lab.wait_for(lambda: len(lab.rows("cycles")) == 2)
    lab.write("cycler.csv", CYCLER)
    lab.write("logger.csv", LOGGER[np.r_[: row_in(1, 5000), back_at : len(LOGGER)]])
    lab.run(campaign + SOURCES)
    assert_as_a_replay(lab, campaign)


@pytest.mark.soak
def test_a_sensor_that_gives_no_value_holds_up_no_cycle_while_the_cell_calibrates_itself(lab):
    lab.write("cycler.csv", CYCLER)
    lab.write("logger.csv", changed(LOGGER, "surface_degC", slice(row_in(1, 600), None), 1370))
    with lab.running(damay_cell.CELL + FEW + SOURCES):
        lab.wait_for(lambda: len(lab.rows("cycles")) == 2)
        assert "reads 1370" in lab.wait_for(lambda: lab.report()["warnings"])["A"][0]
    assert_undisturbed(lab.rows("cycles"), 2, heat=False)


@pytest.mark.soak
def test_an_ended_logger_holds_up_nothing(lab):
    lab.write("cycler.csv", CYCLER)
    lab.write("logger.csv", LOGGER[:SILENT_FROM])
    cell = CELL + "max_wait_s = 1e9\n" + damay_cell.write_ocv(lab.folder)
    with lab.running(cell + source("cycler") + source("logger", more="follow = false")):
        lab.wait_for(lambda: len(lab.rows("cycles")) == 2 and "A/heat_split/" in lab.report()["finished"])


@pytest.mark.parametrize("logger_rows", [None, SILENT_FROM], ids=["logger goes on", "logger silent"])
@pytest.mark.soak
def test_a_finished_cycler_gives_its_last_cycle(lab, logger_rows):
    lab.write("cycler.csv", CYCLER[: row_in(3, -900)])
    lab.write("logger.csv", LOGGER[:logger_rows])
    with lab.running(CELL + FEW + source("cycler", more="follow = false") + source("logger")):
        lab.wait_for(lambda: len(lab.rows("cycles")) == 2)
    assert_undisturbed(lab.rows("cycles"), 2, heat=logger_rows is None)


def test_status_warns_of_a_watched_folder_for_as_long_as_it_has_gone(lab):
    def told():
        return [problem for problem in campaign_status(campaign)["problems"] if "'source-cycler'" in problem]

    lab.write("share/1.csv", CYCLER[:50])
    with lab.running(CELL + only() + source("cycler", "share")) as campaign:
        lab.wait_for(lambda: len(lab.rows("cycler")) == 50 and not told())
        (lab.folder / "share").rename(lab.folder / "away")
        assert "share has gone" in lab.wait_for(told)[0]
        lab.write("away/2.csv", CYCLER[50:99])
        (lab.folder / "away").rename(lab.folder / "share")
        lab.wait_for(lambda: len(lab.rows("cycler")) == 99 and not told())


def test_a_logger_that_was_silent_for_hours_or_is_blank_for_good():
    gap = results(logger=LOGGER[np.r_[: row_in(2, 0), row_in(3, -900) : len(LOGGER)]])["cycles"]
    assert np.isfinite(gap["discharge_heat_W"]).tolist() == [True, False, True]
    blank = results(logger=changed(LOGGER, "surface_degC", slice(SILENT_FROM, None), np.nan))
    assert_undisturbed(blank["cycles"], heat=False)
    assert not warnings(blank["events"]).keys() & {"stuck_sensor", "clocks_apart"}
