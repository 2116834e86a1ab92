import contextlib
import itertools

import pytest

from calorbus.api import Block
from calorbus.runtime import checkpoint
from calorbus.sinks.influxdb.settings import InfluxSettings
from calorbus.sinks.influxdb.sink import InfluxDB
from tests.support.influx_gateway import TOKEN
from tests.support.influxd import Influxd

_NUMBERS = itertools.count()


class Host:
    """Drives the sink as its node does: a new instance for each delivery, from the stored position."""

    def __init__(self, influxd, folder):
        self.influxd, self.folder, self.campaign = influxd, folder, "test"
        self.settings = {"url": influxd.url, "bucket": f"lab{next(_NUMBERS)}"}
        self.saved, self.events = checkpoint.dump(None), []

    def through(self, gateway):
        (self.folder / "token").write_text(TOKEN)
        self.settings |= {"url": gateway.url, "token": {"file": self.folder / "token"}}

    def deliver(self, stream, *pieces, ended=False, crash=False):
        """Returns whether the sink would have gone on from the stream's cursor."""
        sink = InfluxDB(InfluxSettings(**self.settings), "influx", self.campaign, self.folder / "sink")
        sink.position = checkpoint.load(self.saved)
        with contextlib.closing(sink):
            sink.open()
            assert sink.wants(stream)
            goes_on = sink.begin_revision(stream)
            for rows in pieces:
                sink.write(stream, Block(stream.topic, 0, stream.conform(rows)))
            if ended:
                sink.ended({stream: 0})
            sink.flush()
        if not crash:
            self.saved = checkpoint.dump(sink.position)
            self.events += sink.take_events()
        self.missing = sink.what_is_missing()
        return goes_on

    def query(self, statement):
        return self.influxd.query(statement, self.settings["bucket"])

    def refused_lines(self):
        return [line for line in (self.folder / "sink" / "refused.lp").read_text().splitlines() if line[0] != "#"]


@pytest.fixture(scope="session")
def influxd(tmp_path_factory):
    with Influxd(tmp_path_factory.mktemp("influxd"), max_body_bytes=200_000) as server:
        yield server


@pytest.fixture
def host(influxd, tmp_path):
    return Host(influxd, tmp_path)
