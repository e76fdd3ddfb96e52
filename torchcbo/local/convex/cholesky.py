"""Cholesky factors, straight from LAPACK: the usual wrappers take longer than a small factor."""

import numpy as np

from torchcbo.local.arrays import Array

# The share of its diagonal that a factorization adds to a matrix; if that fails, more.
_RIDGE, _RIDGE_TRIES = 1e-14, 7


def cholesky(matrix: Array) -> Array:
    """The lower factor of a matrix that is positive definite, or would be but for rounding."""
    from scipy.linalg.lapack import dpotrf

    ridge, raised = _RIDGE * matrix.diagonal(), np.array(matrix, np.float64)
    for _ in range(_RIDGE_TRIES):
        raised.flat[:: len(matrix) + 1] = matrix.diagonal() + ridge
        factor, failure = dpotrf(raised, lower=True)
        if not failure:
            return factor
        ridge *= 100
    return np.diag(np.sqrt(np.abs(matrix.diagonal()) + 1e-300))


def solve_lower(factor: Array, right: Array, transposed: bool = False) -> Array:
    """The x with `factor @ x = right`, or `factor.T @ x = right`."""
    from scipy.linalg.lapack import dtrtrs

    return dtrtrs(factor, right, lower=True, trans=int(transposed))[0]


def solve_factored(factor: Array, right: Array) -> Array:
    """The x with `factor @ factor.T @ x = right`."""
    from scipy.linalg.lapack import dpotrs

    return dpotrs(factor, right, lower=True)[0]
