"""Seeded faults against a real campaign. It must end with every row once, and the results of an undisturbed run."""

import contextlib
import os
import random
import signal
import time

import psutil
import pytest

from tests.faults.lab import Lab
from tests.support.processes import wait_for


def at_some_moment(lab, chance):
    lab.feed()
    time.sleep(chance.uniform(0, 0.4))  # not a wait: it moves the fault through the rows' journey


def kill_a_node(lab, nodes, chance, name=None):
    at_some_moment(lab, chance)
    nodes[name or chance.choice(sorted(nodes))].kill()


def kill_the_hub(lab, nodes, chance):
    kill_a_node(lab, nodes, chance, "hub")


def kill_the_supervisor(lab, nodes, chance):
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


def kill_everything(lab, nodes, chance):
    at_some_moment(lab, chance)
    lab.kill_all()
    lab.start()


def freeze_a_node(lab, nodes, chance):
    """A frozen hub is a silent partition; a frozen sink or worker is a stalled consumer."""
    frozen = nodes[chance.choice(["hub", "hub", "sink-tally", "worker-1"])]
    frozen.suspend()
    lab.feed()
    time.sleep(chance.choice([1, 6]))  # the fault's length: under and over the clients' time-out
    frozen.resume()


def fill_the_disk(lab, nodes, chance):
    """With a file size limit of nothing, every write of a node fails."""
    starved = [nodes[name] for name in chance.sample(sorted(nodes), chance.randint(2, len(nodes)))]
    limits = starved[0].rlimit(psutil.RLIMIT_FSIZE)
    for node in starved:
        node.rlimit(psutil.RLIMIT_FSIZE, (0, limits[1]))
    lab.feed()
    time.sleep(1.5)  # the fault's length
    for node in starved:
        with contextlib.suppress(psutil.NoSuchProcess):
            node.rlimit(psutil.RLIMIT_FSIZE, limits)


def tear(pattern):
    def cut_the_power(lab, nodes, chance):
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


TEARS = [
    tear(f)
    for f in ("journal.sqlite*", "spools/source*", "spools/*", "archive/[AB]/*/*.parquet", "archive/*/*/_stream.json")
]
FAULTS = [kill_the_hub, kill_a_node, kill_the_supervisor, kill_everything, freeze_a_node, fill_the_disk, *TEARS]


def endure(folder, faults, chance, cycles):
    lab = Lab(folder, len(faults), cycles)
    lab.start()
    try:
        for number, fault in enumerate(faults):
            nodes = lab.settle()
            print(number, fault.__name__)
            fault(lab, nodes, chance)
        lab.settle()
        lab.finish_and_check()
    finally:
        lab.kill_all()


def test_one_fault_of_each_kind(tmp_path):
    endure(
        tmp_path, [kill_the_hub, fill_the_disk, kill_the_supervisor, TEARS[0], TEARS[1], TEARS[3]], random.Random(1), 1
    )


@pytest.mark.soak
def test_a_torn_spool_and_then_a_torn_journal(tmp_path):
    endure(tmp_path, [kill_a_node, tear("spools/source-cycler.sqlite"), TEARS[0]] * 2, random.Random(1), 1)


@pytest.mark.soak
def test_two_hundred_random_faults(tmp_path):
    chance = random.Random(int(os.environ.get("CALORBUS_SOAK_SEED", 1)))
    endure(tmp_path, chance.choices([*FAULTS, *[kill_a_node] * 6], k=200), chance, 8)
