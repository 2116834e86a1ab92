"""What the sink makes of each answer: from a real 1.x, and from stand-ins for 2.x and 3."""

import threading
import time
from base64 import b64encode
from email.utils import formatdate
from functools import cache
from urllib.parse import urlsplit

import numpy as np
import pytest
import yaml

from calorbus.api import Field, RetryLater, Rows, Stream, UserError
from calorbus.runtime.campaign.campaign import Campaign
from tests.support.influx_gateway import TOKEN, WRITE_TOKEN, Gateway
from tests.support.influxd import Influxd, assert_stored
from tests.support.processes import free_port
from tests.support.reference import reference

T0, S = 1_767_225_600 * 10**9, 10**9
CYCLER = Stream("A1", "cycler", (Field("voltage_V"), Field("step")))
AS_TEXT = Stream("B1", "cycler", (Field("step", kind="text"),))
OPENAPI = {2: "influxdb-oss-v2-openapi.yaml", 3: "influxdb3-core-openapi.yaml"}


def ramp(count, first_ns=T0, step=np.nan):
    return Rows(first_ns + np.arange(count) * S, voltage_V=np.linspace(3, 4, count), step=step)


@cache
def described(major):
    return yaml.load(reference(f"openapi/{OPENAPI[major]}").read_text(encoding="utf-8"), yaml.CSafeLoader)


@pytest.fixture(params=[2, 3])
def gateway(request, host, influxd):
    with Gateway(influxd, request.param) as gateway:
        host.through(gateway)
        yield gateway


def test_requests_are_those_that_the_api_describes(host, gateway):
    for revision in (1, 2):
        host.deliver(Stream("A1", "cycler", CYCLER.fields, revision=revision), ramp(3))
    for request in gateway.requests:
        api = described(gateway.major)
        parameters = api["paths"][request.path][request.method.lower()].get("parameters", [])
        parameters = [
            api["components"]["parameters"][p["$ref"].split("/")[-1]] if "$ref" in p else p for p in parameters
        ]
        assert set(request.query) <= {parameter.get("name") for parameter in parameters} | {"precision"}
    assert "/api/v2/write" in {request.path for request in gateway.requests}
    assert_stored(host.query("SELECT * FROM cycler WHERE revision = '2'"), ramp(3))


def test_no_refusal_that_the_api_describes_loses_a_row(host, gateway):
    statuses = set(described(gateway.major)["paths"]["/api/v2/write"]["post"]["responses"]) - {"204", "default"}
    fixes = {401: "Check the sink's token", 403: "may write to", 404: "Create the"}
    for status in {*map(int, statuses), 200, 301, 403, 404, 408, 502, 504}:
        gateway.on_write = lambda _, status=status: (status, {"code": "any", "message": "Not now"})
        passing = status in (408, 429) or status >= 500
        with pytest.raises(RetryLater if passing else UserError, match=fixes.get(status, "rows are kept")) as caught:
            host.deliver(CYCLER, ramp(4))
        assert f"{status} Not now" in str(caught.value) and TOKEN not in str(caught.value)
    assert not (host.folder / "sink").exists()


@pytest.mark.parametrize(("status", "header", "wait_s"), [(429, "7", 7), (503, None, 90), (503, "soon", None)])
def test_retry_after_is_passed_on(host, gateway, status, header, wait_s):
    gateway.on_write = lambda _: (status, "", {"Retry-After": header or formatdate(time.time() + 90, usegmt=True)})
    with pytest.raises(RetryLater) as caught:
        host.deliver(CYCLER, ramp(1))
    assert caught.value.after_s == (wait_s and pytest.approx(wait_s, rel=0.5))


def test_a_silent_or_absent_server_is_waited_for(host, gateway):
    released = threading.Event()
    gateway.on_write = lambda _: released.wait(60) and (503, "")
    host.settings["timeout_s"] = 0.2
    with pytest.raises(RetryLater, match=r"does not answer within 0\.2 s"):
        host.deliver(CYCLER, ramp(1))
    released.set()
    host.settings["url"] = f"http://127.0.0.1:{free_port()}"
    with pytest.raises(RetryLater, match="cannot be reached"):
        host.deliver(CYCLER, ramp(1))


