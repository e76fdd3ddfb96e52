"""Small helpers on the host's arrays."""

import numpy as np

from torchcbo.host import Array
from torchcbo.local.arrays import row_norms as row_norms


def orthogonal_normals(rng: np.random.Generator, count: int, modes: int) -> Array:
    """(count, modes) standard normal rows, orthogonal within each run of `modes` rows."""
    size = min(count, modes)
    draws = rng.standard_normal((-(-count // size), size, modes))
    frames, triangles = np.linalg.qr(draws.transpose(0, 2, 1))
    lengths = np.sqrt(np.einsum("bij,bij->bi", draws, draws))
    lengths = np.copysign(lengths, triangles.diagonal(axis1=1, axis2=2))
    return (frames.transpose(0, 2, 1) * lengths[..., None]).reshape(-1, modes)[:count]


def bordered(matrix: Array, diagonal: Array) -> Array:
    """`matrix`, continued down its diagonal."""
    larger = np.diag(np.concatenate([np.zeros(len(matrix)), diagonal]))
    larger[: len(matrix), : len(matrix)] = matrix
    return larger


def finest(values: Array) -> Array:
    """The entries of (K,) `values` that belong to the last-opened third of the modes."""
    return values[2 * len(values) // 3 :]


def finest_width(deviations: Array) -> float:
    """The typical deviation of the last-opened modes."""
    return geometric_mean(finest(deviations))


def geometric_mean(values: Array) -> float:
    return float(np.exp(np.log(values).sum() / len(values)))


def median(values: Array) -> float:
    """The upper median, with NaN as largest; a tenth of `np.median`'s time on a few values."""
    ordered = values.copy()
    ordered.sort()
    return float(ordered[len(values) // 2])
