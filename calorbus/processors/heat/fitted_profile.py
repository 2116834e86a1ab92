"""The `fit` entropy profile: U_H from a forward fit of the last cycles' temperature, against the cycle's OCV."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from calorbus.api import Rows
from calorbus.physics.calibration import Estimate
from calorbus.physics.entropy_band import OCV_SHARE_OF_ERROR, model_std_V
from calorbus.physics.forward_fit import Cycling, ForwardFit, Known, Start, fit_forward
from calorbus.physics.thermodynamics import ZERO_DEGC_K, Floats
from calorbus.physics.voltage_fit import VoltageFit
from calorbus.processors.heat import fit_trust
from calorbus.processors.heat.cycling_log import CyclingLog, cycling_of
from calorbus.processors.heat.profile import POINTS_PER_CAPACITY, Profile
from calorbus.processors.ocv.in_force import CHECK_UP, MEAN_VOLTAGE
from calorbus.processors.streaming.halves import Half, is_slow

MOST_CYCLES = 3
_NOISY_MV_PER_K = 0.008
"""Above this error from the residuals, more cycles are fitted together."""
_SAME_RATE = 1.25
_BALANCED = 0.1
_LEAST_PULSES = 5
VOLTAGE_FIT = "voltage fit"
"""What a profile calls the origin `mean voltage`."""


class FittedProfiles:
    """Fits each closed cycle, with the one or two before it if they are of the same protocol and the rig is noisy."""

    def __init__(self, capacity_Ah: float, max_gap_s: float) -> None:
        self.capacity_Ah = capacity_Ah
        self.log = CyclingLog(capacity_Ah, max_gap_s)
        self.starts_ns: list[int] = []
        """The starts of the cycles that may be fitted with the next one."""
        self.kind: list[float] = []
        """Their currents, how many of their halves are pulsed, and the R that was in force."""
        self.solution: tuple[float, ...] = ()
        """The last fit, from which the next one starts."""
        self.noisy = False
        self.check_up_kelvin = np.nan
        """The temperature of the last check-up, at which a U that it has corrected holds."""
        self.curve, self.is_like_curve = Rows(), False
        """The OCV of the cycle in hand, if it has its own; and whether that is from half-cycles like these."""

    def continues(self, charge: Half, discharge: Half, model: Mapping[str, Any]) -> bool:
        """Whether this cycle is of the same protocol, on the same rig, as those before it."""
        kind = _kind(charge, discharge, model)
        return bool(self.starts_ns) and kind[-1] == self.kind[-1] and _same_protocol(kind, self.kind)

    @property
    def wants_more(self) -> bool:
        """Whether the last profile would gain from the cycles to come."""
        return self.noisy and 0 < len(self.starts_ns) < MOST_CYCLES

    def add(
        self, charge: Half, discharge: Half, model: Mapping[str, Any], curve: Rows, balance: float
    ) -> Profile | None:
        """The profile of a cycle that has just closed. `balance` is a quick estimate of its energy balance."""
        is_same_pair = (
            len(curve) and curve["measured_until_s"][0] > max(charge["start_ns"], discharge["start_ns"]) / 1e9
        )
        self.is_like_curve = bool(is_same_pair) or _same_protocol(_kind(charge, discharge, model), self.kind)
        self.curve = curve if len(curve) and curve["cycle"][0] in (charge["cycle"], discharge["cycle"]) else Rows()
        start_ns = min(charge["start_ns"], discharge["start_ns"])
        earlier = self.starts_ns[1 - MOST_CYCLES :] if self.noisy and self.continues(charge, discharge, model) else []
        self.starts_ns, self.kind = [*earlier, start_ns], _kind(charge, discharge, model)
        profile = self._profile(charge, discharge, model, balance)
        if profile is None:
            self.starts_ns, self.noisy = [], False
        kept_ns = self.starts_ns[1 - MOST_CYCLES :] if self.noisy else []
        self.log.forget_before(min([*kept_ns, max(charge["start_ns"], discharge["start_ns"])]))
        return profile

    def _profile(self, charge: Half, discharge: Half, model: Mapping[str, Any], balance: float) -> Profile | None:
        last = self._cycling(self.log.since(self.starts_ns[-1]), charge)
        if last is None or np.isnan(model["resistance_K_per_W"] * model["heat_capacity_J_per_K"]):
            return None
        resistance = Estimate(model["resistance_K_per_W"], model["resistance_std_K_per_W"])
        start = Start(model["time_constant_s"], np.nan_to_num(model["sensor_lag_s"]), resistance.value)
        if not abs(balance - 1) < _BALANCED:  # then this cycle's own R may be the better one
            own = fit_forward(last, Known(), start)
            share = fit_trust.departure(own, resistance.value)
            finding = fit_trust.finding(last, own, model)
            if finding is fit_trust.Finding.DEPARTS:
                self.starts_ns, self.kind[-1] = self.starts_ns[-1:], own.resistance_K_per_W.value
                return self._on_grid(last, own, 0.0, charge, discharge)._replace(energy_balance=1 + share.value)
            if finding is fit_trust.Finding.LOST:
                return None
            balance = 1 + share.value if share.std < _BALANCED else balance
        cycling = self._cycling(self.log.since(self.starts_ns[0]), charge) or last
        start = Start(*self.solution) if len(self.starts_ns) > 1 and self.solution else start
        fit = fit_forward(cycling, Known(Estimate(resistance.value, 0.0)), start)
        self.solution = tuple(fit.solution)
        return self._on_grid(cycling, fit, resistance.relative_std, charge, discharge)._replace(energy_balance=balance)

    def _cycling(self, points: Rows, charge: Half) -> Cycling | None:
        cycling = cycling_of(points, self.capacity_Ah, charge["full_Ah"]) if len(points) > 1 else None
        return None if cycling is None or fit_trust.refusal_before_fit(cycling) else cycling

    def _on_grid(
        self, cycling: Cycling, fit: ForwardFit, resistance_share: float, charge: Half, discharge: Half
    ) -> Profile:
        voltage, loaded = fit.voltage, cycling.current_A != 0
        kelvin = float(np.mean(cycling.cell_degC[loaded])) + ZERO_DEGC_K
        # What the fit could not explain, it has also mistaken for U_H, about as much.
        misfit_W = fit.lasting_residual_K / fit.resistance_K_per_W.value
        misfit_V = misfit_W / np.mean(np.abs(cycling.current_A[loaded]))
        check_up = is_slow(charge, self.capacity_Ah) and is_slow(discharge, self.capacity_Ah)
        if check_up:
            self.check_up_kelvin = kelvin
        origin, correction_V, ocv_std_V = self._correction(voltage)
        ocv_kelvin = self.check_up_kelvin if origin == CHECK_UP and np.isfinite(self.check_up_kelvin) else kelvin
        reversible_V = fit.reversible_V + correction_V
        from_fit_V2 = np.maximum(fit.reversible_std_V**2 - fit.reversible_noise_V**2, 0) + misfit_V**2
        systematic_V = np.sqrt(ocv_std_V**2 + from_fit_V2 + (resistance_share * fit.reversible_by_resistance_V) ** 2)
        one_cycle_V = np.hypot(np.median(fit.reversible_noise_V) * len(self.starts_ns) ** 0.5, misfit_V)
        self.noisy = bool(1000 * one_cycle_V / kelvin > _NOISY_MV_PER_K)
        steps = np.arange(np.ceil(voltage.soc[0] * POINTS_PER_CAPACITY), voltage.soc[-1] * POINTS_PER_CAPACITY)
        soc = steps / POINTS_PER_CAPACITY

        def per_kelvin(volts: Floats) -> Floats:
            return 1000 * np.interp(soc, voltage.soc, volts) / ocv_kelvin

        return Profile(
            method="fit",
            cycle=discharge["cycle"],
            c_rate=abs(discharge["current_A"]) / self.capacity_Ah,
            soc=soc,
            dudt=per_kelvin(reversible_V),
            random=per_kelvin(fit.reversible_noise_V),
            systematic=per_kelvin(systematic_V),
            loss=per_kelvin(voltage.half_gap_V),
            ocv_V=np.interp(soc, voltage.soc, voltage.ocv_V + correction_V),
            ocv_origin=CHECK_UP if check_up and origin == VOLTAGE_FIT else origin,
            cycles_used=len(self.starts_ns),
            check_up=check_up,
        )

    def _correction(self, voltage: VoltageFit) -> tuple[str, Floats, Floats]:
        """The origin of U, how far U lies above the fit's own voltages, and the method's error that is then left.

        A fit may be of several cycles, or reach into the next. So it takes the curve's correction, which does not age,
        and not the curve itself; unless the next cycle is of another protocol.
        """
        own_std_V = model_std_V(voltage.soc, voltage.ocv_V, voltage.half_gap_V)
        curve = self.curve[np.isfinite(self.curve["correction_V"])] if len(self.curve) else self.curve
        if not len(curve) or curve["origin"][0] == MEAN_VOLTAGE:
            return VOLTAGE_FIT, np.zeros(len(own_std_V)), own_std_V
        ocv_V, correction_V, std_V = (
            np.interp(voltage.soc, curve["soc"], curve[name]) for name in ("ocv_V", "correction_V", "ocv_std_V")
        )
        if not self.is_like_curve:
            correction_V = ocv_V - voltage.ocv_V
        return curve["origin"][0], correction_V, np.sqrt(std_V**2 + (1 - OCV_SHARE_OF_ERROR**2) * own_std_V**2)


def _kind(charge: Half, discharge: Half, model: Mapping[str, Any]) -> list[float]:
    pulsed = sum(half["loads"] >= _LEAST_PULSES for half in (charge, discharge))
    return [abs(charge["current_A"]), abs(discharge["current_A"]), pulsed, float(model["resistance_K_per_W"])]


def _same_protocol(one: list[float], other: list[float]) -> bool:
    if not other or one[2] != other[2]:
        return False
    return bool(np.all(np.abs(np.log(np.divide(one[:2], other[:2]))) < np.log(_SAME_RATE)))
