"""Feeds a bench in random pieces, with restarts, to compare with feeding it whole."""

from calorbus.testing import Bench
from calorbus.testing.cutting import difference, feed_in_pieces


def derive_in_pieces(campaign, measured, folder, seed, pieces=25):
    return feed_in_pieces(Bench(campaign, measured, folder), measured, seed, pieces)


def assert_same(results, expected):
    """Equal to the last digit."""
    assert results.keys() == expected.keys()
    for stream, rows in expected.items():
        differs = difference(results[stream], rows)
        assert not differs, f"{stream}: {differs}"
