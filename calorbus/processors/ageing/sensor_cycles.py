"""Any other sensor as an ageing quantity: its figures and its curve for each cycle, and their trends."""

import re
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from calorbus import api
from calorbus.api import Field, Panel, Rows, Stream, Unavailable
from calorbus.processors.ageing.trends import Trends

FIGURES = {
    "mean": "Mean over the cycle's time",
    "lowest": "Lowest in the cycle",
    "highest": "Highest in the cycle",
    "swing": "Highest less lowest",
    "end_of_charge": "The last reading on charge",
    "end_of_discharge": "The last reading on discharge",
}
CYCLES, CURVES, TRENDS = "_cycles", "_curves", "_trends"
"""What follows the sensor's name in the names of its three processors."""
_BUILT_IN = re.compile(r"current_A|voltage_V|(surface|internal|ambient)_degC|(measured|positive|negative)_heat_W")
_NO_READING = re.compile(
    r"(^|_)(cycler|time|index|step|cycle|count|set|setpoint|target|control|limit|wavelength|peak\d*|junction|raw)(_|$)"
)
_CYCLERS_OWN_UNITS = re.compile(r"m?(Ah|Wh|W|A|s)|h|min")
_CURRENTS = ("charge_current_A", "discharge_current_A")
_LEAST_COVERAGE, _HOLE_IN_INTERVALS = 0.8, 5
_POINTS_PER_CAPACITY = 50


class SensorCycles(api.Processor):
    """Makes an ageing quantity of every other numeric field of a cell, such as `force_N`.

    Each gets the streams `force_N_cycles` and `force_N_curves`, and rows in `trends`. Each is computed by itself, so
    a sensor that is late, silent or new affects no other result.
    """

    name = "sensor_cycles"
    cell_keys = ()
    per_sample = False

    class Settings(api.Settings):
        """Which fields count as sensors."""

        add: list[str] = []  # noqa: RUF012
        """Fields that are left out by default: a cycler's counters and set points, and raw readings."""
        leave_out: list[str] = []  # noqa: RUF012
        """Fields that are of no interest."""

    def choose_inputs(self, available: Callable[[str], bool]) -> None:
        raise Unavailable("It needs a numeric field besides those of calorimetry, such as force_N.")


def is_sensor(field: Field, stream_fields: Mapping[str, Field], settings: Any) -> bool:
    """Whether a field is a reading that no other processor makes an ageing quantity of."""
    if field.kind == "text" or field.name in settings.leave_out:
        return False
    if any(each.key and each.name != "protocol" for each in stream_fields.values()):
        return False  # its rows are of several probes, or are curves
    if field.name in settings.add:
        return True
    stem = field.name.rpartition("_")[0]
    is_raw = field.description == "Raw reading" or (field.unit == "nm" and f"{stem}_degC" in stream_fields)
    is_cyclers = "current_A" in stream_fields and _CYCLERS_OWN_UNITS.fullmatch(field.unit)
    is_other = _BUILT_IN.fullmatch(field.name) or _NO_READING.search(field.name.lower())
    return not (is_raw or is_cyclers or is_other or field.name == "comparable")


def figure_names(sensor: str) -> list[str]:
    """The fields of the sensor's `_cycles` stream that have a trend."""
    return [f"{figure}_{sensor}" for figure in FIGURES]


def sensor_of(stream: Stream, kind: str) -> str:
    """The sensor whose stream of this kind it is; empty for any other stream."""
    is_one = stream.provenance.get("plugin") == SensorCycles.name and stream.writer.endswith(kind)
    return stream.writer.removesuffix(kind) if is_one else ""


def panels_of_sensor(stream: Stream) -> list[Panel]:
    """They depend on the sensor's name, so no class can declare them."""
    if sensor := sensor_of(stream, CURVES):
        by_curve = ["cycle", "protocol", "step_kind"]
        return [Panel(f"{sensor} by cycle", [sensor], x="soc", curves_by=by_curve, page="Ageing")]
    if not (sensor := sensor_of(stream, CYCLES)):
        return []
    shown = {
        f"{sensor}: level": ["mean", "end_of_charge", "end_of_discharge"],
        f"{sensor}: swing in a cycle": ["swing"],
    }
    return [
        Panel(title, [f"{each}_{sensor}" for each in figures], "cycle", ["protocol"], style="points", page="Ageing")
        for title, figures in shown.items()
    ]


