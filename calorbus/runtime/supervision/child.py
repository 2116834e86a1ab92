"""The start of a child process. It imports nothing heavy until signals and its parent's death are taken care of."""

import contextlib
import gc
import os
import pkgutil
import signal
import threading
import time
from multiprocessing.connection import Connection
from pathlib import Path

STOP_S = 15.0


def _start_as_child(parent: Connection) -> threading.Event:
    """Returns an event that is set when this process is to stop: when the pipe to `parent` closes."""
    for ignored in ("SIGINT", "SIGBREAK"):  # Ctrl-C is for the supervisor, which stops the nodes in order
        if hasattr(signal, ignored):
            signal.signal(getattr(signal, ignored), signal.SIG_IGN)
    stopping = threading.Event()

    def stop_when_told_or_orphaned() -> None:
        with contextlib.suppress(OSError):
            parent.poll(None)
        stopping.set()
        time.sleep(STOP_S)
        os._exit(1)

    threading.Thread(target=stop_when_told_or_orphaned, daemon=True).start()
    signal.signal(signal.SIGTERM, lambda *_: threading.Thread(target=stopping.set).start())

    gc.set_threshold(50_000)  # most objects come from imports, and last; collecting amid them slows the start
    return stopping


def call(target: str, parent: Connection, *arguments: object) -> None:
    """Call `module:function` with an event that tells it to stop, and these arguments."""
    stopping = _start_as_child(parent)
    pkgutil.resolve_name(target)(stopping, *arguments)


def main(
    name: str, target: str, arguments: tuple[str, ...], path: Path, applied: Path, until_done: bool, parent: Connection
) -> None:
    """Run the node `target`, given as `module:function`, until the pipe to `parent` closes."""
    stopping = _start_as_child(parent)
    from calorbus.errors import UserError
    from calorbus.runtime.faults import describe
    from calorbus.runtime.nodes.node import Node

    try:
        node = Node(name, path, applied, until_done=until_done)
        node.stopping = stopping
        with node.running():
            pkgutil.resolve_name(target)(node, *arguments)
    except UserError as error:
        with contextlib.suppress(OSError):
            parent.send_bytes(describe(error).encode())
        raise SystemExit(1) from None
    except Exception:
        raise SystemExit(1) from None  # the traceback is in the node's log
    finally:
        gc.freeze()  # so that the exit does not collect them either
