import base64
import gzip
import json
from dataclasses import replace

import numpy as np
import pytest

from calorbus.api import Rows, UserError
from calorbus.cli.running import print_report
from calorbus.runtime.events import event_stream
from calorbus.views.drawing.figure_data import figure_data
from calorbus.views.pages.page import sheet_of, write_page
from calorbus.views.parts import Curve, Figure, Table
from tests.support import damay_cell as damay
from tests.support.archives import append, campaign_in, finished_campaign, stream_of
from tests.support.browser import drawn, opened, zoom_in
from tests.support.processes import calorbus
from tests.support.stored_study import store_cell

MARKUP = "<b>x<img src=y onerror=alert(1)> &amp;"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Cell A has a whole cycle. Another, with markup for a name, has a lone gauge with gaps and a warning."""
    folder = tmp_path_factory.mktemp("report")
    campaign = finished_campaign(folder, damay.CELL, {"cycler": damay.logged(damay.truth(step_s=5.0))})
    rows = Rows(damay.START_NS + np.array([0, 1, 2, 400, 2000, 2001]) * 10**9, peak_nm=1550 + np.arange(6) / 1e5)
    provenance = {"settings": {"url": "http://me:hunter2@127.0.0.1/"}}
    append(campaign, replace(stream_of(MARKUP, "gauge", rows), provenance=provenance), rows)
    warning = Rows(damay.START_NS, level="warning", source="gauge", code="", message=f"</script>{MARKUP}")
    append(campaign, event_stream(MARKUP, "gauge"), warning)
    done = calorbus("report", campaign.path)
    assert done.stdout.strip() == str(folder / "report.html")
    assert f"</script>{MARKUP}" in done.stderr
    return folder / "report.html"


@pytest.mark.slow
def test_the_report_in_a_browser(report, browser):
    assert "hunter2" not in report.read_text(encoding="utf-8")
    with opened(report, browser, timezone_id="Asia/Tokyo") as page:
        page.locator(".tile", has_text="Resting").click()
        drawn(page, "Current, voltage, temperature and heat")
        profile = drawn(page, "Best entropy profile")
        assert profile.locator("path.js-fill").count()
        soc, dudt = np.array(profile.evaluate("plot => [plot.data[1].x, plot.data[1].y]"))
        middle = (soc > 0.1) & (soc < 0.9)
        np.testing.assert_allclose(dudt[middle], damay.dudt_mV_per_K(soc[middle]), atol=0.04)

        page.get_by_role("tab", name="Thermodynamics").click()
        drawn(page, "Enthalpy potential")
        page.get_by_role("tab", name="Heat").click()
        drawn(page, "Irreversible and reversible heat")
        heat = drawn(page, "Heat rate")
        whole = heat.evaluate("plot => plot.layout.xaxis.range")
        assert whole[0].replace("T", " ").startswith("2023-11-14 22:13:25")
        zoomed = zoom_in(page, heat)
        assert zoomed != whole
        page.get_by_role("tab", name="Signals").click()
        voltage = drawn(page, "Voltage (cycler)").element_handle()
        page.wait_for_function("([plot, range]) => String(plot.layout.xaxis.range) == range", arg=[voltage, zoomed])

        page.get_by_role("link", name="Overview").click()
        page.locator(".tile", has_text=MARKUP).click()
        assert f"</script>{MARKUP}" in page.locator("main[data-name]:visible").inner_text()
        page.get_by_role("tab", name="Signals").click()
        gauge = drawn(page, "Peak (gauge)")
        assert gauge.locator(".scatterlayer path.point").count() == 1
        y = np.array(gauge.evaluate("plot => plot.data[0].y"))
        np.testing.assert_allclose(y * 100, [0, 1, 2, np.nan, 3, np.nan, 4, 5], atol=1e-3)
        assert not page.locator("main img, main b, aside img").count()


@pytest.mark.slow
def test_a_page_of_parts_at_phone_width(tmp_path, browser):
    curves = [Curve([1, 2], [cycle, 2 * cycle], MARKUP, shade=cycle) for cycle in (1, 200)]
    figure = Figure("Fit", [*curves, Curve([1], [3], "Points", std=0.5, style="points")], MARKUP, "y", log_y=True)
    table = Table("Values", ["Name", "Value"], [["R", 61.9049], ["C", np.nan], ["Rows", 12345]])
    write_page(tmp_path / "fit.html", "Calibration", [figure, table])
    with opened(tmp_path / "fit.html", browser, width=360) as page:
        plot = drawn(page, "Fit")
        assert plot.locator(".xtitle").text_content() == MARKUP
        assert plot.locator(".colorbar").count() == plot.locator(".errorbar").count() == 1
        assert page.locator("td.number").all_inner_texts() == ["61.9", "–", "12,345"]
        assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_a_sheet_is_thinned_to_its_share_of_the_file_and_keeps_its_peaks():
    noise = np.random.default_rng(0).normal(size=(10, 50_000))
    noise[:, 31_234] = 99
    sheet = sheet_of("A", [Figure("", [Curve(np.arange(50_000), y)], "x", "y") for y in noise], 100_000)
    assert 30_000 < len(sheet.figures) < 100_000
    for figure in json.loads(gzip.decompress(base64.b64decode(sheet.figures))):
        assert np.frombuffer(base64.b64decode(figure["curves"][0]["y"]["data"]), "<f4").max() == 99


def test_a_small_share_draws_fewer_cycles_with_the_first_and_the_last():
    curves = [Curve(np.arange(100), np.arange(100), shade=cycle) for cycle in range(1, 14)]
    for points, cycles in ((320, [1, 5, 9, 13]), (2000, list(range(1, 14)))):
        assert [curve["shade"] for curve in figure_data(Figure("", curves, "x", "y"), points)["curves"]] == cycles


def test_one_cells_damaged_file_costs_no_other_cell_its_pages(tmp_path):
    campaign = campaign_in(tmp_path, "cells.A = {}\ncells.B = {}")
    for cell in "AB":
        store_cell(campaign, cell, 0.01, cycles=3, step_s=3600)
    (damaged,) = (campaign.data_dir / "archive").glob("*[Aa]*/cycles/*.parquet")
    damaged.write_bytes(b"PAR1 torn PAR1")
    print_report(campaign)
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert html.count("Not readable") == html.count("The cell gave 1.960 Ah") == 1
    assert f"{damaged.name} is damaged" in html


def test_mistakes_get_a_message_and_overwrite_nothing(tmp_path):
    campaign = campaign_in(tmp_path, "[cells.A]")
    with pytest.raises(UserError, match=r"holds no data yet.*calorbus run"):
        print_report(campaign)
    append(campaign, stream_of("A", "gauge", Rows([0], x_V=1.0)), Rows([0], x_V=1.0))
    with pytest.raises(UserError, match="not the name of an HTML file"):
        print_report(campaign, campaign.path)
    with pytest.raises(UserError, match="cannot be written"):
        print_report(campaign, campaign.path / "report.html")
    assert campaign.path.read_text() == "[cells.A]"
