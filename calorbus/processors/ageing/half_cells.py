"""Active masses, slippage and degradation modes, from the electrodes' own curves."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import PositiveFloat

from calorbus import api
from calorbus.api import Field, FilePath, Panel, Rows, Unavailable
from calorbus.physics.electrode_balance import Located, change, locate_by_entropy, locate_by_ocv
from calorbus.physics.fingerprint import HalfCell
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.ageing.electrode_tables import DUDT, OCV, emptied_at_mAh_per_g, read_electrode
from calorbus.processors.ageing.per_cycle import Cycle, PerCycle
from calorbus.processors.ageing.protocols import GAP
from calorbus.processors.ocv.in_force import CHECK_UP, GITT, OCV_CURVE

ENTROPY = "entropy"
_PROFILE, _PULSES = "entropy_profile.dudt_mV_per_K", "gitt.ocv_V"
_LEAST_PROFILE_POINTS, _LEAST_OCV_POINTS, _MOST_OCV_POINTS = 20, 8, 100
_WORST_MISFIT, _WORST_MISFIT_V = 0.5, 0.03
"""As a share of the profile's own spread; and for the OCV, several times what good tables are off."""
_WORST_MASS_STD = 0.25
_WORSE = 1.5
_SLIPPAGE = np.array([0, 0, -1, 1])


def _panel(title: str, names: list[str], std: str) -> Panel:
    return Panel(title, names, x="cycle", curves_by=["located_by", "protocol"], std=std, style="points", page="Ageing")


