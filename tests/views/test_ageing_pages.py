"""The ageing pages of a short simulated campaign, and of the real 387-cycle run through real processes."""

import numpy as np
import pytest

import calorbus
from calorbus.api import Rows
from calorbus.views.pages.content import CellContent
from calorbus.views.parts import Paragraph
from calorbus.views.reading.cell_view import CellView, Snapshot
from tests.support import ageing_cell as cell
from tests.support import processes
from tests.support.ageing_run import DISCHARGE_AH
from tests.support.archives import finished_campaign
from tests.support.browser import drawn, opened
from tests.support.reference import reference


def parts_of(campaign):
    with Snapshot(campaign.data_dir) as snapshot:
        parts = CellContent(CellView(campaign, snapshot, "A")).parts()
    assert not [part for part in parts if isinstance(part, Paragraph) and part.level == "error"]
    return {getattr(part, "title", "") or getattr(part, "text", ""): part for part in parts}


def test_check_ups_stand_apart_and_the_overlays_fit(tmp_path):
    cell.write_half_cells(tmp_path)
    exact = cell.campaign(22)
    rows = cell.logged(exact)[np.flatnonzero(exact["cycle"] == 16)[0] - 1 : -100]  # the fifth is a check-up
    campaign = cell.CELL + cell.HALF_CELLS + "[processors.fingerprint]\npreset = 'nvpf'\n"
    parts = parts_of(finished_campaign(tmp_path, campaign, {"cycler": rows}))
    for title in ("Heat by cycle", "dQ/dU_H"):
        assert {curve.shade for curve in parts[title].curves} == {1, 2, 3, 4, 6}
        assert {curve.cycle for curve in parts[title].others[0].curves} == {5}
        assert parts[title].others[0].protocol == "1C charge, 3C discharge"
    for title in ("Discharge capacity", "Capacity fade"):
        (first, first_Ah), (last, last_Ah) = parts[title].curves[0].trend
        assert (first, last, first_Ah) == (1, 6, pytest.approx(parts[title].curves[0].y[0], abs=1e-4))
        assert (first_Ah - last_Ah) / 5 == pytest.approx(cell.FADE_AH, rel=0.01)
    assert "Cycle 7 was cut short, and is in no trend." in parts
    trends = {tuple(row[:2]): row for row in parts["Trends of 5 ordinary cycles: 1C charge, 1C discharge"].rows}
    assert float(trends["Discharge", "Ah"][4].split()[0]) == pytest.approx(-1000 * cell.FADE_AH)
    measured, rebuilt, *_ = parts["Half-cell fit of cycle 6"].curves
    assert rebuilt.y == pytest.approx(measured.y, abs=0.02)
    region_V = next(row for row in parts["Entropy fingerprint"].rows if row[:2] == ["pair", "V"])
    assert region_V[2] in parts["Ideal configurational entropy"].note
    assert "What cycling without rests rules out" not in parts


def test_cycling_without_rests_says_what_that_rules_out(tmp_path):
    rows = cell.logged(cell.campaign(2))
    rows = rows[rows["current_A"] != 0]
    rows = Rows(rows.time_ns[0] + np.arange(len(rows)) * 15 * 10**9, rows.columns)
    parts = parts_of(finished_campaign(tmp_path, "[cells.A]\ncapacity_Ah = 0.7\n", {"cycler": rows}))
    assert "no ambient sensor" in parts["What cycling without rests rules out"].text
    assert {"dQ/dV", "Values by cycle"} < parts.keys()
    assert not {"dQ/dU_H", "Heat by cycle", "Entropy drift"} & parts.keys()


@pytest.mark.soak
@pytest.mark.timeout(1800)
def test_the_real_run_from_its_file_to_its_report(tmp_path, browser):
    run = reference("ageing/cell1_387cycles.parquet")
    processes.calorbus("analyze", run, "--out", tmp_path, "--capacity-ah", 3, timeout=1500)
    cycles = calorbus.open_campaign(tmp_path).frame("cell", "cycles").set_index("cycle")
    assert list(cycles.index) == list(range(1, 388))
    assert cycles["discharge_Ah"][list(DISCHARGE_AH)].tolist() == pytest.approx(list(DISCHARGE_AH.values()), rel=0.005)
    grades = calorbus.open_campaign(tmp_path).frame("cell", "quality")["grade"]
    assert (grades == "rough").mean() > 0.95
    assert (tmp_path / "report.html").stat().st_size < 15e6
    with opened(tmp_path / "report.html", browser) as page:
        page.get_by_role("tab", name="Ageing").click()
        for title in ("Discharge capacity", "Voltage by cycle", "dQ/dV"):
            drawn(page, title)
        assert "rules out heat" not in page.text_content("main")
        assert "cannot be shown" not in page.text_content("main")
