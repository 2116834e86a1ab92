"""How far an entropy profile has moved from the reference of its series, region by region."""

from typing import Any, NamedTuple

import numpy as np

from calorbus.api import Rows
from calorbus.physics.entropy_band import POLARISATION_SHARE, Conditions, drift_std_mV_per_K
from calorbus.physics.fingerprint import drift_at_equal_ocv
from calorbus.physics.thermodynamics import Floats, entropy_J_per_mol_K
from calorbus.physics.trends import no_moments
from calorbus.processors.streaming.accumulators import known_mean

Series = dict[str, Any]
"""The reference's `mean`, `conditions` and `profile`; the drift `before` it and the `last` one; and `moments`."""
LEAST_COVERAGE = 0.5
_SAME_OCV_STD_V = 0.001
"""How well the OCVs of two like cycles match, before the cell's resistance has changed."""
_KELVIN = 298.0
_UNCORRECTED = ("voltage fit", "")


class Drift(NamedTuple):
    """For each region, in J/mol/K."""

    at_soc: Floats
    at_soc_std: Floats
    at_ocv: Floats
    at_ocv_std: Floats


def new_series(regions: int) -> Series:
    """A series that has no reference yet."""
    series = {"before": np.zeros((4, regions)), "last": np.zeros((4, regions)), "moments": no_moments(2, regions)}
    return series | _no_reference(regions)


def _no_reference(regions: int) -> dict[str, Any]:
    return {"mean": np.full(regions, np.nan), "conditions": np.nan, "profile": None, "origin": None}


def drift_in(series: Series, curve: Rows, weights: Floats, *, may_be_reference: bool) -> Drift:
    """The profile's drift. `weights` has a row for each region. A region's first profile is its reference.

    When something first corrects the OCV, the profile moves, and that is no ageing. The series then takes a new
    reference, and adds the drift so far to all that follow.
    """
    origin = "" if curve["check_up"][0] else curve["ocv_origin"][0]
    if series["origin"] in _UNCORRECTED and origin not in _UNCORRECTED:
        series |= _no_reference(len(weights)) | {"before": series["last"]}
    mean, now = (weights * curve["entropy_J_per_mol_K"]).sum(axis=1), _conditions(curve, weights, origin)
    is_new = np.isnan(series["mean"])
    reference, then = np.where(is_new, mean, series["mean"]), np.where(is_new, now, series["conditions"])
    profile = _against_ocv(curve, weights)
    at_ocv, from_ocv_std = _drift_at_ocv(series["profile"] or profile, profile)
    std = entropy_J_per_mol_K(drift_std_mV_per_K(Conditions(*now), Conditions(*then)))
    before = Drift(*series["before"])
    drift = Drift(
        at_soc=before.at_soc + mean - reference,
        at_soc_std=np.hypot(before.at_soc_std, std),
        at_ocv=before.at_ocv + at_ocv,
        at_ocv_std=np.sqrt(before.at_ocv_std**2 + std**2 + from_ocv_std**2),
    )
    if may_be_reference:
        series |= {"mean": reference, "conditions": then, "origin": origin}
        series["profile"] = series["profile"] or (profile if len(profile["ocv_V"]) else None)
        series["last"] = np.where(np.isfinite(drift), drift, series["last"])
    return drift


def _conditions(curve: Rows, weights: Floats, origin: str) -> Floats:
    """The fields of `Conditions`, for each region. Neighbouring points err together, so their errors are averaged."""
    random = curve["dudt_repeatability_mV_per_K"]
    systematic = np.sqrt(np.maximum(curve["dudt_std_mV_per_K"] ** 2 - random**2, 0))
    is_own_fit = curve["method"][0] == "fit" and origin in _UNCORRECTED
    columns = (curve["dudt_mV_per_K"], random, systematic, np.nan_to_num(curve["loss_mV_per_K"]))
    means = (weights @ column for column in columns)
    return np.array(np.broadcast_arrays(*means, curve["energy_balance"][0], int(not is_own_fit)))


def _against_ocv(curve: Rows, weights: Floats) -> dict[str, Any]:
    known = np.isfinite(curve["ocv_V"])
    return {
        "ocv_V": curve["ocv_V"][known],
        "entropy": curve["entropy_J_per_mol_K"][known],
        "weights": np.ascontiguousarray(weights[:, known]),  # as a checkpoint gives it back, for the same last digit
        "polarisation_V": known_mean(curve["loss_mV_per_K"]) * _KELVIN / 1000,
    }


def _drift_at_ocv(then: dict[str, Any], now: dict[str, Any]) -> tuple[Floats | float, Floats | float]:
    """Each region's drift at equal OCV, and the error that a mismatch of the two OCVs makes. A plateau's is large."""
    if len(now["ocv_V"]) < 2:
        return np.nan, np.nan
    std_V = np.hypot(_SAME_OCV_STD_V, POLARISATION_SHARE * (now["polarisation_V"] - then["polarisation_V"]))
    (drift, covered), (above, _), (below, _) = (
        drift_at_equal_ocv(then["ocv_V"], then["entropy"], then["weights"], now["ocv_V"] + shift_V, now["entropy"])
        for shift_V in (0, std_V, -std_V)
    )
    return np.where(covered >= LEAST_COVERAGE, drift, np.nan), np.hypot(above - drift, below - drift) / 2**0.5
