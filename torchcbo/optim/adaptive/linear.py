"""Small helpers on the host's arrays."""

import contextlib

import numpy as np

from torchcbo.host import Array

# The share of its diagonal that a factorization adds to a matrix; if that fails, more.
_RIDGE, _RIDGE_TRIES = 1e-14, 7


def orthogonal_normals(rng: np.random.Generator, count: int, modes: int) -> Array:
    """(count, modes) standard normal rows, orthogonal within each run of `modes` rows."""
    size = min(count, modes)
    draws = rng.standard_normal((-(-count // size), size, modes))
    frames, triangles = np.linalg.qr(draws.transpose(0, 2, 1))
    lengths = np.sqrt(np.einsum("bij,bij->bi", draws, draws))
    lengths = np.copysign(lengths, triangles.diagonal(axis1=1, axis2=2))
    return (frames.transpose(0, 2, 1) * lengths[..., None]).reshape(-1, modes)[:count]


def cholesky(matrix: Array) -> Array:
    """The lower factor of a matrix that is positive definite, or would be but for rounding."""
    ridge = _RIDGE * np.diag(matrix.diagonal())
    for _ in range(_RIDGE_TRIES):
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.asarray(np.linalg.cholesky(matrix + ridge), np.float64)
        ridge *= 100
    return np.diag(np.sqrt(np.abs(matrix.diagonal()) + 1e-300))


def inverse_root(hessian: Array) -> Array:
    """Columns that are conjugate for a Hessian: their outer products sum to its inverse."""
    return np.asarray(np.linalg.inv(cholesky(hessian).T), np.float64)


def row_norms(matrix: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))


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
    return float(np.sort(values)[len(values) // 2])
