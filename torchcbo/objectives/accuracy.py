"""How exact an objective's outputs are, and so which change of them means nothing."""

import numpy as np

from torchcbo.host import Array

# Real objectives lose digits, and more of them the more there are. Most keep this share.
_USUAL_DIGITS = 0.77
# Hardly any objective keeps less than this share of its digits.
LEAST_DIGITS = 0.6
# The share of the gain so far by which an energy may depend on the rest of its batch, as an
# iterative solver's does.
_BATCH_EFFECT = 1e-4
# Two values of an objective differ by chance by so many deviations of its noise.
CHANCE = 2
# A promised fall that fails may be the doing of noise, if it is no more than this many times that.
EXPLAINED = 3


def usual_rounding(energy: float, eps: float) -> float:
    """The difference from `energy` that most objectives can't resolve."""
    return eps**_USUAL_DIGITS / 4 * abs(energy)


def batch_rounding(energy: float, slope: float, first_size: float, eps: float) -> float:
    """How differently a batched objective may round one point, from one row to another."""
    lossy = eps**LEAST_DIGITS
    return max(lossy * abs(energy), lossy * slope, 16 * eps * first_size)


def batch_effect(energy: float, first: float) -> float:
    """How much `energy` may depend on the rest of its batch, in a search that began at `first`."""
    return _BATCH_EFFECT * abs(first - energy)


def agree(a: float, b: float, eps: float, slack: float = 0.0) -> bool:
    """Whether two energies of one point are the same, but for their last digits and `slack`."""
    return abs(a - b) <= 4 * min(eps, float(np.finfo(np.float32).eps)) * abs(b) + slack


def beyond_luck(best: float, repeats: Array) -> float:
    """The change that chance explains, if the `best` of many samples gave these `repeats`.

    That sample was a lucky one, so they span most of the noise.
    """
    return CHANCE * float(np.abs(repeats[np.isfinite(repeats)] - best).max(initial=0))
