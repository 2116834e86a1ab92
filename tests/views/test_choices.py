"""The reader chooses protocol, method and cycles, in the report and on the live page."""

import numpy as np
import pytest

from calorbus.api import Panel, Rows
from calorbus.views.drawing.choices import ALL, CycleProtocols, cycles_in, short
from calorbus.views.drawing.curves import Detail, Pace, StreamPlots
from calorbus.views.pages.report import write_report
from tests.support import stored_study as stored
from tests.support.archives import campaign_in, stream_of
from tests.support.browser import drawn, opened
from tests.support.live_page import serving

FADE = 0.001


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("choices")
    campaign = campaign_in(folder, "[cells.A]")
    stored.store_cell(campaign, "A", FADE, cycles=210, step_s=7200, methods=("pair", "fit"))
    write_report(campaign, folder / "report.html", cycles=[202])
    with serving(campaign) as address:
        yield {"report": folder / "report.html", "live": address}


def lines_once(page, plot, last):
    """The drawn curves by their cycles, as soon as the last one is that of this cycle."""
    lines = "plot => plot.data.filter(trace => trace.line && !trace.showlegend)"
    page.wait_for_function(f"plot => ({lines})(plot).at(-1)?.name.endsWith(' {last}')", arg=plot.element_handle())
    return {int(line["name"].split()[-1]): line["y"] for line in plot.evaluate(lines)}


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "width"), [("report", 1440), ("live", 390)])
def test_a_reader_compares_cycle_12_with_cycle_202(pages, browser, kind, width):
    with opened(pages[kind], browser, width=width) as page:
        page.get_by_role("tab", name="Thermodynamics").click()
        plot = drawn(page, "Entropy profile")
        lines = lines_once(page, plot, 209)
        assert all(cycle % 5 for cycle in lines)
        assert lines[1] == pytest.approx(stored.dudt_mV_per_K(stored.SOC, 1, FADE) + 0.1, abs=1e-6)  # that is `fit`

        page.select_option("#protocol", stored.CHECK_UP)
        assert not any(cycle % 5 for cycle in lines_once(page, plot, 210))

        page.select_option("#method", "pair")
        page.fill("#cycles", "999, 11, 202" if kind == "report" else "999, 12, 202")
        page.keyboard.press("Enter")
        lines = lines_once(page, plot, 202)
        assert len(lines) == 2
        for cycle, dudt in lines.items():
            assert dudt == pytest.approx(stored.dudt_mV_per_K(stored.SOC, cycle, FADE), abs=1e-6)
        assert "none for cycle 999" in plot.locator("xpath=..").inner_text()
        toolbar, legend = (plot.locator(name).bounding_box() for name in (".modebar", ".legend"))
        assert toolbar["y"] + toolbar["height"] <= legend["y"] + 1
        assert page.evaluate("document.documentElement.scrollWidth") == width

        page.set_viewport_size({"width": width, "height": 300})  # so that three plots make a long tab
        page.get_by_role("tab", name="Ageing").click()
        page.locator("#index:not([hidden])").wait_for()
        if width < 1300:
            page.get_by_text("Index", exact=True).click()
        page.locator("#index").get_by_role("button", name="ΔV").click()
        assert 0 < page.get_by_role("heading", name="ΔV", exact=True).bounding_box()["y"] < 200


def test_curves_that_came_before_their_cycle_ended_join_its_protocol():
    panel, protocols = Panel("", ["y_V"], x="soc", curves_by=["cycle"]), CycleProtocols()
    rows = [Rows([cycle, cycle], cycle=cycle, soc=[0.0, 1.0], y_V=1.0) for cycle in range(1, 8)]
    plots = StreamPlots(stream_of("A", "s", rows[0]), [panel], Pace(np.inf, False), Detail(), protocols)
    for cycle, own in enumerate(rows, 1):
        plots.add(own)
        assert plots.figures()[0].curves[-1].cycle == cycle
        protocols.add(Rows([cycle], cycle=cycle, protocol="slow" if cycle in (3, 7) else "fast"))
    (figure,) = plots.figures()
    found = {each.protocol: [curve.cycle for curve in each.curves] for each in (figure, *figure.others)}
    assert found == {"fast": [1, 2, 4, 5, 6], "slow": [3, 7], ALL: [6, 7]}


def test_protocols_are_short_in_legends_and_any_text_names_few_cycles():
    names = ("1C pulsed charge, 1C pulsed discharge", "1C charge, 5C discharge (2)", "gap", "other")
    assert list(map(short, names)) == ["±1C pulsed", "+1C −5C (2)", "incomplete", "other"]
    assert [cycles_in(text) for text in ("12, 200-202 12", "x", "9-3")] == [(12, 200, 201, 202), (), ()]
    assert len(cycles_in("1-999999999")) == 12
