"""The page that a cell opens on: its verdict, warnings and headline values, and the few plots that matter most."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from calorbus.runtime.events import PROCESSOR_STUCK, SYSTEM
from calorbus.views.drawing.curves import holes_in_grid
from calorbus.views.drawing.thinning import broken
from calorbus.views.drawing.timeline import timeline
from calorbus.views.parts import Curve, Facts, Figure, Findings, Paragraph, Part, Verbatim, utc_text
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.digests import where
from calorbus.views.reading.event_summary import EventSummary, has_ended
from calorbus.views.reading.experiment import ETIS, GITT, POTENTIOMETRIC, experiments, relevant_warnings
from calorbus.views.reading.profiles import METHODS, best_profile
from calorbus.views.reading.sweeps import Sweeps
from calorbus.views.reading.trends import trends_of
from calorbus.views.sections.etis import sweep_figures
from calorbus.views.sections.events import notes_table
from calorbus.views.wording.labels import listed, stream_label, stream_words
from calorbus.views.wording.missing_results import main_causes, outdated, plan_of
from calorbus.views.wording.verdict import FEWEST_TREND_CYCLES, Verdict, like_cycles, ordinary_cycles, verdict_of

PAGE = "Summary"
PAGES = (PAGE,)
_MOST_WARNINGS, _UNFOLDED_WARNINGS = 6, 2
_MOST_NOTES, _LONGEST_NOTE_CHARS = 3, 200
_TREND_ROWS, _MOST_GITT_CYCLES = 4000, 3
_TRENDS = (("Capacity fade", "discharge_Ah", "Discharge capacity (Ah)"), ("Growth of ΔV", "delta_voltage_V", "ΔV (V)"))
ALARM_TITLE = "Alarm '"
"""How the title of a raised alarm begins."""


def parts(view: CellView) -> Iterator[Part]:
    """The summary, with the results of the cell's experiment first. Its cost hardly grows with the cycles."""
    verdict = verdict_of(view)
    yield from words(view, verdict)
    if not view.measured():
        return
    for experiment in experiments(view):
        yield from {ETIS: _etis, POTENTIOMETRIC: _potentiometric, GITT: _gitt}[experiment](view)
    yield from _trends(view)
    yield from _best_profile(view, verdict.grade)
    yield from timeline(view, PAGE)
    notes = view.notes()
    if notes:
        newest = [note._replace(message=_shortened(note.message)) for note in notes[:_MOST_NOTES]]
        more = "" if newest == notes else "The Events tab has every note in full."
        yield replace(notes_table(newest), page=PAGE, note=more)


def words(view: CellView, verdict: Verdict) -> Iterator[Part]:
    """All that stands above the plots."""
    about = about_cell(view)
    if about:
        yield Paragraph(Verbatim(about), page=PAGE)
    if not view.measured():
        yield Paragraph("No readings of this cell are stored yet.", page=PAGE, level="warning")
        return
    headed = {"What was found": verdict.found, "How far to trust it": verdict.trust, "What would help": verdict.improve}
    paragraphs = [(heading, " ".join(sentences)) for heading, sentences in headed.items() if sentences]
    yield Findings("Verdict", paragraphs, page=PAGE, grade=verdict.grade)
    for place, warning in enumerate(_warnings(view)):
        yield replace(warning, folded=place >= _UNFOLDED_WARNINGS and bool(warning.title))
    yield Facts(verdict.headlines, page=PAGE)


def about_cell(view: CellView) -> str:
    """The cell's group and free facts, on one line."""
    facts = [f"{key}: {str(value).lower() if isinstance(value, bool) else value}" for key, value in view.meta.items()]
    return " · ".join([f"Group {view.group}", *facts] if view.group else facts)


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_NOTE_CHARS else f"{text[:_LONGEST_NOTE_CHARS]}…"


def _etis(view: CellView) -> Iterator[Figure]:
    figures = list(sweep_figures(view.digest(ETIS, Sweeps).sweeps()))
    for figure in [*figures[1:3], *figures[:1]]:
        yield replace(figure, page=PAGE)


def _potentiometric(view: CellView) -> Iterator[Figure]:
    rows = view.rows(POTENTIOMETRIC)
    x, label = ("soc", "State of charge") if np.isfinite(rows["soc"]).all() else ("ocv_V", "OCV (V)")
    curve = Curve(rows[x], rows["dudt_mV_per_K"], std=rows["dudt_std_mV_per_K"], style="points")
    yield Figure("Potentiometric dU/dT", [curve], label, "dU/dT (mV/K)", page=PAGE)


