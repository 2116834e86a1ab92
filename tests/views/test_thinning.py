import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from calorbus.views.drawing.thinning import Thinned


def thinned(y, after_gap, max_points, cuts=()):
    kept, place = Thinned(max_points), np.arange(len(y))
    for part in np.split(place, sorted(cuts)):
        kept.add(part, part, y[part], None, after_gap[part])
    return kept.points()[:2]


@st.composite
def signals(draw):
    random, length = np.random.default_rng(draw(st.integers(0, 999))), draw(st.integers(1, 3000))
    y = np.round(random.normal(size=length), draw(st.sampled_from([0, 6])))
    y[random.random(length) < draw(st.sampled_from([0, 0.002, 0.5, 1]))] = np.nan
    after_gap = random.random(length) < draw(st.sampled_from([0, 0.003, 0.3]))
    return y, after_gap, draw(st.sampled_from([16, 200])), draw(st.lists(st.integers(0, length), max_size=5))


@given(signals())
def test_it_keeps_few_points_all_real_with_the_peaks_and_joins_none_across_a_gap(signal):
    y, after_gap, max_points, cuts = signal
    x, drawn = thinned(y, after_gap, max_points, cuts)
    known = np.isfinite(drawn)
    assert known.sum() <= max_points
    assert known.any() == np.isfinite(y).any()
    if known.any():
        np.testing.assert_array_equal(drawn[known], y[x[known]])
        assert (np.nanmin(drawn), np.nanmax(drawn)) == (np.nanmin(y), np.nanmax(y))
    joined = known[:-1] & known[1:]
    for start, stop in zip(x[:-1][joined], x[1:][joined], strict=True):
        assert np.isfinite(y[start : stop + 1]).all()
        assert not after_gap[start + 1 : stop + 1].any()


@given(signals())
def test_blocks_make_no_difference(signal):
    np.testing.assert_array_equal(thinned(*signal), thinned(*signal[:3]))


def test_every_one_of_many_single_spikes_survives_and_an_unbroken_curve_stays_unbroken():
    y, spikes = np.zeros(300_000), np.arange(777, 300_000, 3001)
    y[spikes] = 1 + spikes % 7
    x, drawn = thinned(y, np.zeros(len(y), dtype=bool), 2000, [100_000, 200_000])
    np.testing.assert_array_equal(x[drawn > 0], spikes)
    assert np.isfinite(drawn).all()


def test_a_short_curve_is_kept_whole():
    y = np.arange(100.0)
    np.testing.assert_array_equal(thinned(y, np.zeros(100, dtype=bool), 100)[1], y)
