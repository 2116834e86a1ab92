"""dU/dT against state of charge, for each cycle."""

from collections.abc import Callable
from typing import Any

import numpy as np

from calorbus import api
from calorbus.api import Field, Panel, Rows, Unavailable
from calorbus.api.clock import FOREVER
from calorbus.physics.thermodynamics import entropy_J_per_mol_K
from calorbus.processors.heat import binned_profiles
from calorbus.processors.heat.cycling_log import STATE_FIELDS
from calorbus.processors.heat.fitted_profile import FittedProfiles
from calorbus.processors.heat.heat import is_heat_measured
from calorbus.processors.heat.profile import Profile
from calorbus.processors.ocv.in_force import OCV_CURVE, OcvCurves
from calorbus.processors.streaming.accumulators import copy_from, runs
from calorbus.processors.streaming.halves import Half, Halves, Pairs, usual_current_A
from calorbus.processors.streaming.steady_load import WORST_DUDT_STD_MV_PER_K, steady_load
from calorbus.processors.streaming.temperatures import Temperatures, temperature_inputs

_SUSPECT_MV_PER_K = 0.3
_WORST_BAND_MV_PER_K = 0.35
_TOP_UP = 0.2
"""A lone half-cycle of less than this share of the capacity is all start and hold, and gives no profile."""
_HEAT = ("heat_W", "heat_std_W", "heat_noise_W", "mean_current_A", "cell_degC", "window_s")
_SPLIT = ("dudt_mV_per_K", "dudt_std_mV_per_K", "ocv_V")
_MODEL = "thermal_model.resistance_K_per_W"
_NO_MODEL = dict.fromkeys(("resistance_K_per_W", "resistance_std_K_per_W", "heat_capacity_J_per_K"), np.nan)


