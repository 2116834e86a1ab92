"""A real hub on a real socket, in a thread, for tests that need no other node."""

import contextlib
import threading

from calorbus.bus.hub import Hub


@contextlib.contextmanager
def hub_of(campaign):
    hub, stop = Hub(campaign.hub), threading.Event()

    def serve():
        while not stop.is_set():
            hub.step(0.01)

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield hub
    finally:
        stop.set()
        thread.join()
        hub.close()
