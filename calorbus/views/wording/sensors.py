"""How a cell's other sensors have changed with its age."""

from collections.abc import Iterator
from typing import NamedTuple

from calorbus.processors.ageing.protocols import commonest
from calorbus.processors.ageing.sensor_cycles import CYCLES, sensor_of
from calorbus.views.parts import signed
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.digests import where


class SensorChange(NamedTuple):
    """A sensor's mean in the first and the latest comparable ordinary cycle."""

    sensor: str
    unit: str
    first: float
    latest: float

    @property
    def sentence(self) -> str:
        """For the verdict."""
        return f"The mean of `{self.sensor}` went from {self._amount(self.first)} to {self._amount(self.latest)}."

    @property
    def short(self) -> str:
        """For a tile."""
        return f"{self._amount(self.latest)} ({signed(f'{self.latest - self.first:+z.3g}')})"

    def _amount(self, value: float) -> str:
        return signed(f"{value:.4g} {self.unit}".strip())


def sensor_changes(view: CellView) -> Iterator[SensorChange]:
    """Those of the sensors that have figures of two such cycles."""
    for stream in view.streams.values():
        if sensor := sensor_of(stream, CYCLES):
            mean = next(field for field in stream.fields if field.name == f"mean_{sensor}")
            rows = view.rows(stream.name, ("protocol", mean.name), comparable=1)
            rows = where(rows, protocol=commonest(rows["protocol"])) if len(rows) else rows
            if len(rows) > 1:
                first, latest = rows[mean.name][[0, -1]].tolist()
                yield SensorChange(sensor, mean.unit, first, latest)
