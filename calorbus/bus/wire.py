"""Blocks as msgpack, the same on the wire, in the journal and in spools."""

from collections.abc import Iterable, Iterator
from typing import Any

import msgpack
import numpy as np

from calorbus.bus.rows import Block, Column, Rows
from calorbus.bus.streams import MAX_FIELDS, MAX_NAME_BYTES

VERSION = 1
MAX_MESSAGE_BYTES = 64 << 20
MAX_BLOCK_VALUES = MAX_MESSAGE_BYTES // 8
_NUMBERS = {"f8": "<f8", "i8": "<i8"}


class WireError(ValueError):
    """Bytes that are not a message of this format."""


def pack(message: dict[str, Any]) -> bytes:
    return msgpack.packb({"v": VERSION, **message})


def unpack(data: bytes) -> dict[str, Any]:
    try:
        message = msgpack.unpackb(data)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise WireError(f"not msgpack: {error}") from None
    if not isinstance(message, dict) or message.get("v") != VERSION:
        raise WireError(f"not a calorbus message of format version {VERSION}")
    return message


def encode(block: Block) -> bytes:
    columns = {name: _encode_column(column) for name, column in block.rows.columns.items()}
    return pack({"first_row": block.first_row, "time_ns": _raw(block.rows.time_ns, "<i8"), "columns": columns})


def _raw(column: Column, dtype: str) -> memoryview:
    return np.ascontiguousarray(column, dtype=dtype).data.cast("B")


def _encode_column(column: Column) -> list[Any]:
    if column.dtype != object:
        kind = "f8" if column.dtype.kind == "f" else "i8"
        return [kind, _raw(column, _NUMBERS[kind])]
    starts = np.flatnonzero(np.r_[True, column[1:] != column[:-1]])
    return ["text", column[starts].tolist(), np.diff(starts, append=len(column)).tolist()]


def inspect(payload: bytes) -> dict[str, Any]:
    """A block's checked contents with its `end_row`, without building arrays."""
    block = unpack(payload)
    first_row, times, columns = block.get("first_row"), block.get("time_ns"), block.get("columns")
    if type(first_row) is not int or not 0 <= first_row < 1 << 62:
        raise WireError("a block needs the number of its first row")
    if type(times) is not bytes or not times or len(times) % 8:
        raise WireError("a block needs one or more times of 8 bytes each")
    length = len(times) // 8
    if type(columns) is not dict or len(columns) > MAX_FIELDS or length * len(columns) > MAX_BLOCK_VALUES:
        raise WireError(f"a block holds at most {MAX_FIELDS} columns and {MAX_BLOCK_VALUES} values")
    for name, column in columns.items():
        if type(name) is not str or len(name) > MAX_NAME_BYTES or not _is_column(column, length):
            raise WireError(f"column {name!r:.100} does not hold {length} floats, integers or texts")
    block["end_row"] = first_row + length
    return block


def _is_column(column: Any, length: int) -> bool:
    match column:
        case ["f8" | "i8", bytes(data)]:
            return len(data) == 8 * length
        case ["text", list(texts), list(counts)]:
            runs = len(texts) == len(counts) and all(type(count) is int and count > 0 for count in counts)
            return runs and sum(counts) == length and all(type(text) is str for text in texts)
    return False


def decode(topic: str, payload: bytes) -> Block:
    return _join(topic, [inspect(payload)])


def decode_all(topic: str, payloads: Iterable[bytes]) -> Iterator[Block]:
    """Decode a topic's blocks, joining those that follow one another with the same columns."""
    run: list[dict[str, Any]] = []
    for block in map(inspect, payloads):
        if run and (block["first_row"] != run[-1]["end_row"] or _layout(block) != _layout(run[-1])):
            yield _join(topic, run)
            run = []
        run.append(block)
    if run:
        yield _join(topic, run)


def _layout(block: dict[str, Any]) -> dict[str, str]:
    return {name: column[0] for name, column in block["columns"].items()}


def _join(topic: str, run: list[dict[str, Any]]) -> Block:
    columns = {}
    for name, kind in _layout(run[0]).items():
        parts = [block["columns"][name] for block in run]
        if kind == "text":
            texts = np.array([text for part in parts for text in part[1]], dtype=object)
            columns[name] = np.repeat(texts, [count for part in parts for count in part[2]])
        else:
            columns[name] = np.frombuffer(b"".join([part[1] for part in parts]), _NUMBERS[kind])
    time_ns = np.frombuffer(b"".join([block["time_ns"] for block in run]), "<i8")
    return Block(topic, run[0]["first_row"], Rows(time_ns, columns))
