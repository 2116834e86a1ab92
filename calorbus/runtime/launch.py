"""A campaign's nodes, and one of them as a child process."""

import contextlib
import multiprocessing
import os
import pkgutil
import signal
import threading
import time
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from calorbus.errors import UserError
from calorbus.runtime.backoff import Backoff, describe
from calorbus.runtime.campaign import Campaign
from calorbus.runtime.nodes.node import Node, log

STOP_S = 15.0
_STEADY_S = 30.0
_NODES = "calorbus.runtime.nodes"


class NodeSpec(NamedTuple):
    name: str
    kind: str
    target: str
    """`module:function`; it is called with the node and the arguments."""
    arguments: tuple[str, ...] = ()


def node_specs(campaign: Campaign, *, remote_too: bool = False) -> list[NodeSpec]:
    workers = map(str, range(1, campaign.file.campaign.workers + 1))
    specs = [
        NodeSpec("hub", "hub", f"{_NODES}.hub:run_hub"),
        *(NodeSpec(f"source-{name}", "source", f"{_NODES}.source:run_source", (name,)) for name in campaign.sources),
        *(NodeSpec(f"worker-{number}", "worker", f"{_NODES}.worker:run_worker", (number,)) for number in workers),
        *(NodeSpec(f"sink-{name}", "sink", f"{_NODES}.sink:run_sink", (name,)) for name in campaign.sinks),
        NodeSpec("archive", "archive", f"{_NODES}.archiver:run_archiver"),
        NodeSpec("monitor", "monitor", f"{_NODES}.monitor:run_monitor"),
    ]
    return [spec for spec in specs if remote_too or spec.name not in campaign.file.hub.remote]


def run_node(spec: NodeSpec, node: Node) -> None:
    with node.running():
        try:
            pkgutil.resolve_name(spec.target)(node, *spec.arguments)
        except Exception:
            log.exception("The node stops.")
            raise


def _child_main(spec: NodeSpec, path: Path, applied: Path, until_done: bool, parent: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the supervisor, which stops the nodes in order
    stopping = threading.Event()

    def stop_when_told_or_orphaned() -> None:
        with contextlib.suppress(OSError):
            parent.poll(None)
        stopping.set()
        time.sleep(STOP_S)
        os._exit(1)

    threading.Thread(target=stop_when_told_or_orphaned, daemon=True).start()
    signal.signal(signal.SIGTERM, lambda *_: threading.Thread(target=stopping.set).start())
    try:
        node = Node(spec.name, path, applied, until_done=until_done)
        node.stopping = stopping
        run_node(spec, node)
    except UserError as error:
        with contextlib.suppress(OSError):
            parent.send_bytes(describe(error).encode())
        raise SystemExit(1) from None
    except Exception:
        raise SystemExit(1) from None  # the traceback is in the node's log


class Child:
    """A node's process. Only bytes come back from it: the message of a mistake that the user can mend."""

    def __init__(self, spec: NodeSpec, path: Path, applied: Path, until_done: bool) -> None:
        self.spec, self._arguments = spec, (spec, path, applied, until_done)
        self.backoff = Backoff()
        self.starts = 0
        self.start()

    def start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self.process = context.Process(target=_child_main, args=(*self._arguments, theirs), name=self.spec.name)
        self.process.start()
        theirs.close()
        self.started_s, self.starts, self.mourned = time.monotonic(), self.starts + 1, False
        self.heard, self.silent_s, self.cause = False, 0.0, ""

    def mourn(self) -> str:
        """Note that the process has died, and return its last message, if any."""
        if time.monotonic() - self.started_s > _STEADY_S:
            self.backoff = Backoff()
        self.backoff.failed()
        self.mourned = True
        try:
            return self._pipe.recv_bytes().decode() if self._pipe.poll() else ""
        except (EOFError, OSError):
            return ""
        finally:
            self._pipe.close()

    def ask_to_stop(self) -> None:
        self._pipe.close()

    def wait(self) -> None:
        self.process.join(STOP_S + 5)
        if self.process.is_alive():
            self.process.kill()
            self.process.join()
