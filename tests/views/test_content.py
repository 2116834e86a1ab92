"""What the pages say, and what it costs to say it again."""

import numpy as np
import pytest

from calorbus.api import Rows
from calorbus.bus.store import Store
from calorbus.runtime.events import SYSTEM, event_stream
from calorbus.views.drawing.curves import Detail
from calorbus.views.pages import content
from calorbus.views.pages.content import CellContent, by_page
from calorbus.views.pages.page import part_html
from calorbus.views.parts import Curve, Figure
from calorbus.views.reading.cell_view import CellView, Snapshot
from tests.support import damay_cell as damay
from tests.support.archives import append, campaign_in, finished_campaign, stream_of


def pages_of(campaign, cell="A"):
    with Snapshot(campaign.data_dir) as snapshot:
        parts = CellContent(CellView(campaign, snapshot, cell)).parts()
    pages = {page: " ".join(map(part_html, own)) for page, own in by_page(parts).items()}
    assert "cannot be shown" not in pages["Summary"]
    return pages


def logged(steps=damay.ONE_CYCLE):
    return damay.logged(damay.truth(steps, 10.0))


def test_a_given_model_is_stated_with_what_its_uncertainty_leaves_out(tmp_path):
    text = damay.CELL + damay.THERMAL + damay.write_ocv(tmp_path)
    pages = pages_of(finished_campaign(tmp_path, text, {"cycler": logged()}))
    for words in ("One thermal node", "50.1 J/K", "61.9 K/W", "<code>ocv</code> table", "by 0.7 Ah"):
        assert words in pages["Assumptions"]
    assert "C and R, which were given without an uncertainty" in pages["Assumptions"].split("does not include")[1]
    assert "Best entropy profile" in pages["Summary"]
    assert "warning" not in pages["Summary"]

    pages = pages_of(campaign_in(tmp_path, (tmp_path / "campaign.toml").read_text().replace("50.1", "77.7")))
    assert "Out of date" in pages["Summary"]
    assert "50.1 J/K" in pages["Assumptions"]
    assert "77.7" not in pages["Assumptions"] + pages["Provenance"]


@pytest.mark.parametrize(
    ("cell", "steps", "without", "why"),
    [
        (damay.CELL, damay.ONE_CYCLE, "surface_degC", "surface_degC"),
        (damay.CELL, ((-0.7, 3000), (0.7, 3000)), "", "too short against the time that the cell takes to cool"),
        ("[cells.A]\n" + damay.THERMAL, damay.ONE_CYCLE, "", "capacity_Ah"),
    ],
    ids=["no temperature", "no rest", "no capacity"],
)
def test_what_is_missing_is_traced_to_its_cause(tmp_path, cell, steps, without, why):
    rows = logged(steps)
    rows.columns.pop(without, None)
    pages = pages_of(finished_campaign(tmp_path, cell, {"cycler": rows}))
    assert "entropy profile" in pages["Summary"].split("Not computed")[1]
    assert why in pages["Summary"]
    assert "Entropy profile" in pages["Not computed"]
    assert "which does not run" not in pages["Not computed"]
    assert "Entropy profile" not in pages.get("Thermodynamics", "")


def test_a_processor_that_is_stuck_is_named_until_it_works_again(tmp_path):
    campaign = finished_campaign(tmp_path, damay.CELL + damay.THERMAL, {"cycler": logged(((-0.7, 600),))})
    for time_ns, level, code, told in ((1, "error", "stuck", True), (2, "info", "works", False)):
        event = Rows(time_ns, level=level, source="worker-1", code=f"processor_{code}:A/heat", message="no memory")
        append(campaign, event_stream(SYSTEM, "worker-1"), event)
        assert ("no memory" in pages_of(campaign)["Summary"]) == told


def test_a_dead_sensor_and_a_source_that_never_stored_are_named(tmp_path):
    campaign = campaign_in(tmp_path, '[cells.A]\n[sources.absent]\nplugin = "file"\npath = "x.csv"\ncell = "A"')
    assert "No readings" in pages_of(campaign)["Summary"]
    rows = Rows([1, 2], pressure_kPa=[1.0, 2.0], force_N=np.nan)
    append(campaign, stream_of("A", "gauge", rows), rows)
    pages = pages_of(campaign)
    assert "Pressure (gauge)" in pages["Signals"]
    assert "no values of <code>force_N</code>" in pages["Not computed"]
    assert "absent" in pages["Not computed"]


def test_a_sensor_that_was_added_later_is_drawn_from_then_on(tmp_path):
    campaign = campaign_in(tmp_path, "[cells.A]")
    for rows in (Rows([1, 2], pressure_kPa=1.0), Rows([3, 4], pressure_kPa=1.0, force_N=[7.0, 8.0])):
        append(campaign, stream_of("A", "gauge", rows), rows)
    with Snapshot(campaign.data_dir) as snapshot:
        pressure, force, *_ = CellContent(CellView(campaign, snapshot, "A")).parts()
    assert (list(pressure.curves[0].x), list(force.curves[0].x)) == ([1, 2, 3, 4], [3, 4])


def test_an_old_error_outlasts_chatter_and_a_repeat_stands_once(tmp_path):
    campaign = campaign_in(tmp_path, "[cells.A]")
    messages = ["The fibre broke.", *["No answer."] * 1000, *(f"Reading {n}." for n in range(1000))]
    levels = ["error", *["warning"] * 1000, *["info"] * 1000]
    append(
        campaign, event_stream("A", "fbg"), Rows(np.arange(2001), level=levels, source="fbg", code="", message=messages)
    )
    events = pages_of(campaign)["Events"]
    assert "The fibre broke." in events
    assert events.count("No answer.") == events.count("No answer. (1,000 times)") == 1
    assert "Reading 999." in events
    assert "newest of 2,001" in events


@pytest.fixture
def gauge(tmp_path):
    """A function that stores more rows, and returns the parts as the live page would get them."""
    campaign = campaign_in(tmp_path, "[cells.A]")
    with Snapshot(campaign.data_dir) as snapshot:
        cell = CellContent(CellView(campaign, snapshot, "A"))

    def grow(start, stop):
        rows = Rows(np.arange(start, stop), pressure_kPa=np.arange(start, stop) * 1.0)
        append(campaign, stream_of("A", "gauge", rows), rows)
        with Snapshot(campaign.data_dir) as snapshot:
            cell.move_to(snapshot, Detail())
            return cell.parts()

    return grow


def test_an_update_reads_only_new_rows_and_reads_them_once(gauge, monkeypatch):
    read, blocks = [], Store.blocks

    def counted(store, topic, from_row=0):
        for block in blocks(store, topic, from_row):
            read.append(len(block.rows))
            yield block

    gauge(0, 1000)
    monkeypatch.setattr(Store, "blocks", counted)
    grown = gauge(1000, 1007)
    assert read == [7]
    np.testing.assert_array_equal(grown[0].curves[0].y, np.arange(1007))
    assert all(again is part for again, part in zip(gauge(0, 0), grown, strict=True))
    assert read == [7]


def test_a_section_can_take_a_panels_place_and_one_that_fails_costs_only_itself(gauge, monkeypatch):
    own = Figure("Pressure (gauge)", [Curve([0], [1])], "x", "y", page="Signals")
    monkeypatch.setattr(content, "_section_names", lambda: ["broken", "own"])
    monkeypatch.setattr(content, "_section_parts", lambda name, view: {"own": [own]}[name])
    figure, failure = gauge(0, 5)
    assert figure is own
    assert (failure.level, failure.text) == ("error", "The section 'broken' cannot be shown: KeyError: 'broken'")
