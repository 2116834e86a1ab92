"""How many cells at 1 Hz one hub sustains, with every automatic processor on."""

from benchmarks.live import describe, observe


def measure(seconds: float = 45) -> None:
    for cells in (200, 500):
        print(f"{cells} cells at 1 Hz: {describe(observe(cells, 1, seconds))}", flush=True)