def test_a_wrong_token_or_organisation_says_what_to_fix(host, influxd):
    with Gateway(influxd, 2) as gateway:
        host.through(gateway)
        host.settings["org"] = "other"
        with pytest.raises(UserError, match=r"organization name .other. not found.*url, bucket or org"):
            host.deliver(CYCLER)  # before there is a row
        for token, fix in (("wrong", "Check the sink's token"), ("two\nlines", "Copy it again")):
            (host.folder / "token").write_text(token)
            with pytest.raises(UserError, match=fix):
                host.deliver(CYCLER)


def test_a_token_that_may_only_write_needs_the_organisation(host, influxd):
    host.query(f"CREATE DATABASE {host.settings['bucket']}")
    with Gateway(influxd, 2) as gateway:
        host.through(gateway)
        (host.folder / "token").write_text(WRITE_TOKEN)
        with pytest.raises(UserError, match="Add org to the sink"):
            host.deliver(CYCLER)  # before there is a row, as `calorbus check` does
        host.settings["org"] = "lab"
        host.deliver(CYCLER, ramp(3))
    assert_stored(host.query("SELECT * FROM cycler"), ramp(3))


class Proxy(Gateway):
    """A proxy that wants a login if it has one. It plays the server behind it too, so nothing is passed on."""

    is_proxy, login = True, None

    def answer(self, request):
        if request.headers.get("Proxy-Authorization") != (self.login and f"Basic {b64encode(self.login).decode()}"):
            return 407, "<html>Who are you?</html>"
        assert request.path.startswith("http://127.1:")
        return super().answer(request._replace(path=urlsplit(request.path).path))


def test_the_pcs_proxy_or_the_sinks_own_is_used(host, influxd, monkeypatch):
    with Proxy(influxd, 2) as proxy, Gateway(influxd, 2) as direct:
        host.through(direct)
        monkeypatch.setenv("no_proxy", "other")
        for variable in ("http_proxy", "https_proxy"):
            monkeypatch.setenv(variable, proxy.url)
        host.deliver(CYCLER)
        assert not proxy.requests, "a server on this PC is reached directly"

        host.settings["url"] = f"http://127.1:{free_port()}"  # loopback too, but not by its name; nothing listens there
        host.deliver(CYCLER, ramp(4)[:2])
        proxy.login = b"me:p@ss"
        for scheme in ("https", "http"):
            host.settings["url"] = f"{scheme}://{host.settings['url'].partition('://')[2]}"
            with pytest.raises(UserError, match=r"through the proxy.*407.*proxy's login"):
                host.deliver(CYCLER)
        monkeypatch.setenv("http_proxy", proxy.url.replace("http://", "me:p%40ss@"))
        host.deliver(CYCLER, ramp(4)[2:3])

        monkeypatch.setenv("http_proxy", f"http://me:hunter2@127.0.0.1:{free_port()}")
        with pytest.raises(RetryLater, match='proxy = "none"') as caught:
            host.deliver(CYCLER)
        assert "hunter2" not in str(caught.value)
        proxy.login, host.settings["proxy"] = None, proxy.url
        host.deliver(CYCLER, ramp(4)[3:])
        host.settings |= {"proxy": "none", "url": direct.url.replace("127.0.0.1", "127.1")}
        host.deliver(CYCLER)
    assert_stored(host.query("SELECT * FROM cycler"), ramp(4))


def test_rows_for_another_pc_are_compressed(host, gateway):
    host.settings["url"] = gateway.url.replace("127.0.0.1", "127.1")  # loopback too, but not by its name
    host.settings["proxy"] = "none"
    host.deliver(CYCLER, ramp(10))
    assert gateway.requests[-1].headers["Content-Encoding"] == "gzip"
    assert_stored(host.query("SELECT * FROM cycler"), ramp(10))


def test_a_body_over_the_limit_is_split(host):
    host.deliver(CYCLER, ramp(8000))  # about three times the server's limit
    assert_stored(host.query("SELECT * FROM cycler"), ramp(8000))
    assert not host.events


