"""Joined streams, against values that were stored by hand."""

import numpy as np
import pytest

import calorbus
from calorbus.api import Rows, UserError
from tests.support.archives import append, campaign_in, stream_of
from tests.support.stored_study import CYCLE_NS, FADES, SOC, START_NS, store, stored_study

S = 10**9


def with_logger(folder, cycler_s, logger, more=""):
    sources = "".join(f'sources.{n} = {{ plugin = "file", path = "x", cell = "A" }}\n' for n in ("cycler", "log"))
    campaign = campaign_in(folder, f"cells.A = {{ max_gap_s = 30 }}\n{sources}{more}")
    cycler = Rows(np.array(cycler_s) * S, voltage_V=np.arange(len(cycler_s)) + 1.0)
    append(campaign, stream_of("A", "cycler", cycler), cycler)
    append(campaign, stream_of("A", "log", logger), logger)
    return calorbus.open_campaign(folder)


LOGGER = Rows(
    np.array([4, 6, 8, 10, 20, 100, 110]) * S,
    surface_degC=[20.0, 20.0, 20.0, 20.0, 30.0, 40.0, 50.0],
    step=[1, 1, 1, 1, 2, 3, 4],
    word=list("aaaabcd"),
    voltage_V=5.0,
)


def test_floats_are_interpolated_others_are_held_and_nothing_crosses_a_gap_or_an_end(tmp_path):
    results = with_logger(tmp_path, [0, 10, 12, 60, 105, 120], LOGGER)
    frame = results.frame("A", ["cycler", "log"])
    np.testing.assert_array_equal(frame["surface_degC"], [np.nan, 20, 22, np.nan, 45, np.nan])
    np.testing.assert_array_equal(frame["step"], [np.nan, 1, 1, np.nan, 3, np.nan])
    assert frame["word"].tolist() == ["", "a", "a", "", "c", ""]
    assert frame["voltage_V"].tolist() == [1, 2, 3, 4, 5, 6] and frame["log.voltage_V"].max() == 5
    assert (frame.attrs["units"]["surface_degC"], frame.attrs["units"]["log.voltage_V"]) == ("°C", "V")

    part = results.frame("A", ["cycler", "log"], start=11, end=13, fields=["step", "surface_degC"])
    assert part.to_dict("list") == {"step": [1], "surface_degC": [22]} and part["step"].dtype == np.int64
    assert list(results.frame("A", ["cycler", "log"], start=500)) == list(frame)


def test_a_selection_changes_neither_what_is_a_gap_nor_what_a_slow_log_gives(tmp_path):
    assert with_logger(tmp_path, [60], LOGGER).frame("A", ["cycler", "log"])["surface_degC"].isna().all()
    (tmp_path / "slow").mkdir()
    slow = Rows(np.arange(10) * 600 * S, surface_degC=np.arange(10.0))
    assert with_logger(tmp_path / "slow", [3300], slow).frame("A", ["cycler", "log"])["surface_degC"].tolist() == [5.5]


def test_a_row_whose_time_runs_backwards_stays_without_partners(tmp_path):
    frame = with_logger(tmp_path, [10, 15, 12, 20], LOGGER).frame("A", ["cycler", "log"])
    np.testing.assert_array_equal(frame["surface_degC"], [20, 25, np.nan, 30])


def test_a_corrected_stream_is_joined_as_measured_with_a_warning(tmp_path):
    results = with_logger(tmp_path, [10], LOGGER, 'corrections = [{ source = "log", shift_s = 5 }]')
    with pytest.warns(UserWarning, match="'log' is joined as it was measured"):
        results.frame("A", ["cycler", "log"])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    campaign = stored_study(tmp_path_factory.mktemp("study"))
    for cell in ("A1", "A2"):  # at other times than the rows of `cycles`
        store(campaign, cell, "quality", Rows([5, 6], cycle=[2, 4], grade=["good", "rough"], energy_balance=[1.0, 0.8]))
    return calorbus.open_campaign(campaign.path)


def test_streams_with_a_row_for_each_cycle_are_joined_by_cycle(study):
    frame = study.frame("A1", ["cycles", "quality"], cycle=range(1, 5))
    assert frame["cycle"].tolist() == [1, 2, 3, 4] and frame["grade"].tolist() == ["", "good", "", "rough"]
    np.testing.assert_array_equal(frame["energy_balance"], [np.nan, 1.0, np.nan, 0.8])


def test_readings_get_the_values_of_their_cycle(study):
    frame = study.frame("B1", ["cycler", "cycles"], cycle=[2, 3])
    cycle = (frame.index.as_unit("ns").astype("int64") - START_NS) // CYCLE_NS + 1
    assert frame["cycle"].tolist() == cycle.tolist() and set(cycle) == {2, 3}
    np.testing.assert_allclose(frame["soh"], 1 - FADES["hot"]["B1"] * (cycle - 1))


@pytest.mark.parametrize("streams", [["cycles", "entropy_profile"], ["entropy_profile", "cycles"]])
def test_a_profile_has_its_cycles_values_in_each_row(study, streams):
    frame = study.frame("B1", streams, cycle=3)
    assert frame["soc"].tolist() == SOC.tolist() and set(frame["soh"]) == {0.98}


def test_a_group_leaves_out_the_cells_that_lack_a_stream(study):
    with pytest.warns(UserWarning, match="left out: A3"):
        frame = study.frame("cool", ["cycles", "quality"], cycle=4)
    assert frame[["cell", "grade"]].values.tolist() == [["A1", "rough"], ["A2", "rough"]]
    assert frame.attrs["units"]["discharge_Ah"] == "Ah"


@pytest.mark.parametrize(
    ("streams", "options", "fix"),
    [
        (["state", "entropy_profile"], {}, "several rows for a cycle"),
        (["state", "cycels"], {}, "'cycles'"),
        (["state", "cycles"], {"fields": ["sooh"]}, "'soh'"),
        (["state", "cycles"], {"revision": 1}, "one stream"),
        ([], {}, "empty"),
    ],
)
def test_a_join_that_has_no_meaning_is_refused(study, streams, options, fix):
    with pytest.raises(UserError, match=fix):
        study.frame("A1", streams, **options)
