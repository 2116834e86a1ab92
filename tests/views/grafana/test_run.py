"""A whole run into a real InfluxDB, by both routes, and the dashboards on what it leaves there."""

import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from calorbus.api import Rows
from calorbus.bus.store import Store
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import event_stream
from calorbus.runtime.monitoring.health import HEALTH_STREAM
from calorbus.runtime.supervision.preflight import preflight
from calorbus.sinks.influxdb.server import quoted
from calorbus.views.comparison.quantities import CURVES, TRENDS
from calorbus.views.drawing.panels import panels_of
from tests.support.grafana import empty_columns, exported, flaws_in, made_up, run_dashboard, writing
from tests.support.influx_gateway import TOKEN, Gateway
from tests.support.influxd import Influxd, assert_stored
from tests.support.processes import background, stored, wait_for
from tests.views.grafana.lab import ODD_CELL, lab_campaign


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_a_run_with_a_killed_server_equals_the_archive_and_answers_every_query(tmp_path):
    path, start = tmp_path / "campaign.toml", datetime.now(UTC) - timedelta(days=2)
    (tmp_path / "token").write_text(TOKEN)
    with Influxd(tmp_path / "influxd") as server, Gateway(server, 2) as gateway:
        sinks = {
            "direct": f'url = "{server.url}"\nbucket = "lab"',
            "proxied": f'url = "{gateway.url}"\nbucket = "lab2"\ntoken = {{ file = "token" }}',
        }
        path.write_text(lab_campaign(tmp_path, sinks, start=start, cells=("A1", ODD_CELL)), encoding="utf-8")
        run_through_an_outage(path, server)
        campaign = Campaign(path, lab_campaign(tmp_path, sinks, start=start))
        with Store(campaign.data_dir) as store:
            for database in ("lab", "lab2"):
                assert_equals_archive(store, server, database)
            fill_empty_panels(campaign, store, int(start.timestamp()) * 10**9)
        server.kill()  # until it restarts, InfluxDB 1.6 may not find a series that was deleted and written again
        server.start()
        source, dashboards = exported(campaign, "proxied")
        missing = empty_columns(dashboards, source, (int(start.timestamp()) * 10**9, time.time_ns()))
        for dashboard in dashboards.values():
            span_ns = int(start.timestamp()) * 10**9, time.time_ns()
            flaws = flaws_in(run_dashboard(dashboard, source, span_ns, "A1"), span_ns)
            assert not {place: found for place, found in flaws.items() if any(flaw.is_fault for flaw in found)}
    assert len(missing) > 50
    assert not [(place, columns) for (place, _), columns in missing.items() if columns]


def run_through_an_outage(path, server):
    log = path.parent / "log"

    def has_rows(database):
        return {"name": database} in server.query("SHOW DATABASES") and server.query(
            "SELECT * FROM fbg LIMIT 1", database
        )

    def both_have_noticed():
        events = stored(path.parent / "data", "_system", "events")
        return len(events) and {"sink-direct", "sink-proxied"} <= set(events["source"][events["level"] == "error"])

    with background("run", path, "--until-done", log=log) as run:
        wait_for(lambda: run.poll() is not None or (has_rows("lab") and has_rows("lab2")))
        server.kill()
        wait_for(lambda: run.poll() is not None or both_have_noticed())
        assert run.poll() is None, log.read_text()
        server.start()
        assert run.wait(600) == 0, log.read_text()


def assert_equals_archive(store, server, database):
    names = {stream.name for stream in store.streams() if store.end_row(stream.topic)}
    assert names >= {"cycler", "heat", "entropy_profile", "gitt", "events", "health", "alarms"}
    measurements = {found["name"] for found in server.query("SHOW MEASUREMENTS", database)}
    assert measurements - {"calorbus.revisions"} == names
    for stream in store.streams():
        tags = {"campaign": "lab", "cell": stream.cell, "part": stream.part}
        where = " AND ".join(f"{key} = " + quoted(value, "'") for key, value in tags.items())
        points = server.query(f'SELECT * FROM "{stream.name}" WHERE {where} GROUP BY *', database)
        assert_stored(points, Rows.concat(store.scan([stream])))


def fill_empty_panels(campaign, store, first_ns):
    """Rows for what this run has none of, by the archive: trends over many cycles, or a cell that was left out."""
    with writing(campaign, "proxied") as write:
        for stream in preflight(campaign)[0]:
            rows = store.rows(stream.cell, stream.name)
            needed = {name for panel in panels_of(campaign, stream) for name in (*panel.y, panel.x, panel.std) if name}
            is_compared = stream.name in {quantity.stream for quantity in (*TRENDS, *CURVES)}  # at cycle 2
            if is_compared or not len(rows) or not all(np.isfinite(rows[name]).any() for name in needed):
                write(stream, Rows.concat([made_up(stream, first_ns, 2), rows]))
            elif stream.revision:  # a sink without a position clears the results, and expects them all again
                write(stream, rows)
        write(HEALTH_STREAM, made_up(HEALTH_STREAM, first_ns, 1))  # days of disk left take an hour to know
        for cell in [*campaign.cells, "_system"]:
            events = event_stream(cell, "test")
            write(events, made_up(events, first_ns, 1))
