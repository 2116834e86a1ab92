"""Where a sensor that calorbus has never heard of must show up."""

import contextlib
import http.client
import json

from tests.support.processes import wait_for


def assert_on_live_page(port, field):
    def shown():
        with contextlib.suppress(OSError), contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as page:
            page.request("GET", "/cell?cell=A1")
            return field in page.getresponse().read().decode()

    wait_for(shown, what=f"{field} on the live page")


def influx_table(url):
    return f'\n[sinks.influx]\nplugin = "influxdb"\nurl = "{url}"\nbucket = "lab"\n'


def dashboard_with(folder, field):
    """The exported dashboard that has a panel of this field."""
    dashboards = (json.loads(path.read_text(encoding="utf-8")) for path in sorted(folder.rglob("*.json")))
    return next(board for board in dashboards if any(field in str(panel.get("targets")) for panel in board["panels"]))
