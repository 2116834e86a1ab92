"""InfluxDB 2.x and 3 as their OpenAPI files describe them: a proxy that rewrites their paths for a real 1.x.

Logins are checked as in the servers' sources: 2.9's `influx1x_authentication_handler.go` and `authorizer.go`, and
3.10's `http.rs`.
"""

import gzip
import json
import re
import threading
from base64 import b64decode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

import requests

TOKEN, ORG_ID = "s3cret-token", "0123456789abcdef"
READ_TOKEN, WRITE_TOKEN = "may-read", "may-write"
"""TOKEN may do everything. InfluxDB 3 Core has only such tokens."""


class Request(NamedTuple):
    method: str
    path: str
    query: dict
    headers: dict
    body: bytes


class Loopback:
    """An HTTP server on a free port. `answer` returns the status, a body (plain data or text) and any headers."""

    is_proxy = False

    def __init__(self):
        self.requests = []
        outer = self

        class Handler(BaseHTTPRequestHandler):
            def handle_any(self):
                url = urlsplit(self.path)
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                body = gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body
                path = self.path if outer.is_proxy else url.path
                request = Request(self.command, path, dict(parse_qsl(url.query)), dict(self.headers), body)
                outer.remember(request)
                status, content, *headers = outer.answer(request)
                payload = (content if isinstance(content, str) else json.dumps(content)).encode()
                self.send_response(status)
                for name, value in {"Content-Length": len(payload), **(headers[0] if headers else {})}.items():
                    self.send_header(name, str(value))
                self.end_headers()
                self.wfile.write(payload)

            do_GET = do_POST = do_PUT = do_DELETE = do_CONNECT = handle_any

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.handle_error = lambda *_: None  # a client that has given up
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def remember(self, request):
        self.requests.append(request._replace(body=request.body[:1000]))

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


class Gateway(Loopback):
    """`on_write` may answer a write in the server's place."""

    def __init__(self, influxd, major):
        super().__init__()
        self.influxd, self.major = influxd, major
        self.on_write = lambda request: None
        self.v1_readers = {}
        """The passwords of the logins that `influx v1 auth create --read-bucket` has made, by user."""

    def _forward(self, path, data=None, **query):
        with requests.Session() as http:
            http.trust_env = False
            return http.post(self.influxd.url + path, params=query, data=data)

    def _statement(self, statement, database=""):
        assert "error" not in self._forward("/query", q=statement, db=database).text

    def answer(self, request):
        if request.path == "/ping" and self.major == 2:
            return 204, "", {"X-Influxdb-Version": "v2.7.12", "X-Influxdb-Build": "OSS"}
        token = self._token(request)
        if token not in (TOKEN, READ_TOKEN, WRITE_TOKEN):
            return 401, {"code": "unauthorized", "message": "Unauthorized"}
        if self.major == 2 and token != TOKEN:
            if request.method == "GET" and request.path in ("/api/v2/orgs", "/api/v2/buckets"):
                return 200, {request.path.rpartition("/")[2]: []}
            if request.path not in (["/query"] if token == READ_TOKEN else ["/api/v2/write", "/api/v2/delete"]):
                return 403, {"code": "forbidden", "message": "insufficient permissions"}
        try:
            return self._route(request)
        except requests.RequestException:
            return 503, {"code": "unavailable", "message": "the storage engine is away"}

    def _token(self, request):
        """The token whose rights the request has."""
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        user, _, password = b64decode(given).decode().partition(":") if scheme == "Basic" else ("", "", "")
        if self.major == 3:
            return password or (scheme in ("Token", "Bearer") and given)
        if request.path != "/query":
            return scheme in ("Token", "Bearer") and given
        if scheme == "Token":  # the user is ignored, and the rest is looked up as an API token
            return given.split(":", 1)[-1]
        return (password == self.v1_readers[user] and READ_TOKEN) if user in self.v1_readers else password

    def _query(self, request):
        statement, database = (request.query | dict(parse_qsl(request.body.decode())))["q"], request.query["db"]
        if self.major == 3:  # it has no policies: one that follows a database is part of that one's name
            if qualified := re.search(r' FROM "([^"]+)"\."([^"]+)"\.(?=")', statement):
                database = f"{qualified[1]}/{qualified[2]}"
                statement = statement.replace(qualified[0].removeprefix(" FROM "), "")
            database = database.replace("/", "_")
        reply = self._forward("/query", {"q": statement}, db=database, epoch=request.query["epoch"])
        return reply.status_code, reply.text

    def _route(self, request):
        match self.major, request.method, request.path:
            case _, "GET" | "POST", "/query":
                return self._query(request)
            case 3, "GET", "/ping":
                return 200, {"version": "3.11.2"}, {"x-influxdb-version": "3.11.2", "x-influxdb-build": "Core"}
            case _, "POST", "/api/v2/write":
                return self.on_write(request) or self._write(request)
            case 2, "GET", "/api/v2/orgs":
                return 200, {
                    "orgs": [{"id": ORG_ID, "name": "lab"}] if request.query.get("org", "lab") == "lab" else []
                }
            case 2, "GET", "/api/v2/buckets":
                return 200, {"buckets": []}
            case 2, "POST", "/api/v2/buckets":
                bucket = json.loads(request.body)
                assert bucket["orgID"] == ORG_ID
                self._statement(f'CREATE DATABASE "{bucket["name"]}"')
                return 201, bucket
            case 2, "POST", "/api/v2/delete":
                terms = re.findall(r'(\w+)="((?:[^"\\]|\\.)*)"', json.loads(request.body)["predicate"])
                (_, measurement), *tags = ((key, value.replace("'", r"\'")) for key, value in terms)
                where = " AND ".join(f"\"{key}\" = '{value}'" for key, value in tags)
                start = json.loads(request.body)["start"]
                where += f" AND time >= '{start}'" if start > "1970" else ""
                self._statement(f'DELETE FROM "{measurement}" WHERE {where}', request.query["bucket"])
                return 204, ""
        return 404, {"code": "not found", "message": "path not found"}

    def _write(self, request):
        bucket = request.query["bucket"]
        if self.major == 2 and not request.query.keys() & {"org", "orgID"}:
            return 400, {"code": "invalid", "message": "Please provide either orgID or org"}
        if self.major == 2 and request.query.get("org") != "lab" and request.query.get("orgID") != ORG_ID:
            return 404, {"code": "not found", "message": f'organization name "{request.query.get("org")}" not found'}
        if self.major == 3:
            bucket = bucket.replace("/", "_")
            self._statement(f'CREATE DATABASE "{bucket}"')
        database, _, policy = bucket.partition("/")
        reply = self._forward("/write", request.body, db=database, rp=policy, precision=request.query["precision"])
        if reply.status_code == 404:
            return 404, {"code": "not found", "message": f'bucket "{bucket}" not found'}
        if self.major == 2 and "partial write" in reply.text:
            return 422, {"code": "unprocessable entity", "message": reply.json()["error"]}
        return reply.status_code, reply.text