class EntropyProfile(api.Processor):
    """Entropy profiles, in steps of 1 % of charge. A discharge and its adjacent charge give one of each method.

    `fit` comes from a forward fit of the temperature, and works for any protocol. `pair` compares the two directions'
    heat. Both get the discharge's `cycle`. `charge` and `discharge` each come from one direction's reversible heat.
    """

    name = "entropy_profile"
    version = 3
    cell_keys = ("capacity_Ah", "ocv", "thermal")
    per_sample = False
    optional = tuple(f"heat_split.{name}" for name in _SPLIT)
    fields = (
        Field("cycle", kind="int", key=True),
        Field("method", "fit, pair, charge or discharge", kind="text", key=True),
        Field("soc"),
        Field("dudt_mV_per_K", "Entropic coefficient"),
        Field("dudt_std_mV_per_K", "Its total standard uncertainty, with the method's own error"),
        Field("dudt_repeatability_mV_per_K", "The random part of that"),
        Field("entropy_J_per_mol_K", "F·dU/dT"),
        Field("ocv_V", "The OCV at this state of charge"),
        Field("c_rate", "The usual current as a C-rate; for `fit` and `pair`, that of the discharge", unit="C"),
        Field("ocv_origin", "For `fit`: voltage fit, or what corrects U, as in `ocv_curve`", kind="text"),
        Field("loss_mV_per_K", "Polarisation divided by temperature. The method's error grows with it"),
        Field("energy_balance", "Heat divided by electrical losses, in this charge and discharge"),
        Field("cycles_used", "How many cycles were fitted together", kind="int"),
        Field("check_up", "1 for a `fit` of a cycle at C/8 or slower", kind="int"),
    )
    panels = (
        Panel(
            "Entropy profile",
            ["dudt_mV_per_K"],
            x="soc",
            curves_by=["method", "cycle"],
            std="dudt_std_mV_per_K",
            page="Thermodynamics",
            note="`pair` needs no OCV. The other methods use the cycle's own, from `ocv_curve`.",
        ),
        Panel(
            "Entropy against open-circuit voltage",
            ["entropy_J_per_mol_K"],
            x="ocv_V",
            curves_by=["method", "cycle"],
            page="Ageing",
            note="Hysteresis that shows against state of charge and vanishes here is the host lattice's.",
        ),
    )

    def choose_inputs(self, available: Callable[[str], bool]) -> None:
        if not self.cell.capacity_Ah:
            raise Unavailable("It needs the cell's capacity_Ah.")
        self.capacity_Ah = self.cell.capacity_Ah
        state = (f"state.{name}" for name in STATE_FIELDS)
        self.inputs = [*(f"heat.{name}" for name in _HEAT), *state, "current_A", "voltage_V"]
        self.can_fit = not is_heat_measured(self.cell.thermal, available) and available(_MODEL)
        self.follows = [_MODEL, OCV_CURVE] if self.can_fit else [OCV_CURVE]
        if self.can_fit:
            self.inputs += temperature_inputs(self.cell.thermal, available)

    def start(self) -> None:
        self.halves = Halves([*_HEAT, *_SPLIT, "current_A", "voltage_V"], self.capacity_Ah)
        self.pairs = Pairs(self.capacity_Ah)
        self.temperatures = Temperatures(self.cell.thermal)
        self.fits = FittedProfiles(self.capacity_Ah, self.cell.max_gap_s)
        self.models, self.curves = Rows(), OcvCurves()
        self.model: dict[str, Any] = dict(_NO_MODEL)
        self.single: Half = {}
        """The last half-cycle, while it waits for its partner."""
        self.held: list[list[tuple[Any, ...]]] = []
        """The profiles of cycles that wait for a fit of several cycles."""
        self.now_ns = self.stamp_ns = 0
        self.had_heat = self.had_pair = False

    def follow(self, field: str, rows: Rows) -> None:
        if field == OCV_CURVE:
            self.curves.add(rows)
        else:
            self.models = Rows.concat([self.models, rows])

    def process(self, rows: Rows) -> Rows | None:
        last_ns, known = int(rows.time_ns[-1]), np.isfinite(rows["half"])
        rows = Rows(rows.time_ns, dict.fromkeys(_SPLIT, np.nan) | rows.columns)
        rows = rows if known.all() else rows[known]
        self.had_heat |= bool(np.isfinite(rows["heat_W"]).any())
        profiles = []
        for start, stop in runs(rows["cycle"], rows["half"], rows["gaps"]):
            part = rows[start:stop]
            self.now_ns = int(part.time_ns[0])
            profiles += [self._close(half) for half in self.halves.add(_steady_heat(part), np.ones(len(part), bool))]
            if self.can_fit:
                self.fits.log.add(part, self.temperatures.plain(part))
            self.stamp_ns = int(part.time_ns[-1])
        self.now_ns, self.settled_ns = last_ns, self.stamp_ns or last_ns
        return Rows.concat(profiles)

    def finish(self) -> Rows | None:
        self.now_ns = FOREVER  # the cycler may have outlasted the thermometer by a row
        profiles = [*map(self._close, self.halves.finish())]
        profiles += [self._pair(*pair, [self.single]) for pair in self.pairs.finish()]
        profiles += [self._release(), self._release_single()]
        if self.had_heat and not self.had_pair:
            self._say("no_pair", "There is no `fit` or `pair` profile: no charge and discharge cover the same range.")
        return Rows.concat(profiles)

    def _close(self, half: Half) -> Rows:
        if due := int(np.searchsorted(self.models.time_ns, self.now_ns, "right")):
            self.model = {name: column[due - 1] for name, column in self.models.columns.items()}
            self.models = copy_from(self.models, due)
        resistance_share = self.model["resistance_std_K_per_W"] / self.model["resistance_K_per_W"]
        binned_profiles.prepare(half, self.halves.bin_Ah, np.nan_to_num(resistance_share))
        half["current_A"] = usual_current_A(half)
        pairs = self.pairs.add(half)
        if pairs:
            return self._pair(*pairs[0], [self.single, half])
        alone = Rows.concat([self._release(), self._release_single()]) if self.single else Rows()
        self.single = half
        return alone

    def _pair(self, charge: Half, discharge: Half, new: list[Half]) -> Rows:
        """`new` are the half-cycles that have no profile of their own yet; an empty one stands for none."""
        self.had_pair, self.single = True, {}
        if np.isnan(charge["full_Ah"]):
            self._say(
                "unknown_soc",
                "There is no entropy profile while the state of charge is unknown: no full charge has been seen. "
                "Give the cell's initial_soc, or full_voltage_V under [processors.state].",
            )
            return Rows()
        curve = self.curves.at(self.now_ns)
        for half in (charge, discharge):
            binned_profiles.take_own_ocv(half, curve, self.capacity_Ah)
        pair = binned_profiles.pair_profile(charge, discharge, self.capacity_Ah)
        wanted = [half["direction"] for half in new if half]
        halves = (half for half in (charge, discharge) if half["direction"] in wanted)
        singles = [binned_profiles.single_profile(half, self.capacity_Ah) for half in halves]
        self._check(charge, singles)
        earlier = Rows() if self.fits.continues(charge, discharge, self.model) else self._release()
        fit = self.fits.add(charge, discharge, self.model, curve, pair.energy_balance) if self.can_fit else None
        if fit is None or fit.cycles_used == 1:
            earlier = Rows.concat([earlier, self._release()])
        self.held.append([*([tuple(fit)] if fit else []), tuple(pair), *map(tuple, singles)])
        return earlier if self.fits.wants_more else Rows.concat([earlier, self._release()])

    def _release(self) -> Rows:
        """The held cycles' profiles. All of them share the newest fit, which is of all of them."""
        cycles, self.held = [[Profile(*each) for each in cycle] for cycle in self.held], []
        found = []
        for profiles in cycles:
            best, *others = profiles
            if best.method == "fit":
                best = cycles[-1][0]._replace(cycle=best.cycle, energy_balance=best.energy_balance)
            else:
                best = binned_profiles.with_imbalance(best)
            if best.band > _WORST_BAND_MV_PER_K:
                self._say("weak_signal", "An entropy profile is left out: it would be too uncertain.", level="info")
            if np.isnan(best.dudt).all():
                found += [self._alone(other) for other in others]
                continue
            found += [self._rows(best), *(self._rows(other.held_against(best)) for other in others)]
        return Rows.concat(found)

    def _release_single(self) -> Rows:
        """The profile of a half-cycle that found no partner."""
        half, self.single = self.single, {}
        if not half or np.isnan(half["full_Ah"]) or np.ptp(half["bins"]["charge_Ah"]) < _TOP_UP * self.capacity_Ah:
            return Rows()
        return self._alone(binned_profiles.single_profile(half, self.capacity_Ah))

    def _alone(self, profile: Profile) -> Rows:
        """One direction, with nothing to hold it against: it stands or falls with the thermal model."""
        return Rows() if self.model.get("problem") else self._rows(binned_profiles.unchecked(profile))

    def _check(self, charge: Half, singles: list[Profile]) -> None:
        bins = charge["bins"]
        if np.isfinite(bins["heat_W"]).any() and np.isnan(bins["cell_degC"]).all():
            self._say(
                "no_temperature", "dU/dT needs a temperature. Give equilibrium_degC in the cell's `thermal` table."
            )
        # A self-calibrated model against the cycle's own voltages can be parted only by the chamber: see `quality`.
        user_given = self.cell.thermal.resistance_K_per_W or self.cell.ocv or not self.can_fit
        if user_given and len(singles) == 2 and all(len(single.soc) for single in singles):
            one, other = singles
            apart = np.abs(one.dudt - np.interp(one.soc, other.soc, other.dudt, left=np.nan, right=np.nan))
            if (apart > _SUSPECT_MV_PER_K + 2 * one.systematic).sum() > np.isfinite(apart).sum() / 2:
                self._say(
                    "profiles_disagree",
                    f"The `charge` and `discharge` profiles are mostly over {_SUSPECT_MV_PER_K} mV/K apart: the heat "
                    "does not match the electrical losses. Check the thermal model and the OCV.",
                )

    def _rows(self, profile: Profile) -> Rows:
        std = np.hypot(profile.random, profile.systematic)
        # A wide band loses only its worst points, so that no sliver is left to stand for the profile.
        known = np.isfinite(profile.dudt) & (std <= max(WORST_DUDT_STD_MV_PER_K, 1.2 * profile.band))
        if known.sum() < 3 or profile.band > _WORST_BAND_MV_PER_K:
            return Rows()
        return Rows(
            np.full(len(std), self.stamp_ns),
            cycle=profile.cycle,
            method=profile.method,
            soc=profile.soc,
            dudt_mV_per_K=profile.dudt,
            dudt_std_mV_per_K=std,
            dudt_repeatability_mV_per_K=profile.random,
            entropy_J_per_mol_K=entropy_J_per_mol_K(profile.dudt),
            ocv_V=profile.ocv_V,
            c_rate=profile.c_rate,
            ocv_origin=profile.ocv_origin,
            loss_mV_per_K=profile.loss,
            energy_balance=profile.energy_balance,
            cycles_used=profile.cycles_used,
            check_up=int(profile.check_up),
        )[known]

    def _say(self, code: str, message: str, level: api.Level = "warning") -> None:
        self.event(level, message, time_ns=self.stamp_ns, code=code, once=code)


def _steady_heat(rows: Rows) -> Rows:
    """The rows, with what follows from the heat left out near steps in the current."""
    usable = steady_load(rows) & np.isfinite(rows["heat_W"])
    masked = {name: np.where(usable, rows[name], np.nan) for name in (*_HEAT, *_SPLIT, "voltage_V")}
    return Rows(rows.time_ns, rows.columns | masked)
