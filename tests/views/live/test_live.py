"""The live page of a real run, on a file that grows."""

import base64
import contextlib
import http.client
import re
import socket
import threading
import time

import pytest

from calorbus.runtime.nodes.node import Node
from calorbus.views.live.node import run_live
from calorbus.views.live.run_state import NodeState, alarm_banners, alerts
from calorbus.views.reading.event_summary import EventSummary
from tests.support.browser import drawn, opened, zoom_in
from tests.support.processes import background, free_port, kill_tree, wait_for

CAMPAIGN = """
[live]
port = {port}
[cells.A]
[cells."B <i>2"]
[sources.gauge]
plugin = "file"
path = "a.csv"
cell = ["A", "B <i>2"]
columns = {{ pressure_kPa = "pressure_kPa" }}
[alarms.burst]
rule = "threshold"
field = "pressure_kPa"
above = 500
cells = ["B <i>2"]
"""
PASSWORD = "grüne:Zelle"


@pytest.mark.slow
def test_the_page_follows_a_run_and_notices_its_end(tmp_path, browser):
    port, start_s, log = free_port(), int(time.time()) - 200, tmp_path / "log"
    (tmp_path / "campaign.toml").write_text(CAMPAIGN.format(port=port))

    def measure(seconds, pressure_kPa):
        with (tmp_path / "a.csv").open("a") as file:
            file.writelines(f"{start_s + second},{pressure_kPa + second % 2}\n" for second in seconds)

    (tmp_path / "a.csv").write_text("unix_time_s,pressure_kPa\n")
    measure(range(100), 100)
    with background("run", tmp_path / "campaign.toml", log=log) as run:
        address = wait_for(lambda: re.search(r"Live page: (\S+)", log.read_text()))[1]
        assert address == f"http://127.0.0.1:{port}/"
        with opened(address, browser, width=390) as page:
            page.locator("#link.live").wait_for()
            page.locator("#nodes summary .info", has_text="source-gauge").wait_for()
            page.locator(".tile", has_text="Measuring").first.click()
            page.get_by_role("tab", name="Signals").click()
            plot = drawn(page, "Pressure (gauge)").element_handle()
            zoomed = zoom_in(page, plot)

            measure(range(100, 200), 600)
            page.locator("#alerts .error", has_text="Alarm 'burst', cell B <i>2").filter(has_text="is 601").wait_for()
            plot.scroll_into_view_if_needed()
            page.locator("#now", has_text="601 kPa").wait_for()
            assert plot.evaluate("plot => plot.layout.xaxis.range") == zoomed
            assert page.evaluate("document.documentElement.scrollWidth") == 390

            page.select_option("#cell", "B <i>2")
            page.get_by_role("heading", name="Signals cell B <i>2").wait_for()
            plot = drawn(page, "Pressure (gauge)").element_handle()
            page.wait_for_function("plot => plot.data[0].y.length == 200", arg=plot)
            page.get_by_role("tab", name="Summary").click()
            page.get_by_role("heading", name="Verdict").wait_for()
            text = page.locator("body").inner_text()
            assert text.count("Alarm 'burst'") == 1
            assert text.index("Verdict") < text.index("source-gauge")
            page.get_by_role("tab", name="Events").click()
            page.locator('[data-page="Events"] tr.warning', has_text="Alarm 'burst' is raised").wait_for()
            assert not page.problems

            kill_tree(run)
            page.locator("#lost", has_text="calorbus has stopped").wait_for()
            assert page.locator("#link").inner_text() == "Not live"
            page.close()
            page.problems[:] = [problem for problem in page.problems if "net::ERR_" not in problem]


@contextlib.contextmanager
def live_node(folder, table):
    """The node alone, in a thread. Yields its first report."""
    (folder / "campaign.toml").write_text(f"[cells.A]\n[live]\n{table}")
    node, reports = Node("live", folder / "campaign.toml"), []
    node.report = lambda state, detail="", **more: reports.append({"state": state, "detail": detail, **more})
    thread = threading.Thread(target=run_live, args=(node,))
    thread.start()
    try:
        yield wait_for(lambda: reports)[0]
    finally:
        node.stopping.set()
        thread.join()


def get(port, path="/", password=PASSWORD, **headers):
    if password is not None:
        headers.setdefault("Authorization", "Basic " + base64.b64encode(f"anyone:{password}".encode()).decode())
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("GET", path, headers=headers)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


def test_it_answers_only_to_its_own_name_and_its_password(tmp_path):
    (tmp_path / "secret").write_text(f"{PASSWORD}\n", encoding="utf-8")
    port = free_port()
    with live_node(tmp_path, f'port = {port}\npassword = {{ file = "secret" }}'):
        for path in ("/", "/status", "/cell?cell=nobody&span=x", "/static/live.js"):
            assert [get(port, path, password)[0] for password in (PASSWORD, None, "", "grüne")] == [200, 401, 401, 401]
        assert get(port, Authorization="Basic é!")[0] == 401
        assert [get(port, Host=host)[0] for host in (f"LOCALHOST:{port}", "[::1]:80")] == [200, 200]
        assert [get(port, Host=host)[0] for host in ("site.example", "127.0.0.1.example", "")] == [403] * 3
        assert get(port, "/static/..%2Fpage.py")[0] == get(port, "/static/report.js")[0] == 404
        assert '"hub":false' in get(port, "/status")[1]


@pytest.mark.parametrize(
    ("table", "why"),
    [
        ("", "Change host or port"),
        ('password = { env = "CALORBUS_UNSET" }', "is not set"),
        ('password = { file = "empty" }', "is empty"),
    ],
)
def test_a_taken_port_or_a_missing_password_is_reported_and_stops_nothing(tmp_path, table, why):
    (tmp_path / "empty").touch()
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        live_node(tmp_path, f"port = {taken.getsockname()[1]}\n{table}") as report,
    ):
        assert report["state"] == "retrying"
        assert why in report["detail"]


def test_alerts_are_what_stands_now_and_what_the_last_day_brought():
    hour = 3600 * 10**9
    events = [
        EventSummary(99 * hour, "A", "fbg", "info", "Working again.", 1),
        *(EventSummary(98 * hour, cell, "fbg", "error", "No answer.", 1) for cell in "AB"),
        EventSummary(97 * hour, "A", "cycler", "error", "The file is gone.", 1),
        EventSummary(96 * hour, "A", "monitor", "warning", "Alarm 'hot' is raised: It is 60.5 °C.", 1),
        EventSummary(70 * hour, "A", "heat", "warning", "Long ago.", 1),
    ]
    raised = [EventSummary(hour, "A", "hot", "error", "It is 61 °C.", 1)]
    nodes = [NodeState("hub", "running", "info", ""), NodeState("cycler", "retrying", "error", "The file is gone.")]
    found = list(alerts(raised, nodes, events, 100 * hour))
    assert [each.text for each in found] == [
        "The file is gone.",
        "No answer. Since then: Working again.",
    ]
    assert "cell A, cell B" in found[-1].title
    assert [each.text for each in alarm_banners(raised, {})] == ["When it was raised: It is 61 °C."]
