"""How fast each of a cycle's figures changes."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from calorbus import api
from calorbus.api import Field, Rows
from calorbus.physics.thermodynamics import Floats
from calorbus.physics.trends import lines, no_moments, rebased, with_point
from calorbus.processors.ageing.cycle_fields import QUANTITIES, SPLIT, SPLIT_PER_GRAM

_USE_OCV = [field.name for field in (*SPLIT, *SPLIT_PER_GRAM)]


class Trends(api.Processor):
    """After each comparable cycle, the least-squares line of every figure of `cycles` over its protocol so far."""

    name = "trends"
    version = 2
    cell_keys = ()
    per_sample = False
    quantities: ClassVar[Sequence[str]] = tuple(field.name for field in QUANTITIES)
    inputs = tuple(f"cycles.{name}" for name in ("cycle", "protocol", "comparable", "ocv_origin", *quantities))
    panels = ()
    fields = (
        Field("cycle", "The latest cycle in the fit", kind="int"),
        Field("protocol", kind="text", key=True),
        Field("quantity", "A field of `cycles` or of a sensor's, whose unit the values have", kind="text", key=True),
        Field("points", "How many cycles are in the fit", kind="int"),
        Field("slope_per_cycle", unit="per cycle"),
        Field("slope_std_per_cycle", "Standard error, if the scatter is independent", unit="per cycle"),
        Field("intercept", "The line's value at cycle 0"),
        Field("scatter", "Standard deviation about the line"),
    )

    class Settings(api.Settings):
        """Which cycles are in the fit."""

        from_cycle: int = 1
        """Earlier cycles, such as those of formation, are left out."""

    def start(self) -> None:
        self.moments: dict[str, Floats] = {}
        self.ocv_origins: dict[str, str] = {}

    def process(self, rows: Rows) -> Rows | None:
        trends, names = [], np.array(self.quantities, dtype=object)
        rows = rows[(rows["comparable"] == 1) & (rows["cycle"] >= self.settings.from_cycle)]
        for index, values in enumerate(np.transpose([rows[name] for name in names])):
            cycle, protocol = rows["cycle"][index], rows["protocol"][index]
            origin = rows["ocv_origin"][index] if "ocv_origin" in rows else ""
            moments = self.moments.get(protocol, no_moments(len(names)))
            if origin != self.ocv_origins.get(protocol):  # a better OCV moves the split, and that is no ageing
                moments = rebased(moments, cycle, np.where(np.isin(names, _USE_OCV), values, np.nan))
            self.moments[protocol], self.ocv_origins[protocol] = with_point(moments, cycle, values), origin
            fit = lines(self.moments[protocol])
            trend = Rows(
                np.full(len(names), rows.time_ns[index]),
                cycle=cycle,
                protocol=protocol,
                quantity=names,
                points=fit.points,
                slope_per_cycle=fit.slope,
                slope_std_per_cycle=fit.slope_std,
                intercept=fit.intercept,
                scatter=fit.scatter,
            )
            trends.append(trend[np.isfinite(fit.slope + values)])
        return Rows.concat(trends)
