"""A cell's verdict: what was found, how far to trust it, and what would improve it.

for cell, verdict in verdicts(campaign).items():
    print(cell, *verdict.sentences, *(f"{label}: {value}" for label, value in verdict.headlines), sep="\\n")
"""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calorbus.api import Rows
from calorbus.processors.ageing.fingerprint import CHECK_UP, WHOLE_PROFILE
from calorbus.processors.ageing.protocols import NOT_WHOLE, commonest
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.monitoring.health import span_text
from calorbus.runtime.monitoring.recent_warnings import COUNTS_FOR_S
from calorbus.views.parts import Figure, plus_minus, signed, utc_text
from calorbus.views.reading.cell_view import CellView, Snapshot, cells_of
from calorbus.views.reading.digests import where
from calorbus.views.reading.experiment import ETIS, POTENTIOMETRIC, experiments
from calorbus.views.reading.profiles import best_profile
from calorbus.views.wording.experiments import dudt_range, outcome_of
from calorbus.views.wording.labels import listed
from calorbus.views.wording.missing_results import main_causes, plan_of
from calorbus.views.wording.sensors import sensor_changes

FEWEST_TREND_CYCLES = 3
_TREND_ROWS = 4000
_GRADES = {
    "good": "The entropy profile is good.",
    "rough": (
        "The entropy profile is rough. Its values hold within their uncertainty, but its peaks and steps may be "
        "flatter than the cell's: a fast cycle shrinks them."
    ),
    "none": "The entropy profile cannot be trusted.",
}
_SCALES = {
    "losses": (
        "The heat is calibrated against the electrical loss, so its scale rests on the voltage being measured at the "
        "cell's terminals."
    ),
    "given R": "If R was calibrated on this rig, the scale still rests on a voltage measured at the cell's terminals.",
}
Quality = dict[str, Any]


@dataclass(frozen=True)
class Verdict:
    """Plain sentences about one cell, and its headline values. Backticks set the name of a setting apart."""

    found: list[str]
    trust: list[str]
    improve: list[str]
    grade: str | None
    """`good`, `rough` or `none`, from the `quality` stream; None if that has no row for the experiment."""
    headlines: list[tuple[str, str]]
    """Labels, which are the same for every cell, and values with their units."""

    @property
    def sentences(self) -> list[str]:
        """All the sentences, in reading order."""
        return [*self.found, *self.trust, *self.improve]

    def __str__(self) -> str:
        paragraphs = [textwrap.fill(" ".join(each), 98) for each in (self.found, self.trust, self.improve) if each]
        width = max((len(label) for label, _ in self.headlines), default=0)
        return "\n".join([*paragraphs, *(f"  {label:<{width}}  {value}" for label, value in self.headlines)])

    def _repr_pretty_(self, printer: Any, _is_cycle: bool) -> None:
        """What IPython and notebooks show."""
        printer.text(str(self))


def verdicts(campaign: Campaign) -> dict[str, Verdict]:
    """Each cell's verdict, from what the campaign has stored so far."""
    with Snapshot(campaign.data_dir) as snapshot:
        cells = cells_of(campaign, snapshot.streams)
        return {cell: verdict_of(CellView(campaign, snapshot, cell)) for cell in cells}


