import numpy as np
import pyarrow.parquet as pq
import pytest

from calorbus.api import Block, Rows
from calorbus.bus.archive import DamagedFile
from calorbus.bus.store import archive_in
from tests.support.hub import COUNTS, counts
from tests.support.processes import stored


@pytest.fixture
def archive(tmp_path):
    archive = archive_in(tmp_path)
    archive.declare(COUNTS)
    return archive


def fill(archive, appends):
    for start in range(0, 10 * appends, 10):
        archive.append(Block(COUNTS.topic, start, counts(start, start + 10)))


def test_small_files_merge_and_the_folder_reads_as_one_table(archive):
    fill(archive, 100)
    assert len(archive.pieces(COUNTS.topic)) <= 6
    assert pq.read_table(archive.topic_folder(COUNTS.topic))["n_V"].to_pylist() == list(range(1000))


def test_a_field_that_came_later_is_nan_before(archive, tmp_path):
    fill(archive, 1)
    archive.append(Block(COUNTS.topic, 10, Rows([10**10], n_V=10.0, more_V=1.0)))
    np.testing.assert_array_equal(stored(tmp_path, "A1", "counts")["more_V"], [np.nan] * 10 + [1])


def test_a_torn_merge_gives_way_to_the_files_that_it_was_made_from(archive, tmp_path):
    fill(archive, 2)
    (merged,) = archive.pieces(COUNTS.topic)
    merged.path.write_bytes(merged.path.read_bytes()[:200])
    with pytest.raises(DamagedFile, match=merged.path.name):
        stored(tmp_path, "A1", "counts")
    assert len(archive.repair()) == 1
    assert stored(tmp_path, "A1", "counts")["n_V"].tolist() == list(range(10))


def test_damage_inside_a_file_is_never_read_as_values(archive, tmp_path):
    archive.append(Block(COUNTS.topic, 0, Rows(np.arange(5000), n_V=np.random.default_rng(0).random(5000))))
    path = archive.pieces(COUNTS.topic)[0].path
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(DamagedFile):
        stored(tmp_path, "A1", "counts")
