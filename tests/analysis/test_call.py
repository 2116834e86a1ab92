"""`calorbus.analyze` on frames and files, against a simulated cell's truths and against the same data in a file."""

import shutil
import tempfile
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import calorbus
from calorbus.api import UserError
from calorbus.cli.analysis_campaign import write_analysis
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.supervision.batch import run_batch
from tests.support import ageing_cell as cell

quietly = pytest.mark.filterwarnings("ignore::calorbus.errors.DataWarning")

EXACT = cell.campaign(3, step_s=30.0)
TIMES = pd.to_datetime(EXACT.time_ns, utc=True)
FRAME = pd.DataFrame(cell.logged(EXACT).columns, index=TIMES)
SHORT = FRAME[35:45]
SECONDS = 30.0 * np.arange(len(SHORT))
KEYS = tomllib.loads(cell.CELL)["cells"]["A"] | {"progress": False}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Stands for both the working folder and the system's temporary one."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.mark.slow
@pytest.mark.filterwarnings("error::calorbus.errors.DataWarning")
def test_a_frame_gives_the_truth_and_what_its_file_gives_and_leaves_nothing(tmp_path, scratch):
    below_mAh = np.linspace(700, 0, 71)
    ocv_V = cell.enthalpy_potential_V(below_mAh, 1) + 0.29815 * cell.dudt_mV_per_K(below_mAh, 1)
    ocv = pd.DataFrame({"soc": 1 - below_mAh / 700, "ocv_V": ocv_V})
    results = calorbus.analyze(FRAME, ocv=ocv, **KEYS)
    assert not list(scratch.iterdir()) and results.cells == ["cell"]
    np.testing.assert_allclose(results.frame("cell", "cycles")["discharge_Ah"], cell.capacity_Ah(np.r_[1:4]), rtol=0.01)
    heat = results.frame("cell", ["heat", "state"], cycle=2)
    truth_W = pd.Series(EXACT["heat_W"], TIMES)[heat.index]
    assert set(heat["cycle"]) == {2} and np.nanmedian(np.abs(heat["heat_W"] - truth_W)) < 0.001
    assert "cannot be shown" not in results.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Verdict" in results._repr_html_() and results.plot("cell", "heat", cycle=2).data

    FRAME.rename_axis("timestamp").to_csv(tmp_path / "cell.csv")
    ocv.to_csv(tmp_path / "ocv.csv", index=False)
    of_file = calorbus.analyze(tmp_path / "cell.csv", ocv="../ocv.csv", out=tmp_path / "out", **KEYS)
    assert of_file.streams("cell") == results.streams("cell") and of_file.verdict() == results.verdict()
    for stream in set(results.streams("cell")) - {"events"}:
        pd.testing.assert_frame_equal(of_file.frame("cell", stream), results.frame("cell", stream), check_exact=True)


def with_units(frame, **units):
    frame.attrs["units"] = units
    return frame


PARIS, START = SHORT.tz_convert("Europe/Paris"), {"start": SHORT.index[0]}
ELAPSED = SHORT.set_axis(pd.Index(SECONDS, name="Test Time (s)"))
FORMS = {
    "a zone and any name": (PARIS.rename_axis("when"), {}),
    "local times": (PARIS.tz_localize(None), {"timezone": "Europe/Paris"}),
    "the index as a column too": (PARIS.assign(time=PARIS.index), {}),
    "both clocks": (PARIS.assign(time_s=SECONDS), {}),
    "durations": (SHORT.set_axis(pd.to_timedelta(SECONDS, unit="s")), START),
    "a named index of seconds": (ELAPSED, START),
    "an index of two levels": (SHORT.assign(block=1).set_index("block", append=True), {}),
    "other types": (SHORT.astype({"current_A": "Float64", "voltage_V": str, "surface_degC": "category"}), {}),
    "columns of no use": (SHORT.assign(a=[[1]] * 10, b=1j, c=None, d=[1, "x"] * 5, e=True), {}),
    "a line of units": (SHORT.set_axis([("Current", "[A]"), ("Voltage", "V"), ("Temperature", "°C")], axis=1), {}),
    "units in attrs": (with_units(SHORT.assign(I=SHORT["current_A"] * 1000).drop(columns="current_A"), I="mA"), {}),
    "numbers as labels": (
        SHORT.set_axis([0, 1, 2], axis=1),
        {"columns": {"current_A": 0, "voltage_V": {"column": 1, "scale": 1}, "surface_degC": np.int64(2)}},
    ),
    "polars": (pl.from_pandas(PARIS.reset_index(names="time")), {}),
    "lazy polars": (pl.from_pandas(ELAPSED.reset_index()).lazy(), START),
    "arrow": (pa.Table.from_pandas(PARIS), {}),
}


@quietly
@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_a_frame_is_read_alike(form):
    data, options = FORMS[form]
    off = {name: {"enabled": False} for name in ("state", "diagnosis")}
    read = calorbus.analyze(data, progress=False, processors=off, **options).frame("cell", "cycler")
    assert read.index.equals(SHORT.index)
    np.testing.assert_allclose(read[list(SHORT)], SHORT, rtol=1e-12)


