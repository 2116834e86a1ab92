"""The summary shows the experiment that was run, and asks for no other."""

import numpy as np
import pytest

from calorbus.api import Rows
from calorbus.views.pages.content import CellContent
from calorbus.views.pages.overview import tile_of
from calorbus.views.pages.report import warning_lines
from calorbus.views.parts import Figure
from calorbus.views.reading.cell_view import CellView, Snapshot
from calorbus.views.wording.verdict import verdict_of
from tests.support import stored_study as stored
from tests.support import zhou
from tests.support.archives import campaign_in, finished_campaign
from tests.support.stepped_rest import START_NS, stepped_rest


def view_of(campaign):
    return CellView(campaign, Snapshot(campaign.data_dir), "A")


def first_figure_without_reproach(view):
    parts, verdict = CellContent(view).parts("Summary"), verdict_of(view)
    assert list(warning_lines(parts)) == []
    assert (verdict.grade, verdict.improve, tile_of(view).worst) == (None, [], None)
    assert "profile" not in " ".join(verdict.sentences)
    return next(part for part in parts if isinstance(part, Figure))


def test_an_etis_sweep_opens_on_its_entropy_curve(tmp_path):
    view = view_of(finished_campaign(tmp_path, zhou.CAMPAIGN, zhou.one_log(1800, step_s=0.5)))
    assert "no_pair" in [warning.code for warning in view.warnings()]
    curve = first_figure_without_reproach(view).curves[0]
    assert np.nanmax(np.abs(curve.y - zhou.dudt_mV_per_K(curve.x))) < 0.02
    assert f"and +{zhou.dudt_mV_per_K(curve.x).max():.2f} mV/K, measured from 90 to" in verdict_of(view).found[0]


def test_a_potentiometric_run_opens_on_its_points(tmp_path):
    rest = stepped_rest((50, 40, 30, 20, 10), "slow decay")
    rows = Rows(rest.time_ns, rest.columns, current_A=0.0)
    view = view_of(finished_campaign(tmp_path, "[cells.A]\ncapacity_Ah = 2\ninitial_soc = 0.5\n", {"log": rows}))
    curve = first_figure_without_reproach(view).curves[0]
    assert [*curve.x, *curve.y] == pytest.approx([0.5, -0.3], abs=0.01)
    assert "−0.30 mV/K, measured at 50 % state of charge" in verdict_of(view).found[0]


def test_a_gitt_opens_on_its_ocv(tmp_path):
    time_s = np.arange(0, 9 * 3600, 10)
    current_A = np.where((time_s % 3600 < 360) & (time_s >= 3600), -2.0, 0.0)
    soc = 1 + np.cumsum(current_A) * 10 / 7200
    rows = Rows(START_NS + time_s * 10**9, current_A=current_A, voltage_V=3.2 + soc + 0.05 * current_A)
    view = view_of(finished_campaign(tmp_path, "[cells.A]\ncapacity_Ah = 2\ninitial_soc = 1.0\n", {"log": rows}))
    (curve,) = first_figure_without_reproach(view).curves
    assert len(curve.x) >= 7
    assert curve.y == pytest.approx(3.2 + curve.x, abs=0.005)


@pytest.mark.parametrize(("check_up", "best"), [(("rough", 0.2), 9), (("good", 0.01), 10)])
def test_an_ageing_run_opens_on_its_trends_and_its_best_profile(tmp_path, check_up, best):
    campaign = campaign_in(tmp_path, "[cells.A]")
    stored.store_cell(campaign, "A", 0.01, cycles=10)  # the last is a check-up
    grades, bands = zip(("rough", 0.05), check_up, strict=True)
    quality = Rows([1, 2], cycle=[9, 10], grade=list(grades), band_mV_per_K=list(bands), limit="", advice="")
    stored.store(campaign, "A", "quality", Rows([1, 2], quality.columns, energy_balance=1.0, agreement_mV_per_K=0.0))
    stored.store(campaign, "A", "gitt", Rows([1], cycle=5))
    view = view_of(campaign)
    fade, _, profile, _ = (part for part in CellContent(view).parts("Summary") if isinstance(part, Figure))
    assert (fade.title, profile.note.split(" at ")[0]) == ("Capacity fade", f"Cycle {best}")
    assert tile_of(view).trend[-1] == pytest.approx((9, 92))
