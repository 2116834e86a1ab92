"""What is usual on Windows. Where Linux does not behave so by itself, the test makes it."""

import contextlib
import logging
import os
import socket
import struct
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import requests

from calorbus.api import Block, Field, Rows, Stream
from calorbus.bus.store import archive_in
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.nodes.log_file import LogFile
from calorbus.views.live import node as live_node
from tests.support.processes import COMMAND, kill_tree, wait_for


@contextlib.contextmanager
def held_open(path):
    """As by a viewer or a virus scanner: Windows then refuses to rename, replace or delete the file."""

    def refusing(action):
        def attempt(*paths, **options):
            if path in [Path(one) for one in paths if isinstance(one, str | Path)]:
                raise PermissionError(13, "The file is being used by another process")
            return action(*paths, **options)

        return attempt

    with path.open("rb"), pytest.MonkeyPatch.context() as patch:
        for name in () if sys.platform == "win32" else ("rename", "replace", "unlink", "remove"):
            patch.setattr(os, name, refusing(getattr(os, name)))
        yield


@pytest.mark.parametrize("held", ["node.log", "node.log.1", "node.log.3", "node.log.4"])
def test_a_log_that_is_open_elsewhere_loses_no_line_and_no_backup(tmp_path, held):
    def write(numbers):
        for number in numbers:
            log.handle(logging.makeLogRecord({"msg": f"{number:09}"}))

    def kept():
        files = sorted(tmp_path.iterdir(), reverse=True)
        return [int(line) for file in files for line in file.read_text().split()]

    with contextlib.closing(LogFile(tmp_path / "node.log", most_bytes=105)) as log:
        write(range(100))
        second_oldest = int((tmp_path / "node.log.3").read_text().split()[0])
        with held_open(tmp_path / held):
            write(range(100, 200))
        assert kept()[-(200 - second_oldest) :] == list(range(second_oldest, 200))
        write(range(200, 300))
    assert kept() == list(range(kept()[0], 300))
    assert len(list(tmp_path.iterdir())) == 5 and len(kept()) <= 55


def test_the_archive_goes_on_while_a_replaced_file_is_open(tmp_path):
    archive, stream = archive_in(tmp_path), Stream("A1", "cycler", (Field("voltage_V"),))
    folder = archive.topic_folder(stream.topic)

    def append(row):
        archive.append(Block(stream.topic, row, Rows(row, voltage_V=3.7)))

    append(0)
    append(1)
    with held_open(next(folder.glob(".*"))):
        append(2)
    append(3)
    assert archive.end_row(stream.topic) == 4


@pytest.mark.slow
def test_it_runs_without_standard_streams_as_under_pythonw(tmp_path):
    script = "import sys; sys.stdout = sys.stderr = None; from calorbus.cli import main; main()"
    (tmp_path / "a.csv").write_text("test_time_s,voltage_V,current_A\n0,3.7,0\n1,3.8,0\n")
    done = subprocess.run([sys.executable, "-c", script, "read", "a.csv"], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")
def test_a_paused_console_does_not_stop_supervision(tmp_path):
    import termios

    (tmp_path / "campaign.toml").write_text("live.enabled = false\n[cells.A1]")
    terminal, console = os.openpty()
    run = subprocess.Popen([*COMMAND, "run", "campaign.toml"], cwd=tmp_path, stderr=console)

    def nodes():
        return {child.pid for child in psutil.Process(run.pid).children()}

    try:
        shown = b""
        while b"rows stored" not in shown:
            shown += os.read(terminal, 1000)
        termios.tcflow(console, termios.TCOOFF)  # as Ctrl-S does
        for _ in range(2):  # by the second time, a write is surely waiting
            before = nodes()
            psutil.Process(max(before)).kill()
            wait_for(lambda before=before: nodes() - before, 60, "the node to be started again")
    finally:
        kill_tree(run)
        os.close(terminal)
        os.close(console)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")  # uvicorn, on the closed socket
def test_the_live_page_survives_resets_and_does_not_die_silently(tmp_path):
    stopping, faults = threading.Event(), []
    campaign = Campaign(tmp_path / "campaign.toml", "[cells.A1]")
    node = SimpleNamespace(stopping=stopping, load_campaign=lambda: campaign, pause=lambda _: stopping.wait(0.02))

    def serve():
        try:
            live_node._serve(node, listener, None)
        except RuntimeError as fault:  # which ends the node, so that the supervisor starts it again
            faults.append(fault)

    with socket.create_server(("127.0.0.1", 0)) as listener, requests.Session() as http:
        http.trust_env = False
        host, port = listener.getsockname()
        threading.Thread(target=serve, daemon=True).start()
        try:
            for _ in range(3):
                for _ in range(20):
                    with socket.create_connection((host, port)) as client:
                        at_once = struct.pack("hh" if sys.platform == "win32" else "ii", 1, 0)
                        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, at_once)
                assert http.get(f"http://{host}:{port}/", headers={"Connection": "close"}, timeout=60).ok
            listener.close()
            wait_for(lambda: faults, 10, "the node to notice")
        finally:
            stopping.set()
