"""The overview, the comparison and a cell's page in a browser: in the report and live, on a desktop and a phone."""

import csv
import json
import urllib.error
import urllib.request

import numpy as np
import pytest

from calorbus.api import Rows
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import SYSTEM, event_stream
from calorbus.views.pages.report import write_report
from tests.support import stored_study as stored
from tests.support.archives import append, campaign_in, stream_of
from tests.support.browser import drawn, opened, zoom_in
from tests.support.live_page import serving

NOTE = "<img src=x onerror=alert(1)> `new` fan"
TIMELINE = "Current, voltage and temperature"
GAUGE_ROWS = 30_000


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    path = stored.stored_study(folder).path
    path.write_text(path.read_text().replace("B2 = {", 'B2 = { meta = { batch = "<b>7" },'))
    campaign = Campaign(path)
    stored.raise_alarm(campaign, "B2", "It fades <b>fast.")
    stored.store_note(campaign, SYSTEM, stored.START_NS + 10 * stored.CYCLE_NS, NOTE)
    gauge = Rows(stored.START_NS + np.arange(GAUGE_ROWS) * 5 * 10**9, surface_nm=1550 + np.arange(GAUGE_ROWS) / 1e6)
    append(campaign, stream_of("B2", "fbg", gauge), gauge)
    write_report(campaign, folder / "report.html")
    with serving(campaign) as address:
        yield {"report": folder / "report.html", "live": address}


def tiles(page):
    return page.locator(".tile").evaluate_all("tiles => tiles.map(tile => tile.dataset.name)")


def downloaded(page, plot):
    with page.expect_download() as download:
        plot.locator("xpath=..").get_by_role("button", name="CSV").click()
    with download.value.path().open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def assert_fits(page, width):
    assert page.evaluate("document.documentElement.scrollWidth") == width
    assert not page.locator("main img, main b").count()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "width"),
    [
        ("report", 360),
        ("live", 1280),
        pytest.param("report", 1280, marks=pytest.mark.soak),
        pytest.param("live", 360, marks=pytest.mark.soak),
    ],
)
def test_a_reader_goes_from_the_overview_to_the_comparison_and_the_bad_cell(pages, browser, kind, width):
    with opened(pages[kind], browser, width=width) as page:
        page.locator(".tile.error", has_text="It fades <b>fast.").wait_for()
        page.locator(".tile", has_text="86.8 %").wait_for()
        assert page.locator(".tile polyline").count() == 6
        assert tiles(page) == ["B2", "A1", "A2", "A3", "B1", "B3"]
        page.select_option("#sort", "health")
        assert tiles(page) == ["A3", "A2", "A1", "B3", "B2", "B1"]
        page.uncheck("#grouped")
        assert tiles(page) == ["B3", "B2", "B1", "A3", "A2", "A1"]
        assert_fits(page, width)

        page.get_by_role("link", name="Comparison").click()
        page.get_by_text("Group hot ages faster").wait_for()
        page.select_option("#by", "groups")
        page.select_option("#axis", "time")
        drawn(page, "State of health")
        page.locator("figure:visible", has_text="(days)").filter(has_text="hot (3 cells)").first.wait_for()
        rows = downloaded(page, drawn(page, "State of health"))
        last = [float(rows[-1][name]) for name in ("value", "standard_deviation")]
        assert (rows[-1]["curve"], last) == ("hot (3 cells)", pytest.approx([87.9, 1.1]))
        if kind == "live":
            page.fill("#cycle", "3")
            page.keyboard.press("Enter")
        else:
            page.select_option("#cycle", "3")
        page.locator("figure:visible", has_text="Cycle 3.").wait_for()
        assert_fits(page, width)

        page.get_by_role("link", name="Overview").click()
        page.locator(".tile.error").click()
        timeline = drawn(page, TIMELINE)
        assert timeline.evaluate("plot => Object.keys(plot._fullLayout._plots)") == ["xy", "xy2", "xy3"]
        assert "<img src=x" in timeline.locator(".annotation").text_content()
        page.get_by_role("heading", name="Alarm 'odd'").wait_for()
        text = page.locator("body").inner_text()
        assert text.count("Alarm 'odd'") == 1
        for words in ("batch: <b>7", "The cell gave 1.758 Ah in cycle 12", NOTE):
            assert words in text
        assert width < 1280 or page.evaluate("document.documentElement.scrollHeight") <= 3000
        assert_fits(page, width)

        page.get_by_role("tab", name="Signals").click()
        grating = drawn(page, "Surface grating (fbg)")
        assert grating.locator(".ytitle").text_content() == "Wavelength shift (pm)"
        assert grating.evaluate("plot => plot.data[0].y.at(-1)") == pytest.approx(29.999)
        assert_fits(page, width)


@pytest.mark.soak
def test_many_long_warnings_and_notes_leave_the_first_view_short(tmp_path, browser):
    campaign = campaign_in(tmp_path, "[cells.A]")
    stored.store_cell(campaign, "A", 0.01)
    heat = Rows(stored.START_NS + np.arange(1440) * 120 * 10**9, heat_W=0.1, heat_std_W=0.01)
    append(campaign, stream_of("A", "calorimeter", heat), heat)
    long_texts = [f"{number} " + "The sensor reads badly. " * 80 for number in range(20)]
    warnings = Rows(np.arange(20), level="warning", source="x", code="", message=long_texts)
    append(campaign, event_stream("A", "x"), warnings)
    for text in long_texts:
        stored.store_note(campaign, "A", stored.START_NS, text)
    with serving(campaign) as address, opened(address, browser) as page:
        drawn(page, "Current, voltage, temperature and heat")
        assert page.evaluate("document.documentElement.scrollHeight") <= 3000


@pytest.mark.soak
def test_zooming_fetches_every_row_and_the_download_has_them(pages, browser):
    with opened(pages["live"] + "#cell=B2&tab=Signals", browser) as page:
        plot = drawn(page, "Surface grating (fbg)")
        assert len(downloaded(page, plot)) == GAUGE_ROWS
        for _ in range(4):
            zoom_in(page, plot)
        every_row = "plot => plot.data[0].y.every((y, i, all) => !i || Math.abs(y - all[i - 1] - 0.001) < 1e-5)"
        page.wait_for_function(every_row, arg=plot.element_handle())
        rows = downloaded(page, plot)
        assert 100 < len(rows) < 1000
        assert np.diff([float(row["value"]) for row in rows]) == pytest.approx(0.001, abs=1e-8)


def test_the_released_address_still_gives_all_of_a_cells_pages(pages):
    def get(path):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(pages["live"] + path) as reply:
            return json.load(reply)

    names = [page["name"] for page in get("cell?cell=A1&span=All")["pages"]]
    assert {"Summary", "Signals", "Ageing", "Provenance"} <= set(names)
    assert get("comparison?axis=x&by=x&cycle=99999")["cycle"] == 12
    voltage = "zoom?cell=A1&key=Signals/Figure/Voltage%20(cycler)/1"
    assert get(f"{voltage}&from=-inf&to=inf")["title"] == "Voltage (cycler)"
    for path, status in ((f"{voltage}&from=nan&to=1", 400), (voltage, 400), ("download?cell=A1&key=x", 404)):
        with pytest.raises(urllib.error.HTTPError) as refusal:
            get(path)
        assert refusal.value.code == status
