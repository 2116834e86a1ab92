"""What cells at 1 Hz cost one hub, with every automatic processor on."""

from benchmarks.live import describe, observe


def measure(cells: int = 200, seconds: float = 45) -> None:
    print(f"{cells} cells at 1 Hz: {describe(observe(cells, 1, seconds))}")
