"""The rows of the `simulated` source, without a bus."""

from functools import cache

from calorbus.api import Rows
from calorbus.plugins.simulated.source import Simulated


@cache
def simulated(instrument, reads=1000, **settings):
    source = Simulated(Simulated.Settings(cell="A", instrument=instrument, speed=1e15, **settings), instrument)
    source.open()
    parts = []
    while not source.finished and len(parts) < reads:
        parts += [batch.rows for batch in source.read()]
    return Rows.concat(parts)
