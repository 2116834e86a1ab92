"""Feeds a bench in random pieces, with restarts, to compare with feeding it whole."""

from itertools import pairwise

import numpy as np

from calorbus.runtime.bench import Bench


def derive_in_pieces(campaign, measured, folder, seed, pieces=25):
    random = np.random.default_rng(seed)
    queues = {}
    for name, rows in measured.items():
        cuts = random.integers(0, len(rows), pieces)
        edges = np.unique(np.r_[0, cuts, cuts[::3] + 1, len(rows)])  # some pieces are single rows
        queues[name] = [rows[start:stop] for start, stop in pairwise(edges)]
    bench = Bench(campaign, measured, folder)
    for name in random.permutation([name for name, queue in queues.items() for _ in queue]):
        bench.add(name, queues[name].pop(0))
        if random.random() < 0.4:
            bench.restart()
    return bench.finish()


def assert_same(results, expected):
    """Equal to the last digit."""
    assert results.keys() == expected.keys()
    for stream, rows in expected.items():
        np.testing.assert_array_equal(results[stream].time_ns, rows.time_ns, err_msg=stream)
        for name, column in rows.columns.items():
            np.testing.assert_array_equal(results[stream][name], column, err_msg=f"{stream}.{name}")