@pytest.mark.parametrize("major", [1, 2])
def test_rows_of_the_wrong_type_are_kept_once_and_block_nothing(host, influxd, major):
    step = np.full(50, np.nan)
    step[[0, 17, 18]] = 1
    rows = ramp(50, step=step)
    with Gateway(influxd, major) as gateway:
        if major == 2:
            host.through(gateway)
        host.deliver(AS_TEXT, Rows([T0], step="rest"))
        host.deliver(CYCLER, rows, crash=True)
        host.deliver(CYCLER, rows)
    assert_stored(host.query("SELECT * FROM cycler WHERE cell = 'A1'"), rows[np.isnan(step)])
    assert [int(line.split()[-1]) for line in host.refused_lines()] == [T0, T0 + 17 * S, T0 + 18 * S]
    (event,) = host.events
    assert event.level == "error" and all(text in event.message for text in ("3 of the", "conflict", "refused.lp"))


@pytest.mark.parametrize(("status", "error"), [(400, "parsing failed"), (500, "error in line protocol")])
def test_on_3_a_conflicting_column_costs_few_requests(host, influxd, status, error):
    step = np.where(np.arange(1000) < 900, 1, np.nan)
    conflict = {"error": f"{error}: invalid column type for column 'step'"}
    with Gateway(influxd, 3) as gateway:
        host.through(gateway)
        gateway.on_write = lambda request: b"step=" in request.body and (status, conflict)
        host.deliver(CYCLER, ramp(1000, step=step))
    assert_stored(host.query("SELECT * FROM cycler"), ramp(1000)[900:])
    assert len(host.refused_lines()) == 900 and len(gateway.requests) < 30


def test_a_backlog_from_before_the_retention_is_set_aside_in_few_requests(host, influxd):
    host.query(f"CREATE DATABASE {host.settings['bucket']} WITH DURATION 1d")
    recent = ramp(10, time.time_ns() - 60 * S)
    with Gateway(influxd, 2) as gateway:
        host.through(gateway)
        host.deliver(CYCLER, ramp(1000, time.time_ns() - 10**6 * S), recent)
    assert_stored(host.query("SELECT * FROM cycler"), recent)
    assert len(host.refused_lines()) == 1000 and len(gateway.requests) < 40


def test_a_database_that_has_gone_is_reported(host):
    host.deliver(CYCLER, ramp(1))
    assert not host.events
    host.query(f"DROP DATABASE {host.settings['bucket']}")
    host.deliver(CYCLER, ramp(1, T0 + S))
    assert "rename the table [sinks.influx]" in host.events[0].message


def test_users_and_rights_on_a_real_server(host, tmp_path, monkeypatch):
    with Influxd(tmp_path / "guarded", auth=True) as server:
        server.query("CREATE USER admin WITH PASSWORD 'admin' WITH ALL PRIVILEGES")
        server.http.auth = ("admin", "admin")
        server.query("CREATE USER writer WITH PASSWORD 'pässword'")
        host.settings = {"url": server.url, "bucket": "lab/autogen", "username": "writer", "password": {"env": "WORD"}}
        for password, fix, statement in (
            ("wrong", "Check the sink's username and password", "SHOW USERS"),
            ("pässword", "Create the database", "CREATE DATABASE lab"),
            ("pässword", "that may write to the database", "GRANT WRITE ON lab TO writer"),
        ):
            monkeypatch.setenv("WORD", password)
            with pytest.raises(UserError, match=fix):
                host.deliver(CYCLER)
            server.query(statement)
        for revision in (1, 2):
            host.deliver(Stream("A1", "cycler", CYCLER.fields, revision=revision), ramp(2))
        assert_stored(server.query("SELECT * FROM cycler"), ramp(2))


@pytest.mark.parametrize(
    ("keys", "fix"),
    [
        ('url = "localhost:8086"', "http://host:port"),
        ('url = "http://host:port"', "http://host:port"),
        ('url = "http://me:hunter2@host"', "must not hold a user name"),
        ('url = "http://host"\ntoken = "hunter2"', "stays out of the campaign file"),
        ('url = "http://host"\nusername = "me"', "both username and password"),
    ],
)
def test_mistakes_are_found_when_the_campaign_is_loaded(tmp_path, keys, fix):
    with pytest.raises(UserError, match=fix) as caught:
        Campaign(tmp_path / "campaign.toml", f'[cells.A1]\n[sinks.influx]\nplugin = "influxdb"\nbucket = "lab"\n{keys}')
    assert "hunter2" not in str(caught.value)
