"""Blocks as bytes, for a plugin that carries them elsewhere. `Stream.to_plain` does the same for a stream."""

from calorbus.bus import wire
from calorbus.bus.rows import Block


def encode_block(block: Block) -> bytes:
    """The block's row number and rows, without its topic, in a format that later versions will read."""
    return wire.encode(block)


def decode_block(topic: str, data: bytes) -> Block:
    """The block that `encode_block` was given. Any other bytes raise `ValueError`."""
    return wire.decode(topic, data)
