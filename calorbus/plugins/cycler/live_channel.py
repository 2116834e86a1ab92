"""What the live cyclers' lists of channels have in common."""

from collections.abc import Sequence

from calorbus.api import Settings


class CyclerChannel(Settings):
    channel: int | str
    """The cycler's name for it."""
    cell: str
    """The cell that it cycles."""


def check_distinct(channels: Sequence[CyclerChannel]) -> None:
    for key in ("channel", "cell"):
        values = [getattr(channel, key) for channel in channels]
        if twice := [value for value in values if values.count(value) > 1]:
            raise ValueError(f"the {key} {twice[0]!r} is listed twice; each channel cycles one cell")
