"""The InfluxDB sink on a real server, beside influxdb-client's `Point` objects and lines encoded beforehand."""

import contextlib
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from influxdb_client import InfluxDBClient, Point, WriteApi
from influxdb_client.client.write_api import SYNCHRONOUS

from calorbus.api import Block, Field, Rows, Stream
from calorbus.sinks.influxdb.settings import InfluxSettings
from calorbus.sinks.influxdb.sink import InfluxDB
from tests.support.influxd import Influxd

_FIELDS = ("current_A", "voltage_V", "surface_degC", "internal_degC", "ambient_degC")
_STREAM = Stream("A1", "bench", tuple(map(Field, _FIELDS)))
_BATCH_ROWS = 5000


def measure(row_count: int = 100_000, repeats: int = 5) -> dict[str, float]:
    """Rows a second, as the median of interleaved repeats, and their ratios to `Point`'s."""
    random = np.random.default_rng(0)
    time_ns = 1_767_225_600 * 10**9 + np.arange(row_count) * 10**8
    rows = Rows(time_ns, {name: random.normal(size=row_count) for name in _FIELDS})
    batches = [rows[start : start + _BATCH_ROWS] for start in range(0, row_count, _BATCH_ROWS)]
    bodies = ["\n".join(point.to_line_protocol() for point in _points(batch)).encode() for batch in batches]
    with tempfile.TemporaryDirectory() as folder, Influxd(folder) as server, InfluxDBClient(server.url) as client:
        writer = _writer_for_1x(client)
        ways: dict[str, Callable[[], object]] = {
            "point": lambda: [writer.write("lab", "lab", _points(batch)) for batch in batches],
            "sink": lambda: _by_sink(server.url, Path(folder), batches),
            "pre_encoded": lambda: [writer.write("lab", "lab", body) for body in bodies],
        }
        rates: dict[str, list[float]] = {name: [] for name in ways}
        for _ in range(repeats):
            for name, write in ways.items():
                server.query("CREATE DATABASE lab")
                started_s = time.perf_counter()
                write()
                rates[name].append(row_count / (time.perf_counter() - started_s))
                if server.query("SELECT count(voltage_V) FROM bench")[0]["count"] != row_count:
                    raise RuntimeError(f"'{name}' did not store every row")
                server.query("DROP DATABASE lab")
    figures = {}
    for name, measured in rates.items():
        rate = figures[f"{name}_rows_per_s"] = statistics.median(measured)
        ratio = figures[f"{name}_ratio"] = rate / figures["point_rows_per_s"]
        print(f"InfluxDB, {name}: {rate:,.0f} rows/s, {ratio:.2f}× Point")
    return figures


def _writer_for_1x(client: InfluxDBClient) -> WriteApi:
    """The client's own synchronous writer, sent to the path that this server has in place of `/api/v2/write`."""
    request = client.api_client.request
    client.api_client.request = lambda method, _, **options: request(
        method, f"{client.url}/write", **options | {"query_params": {"db": "lab"}}
    )
    return client.write_api(SYNCHRONOUS)


def _points(rows: Rows) -> list[Point]:
    points = []
    for time_ns, *values in zip(rows.time_ns.tolist(), *(rows[name].tolist() for name in _FIELDS), strict=True):
        point = Point(_STREAM.name).tag("campaign", "bench").tag("cell", _STREAM.cell).time(time_ns)
        for name, value in zip(_FIELDS, values, strict=True):
            point.field(name, value)
        points.append(point)
    return points


def _by_sink(url: str, folder: Path, batches: list[Rows]) -> None:
    with contextlib.closing(InfluxDB(InfluxSettings(url=url, bucket="lab"), "influx", "bench", folder)) as sink:
        sink.open()
        for number, batch in enumerate(batches):
            sink.write(_STREAM, Block(_STREAM.topic, number * _BATCH_ROWS, batch))
        sink.flush()


if __name__ == "__main__":
    measure()
