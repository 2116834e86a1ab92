"""Curves through tabulated points."""

import numpy as np

from calorbus.physics.thermodynamics import Floats

__all__: list[str] = []


def pchip(x: Floats, y: Floats, at: Floats) -> Floats:
    """The cubic pieces through two or more points that never overshoot (Fritsch and Butland). `x` must rise.

    The first and last pieces go on beyond the points. SciPy's gives the same, but its import takes a tenth of a
    small analysis, and each cycle needs several curves.
    """
    width = x[1:] - x[:-1]
    if not (len(width) and (width > 0).all()):
        raise ValueError("a curve needs two or more points, in rising order")
    secant = (y[1:] - y[:-1]) / width
    slope = _slopes(width, secant)
    cubic = (slope[:-1] + slope[1:] - 2 * secant) / width**2
    square = (secant - slope[:-1]) / width - cubic * width
    piece = x[1:-1].searchsorted(at, "right")
    offset = at - x[piece]
    values: Floats = y[piece] + offset * (slope[piece] + offset * (square[piece] + offset * cubic[piece]))
    return values


def _slopes(width: Floats, secant: Floats) -> Floats:
    """At each point, a weighted harmonic mean of the secants beside it, or zero where the curve turns."""
    if len(width) == 1:
        return secant.repeat(2)
    before, after = secant[:-1], secant[1:]
    weight_before, weight_after = 2 * width[1:] + width[:-1], width[1:] + 2 * width[:-1]
    slope = np.zeros(len(width) + 1)
    product = before * after
    divisor = weight_before * after + weight_after * before
    np.divide((weight_before + weight_after) * product, divisor, out=slope[1:-1], where=product > 0)
    slope[0], slope[-1] = _end_slope(width, secant), _end_slope(width[::-1], secant[::-1])
    return slope


def _end_slope(width: Floats, secant: Floats) -> float:
    """That of the parabola through the first three points, limited so that the first piece keeps its direction."""
    slope = secant[0] + (secant[0] - secant[1]) * width[0] / (width[0] + width[1])
    return float(min(max(slope, min(0, 3 * secant[0])), max(0, 3 * secant[0])))
