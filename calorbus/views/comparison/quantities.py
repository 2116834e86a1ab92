"""What a comparison of cells shows. The pages, Grafana and the package's figures all draw from this description.

Each cell takes part with its ordinary cycles only: those of its commonest whole protocol.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from calorbus.api import Rows, Stream
from calorbus.bus.rows import Column
from calorbus.processors.ageing.fingerprint import WHOLE_PROFILE
from calorbus.processors.ageing.sensor_cycles import CYCLES, sensor_of

AXES = {
    "cycle": "Cycle",
    "throughput": "Charge throughput (Ah)",
    "time": "Time since the cell's first reading (days)",
}
"""What a trend can be drawn against, with the axis's label. Throughput adds up both charge and discharge."""


@dataclass(frozen=True)
class Quantity:
    """Something that cells are compared by. Its value is `scale` times the sum of its `terms`."""

    key: str
    """Names it in addresses and file names."""
    title: str
    unit: str
    stream: str
    terms: tuple[tuple[str, ...], ...]
    """Each term is the product of these fields of the stream."""
    scale: float = 1.0
    name: str = ""
    """What the axis calls it, if not `title`."""
    only: Mapping[str, str] = field(default_factory=dict, hash=False)
    """Only the rows with these values count."""
    std: str | None = None
    """The field with the value's standard uncertainty. Older results may lack it."""
    by_method: bool = False
    """Whether the rows have a `method`, of which all cells must be shown by the same: see `views.profiles.METHODS`."""
    needs_like_cycles: bool = False
    """Whether it is spoilt in a cycle that is not `comparable`, as a mean over the cycle's range is."""
    x: str | None = None
    """For a curve at one cycle, the field along the horizontal axis; None for a trend, with one value a cycle."""
    x_label: str = ""
    note: str = ""

    @property
    def fields(self) -> list[str]:
        """The fields that the value is made of."""
        return [name for term in self.terms for name in term]

    @property
    def label(self) -> str:
        """The axis's label, with the unit."""
        return f"{self.name or self.title} ({self.unit})".removesuffix(" ()")

    def values(self, rows: Rows) -> Column:
        """The value in each of the stream's rows."""
        products = [np.prod([rows[name] for name in term], axis=0) for term in self.terms]
        return self.scale * np.sum(products, axis=0)

    def formula(self, quote: Callable[[str], str]) -> str:
        """The value as arithmetic for a query, with each field as `quote` writes it."""
        total = " + ".join(" * ".join(map(quote, term)) for term in self.terms)
        return total if self.scale == 1 else f"({total}) * {self.scale:g}"


HEALTH = Quantity(
    "health",
    "State of health",
    "%",
    "cycles",
    (("soh",),),
    scale=100,
    note="Discharge capacity, as a share of that in the cell's first ordinary cycle.",
)
CAPACITY = Quantity("capacity", "Discharge capacity", "Ah", "cycles", (("discharge_Ah",),))
DELTA_VOLTAGE = Quantity(
    "delta_voltage",
    "ΔV",
    "mV",
    "cycles",
    (("delta_voltage_V",),),
    scale=1000,
    needs_like_cycles=True,
    note="Mean charge voltage minus mean discharge voltage. It grows with the cell's resistance.",
)
HEAT = Quantity(
    "heat",
    "Heat per cycle",
    "J",
    "cycles",
    (("charge_heat_W", "charge_s"), ("discharge_heat_W", "discharge_s")),
    needs_like_cycles=True,
    note="Released during the charge and the discharge together, without the rests.",
)
ENTROPY_DRIFT = Quantity(
    "entropy_drift",
    "Entropy drift",
    "J/mol/K",
    "fingerprint",
    (("drift_at_ocv_J_per_mol_K",),),
    only={"region": WHOLE_PROFILE},
    std="drift_at_ocv_std_J_per_mol_K",
    by_method=True,
    note="Change in the mean of the entropy profile since the cell's reference cycle, at equal OCV.",
)
PEAK_TEMPERATURE = Quantity("peak_temperature", "Peak temperature", "°C", "cycles", (("peak_degC",),))
TRENDS = (HEALTH, CAPACITY, DELTA_VOLTAGE, HEAT, ENTROPY_DRIFT, PEAK_TEMPERATURE)
"""One value for each cycle, drawn against one of `AXES`."""


def sensor_trends(streams: Iterable[Stream]) -> list[Quantity]:
    """The mean and the swing of each other sensor that these streams have figures of."""
    found = {sensor: stream for stream in streams if (sensor := sensor_of(stream, CYCLES))}
    return [
        Quantity(
            key=f"{figure}_{sensor}",
            title=f"{sensor}: {figure} in a cycle",
            unit=next(field.unit for field in stream.fields if field.name == f"{figure}_{sensor}"),
            stream=stream.name,
            terms=((f"{figure}_{sensor}",),),
            name=f"{figure.capitalize()} of {sensor}",
            needs_like_cycles=True,
        )
        for sensor, stream in sorted(found.items())
        for figure in ("mean", "swing")
    ]


ENTROPY_PROFILE = Quantity(
    "entropy_profile",
    "Entropy profile",
    "mV/K",
    "entropy_profile",
    (("dudt_mV_per_K",),),
    name="dU/dT",
    std="dudt_std_mV_per_K",
    by_method=True,
    x="soc",
    x_label="State of charge",
)
DQDUH = Quantity(
    "dqduh",
    "dQ/dU_H",
    "Ah/V",
    "differential",
    (("dqduh_Ah_per_V",),),
    only={"step_kind": "discharge"},
    x="potential_V",
    x_label="Enthalpy potential U_H (V)",
    note="On discharge, so the peaks point down. The enthalpy potential is free of overpotential.",
)
DQDV = Quantity(
    "dqdv",
    "dQ/dV",
    "Ah/V",
    "differential",
    (("dqdv_Ah_per_V",),),
    only={"step_kind": "discharge"},
    x="potential_V",
    x_label="Voltage (V)",
    note="On discharge, so the peaks point down. Overpotential shifts them.",
)
CURVES = (ENTROPY_PROFILE, DQDUH, DQDV)
"""A curve for each cell, at one chosen cycle."""
