"""Everything a plugin author imports."""

from calorbus.api.blocks import decode_block, encode_block
from calorbus.api.cell import Cell, Thermal
from calorbus.api.clock import now_ns
from calorbus.api.cycle_processor import CycleProcessor
from calorbus.api.hooks import classes_in, hookimpl
from calorbus.api.panel import Panel
from calorbus.api.plugin import Event, Level, Plugin, RetryLater
from calorbus.api.processor import Processor, Unavailable
from calorbus.api.settings import FilePath, Secret, Settings
from calorbus.api.sink import Sink
from calorbus.api.source import Batch, PolledSource, Source
from calorbus.bus.rows import Block, Rows
from calorbus.bus.streams import Field, Stream
from calorbus.delimited import read_table
from calorbus.errors import UserError, import_extra

__all__ = [
    "Batch",
    "Block",
    "Cell",
    "CycleProcessor",
    "Event",
    "Field",
    "FilePath",
    "Level",
    "Panel",
    "Plugin",
    "PolledSource",
    "Processor",
    "RetryLater",
    "Rows",
    "Secret",
    "Settings",
    "Sink",
    "Source",
    "Stream",
    "Thermal",
    "Unavailable",
    "UserError",
    "classes_in",
    "decode_block",
    "encode_block",
    "hookimpl",
    "import_extra",
    "now_ns",
    "read_table",
]
