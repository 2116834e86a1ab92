import dataclasses
import shutil
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

import calorbus
from calorbus.api import Field, Rows, UserError
from calorbus.bus import archive
from calorbus.runtime.events import event_stream
from tests.support import ageing_cell as cell
from tests.support.archives import append, campaign_in, finished_campaign, stream_of
from tests.support.snippets import blocks

EXACT = cell.campaign(5)
LOGGED = cell.logged(EXACT)


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(archive, "_GROUP_VALUES", 1500)  # many groups, as in a long campaign
        table = cell.CELL.replace(".A]", '.A1]\ngroup = "25C"\nmeta = { batch = 7 }')
        return finished_campaign(tmp_path_factory.mktemp("results"), table, {"cycler": LOGGED})


@pytest.fixture
def results(campaign):
    return calorbus.open_campaign(campaign.path.parent)


def test_a_stream_comes_whole_with_its_units(results):
    assert results.cells == ["A1"]
    assert {"cycler", "heat", "cycles"} < set(results.streams("A1"))
    table = results.table("A1", "cycler")
    np.testing.assert_array_equal(table["time"].cast("int64"), LOGGED.time_ns)
    np.testing.assert_array_equal(table["voltage_V"], LOGGED["voltage_V"])
    assert table.schema.field("surface_degC").metadata[b"unit"].decode() == "°C"
    assert results.frame("A1", "cycles").index[-1] == pd.Timestamp(LOGGED.time_ns[-1], tz="UTC")


@pytest.mark.parametrize("wanted", [1, 3, 5, 6, range(2, 4), [1, 3, 4, 9], np.array([5, 2]), []])
def test_by_cycle(results, wanted):
    times = LOGGED.time_ns[np.isin(EXACT["cycle"], wanted)]
    for stream in ("cycler", "state", "heat"):
        np.testing.assert_array_equal(results.table("A1", stream, cycle=wanted)["time"].cast("int64"), times)
    assert set(results.frame("A1", "differential", cycle=wanted)["cycle"]) == set(range(1, 6)) & set(np.ravel(wanted))


@pytest.mark.parametrize("seed", range(5))
def test_by_time_in_any_form(results, seed):
    first, last = np.sort(np.random.default_rng(seed).integers(0, len(LOGGED), 2))
    start_ns, end = int(LOGGED.time_ns[first]), datetime.fromtimestamp(LOGGED.time_ns[last] / 1e9, UTC)
    stamp = pd.Timestamp(start_ns, tz="Asia/Tokyo")
    for start in (start_ns / 1e9, np.datetime64(start_ns, "ns"), stamp, stamp.isoformat()):
        frame = results.frame("A1", "cycler", start=start, end=end, fields=["voltage_V"])
        np.testing.assert_array_equal(frame.to_numpy().ravel(), LOGGED["voltage_V"][first:last])


@pytest.mark.parametrize(
    ("arguments", "options", "fix"),
    [
        (("A2", "heat"), {}, "A1"),
        (("A1", "heet"), {}, "heat"),
        (("A1", "heat"), {"fields": ["heat_w"]}, "heat_W"),
        (("A1", "heat"), {"start": "2026-03-01 12:00"}, "zone"),
        (("A1", "heat"), {"start": 1.7e18}, "Unix seconds"),
        (("A1", "heat"), {"cycle": "12"}, "count from 1"),
        (("A1", "heat"), {"revision": 4}, "It has: 1"),
    ],
)
def test_a_mistake_says_its_mend(results, arguments, options, fix):
    with pytest.raises(UserError, match=fix):
        results.table(*arguments, **options)


def test_new_rows_new_fields_and_earlier_revisions_are_reachable(tmp_path):
    campaign, rows = campaign_in(tmp_path, "[cells.A]\n"), Rows([1, 2], heat_W=[0.1, 0.2])
    first = dataclasses.replace(stream_of("A", "heat", rows), revision=1, provenance={"settings": {"window_s": 100}})
    append(campaign, first, rows)
    results = calorbus.open_campaign(str(campaign.path))
    assert len(results.table("A", "heat")) == 2
    append(campaign, dataclasses.replace(first, fields=(*first.fields, Field("more_W"))), Rows([3], heat_W=3, more_W=4))
    append(campaign, dataclasses.replace(first, revision=2, provenance={}), Rows([1], heat_W=0.5))
    assert results.revisions("A", "heat") == [1, 2]
    assert results.table("A", "heat")["heat_W"].to_pylist() == [0.5]
    assert results.table("A", "heat", revision=1)["more_W"].to_pylist() == [None, None, 4]
    assert results.provenance("A", "heat", revision=1) == {"revision": 1, "settings": {"window_s": 100}}


def test_cells_and_groups_come_as_one_tidy_table(tmp_path):
    groups = {"A": "warm", "B": "warm", "C": "A", "late": "warm"}
    campaign = campaign_in(tmp_path, "".join(f'[cells.{c}]\ngroup = "{g}"\n' for c, g in groups.items()) + "[cells.D]")
    for name, columns in {"A": {"x_V": [1, 2.0]}, "B": {"x_V": 3.0, "y_V": 4.0}, "C": {"x_V": 5.0}, "D": {}}.items():
        rows = Rows([1, 2], columns)
        append(campaign, stream_of(name, "log", rows), rows)
    results = calorbus.open_campaign(tmp_path)
    assert results.groups == {"warm": ["A", "B", "late"], "A": ["C"]}
    with pytest.warns(UserWarning, match="left out: late"):
        warm = results.frame("warm", "log")
    assert list(warm) == ["cell", "group", "time", "x_V", "y_V"]
    assert warm[["cell", "group", "x_V"]].to_numpy().tolist()[1:3] == [["A", "warm", 2], ["B", "warm", 3]]
    assert warm["y_V"].isna().tolist() == [True, True, False, False]
    assert results.frame(["D", "C", "D"], "log", start=np.datetime64(2, "ns"))["group"].isna().tolist() == [True, False]
    assert results.frame("A", "log")["x_V"].tolist() == [1, 2]
    for cells, stream, fix in ((["A", "wram"], "log", "warm"), ([], "log", "empty"), ("warm", "logs", "no stream")):
        with pytest.raises(UserError, match=fix):
            results.frame(cells, stream)


@pytest.mark.slow
def test_the_docs_examples_run(campaign, monkeypatch, tmp_path):
    shutil.copytree(campaign.data_dir, tmp_path / "data")
    campaign = campaign_in(tmp_path, campaign.source_text.text + '[cells.B1]\ngroup = "45C"\n')
    cycles = Rows([1, 2], cycle=[1, 2], soh=[1.0, 0.9])
    append(campaign, stream_of("B1", "cycles", cycles), cycles)
    append(
        campaign, event_stream("A1", "cycler"), Rows([5], level="info", source="cycler", code="", message="Started.")
    )
    monkeypatch.chdir(campaign.path.parent)
    short = cell.logged(cell.campaign(2, step_s=30.0))
    pd.DataFrame(short.columns, pd.to_datetime(short.time_ns, utc=True).rename("timestamp")).to_csv("my-cell.csv")
    exec("\n".join(blocks("python.md", "python")), names := {})
    assert len(names["cycles"]) == 5
    assert names["fade"]["45C", 2] == 0.9 and names["chosen"]["batch"].iloc[0] == 7
    assert "Started." in names["events"]["message"].tolist()
