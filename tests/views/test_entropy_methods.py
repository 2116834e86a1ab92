"""The report's comparison of entropy methods and rates, and its ETIS page."""

import numpy as np
import pytest

from calorbus.api import Rows
from calorbus.physics.agreement import agreement
from calorbus.views.pages.content import CellContent
from calorbus.views.reading.cell_view import CellView, Snapshot
from tests.support import damay_cell as damay
from tests.support import zhou
from tests.support.archives import finished_campaign
from tests.support.only import only
from tests.support.stepped_rest import stepped_rest


def parts_of(folder, text, measured):
    campaign = finished_campaign(folder, text, measured)
    with Snapshot(campaign.data_dir) as snapshot:
        parts = CellContent(CellView(campaign, snapshot, "A")).parts()
    assert not [part for part in parts if "cannot be shown" in getattr(part, "text", "")]
    return {getattr(part, "title", ""): part for part in parts}


def test_three_rates_and_a_potentiometric_point_agree(tmp_path):
    steps = ((0, 1800), *damay.cycle(0.5), *damay.cycle(1), *damay.cycle(2), (-0.7, 720), (0, 3600))
    log = damay.logged(damay.truth(steps, 2.0))
    rest = stepped_rest((41, 31, 41), "diffusion", damay.dudt_mV_per_K(0.8))
    log = Rows.concat(
        [log, Rows(rest.time_ns - rest.time_ns[0] + log.time_ns[-1] + 10**9, rest.columns, current_A=0.0)]
    )
    text = damay.CELL + damay.THERMAL + only("thermal_model", "heat", "entropy_profile", "potentiometric")
    parts = parts_of(tmp_path, text, {"cycler": log})
    rates = ["0.5C, cycle 1", "1C, cycle 2", "2C, cycle 3"]
    names = [*(f"{method}, {rate}" for method in ("Fit", "Pair") for rate in rates), "Potentiometric"]
    assert [curve.label for curve in parts["Entropy by method and rate"].curves] == names
    rows = parts["Differences between entropy methods"].rows
    assert len(rows) == 21
    assert max(row[2] for row in rows if not row[0].startswith("Fit")) < 0.01
    fits = parts["Entropy by method and rate"].curves[:3]
    bands = {curve.label: np.median(curve.std) for curve in fits}
    assert all(row[2] < bands[row[0]] for row in rows if row[0] in bands)
    assert all(row[4] > 80 for row in rows if row[1] != "Potentiometric")


def test_etis_is_drawn_against_composition_and_normalised(tmp_path):
    log = zhou.fields(
        zhou.exact(np.arange(0, 1000, 0.5)), "current_A", "voltage_V", "positive_heat_W", "negative_heat_W"
    )
    log["positive_heat_W"][500:520] = np.nan
    parts = parts_of(tmp_path, zhou.CAMPAIGN + only("etis"), {"log": log})
    assert parts["ETIS: entropic coefficient"].x_label == "State of charge"
    cell, positive, negative = parts["ETIS: normalised entropy"].curves
    truth = zhou.dudt_mV_per_K(cell.x)
    assert cell.y == pytest.approx((truth - truth.min()) / np.ptp(truth), abs=0.01)
    assert positive.y == pytest.approx(cell.y, abs=0.01)
    assert negative.y == pytest.approx(0, abs=0.01)  # as lithium's in Zhou's fig. 8
    assert parts["ETIS periods without dU/dT"].rows == [["too few rows of heat", 1]]
    assert "Entropy by method and rate" not in parts


def test_curves_are_compared_only_where_both_are_known():
    soc = np.r_[0:30, 70:101] / 100
    points = np.array([0.105, 0.5, 0.9, 1.2]), np.array([0.135, 9.0, 0.86, 9.0])
    found = agreement((soc, soc), points)
    assert found == pytest.approx((np.sqrt((0.03**2 + 0.04**2) / 2), 0.005, 2, 0.105, 0.9))
    assert agreement(points, (soc, soc)).mean == pytest.approx(-0.005)
    assert agreement((soc + 2, soc), points) is None
