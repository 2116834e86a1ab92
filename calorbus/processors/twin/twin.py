"""The temperature that an electro-thermal twin expects, and what it cannot explain."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import numpy as np

from calorbus import api
from calorbus.api import Field, FilePath, Panel, Rows, Unavailable, UserError
from calorbus.physics.prediction import Drive, predict
from calorbus.processors.streaming.accumulators import Previous, Total, runs
from calorbus.processors.twin.twin_tables import CELL, RESISTANCE, read_twin, without_entropy


class Twin(api.Processor):
    """LeBel's model, driven by the measured current, for each of the cycler's rows.

    It takes the measured temperature only at its start, and after a gap.
    """

    name = "twin"
    cell_keys = ("capacity_Ah", "thermal")
    automatic = False
    inputs = ("state.soc", "state.direction", "state.gaps", "current_A", "voltage_V")
    fields = (
        Field("predicted_degC", "The temperature that the twin expects"),
        Field("observed_degC", "The measured temperature: the surface's, or else the internal one"),
        Field("residual_K", "Observed minus predicted"),
        Field("predicted_heat_W", "The heat that the twin releases"),
        Field("predicted_V", "Its voltage, if it has resistances"),
        Field("residual_V", "Measured minus predicted voltage"),
    )
    panels = (
        Panel("Twin: temperature", ["observed_degC", "predicted_degC"], page="Twin"),
        Panel("Twin: unexplained warming", ["residual_K"], page="Twin", note="Above zero, the cell is too warm."),
        Panel("Twin: voltage error", ["residual_V"], page="Twin"),
    )

    class Settings(api.Settings):
        """The twin's tables, and which of its parts are used."""

        tables: FilePath
        """The twin's folder, as `calorbus calibrate twin` writes it."""
        entropy: bool = True
        """False leaves out the reversible heat."""
        voltage: Literal["modelled", "measured"] = "modelled"
        """Where the overpotential comes from. With `measured`, growing resistance is not unexplained heat."""

    def choose_inputs(self, available: Callable[[str], bool]) -> None:
        """Take one temperature of the cell, and the ambient one if there is such a sensor."""
        if not self.cell.capacity_Ah:
            raise Unavailable("It needs the cell's capacity_Ah.")
        self.sensor = next(filter(available, ("surface_degC", "internal_degC")), "")
        self.optional = list(filter(None, (self.sensor, "ambient_degC")))
        self.mistake: UserError | None = None
        try:
            self._read_tables(available("ambient_degC"))  # here, since what start() creates goes into every checkpoint
        except UserError as mistake:
            self.mistake = mistake  # it is this processor's fault alone, and must not stop the cell's plan

    def _read_tables(self, has_ambient: bool) -> None:
        folder, given = self.settings.tables, self.cell.thermal
        tables = read_twin(folder)
        if self.settings.voltage == "modelled" and not tables.has_resistance:
            raise UserError(f'{folder} has no {RESISTANCE}. Add it, or set voltage = "measured" for the twin.')
        self.equilibrium_degC = tables.equilibrium_degC if given.equilibrium_degC is None else given.equilibrium_degC
        if self.equilibrium_degC is None and not has_ambient:
            raise Unavailable(f"It needs ambient_degC, or equilibrium_degC in the cell's `thermal` table or in {CELL}.")
        self.has_resistance, self.seen = tables.has_resistance, tables.seen
        self.soc_scale = (self.cell.capacity_Ah or np.nan) / tables.model.capacity_Ah
        self.model = dataclasses.replace(
            tables.model if self.settings.entropy else without_entropy(tables.model),
            heat_capacity_J_per_K=given.heat_capacity_J_per_K or tables.model.heat_capacity_J_per_K,
            resistance_K_per_W=given.resistance_K_per_W or tables.model.resistance_K_per_W,
        )

    def start(self) -> None:
        """Begin at rest, with the temperature not yet known."""
        if self.mistake:
            raise self.mistake
        self.state = self.model.at_rest(1.0, np.nan)
        self.previous = {name: Previous() for name in ("time_ns", "gaps", "skipped")}
        self.skipped = Total()

    def process(self, rows: Rows) -> Rows:
        """Predict each row; NaN where an input is missing."""
        current_A = np.where(rows["direction"] == 0, 0, rows["current_A"])
        ambient_degC = np.full(len(rows), self.equilibrium_degC, dtype=np.float64)
        if "ambient_degC" in rows:
            ambient_degC = rows["ambient_degC"] + (self.cell.thermal.ambient_offset_K or 0.0)
        observed_degC = rows.columns.get(self.sensor, np.full(len(rows), np.nan))
        soc = 1 - (1 - rows["soc"]) * self.soc_scale
        lost = np.isnan(soc) & (current_A != 0)
        if lost.any():
            message = "The twin predicts nothing under load until a full charge gives the state of charge"
            message += ". Give the cell's initial_soc."
            self.event("warning", message, time_ns=rows.time_ns[lost.argmax()], code="twin_without_soc", once="soc")
        usable = np.isfinite(ambient_degC + current_A + rows["voltage_V"]) & ~lost
        steps = Rows(rows.time_ns, gaps=rows["gaps"], skipped=self.skipped.add(~usable), observed_degC=observed_degC)
        steps.columns |= {"current_A": current_A, "soc": np.nan_to_num(soc), "ambient_degC": ambient_degC}
        steps.columns["voltage_V"] = rows["voltage_V"]
        predicted = np.full((3, len(rows)), np.nan)
        predicted[:, usable] = self._predict(steps if usable.all() else steps[usable])
        self._note_range(rows.time_ns, current_A, np.where(np.isnan(observed_degC), predicted[0], observed_degC))
        predicted_V = np.where(np.isfinite(soc) & self.has_resistance, predicted[1], np.nan)
        return Rows(
            rows.time_ns,
            predicted_degC=predicted[0],
            observed_degC=observed_degC,
            residual_K=observed_degC - predicted[0],
            predicted_heat_W=predicted[2],
            predicted_V=predicted_V,
            residual_V=rows["voltage_V"] - predicted_V,
        )

    def _note_range(self, time_ns: np.ndarray, current_A: np.ndarray, cell_degC: np.ndarray) -> None:
        """Says once for each kind that the cell has left the twin's range. A measured voltage needs no resistances."""
        level: api.Level = "warning" if self.settings.voltage == "modelled" else "info"
        outside = self.seen.beyond(current_A, cell_degC)
        for first, kind in sorted((is_out.argmax(), kind) for kind, is_out in outside.items() if is_out.any()):
            message = self.seen.warning(kind, (current_A if kind == "current" else cell_degC)[first])
            self.event(level, message, time_ns=time_ns[first], code="twin_out_of_range", once=kind)

    def standing_warnings(self) -> list[str]:
        """A twin that has been extrapolated needs building again."""
        kinds = ("current", "temperature") if self.settings.voltage == "modelled" else ()
        return [self.said_once[kind] for kind in kinds if kind in self.said_once]

    def _predict(self, rows: Rows) -> np.ndarray:
        predicted = np.empty((3, len(rows)))
        if not len(rows):
            return predicted
        now = {"time_ns": rows.time_ns, "gaps": rows["gaps"], "skipped": rows["skipped"]}
        change = {name: values - self.previous[name].of(values) for name, values in now.items()}
        step_s = change["time_ns"] / 1e9
        anew = (change["gaps"] > 0) | ((change["skipped"] > 0) & (step_s > self.cell.max_gap_s))
        anew[0] |= np.isnan(self.state.cell_degC)
        columns = [np.where(anew, 0, step_s), rows["current_A"], rows["soc"], rows["ambient_degC"]]
        columns += [rows["voltage_V"]] if self.settings.voltage == "measured" else []
        for start, stop in runs(np.cumsum(anew)):
            if anew[start]:
                start_degC = np.nan_to_num(rows["observed_degC"][start], nan=rows["ambient_degC"][start])
                self.state = self.model.at_rest(1.0, float(start_degC))
            predicted[:, start:stop] = predict(self.model, self.state, Drive(*(each[start:stop] for each in columns)))
        return predicted
