"""A campaign over its life: a file that goes on after its end, a second run, reprocessing, and Ctrl-C."""

import numpy as np
import pytest

from calorbus.bus.store import Store
from tests.support import damay_cell as cell
from tests.support.processes import background, calorbus, interrupt, refusal, stored, wait_for

CAMPAIGN = (
    cell.CELL
    + cell.THERMAL
    + '[live]\nenabled = false\n[sources.cycler]\nplugin = "file"\npath = "A.csv"\ncell = "A"\n'
)


@pytest.mark.slow
def test_a_campaigns_life(tmp_path):
    campaign, data, log = tmp_path / "campaign.toml", tmp_path / "data", tmp_path / "A.csv"
    exact = cell.truth(step_s=4.0)
    lines = cell.write_csv(log, cell.logged(exact, noise_K=0.001)).read_text().splitlines(keepends=True)
    campaign.write_text(CAMPAIGN)

    def grow(start, stop):
        with log.open("a" if start else "w") as file:
            file.writelines(lines[start:stop])

    def heat_revision():
        with Store(data) as store:
            return store.streams("A", "heat")[0].revision

    grow(0, 1000)
    calorbus("run", campaign, "--until-done")
    assert (len(stored(data, "A", "heat")), heat_revision()) == (999, 1)

    grow(1000, 2000)  # the last rows' heat was found without those that now follow
    with background("run", campaign, log=tmp_path / "log") as run:
        wait_for(lambda: len(stored(data, "A", "heat")) > 1800)
        assert heat_revision() == 2
        assert "in use by another" in refusal("run", campaign)
        before = stored(data, "A", "heat")[:1800]
        np.testing.assert_allclose(before["heat_W"][600:1200], exact["heat_W"][600:1200], atol=0.004)

        campaign.write_text(CAMPAIGN.replace("50.1", "100.2").replace("61.9", "30.95"))
        calorbus("reprocess", campaign)
        np.testing.assert_allclose(stored(data, "A", "heat")["heat_W"][:1800], 2 * before["heat_W"], rtol=1e-9)
        grow(2000, 3000)
        wait_for(lambda: len(stored(data, "A", "heat")) > 2800)
        assert heat_revision() == 3
        interrupt(run)
        assert run.wait(120) == 0
    assert "Traceback" not in (tmp_path / "log").read_text()
    with Store(data) as store:
        assert store.archive.end_row("A/cycler/") == 2999
