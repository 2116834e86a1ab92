"""Stand-ins on loopback for a webhook and a mail server."""

import contextlib
import email
import email.policy
import json
import socketserver
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class _Web(BaseHTTPRequestHandler):
    def do_GET(self):
        self._answer(self.server.beats, self.path)

    def do_POST(self):
        self._answer(self.server.messages, json.loads(self.rfile.read(int(self.headers["Content-Length"]))))

    def _answer(self, received, item):
        self.server.open.wait()
        status = self.server.status
        (received if status == 200 else self.server.refused).append(item)
        self.send_response(status)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


class _Mail(socketserver.StreamRequestHandler):
    def handle(self):
        self.wfile.write(b"220 stand-in\r\n")
        for line in self.rfile:
            if line.upper().startswith(b"QUIT"):
                self.wfile.write(b"221 bye\r\n")
                return
            if line.upper().startswith(b"DATA"):
                self.wfile.write(b"354 go on\r\n")
                text = b"".join(iter(self.rfile.readline, b".\r\n"))
                self.server.messages.append(email.message_from_bytes(text, policy=email.policy.default))
            self.wfile.write(b"250 ok\r\n")


@contextlib.contextmanager
def _serving(server):
    server.messages, server.port, server.daemon_threads = [], server.server_address[1], True
    threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    with server:
        try:
            yield server
        finally:
            server.shutdown()


def webhook():
    """It answers with `status`, and not at all while `open` is clear."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), _Web)
    server.status, server.beats, server.refused, server.open = 200, [], [], threading.Event()
    server.open.set()
    return _serving(server)


def mail_server():
    return _serving(socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Mail))
