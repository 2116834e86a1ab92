"""The scale of the heat: leads in the voltage, and a calorimeter against the electrical loss."""

import re

import numpy as np
import pytest

from calorbus.api import Rows
from calorbus.testing import derive
from calorbus.views.wording.verdict import verdicts
from tests.lab_life.lab import suggested, warnings
from tests.support import damay_cell as cell
from tests.support.archives import finished_campaign
from tests.support.only import only
from tests.support.reference import read_reference

MODEL, HEAT = only("thermal_model", "heat"), only("thermal_model", "heat", "quality")
LEAF = "[cells.A]\ncapacity_Ah = 33.1\nmass_g = 799\n"
EXACT = cell.truth(((0, 600), *cell.cycle(1, 1800) * 2), 5.0)
LOG = cell.logged(EXACT)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["leaf_1C", "leaf_2C"])
def test_leads_on_the_real_leaf_cell_are_named_and_taken_out(name):
    log = read_reference(f"other-cells/{name}.csv.gz")
    with_leads = Rows(log.time_ns, log.columns, voltage_V=log["voltage_V"] + 0.002 * log["current_A"])
    sound, wrong = (derive(LEAF + HEAT, {"log": rows}) for rows in (log, with_leads))
    mended = derive(LEAF + "lead_resistance_ohm = 0.002" + HEAT, {"log": with_leads})
    assert not warnings(sound["events"]) and not warnings(mended["events"])
    (message,) = warnings(wrong["events"])["heat_scale"]
    assert all(words in message for words in ("leads", "fixture", "mΩ", "data sheet"))
    assert 3.5 < float(re.search(r"([\d.]+) mΩ", message)[1]) < 4.3  # the logs jump by 2.0 mΩ without the leads
    np.testing.assert_allclose(mended["heat"]["heat_W"], sound["heat"]["heat_W"], atol=0.01)


@pytest.mark.parametrize("factor", [1, 0.6, -1])
def test_the_leaf_cells_own_heat_as_a_calorimeters(factor):
    log = read_reference("other-cells/leaf_1C.csv.gz")
    heat_W = derive(LEAF + MODEL, {"log": log})["heat"]["heat_W"]
    results = derive(LEAF + HEAT, {"log": Rows(log.time_ns, log.columns, measured_heat_W=factor * heat_W)})
    assert np.nanmedian(results["quality"]["energy_balance"]) == pytest.approx(factor, rel=0.05)
    assert list(warnings(results["events"])) == ["calorimeter_balance"] * (factor != 1)


def calorimeter(more="", exact=EXACT, **heats):
    results = derive(cell.CELL + HEAT + more, {"log": cell.logged(exact), "flux": Rows(exact.time_ns, heats)})
    return results["quality"]["energy_balance"], warnings(results["events"]).get("calorimeter_balance", [])


@pytest.mark.parametrize(
    ("heats", "cause"),
    [
        ({"measured_heat_W": 0.6 * EXACT["heat_W"]}, "scale = 1.6"),
        ({"measured_heat_W": 1000 * EXACT["heat_W"]}, "off by that factor"),
        ({"measured_heat_W": -0.5 * EXACT["heat_W"]}, "sign is reversed"),
        ({"measured_heat_W": -EXACT["heat_W"]}, "scale = -1."),
        ({"measured_heat_W": EXACT["heat_W"] + 0.01}, "baseline of 0.01 W"),
        ({"positive_heat_W": 0.7 * EXACT["heat_W"], "negative_heat_W": -0.3 * EXACT["heat_W"]}, '"negative_heat_W"'),
    ],
)
def test_a_calorimeters_fault_is_named_once_and_the_line_mends_it(heats, cause):
    _, (message,) = calorimeter(**heats)
    assert cause in message
    balances, said = calorimeter(suggested(message), **heats)
    assert balances == pytest.approx([1, 1], abs=0.02) and not said


@pytest.mark.parametrize("lag_s", [1, 400])
@pytest.mark.parametrize(
    "steps",
    [((-0.7, 3000), (0.7, 1500)), ((-0.7, 1500), (0, 60), (0.35, 2000), (-1.4, 900), (0.7, 2000)), ((-0.7, 3000),)],
    ids=["short charge", "uneven", "one way"],
)
def test_a_sound_calorimeter_gets_no_warning_in_cycles_that_do_not_close(steps, lag_s):
    from scipy.signal import lfilter

    exact, kept = cell.truth(steps, 5.0), np.exp(-5 / lag_s)
    assert not calorimeter(exact=exact, measured_heat_W=lfilter([1 - kept], [1, -kept], exact["heat_W"]))[1]


@pytest.mark.parametrize(("thermal", "is_check"), [("", False), (cell.THERMAL, True)])
def test_the_verdict_calls_the_balance_a_check_only_where_it_is_one(tmp_path, thermal, is_check):
    said = " ".join(verdicts(finished_campaign(tmp_path, cell.CELL + thermal, {"log": LOG}))["A"].sentences)
    assert ("% of the electrical loss" in said) == is_check
    assert "cell's terminals" in said and "perfect" not in said
