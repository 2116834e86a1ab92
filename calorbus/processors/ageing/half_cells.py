"""Active masses and slippage, from the electrodes' own entropy profiles."""

from pathlib import Path
from typing import Literal

import numpy as np

from calorbus import api
from calorbus.api import Field, FilePath, Panel, Rows, UserError, read_table
from calorbus.physics.fingerprint import Balance, HalfCell, fit_half_cells
from calorbus.physics.thermodynamics import Floats
from calorbus.processors.ageing.per_cycle import Cycle, PerCycle

_LEAST_POINTS = 20
_WORST_MISFIT, _WORST_MASS_STD, _WORSE = 0.5, 0.25, 1.5
_SLIPPAGE = np.array([0, 0, -1, 1])


def read_half_cell(path: Path) -> HalfCell:
    """An electrode's dU/dT in mV/K against its capacity in mAh/g, checked and in order of capacity."""
    table = read_table(path, HalfCell._fields)
    order = np.argsort(table["capacity_mAh_per_g"])
    half_cell = HalfCell(*(table[name][order] for name in HalfCell._fields))
    if len(order) < 5 or not np.isfinite(half_cell).all() or not (np.diff(half_cell.capacity_mAh_per_g) > 0).all():
        raise UserError(f"{path}: a half-cell table needs five or more whole rows, each with its own capacity.")
    if np.abs(half_cell.dudt_mV_per_K).max() > 5:
        raise UserError(f"{path}: dudt_mV_per_K is too large. If it is entropy in J/mol/K, divide it by 96.485.")
    return half_cell


class HalfCells(PerCycle):
    """Each whole cycle's entropy profile fitted as positive minus negative half-cell profile (Huang 2024 fig. 5).

    Each electrode has Q = q·m + δ, where Q is 0 at the end of charge and negative below it.
    """

    name = "half_cells"
    cell_keys = ("capacity_Ah", "active_mass_g")
    automatic = False
    follows = ("entropy_profile.dudt_mV_per_K",)
    curves_by = "method"
    fields = (
        Field("cycle", kind="int"),
        Field("protocol", kind="text", key=True),
        Field("positive_mass_g", "m of the positive electrode"),
        Field("positive_mass_std_g"),
        Field("negative_mass_g", "m of the negative electrode"),
        Field("negative_mass_std_g"),
        Field("positive_offset_mAh", "δ of the positive electrode"),
        Field("negative_offset_mAh", "δ of the negative electrode"),
        Field("slippage_mAh", "Growth of negative minus positive δ since the protocol's first fit"),
        Field("slippage_std_mAh"),
        Field("slippage_mAh_per_g", "Per gram of the cell's active_mass_g"),
        Field("misfit_mV_per_K", "Root mean square"),
    )
    panels = tuple(
        Panel(title, names, x="cycle", curves_by=["protocol"], std=std, style="points", page="Ageing")
        for title, names, std in (
            ("Slippage", ["slippage_mAh"], "slippage_std_mAh"),
            ("Active masses", ["positive_mass_g", "negative_mass_g"], "positive_mass_std_g"),
        )
    )

    class Settings(api.Settings):
        """The two electrodes' tables, and the profile that they are fitted to."""

        positive: FilePath
        """A table with `capacity_mAh_per_g`, which grows as the full cell charges, and `dudt_mV_per_K`."""
        negative: FilePath
        """The same for the negative electrode, with its dU/dT against the metal."""
        method: Literal["fit", "pair", "charge", "discharge"] = "pair"
        """Which entropy profile is fitted."""

    def start(self) -> None:
        super().start()
        self.tables = [list(read_half_cell(path)) for path in (self.settings.positive, self.settings.negative)]
        self.latest: Floats | None = None
        self.latest_misfit = 0.0
        self.first: dict[str, tuple[float, float]] = {}

    def take(self, curve: Rows, cycle: Cycle, time_ns: int) -> Rows | None:
        if curve["method"][0] != self.settings.method or len(curve) < _LEAST_POINTS:
            return None
        balance = self._fit(curve)
        row = Rows(time_ns, cycle=cycle["cycle"], protocol=cycle["protocol"], misfit_mV_per_K=_misfit(balance))
        values, std = balance.values, np.sqrt(np.abs(np.diag(balance.covariance)))
        if _misfit(balance) > _WORST_MISFIT * np.std(curve["dudt_mV_per_K"]):
            self._warn("the two tables cannot reproduce the profile. Check their signs and directions", cycle, time_ns)
            return row
        self.latest, self.latest_misfit = values, _misfit(balance)
        known = np.where(std[:2] < _WORST_MASS_STD * values[:2], 1, np.nan)
        for index, side in enumerate(("positive", "negative")):
            if np.isnan(known[index]):
                self._warn(f"the {side} electrode's profile has too few features to be placed", cycle, time_ns)
            found = {"mass_g": values[index], "mass_std_g": std[index], "offset_mAh": values[2 + index]}
            row = Rows(time_ns, row.columns | {f"{side}_{name}": value * known[index] for name, value in found.items()})
        if np.isnan(known).any():
            return row
        offset_mAh = float(_SLIPPAGE @ values)
        variance = float(abs(_SLIPPAGE @ balance.covariance @ _SLIPPAGE))
        first_mAh, first_variance = self.first.setdefault(cycle["protocol"], (offset_mAh, variance))
        return Rows(
            time_ns,
            row.columns,
            slippage_mAh=offset_mAh - first_mAh,
            slippage_std_mAh=np.sqrt(variance + first_variance),
            slippage_mAh_per_g=(offset_mAh - first_mAh) / (self.cell.active_mass_g or np.nan),
        )

    def _fit(self, curve: Rows) -> Balance:
        """From the last balance, unless that now fits clearly worse."""
        profile = (1000 * (curve["soc"] - 1) * (self.cell.capacity_Ah or np.nan), curve["dudt_mV_per_K"])
        positive, negative = (HalfCell(*table) for table in self.tables)
        fits = [] if self.latest is None else [fit_half_cells(*profile, positive, negative, self.latest)]
        if not fits or _misfit(fits[0]) > _WORSE * self.latest_misfit:
            fits.append(fit_half_cells(*profile, positive, negative))
        return min(fits, key=_misfit)

    def _warn(self, why: str, cycle: Cycle, time_ns: int) -> None:
        message = f"Cycle {cycle['cycle']:.0f} gives no slippage: {why}."
        self.event("warning", message, time_ns=time_ns, code="no_slippage", once="no slippage")


def _misfit(balance: Balance) -> float:
    return float(np.sqrt(np.mean(balance.residual_mV_per_K**2)))