def verdict_of(view: CellView) -> Verdict:
    """One cell's verdict. It reads the rows for each cycle, and little else."""
    if not view.measured():
        return Verdict(["No readings of this cell are stored yet."], [], [], None, [])
    profile, ordinary, others = best_profile(view), ordinary_cycles(view.rows("cycles")), experiments(view)
    quality = _quality_of(view, profile) if len(profile) or not others else {}
    outcomes = [outcome_of(view, experiment) for experiment in others]
    found = [sentence for outcome in outcomes for sentence in outcome.found]
    trust = [sentence for outcome in outcomes for sentence in outcome.trust]
    if len(ordinary) >= FEWEST_TREND_CYCLES or not others:
        found += [*_ageing_found(ordinary), *(change.sentence for change in sensor_changes(view))]
    if len(profile):
        found += [*_entropy_found(profile, quality), *_drift_found(view, ordinary)]
        trust += [*_trust(profile, quality), *_later_doubt(view, profile, ordinary)]
    elif not others:
        cause = main_causes(view, plan_of(view)).get("entropy_profile") or quality.get("limit")
        found += ["There is no entropy profile from cycling.", *([cause] if cause else [])]
    found += [*_modes_found(view), *_other_methods(view, told=others)]
    if any(warning.code in COUNTS_FOR_S for warning in view.warnings()):
        trust.append("There are warnings about this cell's data. Read them before you use these values.")
    improve = [quality["advice"]] if quality.get("advice") else []
    headlines = [*_extent(view, is_cycled=not others), *(each for outcome in outcomes for each in outcome.headlines)]
    headlines += [*_ageing_headlines(view, ordinary), *_thermal_headlines(view, quality)]
    return Verdict(found, trust, improve, quality.get("grade"), headlines)


def ordinary_cycles(cycles: Rows) -> Rows:
    """The rows of `cycles` that have its commonest protocol: whole cycles, without the check-ups."""
    protocol = commonest(cycles["protocol"]) if len(cycles) else None
    return where(cycles, protocol=protocol) if protocol else cycles[:0]


def like_cycles(cycles: Rows) -> Rows:
    """The rows of `cycles` whose means can be compared with one another. Older results do not say: then all."""
    return where(cycles, comparable=1) if "comparable" in cycles else cycles


def whole_cycles(cycles: Rows) -> int:
    """How many of the rows of `cycles` are whole cycles."""
    return int(np.isin(cycles["protocol"], NOT_WHOLE, invert=True).sum()) if len(cycles) else 0


def thousand_slopes(trend: Rows) -> str:
    """The change in 1000 cycles with its standard error, from one quantity's rows of `trends`."""
    slope, std = (1000 * float(trend[name][-1]) for name in ("slope_per_cycle", "slope_std_per_cycle"))
    is_exact = trend["scatter"][-1] <= 1e-7 * abs(trend["intercept"][-1])  # as simulated cells are
    return plus_minus(round(slope, 9), 0) if is_exact else plus_minus(slope, std)


def with_grades(figure: Figure, view: CellView) -> Figure:
    """A figure of entropy profiles says itself how far to trust them, since the verdict is about one only."""
    quality, notes = view.rows("quality"), [figure.note]
    drawn = {curve.cycle for curve in figure.curves}
    for grade, words in (("rough", "is rough"), ("none", "cannot be trusted")):
        graded = where(quality, grade=grade)["cycle"].tolist() if len(quality) else []
        numbers = [f"{number:g}" for number in graded if number in drawn]
        if len(numbers) == len(drawn) > 1:
            notes.append(f"Each profile {words}.")
        elif numbers:
            notes.append(f"The profile {words} in cycle{'s' * (len(numbers) > 1)} {listed(numbers)}.")
    return replace(figure, note=" ".join(notes).strip(), others=[with_grades(each, view) for each in figure.others])


def _quality_of(view: CellView, profile: Rows) -> Quality:
    """The row for the profile's cycle or, without a profile, the newest; empty if there is none."""
    rows = view.rows("quality")
    if len(profile):
        rows = where(rows, cycle=profile["cycle"][0])
    return {name: column[-1] for name, column in rows.columns.items()} if len(rows) else {}


def _capacity_text(capacity_Ah: float) -> str:
    return f"{capacity_Ah:#.4g} Ah" if capacity_Ah >= 0.1 else f"{1000 * capacity_Ah:#.4g} mAh"


