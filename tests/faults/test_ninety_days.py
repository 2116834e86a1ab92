"""Ninety days at 1 Hz, fed as fast as they are taken: nothing may grow with the campaign's age but the archive."""

import contextlib
import signal
import time

import numpy as np
import psutil
import pytest

from calorbus.bus.archive import FILE_VALUES
from calorbus.bus.link import HubAddress, HubAway, Link
from calorbus.bus.store import archive_in
from tests.support import damay_cell as cell
from tests.support.processes import background, wait_for

DAY = 86_400
CAMPAIGN = cell.CELL + '[sources.cycler]\nplugin = "file"\npath = "log.csv"\ncell = "A"\n'


@pytest.mark.soak
def test_memory_journal_file_count_and_restart_time_stay_bounded(tmp_path):
    campaign, data, log = tmp_path / "campaign.toml", tmp_path / "data", tmp_path / "log.csv"
    campaign.write_text(CAMPAIGN)
    rows = cell.logged(cell.repeated(91 * DAY))
    cell.write_csv(log, rows[:10])
    fed = 10

    def fills_a_file(topic, row_count):
        """Fewer rows than that wait for the archiver's next sweep, which is minutes away."""
        return row_count * (1 + len(archive_in(data).stream(topic).fields)) > FILE_VALUES // 2

    def feed(count):
        """Returns the hub's status once the new rows have their results, and the worker rests.

        Amid a day's rows it is some 70 MB larger, on the first days as on the last, so its size is compared at rest.
        """
        nonlocal fed
        new, fed = rows[fed : fed + count], fed + count
        with log.open("a") as file:
            np.savetxt(file, np.column_stack([new.time_ns / 1e9, *new.columns.values()]), "%.6f", ",")

        def caught_up():
            time.sleep(0.15)  # asking more often only takes time from the nodes
            with contextlib.suppress(HubAway), Link(HubAddress(data)) as link:
                status = link.request("status")
                archived = not any(fills_a_file(t, head - status["archived"][t]) for t, head in status["heads"].items())
                rests = status["nodes"].get("worker-1", {}).get("seen_ns", {}).get("A/cycler/") == new.time_ns[-1]
                return archived and rests and status["heads"].get("A/enthalpy/", 0) > fed - 1000 and status

        return wait_for(caught_up, 600)

    def restart_s():
        started_s = time.monotonic()
        with background("run", campaign, log=tmp_path / "messages") as run:
            feed(2000)
            elapsed_s = time.monotonic() - started_s
            run.send_signal(signal.SIGINT)
            run.wait(120)
        return elapsed_s

    def live(days):
        """For each day: every process's memory, the journal's and spools' size, and the number of files."""
        seen = []
        with background("run", campaign, log=tmp_path / "messages") as run:
            for _ in range(days):
                pids = {name: node["pid"] for name, node in feed(DAY)["nodes"].items()} | {"supervisor": run.pid}
                sizes = {name: psutil.Process(pid).memory_info().rss / 1e6 for name, pid in pids.items()}
                sizes["journal and spools"] = sum(path.stat().st_size for path in data.rglob("*.sqlite*")) / 1e6
                seen.append({**sizes, "files": len(list(data.rglob("*.parquet"))), "pids": pids})
            run.send_signal(signal.SIGINT)
            run.wait(120)
        return seen

    live(1)
    first_restart_s, days, last_restart_s = restart_s(), live(89), restart_s()
    early, late = days[:8], days[-8:]  # days 2 to 9, and 83 to 90: memory swings as files are merged
    assert early[-1]["pids"] == late[-1]["pids"]
    peaks = {name: [max(day[name] for day in span) for span in (early, late)] for name in days[-1] if name != "pids"}
    print({name: np.round(pair).tolist() for name, pair in peaks.items()}, "restart", first_restart_s, last_restart_s)
    print("The worker, day by day:", [round(day["worker-1"]) for day in days])
    for name in late[-1]["pids"]:
        assert peaks[name][1] <= 1.1 * peaks[name][0], name
    assert peaks["journal and spools"][1] < 2 * peaks["journal and spools"][0]
    assert peaks["files"][1] < 3 * 90
    assert last_restart_s < 2 * first_restart_s + 5