def processors_of(sensor: str, field: Field, wanted: str, *, is_sampled: bool) -> list[type[api.Processor]]:
    """The processors of the input `wanted`, which is this field. `sensor` names it in their streams and fields."""
    own = {"cell_keys": (), "inputs": (wanted,), "sensor": sensor, "is_sampled": is_sampled}
    names = figure_names(sensor)
    figures = [Field(name, text, unit=field.unit) for name, text in zip(names, FIGURES.values(), strict=True)]
    currents = [Field(name, "As in `cycles`") for name in _CURRENTS]
    curve = (
        Field("cycle", kind="int", key=True),
        Field("step_kind", "charge or discharge", kind="text", key=True),
        Field("soc"),
        Field(sensor, "Mean under load around this state of charge", unit=field.unit),
    )
    trend_inputs = [f"{sensor}{CYCLES}.{name}" for name in ("cycle", "protocol", "comparable", *names)]
    by_capacity = {"cell_keys": ("capacity_Ah",)}
    found = [
        type("Figures", (_Figures,), own | {"name": sensor + CYCLES, "fields": (*figures, *currents)}),
        type("Trend", (Trends,), own | {"name": sensor + TRENDS, "inputs": trend_inputs, "quantities": names}),
    ]
    if is_sampled:
        found.append(type("Curves", (_Curves,), own | {"name": sensor + CURVES, "fields": curve, **by_capacity}))
    return found


class _Figures(api.CycleProcessor):
    sensor: ClassVar[str]
    is_sampled: ClassVar[bool]

    def summarise(self, rows: Rows, cycle: Mapping[str, Any]) -> Mapping[str, Any] | None:
        values, time_s = rows[self.first_input], (rows.time_ns - rows.time_ns[0]) / 1e9
        if self.is_sampled and not _covers(rows, cycle):
            return None
        ends = [values[(rows["half"] == half) & (rows["direction"] == half)] for half in (1, -1)]
        mean = np.trapezoid(values, time_s) / time_s[-1] if time_s[-1] else values.mean()
        figures = [mean, values.min(), values.max(), np.ptp(values), *(end[-1] if len(end) else np.nan for end in ends)]
        return dict(zip(figure_names(self.sensor), figures, strict=True)) | {name: cycle[name] for name in _CURRENTS}


class _Curves(api.CycleProcessor):
    sensor: ClassVar[str]

    def summarise(self, rows: Rows, cycle: Mapping[str, Any]) -> Mapping[str, Any] | None:
        known = np.flatnonzero(np.isfinite(rows["soc"]))
        if not len(known) or not self.cell.capacity_Ah:
            return None
        # The cycle's last full charge places all of it, since a charge is known to be full only once it is over.
        soc = rows["soc"][known[-1]] + (rows["charge_Ah"] - rows["charge_Ah"][known[-1]]) / self.cell.capacity_Ah
        curves = []
        for half, step_kind in ((1, "charge"), (-1, "discharge")):
            loaded = (rows["half"] == half) & (rows["direction"] == half)
            steps = np.floor(soc[loaded] * _POINTS_PER_CAPACITY)
            _, bins, counts = np.unique(steps, return_inverse=True, return_counts=True)
            means = [np.bincount(bins, column[loaded]) / counts for column in (soc, rows[self.first_input])]
            curves.append(Rows(np.zeros(len(counts)), {self.sensor: means[1]}, soc=means[0], step_kind=step_kind))
        return Rows.concat(curves).columns if any(map(len, curves)) else None


def _covers(rows: Rows, cycle: Mapping[str, Any]) -> bool:
    """Whether the sensor was there for most of the time under load. The figures of a part would look like ageing."""
    intervals_s = np.diff(rows.time_ns) / 1e9
    if not len(intervals_s):
        return False
    is_seen = (intervals_s <= _HOLE_IN_INTERVALS * np.quantile(intervals_s, 0.9)) & (rows["direction"][1:] != 0)
    return not intervals_s[is_seen].sum() < _LEAST_COVERAGE * (cycle["charge_s"] + cycle["discharge_s"])
