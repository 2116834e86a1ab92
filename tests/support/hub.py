"""A real hub on real sockets, in a thread of the test's process."""

import contextlib
import threading

import numpy as np

from calorbus.api import Field, Rows, Stream
from calorbus.bus.hub import Hub
from calorbus.bus.link import Link
from calorbus.bus.subscriber import Subscriber

COUNTS = Stream("A1", "counts", (Field("n_V"),), writer="test")


def counts(start, stop):
    return Rows(np.arange(start, stop) * 10**9, n_V=np.arange(start, stop) * 1.0)


@contextlib.contextmanager
def running_hub(address, **options):
    hub, stop = Hub(address, **options), threading.Event()

    def serve():
        while not stop.is_set():
            hub.step(0.02)

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield hub
        assert thread.is_alive(), "the hub crashed"
    finally:
        stop.set()
        thread.join()
        hub.close()


def fetch_all(address, topic=COUNTS.topic, row=0):
    parts = []
    with Link(address) as link:
        while blocks := Subscriber(link).fetch({topic: row}):
            parts += [block.rows for block in blocks]
            row = blocks[-1].end_row
    return Rows.concat(parts)
