"""InfluxDB ends with the present revision and no other, even if it has seen a future that was abandoned."""

import shutil

import numpy as np
import pytest

from calorbus.api import Field, Rows, Stream
from calorbus.runtime import checkpoint
from calorbus.runtime.events import event_stream
from tests.support.influx_gateway import WRITE_TOKEN, Gateway

T0, S = 1_767_225_600 * 10**9, 10**9
CYCLER = Stream("A1", "cycler", (Field("voltage_V"),))


def heat(revision, name="heat"):
    return Stream("A1", name, (Field("heat_W"), Field("heat_std_W")), revision=revision)


def rows(seconds, **values):
    return Rows(T0 + np.array(seconds) * S, **values)


def held(host, name="heat"):
    points = host.query(f"SELECT * FROM {name}")
    return [((p["time"] - T0) // S, int(p["revision"]), p["heat_W"], p.get("heat_std_W")) for p in points]


@pytest.fixture(params=[1, 2])
def server(request, host, influxd):
    with Gateway(influxd, 2) as gateway:
        if request.param == 2:
            host.through(gateway)
        host.deliver(CYCLER, rows([0, 1], voltage_V=3.7))
        yield


def test_a_revision_that_the_abandoned_future_had_deleted_is_sent_again(host, server):
    host.deliver(heat(1), rows([0, 1], heat_W=0.353))
    backup = host.saved
    host.deliver(heat(2), rows([0, 1, 2], heat_W=0.496))
    host.saved = backup
    for crash in (True, False):
        assert not host.deliver(heat(1), rows([0] if crash else [0, 1], heat_W=0.353), crash=crash)
    assert host.deliver(heat(1))
    assert held(host) == [(0, 1, 0.353, None), (1, 1, 0.353, None)]
    (hidden,) = host.query("SELECT last(replaced) FROM \"calorbus.revisions\" WHERE cell = 'A1'")
    assert "1" not in hidden["last"].split("|")


def test_the_abandoned_rows_of_the_present_revision_go_and_its_readings_stay(host, server):
    host.deliver(heat(1), rows([0, 1], heat_W=1.0))
    backup = host.saved
    host.deliver(CYCLER, rows([2, 3], voltage_V=3.7))
    host.deliver(heat(1), rows([2, 3], heat_W=9.0, heat_std_W=9.0))
    host.deliver(heat(1, "other"), rows([0], heat_W=9.0))
    host.saved = backup
    assert host.deliver(heat(1), rows([2], heat_W=1.0))
    assert held(host) == [(second, 1, 1.0, None) for second in range(3)]
    assert not held(host, "other")
    assert len(host.query("SELECT * FROM cycler")) == 4


def test_events_follow_their_revision(host, server):
    def warning(text):
        return rows([1], level="warning", source="heat", code="", message=text)

    host.deliver(event_stream("A1", "heat", 1), warning("present"))
    backup = host.saved
    host.deliver(event_stream("A1", "heat", 2), warning("abandoned"))
    host.saved = backup
    assert not host.deliver(event_stream("A1", "heat", 1), warning("present"))
    assert [point["message"] for point in host.query("SELECT * FROM events")] == ["present"]


@pytest.mark.parametrize("earlier_revision", [1, 3])
@pytest.mark.parametrize(("first_s", "kept"), [(0, []), (100, [0, 1])])
def test_a_new_folder_replaces_its_own_experiment_but_no_earlier_one(host, server, earlier_revision, first_s, kept):
    host.deliver(heat(earlier_revision), rows([0, 1], heat_W=9.0))
    host.saved = checkpoint.dump(None)
    host.deliver(CYCLER, rows([first_s], voltage_V=3.7))
    host.deliver(heat(1), rows([first_s], heat_W=1.0))
    host.deliver(heat(1))
    assert held(host) == [*((second, earlier_revision, 9.0, None) for second in kept), (first_s, 1, 1.0, None)]


def test_a_new_revision_does_not_end_with_the_open_mean_of_the_old(host):
    host.settings["average_s"] = {"heat": 10}
    host.deliver(heat(1), rows([0, 1], heat_W=9.0), ended=True)
    host.deliver(heat(1), ended=True)
    assert held(host) == [(5, 1, 9.0, None)]
    host.deliver(heat(2), ended=True)
    assert not held(host)


def test_a_login_that_may_only_write_notices_that_the_folder_was_copied_back(host, influxd, tmp_path):
    host.query(f"CREATE DATABASE {host.settings['bucket']}")
    with Gateway(influxd, 2) as gateway:
        host.through(gateway)
        (host.folder / "token").write_text(WRITE_TOKEN)
        host.settings["org"] = "lab"
        host.deliver(heat(1), rows([0, 1], heat_W=0.353))
        assert host.deliver(heat(1))
        backup, copied = host.saved, shutil.copytree(host.folder / "sink", tmp_path / "backup")
        host.deliver(heat(2), rows([0, 1, 2], heat_W=0.496))
        host.saved = backup
        shutil.copytree(copied, host.folder / "sink", dirs_exist_ok=True)
        assert not host.deliver(heat(1), rows([0, 1], heat_W=0.353))
        assert host.deliver(heat(1))
    assert held(host) == [(0, 1, 0.353, None), (1, 1, 0.353, None)]


def test_refused_rows_are_missing_until_their_file_is_deleted(host):
    host.query(f"CREATE DATABASE {host.settings['bucket']} WITH DURATION 1d")
    host.deliver(CYCLER, rows([-(10**8)], voltage_V=3.7))
    host.deliver(CYCLER)
    assert "refused.lp" in host.missing
    (host.folder / "sink" / "refused.lp").unlink()
    host.deliver(CYCLER)
    assert not host.missing
    assert [event.code for event in host.events] == ["rows_refused", "rows_refused_ok"]
