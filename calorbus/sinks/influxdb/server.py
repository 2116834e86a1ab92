"""What differs between InfluxDB 1.x, 2.x and 3, and what each of their answers means."""

import contextlib
import gzip
import json
import re
import time
from collections.abc import Mapping
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple

import numpy as np

from calorbus.api import RetryLater, UserError
from calorbus.api.clock import NEVER
from calorbus.api.tls import tls_context
from calorbus.sinks.influxdb.proxy import is_this_pc, proxy_for
from calorbus.sinks.influxdb.settings import InfluxSettings

_LONGEST_WAIT_S = 3600.0
_ALL_TIME = {"start": "1677-09-21T00:12:43.145224194Z", "stop": "2262-04-11T23:47:16.854775806Z"}
# InfluxDB 3 before 3.10 can answer a bad line with 500.
_ABOUT_LINES = re.compile(r"line protocol|parsing failed|unable to parse", re.IGNORECASE)
_ABOUT_ORG = re.compile(r"\borg", re.IGNORECASE)


def quoted(name: str, mark: str = '"') -> str:
    """An InfluxQL name, or with `mark="'"` a string."""
    return mark + name.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


class Reply(NamedTuple):
    """The server's answer to one request."""

    status: int
    headers: Mapping[str, str]
    text: str

    @property
    def json(self) -> dict[str, Any]:
        """The body, or nothing if it is not a JSON object."""
        with contextlib.suppress(ValueError):
            if isinstance(parsed := json.loads(self.text), dict):
                return parsed
        return {}

    @property
    def error(self) -> str:
        """The error that a JSON body states. A failed statement's is in its result, under the status 200."""
        body = self.json
        return str(body.get("error") or body.get("message") or (body.get("results") or [{}])[0].get("error", ""))

    def __str__(self) -> str:
        said = self.error or ("" if self.text.lstrip().startswith("<") else self.text)
        return f"{self.status} {' '.join(said.split()):.300}".strip()


