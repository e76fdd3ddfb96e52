"""How exact an objective's outputs are, and which change of them means nothing."""

import math

import numpy as np

from torchcbo.host import Array

# Real objectives lose digits, and more of them the more there are. Most keep this share.
_USUAL_DIGITS = 0.77
# Hardly any objective keeps less than this share of its digits.
LEAST_DIGITS = 0.6
# Where a line is sampled. The spacing is uneven, so that rounding errors fall into no pattern.
LINE = np.array([0.0, -2.9, -1.7, -0.8, 0.5, 1.2, 2.1, 3.0])
# The degree of the polynomial that stands for the smooth part of the outputs along a line.
_DEGREE = 4


def usual_rounding(energy: float, eps: float) -> float:
    """The difference from `energy` that most objectives can't resolve."""
    return eps**_USUAL_DIGITS / 4 * abs(energy)


def batch_rounding(energy: float, slope: float, first_size: float, eps: float) -> float:
    """How differently a batched objective may round one point, from one row to another."""
    lossy = eps**LEAST_DIGITS
    return max(lossy * abs(energy), lossy * slope, 16 * eps * first_size)


def noise_along(places: Array, values: Array) -> tuple[Array, float]:
    """A polynomial through the (n, T) `values` on a line, and the length of what it leaves.

    This is the difference table of Moré and Wild (2011), for uneven places.
    """
    powers = np.vander(places, _DEGREE + 1, increasing=True)
    fit = np.linalg.lstsq(powers, values - values[0], rcond=None)[0]
    left = np.square(values - values[0] - powers @ fit).sum() / (len(places) - _DEGREE - 1)
    return fit, math.sqrt(left)


def noise_of_repeats(repeats: Array, before: Array) -> Array:
    """(T,) from (n, T) outputs of one point. If they repeat exactly, it stays as `before`."""
    constant = (repeats == repeats.mean(axis=0)).all()
    return np.maximum(repeats.std(axis=0, ddof=1), before * constant)
