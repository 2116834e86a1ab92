"""What the campaign file says about a cell."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat

from calorbus.api.settings import FilePath, Settings


class Thermal(Settings):
    """The cell's one-node thermal model. Whatever is left out is calibrated from the cycling data."""

    method: Literal["auto", "measured", "fibre", "one_node"] = "auto"
    """How heat is found. `auto` takes the first of the other methods for which the cell has sensors."""
    heat_capacity_J_per_K: PositiveFloat | None = None
    """The heat capacity C as the sensor sees it, which is more than mass × specific heat."""
    resistance_K_per_W: PositiveFloat | None = None
    """The thermal resistance R, from the surface to the surroundings."""
    equilibrium_degC: float | None = None
    """The temperature at which the resting cell settles. Used when there is no ambient sensor."""
    ambient_offset_K: float | None = None
    """What the resting cell's sensor reads above the ambient sensor."""
    heat_capacity_std_J_per_K: NonNegativeFloat = 0.0
    """Standard uncertainty of the given C."""
    resistance_std_K_per_W: NonNegativeFloat = 0.0
    """Standard uncertainty of the given R."""
    offset_std_K: NonNegativeFloat = 0.0
    """Standard uncertainty of the given equilibrium or ambient offset."""
    sensor_lag_s: NonNegativeFloat = 0.0
    """The temperature sensor's lag, if the given C does not include it. With a given R, lag/R is added to C."""
    bore_ratio: float = Field(default=0.0, ge=0, lt=1)
    """For fibre calorimetry: the radius of the central void divided by that of the cell."""


class Cell(Settings):
    """A cell under test."""

    capacity_Ah: PositiveFloat | None = None
    """The capacity that spans a state of charge of 0 to 1."""
    initial_soc: float | None = Field(default=None, ge=0, le=1)
    """State of charge at the first row; it holds until the first full charge."""
    ocv: FilePath | None = None
    """A table with the columns `soc` and `ocv_V`."""
    thermal: Thermal = Thermal()
    """The thermal model, as far as it is known."""
    mass_g: PositiveFloat | None = None
    """The whole cell's mass. With it, a heat capacity that is too large for the cell gives a warning."""
    lead_resistance_ohm: NonNegativeFloat = 0.0
    """The resistance of leads and contacts between the cell's terminals and where the voltage is measured.

    Every processor gets the voltage without their drop. The stored rows stay as they were measured.
    """
    area_m2: PositiveFloat | None = None
    """The cell's cooled surface, for the convection coefficient."""
    active_mass_g: PositiveFloat | None = None
    """The active material's mass, for values per gram."""
    max_gap_s: PositiveFloat = 300.0
    """Rows further apart than this have a gap between them, unless the log keeps such a pace: nothing is
    interpolated across it. Raising it never counts charge across a pause."""
