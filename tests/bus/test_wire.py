import tracemalloc

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calorbus.api import Block, Field, Rows, Stream
from calorbus.bus import wire
from calorbus.bus.files import safe_name
from calorbus.bus.units import unit_of

ROW = st.tuples(st.integers(-(2**63), 2**63 - 1), st.floats(), st.integers(-(2**63), 2**63 - 1), st.text(max_size=5))
EXAMPLE = wire.encode(Block("t/", 7, Rows([1, 2, 3], a_V=[0.5, np.nan, 2], n=[1, 2, 3], kind=["x", "x", "y"])))


@pytest.mark.slow
@given(st.lists(ROW, min_size=1, max_size=8))
def test_a_block_comes_back_as_it_was(table):
    times, floats, integers, texts = zip(*table, strict=True)
    rows = Rows(times, a_V=floats, n=integers, kind=np.array(texts, dtype=object))
    block = wire.decode("t/", wire.encode(Block("t/", 5, rows)))
    assert (block.first_row, block.rows.time_ns.tolist()) == (5, list(times))
    assert (block.rows["n"].tolist(), block.rows["kind"].tolist()) == (list(integers), list(texts))
    np.testing.assert_array_equal(block.rows["a_V"], floats)


def test_damaged_bytes_are_a_block_or_a_wire_error():
    random, refused = np.random.default_rng(1), 0
    for _ in range(5000):
        data = np.frombuffer(EXAMPLE, np.uint8).copy()
        data[random.integers(0, len(data), 2)] = random.integers(0, 256, 2)
        try:
            block = wire.decode("t/", data[: random.choice([len(data), random.integers(len(data))])].tobytes())
        except wire.WireError:
            refused += 1
        else:
            assert all(len(column) == len(block.rows) for column in block.rows.columns.values())
    assert 2500 < refused < 5000


@pytest.mark.parametrize(
    "data",
    [
        b"\x91" * 100_000,
        b"\xdd" + (8_000_000).to_bytes(4) + b"\x80" * 8_000_000,
        b"\xdc\x00\x20" + (b"\xdd" + (250_000).to_bytes(4) + b"\x80" * 250_000) * 32,
        bytes(wire.MAX_MESSAGE_BYTES + 1),
        wire.pack({"first_row": 0, "time_ns": bytes(8), "columns": {"k": ["text", ["x"], [10**12]]}}),
        wire.pack({"first_row": 0, "time_ns": bytes(8), "columns": {f"c{i}": ["f8", bytes(8)] for i in range(3000)}}),
        wire.pack({"first_row": 0, "time_ns": bytes(8), "columns": {"n" * 81: ["f8", bytes(8)]}}),
        msgpack.packb({"v": 2}),
    ],
    ids=["nesting", "long list", "many lists", "size", "text run", "fields", "name", "version"],
)
def test_what_is_beyond_the_limits_is_refused_in_bounded_memory(data):
    tracemalloc.start()
    with pytest.raises(wire.WireError):
        wire.decode("t/", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 64e6


def test_long_texts_are_cut_into_blocks_that_fit():
    rows = Rows(np.arange(3000), message=[f"{n:>7000}" for n in range(3000)])
    parts = list(wire.encode_all(Block("t/", 0, rows)))
    assert max(len(payload) for _, payload in parts) <= 2 * wire.BLOCK_BYTES
    (joined,) = wire.decode_all("t/", [payload for _, payload in parts])
    assert joined.rows["message"].tolist() == rows["message"].tolist()


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("dudt_mV_per_K", "mV/K"),
        ("entropy_J_per_mol_K", "J/mol/K"),
        ("surface_degC", "°C"),
        ("soc", ""),
        ("cell_A_V", "V"),
        ("flow_uL_per_s", "µL/s"),
        ("flow_mL_per_min", "mL/min"),
        ("flow_gal_per_min", "gal/min"),
        ("speed_m_per_s", "m/s"),
        ("power_kW_per_kg", "kW/kg"),
        ("loading_mAh_per_cm2", "mAh/cm²"),
        ("conductivity_mS_per_cm", "mS/cm"),
        ("conductivity_W_per_m_K", "W/m/K"),
        ("fade_percent_per_cycle", "%/cycle"),
        ("cell_A_V_per_s", "V/s"),
        ("rate_per_s", "1/s"),
        ("decay_rate_per_h", "1/h"),
        ("resistance_ohm_cm2", "Ω·cm²"),
        ("viscosity_mPa_s", "mPa·s"),
        ("time_per_cycle_s", "s"),
        ("gas_uL", "µL"),
        ("thickness_um", "µm"),
        ("voltage_min", ""),
        ("probe_F", ""),
    ],
)
def test_a_unit_is_read_from_the_name(name, unit):
    assert unit_of(name) == unit


def test_a_unit_that_an_earlier_release_stored_wrongly_is_corrected():
    fields = (Field("flow_uL_per_s", unit="1/s"), Field("rate_per_s"), Field("drops_seen_per_s", unit="1/s"))
    read = Stream.from_plain(Stream("A1", "pump", fields).to_plain())
    assert [field.unit for field in read.fields] == ["µL/s", "1/s", "1/s"]


@given(st.text(min_size=1), st.text(min_size=1))
def test_no_name_leaves_its_folder_or_meets_another(one, other):
    assert not set(safe_name(one)) & set('/\\:*?"<>|\0')
    assert not safe_name(one).startswith(".")
    assert (safe_name(one) == safe_name(other)) == (one == other)


def test_names_that_windows_reserves_are_changed():
    assert [safe_name(name) for name in ("con", "COM1.x", "a.", "cone")] == ["%63on", "%43OM1.x", "a%2E", "cone"]


@pytest.mark.parametrize(
    "columns", [{"other_V": [1.0]}, {"n": [1.5], "kind": ["x"]}, {"n": [1], "kind": [3]}, {"n": ["1"], "kind": ["x"]}]
)
def test_rows_that_are_not_as_declared_are_refused(columns):
    stream = Stream("A1", "s", (Field("n", kind="int"), Field("kind", kind="text")))
    with pytest.raises(ValueError, match="field"):
        stream.conform(Rows([0], columns))
