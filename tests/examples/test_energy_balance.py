import runpy
import sys

import numpy as np

from tests.support import ageing_cell as cell
from tests.support.archives import finished_campaign
from tests.support.snippets import ROOT


def test_heat_equals_the_electrical_loss_of_a_cell_that_keeps_the_first_law(tmp_path, monkeypatch, capsys):
    exact = cell.campaign(4)
    campaign = finished_campaign(tmp_path, cell.CELL, {"cycler": cell.logged(exact)})
    monkeypatch.setattr(sys, "argv", ["energy_balance.py", str(campaign.path), "A"])
    runpy.run_path(str(ROOT / "examples/energy_balance.py"))
    cycles, loss_J, heat_J, _ = np.loadtxt(capsys.readouterr().out.splitlines(), delimiter=",", skiprows=1).T
    np.testing.assert_allclose(heat_J, loss_J, rtol=0.03)
    assert len(cycles) >= 3
