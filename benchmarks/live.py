"""48 cells at 10 Hz with every automatic processor on: cost, and delay to a subscriber."""

import contextlib
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.watch import cpu_s, family, memory_MB
from calorbus.bus.link import HubAddress, HubAway, Link
from calorbus.bus.subscriber import Subscriber
from tests.support import damay_cell as cell
from tests.support.processes import background, wait_for

INSTRUMENTS = {"cycler": ["current_A", "voltage_V"], "thermometer": ["surface_degC"]}


def prepare(folder: Path, cells: list[str], rate_Hz: float, workers: int) -> None:
    log = cell.logged(cell.truth(cell.cycle(rest_s=1800), 0.1))
    np.savez(folder / "recording.npz", table=np.rec.fromarrays(list(log.columns.values()), names=list(log.columns)))
    text = f"[campaign]\nplugins = ['{Path(__file__).with_name('rack.py')}']\nworkers = {workers}\n"
    settings = f"capacity_Ah = 0.7\ninitial_soc = 0.5\n{cell.THERMAL}{cell.write_ocv(folder)}"
    text += "".join(f"[cells.{name}]\n{settings}" for name in cells)
    for name, fields in INSTRUMENTS.items():
        text += f"[sources.{name}]\nplugin = 'rack'\nrecording = 'recording.npz'\n"
        text += f"cell = {cells}\nfields = {fields}\nrate_Hz = {rate_Hz}\n"
    (folder / "campaign.toml").write_text(text)


def observe(cell_count: int, rate_Hz: float, seconds: float, workers: int = 1) -> dict[str, float]:
    cells = [f"C{number}" for number in range(cell_count)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        prepare(folder, cells, rate_Hz, workers)
        with (
            background("run", folder / "campaign.toml", log=folder / "log") as run,
            Link(HubAddress(folder / "data"), 60) as link,
        ):

            def derived_lag_s() -> float:
                with contextlib.suppress(HubAway):
                    latest_ns = link.request("status")["latest_ns"]
                    return time.time() - min(latest_ns.get(f"{name}/enthalpy/", 0) for name in cells) / 1e9
                return np.inf

            wait_for(lambda: time.sleep(1) or derived_lag_s() < 600, timeout_s=900)  # every cell has results
            time.sleep(15)  # let the start-up's backlog clear
            subscriber, processes, delays_s = Subscriber(link), family(run.pid), []
            subscriber.refresh()
            cursors = {f"{name}/cycler/": subscriber.heads[f"{name}/cycler/"] for name in cells[:48]}
            started_s, before_s, peak_MB = time.monotonic(), [cpu_s([each]) for each in processes], 0.0
            while time.monotonic() < started_s + seconds:
                for block in subscriber.fetch(cursors, wait_s=1):
                    delays_s += list(time.time() - block.rows.time_ns / 1e9)
                    cursors[block.topic] = block.end_row
                peak_MB = max(peak_MB, memory_MB(processes))
            shares = {
                p.pid: (cpu_s([p]) - s) / (time.monotonic() - started_s)
                for p, s in zip(processes, before_s, strict=True)
            }
            nodes = link.request("status")["nodes"]
            print(
                "  cores:",
                ", ".join(f"{name} {shares.get(node['pid'], 0):.2f}" for name, node in sorted(nodes.items())),
            )
            return {
                "cores": sum(shares.values()),
                "memory_MB": peak_MB,
                "p99_ms": 1000 * float(np.percentile(delays_s, 99)),
                "derived_lag_s": derived_lag_s(),
            }


def describe(found: dict[str, float]) -> str:
    text = "{cores:.2f} cores, {memory_MB:.0f} MB, 99 % of samples at a subscriber within {p99_ms:.0f} ms"
    return (text + ", enthalpy at most {derived_lag_s:.0f} s old").format(**found)


def measure(seconds: float = 330) -> None:
    """Long enough to include a sweep of the archiver."""
    print(f"48 cells at 10 Hz: {describe(observe(48, 10, seconds))}")
