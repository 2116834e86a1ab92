"""New calibrations for wavelengths that are stored already."""

from typing import Any, Self

from pydantic import Field, model_validator

from calorbus import api
from calorbus.api import Cell, Rows
from calorbus.plugins.channels import GratingCalibration, SensorMap

_CELL = "cell"


class Recalibrated(api.Processor):
    """Gratings' fields from their stored wavelengths. Choose them with the cell's `use`."""

    name = "recalibrated"
    cell_keys = ()
    automatic = False

    class Settings(api.Settings):
        """The gratings' new calibrations."""

        gratings: list[GratingCalibration] = Field(min_length=1)
        """Each grating's field, as its source has it, with the new calibration."""

        @model_validator(mode="after")
        def _calibrated(self) -> Self:
            for grating in self.gratings:
                if not grating.gives_field:
                    raise ValueError(f"{grating.field} has no calibration; `calorbus calibrate fbg` finds one")
                if grating.cell:
                    raise ValueError("remove cell, and put this table under [cells.NAME.processors.recalibrated]")
            SensorMap(self.gratings, _CELL)
            return self

    def __init__(self, settings: Any, cell: Cell) -> None:
        super().__init__(settings, cell)
        self.fields = [api.Field(grating.field) for grating in settings.gratings]
        self.inputs = [f"{grating.stem}_nm" for grating in settings.gratings]

    def process(self, rows: Rows) -> Rows | None:
        batches = SensorMap(self.settings.gratings, _CELL).convert(rows.time_ns, [rows[name] for name in self.inputs])
        return Rows(rows.time_ns, {f.name: batches[0].rows[f.name] for f in self.fields}) if batches else None
