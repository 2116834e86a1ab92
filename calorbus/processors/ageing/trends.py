"""How fast each of a cycle's figures changes."""

import numpy as np

from calorbus import api
from calorbus.api import Field, Rows
from calorbus.physics.thermodynamics import Floats
from calorbus.physics.trends import lines, no_moments, with_point
from calorbus.processors.ageing.cycles import QUANTITIES
from calorbus.processors.ageing.protocols import NOT_WHOLE, OTHER

_NAMES = np.array([field.name for field in QUANTITIES], dtype=object)


class Trends(api.Processor):
    """After each whole cycle, the least-squares line of every figure of `cycles` over that protocol's cycles so far."""

    name = "trends"
    cell_keys = ()
    per_sample = False
    inputs = tuple(f"cycles.{name}" for name in ("cycle", "protocol", *_NAMES))
    panels = ()
    fields = (
        Field("cycle", "The latest cycle in the fit", kind="int"),
        Field("protocol", kind="text", key=True),
        Field("quantity", "A field of `cycles`, whose unit the values have", kind="text", key=True),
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

    def process(self, rows: Rows) -> Rows | None:
        trends = []
        figures = np.transpose([rows[name] for name in _NAMES])
        for time_ns, cycle, protocol, values in zip(
            rows.time_ns, rows["cycle"], rows["protocol"], figures, strict=True
        ):
            if protocol in (*NOT_WHOLE, OTHER) or cycle < self.settings.from_cycle:
                continue
            self.moments[protocol] = with_point(self.moments.get(protocol, no_moments(len(_NAMES))), cycle, values)
            fit = lines(self.moments[protocol])
            trend = Rows(
                np.full(len(_NAMES), time_ns),
                cycle=cycle,
                protocol=protocol,
                quantity=_NAMES,
                points=fit.points,
                slope_per_cycle=fit.slope,
                slope_std_per_cycle=fit.slope_std,
                intercept=fit.intercept,
                scatter=fit.scatter,
            )
            trends.append(trend[np.isfinite(fit.slope + values)])
        return Rows.concat(trends)
