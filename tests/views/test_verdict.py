"""A cell's verdict and its tile, and what its first view costs."""

import numpy as np
import pytest

from calorbus.api import Rows
from calorbus.bus import archive
from calorbus.bus.store import Store
from calorbus.runtime.events import event_stream
from calorbus.views.drawing.curves import Detail
from calorbus.views.drawing.timeline import timeline
from calorbus.views.pages.content import CellContent
from calorbus.views.pages.overview import tile_of
from calorbus.views.parts import Figure, Table
from calorbus.views.reading.cell_view import CellView, Snapshot
from calorbus.views.wording.verdict import verdicts
from tests.support import stored_study as stored
from tests.support.archives import append, campaign_in

LIMIT, ADVICE = "The chamber drifts.", "Log the chamber's temperature."


def cell_in(folder, fade=0.01, **options):
    folder.mkdir(exist_ok=True)
    campaign = campaign_in(folder, "[cells.A]\ncapacity_Ah = 2")
    stored.store_cell(campaign, "A", fade, **options)
    return campaign


def grade(campaign, cycle, word, balance=1.03):
    row = Rows(0, cycle=cycle, grade=word, energy_balance=balance, agreement_mV_per_K=0.012, band_mV_per_K=0.021)
    row = Rows(0, row.columns, scale_from="given R")
    stored.store(campaign, "A", "quality", Rows(0, row.columns, limit=LIMIT, advice=ADVICE))


def view_of(campaign):
    return CellView(campaign, Snapshot(campaign.data_dir), "A")


def test_the_verdict_says_what_was_found_how_far_to_trust_it_and_what_would_help(tmp_path):
    campaign = cell_in(tmp_path, methods=("fit", "pair"))
    assert "no quality grade" in verdicts(campaign)["A"].trust[0]
    grade(campaign, 11, "good")
    assert "In cycle 11, dU/dT" in verdicts(campaign)["A"].found[-1]
    grade(campaign, 12, "rough")
    verdict = verdicts(campaign)["A"]
    assert verdict.found == [
        "The cell gave 1.780 Ah in cycle 12, which is 89.0 % of its capacity in cycle 1.",
        "ΔV, which grows with resistance, went from 100 to 112 mV.",
        "In cycle 12, dU/dT lies between −0.04 and +0.36 mV/K, measured from 10 to 90 % state of charge.",
    ]
    assert (verdict.grade, verdict.trust[-1], verdict.improve) == (
        "rough",
        "The main limit: the chamber drifts.",
        [ADVICE],
    )
    for words in ("rough", "0.021 mV/K", "103 % of the electrical loss", "differ by 0.012 mV/K"):
        assert words in " ".join(verdict.trust)
    assert dict(verdict.headlines)["State of health"] == "89.0 % in cycle 12"


def test_a_profile_that_cannot_be_trusted_is_no_finding(tmp_path):
    campaign = cell_in(tmp_path)
    grade(campaign, 12, "none", balance=np.nan)
    text = " ".join(verdicts(campaign)["A"].sentences)
    assert "no usable entropy profile" in text
    assert "dU/dT lies" not in text
    assert "nan" not in text


def test_an_old_good_fit_does_not_hide_a_newer_failure(tmp_path):
    campaign = cell_in(tmp_path)
    old = Rows(np.zeros(3), cycle=2, method="fit", soc=[0.1, 0.2, 0.3], dudt_mV_per_K=0.1, dudt_std_mV_per_K=0.01)
    stored.store(campaign, "A", "entropy_profile", Rows(old.time_ns, old.columns, c_rate=1.0))
    grade(campaign, 2, "good")
    grade(campaign, 12, "none")
    assert verdicts(campaign)["A"].trust[-1] == f"The newer cycle 12 gave no usable profile. {LIMIT}"