@quietly
def test_a_study_with_a_logger_and_keys_for_each_cell():
    cycler, logger = (
        SHORT[["current_A", "voltage_V"]],
        PARIS[["surface_degC"]].tz_localize(None).set_axis(["K3"], axis=1),
    )
    results = calorbus.analyze(
        {"A1": [cycler, (logger, {"timezone": "Europe/Paris"})], 2: SHORT},
        columns={"A1": {"surface_degC": "K3"}},
        capacity_Ah={"A1": 0.7, 2: np.float32(0.5)},
        group={"A1": "hot", 2: "hot"},
        heat_capacity_J_per_K=50,
        resistance_K_per_W=12,
        processors={"heat": {"window_s": 200}},
        progress=False,
    )
    assert results.groups == {"hot": ["A1", "2"]} and len(results.frame("hot", "cycler")) == 2 * len(SHORT)
    np.testing.assert_array_equal(results.frame("A1", ["cycler", "log"])["surface_degC"], SHORT["surface_degC"])
    assert [results.provenance(each, "state")["recipe"]["cell"]["capacity_Ah"] for each in ("A1", "2")] == [0.7, 0.5]
    assert results.provenance("2", "heat")["settings"]["window_s"] == 200


def test_doubts_are_warnings_at_the_callers_line_and_progress_is_shown(capsys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        calorbus.analyze(
            FRAME[:400].assign(current_A=-FRAME["current_A"]).reset_index(drop=True).eval("time_s = 30 * index")
        )
    assert {(each.category, each.filename) for each in caught} == {(calorbus.DataWarning, __file__)}
    said = "\n".join(str(each.message) for each in caught)
    assert "data: The voltage jumps" in said and "columns={'current_A': {'scale': -1}}" in said
    assert "--" not in said and "when it began" not in said
    assert "rows stored" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (SHORT, {"capacity": 5}, "no key 'capacity'. Did you mean 'capacity_Ah'"),
        (SHORT, {"capacity_Ah": -5}, "^calorbus.analyze: capacity_Ah: this should be greater than 0"),
        (SHORT, {"capacity_Ah": len}, "cannot be a setting"),
        (SHORT, {"processors": {"heat": {"windw_s": 1}}}, "'window_s'"),
        (SHORT, {"timezone": "Paris"}, "^data: timezone"),
        (SHORT.reset_index(drop=True), {}, "^data: no column is known as the time"),
        ({"A": [SHORT, SHORT]}, {}, r"^data\['A'\]\[0\] and data\['A'\]\[1\] both hold a current"),
        ({"A": SHORT}, {"group": {"A": "x", "B": "y"}}, "no cell 'B'"),
        ([(SHORT, {"zone": "UTC"})], {}, "'timezone'"),
        (SHORT[::-1], {}, "oldest first"),
        (SHORT[:0], {}, "empty"),
        ([], {}, "empty"),
        ({}, {}, "empty"),
        (SHORT["voltage_V"], {}, "is a Series"),
        (SHORT.to_dict("list"), {}, "must first be made a frame"),
        ("absent.csv", {}, "no such file"),
    ],
)
@pytest.mark.parametrize("out", [None, "new/out"])
def test_a_mistake_says_its_fix_and_leaves_nothing(scratch, data, keys, message, out):
    with pytest.raises(UserError, match=message):
        calorbus.analyze(data, out=out, **keys)
    assert not list(scratch.iterdir())


@quietly
def test_out_is_an_ordinary_campaign_that_can_be_moved_and_keeps_other_data_apart(tmp_path):
    out, moved = tmp_path / "out", tmp_path / "moved"
    for data, capacity_Ah in ((SHORT, 1), (SHORT.copy(), 2)):
        results = calorbus.analyze(data, out=out, capacity_Ah=capacity_Ah, progress=False)
    assert results.revisions("cell", "state") == [1, 2] and len(results.frame("cell", "cycler")) == len(SHORT)
    assert len(calorbus.analyze(SHORT[:5], out=out, progress=False).frame("cell", "cycler")) == 5
    assert len(calorbus.open_campaign(out / "earlier-campaign-2.toml").frame("cell", "cycler")) == len(SHORT)

    out.rename(moved)
    shutil.rmtree(moved / "data-2")
    assert run_batch(Campaign(moved / "campaign.toml"))
    assert len(calorbus.open_campaign(moved).frame("cell", "cycler")) == 5


def test_an_interruption_leaves_nothing(scratch, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("calorbus.processors.state.state.State.process", interrupt)
    with pytest.raises(KeyboardInterrupt):
        calorbus.analyze(SHORT)
    assert not list(scratch.iterdir())


def test_the_digest_of_the_inputs_is_that_of_release_7729560(tmp_path, monkeypatch):
    (tmp_path / "d.csv").write_text("unix_time_s,I,voltage_V\n1700000000,0,3\n1700000001,0,3\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Path, "absolute", lambda path: path)  # so that the digest does not depend on the folder
    options = {
        "columns": {"current_A": {"column": "I", "unit": "mA", "scale": -1.0}},
        "select": {"voltage_V": ["3", "é"]},
    }
    assert "# inputs 046b09b2dcea6379\n" in write_analysis(Path(), [Path("d.csv")], {}, options).read_text(
        encoding="utf-8"
    )
