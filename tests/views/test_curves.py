import numpy as np
import pytest

from calorbus.api import Field, Panel, Rows
from calorbus.views.drawing.choices import MAX_CYCLES
from calorbus.views.drawing.curves import MAX_FAMILIES, Detail, Pace, StreamPlots
from calorbus.views.parts import plus_minus
from calorbus.views.wording.labels import axis_label
from tests.support.archives import stream_of

S = 10**9


def figure(panel, rows, *, per_sample=True, block=10**9, span_s=None):
    plots = StreamPlots(stream_of("A", "s", rows), [panel], Pace(300, per_sample), Detail(span_s=span_s))
    for start in range(0, len(rows), block):
        plots.add(rows[start : start + block])
    return next(iter(plots.figures()), None)


def stretches(curve):
    y = np.asarray(curve.y)
    return [part[np.isfinite(part)].tolist() for part in np.split(y, np.flatnonzero(np.isnan(y)))]


@pytest.mark.parametrize("block", [1, 2, 99])
def test_a_line_breaks_at_a_silence_a_nan_and_a_clock_that_steps_back(block):
    rows = Rows(np.array([0, 1, 2, 303, 304, 305, 306, 200]) * S, y_V=[0, 1, 2, 3, 4, np.nan, 6, 7])
    (curve,) = figure(Panel("", ["y_V"]), rows, block=block).curves
    assert stretches(curve) == [[0, 1, 2], [3, 4], [6], [7]]


@pytest.mark.parametrize("block", [1, 99])
def test_a_slow_log_is_a_line_that_breaks_where_a_row_is_missing(block):
    rows = Rows(np.array([0, 1, 2, 3, 5, 6]) * 900 * S, y_V=[1, 2, 3, 4, 5, 6])
    (curve,) = figure(Panel("", ["y_V"]), rows, block=block).curves
    assert stretches(curve) == [[1, 2, 3, 4], [5, 6]]


@pytest.mark.parametrize("block", [1, 99])
def test_a_row_for_each_cycle_is_joined_until_cycles_are_missing(block):
    rows = Rows(np.array([0, 4, 8, 12, 100, 104]) * 3600 * S, y_Ah=[1.0, 2, 3, 4, 5, 6])
    (curve,) = figure(Panel("", ["y_Ah"]), rows, per_sample=False, block=block).curves
    assert stretches(curve) == [[1, 2, 3, 4], [5, 6]]


def test_a_profile_breaks_where_points_are_left_out_but_an_uneven_table_does_not():
    panel, soc = Panel("", ["y_V"], x="soc"), np.r_[0:10, 15:25] / 100
    (curve,) = figure(panel, Rows(np.zeros(20), soc=soc, y_V=1.0), per_sample=False).curves
    assert list(map(len, stretches(curve))) == [10, 10]
    table = Rows(np.zeros(7), soc=[0, 0.01, 0.02, 0.1, 0.5, 0.9, 1], y_V=1.0)
    assert len(stretches(figure(panel, table, per_sample=False).curves[0])) == 1


@pytest.mark.parametrize("block", [37, 10**6])
def test_many_cycles_give_a_whole_even_spread_and_a_rare_method_is_not_lost(block):
    cycle = np.repeat(np.arange(1, 401), 10)
    method = np.where(cycle == 50, "check-up", "pair")
    rows = Rows(cycle * S, cycle=cycle, method=method, soc=np.tile(np.arange(10) / 10, 400), y_V=cycle * 1.0, std_V=0.1)
    panel = Panel("", ["y_V"], x="soc", curves_by=["method", "cycle"], std="std_V")
    drawn = figure(panel, rows, per_sample=False, block=block)
    pairs, (rare,) = drawn.curves, drawn.others
    cycles = [curve.shade for curve in pairs]
    assert (cycles[0], cycles[-1]) == (1, 400)
    assert MAX_CYCLES / 2 <= len(cycles) <= MAX_CYCLES + 2
    assert np.diff(cycles).max() < 400 / 5
    assert all(stretches(curve) == [[curve.shade] * 10] for curve in drawn.curves)
    assert [curve.shade for curve in pairs if curve.std is not None] == [400]
    assert (drawn.method, rare.method, [curve.cycle for curve in rare.curves]) == ("pair", "check-up", [50])
    assert "selection of the 399 cycles" in drawn.note


def test_a_key_with_endless_values_is_cut_short_and_says_so():
    drawn = figure(Panel("", ["y_V"], curves_by=["step"]), Rows(np.arange(500), step=np.arange(500), y_V=1.0))
    assert len(drawn.curves) == MAX_FAMILIES
    assert f"first {MAX_FAMILIES}" in drawn.note


def test_a_span_holds_the_newest_rows_in_full_detail():
    rows = Rows(np.arange(100_000) * S, y_V=np.arange(100_000.0))
    (curve,) = figure(Panel("", ["y_V"]), rows, block=250, span_s=600).curves
    np.testing.assert_array_equal(curve.y, np.arange(99_399.0, 100_000))


def test_nothing_known_draws_nothing():
    assert figure(Panel("", ["y_V"]), Rows([1, 2], y_V=np.nan)) is None


@pytest.mark.parametrize(
    ("names", "label"),
    [
        (["dudt_mV_per_K"], "dU/dT (mV/K)"),
        (["entropy_J_per_mol_K"], "Entropy (J/mol/K)"),
        (["soc"], "State of charge"),
        (["pressure_kPa"], "Pressure (kPa)"),
        (["surface_degC", "ambient_degC"], "Temperature (°C)"),
        (["pH"], "pH"),
        (["V"], "V"),
        (["measured_heat_uV"], "Heat-flux sensor signal (µV)"),
        (["surface_nm"], "Surface grating (nm)"),
    ],
)
def test_axis_labels(names, label):
    assert axis_label(list(map(Field, names))) == label


@pytest.mark.parametrize(
    ("value", "std", "text"),
    [
        (50.1234, 0.256, "50.12 ± 0.26"),
        (3101.2, 134, "3100 ± 130"),
        (1.0, 0.0996, "1.00 ± 0.10"),
        (-0.0001, 0.2, "0.00 ± 0.20"),
        (61.9, 0, "61.9"),
        (np.nan, 1, "not known"),
    ],
)
def test_a_value_is_rounded_to_its_uncertainty(value, std, text):
    assert plus_minus(value, std) == text
