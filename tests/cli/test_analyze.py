"""A real cell's file through the real processes."""

import csv
import io
import shutil

import numpy as np
import pytest

from calorbus.api import UserError
from calorbus.cli.analysis_campaign import write_analysis
from calorbus.runtime.campaign.campaign import Campaign
from tests.support.cutting import assert_same
from tests.support.processes import background, calorbus, refusal, stored, wait_for
from tests.support.reference import reference

DERIVED = ("state", "thermal_model", "heat", "heat_split", "enthalpy", "entropy_profile", "events")


def results(folder):
    return {name: stored(folder / "data", "cell", name) for name in ("cycler", *DERIVED)}


@pytest.mark.slow
def test_analyze_survives_kill_9_and_matches_the_reference_and_reprocessing(tmp_path):
    command = ("analyze", reference("lgm50/Cell786_0p5C_25degC.csv"), "--capacity-ah", 5, "--out")
    calm, killed = tmp_path / "calm", tmp_path / "killed"
    done = calorbus(*command, calm)
    assert done.stdout.strip() == str(calm / "report.html")
    assert "rows stored" in done.stderr
    verdict = done.stderr.partition("\nVerdict\n")[2]
    assert "dU/dT lies between" in verdict and "Heat capacity" in verdict

    table = list(
        csv.DictReader(io.StringIO(calorbus("export", calm / "campaign.toml", "cell", "entropy_profile").stdout))
    )
    assert next(iter(table[0])) == "unix_time_s"
    soc, dudt = np.array([(row["soc"], row["dudt_mV_per_K"]) for row in table if row["method"] == "pair"], float).T
    expected = np.interp(soc, *np.loadtxt(reference("lgm50/reference_dudt.csv"), delimiter=",", skiprows=1).T)
    inside = (soc >= 0.1) & (soc <= 0.9)
    assert np.sqrt(np.mean((dudt - expected)[inside] ** 2)) <= 0.09
    assert np.corrcoef(dudt[inside], expected[inside])[0, 1] >= 0.84

    with background(*command, killed, log=tmp_path / "log"):
        wait_for(lambda: len(stored(killed / "data", "cell", "cycler")))
    calorbus(*command, killed)
    assert_same(results(killed), results(calm))

    calorbus("reprocess", killed / "campaign.toml")
    assert_same(results(killed), results(calm))
    assert all(list((killed / "data/archive/cell" / name).glob("*.parquet")) for name in ("heat", "heat@2"))


def test_each_file_becomes_a_cell_with_a_name_of_its_own(tmp_path):
    for name in ("a/A1_0.5C.csv", "a/_é 1.bdf.csv", "a/run.csv", "a/run.txt", "b/RUN.csv", "b/report.html"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("unix_time_s,current_A,voltage_V\n1700000000,0,3\n1700000001,0,3\n")
    given = [tmp_path / "a/*.csv", tmp_path / "b", tmp_path / "a/run.txt", tmp_path / "a/run.csv"]
    campaign = Campaign(write_analysis(tmp_path / "out", given, {"capacity_Ah": 2.0}, {}, each=True))
    files = {source.settings.cell: source.settings.path.name for source in campaign.sources.values()}
    assert files == {
        "A1_0.5C": "A1_0.5C.csv",
        "é 1": "_é 1.bdf.csv",
        "a run": "run.csv",
        "b RUN": "RUN.csv",
        "a run-2": "run.txt",
    }
    assert [cell.capacity_Ah for cell in campaign.cells.values()] == [2.0] * 5
    with pytest.raises(UserError, match="no file to analyze"):
        write_analysis(tmp_path / "out", [tmp_path / "*.mpr"], {}, {}, each=True)


@pytest.mark.soak
def test_each_compares_files_and_repeats_the_warnings_about_them(tmp_path):
    stepping_back = tmp_path / "clock.csv"
    seconds = [*range(600), *range(300, 900)]
    stepping_back.write_text("unix_time_s,current_A,voltage_V\n" + "".join(f"{17e8 + s},-1,3.7\n" for s in seconds))
    files = [reference(f"lgm50/Cell{number}_0p5C_25degC.csv") for number in (785, 786)]
    done = calorbus("analyze", "--each", *files, stepping_back, "--capacity-ah", 5, "--out", tmp_path / "out")
    assert done.stdout.strip() == str(tmp_path / "out/report.html")
    before, *verdicts = done.stderr.split("\nVerdict on ")
    assert [verdict.split()[0] for verdict in verdicts] == ["Cell785_0p5C_25degC", "Cell786_0p5C_25degC", "clock"]
    assert ["dU/dT lies between" in verdict for verdict in verdicts] == [True, True, False]
    events = stored(tmp_path / "out/data", "clock", "events")
    warnings = events["message"][events["level"] == "warning"]
    assert len(warnings) and all(warning in before for warning in warnings)


def test_a_missing_file_gets_one_message(tmp_path):
    (message,) = refusal("analyze", tmp_path / "absent.csv", "--out", tmp_path / "out").splitlines()
    assert "absent.csv" in message
    assert not (tmp_path / "out").exists()


def test_other_data_never_goes_into_the_same_data_folder(tmp_path):
    file, out = tmp_path / 'a "b" é.csv', tmp_path / "out"

    def data_dir(cell, options):
        folder = Campaign(write_analysis(out, [file], cell, options)).data_dir
        folder.mkdir(exist_ok=True)
        return folder.name

    file.write_text("unix_time_s,current_A,voltage_V\n1700000000,0,3\n1700000001,0,3\n")
    assert [data_dir({}, {}), data_dir({"capacity_Ah": 1.0}, {})] == ["data", "data"]
    assert data_dir({}, {"columns": {"current_A": {"scale": -1.0}}}) == "data-2"
    file.write_text(file.read_text().replace(",3", ",4"))
    assert data_dir({}, {"columns": {"current_A": {"scale": -1.0}}}) == "data-3"
    assert len(list(out.glob("earlier-campaign*.toml"))) == 3
    with pytest.raises(UserError, match="both hold a current"):
        write_analysis(out, [file, shutil.copy(file, tmp_path / "second.csv")], {}, {})
