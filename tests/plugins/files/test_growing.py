"""Files that grow, are replaced or rotated, and folders that gain files."""

import gzip
import os
import random
import time

import pytest

from calorbus.api import RetryLater, UserError
from calorbus.delimited.content import FileContent
from calorbus.plugins.files.source import FileSource
from tests.support.files import Follower, assert_same, load, refusal
from tests.support.processes import wait_for
from tests.support.reference import reference


def rows_text(seconds, clock="unix_time_s", first=0):
    return f"{clock},voltage_V\n" * bool(clock) + "".join(f"{s - first},{3 + s / 1000:.4f}\n" for s in seconds)


def awkward_log():
    """Decimal commas that show late, and clocks that drift, pause, start again, repeat rows and lose an hour."""
    lines = []
    for n in range(150):
        wall_s = int(n * 60.2) + 500 * (n > 100) - 3600 * (n > 119)
        stamp = f"27.10.2024 {1 + wall_s // 3600:02}:{wall_s // 60 % 60:02}:{wall_s % 60:02}"
        lines.append(f"{stamp};{n % 70 * 60};{'CD'[n // 9 % 2]};{n if n < 20 else f'{n},5'};{3000 + n}\r\n")
    return "Cell °1\r\nDate Time;Test Time (s);State;I (mA);U (mV)\r\n" + "".join(lines[:50] + lines[40:])


def feed(data, path, seed, pieces=25):
    follower = Follower(path)
    for end in [*sorted(random.Random(seed).sample(range(len(data)), pieces)), len(data)]:
        path.write_bytes(data[:end])
        follower.look()
    live = len(follower.rows)
    return follower.look(until_done=True).rows, live


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("pack", [str.encode, lambda text: text.encode("utf-16"), lambda t: gzip.compress(t.encode())])
def test_a_csv_in_random_pieces_gives_the_finished_files_rows(pack, seed, write):
    data = pack(awkward_log())
    whole = load(write(data, "whole.csv")).rows
    rows, live = feed(data, write(b""), seed)
    assert_same(rows, whole)
    assert len(whole) == live == 150


@pytest.mark.parametrize(
    "name",
    [
        "vendor-files/biologic/mb.issue_95.de.mpt",
        "vendor-files/biologic/250116_kigr_gen6_01_01_GCPL_CD8.mpr",
        "vendor-files/maccor/maccor_two.txt",
        "vendor-files/basytec/sample_data_basytec.txt",
        "vendor-files/novonix/sample_data_novonix.csv",
        "lgm50/Cell781_0p1C_0degC.csv",
    ],
)
def test_a_vendors_file_in_random_pieces(name, write):
    assert_same(feed(reference(name).read_bytes(), write(b""), seed=1)[0], load(reference(name)).rows)


def test_a_run_that_ends_in_the_middle_of_a_number_does_not_take_it(write):
    text = rows_text(range(100, 130))
    follower = Follower(write(""))
    for end in (*range(80, 120), len(text)):
        write(text[:end])
        follower.look(until_done=True)
    assert_same(follower.rows, load(write(text)).rows)


def varying_decimals(count):
    """As a writer that drops final zeros leaves them."""
    noise = random.Random(1)
    return "unix_time_s,voltage_V\n" + "".join(f"{s},{round(noise.gauss(3.678, 3e-4), 5)}\n" for s in range(count))


def test_no_cut_of_a_number_with_varying_decimals_is_stored(write):
    text = varying_decimals(40)
    follower = Follower(write(""))
    for end in range(len(text) - 150, len(text) + 1):
        write(text[:end])
        follower.look(until_done=True)
    assert_same(follower.rows, load(write(text)).rows)


@pytest.mark.parametrize("last", ["3", "3.", "3.6", "3.67"])
def test_a_file_that_is_called_finished_still_does_not_give_a_number_that_is_plainly_cut(last, write):
    read = load(write(f"{varying_decimals(40)}40,{last}"), follow=False)
    assert len(read.rows) == 40 and "cut short" in read.said("warning")


def test_a_finished_file_without_its_last_line_break_loses_nothing(tmp_path, write):
    assert load(write(varying_decimals(40) + "40,3.67833")).rows["voltage_V"][-1] == 3.67833
    path = write(varying_decimals(40) + "40,3.678")
    assert load(path, follow=False).rows["voltage_V"][-1] == 3.678
    waiting = load(path)
    assert len(waiting.rows) == 40 and "follow = false" in waiting.said("warning")
    os.utime(path, (time.time() - 7200,) * 2)
    assert waiting.look(until_done=True).rows["voltage_V"][-1] == 3.678
    write(varying_decimals(40) + "40,3.678")
    write(rows_text(range(50, 53)), "next.csv")
    assert len((both := load(tmp_path)).rows) == 44 and not both.said("warning")


def test_a_last_line_that_grows_after_it_was_taken_is_reported(write):
    follower = load(write(varying_decimals(40) + "40,3.678"), follow=False)
    write(varying_decimals(40) + "40,3.67833\n41,3.67835\n")
    assert len(follower.look().rows) == 42 and "Line 42 was stored before its end" in follower.said("warning")


def test_a_column_that_counts_the_rows_names_no_channel(write):
    def landt(count, channels=10**6):
        rows = (f"{n % channels + 1},{n},0.5,3.7\n" for n in range(count))
        return write("channel_index,test_time_s,current_A,voltage_V\n" + "".join(rows))

    assert len(load(landt(30)).rows) == 30
    follower = Follower(landt(0))
    for count in (1, 2, 30, 250):
        landt(count)
        follower.look()
    assert follower.seconds == list(range(250))
    assert not len(Follower(landt(12, channels=16)).look().rows)
    assert "several channels" in refusal(landt(40, channels=16))


