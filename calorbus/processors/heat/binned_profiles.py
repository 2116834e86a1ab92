"""The `pair`, `charge` and `discharge` entropy profiles, from half-cycles of the heat rate in bins of charge."""

import numpy as np

from calorbus.api import Rows
from calorbus.physics.entropy_band import POLARISATION_SHARE, model_std_V
from calorbus.physics.thermodynamics import ZERO_DEGC_K, Floats, pair_dudt_mV_per_K, zero_current_weights
from calorbus.processors.heat.profile import POINTS_PER_CAPACITY, Profile
from calorbus.processors.ocv.in_force import own_ocv_V
from calorbus.processors.streaming.halves import Half, on_grid, soc_grid

_USUAL_DUDT_MV_PER_K = 0.2
_UNCHECKED_SPAN = 0.02
"""How far an OCV curve's capacity may be from the cell's, where no other direction is there to check it."""


def prepare(half: Half, bin_Ah: float, resistance_share: float) -> None:
    """Adds `random_W` and `calibration_W` to the half-cycle's bins: the two parts of the heat's uncertainty."""
    bins = half["bins"]
    # Noise averages out over the windows that fit in a bin; the other errors do not.
    duration_s = 3600 * bin_Ah / np.abs(bins["mean_current_A"])
    independent = np.clip(duration_s / np.maximum(bins["window_s"], 1e-9), 1, np.fmax(bins["rows"], 1))
    noise_W2 = bins["heat_noise_W"] ** 2 / independent
    others_W2 = np.maximum(bins["heat_std_W"] ** 2 - bins["heat_noise_W"] ** 2, 0)
    calibration_W2 = np.minimum((resistance_share * bins["heat_W"]) ** 2, others_W2)
    bins.columns |= {"random_W": np.sqrt(noise_W2 + others_W2 - calibration_W2), "calibration_W": calibration_W2**0.5}


def take_own_ocv(half: Half, curve: Rows, capacity_Ah: float) -> None:
    """Moves the bins' dU/dT from the OCV that their rows were split with, the last cycle's, to this curve."""
    bins, own_V = half["bins"], own_ocv_V(curve, half, capacity_Ah)
    change = 1000 * (own_V - bins["ocv_V"]) / (bins["cell_degC"] + ZERO_DEGC_K)
    half["bins"] = Rows(bins.time_ns, bins.columns, dudt_mV_per_K=bins["dudt_mV_per_K"] + change, ocv_V=own_V)


class _Side:
    """A half-cycle's bins on a grid of state of charge."""

    def __init__(self, half: Half, soc: Floats, capacity_Ah: float) -> None:
        self._half, self._soc, self._capacity_Ah = half, soc, capacity_Ah

    def __getitem__(self, name: str) -> Floats:
        return on_grid(self._half, name, self._soc, self._half["full_Ah"], self._capacity_Ah)


def _grid(half: Half, capacity_Ah: float) -> Floats:
    return soc_grid(half, half["full_Ah"], capacity_Ah, POINTS_PER_CAPACITY)


def single_profile(half: Half, capacity_Ah: float) -> Profile:
    """One direction's reversible heat over I·T."""
    soc = _grid(half, capacity_Ah)
    side = _Side(half, soc, capacity_Ah)
    ocv_V, current_A = side["ocv_V"], np.abs(side["mean_current_A"])
    per_volt = 1000 / (side["cell_degC"] + ZERO_DEGC_K)
    polarisation_V = np.abs(side["voltage_V"] - ocv_V)
    # What `heat_split` states beyond these two parts is the `ocv_std_V` that the user gave.
    counted_V = np.hypot(side["heat_std_W"] / current_A, POLARISATION_SHARE * polarisation_V)
    ocv_variance = np.maximum(side["dudt_std_mV_per_K"] ** 2 - (per_volt * counted_V) ** 2, 0)
    systematic_V = np.hypot(model_std_V(soc, ocv_V, polarisation_V), side["calibration_W"] / current_A)
    return Profile(
        method="charge" if half["direction"] > 0 else "discharge",
        cycle=half["cycle"],
        c_rate=abs(half["current_A"]) / capacity_Ah,
        soc=soc,
        dudt=side["dudt_mV_per_K"],
        random=per_volt * side["random_W"] / current_A,
        systematic=np.sqrt((per_volt * systematic_V) ** 2 + ocv_variance),
        loss=per_volt * polarisation_V,
        ocv_V=ocv_V,
    )


def unchecked(profile: Profile) -> Profile:
    """A single direction's profile, with a band for an OCV whose span nothing has confirmed."""
    if len(profile.soc) < 3:
        return profile
    span_V = _UNCHECKED_SPAN * (1 - profile.soc) * np.abs(np.gradient(profile.ocv_V, profile.soc))
    return profile._replace(systematic=np.hypot(profile.systematic, 1000 * span_V / 298))


def pair_profile(charge: Half, discharge: Half, capacity_Ah: float) -> Profile:
    """Q/I of both directions, taken to zero current."""
    soc = _grid(discharge, capacity_Ah)
    sides = _Side(charge, soc, capacity_Ah), _Side(discharge, soc, capacity_Ah)

    def both(name: str) -> tuple[Floats, Floats]:
        return sides[0][name], sides[1][name]

    heat_W, current_A, cell_degC, voltage_V = map(both, ("heat_W", "mean_current_A", "cell_degC", "voltage_V"))
    dudt, random = pair_dudt_mV_per_K(heat_W, both("random_W"), current_A, cell_degC)
    _, calibration = pair_dudt_mV_per_K(heat_W, both("calibration_W"), current_A, cell_degC)
    weights = zero_current_weights(*current_A)
    half_gap_V = (voltage_V[0] - voltage_V[1]) / 2
    per_volt = 1000 / ((cell_degC[0] + cell_degC[1]) / 2 + ZERO_DEGC_K)
    model_V = model_std_V(soc, weights[0] * voltage_V[0] + weights[1] * voltage_V[1], half_gap_V)
    # The heat for each coulomb must differ between the directions by as much as the voltage does.
    heat_gap_V = (heat_W[0] / current_A[0] - heat_W[1] / current_A[1]) / 2
    known = np.isfinite(heat_gap_V + half_gap_V)
    balance = float(heat_gap_V[known].sum() / half_gap_V[known].sum()) if half_gap_V[known].sum() > 0 else np.nan
    return Profile(
        method="pair",
        cycle=discharge["cycle"],
        c_rate=abs(discharge["current_A"]) / capacity_Ah,
        soc=soc,
        dudt=dudt,
        random=random,
        systematic=np.hypot(per_volt * model_V, calibration),
        loss=per_volt * half_gap_V,
        ocv_V=sides[1]["ocv_V"],
        energy_balance=balance,
    )


def with_imbalance(pair: Profile) -> Profile:
    """With a band that covers an error of scale as large as the energy balance shows."""
    scale_error = abs(1 / max(pair.energy_balance, 1e-3) - 1) if np.isfinite(pair.energy_balance) else 0.0
    size = np.fmax(np.abs(pair.dudt), _USUAL_DUDT_MV_PER_K)
    return pair._replace(systematic=np.hypot(pair.systematic, scale_error * size))
