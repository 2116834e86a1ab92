"""The entropy profile by region, and how it follows the cell's health."""

from itertools import pairwise
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import AfterValidator, PositiveInt
from pydantic import Field as Limits

from calorbus import api
from calorbus.api import Field, Panel, Rows
from calorbus.physics.fingerprint import (
    NVPF_AH_PER_G,
    NVPF_REGIONS,
    plateau_step_soc,
    region_weights,
)
from calorbus.physics.trends import lines, with_point
from calorbus.processors.ageing.drift import LEAST_COVERAGE, Drift, Series, drift_in, new_series
from calorbus.processors.ageing.per_cycle import Cycle, PerCycle
from calorbus.processors.ageing.protocols import NOT_WHOLE, OTHER

WHOLE_PROFILE = "all"
_SPACING = 0.01
_QUANTILES = {"lowest": 0, "lower_quartile": 0.25, "median": 0.5, "upper_quartile": 0.75, "highest": 1}
CHECK_UP = "check-up"
_RANKS = {CHECK_UP: 0, "fit": 1, "pair": 2}
_BY = ("protocol", "method", "region")


def _checked(regions: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
    if WHOLE_PROFILE in regions:
        raise ValueError(f"'{WHOLE_PROFILE}' is the whole profile's name; give the region another")
    for name, (low, high) in regions.items():
        if not -1 <= low < high <= 2:
            raise ValueError(f"region '{name}' must be [low, high] in state of charge from 0 to 1, such as [0.2, 0.45]")
    return regions


class Fingerprint(PerCycle):
    """Statistics of each whole cycle's entropy profiles, by region and over the whole profile (region `all`).

    Drift and correlations are kept apart for each protocol and method. The `fit` profiles of slow cycles form the
    protocol `check-up`, whatever came before and after them.
    """

    name = "fingerprint"
    version = 3
    cell_keys = ("capacity_Ah", "active_mass_g")
    curves_by: ClassVar = {"entropy_profile.entropy_J_per_mol_K": ("cycle", "method")}
    follows = tuple(curves_by)
    fields = (
        Field("cycle", kind="int"),
        Field("protocol", kind="text", key=True),
        Field("method", "That of the profile: fit, pair, charge or discharge", kind="text", key=True),
        Field("region", kind="text", key=True),
        Field("soc_low"),
        Field("soc_high"),
        Field("coverage", "The share of the region that the profile covers; at least a half"),
        Field("mean_J_per_mol_K", "Mean entropy"),
        Field("drift_J_per_mol_K", "Its change since the reference cycle, at equal state of charge"),
        Field("drift_std_J_per_mol_K", "Its uncertainty: noise, growth of resistance, and a change of cooling"),
        Field("drift_at_ocv_J_per_mol_K", "The change at equal OCV, which the cell's fade does not enter"),
        Field("drift_at_ocv_std_J_per_mol_K", "Its uncertainty, with that of the two OCVs"),
        Field(
            "preferred", "1 in the series to trust most: check-ups once they recur, else the best method", kind="int"
        ),
        Field("pearson_capacity", "Its correlation with discharge capacity, since the reference cycle"),
        Field("pearson_delta_voltage", "Its correlation with ΔV, likewise"),
        Field("points", "How many cycles are in those", kind="int"),
        Field("spread_J_per_mol_K", "Standard deviation over the region"),
        *(Field(f"{name}_J_per_mol_K") for name in _QUANTILES),
    )
    panels = (
        Panel(
            "Entropy drift",
            ["drift_at_ocv_J_per_mol_K"],
            x="cycle",
            curves_by=_BY,
            std="drift_at_ocv_std_J_per_mol_K",
            page="Ageing",
            note="At equal OCV, so that fade alone gives no drift.",
        ),
        Panel("Entropy's correlation with capacity", ["pearson_capacity"], x="cycle", curves_by=_BY, page="Ageing"),
        Panel("Entropy's correlation with ΔV", ["pearson_delta_voltage"], x="cycle", curves_by=_BY, page="Ageing"),
    )

    class Settings(api.Settings):
        """The regions of the profile, and the cycle that drift is counted from."""

        even_regions: Annotated[int, Limits(ge=1, le=25)] = 5
        """How many regions of equal width there are, if neither `regions` nor `preset` is given."""
        regions: Annotated[dict[str, tuple[float, float]], AfterValidator(_checked), Limits(max_length=25)] = {}  # noqa: RUF012
        """Your own regions, in state of charge: `{ low = [0.05, 0.4], high = [0.5, 0.95] }`."""
        preset: Literal["nvpf"] | None = None
        """`nvpf` adds Huang's six regions of NaxV2(PO4)2F3, with x = 2 at the step between the voltage plateaus."""
        solid_solution: str | None = None
        """The region over which the report draws the ideal configurational curve. By default V, or else 0 to 1."""
        reference_cycle: PositiveInt = 1
        """Drift and correlations count from each protocol's first profile in or after this cycle."""

    def start(self) -> None:
        super().start()
        self.series: dict[str, Series] = {}
        """By protocol and method."""
        self.best_rank = len(_RANKS)
        self.last_check_up = np.inf
        self.step_soc = 0.5

    def take(self, field: str, curve: Rows, cycle: Cycle, time_ns: int) -> Rows | None:
        is_check_up = bool(curve["check_up"][0])
        if cycle["protocol"] in (*NOT_WHOLE, OTHER) and not is_check_up:
            return None
        soc, entropy = curve["soc"], curve["entropy_J_per_mol_K"]
        regions = self._regions(curve) | {WHOLE_PROFILE: (soc[0] - _SPACING / 2, soc[-1] + _SPACING / 2)}
        low, high = np.transpose(list(regions.values()))
        weights = region_weights(soc, _SPACING, low, high)
        coverage = weights.sum(axis=1) / (high - low)
        covered = coverage >= LEAST_COVERAGE
        weights /= np.where(covered, weights.sum(axis=1), np.nan)[:, None]
        mean = (weights * entropy).sum(axis=1)
        method = curve["method"][0]
        protocol = CHECK_UP if is_check_up else cycle["protocol"]
        key = f"{protocol}/{method}"
        rank = self._rank(method, cycle["cycle"], is_check_up=is_check_up)
        series = self.series.setdefault(key, new_series(len(mean)))
        drift = Drift(*np.full((4, len(mean)), np.nan))
        if cycle["cycle"] >= self.settings.reference_cycle:
            is_like = is_check_up or bool(cycle["comparable"])
            drift = drift_in(series, curve, weights, may_be_reference=is_like)
            if is_like:
                health = [[cycle["discharge_Ah"]], [cycle["delta_voltage_V"]]]
                series["moments"] = with_point(series["moments"], health, drift.at_soc)
        fit = lines(series["moments"])
        order = np.argsort(entropy)
        below = np.nan_to_num(np.cumsum(weights[:, order], axis=1))
        places = {name: (below >= np.clip(share, 1e-9, 1 - 1e-9)).argmax(axis=1) for name, share in _QUANTILES.items()}
        return Rows(
            np.full(len(mean), time_ns),
            {f"{name}_J_per_mol_K": entropy[order[place]] for name, place in places.items()},
            cycle=cycle["cycle"],
            protocol=protocol,
            method=method,
            region=list(regions),
            soc_low=low,
            soc_high=high,
            coverage=np.minimum(coverage, 1),
            mean_J_per_mol_K=mean,
            drift_J_per_mol_K=drift.at_soc,
            drift_std_J_per_mol_K=drift.at_soc_std,
            drift_at_ocv_J_per_mol_K=drift.at_ocv,
            drift_at_ocv_std_J_per_mol_K=drift.at_ocv_std,
            preferred=int(rank == self.best_rank),
            pearson_capacity=fit.pearson[0],
            pearson_delta_voltage=fit.pearson[1],
            points=fit.points[0],
            spread_J_per_mol_K=np.sqrt((weights * (entropy - mean[:, None]) ** 2).sum(axis=1)),
        )[covered]

    def _rank(self, method: str, cycle: float, *, is_check_up: bool) -> int:
        """Slow cycles rank first once they have come back after others. Those of formation alone are no series."""
        is_series = self.best_rank == _RANKS[CHECK_UP] or cycle > self.last_check_up + 1
        rank = _RANKS.get(CHECK_UP if is_check_up and is_series else method, len(_RANKS))
        self.best_rank = min(self.best_rank, rank)
        self.last_check_up = cycle if is_check_up else self.last_check_up
        return rank

    def _regions(self, curve: Rows) -> dict[str, tuple[float, float]]:
        regions = (self._nvpf_regions(curve) if self.settings.preset else {}) | self.settings.regions
        edges = np.linspace(0, 1, self.settings.even_regions + 1)
        return regions or {f"{100 * a:.0f}–{100 * b:.0f} %": (a, b) for a, b in pairwise(edges)}

    def _nvpf_regions(self, curve: Rows) -> dict[str, tuple[float, float]]:
        if np.isfinite(step_soc := plateau_step_soc(curve["soc"], curve["ocv_V"])):
            self.step_soc = step_soc
        mass_g, capacity_Ah = self.cell.active_mass_g, self.cell.capacity_Ah
        soc_per_sodium = NVPF_AH_PER_G * mass_g / capacity_Ah if mass_g and capacity_Ah else 0.5
        starts = [self.step_soc + (2 - x) * soc_per_sodium for x in NVPF_REGIONS.values()]
        ends = [*starts[1:], max(1.0, starts[-1] + _SPACING)]
        return dict(zip(NVPF_REGIONS, zip(starts, ends, strict=True), strict=True))
