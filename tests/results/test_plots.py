"""Plots, verdicts and summaries in Python, against a study whose every value is known."""

import numpy as np
import pytest

import calorbus
from calorbus.api import Rows, UserError
from tests.support.archives import campaign_in
from tests.support.browser import chromium, drawn, opened
from tests.support.stored_study import (
    CYCLE_NS,
    SOC,
    START_NS,
    dudt_mV_per_K,
    store,
    store_cell,
    store_note,
    stored_study,
)

ODD = "<img src=x onerror=alert(1)> & co"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    campaign = stored_study(tmp_path_factory.mktemp("study"))
    store_note(campaign, "A1", START_NS + CYCLE_NS, ODD)
    return calorbus.open_campaign(campaign.path)


def curves(figure):
    return {trace.name: trace for trace in figure.data if trace.line.color and not trace.showlegend}


def test_a_profile_has_its_values_its_band_and_its_axes(study):
    figure = study.plot("B1", "entropy_profile", cycle=3)
    (band,) = (trace for trace in figure.data if trace.fill)
    expected = dudt_mV_per_K(SOC, 3, 0.01)
    np.testing.assert_allclose([figure.data[0].x, figure.data[0].y], [SOC, expected])
    np.testing.assert_allclose([np.nanmin(band.y), np.nanmax(band.y)], [expected[0] - 0.02, expected[-1] + 0.02])
    assert (figure.layout.title.text, figure.layout.xaxis.title.text) == ("Entropy profile", "State of charge")
    assert "mV/K" in figure.layout.yaxis.title.text and "Cycle 3." in figure.layout.title.subtitle.text


def test_a_plot_against_time_has_the_chosen_cycles_and_the_notes_as_text(study):
    figure = study.plot("A1", "cycler", field="voltage_V", cycle=2)
    times_ns = figure.data[0].x.astype("datetime64[ns]").astype(np.int64)
    assert (times_ns[0], times_ns[-1]) == (START_NS + CYCLE_NS, START_NS + 2 * CYCLE_NS - 120 * 10**9)
    assert figure.layout.annotations[0].hovertext.startswith("&lt;img")


def test_a_plot_is_chosen_by_field_or_title_also_for_a_lone_cycle(study):
    assert study.plot("A1", "cycles").layout.title.text == "Discharge capacity"
    assert study.plot("B1", "cycles", field="soh", cycle=3).data[0].y.tolist() == [0.98]
    assert study.plot("B1", "cycles", title="state of health").layout.title.text == "State of health"
    assert len(study.plot("B1", title="Capacity fade").data[0].x) == 10
    assert study.plot("B1").layout.yaxis3.title.text == "Temperature (°C)"
    assert [len(study.plot("B1", cycle=cycle).data[0].x) for cycle in (None, [2, 3])] == [12 * 120, 2 * 120]


def test_a_plot_is_of_the_ordinary_protocol_unless_another_is_named(study):
    assert study.plot("A1", "cycles").data[0].x.tolist() == [1, 2, 3, 4, 6, 7, 8, 9, 11, 12]
    assert study.plot("A1", "cycles", protocol="C/5 charge, C/5 discharge").data[0].x.tolist() == [5, 10]
    assert len(curves(study.plot("A1", "entropy_profile", cycle=[3, 4, 5, 6], method="pair"))) == 4


def test_a_profile_says_where_it_cannot_be_trusted(tmp_path):
    campaign = campaign_in(tmp_path, "[cells.A]")
    store_cell(campaign, "A", 0.01)
    store(campaign, "A", "quality", Rows([1, 2], cycle=[1, 2], grade=["good", "none"]))
    good, bad = (calorbus.open_campaign(tmp_path).plot("A", "entropy_profile", cycle=cycle) for cycle in (1, 2))
    assert "trusted" not in good.layout.title.subtitle.text
    assert "cannot be trusted in cycle 2" in bad.layout.title.subtitle.text.replace("<br>", " ")


def test_a_group_gives_the_comparison_or_else_its_cells_together(study):
    assert [trace.y[-1] for trace in curves(study.plot("hot", "cycles")).values()] == pytest.approx([89, 87.9, 86.8])
    means = curves(study.plot(["cool", "hot"], "entropy_profile", cycle=11, by="groups"))
    np.testing.assert_allclose(means["hot (3 cells)"].y, dudt_mV_per_K(SOC, 11, 0.011))
    together = curves(study.plot("cool", "state", cycle=1))
    assert len({trace.line.color for trace in together.values()}) == 3


@pytest.mark.parametrize(
    ("arguments", "options", "fix"),
    [
        (("A9", "cycles"), {}, "no cell or group 'A9'"),
        (("A1", "cycels"), {}, "'cycles'"),
        (("A1", "cycles"), {"field": "nothing"}, "discharge_Ah, soh"),
        (("A1", "cycles"), {"title": "Health"}, "'State of health'"),
        (("A1", "entropy_profile"), {"cycle": 40}, "last cycle is 12"),
        (("cool", "entropy_profile"), {"cycle": 40}, "last cycle is 12"),
        (("A1", "entropy_profile"), {"method": "fit"}, "It has: 'pair'"),
        (("A1",), {"cycle": 40}, "last cycle is 12"),
        (("A1",), {"title": "Capacity fad"}, "'Capacity fade'"),
        (("cool", "state"), {"by": "groups"}, "no means of groups"),
    ],
)
def test_a_plot_that_cannot_be_drawn_says_why(study, arguments, options, fix):
    with pytest.raises(UserError, match=fix):
        study.plot(*arguments, **options)


def test_the_verdict_and_the_summary_of_a_study(study):
    assert "89.0 % in cycle 12" in str(study.verdict("B1"))
    assert "89.0 % in cycle 12" in study._repr_html_()
    with pytest.raises(UserError, match="A1, A2, A3"):
        study.verdict("cool")


@pytest.mark.slow
def test_the_figure_is_the_one_that_the_report_draws(tmp_path):
    campaign = campaign_in(tmp_path, f'cells.A = {{ meta = {{ maker = "{ODD}" }} }}')
    store_cell(campaign, "A", 0.01)
    results = calorbus.open_campaign(tmp_path)
    assert "&lt;img" in results._repr_html_() and "<img" not in results._repr_html_()
    with pytest.raises(UserError, match="HTML"):
        results.report(campaign.path)
    own = curves(results.plot("A", "entropy_profile"))
    with chromium() as browser, opened(results.report(tmp_path / "report.html"), browser) as page:
        page.get_by_role("tab", name="Thermodynamics").click()
        traces = drawn(page, "Entropy profile").evaluate("plot => plot.data")
    reported = {trace["name"]: trace for trace in traces if "line" in trace and not trace["showlegend"]}
    assert reported.keys() == own.keys() and len(own) == 10
    for name, trace in own.items():
        np.testing.assert_allclose(reported[name]["y"], trace.y, atol=1e-6)
        assert reported[name]["line"]["color"] == trace.line.color
