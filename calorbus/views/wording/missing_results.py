"""What could not be computed for a cell, and why."""

from typing import NamedTuple

from calorbus.api import Stream
from calorbus.runtime.events import PROCESSOR_STUCK, PROCESSOR_WORKS, processor_code
from calorbus.runtime.processing.plan import SWITCHED_OFF, Plan, cells_read_by, plan_cell
from calorbus.runtime.processing.provenance import derived_streams
from calorbus.views.drawing.panels import panels_of
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.experiment import experiments
from calorbus.views.wording.labels import stream_words

MAIN_RESULTS = ("heat", "heat_split", "entropy_profile", "enthalpy")
_ENOUGH_SHARE = 0.9
_NO_SOC = (
    "State of charge is not known. It needs the cell's `capacity_Ah`, and either a full charge in the data or the "
    "cell's `initial_soc`."
)
_NOTHING = {
    "thermal_model": "Calibration needs a charge and a discharge that warm the cell above the sensor's noise.",
    "ocv_curve": "It needs a charge and a discharge over the same range, or an `ocv` table for the cell.",
    "entropy_profile": "It needs a finished charge or discharge, with reversible heat above the noise.",
    "enthalpy": "It needs a steady current, with heat above the noise.",
    "gitt": "It needs a train of current pulses with rests between them. The data so far hold none.",
    "potentiometric": "It needs a rest with steps of temperature. The data so far hold none.",
    "etis": "It needs a sinusoidal current. The data so far hold none.",
    "trends": "It needs three whole cycles of one protocol.",
    "peaks": "It needs a whole cycle whose curves have a peak.",
    "quality": "It needs a finished cycle.",
    "fingerprint": "It needs an entropy profile of a whole cycle.",
    "": "The data so far hold nothing that it applies to.",
}


class Shortfall(NamedTuple):
    """A stream that lacks results, and the reason as a sentence."""

    stream: str
    why: str
    whole: bool = True
    """False if the stream has some of its results."""
    needs: str | None = None
    """The stream whose own shortfall is the cause."""


def plan_of(view: CellView) -> Plan:
    """Which processors run for the cell. None do for a cell that has left the campaign."""
    if view.cell not in view.campaign.cells:
        return Plan(view.cell, {})
    return plan_cell(view.campaign, view.cell, _catalogue(view))


def _catalogue(view: CellView) -> list[Stream]:
    """The cell's streams, and those of any cell whose sensors its corrections use."""
    return [s for cell in cells_read_by(view.campaign, view.cell) for s in view.snapshot.by_cell.get(cell, ())]


def shortfalls(view: CellView, plan: Plan, *, quick: bool = False) -> dict[str, Shortfall]:
    """By stream. Processors that nobody asked for are left out. If `quick`, long streams are judged from samples."""
    found = _measured_shortfalls(view, quick)
    wanted = view.campaign.processors.get(view.cell, {})
    for name, why in plan.off.items():
        if (name in wanted or name in MAIN_RESULTS) and not view.length(name):  # else it is only out of date
            needed = plan.off_without.get(name)
            found[name] = _for_want_of(name, needed) if needed else Shortfall(name, why)
    stuck = stuck_processors(view)
    for name, step in plan.steps.items():
        inputs = (*step.inputs, *step.follows.values())
        lacking = [i.stream for i in inputs if i.stream in found and (found[i.stream].whole or i.field == "soc")]
        nothing = _for_want_of(name, lacking[0]) if lacking else Shortfall(name, _NOTHING.get(name, _NOTHING[""]))
        if name in stuck:
            found[name] = Shortfall(name, f"{stuck[name]} Its results end there.")
        elif name not in view.streams:
            found[name] = Shortfall(name, "It has not run on this data yet.")
        elif lack := _lack(view, view.streams[name], nothing, quick):
            found[name] = lack
    return found


