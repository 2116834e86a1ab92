"""Cells side by side, against values that are known."""

import numpy as np
import pytest
from scipy.stats import ttest_ind

from calorbus.api import Rows
from calorbus.runtime.events import SYSTEM
from calorbus.views.comparison.answer import answer_parts
from calorbus.views.comparison.figures import curve_figures, trend_figures
from calorbus.views.comparison.quantities import ENTROPY_PROFILE, HEAT
from calorbus.views.comparison.study import Series, Study, group_mean, welch_p
from calorbus.views.reading.cell_view import CellView, Snapshot
from tests.support import stored_study as stored
from tests.support.archives import campaign_in

ORDINARY = np.array([1, 2, 3, 4, 6, 7, 8, 9, 11, 12])


def study_of(campaign):
    snapshot = Snapshot(campaign.data_dir)
    return Study([CellView(campaign, snapshot, cell) for cell in campaign.cells])


def study_with(folder, **cells):
    """Each cell's group is the first letter of its name."""
    campaign = campaign_in(folder, "".join(f'cells.{cell} = {{ group = "{cell[0]}" }}\n' for cell in cells))
    for cell, options in cells.items():
        stored.store_cell(campaign, cell, **options, step_s=3600)
    return campaign


def by_title(figures):
    return {figure.title: figure for figure in figures}


def verdict_of(study):
    return dict(next(answer_parts(study)).paragraphs)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    campaign = stored.stored_study(tmp_path_factory.mktemp("study"))
    stored.store_note(campaign, SYSTEM, stored.START_NS + 3 * stored.CYCLE_NS, "Power cut")
    return study_of(campaign)


def test_trends_leave_check_ups_out_but_count_their_charge(study):
    health = 1 - 0.011 * (ORDINARY - 1)
    by_cycle = by_title(trend_figures(study))
    assert list(by_cycle) == ["State of health", "Discharge capacity", "ΔV", "Heat per cycle"]
    curve = by_cycle["State of health"].curves[4]
    assert (curve.name, list(curve.x)) == ("B2 (hot)", list(ORDINARY))
    assert curve.y == pytest.approx(100 * health)
    assert by_cycle["Heat per cycle"].curves[0].y == pytest.approx(0.01 * 7200 + 0.03 * 7000)
    assert by_title(trend_figures(study, "throughput"))["ΔV"].curves[4].x[-1] == pytest.approx(4 * health.sum() + 8.8)
    by_time = by_title(trend_figures(study, "time"))["ΔV"]
    assert by_time.curves[4].x == pytest.approx(ORDINARY / 6)
    assert by_time.marks == [(0.5, "Power cut")]


def test_a_group_is_its_mean_and_the_standard_deviation_of_its_cells(study):
    cool, hot = by_title(trend_figures(study, by_group=True))["State of health"].curves
    assert (cool.name, hot.name) == ("cool (3 cells)", "hot (3 cells)")
    assert hot.y == pytest.approx(100 - 1.1 * (ORDINARY - 1))
    assert hot.std == pytest.approx(0.1 * (ORDINARY - 1))
    _, hot = next(curve_figures(study, 7, by_group=True)).curves
    assert hot.y == pytest.approx(stored.dudt_mV_per_K(stored.SOC, 7, 0.011))


def test_a_check_up_is_never_compared_and_its_stand_in_is_named(study):
    (figure,) = curve_figures(study, 5)
    assert figure.curves[0].y == pytest.approx(stored.dudt_mV_per_K(stored.SOC, 4, 0.001))
    assert "A1 (cycle 4)" in figure.note


def test_the_faster_group_is_named_with_its_evidence(study):
    verdict = verdict_of(study)
    assert verdict["What was found"].startswith("Group hot ages faster. In cycle 12")
    assert "87.9 ± 1.1 %" in verdict["What was found"]
    assert "+14 % in hot and +2 % in cool" in verdict["What goes with it"]
    assert "is larger than the scatter" in verdict["How far to trust it"]


@pytest.mark.parametrize(
    ("fades", "why"),
    [({"A1": 0.001, "B1": 0.01}, "needs two cells"), ({"A1": 0.001, "A2": 0.01, "B1": 0.002, "B2": 0.011}, "could")],
)
def test_no_winner_is_named_without_evidence(tmp_path, fades, why):
    verdict = verdict_of(study_of(study_with(tmp_path, **{cell: {"fade": fade} for cell, fade in fades.items()})))
    assert verdict["What was found"].startswith("It is not certain")
    assert why in verdict["How far to trust it"]


