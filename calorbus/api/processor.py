"""Processors derive one stream for one cell from other streams' fields."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, ClassVar

from calorbus.api.cell import Cell
from calorbus.api.plugin import Level, Plugin
from calorbus.bus.rows import Rows
from calorbus.bus.streams import Field


class Unavailable(Exception):
    """This processor cannot run for this cell. The message says what it needs."""

    stream: str | None = None
    """The other processor that it waits for, if that is the reason."""

    @classmethod
    def without(cls, stream: str) -> "Unavailable":
        """The reason to give when the processor that makes `stream` does not run."""
        reason = cls(f"It needs '{stream}', which does not run.")
        reason.stream = stream
        return reason


class Processor(Plugin):
    """Output must depend on the input rows and settings alone: not on the clock, nor on how rows are cut up.

    Attributes that `start` creates are the checkpoint. They may hold numbers, text, arrays, `Rows`, lists, tuples
    and dicts of those, and helper objects whose own attributes do.

    An input is a field's name (`surface_degC`), or `stream.field` to name its stream too (`state.soc`); either
    way its column bears the field's name.
    """

    version: ClassVar[int] = 1
    """Raise this when the results change: the stream is then computed again, as a new revision."""
    automatic: ClassVar[bool] = True
    """Whether it switches itself on when its inputs exist. If not, it needs its table in the campaign file."""
    per_sample: ClassVar[bool] = True
    """False for a stream with a row per cycle, pulse or the like; its fields are found only as `stream.field`."""
    cell_keys: ClassVar[Collection[str] | None] = None
    """The keys of the cell's table that it reads; None for all. A change of any other key does not recompute it.

    `self.cell` then has only these and `max_gap_s`. A subclass declares its own, since it may read more.
    """

    fields: Sequence[Field] = ()
    inputs: Sequence[str] = ()
    """The first sets the rows' times. The others are interpolated to them (integers and text are held)."""
    optional: Sequence[str] = ()
    """Inputs that are added where they exist."""
    follows: Sequence[str] = ()
    """Fields whose whole streams are passed to `follow` on their own clocks, where they exist."""

    def __init__(self, settings: Any, cell: Cell) -> None:
        super().__init__(settings)
        self.cell = cell
        self.asked_for = False
        """Whether the campaign file has a table for it, even an empty one."""
        self.origins: dict[str, str] = {}
        """For messages: the name of the stream that each of its inputs comes from. It is set before `start`."""
        self.cell_name = ""
        """For messages: what the campaign file calls the cell. It is set before `start`."""
        self.settled_ns: int | None = None
        """A promise that no row still to come is earlier than this. Set it if others follow this sparse stream."""

    def choose_inputs(self, available: Callable[[str], bool]) -> None:
        """Set `inputs` to suit what the cell has, or raise `Unavailable`."""

    def start(self) -> None:
        """Create the state."""

    def follow(self, field: str, rows: Rows) -> None:
        """Rows of a followed stream. They come before the `process` call that reaches their time, or `finish`."""

    def process(self, rows: Rows) -> Rows | None:
        """Take the next rows, and return any output that is now certain."""
        raise NotImplementedError

    def finish(self) -> Rows | None:
        """The inputs have ended: return the output that was held back."""
        return None

    def standing_warnings(self) -> Sequence[str]:
        """What is wrong with the cell or its rig now. `calorbus status` shows these for as long as they last."""
        return ()

    def event(
        self,
        level: Level,
        message: str,
        *,
        time_ns: int | None = None,
        cell: str | None = None,
        code: str = "",
        once: str = "",
    ) -> None:
        """Add a row to the cell's `events` stream. `time_ns` is required, so that a replay gives the same row."""
        if time_ns is None:
            raise TypeError("a processor's event needs time_ns, the time of the row that it is about")
        super().event(level, message, time_ns=time_ns, code=code, once=once)
