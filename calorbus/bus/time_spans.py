"""Reads spans of time from a long topic, without reading the rest of it."""

import contextlib
from collections.abc import Iterator

from calorbus.bus.rows import FOREVER, Rows
from calorbus.bus.store import Store


def blocks_within(store: Store, topic: str, spans: list[tuple[int, int]]) -> Iterator[Rows]:
    """The topic's rows, less the archived groups whose own statistics put them outside every span."""
    row = 0
    for skip_from, skip_to in [*_groups_outside(store, topic, spans), (FOREVER, FOREVER)] if spans else ():
        for block in store.blocks(topic, row) if row < skip_from else ():
            yield block.rows[: max(skip_from - block.first_row, 0)]
            if block.end_row >= skip_from:
                break
        row = skip_to


def _groups_outside(store: Store, topic: str, spans: list[tuple[int, int]]) -> Iterator[tuple[int, int]]:
    import pyarrow.parquet as pq

    for piece in store.archive.pieces(topic):
        # If the file is merged away or damaged, reading it will tell.
        with contextlib.suppress(OSError, ValueError), piece.path.open("rb") as file:
            metadata, row = pq.read_metadata(file), piece.first_row
            for group in map(metadata.row_group, range(metadata.num_row_groups)):
                times = group.column(0).statistics if row < piece.end_row else None
                if times and all(times.max_raw < start_ns or times.min_raw >= end_ns for start_ns, end_ns in spans):
                    yield row, min(row + group.num_rows, piece.end_row)
                row += group.num_rows
