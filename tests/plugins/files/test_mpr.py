"""BioLogic files written out from the published layout."""

import random
import struct

import numpy as np
import pytest

from tests.support.files import Follower, assert_same, load, refusal, utc_ns

START = "2024-03-04T06:00:00"
MPL = b"EC-Lab LOG FILE\r\n\r\nAcquisition started on : 03/04/2024 06:00:00.000\r\n"
GCPL = {1: "B", 2: "", 4: "d", 7: "d", 5: "f", 6: "f"}


def module(name, body, long):
    head = b"MODULE" + name.ljust(10) + name.ljust(25)
    sizes = struct.pack("<IIII", 0xFFFFFFFF, len(body), 0, 11) if long else struct.pack("<II", len(body), 3)
    return head + sizes + b"03/04/24" + body


def mpr(columns, count, *, long=True, finished=True, stated=None):
    """Row n is at 2n seconds and 3 + n/1024 volts, and passes 1 mA."""
    body = struct.pack(f"<I{'H' if long else 'B'}{len(columns)}H", stated or count, len(columns), *columns)
    body = body.ljust(1007 if long else 406, b"\0")
    for n in range(count):
        values = {4: 2 * n, 6: 3 + n / 1024, 7: 2 / 3600 * (n > 0), 8: 1}
        body += b"".join(struct.pack(f"<{kind}", values.get(column, 1)) for column, kind in columns.items() if kind)
    log = module(b"VMP LOG", bytes(585) + struct.pack("<d", 45355.25), long) if finished else b""
    modules = module(b"VMP Set", bytes(40), long) + module(b"VMP data", body, long) + log
    return b"BIO-LOGIC MODULAR FILE\x1a".ljust(52) + modules


@pytest.mark.parametrize("long", [False, True])
def test_a_running_file_gives_the_finished_files_rows(long, write):
    whole = load(write(mpr(GCPL, 300, long=long), "whole.mpr")).rows
    assert whole.time_ns[-1] == utc_ns(START) + 598 * 10**9
    np.testing.assert_allclose(whole["current_A"], [0] + [0.001] * 299)
    chance, log, follower = random.Random(1), write(MPL, "run.mpl"), Follower(write(b"", "run.mpr"))
    for count in sorted(chance.sample(range(1, 300), 30)):
        running = mpr(GCPL, count, long=long, finished=False)
        ahead = mpr(GCPL, count, long=long, finished=False, stated=count + chance.randrange(1, 5))
        for caught in (running[: -chance.randrange(1, 60)], ahead, running + b"\x01" * 30, running):
            write(caught, "run.mpr")
            follower.look()
        assert len(follower.rows) == count
    write(mpr(GCPL, 300, long=long), "run.mpr")
    log.unlink()
    assert_same(follower.look().rows, whole)


@pytest.mark.parametrize(
    "columns", [{4: "d", 6: "f", 8: "f", 999: "d", 998: "H"}, {4: "d", 999: "H", 998: "d", 6: "f", 8: "f"}]
)
def test_columns_on_either_side_of_unknown_ones_are_certain(columns, write):
    read = load(write(mpr(columns, 3)))
    assert read.rows["voltage_V"].tolist() == [3, 3 + 1 / 1024, 3 + 2 / 1024] and "999, 998" in read.said()
    assert read.rows["current_A"].tolist() == [0.001] * 3


def test_a_column_between_unknown_ones_is_not_guessed(write):
    message = refusal(write(mpr({4: "d", 6: "f", 999: "f", 8: "f", 998: "f"}, 3)))
    assert "999, 998" in message and ".mpt" in message


def test_an_unknown_column_may_be_the_current_so_none_is_made_up(write):
    assert "current_A" not in load(write(mpr({4: "d", 6: "f", 999: "f"}, 3))).rows
    assert "current_A" not in load(write(mpr({4: "d", 6: "f", 5: "f"}, 3))).rows
    assert load(write(mpr({4: "d", 6: "f"}, 3))).rows["current_A"].tolist() == [0, 0, 0]


def test_a_cut_file_gives_its_whole_rows(write):
    read = load(write(mpr(GCPL, 20, finished=False)[:-30]))
    assert len(read.rows) == 18 and "18 of its 20 rows" in read.said("warning")
