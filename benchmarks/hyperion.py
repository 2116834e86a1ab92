"""A Hyperion's 64 gratings at 1 kHz, every scan stored: python -m benchmarks.hyperion [SECONDS]

The stand-in runs in this process and is not counted. It never drops a frame, as a full instrument would, so the
longest time that a frame waited for the driver is given too.
"""

import contextlib
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import psutil

from calorbus.bus.store import Store
from calorbus.plugins.simulated.wire.hyperion import HyperionStandIn
from calorbus.plugins.simulated.wire.server import Signal
from tests.support.processes import background, wait_for

PERIOD_NS = 10**6
CHANNELS, PEAKS_NM = range(1, 5), range(1515, 1595, 5)
SETTLING_S = 10


def peak(centre_nm: float) -> Signal:
    noise = np.random.default_rng(int(centre_nm))
    return lambda time_ns: centre_nm + 0.05 * np.sin(time_ns / 1e11) + noise.normal(0, 5e-4, len(time_ns))


def campaign_text(instrument: HyperionStandIn, until_s: int) -> str:
    gratings = "".join(
        f'{{ channel = {channel}, cell = "C{channel}", field = "point{nm}_degC", window_nm = [{nm - 2}, {nm + 2}], '
        f"reference_nm = {nm}, reference_degC = 25, sensitivity_pm_per_K = 10 }},\n"
        for channel in CHANNELS
        for nm in PEAKS_NM
    )
    return "".join(f"[cells.C{channel}]\n" for channel in CHANNELS) + (
        f'[sources.fbg]\nplugin = "hyperion"\naddress = "{instrument.commands.address}"\nclock = "instrument"\n'
        f"stream_port = {instrument.stream.port}\nuntil = {datetime.fromtimestamp(until_s, UTC).isoformat()}\n"
        f"gratings = [\n{gratings}]\n"
    )


def cpu_s(run: psutil.Process) -> dict[int, float]:
    used = {}
    for process in (run, *run.children(recursive=True)):
        with contextlib.suppress(psutil.NoSuchProcess):
            used[process.pid] = sum(process.cpu_times()[:2])
    return used


def driver_pid(run: psutil.Process, port: int) -> int:
    nodes = run.children(recursive=True)
    return next(p.pid for p in nodes if any(c.raddr and c.raddr.port == port for c in p.net_connections()))


def measure(seconds: int = 300) -> dict[str, float]:
    peaks = {channel: [peak(nm) for nm in PEAKS_NM] for channel in CHANNELS}
    # The instrument's clock stands until the driver is there, so that start-up leaves no backlog.
    start_s, total_s = int(time.time()) - 3600 - seconds, SETTLING_S + seconds + 2
    instrument = HyperionStandIn(peaks, lambda: start_s * 10**9, start_s * 10**9, PERIOD_NS)
    with instrument, tempfile.TemporaryDirectory() as name:
        (campaign := Path(name) / "campaign.toml").write_text(campaign_text(instrument, start_s + total_s))
        with background("run", campaign, "--until-done", log=Path(name) / "run.log") as command:
            run = psutil.Process(command.pid)
            wait_for(lambda: instrument.next_scan)
            behind_ns = time.monotonic_ns() - start_s * 10**9
            instrument.clock = lambda: time.monotonic_ns() - behind_ns
            driver = driver_pid(run, instrument.stream.port)
            time.sleep(SETTLING_S)
            before, began_s, wait_ns = cpu_s(run), time.monotonic(), 0
            while (elapsed_s := time.monotonic() - began_s) < seconds:
                wait_ns = max(wait_ns, instrument.clock() - instrument.start_ns - instrument.next_scan * PERIOD_NS)
                time.sleep(0.1)
            used = {pid: used_s - before.get(pid, 0) for pid, used_s in cpu_s(run).items()}
            if command.wait(300):
                raise RuntimeError((Path(name) / "run.log").read_text())
        with Store(Path(name) / "data") as store:
            times_ns = [[rows.time_ns for rows in store.scan(store.streams(f"C{c}", "fbg"))] for c in CHANNELS]
    sent_ns = instrument.start_ns + np.arange(total_s * 10**9 // PERIOD_NS) * PERIOD_NS
    figures = {
        "frames": len(sent_ns),
        "frames_lost": max(len(np.setdiff1d(sent_ns, np.concatenate(parts))) for parts in times_ns),
        "longest_wait_s": wait_ns / 1e9,
        "driver_cores": used[driver] / elapsed_s,
        "all_cores": sum(used.values()) / elapsed_s,
    }
    for label, figure in figures.items():
        print(f"{label:15} {figure:,.{0 if isinstance(figure, int) else 2}f}")
    return figures


if __name__ == "__main__":
    measure(*map(int, sys.argv[1:]))
