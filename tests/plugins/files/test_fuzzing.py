"""Any input gives rows or a clear error."""

import contextlib

import pyarrow as pa
import pytest

from calorbus.api import UserError, read_table
from calorbus.plugins.files.time import parse
from tests.plugins.files import test_layouts, test_loggers, test_self_checks
from tests.plugins.files.test_dialects import SAME
from tests.plugins.files.test_growing import awkward_log
from tests.support.files import load
from tests.support.fuzzing import damaged, runs
from tests.support.reference import reference

pytestmark = pytest.mark.filterwarnings("error")
TEXTS = [
    *SAME.values(),
    *[awkward_log()[:900], test_layouts.GAMRY, test_layouts.SEGMENTS, test_layouts.NOTED] * 4,
    *[test_loggers.ENLIGHT.format("en-US") + test_loggers.PEAKS] * 4,
    *[test_self_checks.table({"Time": "0:0:0:1", "When": test_self_checks.WALL, "Cell": 1, "T1 (C)": 0})[:400]] * 4,
]
TIMES = ["2024-03-05T05:29:59.5+05:30", "3/4/2024 11:59:59.5 PM", "Mar 5, 2024 0:00:01", "3d 18:47:23.42", "1:02:03:04"]


def assert_rows_or_message(data, write):
    path = write(data)
    try:
        found = load(path)
        assert len(found.rows) or "may be half written, so it waits" in found.said(), data
    except UserError as refusal:
        assert str(path) in str(refusal), data
    except Exception as crash:
        crash.add_note(repr(data[:2000]))
        raise


@runs(80, 10_000)
def test_delimited_text(count, write):
    for seed in range(count):
        text = TEXTS[seed % len(TEXTS)]
        assert_rows_or_message(damaged(text if isinstance(text, bytes) else text.encode(), seed), write)


def test_an_infinite_number_where_a_label_may_be(write):
    assert_rows_or_message("time_s,current_A,Channel\n0,1,1\n1,1,1e999\n2,1,1\n", write)


@runs(100, 10_000)
def test_small_tables(count, write):
    for seed in range(count):
        with contextlib.suppress(UserError):
            table = read_table(write(damaged(b"soc;OCV (mV)\n0;3000,5\n0,5;3700\n1;4200\n", seed)), ["soc", "ocv_V"])
            assert len(table["soc"]) == len(table["ocv_V"]) > 0


@runs(1000, 200_000)
def test_dates(count):
    cells = [damaged(TIMES[seed % len(TIMES)].encode(), seed).decode(errors="replace") for seed in range(count)]
    assert set(map(parse.kind_of, cells)) <= {None, "number", "span", "date", "moment"}
    assert parse.find_order(parse.dates_in(pa.array(cells))) in (None, True, False)
    moments_ns, spans_ns = parse.parse_moments(pa.array(cells), True).time_ns, parse.parse_spans(pa.array(cells))
    years = moments_ns[moments_ns != parse.NO_TIME].astype("datetime64[ns]").astype("datetime64[Y]").astype(int) + 1970
    assert years.min() >= 1900 and years.max() <= 2200 and spans_ns[spans_ns != parse.NO_TIME].min() >= 0


@runs(60, 10_000)
def test_mpr(count, write):
    for seed in range(count):
        name = ("vsp_ocv_with", "mb.issue_95", "commercial_cell_009__1761925606_C13")[seed % 3]
        data = reference(f"vendor-files/biologic/{name}.mpr").read_bytes()
        # Most bytes are settings that are never read, so aim at the data module: its head, or its rows.
        start = data.index(b"VMP data") + (1100 if seed % 4 == 0 else 0)
        part = damaged(data[start : start + 110], seed)
        assert_rows_or_message(data[:start] + part + data[start + len(part) :], write)