class HalfCells(PerCycle):
    """The full cell's curve fitted as the positive minus the negative electrode's (Huang 2024 fig. 5).

    If both tables have `ocv_V`, the curve is the OCV of each check-up: a GITT, or a cycle at C/8 or slower. Until the
    first of these, or else, it is each cycle's entropy profile. Each electrode has Q = q·m + δ, where Q is 0 at the
    end of charge and negative below it.
    """

    name = "half_cells"
    version = 2
    cell_keys = ("capacity_Ah", "active_mass_g")
    automatic = False
    curves_by: ClassVar = {_PULSES: ["cycle"], OCV_CURVE: ["cycle", "origin"], _PROFILE: ["cycle", "method"]}
    follows = tuple(curves_by)
    fields = (
        Field("cycle", kind="int"),
        Field("protocol", kind="text", key=True),
        Field("located_by", "GITT, check-up (a slow cycle's OCV) or entropy", kind="text", key=True),
        Field("positive_mass_g", "m of the positive electrode"),
        Field("positive_mass_std_g"),
        Field("negative_mass_g", "m of the negative electrode"),
        Field("negative_mass_std_g"),
        Field("positive_offset_mAh", "δ of the positive electrode"),
        Field("negative_offset_mAh", "δ of the negative electrode"),
        Field("slippage_mAh", "Growth of negative minus positive δ since the first fit of this kind"),
        Field("slippage_std_mAh"),
        Field("slippage_mAh_per_g", "Per gram of the cell's active_mass_g"),
        Field("lli_percent", "Loss of lithium inventory since the first check-up of this kind"),
        Field("lli_std_percent"),
        Field("lam_positive_percent", "Loss of the positive electrode's active material since then"),
        Field("lam_positive_std_percent"),
        Field("lam_negative_percent", "Loss of the negative electrode's active material since then"),
        Field("lam_negative_std_percent"),
        Field("misfit_mV_per_K", "Root mean square, in a fit of the entropy"),
        Field("misfit_V", "Root mean square, in a fit of the OCV"),
    )
    panels = (
        _panel("Loss of lithium inventory", ["lli_percent"], "lli_std_percent"),
        _panel("Loss of positive active material", ["lam_positive_percent"], "lam_positive_std_percent"),
        _panel("Loss of negative active material", ["lam_negative_percent"], "lam_negative_std_percent"),
        _panel("Slippage", ["slippage_mAh"], "slippage_std_mAh"),
        _panel("Active masses", ["positive_mass_g", "negative_mass_g"], "positive_mass_std_g"),
    )

    class Settings(api.Settings):
        """The two electrodes' tables, and the profile that they are fitted to."""

        positive: FilePath
        """A table with `capacity_mAh_per_g`, which grows as the full cell charges, and `ocv_V` or `dudt_mV_per_K`."""
        negative: FilePath
        """The same for the negative electrode. Both curves are against the metal."""
        method: Literal["fit", "pair", "charge", "discharge"] = "pair"
        """Which entropy profile is fitted."""
        positive_theoretical_mAh_per_g: PositiveFloat | None = None
        """For `lli_percent`: where the positive electrode has no lithium left. By default the end of its table, or
        275 if that is over 175, as for NMC, NCA and LCO."""

    def choose_inputs(self, available: Callable[[str], bool]) -> None:
        if not self.cell.capacity_Ah:
            raise Unavailable("It needs the cell's capacity_Ah.")
        self.capacity_Ah = self.cell.capacity_Ah
        positive, negative = read_electrode(self.settings.positive), read_electrode(self.settings.negative)
        self.tables = {name: (positive[name], negative[name]) for name in positive if name in negative}
        if not self.tables:
            raise Unavailable(f"It needs {OCV} in both tables, or {DUDT} in both.")
        if OCV not in self.tables and not available(_PROFILE):
            raise Unavailable.without("entropy_profile")

    def start(self) -> None:
        super().start()
        self.first: dict[str, list[Any]] = {}
        """The first fit of each kind."""
        self.latest: Floats | None = None
        self.latest_misfit = 0.0
        """Of the last fit of the entropy, from which the next one starts."""

    def take(self, field: str, curve: Rows, cycle: Cycle, time_ns: int) -> Rows | None:
        if field == _PROFILE:
            return self._by_entropy(curve, cycle, time_ns)
        if OCV not in self.tables or cycle["protocol"] == GAP:
            return None
        if field == _PULSES:  # half of what a point moved in its rest's second half may be left
            std_V = np.nan_to_num(curve["ocv_std_V"]) / 2
            return self._by_ocv(GITT, Rows(curve.time_ns, curve.columns, ocv_std_V=std_V), cycle, time_ns)
        if curve["check_up"][0]:
            return self._by_ocv(CHECK_UP, curve[np.isfinite(curve["correction_V"])], cycle, time_ns)
        return None

    def _by_ocv(self, kind: str, points: Rows, cycle: Cycle, time_ns: int) -> Rows | None:
        if len(points) < _LEAST_OCV_POINTS:
            return None
        charge_mAh = charge_from_full_mAh(points, self.capacity_Ah)
        kept = slice(None, None, len(points) // _MOST_OCV_POINTS + 1)
        ocv_V, std_V, side = (points[name][kept] for name in ("ocv_V", "ocv_std_V", "direction"))
        found = locate_by_ocv(charge_mAh[kept], ocv_V, std_V, side, *self.tables[OCV])
        row = Rows(time_ns, cycle=cycle["cycle"], protocol=cycle["protocol"], located_by=kind, misfit_V=found.misfit)
        if not found.misfit <= _WORST_MISFIT_V:
            self._warn("the two tables cannot reproduce the OCV. Check their directions", cycle, time_ns)
            return row
        return self._with_results(row, found, kind, "the check-up covers too few of its features", cycle)

    def _by_entropy(self, curve: Rows, cycle: Cycle, time_ns: int) -> Rows | None:
        has_better = GITT in self.first or CHECK_UP in self.first
        wanted = curve["method"][0] == self.settings.method and cycle["comparable"]
        if DUDT not in self.tables or has_better or not wanted or len(curve) < _LEAST_PROFILE_POINTS:
            return None
        profile = (1000 * (curve["soc"] - 1) * self.capacity_Ah, curve[DUDT], curve["dudt_std_mV_per_K"])
        found = locate_by_entropy(*profile, *self.tables[DUDT], self.latest)
        if self.latest is not None and found.misfit > _WORSE * self.latest_misfit:
            found = min(found, locate_by_entropy(*profile, *self.tables[DUDT], None), key=lambda each: each.misfit)
        fits = found.misfit <= _WORST_MISFIT * np.std(curve[DUDT])
        if OCV in self.tables and not (fits and _is_placed(found).all()):
            return None  # no fault: a check-up will place them
        which = {"cycle": cycle["cycle"], "protocol": cycle["protocol"], "located_by": ENTROPY}
        row = Rows(time_ns, which, misfit_mV_per_K=found.misfit)
        if not fits:
            self._warn("the two tables cannot reproduce the profile. Check their signs and directions", cycle, time_ns)
            return row
        self.latest, self.latest_misfit = found.values, found.misfit
        why = f"the entropy profile is too uncertain for its features. Add {OCV} to both tables, and run a check-up"
        return self._with_results(row, found, cycle["protocol"], why, cycle)

    def _with_results(self, row: Rows, found: Located, series: str, why_not: str, cycle: Cycle) -> Rows:
        """The row with each electrode that could be placed and, if both could, the changes since the series began."""
        results, is_placed = {}, _is_placed(found)
        for index, side in enumerate(("positive", "negative")):
            if is_placed[index]:
                results[f"{side}_mass_g"], results[f"{side}_offset_mAh"] = found.values[index::2]
                results[f"{side}_mass_std_g"] = found.std[index]
            else:
                self._warn(f"the {side} electrode cannot be placed, since {why_not}", cycle, int(row.time_ns[0]))
        if is_placed.all():
            is_first = series not in self.first
            first = Located(*self.first.setdefault(series, list(found)))
            results["slippage_mAh"], results["slippage_std_mAh"] = change(found, first, _SLIPPAGE, relative=False)
            results["slippage_mAh_per_g"] = results["slippage_mAh"] / (self.cell.active_mass_g or np.nan)
            for mode, weights in self._modes(self.tables[OCV][0]).items() if series in (GITT, CHECK_UP) else ():
                growth, std = (0.0, 0.0) if is_first else change(found, first, weights, relative=True)
                results[f"{mode}_percent"], results[f"{mode}_std_percent"] = 0 - 100 * growth, 100 * std
        return Rows(row.time_ns, row.columns | results)

    def _modes(self, positive: HalfCell) -> dict[str, Floats]:
        """What each mode is a loss of, as weights of the four values. The lithium is that in both electrodes."""
        emptied = self.settings.positive_theoretical_mAh_per_g or emptied_at_mAh_per_g(positive)
        return {"lli": np.array([emptied, 0, 1, -1]), "lam_positive": np.eye(4)[0], "lam_negative": np.eye(4)[1]}

    def _warn(self, why: str, cycle: Cycle, time_ns: int) -> None:
        message = f"Cycle {cycle['cycle']:.0f} gives no slippage: {why}."
        self.event("warning", message, time_ns=time_ns, code="no_slippage", once="no slippage")


def charge_from_full_mAh(points: Rows, capacity_Ah: float) -> Floats:
    """The counted charge of a check-up's points, from its last full charge or, without one, from its top."""
    full_Ah = points["charge_Ah"][-1] + (1 - points["soc"][-1]) * capacity_Ah
    return 1000 * (points["charge_Ah"] - np.nan_to_num(full_Ah, nan=points["charge_Ah"].max()))


def _is_placed(found: Located) -> np.ndarray:
    return found.std[:2] < _WORST_MASS_STD * found.values[:2]
