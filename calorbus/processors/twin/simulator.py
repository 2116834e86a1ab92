"""Runs a twin under loads that the user sets."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calorbus.api import UserError, read_table
from calorbus.physics.simulation import AT_LIMIT, Load, Run, simulate
from calorbus.processors.twin.twin_tables import RESISTANCE, read_twin, without_entropy

_MOST_STEPS = 5_000_000
_ROOM_DEGC = 25.0


class Loads(NamedTuple):
    """What one run is to do. A constant load ends at a voltage limit; a profile is held to it, and goes on."""

    steps: list[Load]
    is_profile: bool = False


class Simulator:
    """The twin in `folder`. By default a discharge starts full and a charge empty, in the twin's own surroundings."""

    def __init__(self, folder: Path, soc: float | None, ambient_degC: float | None, step_s: float) -> None:
        self.twin = twin = read_twin(folder)
        if not twin.has_resistance:
            raise UserError(f"{folder} has no {RESISTANCE}. Add one, with the columns soc and series_ohm.")
        if soc is not None and not min(twin.limits.min_soc, 0) <= soc <= max(twin.limits.max_soc, 1):
            raise UserError(f"--soc is {soc:g}. Give it from 0 to 1.")
        self._soc, self._step_s = soc, step_s
        self.remarks: list[str] = []
        """What the user should know of the runs so far."""
        self._ambient_degC = next(
            degC for degC in (ambient_degC, twin.equilibrium_degC, _ROOM_DEGC) if degC is not None
        )

    def constant_current(self, current_A: float, duration_s: float | None) -> Loads:
        """A current, positive on charge. Without a duration, it lasts until a limit."""
        return self._constant(Load(duration_s or math.inf, self._ambient_degC, current_A), current_A)

    def constant_rate(self, c_rate: float, duration_s: float | None) -> Loads:
        """The same, as a multiple of the capacity."""
        return self.constant_current(c_rate * self.twin.model.capacity_Ah, duration_s)

    def constant_power(self, power_W: float, duration_s: float | None) -> Loads:
        """The same for a power."""
        full_V = max(self.twin.model.ocv_V(1.0, _ROOM_DEGC), 1e-3)
        return self._constant(Load(duration_s or math.inf, self._ambient_degC, power_W=power_W), power_W / full_V)

    def _constant(self, load: Load, about_A: float) -> Loads:
        to_empty_s = 3600 * self.twin.model.capacity_Ah / abs(about_A) if about_A else math.inf
        self._check_length(min(load.duration_s, to_empty_s))
        return Loads([load])

    def profile(self, path: Path) -> Loads:
        """The loads in a table. Each row's values hold until the next row."""
        table = read_table(path, ["test_time_s"], ["current_A", "power_W", "ambient_degC"])
        kind = next((name for name in ("current_A", "power_W") if name in table), None)
        spans_s = np.diff(table["test_time_s"])
        if kind is None or not len(spans_s):
            raise UserError(f"{path} needs a column current_A or power_W, and at least two rows.")
        ambient_degC = table.get("ambient_degC", np.full(len(spans_s) + 1, self._ambient_degC))
        is_bad = (spans_s < 0) | np.isnan(table[kind] + ambient_degC)[:-1]
        if is_bad.any():
            raise UserError(
                f"{path}, at test_time_s = {table['test_time_s'][is_bad.argmax()]:g}: a value is missing, or time then "
                "runs backwards. Fix that row."
            )
        self._check_length(spans_s.sum())
        rows = zip(spans_s.tolist(), ambient_degC.tolist(), table[kind].tolist(), strict=False)
        return Loads([Load(span_s, degC, **{kind: value}) for span_s, degC, value in rows], is_profile=True)

    def _check_length(self, duration_s: float) -> None:
        if duration_s / self._step_s > _MOST_STEPS:
            raise UserError(f"That takes over {_MOST_STEPS:,} steps. Give a --duration-s, or a longer --step-s.")

    def run(self, name: str, loads: Loads, *, entropy: bool) -> Run:
        """One run from rest. Its columns have the total `heat_W` after its parts."""
        model = self.twin.model if entropy else without_entropy(self.twin.model)
        limits, soc = self.twin.limits, self._soc
        if soc is None:  # a drive profile may well begin with a braking pulse
            net = sum((load.current_A or load.power_W) * min(load.duration_s, 1e9) for load in loads.steps)
            soc = limits.min_soc if net > 0 else limits.max_soc
        start = model.at_rest(soc, loads.steps[0].ambient_degC)
        run = simulate(model, start, loads.steps, limits, self._step_s, holds_limits=loads.is_profile)
        columns = run.columns
        columns["heat_W"] = columns["irreversible_W"] + columns["reversible_W"]
        if loads.is_profile:
            columns[AT_LIMIT] = columns.pop(AT_LIMIT)
        if entropy or not any(remark.startswith(f"At {name}: ") for remark in self.remarks):
            self.remarks += [f"At {name}: {remark}" for remark in self._remarks_on(run)]
        return run

    def _remarks_on(self, run: Run) -> Iterator[str]:
        columns = run.columns
        yield from self.twin.seen.warnings(columns["current_A"], columns["surface_degC"])
        if (is_cut := columns.get(AT_LIMIT, np.zeros(0)) > 0).any():
            time_s = columns["test_time_s"]
            yield (
                f"The profile reached a voltage limit, or a full cell, first at {time_s[is_cut][0]:.0f} s. The current "
                f"was cut back for {np.diff(time_s, append=time_s[-1])[is_cut].sum():.0f} s in all, as by a cycler."
            )

    def sweep(self, loads: Mapping[str, Loads]) -> dict[str, list[Any]]:
        """A table with a row for each named load with entropy, and one without."""
        rows = []
        for name, load in loads.items():
            for entropy in [True, False] if self.twin.has_entropy else [False]:
                labels = {"load": f"at {name}", "entropy": "with" if entropy else "without"}
                rows.append(labels | _summary(self.run(name, load, entropy=entropy)))
        return {column: [row[column] for row in rows] for column in rows[0]}


def _summary(run: Run) -> dict[str, Any]:
    columns = run.columns
    spans_s = np.diff(columns["test_time_s"], append=columns["test_time_s"][-1:])
    duration_s = spans_s.sum()
    return {
        "duration_s": duration_s,
        "charge_Ah": spans_s @ columns["current_A"] / 3600,
        "energy_Wh": spans_s @ (columns["current_A"] * columns["voltage_V"]) / 3600,
        "peak_degC": np.fmax.reduce(columns["surface_degC"], initial=np.nan),
        "peak_heat_W": np.fmax.reduce(columns["heat_W"], initial=np.nan),
        "mean_heat_W": spans_s @ columns["heat_W"] / (duration_s or np.nan),
        "ended_by": run.ended_by,
    }
