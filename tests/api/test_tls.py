"""A lab's own authority, made as mosquitto-tls(7) says, under the strict rules that Python has from 3.13 on."""

import http.server
import shutil
import socket
import ssl
import subprocess
import threading

import pytest

from calorbus.api import UserError
from calorbus.api.tls import tls_context
from calorbus.sinks.influxdb.server import Server
from calorbus.sinks.influxdb.settings import InfluxSettings

NEW_KEY = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"


class Ping(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(204)
        self.send_header("X-Influxdb-Version", "1.8.10")
        self.end_headers()


@pytest.fixture
def port(tmp_path, monkeypatch):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1")
    for command in (
        f"req -x509 {NEW_KEY} -subj /CN=lab -out ca.pem -keyout ca.key",
        f"req -x509 {NEW_KEY} -subj /CN=other -out other.pem -keyout other.key",
        f"req {NEW_KEY} -subj /CN=server -out server.csr -keyout server.key",
        "x509 -req -in server.csr -CA ca.pem -CAkey ca.key -CAcreateserial -extfile names -out server.pem",
    ):
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True, capture_output=True)

    def strict(create=ssl.create_default_context, **given):
        context = create(**given)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "server.pem", tmp_path / "server.key")
    with http.server.HTTPServer(("127.0.0.1", 0), Ping) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        (thread := threading.Thread(target=server.serve_forever, args=(0.02,))).start()
        yield server.server_port
        server.shutdown()
        thread.join()


def test_it_is_trusted_but_the_chain_and_the_name_are_still_checked(port, tmp_path):
    def connect(context, name="127.0.0.1"):
        with socket.create_connection(("127.0.0.1", port)) as plain:
            context.wrap_socket(plain, server_hostname=name).close()

    connect(tls_context(tmp_path / "ca.pem"))
    for words, *given in (
        ("key usage", ssl.create_default_context(cafile=tmp_path / "ca.pem")),
        ("issuer", tls_context(tmp_path / "other.pem")),
        ("mismatch", tls_context(tmp_path / "ca.pem"), "elsewhere"),
    ):
        with pytest.raises(ssl.SSLCertVerificationError, match=words):
            connect(*given)


@pytest.mark.slow
def test_influxdb_behind_it(port, tmp_path):
    def major(host, ca_file):
        server = Server(InfluxSettings(url=f"https://{host}:{port}", bucket="lab", ca_file=tmp_path / ca_file))
        try:
            server.identify()
            return server.major
        finally:
            server.close()

    assert major("127.0.0.1", "ca.pem") == 1
    for given in (("127.0.0.1", "other.pem"), ("localhost", "ca.pem")):
        with pytest.raises(UserError, match="no secure connection"):
            major(*given)