def test_a_last_line_without_a_break_waits_for_the_end(write):
    path = write(rows_text(range(3)).strip())
    assert len(Follower(path).look().rows) == 2
    assert len(Follower(path, follow=False).look().rows) == 3


def test_following_reads_only_the_new_bytes(write, monkeypatch):
    path = write(rows_text(range(5000)) + "".join(f"{s},3.5\n" for s in range(5000, 50_000)))
    source = FileSource(FileSource.Settings(path=path, cell="A"), "file")
    assert len(wait_for(source.read)[0].rows) == 50_000
    lengths, read = [], FileContent.read
    monkeypatch.setattr(FileContent, "read", lambda *given: lengths.append(len(data := read(*given))) or data)
    with path.open("a") as file:
        file.write("50000,3.6\n")
    assert wait_for(source.read)[0].rows["voltage_V"].tolist() == [3.6] and sum(lengths) < 10_000


@pytest.mark.parametrize("clock", ["unix_time_s", "test_time_s"])
class TestOneFile:
    def test_exported_again_and_again(self, clock, write):
        follower = Follower(write(""))
        for count in (5, 5, 2, 0, 60, 61):
            write(f"Exported with {count} rows\n" + rows_text([n // 2 for n in range(count)], clock))
            follower.look()
        assert follower.seconds == [n // 2 for n in range(61)] and "replaced" not in follower.said()

    def test_emptied_and_written_on_without_names(self, clock, write):
        follower = Follower(write(rows_text(range(9), clock))).look()
        write(rows_text(range(9, 30), ""))
        assert follower.look().seconds == list(range(30)) and "replaced or truncated" in follower.said("warning")

    def test_rotated_with_rows_unread(self, clock, write):
        follower = Follower(path := write(rows_text(range(5), clock))).look()
        write(rows_text(range(8), clock)).rename(path.with_name("log.1.csv"))
        follower.look()
        write(rows_text(range(8, 12), clock))
        assert follower.look().seconds == list(range(12))


def test_replaced_by_a_new_test_that_also_counts_from_zero(write):
    follower = Follower(write(rows_text(range(5), "time_s"))).look()
    write(rows_text(range(100, 120), "time_s", first=100))
    assert follower.look().seconds == [*range(5), *range(4, 24)]


def test_changed_settings_do_not_change_rows_in_silence(write):
    follower = Follower(write(rows_text(range(3)))).look().look()
    assert not follower.said("warning")
    follower.settings = follower.settings.model_copy(update={"clock_offset_s": 5.0})
    assert follower.look().look().said("warning").count("settings have changed") == 1


def test_a_faulty_file_does_not_hold_up_the_one_before(tmp_path, write):
    write(rows_text(range(3)), "a.csv")
    follower = Follower(tmp_path).look()
    write(rows_text(range(6)), "a.csv")
    write("unix_time_s,Current,voltage_V\n9,1,3\n", "b.csv")
    with pytest.raises(UserError, match="ambiguous"):
        follower.look()
    assert follower.seconds == list(range(6))


def test_a_file_that_is_locked_or_away_is_tried_again(write, monkeypatch):
    def locked(path, *_):
        raise PermissionError(13, "Permission denied", str(path))

    follower = Follower(path := write(rows_text(range(3)))).look()
    with monkeypatch.context() as patch, pytest.raises(RetryLater, match="locked"):
        patch.setattr("calorbus.delimited.opening._open", locked)
        follower.look(until_done=True)
    path.unlink()
    follower.look()
    write(rows_text(range(5)))
    assert follower.look().seconds == list(range(5))


def test_a_folder_that_gains_files_is_one_stream_in_order_of_time(tmp_path, write):
    assert "holds no files" in refusal(tmp_path)
    write(rows_text(range(3)).strip(), "b.csv")
    write("Ask before you move these.\n", "README.txt")
    follower = Follower(tmp_path).look()
    write("Timestamp;U/mV;T/°C\n1970-01-01 00:00:06;3500;25\n", "a.txt")
    write(rows_text(range(2, 6)), "c.csv")
    write(rows_text(range(5)), "c copy.csv")
    follower.look(until_done=True)
    assert follower.seconds == list(range(7)) and follower.rows["surface_degC"][-1] == 25
    assert "README.txt" in follower.said("warning") and "overlaps" in follower.said("warning")


def test_files_without_dates_follow_each_other_by_name(tmp_path, write):
    for number, first in ((10, 200), (9, 100)):
        write(rows_text(range(first, first + 3), "time_s", first), f"run{number}.csv")
    write(rows_text(range(9)), "other.csv")
    read = load(tmp_path / "run*.csv")
    assert read.seconds == [0, 1, 2, 2, 3, 4] and read.rows["voltage_V"][[0, -1]].tolist() == [3.1, 3.202]


def test_rotation_inside_a_folder_doubles_nothing(tmp_path, write):
    follower = Follower(tmp_path)
    for turn in range(4):
        for older in range(turn, 0, -1):
            (tmp_path / ("log.csv" if older == 1 else f"log.csv.{older - 1}")).rename(tmp_path / f"log.csv.{older}")
        write(rows_text(range(10 * turn, 10 * turn + 5), "time_s"))
        follower.look()
        write(rows_text(range(10 * turn, 10 * turn + 10), "time_s"))
    assert follower.look().seconds == list(range(40))