def test_a_cell_with_an_alarm_is_named_and_the_groups_are_judged_with_and_without_it(tmp_path):
    fades = {"A1": 0.001, "A2": 0.0011, "B1": 0.005, "B2": 0.0051, "B3": 0.03}
    campaign = study_with(tmp_path, **{cell: {"fade": fade} for cell, fade in fades.items()})
    stored.raise_alarm(campaign, "B3", "It fades fast.")
    verdict = verdict_of(study_of(campaign))
    assert verdict["What was found"].startswith("Group B ages faster. This is clear only without B3")
    assert verdict["How far to trust it"].startswith("The difference could come from the scatter")
    assert "Without B3, the means are 94.4" in verdict["How far to trust it"]
    assert verdict["Needs attention"] == "An alarm is raised for B3."


def test_a_cell_that_stopped_holds_nothing_back_and_breaks_its_groups_line(tmp_path):
    campaign = study_with(tmp_path, A1={"fade": 0.001}, A2={"fade": 0.002}, A3={"fade": 0.05, "cycles": 4})
    study = study_of(campaign)
    assert study.shared_cycle() == 12
    (mean,) = next(trend_figures(study, by_group=True)).curves
    assert list(mean.x[np.isnan(mean.y)]) == [6]
    assert "Too little usable data to show A3" in next(curve_figures(study, 12)).note


def test_all_cells_are_shown_by_one_method(tmp_path):
    both = {"fade": 0.0, "methods": ("pair", "fit")}
    assert study_of(study_with(tmp_path, A1=both, A2=both)).curves(ENTROPY_PROFILE, 3).method == "fit"
    mixed = study_of(study_with(tmp_path, A1=both, A2=both, A3={"fade": 0.0})).curves(ENTROPY_PROFILE, 3)
    assert (mixed.method, len(mixed.series)) == ("pair", 3)


def test_a_profile_that_cannot_be_trusted_is_left_out_and_a_rough_one_is_named(tmp_path):
    campaign = study_with(tmp_path, A1={"fade": 0.0}, A2={"fade": 0.0})
    for cell, grade in (("A1", "none"), ("A2", "rough")):
        stored.store(campaign, cell, "quality", Rows(np.zeros(12), cycle=np.arange(1, 13), grade=grade))
    (figure,) = curve_figures(study_of(campaign), 12)
    assert [curve.name for curve in figure.curves] == ["A2 (A)"]
    assert "rough for A2" in figure.note


def test_two_cycles_give_no_trend(tmp_path):
    study = study_of(study_with(tmp_path, A1={"fade": 0.01, "cycles": 2}, B1={"fade": 0.1, "cycles": 2}))
    assert not list(trend_figures(study))
    assert "needs three whole cycles" in verdict_of(study)["What was found"]


def test_short_tests_without_a_whole_cycle_still_compare_their_profiles(tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "ORDINARY", "unfinished")
    study = study_of(study_with(tmp_path, A1={"fade": 0.0, "cycles": 1}, B1={"fade": 0.0, "cycles": 1}))
    (figure,) = curve_figures(study, study.shared_cycle())
    assert [curve.name for curve in figure.curves] == ["A1 (A)", "B1 (B)"]
    assert "No cell has finished" in next(answer_parts(study)).text


def test_a_mean_of_cells_on_different_grids_never_reaches_beyond_their_data():
    random = np.random.default_rng(0)
    places = [np.sort(random.uniform(0, end, 30)) for end in (1, 2, 3)]
    found = group_mean([Series(x, 2 * x + 1) for x in places])
    known = np.isfinite(found.mean)
    assert found.mean[known] == pytest.approx(2 * found.x[known] + 1)
    assert places[0][-1] < found.x[known][-1] <= places[1][-1]


def test_welchs_test_agrees_with_scipy():
    random = np.random.default_rng(0)
    for _ in range(20):
        one, other = (random.normal(random.normal(), random.uniform(0.1, 2), random.integers(2, 9)) for _ in "ab")
        assert welch_p(one, other) == pytest.approx(ttest_ind(one, other, equal_var=False).pvalue)


def test_a_quantity_as_a_formula():
    assert HEAT.formula(str.upper) == "CHARGE_HEAT_W * CHARGE_S + DISCHARGE_HEAT_W * DISCHARGE_S"
