"""Values in the cell's `thermal` table that the data contradict are named, and cost no heat."""

import numpy as np
import pytest

from calorbus.api import Rows
from calorbus.testing import derive
from tests.lab_life.lab import warnings
from tests.support import damay_cell as cell
from tests.support.only import only

C, R = "heat_capacity_J_per_K", "resistance_K_per_W"
WITH_RESTS = cell.truth(((0, 300), *cell.cycle(1, 7200) * 2), 5.0)
NO_RESTS = cell.truth(((-0.7, 3400), (0.7, 3400)) * 4, 5.0)
ONE_WAY = cell.truth(((0, 300), (-0.7, 3400), (0, 9000)), 5.0)


def run(exact, log=None, **given):
    table = ", ".join(f"{key} = {value}" for key, value in given.items())
    results = derive(
        f"{cell.CELL}thermal = {{ {table} }}{only('thermal_model', 'heat')}", {"log": log or cell.logged(exact)}
    )
    return results["heat"]["heat_W"], warnings(results["events"])


def late_error_W(heat_W, exact):
    return np.median(np.abs(heat_W - exact["heat_W"])[-len(exact) // 4 :])


@pytest.mark.parametrize("equilibrium_degC", [38.0, 40.5, 46.0])
@pytest.mark.parametrize("others", [{}, {C: 50.1}, {C: 50.1, R: 61.9}], ids=["alone", "with C", "with C and R"])
def test_a_wrong_equilibrium_is_named_and_gives_way(equilibrium_degC, others):
    heat_W, said = run(WITH_RESTS, equilibrium_degC=equilibrium_degC, **others)
    assert list(said) == ["given_offset"]
    (message,) = said["given_offset"]
    assert f"given equilibrium_degC = {equilibrium_degC:g}" in message and "calibrate thermal" not in message
    assert np.isfinite(heat_W).mean() > 0.99 and late_error_W(heat_W, WITH_RESTS) < 0.002


@pytest.mark.parametrize("exact", [NO_RESTS, ONE_WAY], ids=["no rests", "one way"])
@pytest.mark.parametrize("equilibrium_degC", [38.0, 46.0])
def test_also_in_data_that_say_less(exact, equilibrium_degC):
    heat_W, said = run(exact, equilibrium_degC=equilibrium_degC, **{C: 50.1, R: 61.9})
    assert "equilibrium_degC" in str(said) and np.isfinite(heat_W).mean() > 0.99


def test_a_wrong_ambient_offset_is_named():
    log = cell.logged(WITH_RESTS)
    heat_W, said = run(WITH_RESTS, Rows(log.time_ns, log.columns, ambient_degC=40.0), ambient_offset_K=0.2)
    assert "given ambient_offset_K = 0.2" in said["given_offset"][0] and late_error_W(heat_W, WITH_RESTS) < 0.002


@pytest.mark.parametrize("given", [{C: 25}, {C: 500}, {R: 45}, {R: 600}, {R: 6, C: 50.1}, {R: 600, C: 500}], ids=str)
def test_a_wrong_c_or_r_is_named_in_the_first_cycle(given):
    exact = cell.truth(cell.ONE_CYCLE, 5.0)
    heat_W, said = run(exact, **given)
    ((message,),) = said.values()
    assert all(key in message for key in given) and "calibrate thermal" not in message
    assert np.isfinite(heat_W).mean() > 0.99


@pytest.mark.parametrize("exact", [WITH_RESTS, NO_RESTS, ONE_WAY], ids=["rests", "no rests", "one way"])
def test_right_values_get_no_warning(exact):
    heat_W, said = run(exact, equilibrium_degC=41.02, offset_std_K=0.04, sensor_lag_s=2, **{C: 50.3, R: 61.5})
    assert not said and late_error_W(heat_W, exact) < 0.002