class Server:
    """One InfluxDB server. Faults that will pass are raised as `RetryLater`, and others as `UserError`."""

    def __init__(self, settings: InfluxSettings) -> None:
        from influxdb_client.client.influxdb_client import InfluxDBClient

        self._settings, self.name = settings, f"InfluxDB at {settings.url}"
        self._database, _, self._policy = settings.bucket.partition("/")
        self._compress = not is_this_pc(settings.url)
        self._org = {"org": settings.org} if settings.org else {}
        self.major = 2
        self.created = False
        """Whether it has just had to create the bucket."""
        token = settings.token.reveal() if settings.token else ""
        if not (token.isascii() and token.isprintable()):
            raise UserError(f"The token for {self.name} holds a line break or a foreign character. Copy it again.")
        if settings.ca_file and not settings.ca_file.is_file():
            raise UserError(f"There is no file {settings.ca_file}. Correct the sink's ca_file.")
        try:
            context = tls_context(settings.ca_file) if settings.ca_file else None
        except OSError:
            raise UserError(f"{settings.ca_file} is not a readable certificate. Correct the sink's ca_file.") from None
        proxy = proxy_for(settings)
        self.name += f" (through the proxy {proxy.url})" if proxy else ""
        self._client = InfluxDBClient(
            settings.url,
            f"{settings.username}:{settings.password.reveal()}" if settings.password else token,
            timeout=int(settings.timeout_s * 1000) or 1,
            auth_basic=bool(settings.password),
            ssl_context=context,
            proxy=proxy and proxy.url,
            proxy_headers=proxy and proxy.headers,
        )

    def close(self) -> None:
        """Close its connections."""
        self._client.close()

    def identify(self) -> None:
        """Find out the version. One that does not say, such as InfluxDB Cloud or a strict proxy, counts as 2.x."""
        reply = self._request("GET", "/ping")
        if reply.status == 401:
            raise self.mistake(reply)
        if version := re.match(r"v?([123])\.", reply.headers.get("X-Influxdb-Version", "")):
            self.major = int(version[1])
        if self.major == 2 and not self._org:
            buckets = self._request("GET", "/api/v2/buckets", {"name": self._settings.bucket}).json.get("buckets")
            ids = [bucket["orgID"] for bucket in buckets] if buckets else self._org_ids()
            self._org = {"orgID": ids[0]} if len(ids) == 1 else {}

    def _org_ids(self) -> list[str]:
        return [org["id"] for org in self._request("GET", "/api/v2/orgs", self._org).json.get("orgs") or ()]

    def write(self, body: bytes) -> Reply | None:
        """None if every line is stored, or a refusal that may be the lines' fault. Any other fault is raised."""
        reply = self._post_or_create(body)
        if reply.status == 204:  # and no other success: any web server says 200
            return None
        if reply.status in (400, 413, 422, 500):
            return reply
        raise self.mistake(reply)

    def check_access(self) -> None:
        """Write no lines, so that a wrong login shows before there are rows. Other answers to that mean nothing."""
        with contextlib.suppress(RetryLater):
            reply = self._post_or_create(b"")
            has_no_place = reply.status == 404 or _ABOUT_ORG.search(reply.error)
            if reply.status in (401, 403, 407) or (self.major < 3 and has_no_place):
                raise self.mistake(reply)

    def _post_or_create(self, body: bytes) -> Reply:
        reply = self._post_lines(body)
        if reply.status == 404 and self._create():
            self.created = True
            return self._post_lines(body)
        return reply

    def _post_lines(self, body: bytes) -> Reply:
        if self.major == 1:
            path, query = "/write", {"db": self._database} | ({"rp": self._policy} if self._policy else {})
        else:
            path, query = "/api/v2/write", {"bucket": self._settings.bucket, **self._org}
        headers = {"Content-Type": "text/plain; charset=utf-8"}
        if self._compress:  # the client's own setting uses level 9, which is slower than the server
            body, headers["Content-Encoding"] = gzip.compress(body, 1), "gzip"
        return self._request("POST", path, query | {"precision": "ns"}, body, headers)

    def _create(self) -> bool:
        if self.major == 1:
            return self._statement(f"CREATE DATABASE {quoted(self._database)}")
        if self.major == 3 or len(ids := self._org_ids()) != 1:  # 3 needs no asking
            return False
        bucket = {"name": self._settings.bucket, "orgID": ids[0], "retentionRules": []}
        return self._request("POST", "/api/v2/buckets", body=bucket).status == 201

    def delete(self, measurement: str, tags: Mapping[str, str], from_ns: int = NEVER) -> bool:
        """Delete the points with these tags, from a time on. False if the server cannot, or does not let this user."""
        if self.major == 1:
            where = " AND ".join(quoted(key) + " = " + quoted(value, "'") for key, value in tags.items())
            if from_ns == NEVER:
                return self._statement(f"DROP SERIES FROM {quoted(measurement)} WHERE {where}")
            return self._statement(f"DELETE FROM {quoted(measurement)} WHERE {where} AND time >= {from_ns}")
        if self.major == 3:
            return False
        terms = {"_measurement": measurement, **tags}
        body = _ALL_TIME | {"predicate": " AND ".join(f"{key}={quoted(value)}" for key, value in terms.items())}
        if from_ns != NEVER:
            body["start"] = f"{np.datetime64(from_ns, 'ns')}Z"
        query = {"bucket": self._settings.bucket, **self._org}
        return self._request("POST", "/api/v2/delete", query, body).status == 204

    def select(self, fields: str, measurement: str, clauses: str) -> list[tuple[Any, Any]] | None:
        """Each series' tags, and its first row by column. None if the server does not answer that for this user."""
        query = {"db": self._database, "epoch": "ns", "q": f"SELECT {fields} FROM {quoted(measurement)} {clauses}"}
        if self.major == 3:  # it has no policies
            query["db"] = self._settings.bucket
        elif self._policy:
            query["rp"] = self._policy
        try:
            reply = self._request("GET", "/query", query)
        except RetryLater:
            self.identify()  # raises if the server is away; a question that is too slow must not hold up the rows
            return None
        if reply.status != 200 or reply.error or not reply.json.get("results"):
            return None
        found = reply.json["results"][0].get("series", ())
        return [(each["tags"], dict(zip(each["columns"], each["values"][0], strict=True))) for each in found]

    def _statement(self, statement: str) -> bool:
        reply = self._request("POST", "/query", {"db": self._database, "q": statement})
        return reply.status == 200 and not reply.error

    def mistake(self, reply: Reply) -> UserError:
        """What to fix, for a refusal that is not the rows' fault."""
        bucket = f"{'database' if self.major != 2 else 'bucket'} '{self._settings.bucket}'"
        login = "username and password" if self.major == 1 else "token"
        fix = {
            401: f"Check the sink's {login}.",
            403: f"Give the sink a {login} that may write to the {bucket}.",
            404: f"Create the {bucket}, or correct the sink's url, bucket or org.",
            407: "Give the proxy's login in HTTP_PROXY and HTTPS_PROXY, as http://user:password@host:port.",
        }.get(reply.status, "Check the sink's url and org, and the server's log.")
        if not self._org and reply.status == 400 and _ABOUT_ORG.search(reply.error):
            fix = "Add org to the sink, with the name of the bucket's organisation."
        return UserError(f"{self.name} does not take rows ({reply}). {fix} The rows are kept until then.")

    def _request(
        self,
        method: str,
        path: str,
        query: Mapping[str, str] | None = None,
        body: Any = None,
        headers: dict[str, str] | None = None,
    ) -> Reply:
        """The server's answer, unless it is a fault that will pass."""
        from influxdb_client.rest import ApiException
        from urllib3.exceptions import HTTPError, NewConnectionError, ProxyError, TimeoutError

        client = self._client.api_client
        try:
            client.call_api(path, method, query_params=dict(query or {}), header_params=headers, body=body)
            answer = client.last_response
            reply = Reply(answer.status, answer.getheaders(), answer.data)
        except ApiException as error:
            if not error.status:
                fix = "Check http or https in the sink's url; if the server has its own certificate, set ca_file."
                why = str(error.reason).splitlines()[-1]
                raise UserError(f"There is no secure connection to {self.name} ({why}). {fix}") from None
            reply = Reply(error.status, error.headers, error.body or "")
        except ProxyError as error:
            if "failed: 407" in str(error.original_error):  # the proxy has refused to open a tunnel
                raise self.mistake(Reply(407, {}, "Proxy Authentication Required")) from None
            fix = 'If it needs no proxy, set the sink\'s proxy = "none".'
            raise RetryLater(f"{self.name} cannot be reached. {fix} The rows are kept until it is back.") from None
        except HTTPError as error:
            slow = isinstance(error, TimeoutError) and not isinstance(error, NewConnectionError)
            fault = f"does not answer within {self._settings.timeout_s:g} s" if slow else "cannot be reached"
            raise RetryLater(f"{self.name} {fault}. The rows are kept until it is back.") from None
        about_lines = reply.status == 500 and path.endswith("/write") and _ABOUT_LINES.search(reply.text)
        if reply.status in (408, 429) or (reply.status >= 500 and reply.status != 501 and not about_lines):
            message = f"{self.name} is not ready ({reply}). The rows are kept until it is."
            raise RetryLater(message, _retry_after_s(reply.headers.get("Retry-After", "")))
        return reply


def _retry_after_s(header: str) -> float | None:
    """The header holds seconds or a date."""
    try:
        wait_s = int(header) if header.isdigit() else parsedate_to_datetime(header).timestamp() - time.time()
    except ValueError:
        return None
    return min(wait_s, _LONGEST_WAIT_S) if wait_s > 0 else None
