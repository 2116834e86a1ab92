"""Corrects the OCV that a cycle's own voltages give, by points that measured it better.

U lies at some share of the way from the discharge voltage to the charge voltage. The currents give a first share
(`voltage_fit`), and a GITT, a slower run or a table shows how far that is off. As a cell ages its OCV curve changes,
but this correction hardly does. So it is kept as a share of the gap, against the depth of discharge.
"""

from typing import NamedTuple

import numpy as np

from calorbus.physics.thermodynamics import Floats

DEPTH = np.linspace(0, 1, 201)
"""From the start of a cycle's discharge to its end."""
_ALIKE_DEPTH = 0.1
"""The first share's error is much the same over this distance: it comes from diffusion, which is smooth."""
_HYSTERESES_V = (0.002, 0.02)
"""Cells are of two kinds: with hardly any hysteresis (graphite with NMC), or with a large one (LFP, silicon)."""


class Evidence(NamedTuple):
    """Measured points of U, each held against a cycle. All but `depth` are shares of its gap."""

    depth: Floats
    off: Floats
    """The point less the cycle's first U."""
    noise: Floats
    """The standard uncertainty that is the point's own."""
    shift: Floats
    """How `off` changes if all points were placed wrongly by one standard uncertainty."""
    per_volt: Floats
    """How `off` changes with the hysteresis: positive after a charge pulse, negative after a discharge, else 0."""


class Correction(NamedTuple):
    """What must be added to the first share at each `DEPTH`."""

    share: Floats
    std: Floats
    """Of the first share's uncertainty, what is left. The points' common error is not in it."""
    hysteresis_V: float


def fit_correction(evidence: Evidence, local_std: Floats, common_std: float, unrelaxed_V: float = 0.0) -> Correction:
    """The smooth correction that the points ask for. Far from any point it is zero.

    `local_std` is the first share's uncertainty at each `DEPTH`, and `common_std` that of its mean. Points in one
    direction alone cannot tell a common error from hysteresis. Each kind of cell is therefore tried, and counts as
    much as it makes the points likely. Relaxation that was left, `unrelaxed_V`, acts as hysteresis does.
    """
    std_at_points = np.interp(evidence.depth, DEPTH, local_std)

    def prior(depth: Floats, std: Floats) -> Floats:
        alike = np.exp(-np.abs(depth[:, None] - evidence.depth) / _ALIKE_DEPTH)
        return np.outer(std, std_at_points) * alike + common_std**2

    with_grid = prior(DEPTH, local_std)
    covariance = prior(evidence.depth, std_at_points) + np.diag(evidence.noise**2)
    covariance += np.outer(evidence.shift, evidence.shift)
    trials, log_likelihoods = [], []
    for hysteresis_V in np.hypot(_HYSTERESES_V, unrelaxed_V):
        total = covariance + hysteresis_V**2 * np.outer(evidence.per_volt, evidence.per_volt)
        inverse = np.linalg.inv(total)
        weights = inverse @ evidence.off
        variance = local_std**2 + common_std**2 - ((with_grid @ inverse) * with_grid).sum(axis=1)
        trials.append((with_grid @ weights, variance, hysteresis_V**2 * evidence.per_volt @ weights))
        log_likelihoods.append(-(evidence.off @ weights + np.linalg.slogdet(total)[1]) / 2)
    odds = np.exp(log_likelihoods - np.max(log_likelihoods))
    odds /= odds.sum()
    shares, variances, hystereses_V = (np.array(column) for column in zip(*trials, strict=True))
    share = odds @ shares
    variance = odds @ (variances + (shares - share) ** 2)
    return Correction(share, np.sqrt(np.maximum(variance, 0)), float(odds @ hystereses_V))


def continued(place: Floats, ocv_V: Floats, guide_V: Floats, fade: float) -> Floats:
    """`ocv_V`, with its unknown points taken from a guide. A step where the two meet fades over this distance."""
    known = np.isfinite(ocv_V)
    shared = known & np.isfinite(guide_V)
    if not shared.any():
        return np.where(known, ocv_V, guide_V)
    step_V = np.interp(place, place[shared], (ocv_V - guide_V)[shared])
    distance = np.abs(place - np.clip(place, place[shared][0], place[shared][-1]))
    return np.where(known, ocv_V, guide_V + step_V * np.exp(-distance / fade))