def main_causes(view: CellView, plan: Plan) -> dict[str, str]:
    """For each of the main results that is missing, the first cause. The cost does not grow with the history.

    They are the results of cycling. After another experiment, only those count whose processors have failed.
    """
    if experiments(view):
        return stuck_processors(view)
    has_all = all(name in view.streams and _has_results(view, view.streams[name]) for name in MAIN_RESULTS)
    if has_all and not stuck_processors(view):
        return {}
    found = shortfalls(view, plan, quick=True)
    causes = {name: _first_cause(found, name) for name in MAIN_RESULTS if name in found and found[name].whole}
    return {name: cause for name, cause in causes.items() if cause != SWITCHED_OFF}  # that was the user's wish


def outdated(view: CellView, plan: Plan) -> list[str]:
    """Stored results that the campaign file, as it now is, would not give."""
    if view.snapshot.is_held:
        return []
    planned = derived_streams(view.campaign, plan, _catalogue(view))
    stored = [stream for stream in view.streams.values() if stream.revision and view.cell in view.campaign.cells]
    return [s.name for s in stored if s.name not in planned or planned[s.name].revision != s.revision]


def stuck_processors(view: CellView) -> dict[str, str]:
    """The processors that have failed and not worked since, each with what its worker said."""
    newest = {event.code: event for event in reversed(view.events())}
    stuck = {}
    for name, stream in view.streams.items():
        failed = newest.get(processor_code(PROCESSOR_STUCK, stream))
        worked = newest.get(processor_code(PROCESSOR_WORKS, stream))
        if failed and not (worked and worked.time_ns >= failed.time_ns):
            stuck[name] = failed.message.removesuffix(".") + "."
    return stuck


def _measured_shortfalls(view: CellView, quick: bool) -> dict[str, Shortfall]:
    sources = [name for name, cells in view.campaign.source_cells.items() if view.cell in cells]
    writers = {stream.writer for stream in view.streams.values()}
    found = {name: Shortfall(name, "This source has stored nothing.") for name in sources if name not in writers}
    for name, stream in view.streams.items():
        nothing = Shortfall(name, "This source has stored no readings.")
        lack = None if stream.revision else _lack(view, stream, nothing, quick)
        if lack:
            found[name] = lack
    return found


def _first_cause(found: dict[str, Shortfall], stream: str) -> str:
    lack = found[stream]
    for _ in found:  # processors that need each other have no first cause
        lack = found.get(lack.needs or "", lack)
    return lack.why


def _result_fields(view: CellView, stream: Stream) -> list[str]:
    plotted = [field for panel in panels_of(view.campaign, stream) for field in panel.y]
    return list(dict.fromkeys(plotted)) or [field.name for field in stream.fields if field.kind == "float"][:1]


def _has_results(view: CellView, stream: Stream) -> bool:
    main = _result_fields(view, stream)[:1]
    return bool(view.glimpse(stream, main).known.keys() & main)


def _lack(view: CellView, stream: Stream, nothing: Shortfall, quick: bool) -> Shortfall | None:
    name, results = stream.name, _result_fields(view, stream)
    summary = view.glimpse(stream, results[:1]) if quick else view.summary(stream)
    unknown = [field for field in results if field not in summary.known]
    if name == "state" and summary.rows:
        return Shortfall(name, _NO_SOC, whole=False) if "soc" in unknown else None
    if not summary.rows or (results and unknown == results):
        own = [each.message for each in view.events(name) if each.level != "info"]
        return Shortfall(name, " ".join(own[:2])) if own else nothing
    if unknown:
        return Shortfall(name, f"There are no values of `{'`, `'.join(unknown)}`.", whole=False)
    share = summary.known["heat_W"] / summary.rows if name == "heat" else 1.0
    if share < _ENOUGH_SHARE:
        why = f"Only {share:.0%} of its rows have a value. The others lack a reading, a neighbour or a thermal model."
        return Shortfall(name, why, whole=False)
    return None


def _for_want_of(name: str, needed: str) -> Shortfall:
    return Shortfall(name, f"It needs the {stream_words(needed)}, which is missing.", needs=needed)