def _ageing_found(ordinary: Rows) -> Iterator[str]:
    if not len(ordinary):
        return
    last = ordinary["cycle"][-1]
    gave = f"The cell gave {_capacity_text(ordinary['discharge_Ah'][-1])} in cycle {last}"
    if len(ordinary) < FEWEST_TREND_CYCLES:
        yield f"{gave}. A trend needs three whole cycles of one protocol."
        return
    if math.isfinite(ordinary["soh"][-1]):
        first = ordinary["cycle"][np.isfinite(ordinary["soh"])][0]
        yield f"{gave}, which is {100 * ordinary['soh'][-1]:.1f} % of its capacity in cycle {first}."
    else:
        yield f"{gave}. Its state of health is unknown, since its discharges stop at a fixed charge."
    like = like_cycles(ordinary)
    first_mV, last_mV = 1000 * like["delta_voltage_V"][[0, -1]] if len(like) > 1 else (np.nan, np.nan)
    if math.isfinite(first_mV + last_mV):
        same = round(first_mV) == round(last_mV)
        change = f"stayed at {last_mV:.0f} mV" if same else f"went from {first_mV:.0f} to {last_mV:.0f} mV"
        yield f"ΔV, which grows with resistance, {change}."


def _entropy_found(profile: Rows, quality: Quality) -> list[str]:
    if quality.get("grade") == "none":
        return [f"Cycle {profile['cycle'][0]} gave no usable entropy profile."]
    return [f"In cycle {profile['cycle'][0]}, dU/dT lies {dudt_range(profile)}."]


def _drift_found(view: CellView, ordinary: Rows) -> Iterator[str]:
    """The entropy's change at equal OCV: in the check-ups once they recur, or else in the ordinary cycles."""
    rows = where(view.newest("fingerprint", _TREND_ROWS), region=WHOLE_PROFILE, preferred=1)
    if len(ordinary) < FEWEST_TREND_CYCLES or "drift_at_ocv_J_per_mol_K" not in rows or not len(rows):
        return
    protocol = CHECK_UP if rows["protocol"][-1] == CHECK_UP else ordinary["protocol"][0]
    rows = where(rows, protocol=protocol)
    rows = rows[np.isfinite(rows["drift_at_ocv_J_per_mol_K"] + rows["drift_at_ocv_std_J_per_mol_K"])]
    if len(rows) and rows["points"][-1] > 1:
        drift, std = rows["drift_at_ocv_J_per_mol_K"][-1], rows["drift_at_ocv_std_J_per_mol_K"][-1]
        change = "has changed by" if abs(drift) > 2 * std else "shows no clear change:"
        size = signed(plus_minus(drift, std, "J/mol/K"))
        yield f"At equal OCV, the mean entropy {change} {size} up to cycle {rows['cycle'][-1]}."


def _modes_found(view: CellView) -> Iterator[str]:
    rows = view.rows("half_cells")
    rows = rows[rows["lli_std_percent"] > 0] if "lli_std_percent" in rows else Rows()  # the first check-up has none
    if len(rows):
        lithium, positive, negative = (
            signed(plus_minus(rows[f"{mode}_percent"][-1], rows[f"{mode}_std_percent"][-1], "%"))
            for mode in ("lli", "lam_positive", "lam_negative")
        )
        yield (
            f"From its first check-up to cycle {rows['cycle'][-1]}, it has lost {lithium} of its lithium, {positive} "
            f"of its positive and {negative} of its negative active material."
        )


def _other_methods(view: CellView, told: list[str]) -> Iterator[str]:
    for stream, method in ((ETIS, "ETIS"), (POTENTIOMETRIC, "Steps of temperature at rest")):
        if stream not in told and "dudt_mV_per_K" in view.glimpse(stream, ["dudt_mV_per_K"]).known:
            yield f"{method} gave values of dU/dT."


