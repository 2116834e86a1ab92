"""Stands in for the gauge of pressure.py: a slow rise in pressure, on loopback. Usage: pretend_gauge.py [PORT]"""

import socketserver
import sys
import time

STARTED_S = time.monotonic()


class Answer(socketserver.StreamRequestHandler):
    def handle(self):
        if self.rfile.readline() == b"PRES?\n":
            self.wfile.write(f"{101.3 + 0.01 * (time.monotonic() - STARTED_S):.4f},25.0\n".encode())


if __name__ == "__main__":
    socketserver.TCPServer.allow_reuse_address = True
    with socketserver.TCPServer(("127.0.0.1", int(sys.argv[1]) if sys.argv[1:] else 5751), Answer) as server:
        print(f"A pretend gauge is on port {server.server_address[1]}.", flush=True)
        server.serve_forever()