def _gitt(view: CellView) -> Iterator[Figure]:
    rows = view.rows(GITT)
    rows = rows[np.isin(rows["cycle"], np.unique(rows["cycle"])[-_MOST_GITT_CYCLES:])]
    x, label = ("soc", "State of charge") if np.isfinite(rows["soc"]).all() else ("charge_Ah", "Net charge (Ah)")
    curves = []
    for cycle, kind in dict.fromkeys(zip(rows["cycle"], rows["step_kind"], strict=True)):
        half = where(rows, cycle=cycle, step_kind=kind)
        curves.append(Curve(half[x], half["ocv_V"], kind, style="lines+points", variant=f"Cycle {cycle}"))
    yield Figure("OCV by GITT", curves, label, "OCV (V)", page=PAGE, note="The voltage at the end of each rest.")


def _best_profile(view: CellView, grade: str | None) -> Iterator[Figure]:
    rows = best_profile(view)
    if not len(rows):
        return
    x, y, std = broken(rows["soc"], rows["dudt_mV_per_K"], rows["dudt_std_mV_per_K"], holes_in_grid(rows["soc"]))
    rate = f" at {rows['c_rate'][0]:.2g}C" if np.isfinite(rows["c_rate"][0]) else ""
    note = f"Cycle {rows['cycle'][0]}{rate}, from {METHODS.get(rows['method'][0], rows['method'][0])}."
    if "cycles_used" in rows and rows["cycles_used"][0] > 1:
        note += f" {rows['cycles_used'][0]} cycles were fitted together."
    note += " It cannot be trusted: see the verdict." * (grade == "none")
    curves = [Curve(x, y, std=std)]
    yield Figure("Best entropy profile", curves, "State of charge", "dU/dT (mV/K)", page=PAGE, note=note)


def _trends(view: CellView) -> Iterator[Figure]:
    ordinary = ordinary_cycles(view.rows("cycles"))
    if len(ordinary) < FEWEST_TREND_CYCLES:
        return
    rows = like_cycles(ordinary) if len(like_cycles(ordinary)) >= FEWEST_TREND_CYCLES else ordinary
    protocol, trends = ordinary["protocol"][0], trends_of(view, _TREND_ROWS)
    for title, field, label in _TRENDS:
        if np.isfinite(rows[field]).any():
            trend = trends.get((protocol, field))
            curve = Curve(rows["cycle"], rows[field], style="points", trend=trend.ends(rows["cycle"]) if trend else ())
            yield Figure(title, [curve], "Cycle", label, page=PAGE, note=f"The ordinary cycles: {protocol}.")


def _warnings(view: CellView) -> Iterator[Paragraph]:
    for alarm in view.raised_alarms():
        title = f"{ALARM_TITLE}{alarm.source}', raised since {utc_text(alarm.time_ns)[:-3]} UTC"
        yield Paragraph(f"When it was raised: {alarm.message}", page=PAGE, title=title, level="error")
    plan = plan_of(view)
    if names := outdated(view, plan):
        text = (
            f"These results were computed with other settings or code than the campaign now has: "
            f"{listed(list(map(stream_words, names)))}. They are shown as they were stored. "
            "`calorbus run` computes again those that are still on."
        )
        yield Paragraph(text, page=PAGE, title="Out of date", level="warning")
    causes: dict[str, list[str]] = {}
    for name, cause in main_causes(view, plan).items():
        causes.setdefault(cause, []).append(stream_words(name))
    for cause, labels in causes.items():
        yield Paragraph(cause, page=PAGE, title=f"Not computed ({', '.join(labels)})", level="warning")
    yield from _event_warnings(view, told=list(causes))


def _event_warnings(view: CellView, told: list[str]) -> Iterator[Paragraph]:
    """The newest warnings and errors, but for those that would repeat a raised alarm or what was `told`."""
    alarms = view.raised_alarms()
    events = [e for e in relevant_warnings(view) if not any(map(e.repeats, told)) and not any(map(e.tells_of, alarms))]
    yield from (_warning(event, has_ended(event, view.events())) for event in events[:_MOST_WARNINGS])
    if events[_MOST_WARNINGS:]:
        yield Paragraph("There are earlier warnings under Events.", page=PAGE, level="warning")
    errors = Counter[str]()
    for event in (each for each in view.events() if each.level == "error" and each.cell == SYSTEM):
        errors[_party(event)] += event.times
    if errors:
        counts = ", ".join(f"{count:,} in {party}" for party, count in errors.most_common())
        yield Paragraph(f"Errors during this campaign: {counts}. See Events.", page=PAGE)


def _party(error: EventSummary) -> str:
    """Whose fault an event of calorbus's own reports."""
    kind, _, name = error.source.partition("-")
    if error.code.startswith(PROCESSOR_STUCK):
        return f"the processor '{error.code.rpartition('/')[2]}'"
    if kind == "sink":
        return f"the sink '{name}'"
    return "processes that stopped" if error.code in ("node_restarted", "node_given_up") else "calorbus itself"


def _warning(event: EventSummary, is_over: bool) -> Paragraph:
    title = f"{event.level.capitalize()} ({stream_label(event.source)}), {utc_text(event.time_ns)[:-3]} UTC"
    return Paragraph(event.text + " This has since ended." * is_over, page=PAGE, title=title, level=event.level)