@pytest.mark.parametrize(("cycles", "is_drawn"), [(2, False), (3, True)])
def test_under_three_cycles_a_table_stands_for_the_trends(tmp_path, cycles, is_drawn):
    parts = CellContent(view_of(cell_in(tmp_path, cycles=cycles))).parts()
    assert any(isinstance(part, Figure) and part.x_label == "Cycle" for part in parts) == is_drawn
    tables = [part for part in parts if isinstance(part, Table) and part.title == "Values by cycle"]
    expected = [] if is_drawn else [["Discharge capacity (Ah)", "", 2.0, 1.98]]
    assert [table.rows[0] for table in tables] == expected


def test_a_tile_shows_the_ordinary_health_and_the_worst_warning(tmp_path):
    campaign = cell_in(tmp_path, cycles=10)  # the last is a check-up
    tile = tile_of(view_of(campaign))
    assert (tile.state, tile.cycle, tile.worst) == ("Charging", 10, None)
    assert (tile.health_percent, tile.temperature_degC) == pytest.approx((92, 26), abs=0.01)
    for cycle, text, level in ((1, "Long ago.", "info"), (9, "Just now.", "warning")):
        event = Rows(stored.START_NS + cycle * stored.CYCLE_NS, level="warning", source="x", code="", message=text)
        append(campaign, event_stream("A", "x"), event)
        worst = tile_of(view_of(campaign)).worst
        assert (worst.level, worst.text[-len(text) :]) == (level, text)
    over = Rows(stored.START_NS + 10 * stored.CYCLE_NS, level="info", source="x", code="balance_ok", message="Well.")
    append(campaign, event_stream("A", "x"), over)
    assert tile_of(view_of(campaign)).worst is None
    stored.raise_alarm(campaign, "A", "Too hot.")
    assert tile_of(view_of(campaign)).worst == ("error", "Alarm 'odd', when it was raised: Too hot.", "odd")


def test_the_summary_and_the_tile_follow_the_corrections(tmp_path):
    stored.store_cell(cell_in(tmp_path, cycles=1), "B", 0.01, cycles=1, step_s=7200)
    text = """
    cells = { A = {}, B = {} }
    sources.cycler = { plugin = "file", path = "x.csv", cell = ["A", "B"] }
    corrections = [
        { cell = "A", field = "current_A", scale = -1 },
        { cell = "A", source = "cycler", shift_s = 90 },
        { cell = "A", field = "surface_degC", from_cell = "B" },
        { cell = "B", field = "surface_degC", offset = 10 },
    ]
    """
    view = view_of(campaign_in(tmp_path, text))
    assert tile_of(view).temperature_degC == 35.5
    for detail in (Detail(), Detail(whole=True)):
        view.detail = detail
        (figure,) = timeline(view, "")
        assert (figure.curves[0].x[0], figure.curves[0].y[0]) == (stored.START_NS + 90 * 10**9, 1.0)
        assert "from another sensor" in figure.note


def test_the_first_view_reads_about_as_much_of_a_long_history_as_of_a_short_one(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "_GROUP_VALUES", 20_000)
    monkeypatch.setattr("calorbus.views.reading.cell_view._SHORT_ROWS", 10_000)
    read, blocks = [], Store.blocks

    def counted(store, topic, from_row=0):
        for block in blocks(store, topic, from_row):
            read[-1] += len(block.rows)
            yield block

    monkeypatch.setattr(Store, "blocks", counted)
    monkeypatch.setattr(stored, "SOC", np.arange(5, 96) / 100)
    for cycles in (300, 3000):
        view = view_of(cell_in(tmp_path / str(cycles), 1e-4, cycles=cycles, step_s=240))
        read.append(0)
        parts = {getattr(part, "title", ""): part for part in CellContent(view).parts("Summary")}
        voltage = parts["Current, voltage and temperature"].curves[1]
        assert voltage.x[0] == stored.START_NS + (cycles - 3) * stored.CYCLE_NS
        assert len(voltage.x) == 180
    assert read[1] < 1.5 * read[0]
