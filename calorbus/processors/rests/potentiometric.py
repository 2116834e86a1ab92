"""dU/dT from rests in which the temperature is stepped."""

from collections.abc import Callable

import numpy as np

from calorbus import api
from calorbus.api import Field, Panel, Rows, Unavailable
from calorbus.physics.potentiometric import LEAST_PLATEAUS, LEAST_STEP_K, Plateau, find_plateaus, fit_plateaus
from calorbus.physics.thermodynamics import Floats, entropy_J_per_mol_K
from calorbus.processors.streaming.accumulators import Binner, runs

_POINT_S, _HOUR_NS = 30.0, 3600 * 10**9
_MOST_POINTS = 12_000
_SHORTEST_S = 1200
_OVER_AFTER_PLATEAUS, _OVER_AFTER_S = 4, 6 * 3600
"""The steps are over once the last plateau has lasted this many usual ones, and this long; after one, a day."""
_JUMP_V, _JUMP_V_PER_K = 0.005, 0.002
"""A resting cell's voltage moves no more than this from one point to the next."""
_WORST_STD_MV_PER_K = 0.1


class Potentiometric(api.Processor):
    """A row for each rest with one or more temperature steps, when they are over.

    A log without current is taken to be at rest, except where its voltage jumps.
    """

    name = "potentiometric"
    version = 2
    cell_keys = ()
    per_sample = False
    optional = ("state.direction", "state.gaps", "state.soc")
    fields = (
        Field("soc"),
        Field("ocv_V", "At cell_degC, at the end of the steps"),
        Field("cell_degC", "The mean of the plateaus"),
        Field("dudt_mV_per_K", "Entropic coefficient"),
        Field("dudt_std_mV_per_K", "From the residuals, and from the choice of drift"),
        Field("uncorrected_dudt_mV_per_K", "The straight line through the plateaus' ends"),
        Field("entropy_J_per_mol_K", "F·dU/dT"),
        Field("drift_V", "The relaxation that was removed"),
        Field("residual_V", "RMS residual of the fit"),
        Field("plateaus", kind="int"),
    )
    panels = (
        Panel(
            "Potentiometric entropy",
            ["dudt_mV_per_K", "uncorrected_dudt_mV_per_K"],
            x="ocv_V",
            std="dudt_std_mV_per_K",
            style="points",
            page="Thermodynamics",
            note="The uncorrected value has the relaxation drift left in.",
        ),
    )

    def choose_inputs(self, available: Callable[[str], bool]) -> None:
        temperature = next(filter(available, ("surface_degC", "internal_degC", "ambient_degC")), None)
        if temperature is None:
            raise Unavailable("It needs the cell's temperature (surface_degC), which no source has.")
        self.inputs = ["voltage_V", temperature]

    def start(self) -> None:
        self.binner, self.points = Binner(_POINT_S), Rows()
        self.gaps = 0.0

    def process(self, rows: Rows) -> Rows | None:
        unknown = np.zeros(len(rows))
        loaded, gaps = (np.abs(rows.columns.get(name, unknown)) for name in ("direction", "gaps"))
        samples = Rows(
            rows.time_ns,
            voltage_V=rows["voltage_V"],
            cell_degC=rows[self.inputs[1]],
            soc=rows.columns.get("soc", np.nan),
        )
        known = np.isfinite(loaded)
        if not known.all():
            samples, loaded, gaps = samples[known], loaded[known], gaps[known]
        found = []
        for start, stop in runs(loaded, gaps):
            if loaded[start] or gaps[start] != self.gaps:
                found += self._end_rest()
            self.gaps = float(gaps[start])
            if not loaded[start]:
                rest = samples[start:stop]
                found += self._take(self.binner.add(rest[np.isfinite(rest["voltage_V"] + rest["cell_degC"])]))
        return Rows.concat(found)

    def finish(self) -> Rows | None:
        return Rows.concat(self._end_rest())

    def _end_rest(self) -> list[Rows | None]:
        found = self._take(self.binner.add(Rows(), close=True)) if len(self.binner.open) else []
        return [*found, self._close()]

    def _take(self, new: Rows) -> list[Rows | None]:
        """Decisions fall at fixed points (a jump, the hour), wherever the blocks happen to end."""
        if not len(new):
            return []
        last = self.points[-1:] if len(self.points) else new[:1]
        change = {name: np.abs(np.diff(new[name], prepend=last[name])) for name in ("voltage_V", "cell_degC")}
        jumps = change["voltage_V"] > _JUMP_V + _JUMP_V_PER_K * change["cell_degC"]
        new_hour = np.diff(new.time_ns // _HOUR_NS, prepend=last.time_ns // _HOUR_NS) > 0
        found = []
        for start, stop in runs(np.cumsum(jumps | new_hour)):
            if jumps[start]:
                found.append(self._close())
            elif new_hour[start]:
                found.append(self._review())
            self.points = Rows.concat([self.points, new[start:stop]])
        return found

    def _time_s(self) -> Floats:
        return (self.points.time_ns - self.points.time_ns[0]) / 1e9

    def _plateaus(self) -> list[Plateau]:
        points = self.points
        if not len(points) or points.time_ns[-1] - points.time_ns[0] < _SHORTEST_S * 1e9:
            return []
        has_steps = np.ptp(points["cell_degC"]) >= LEAST_STEP_K
        return find_plateaus(self._time_s(), points["cell_degC"]) if has_steps else []

    def _review(self) -> Rows | None:
        """In a rest that goes on: close steps that are over, and forget what is too old to matter."""
        time_s = self._time_s()
        if time_s[-1] < _OVER_AFTER_S:
            return None
        plateaus, full = self._plateaus(), len(time_s) >= _MOST_POINTS
        if len(plateaus) >= LEAST_PLATEAUS:
            *inner_s, last_s = (time_s[p.stop - 1] - time_s[p.begin] for p in plateaus[1:])
            if full or last_s > max(_OVER_AFTER_PLATEAUS * max(inner_s, default=_OVER_AFTER_S), _OVER_AFTER_S):
                found, self.points = self._result(plateaus), self.points[plateaus[-1].start :]
                return found
        elif full or time_s[-1] > 2 * _OVER_AFTER_S:
            self.points = self.points[len(time_s) // 2 :]
        return None

    def _close(self) -> Rows | None:
        found, self.points = self._result(self._plateaus()), Rows()
        return found

    def _result(self, plateaus: list[Plateau]) -> Rows | None:
        if len(plateaus) < LEAST_PLATEAUS:
            return None
        points, last = self.points, plateaus[-1].stop - 1
        fit = fit_plateaus(self._time_s(), points["voltage_V"], points["cell_degC"], plateaus)
        if not fit.dudt_mV_per_K.std <= _WORST_STD_MV_PER_K:
            message = "A rest with temperature steps gives no dU/dT: its voltage does not follow them clearly enough."
            if len(plateaus) == LEAST_PLATEAUS:  # the chamber may have been moved for another purpose
                message = (
                    "A rest with one temperature step gives no dU/dT: its voltage drifts too much against the step. "
                    "Rest for longer before the step, or step back to a third plateau."
                )
            level: api.Level = "warning" if len(plateaus) > LEAST_PLATEAUS else "info"
            self.event(level, message, time_ns=points.time_ns[last], code="potentiometric_unclear")
            return None
        return Rows(
            points.time_ns[last],
            {name: getattr(fit, name) for name in ("ocv_V", "cell_degC", "drift_V", "residual_V")},
            soc=points["soc"][last],
            dudt_mV_per_K=fit.dudt_mV_per_K.value,
            dudt_std_mV_per_K=fit.dudt_mV_per_K.std,
            uncorrected_dudt_mV_per_K=fit.uncorrected_mV_per_K,
            entropy_J_per_mol_K=entropy_J_per_mol_K(np.array(fit.dudt_mV_per_K.value)),
            plateaus=len(plateaus),
        )
