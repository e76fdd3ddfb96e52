"""A line search in one swarm: samples along the step, and a parabola through the best three."""

import numpy as np

from torchcbo.host import Array

# The samples span these powers of two, times the model's step.
_SHORTEST, _LONGEST = -6, 3


def line_lengths(count: int) -> Array:
    """Rising multiples of the model's step, evenly in their logarithms. One is 1.

    >>> line_lengths(4).tolist()
    [0.015625, 0.125, 1.0, 8.0]
    """
    spacing = (_LONGEST - _SHORTEST) / (count - 1)
    return np.exp2((np.arange(count) - round(-_SHORTEST / spacing)) * spacing)


def line_minimum(lengths: Array, rises: Array) -> tuple[float, float]:
    """Where the parabola through the best sample and its neighbours is lowest, and by how much.

    The rises are over length zero. A failed sample is passed over, unless none beyond it is left.
    """
    alive = np.isfinite(rises)
    lengths, rises = np.concatenate([[0], lengths[alive]]), np.concatenate([[0], rises[alive]])
    best = int(rises.argmin())
    if best in (0, len(rises) - 1):
        return float(lengths[best]), -float(rises[best])
    (a, b, c), (at_a, at_b, at_c) = lengths[best - 1 : best + 2], rises[best - 1 : best + 2]
    slope = (at_b - at_a) / (b - a)
    quadratic = ((at_c - at_b) / (c - b) - slope) / (c - a)
    length = (a + b) / 2 - slope / (2 * quadratic)
    return float(length), -float(at_a + (length - a) * (slope + quadratic * (length - b)))
