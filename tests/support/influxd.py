"""A real InfluxDB 1.x on loopback, with a private configuration."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import requests
from filelock import FileLock

from tests.support.processes import free_port, wait_for

_UNPACKED = Path(__file__).parents[2] / ".venv" / "influxdb"
_CONFIG = """
reporting-disabled = true
reporting-enabled = false
bind-address = "127.0.0.1:{rpc_port}"
[meta]
dir = '{folder}/meta'
[data]
dir = '{folder}/data'
wal-dir = '{folder}/wal'
query-log-enabled = false
[monitor]
store-enabled = false
[http]
bind-address = "127.0.0.1:{port}"
log-enabled = false
auth-enabled = {auth}
max-body-size = {max_body_bytes}
"""


@cache
def find_influxd():
    """The installed server, or else Debian's package unpacked without root; None if there is neither."""
    if installed := shutil.which("influxd"):
        return installed
    unpacked = _UNPACKED / "usr" / "bin" / "influxd"
    if shutil.which("apt-get") and shutil.which("dpkg"):
        _UNPACKED.mkdir(parents=True, exist_ok=True)
        with FileLock(_UNPACKED / "lock"), tempfile.TemporaryDirectory() as scratch:
            if not unpacked.exists():
                subprocess.run(["apt-get", "download", "influxdb"], cwd=scratch, capture_output=True, check=False)
                for package in Path(scratch).glob("*.deb"):
                    subprocess.run(["dpkg", "-x", package, _UNPACKED], check=True)
    return str(unpacked) if unpacked.exists() else None


class Influxd:
    def __init__(self, folder, *, auth=False, max_body_bytes=25_000_000):
        self.folder, port = Path(folder), free_port()
        self.url = f"http://127.0.0.1:{port}"
        self.http = requests.Session()
        self.http.trust_env = False
        self._process = None
        self.folder.mkdir(parents=True, exist_ok=True)
        settings = {"port": port, "auth": str(auth).lower(), "max_body_bytes": max_body_bytes}
        (self.folder / "influxdb.conf").write_text(_CONFIG.format(folder=folder, rpc_port=free_port(), **settings))

    def __enter__(self):
        if not find_influxd():
            pytest.skip("influxd is not installed, and Debian's package 'influxdb' could not be fetched")
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        self.http.close()

    def start(self):
        environment = {name: value for name, value in os.environ.items() if not name.startswith("INFLUXDB_")}
        with (self.folder / "log").open("a") as log:
            command = [find_influxd(), "run", "-config", self.folder / "influxdb.conf"]
            self._process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
        wait_for(self._answers, what="influxd")

    def _answers(self):
        assert self._process.poll() is None, (self.folder / "log").read_text()
        with contextlib.suppress(requests.ConnectionError):
            return self.http.get(f"{self.url}/ping").status_code == 204

    def kill(self):
        self._process.kill()
        self._process.wait()

    def series(self, statement, database="lab"):
        """The statement's result as InfluxDB gives it, with times in nanoseconds."""
        reply = self.http.post(f"{self.url}/query", data={"db": database, "q": statement, "epoch": "ns"})
        assert reply.ok, f"{statement}: {reply.text}"
        (result,) = reply.json()["results"]
        assert "error" not in result and not result.get("partial"), f"{statement}: {result}"
        return result.get("series", [])

    def query(self, statement, database="lab"):
        """The result's rows as dictionaries, without what is null."""
        return [
            {name: value for name, value in zip(series["columns"], row, strict=True) if value is not None}
            | series.get("tags", {})
            for series in self.series(statement, database)
            for row in series.get("values", ())
        ]


def assert_stored(points, rows):
    """InfluxDB's points, as `query` gives them, are these rows to the last digit, in the order of their times."""
    rows = rows[np.argsort(rows.time_ns, kind="stable")]
    points = sorted(points, key=lambda p: (p.get("time_ns", p["time"]), int(p.get("rewind", 0)), p["time"]))
    assert [point.get("time_ns", point["time"]) for point in points] == rows.time_ns.tolist()
    for name, column in rows.columns.items():
        if column.dtype.kind == "f":
            found = np.array([point.get(name, np.nan) for point in points], dtype=float)
            np.testing.assert_array_equal(found, np.where(np.isfinite(column), column, np.nan), err_msg=name)
        else:
            assert [point.get(name, "") for point in points] == column.tolist(), name
