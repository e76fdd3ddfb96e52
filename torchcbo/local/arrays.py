"""The types that the method works with, and helpers for small arrays."""

import math
from collections.abc import Generator
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Modes = NDArray[np.int64]
Mask = NDArray[np.bool_]

_Found = TypeVar("_Found")
# It yields (N, M) points, is sent their (N, T) outputs, and at last returns what it has found.
Batches = Generator[Array, Array, _Found]

# The most numbers that one batch of points, the secants or the measured Hessians may fill.
ROOM = 2**21


def norm(vector: Array) -> float:
    """The Euclidean length, in a fifth of numpy's time."""
    return math.sqrt(vector.dot(vector))


def row_norms(matrix: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))


def known(values: Array) -> Array:
    """`values`, with zero for whatever is not finite."""
    return np.where(np.isfinite(values), values, 0.0)


def power_of_two(size: float) -> float:
    """One of about this size. Dividing by it changes no digit."""
    return math.ldexp(1.0, min(max(math.frexp(size)[1], -500), 500))
