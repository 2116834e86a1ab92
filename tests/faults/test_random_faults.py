"""Seeded faults of the lab and the machine, done to a real campaign.

It must end with every raw row once, and with results that are right within their bands, withheld or flagged.
"""

import os
import random
import time

import pytest

from calorbus.api import Rows
from calorbus.testing import derive
from tests.faults import logs, machine
from tests.faults.lab import CELL, Lab
from tests.faults.truth import assert_true_withheld_or_flagged
from tests.support.influxd import Influxd

READINGS = {
    logs.open_code: 22,
    logs.spike: 26,
    logs.lone_stamp: 26,
    logs.stuck_value: 7,
    logs.hole: 10,
    logs.late_rows: 13,
    logs.late_file: 13,
    logs.silent_logger: 6,
    logs.loose_sensor: 1,
}
CORRECTED = {logs.wrong_offset: 3, logs.wrong_sign_or_unit: 3, logs.wrong_clock: 3, logs.open_door: 3}
STRANGERS = {
    machine.start_a_copy: 2,
    machine.start_a_second_campaign_on_the_port: 2,
    machine.start_a_source_twice: 3,
    machine.publish_into_a_sources_stream: 5,
}
TORN_JOURNAL = machine.tear("journal.sqlite*")
MACHINE = {
    machine.kill_a_node: 16,
    machine.kill_the_hub: 6,
    machine.kill_the_supervisor: 1,
    machine.kill_everything: 1,
    machine.freeze_a_node: 6,
    machine.fill_the_disk: 5,
    TORN_JOURNAL: 1,
    machine.tear("spools/source*"): 1,
    machine.tear("spools/*"): 1,
    machine.tear("archive/[AB]/*/*.parquet"): 1,
    machine.tear("archive/*/*/_stream.json"): 1,
}
FOLDER = {
    machine.delete_checkpoints: 2,
    machine.delete_spools: 2,
    machine.change_the_workers: 3,
    machine.back_up: 3,
    machine.restore(""): 1,
    machine.restore("archive"): 1,
}
COUNTS = READINGS | CORRECTED | STRANGERS | MACHINE | FOLDER
FAULTS = [fault for fault, count in COUNTS.items() for _ in range(count)]
SEEDS = [int(seed) for seed in os.environ.get("CALORBUS_SOAK_SEED", "1").split()]


def chance_of(seed, number):
    """Each fault has its own, so that the readings can be made without a run."""
    return random.Random(f"{seed} {number}")


def endure(folder, faults, seed, cycles):
    """Each fault has a turn. One more turn comes before them, and one after."""
    with Influxd(folder / "influxd") as influxd:
        endure_in(Lab(folder / "lab", logs.Logs(len(faults) + 2, cycles), influxd), faults, seed)


def endure_in(lab, faults, seed):
    lab.start()
    try:
        for number, fault in enumerate(faults, 1):
            lab.settle()
            print(number, fault.__name__, time.strftime("%X"), flush=True)
            chance = chance_of(seed, number)
            if fault in READINGS | CORRECTED:
                fault(lab.logs, chance)
                lab.feed()
            else:
                fault(lab, chance)
            if fault in CORRECTED:
                lab.reprocess()
        lab.settle()
        print("Compared with the truth:", lab.finish_and_check())
    finally:
        lab.kill_all()


@pytest.mark.slow
def test_one_fault_of_each_kind(tmp_path):
    endure(tmp_path, [logs.stuck_value, machine.publish_into_a_sources_stream, machine.kill_the_hub], 1, cycles=2)


@pytest.mark.soak
def test_a_torn_spool_and_then_a_torn_journal(tmp_path):
    endure(tmp_path, [machine.kill_a_node, machine.tear("spools/source-cycler.sqlite"), TORN_JOURNAL] * 2, 1, cycles=1)


@pytest.mark.soak
def test_each_way_to_lose_checkpoints_after_a_backup_and_a_new_revision(tmp_path):
    losses = [fault for fault in FOLDER if fault is not machine.back_up]
    endure(tmp_path, [machine.back_up, logs.stuck_value, *losses[::-1], machine.change_the_workers], 1, cycles=3)


@pytest.mark.soak
@pytest.mark.parametrize("seed", SEEDS)
def test_two_hundred_mixed_faults(tmp_path, seed):
    endure(tmp_path, random.Random(seed).sample(FAULTS, 200), seed, cycles=30)


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(1, 6))
def test_the_faulty_readings_of_more_seeds_without_a_run(seed):
    written, turns = logs.Logs(202, cycles=30), []
    for number, fault in enumerate([None, *random.Random(seed).sample(FAULTS, 200), None]):
        if fault in READINGS | CORRECTED:
            fault(written, chance_of(seed, number))
        turns.append(written.take())
    raw = {source: Rows.concat(piece for turn in turns for piece in turn[source]) for source in logs.FIELDS}
    assert_true_withheld_or_flagged(derive(CELL + written.corrections, raw), written)
