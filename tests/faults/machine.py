"""Faults of the machine, and strangers that try to write into a running campaign. Each feeds the lab once."""

import contextlib
import os
import shutil
import signal
import time

import psutil
import pytest

from calorbus import connect
from calorbus.api import UserError
from calorbus.bus.journal import Journal
from calorbus.bus.link import HubAddress
from tests.faults.lab import PATIENCE_S, hub_status, set_limit
from tests.support.processes import background, calorbus, refusal, wait_for

FOREIGN_ROWS = "".join(f"{1_800_000_000 + second},9.0,9.0\n" for second in range(500))


def at_some_moment(lab, chance):
    lab.feed()
    time.sleep(chance.uniform(0, 0.4))  # not a wait: it moves the fault through the rows' journey


def kill_a_node(lab, chance, name=None):
    at_some_moment(lab, chance)
    lab.nodes[name or chance.choice(sorted(lab.nodes))].kill()


def kill_the_hub(lab, chance):
    kill_a_node(lab, chance, "hub")


def kill_the_supervisor(lab, chance):
    at_some_moment(lab, chance)
    family = psutil.Process(lab.process.pid).children(recursive=True)
    lab.process.kill()
    lab.process.wait()
    lab.start()  # at once, while the orphans are still stopping
    wait_for(lambda: not any(map(is_running, family)), what="the orphans to stop")


def is_running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def kill_everything(lab, chance):
    at_some_moment(lab, chance)
    lab.kill_all()
    lab.start()


def freeze_a_node(lab, chance):
    """A frozen hub is a silent partition; a frozen sink or worker is a stalled consumer."""
    frozen = lab.nodes[chance.choice(["hub", "hub", "sink-tally", max(lab.nodes)])]
    frozen.suspend()
    lab.feed()
    time.sleep(chance.choice([1, 6]))  # the fault's length: under and over the clients' time-out
    frozen.resume()


def fill_the_disk(lab, chance):
    """With a file size limit of nothing, every write of a node fails."""
    starved = [lab.nodes[name] for name in chance.sample(sorted(lab.nodes), chance.randint(2, len(lab.nodes)))]
    limits = starved[0].rlimit(psutil.RLIMIT_FSIZE)
    for node in starved:
        node.rlimit(psutil.RLIMIT_FSIZE, (0, limits[1]))
    lab.feed()
    time.sleep(1.5)  # the fault's length
    for node in starved:
        with contextlib.suppress(psutil.NoSuchProcess):
            node.rlimit(psutil.RLIMIT_FSIZE, limits)


def tear(pattern):
    def cut_the_power(lab, chance):
        at_some_moment(lab, chance)
        if "parquet" in pattern:  # a clean stop writes files; the power then fails before they have settled
            lab.process.send_signal(signal.SIGINT)
            assert lab.process.wait(120) == 0
        lab.kill_all()
        files = sorted((path for path in lab.data.glob(pattern) if path.stat().st_size), key=os.path.getmtime)
        victim = files[-1] if "parquet" in pattern else chance.choice(files)
        data = victim.read_bytes()
        cut = chance.randrange(len(data))
        victim.write_bytes(data[:cut] + bytes(len(data) - cut) * chance.randint(0, 1))
        lab.start()

    cut_the_power.__name__ = f"tear {pattern}"
    return cut_the_power


@contextlib.contextmanager
def stopped(lab, chance):
    """Killed, stopped cleanly, or run to the files' present ends, which are mostly amid a cycle."""
    at_some_moment(lab, chance)
    how = chance.choice(["kill", "interrupt", "until done"])
    if how == "interrupt":
        lab.process.send_signal(signal.SIGINT)
        assert lab.process.wait(120) == 0
    lab.kill_all()
    if how == "until done":
        calorbus("run", lab.campaign, "--until-done", timeout=PATIENCE_S)
        lab.ends += 1
    yield
    lab.start()


def delete_checkpoints(lab, chance):
    """All of the workers' and sinks', or some of them."""
    with stopped(lab, chance):
        share = chance.choice([0.3, 1])
        for path in sorted([*lab.data.glob("spools/worker-*.sqlite"), *lab.data.glob("spools/sink-*.sqlite")]):
            with contextlib.closing(Journal(path)) as spool:
                keys = [f"checkpoint:{key}" for key in sorted(spool.notes("checkpoint:"))]
                spool.forget([], [key for key in keys if chance.random() < share])


def delete_spools(lab, chance):
    with stopped(lab, chance):
        for path in list(lab.data.glob(f"spools/{chance.choice(['worker-', 'sink-', ''])}*")):
            path.unlink()


def change_the_workers(lab, chance):
    """A cell that moves leaves its checkpoints behind, and finds older ones when it moves back."""
    with stopped(lab, chance):
        lab.workers = chance.choice([count for count in (1, 2, 3) if count != lab.workers])
        lab.write_campaign()


def back_up(lab, chance):
    with stopped(lab, chance):
        shutil.rmtree(lab.backup, ignore_errors=True)
        shutil.copytree(lab.data, lab.backup)


def restore(part):
    """From the last backup; without one, from the present folder. InfluxDB keeps what it has seen since."""

    def put_back(lab, chance):
        with stopped(lab, chance):
            if not lab.backup.exists():
                shutil.copytree(lab.data, lab.backup)
            shutil.rmtree(lab.data)
            shutil.copytree(lab.backup / part, lab.data / part)

    put_back.__name__ = f"restore {part or 'the folder'}"
    return put_back


def copy_with_foreign_rows(lab, folder):
    with contextlib.suppress(shutil.Error):  # files come and go during the copy, as they would for a user
        shutil.copytree(lab.folder, folder)
    copy = folder / lab.campaign.name
    copy.write_text(copy.read_text().replace('bucket = "lab"', 'bucket = "copy"'))
    with (folder / "cycler.csv").open("a") as file:
        file.write(FOREIGN_ROWS)
    set_limit(folder, lab.expected["B/counter/"] + 10_000)
    return copy


def start_a_copy(lab, chance):
    copy = copy_with_foreign_rows(lab, lab.folder.with_name("copy"))
    copy.write_text(copy.read_text().replace("capacity_Ah = 0.7", "capacity_Ah = 0.8"))
    rows_in_copy = lab.expected["A/cycler/"] + FOREIGN_ROWS.count("\n")

    def has_stored_them():
        time.sleep(0.15)  # asking more often only takes time from the nodes
        status = hub_status(copy.with_name("data"))
        return status and status["heads"].get("A/cycler/", 0) >= rows_in_copy

    with background("run", copy, log=copy.with_name("messages.txt")):
        lab.feed()
        wait_for(has_stored_them, PATIENCE_S, "the copy to store its own rows")
    shutil.rmtree(copy.parent)


def start_a_second_campaign_on_the_port(lab, chance):
    second = copy_with_foreign_rows(lab, lab.folder.with_name("second"))
    shutil.rmtree(second.with_name("data"))
    second.write_text(f'{second.read_text()}[hub]\naddress = "{HubAddress(lab.data).advertised()["address"]}"\n')
    lab.feed()
    assert "cannot listen" in refusal("run", second)
    shutil.rmtree(second.parent)


def start_a_source_twice(lab, chance):
    lab.feed()
    assert "running already" in refusal("node", lab.campaign, chance.choice(["source-cycler", "source-logger"]))


def publish_into_a_sources_stream(lab, chance):
    lab.feed()
    with connect(lab.campaign) as script, pytest.raises(UserError, match="Nothing was published"):
        script.publish("A", "cycler", current_A=9.0, voltage_V=9.0)
