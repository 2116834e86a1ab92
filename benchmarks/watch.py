"""Memory and processor time of a command and all of its processes."""

import contextlib
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import psutil


def family(pid: int) -> list[psutil.Process]:
    with contextlib.suppress(psutil.NoSuchProcess):
        return [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    return []


def memory_MB(processes: list[psutil.Process]) -> float:
    """Resident memory, with shared libraries counted once for each process."""
    total = 0
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total / 1e6


def cpu_s(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def run_watched(command: list[str], folder: Path | None = None) -> tuple[float, float]:
    """Seconds until it ends, and its peak memory in MB."""
    started_s, peak_MB = time.monotonic(), 0.0
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, cwd=folder)
    with ThreadPoolExecutor(1) as pool:
        ended = pool.submit(lambda: (process.wait(), time.monotonic()))
        while not wait([ended], 0.1).done:
            peak_MB = max(peak_MB, memory_MB(family(process.pid)))
    exit_code, ended_s = ended.result()
    if exit_code:
        raise RuntimeError(f"{command} failed")
    return ended_s - started_s, peak_MB
