"""For each cycle: how far its heat and entropy profile can be trusted."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from calorbus import api
from calorbus.api import Field, Panel, Rows, Unavailable
from calorbus.physics.agreement import agreement
from calorbus.processors.heat import heat_scale
from calorbus.processors.heat.calorimeter import CycleLoop, imbalance
from calorbus.processors.heat.grading import Evidence, judge
from calorbus.processors.heat.heat import calorimeter_fields, is_heat_measured
from calorbus.processors.heat.self_calibration import SELF_CALIBRATED
from calorbus.processors.streaming.accumulators import runs

_MODEL, _PROFILE = "thermal_model.energy_balance", "entropy_profile.dudt_mV_per_K"
_IMBALANCE = "calorimeter_balance"
_PATIENCE_CYCLES = 3
"""A cycle's profile may need the next cycle's charge, and on a noisy rig two cycles more."""
_LOWEST_SOC, _HIGHEST_SOC = 0.095, 0.905


class Quality(api.Processor):
    """A grade for each cycle, with its main limit and the one change that would help most.

    A cycle's row appears once the cycle is over and its entropy profile is known, or is known not to come.
    """

    name = "quality"
    version = 2
    cell_keys = ("capacity_Ah", "thermal", "mass_g", "lead_resistance_ohm")
    per_sample = False
    inputs = ("state.cycle", "state.soc", "state.charge_Ah")
    fields = (
        Field("cycle", kind="int"),
        Field("grade", "good, rough or none", kind="text"),
        Field("energy_balance", "Heat divided by electrical losses; it should be 1"),
        Field("scale_from", "calorimeter, given R, or losses: then the balance cannot check the scale", kind="text"),
        Field("residual_K", "RMS residual of the thermal fit"),
        Field("agreement_mV_per_K", "RMS difference between the `fit` and `pair` profiles"),
        Field("band_mV_per_K", "The best profile's median standard uncertainty"),
        Field("limit", "What limits the result most", kind="text"),
        Field("limit_code", "The same, for programs", kind="text"),
        Field("advice", "The one change that would help most", kind="text"),
    )
    panels = (
        Panel("Energy balance", ["energy_balance"], x="cycle", page="Ageing"),
        Panel("Uncertainty of dU/dT", ["band_mV_per_K", "agreement_mV_per_K"], x="cycle", page="Ageing"),
    )

    def choose_inputs(self, available: Callable[[str], bool]) -> None:
        if not available("heat.heat_W"):
            raise Unavailable.without("heat")
        self.has_profiles = available(_PROFILE)
        self.measured = calorimeter_fields(available) if is_heat_measured(self.cell.thermal, available) else []
        self.follows, self.optional = [_MODEL, _PROFILE], ["current_A", "voltage_V"] if self.cell.mass_g else []
        if self.measured:  # then a thermal model is the thermometer's affair, and says nothing of the heat
            self.optional = [*self.measured, "state.energy_Wh", "state.gaps", "state.timing_variance", "voltage_V"]
            self.follows = [_PROFILE]

    def start(self) -> None:
        self.followed = {_MODEL: Rows(), _PROFILE: Rows()}
        self.open: list[dict[str, Any]] = []
        """The cycles that have no row yet: `cycle`, whether the `soc_known`, and the depth of its discharge."""
        self.loop, self.steps = CycleLoop(self.measured), heat_scale.CurrentSteps()
        self.scale_from = "calorimeter" if self.measured else ""
        self.now_ns = 0

    def follow(self, field: str, rows: Rows) -> None:
        self.followed[field] = Rows.concat([self.followed[field], rows])

    def process(self, rows: Rows) -> Rows | None:
        found = []
        # Rows are due where a cycle begins, or where the next followed row falls.
        arrivals = [np.searchsorted(each.time_ns, rows.time_ns, "right") for each in self.followed.values()]
        for start, stop in runs(rows["cycle"], *arrivals):
            self._see(rows[start : start + 1])
            while len(self.open) > 1 and self._is_ready(self.open[0]["cycle"]):
                found.append(self._row(self.open.pop(0)))
            self._see(rows[start:stop])
            if self.measured:
                self.loop.add(rows[start:stop])
            elif self.cell.mass_g:
                self.steps.add(rows[start:stop])
        return Rows.concat(found)

    def finish(self) -> Rows | None:
        self._close_loop()
        self.now_ns = max([self.now_ns, *(int(rows.time_ns[-1]) for rows in self.followed.values() if len(rows))])
        return Rows.concat([self._row(cycle) for cycle in self.open])

    def _see(self, rows: Rows) -> None:
        self.now_ns, number, charge_Ah = int(rows.time_ns[-1]), int(rows["cycle"][0]), rows["charge_Ah"]
        if not self.open or self.open[-1]["cycle"] != number:
            self._close_loop()
            self.open.append({"cycle": number, "soc_known": False, "highest_Ah": -np.inf, "depth_Ah": 0.0})
        cycle = self.open[-1]
        highest_Ah = np.maximum(np.maximum.accumulate(charge_Ah), cycle["highest_Ah"])
        cycle["highest_Ah"] = float(highest_Ah[-1])
        cycle["depth_Ah"] = max(cycle["depth_Ah"], float((highest_Ah - charge_Ah).max()))
        cycle["soc_known"] |= bool(np.isfinite(rows["soc"]).any())

    def _close_loop(self) -> None:
        """Balances the measured heat of the cycle that has just ended."""
        if not (balance := self.loop.close()):
            return
        self.open[-1]["measured_balance"] = balance.share
        if balance.holds():
            self.said_once.pop(_IMBALANCE, None)
            return
        cell = json.dumps(self.cell_name, ensure_ascii=False)
        corrections = {
            field: f'[[corrections]] with cell = {cell}, source = "{self.origins[field]}", field = "{field}"'
            for field in self.measured
        }
        self.event("warning", imbalance(balance, corrections), time_ns=self.now_ns, code=_IMBALANCE, once=_IMBALANCE)

    def _check_mass(self, capacity_J_per_K: float) -> None:
        if heat_scale.is_too_large(capacity_J_per_K, self.cell):
            message = heat_scale.too_large(capacity_J_per_K, self.cell, self.steps)
            self.event("warning", message, time_ns=self.now_ns, code="heat_scale", once="heat_scale")

    def standing_warnings(self) -> list[str]:
        """A calorimeter's failed balance stands until a cycle's holds; too large a C, until a key explains it."""
        return list(self.said_once.values())

    def _so_far(self, field: str) -> Rows:
        rows = self.followed[field]
        return rows[: int(np.searchsorted(rows.time_ns, self.now_ns, "right"))]

    def _is_ready(self, cycle: int) -> bool:
        profiles = self._so_far(_PROFILE)
        paired = len(profiles) and ((profiles["cycle"] >= cycle) & (profiles["method"] != "charge")).any()
        return bool(paired) or not self.has_profiles or self.open[-1]["cycle"] > cycle + _PATIENCE_CYCLES

    def _take(self, field: str, cycle: int) -> Rows:
        """The followed rows of this cycle, which are then forgotten, with those of earlier cycles."""
        rows = self._so_far(field)
        if not len(rows):
            return rows
        kept = self.followed[field]
        self.followed[field] = kept[(kept["cycle"] > cycle) | (kept.time_ns > self.now_ns)]
        return rows[rows["cycle"] == cycle]

    def _row(self, cycle: dict[str, Any]) -> Rows:
        models, profiles = (self._take(field, cycle["cycle"]) for field in (_MODEL, _PROFILE))
        model = {name: column[-1] for name, column in models.columns.items()} if len(models) else {}
        if model:  # a short cycle may have no row of its own, and keeps the model before it
            self.scale_from = _scale_from(model)
            self._check_mass(model["heat_capacity_J_per_K"])
        fit, pair = (_middle(profiles, method) for method in ("fit", "pair"))
        best = fit if len(fit) else pair
        balance = cycle.get("measured_balance", model.get("energy_balance", np.nan))
        if np.isnan(balance) and len(best):
            balance = best["energy_balance"][0]
        apart = agreement(*((p["soc"], p["dudt_mV_per_K"]) for p in (fit, pair))) if len(fit) and len(pair) else None
        depth = cycle["depth_Ah"] / (self.cell.capacity_Ah or np.nan)
        verdict = judge(Evidence(model, best, balance, cycle["soc_known"], depth))
        return Rows(
            self.now_ns,
            verdict._asdict(),
            cycle=cycle["cycle"],
            energy_balance=balance,
            scale_from=self.scale_from,
            residual_K=model.get("residual_K", np.nan),
            agreement_mV_per_K=apart.rms if apart else np.nan,
            band_mV_per_K=np.median(best["dudt_std_mV_per_K"]) if len(best) else np.nan,
        )


def _scale_from(model: dict[str, Any]) -> str:
    if np.isnan(model.get("resistance_K_per_W", np.nan)):
        return ""
    return "losses" if model["origin"] in SELF_CALIBRATED else "given R"


def _middle(profiles: Rows, method: str) -> Rows:
    """One method's points, without the ends of the range of charge unless it has no others."""
    if not len(profiles):
        return profiles
    points = profiles[profiles["method"] == method]
    middle = points[(points["soc"] > _LOWEST_SOC) & (points["soc"] < _HIGHEST_SOC)]
    return middle if len(middle) else points
