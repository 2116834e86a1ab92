"""One demo, killed part-way and resumed; and the study."""

import time
import tomllib

import numpy as np
import psutil
import pytest

from calorbus.plugins.simulated.cells import sodium_ion
from tests.support.instruments import SECOND
from tests.support.processes import background, calorbus, stored, wait_for

DURATION_S = 43_860  # a cycle and a check-up


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    arguments = ("demo", "--out", folder / "lab", "--cycles", 2, "--speed", 4000)
    with background(*arguments, log=folder / "first.log") as first:
        sources = ("cycler", "fbg", "thermocouple", "heat_flux")
        wait_for(lambda: all(len(stored(folder / "lab" / "data", "A1", name)) for name in sources))
        nodes = psutil.Process(first.pid).children(recursive=True)
    psutil.wait_procs(nodes, timeout=30)
    return folder / "lab", calorbus(*arguments)


def rows(demo, cell, stream):
    return stored(demo[0] / "data", cell, stream)


@pytest.mark.slow
def test_it_runs_the_real_drivers_resumes_and_ends_with_a_report(demo):
    folder, done = demo
    sources = tomllib.loads((folder / "campaign.toml").read_text(encoding="utf-8"))["sources"]
    assert {"neware", "hyperion", "scpi"} <= {source["plugin"] for source in sources.values()}
    assert "Resuming" in done.stderr
    assert done.stdout.strip() == str(folder / "report.html")
    assert (folder / "report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("stream", "interval_s"), [("cycler", 1), ("fbg", 1), ("thermocouple", 5), ("heat_flux", 2)])
def test_no_row_is_lost_or_doubled(demo, stream, interval_s):
    time_ns = rows(demo, "A1", stream).time_ns
    assert len(time_ns) == DURATION_S // interval_s
    assert set(np.diff(time_ns)) == {interval_s * SECOND}
    assert 0 < time.time_ns() - time_ns[-1] < 3600 * SECOND


@pytest.mark.slow
def test_no_instrument_reports_a_fault(demo):
    events = rows(demo, "A1", "events")
    assert not list(events["message"][np.isin(events["source"], ["cycler", "fbg", "thermocouple", "heat_flux"])])


@pytest.mark.slow
def test_the_fibres_the_flux_sensor_and_the_true_entropy_agree(demo):
    heat, flux, profile = (rows(demo, "A1", name) for name in ("heat", "heat_flux", "entropy_profile"))
    misses_W = heat["heat_W"] - np.interp(heat.time_ns, flux.time_ns, flux["measured_heat_W"])
    assert np.nanmedian(np.abs(misses_W)) < 0.005
    pair = profile[(profile["method"] == "pair") & (profile["cycle"] == 1) & (np.abs(profile["soc"] - 0.5) < 0.4)]
    truth = [sodium_ion().model.dudt_mV_per_K(soc) for soc in pair["soc"]]
    assert len(pair) > 10
    assert np.sqrt(np.mean((pair["dudt_mV_per_K"] - truth) ** 2)) < 0.02


@pytest.mark.slow
def test_it_shows_gitt_and_etis_and_ends_at_rest(demo):
    assert len(rows(demo, "A1", "gitt")) > 40
    assert len(rows(demo, "coin", "etis")) > 500
    assert np.abs(rows(demo, "A1", "cycler")["current_A"][-3000:]).max() < 1e-3


@pytest.mark.soak
@pytest.mark.parametrize("cycles", [6, 16])
def test_the_study_names_the_bad_cell_and_no_other(tmp_path, cycles):
    said = calorbus("demo", "--study", "--out", tmp_path, "--cycles", cycles, "--speed", 1e6).stderr
    assert "Cell B2 needs attention" in said.splitlines()[-1]
    soh = {}
    for cell in ("A1", "A2", "A3", "B1", "B2", "B3"):
        events = stored(tmp_path / "data", cell, "events")
        warnings = events["code"][events["level"] != "info"].tolist()
        assert "alarm_raised" in warnings if cell == "B2" else not warnings
        assert 0 < time.time_ns() - stored(tmp_path / "data", cell, "cycler").time_ns[-1] < 6 * 3600 * SECOND
        soh[cell] = stored(tmp_path / "data", cell, "cycles")["soh"][-1]
    assert soh["B2"] < soh["B3"] < soh["A2"] < 1