def _trust(profile: Rows, quality: Quality) -> Iterator[str]:
    if not quality:
        band = np.nanmedian(profile["dudt_std_mV_per_K"])
        yield f"This profile has no quality grade. Its stated standard uncertainty is about {band:.2g} mV/K."
        yield "The true error can be larger: the assumptions say what that leaves out."
        return
    yield _GRADES.get(quality["grade"], "")
    band, balance, agreement = (quality[name] for name in ("band_mV_per_K", "energy_balance", "agreement_mV_per_K"))
    if math.isfinite(band) and quality["grade"] != "none":
        yield f"Its typical standard uncertainty is {band:.2g} mV/K."
    checks, scale_from = [], quality.get("scale_from", "")
    if math.isfinite(balance) and scale_from in ("calorimeter", "given R"):
        checks.append(f"the heat is {100 * balance:.0f} % of the electrical loss (it should be 100 %)")
    if math.isfinite(agreement):
        checks.append(f"two methods differ by {agreement:.2g} mV/K")
    if checks:
        yield f"As a check, {', and '.join(checks)}."
    if scale_from in _SCALES:
        yield _SCALES[scale_from]
    if quality["limit"]:
        limit = quality["limit"]
        yield f"The main limit: {limit[0].lower() + limit[1:] if limit[1:2].islower() else limit}"


def _later_doubt(view: CellView, profile: Rows, ordinary: Rows) -> Iterator[str]:
    """An older good profile must not hide that the measurement has since failed."""
    if not len(ordinary) or ordinary["cycle"][-1] <= profile["cycle"][0]:
        return
    newest = where(view.rows("quality"), cycle=ordinary["cycle"][-1])
    if len(newest) and newest["grade"][-1] == "none":
        yield f"The newer cycle {newest['cycle'][-1]} gave no usable profile. {newest['limit'][-1]}".strip()


def _extent(view: CellView, *, is_cycled: bool) -> Iterator[tuple[str, str]]:
    first_ns, last_ns = view.first_ns() or 0, view.last_ns() or 0
    if view.is_dated():
        yield "Last reading (UTC)", utc_text(last_ns)[:-3]
    yield "Duration", span_text((last_ns - first_ns) / 1e9)
    state = view.newest("state")
    if len(state) and is_cycled:
        whole, begun = whole_cycles(view.rows("cycles")), state["cycle"][-1]
        yield "Whole cycles", str(whole) if whole == begun else f"{whole} ({begun} begun)"


def _ageing_headlines(view: CellView, ordinary: Rows) -> Iterator[tuple[str, str]]:
    if not len(ordinary):
        return
    yield "Discharge capacity", _capacity_text(ordinary["discharge_Ah"][-1])
    if len(ordinary) > 1 and math.isnan(ordinary["soh"][-1]):
        yield "State of health", "unknown"
        return
    if len(ordinary) > 1:
        yield "State of health", f"{100 * ordinary['soh'][-1]:.1f} % in cycle {ordinary['cycle'][-1]}"
    fade = where(view.newest("trends", _TREND_ROWS), protocol=ordinary["protocol"][0], quantity="discharge_Ah")
    if len(fade):
        yield "Mean change per cycle", signed(f"{thousand_slopes(fade)} mAh")


def _thermal_headlines(view: CellView, quality: Quality) -> Iterator[tuple[str, str]]:
    model = view.newest("thermal_model")
    if len(model) and math.isfinite(model["heat_capacity_J_per_K"][0] + model["resistance_K_per_W"][0]):
        capacity = plus_minus(model["heat_capacity_J_per_K"][0], model["heat_capacity_std_J_per_K"][0], "J/K")
        yield "Heat capacity", capacity
        resistance = plus_minus(model["resistance_K_per_W"][0], model["resistance_std_K_per_W"][0], "K/W")
        yield "Thermal resistance", resistance
    if math.isfinite(quality.get("energy_balance", math.nan)):
        by_calibration = ", by calibration" * (quality.get("scale_from") == "losses")
        yield "Heat over electrical loss", f"{100 * quality['energy_balance']:.0f} %{by_calibration}"
