"""Factorizations of many matrices with one pattern of entries.

Each kind maps the entries' values to a function that solves for rows of loads `(L, n)`, or to
None if the matrix is not of that kind.
"""

from collections.abc import Callable

import numpy as np

from torchcbo.bases import matrices
from torchcbo.bases.matrices import Matrix

Solve = Callable[[np.ndarray], np.ndarray]

# LAPACK's banded Cholesky does about this many operations in the time SuperLU does one.
_BAND_ADVANTAGE = 20
_LARGEST_BAND = 2**26  # entries, so half a GiB


class BandedCholesky:
    """For positive definite matrices whose nodes can be ordered into a narrow band."""

    def __init__(self, pattern: Matrix) -> None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        entries = pattern.tocoo()

        def width(order: np.ndarray) -> int:
            place = np.argsort(order)
            return int(np.abs(place[entries.row] - place[entries.col]).max())

        self.size = pattern.shape[0]
        # On a structured grid the given order is often the narrower.
        self.order = min(np.arange(self.size), reverse_cuthill_mckee(pattern), key=width)
        self.place, self.width = np.argsort(self.order), width(self.order)
        rows, columns = self.place[entries.row], self.place[entries.col]
        self.lower = np.flatnonzero(rows >= columns)
        self.slots = (columns * (self.width + 1) + rows - columns)[self.lower]

    def __call__(self, values: np.ndarray) -> Solve | None:
        from scipy.linalg.lapack import dpbtrf, dpbtrs

        band = np.zeros(self.size * (self.width + 1))
        band[self.slots] = values[self.lower]
        factor, failed = dpbtrf(band.reshape(self.size, -1).T, lower=True, overwrite_ab=True)
        if failed:
            return None
        return lambda b: dpbtrs(factor, b[:, self.order].T, lower=True)[0].T[:, self.place]


class SparseLU:
    """SuperLU: with pivoting for any matrix, or without for positive definite ones."""

    def __init__(self, pattern: Matrix, definite: bool) -> None:
        self.pattern, self.definite = pattern, definite

    def __call__(self, values: np.ndarray) -> Solve | None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        pattern = self.pattern
        a = sparse.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)
        try:
            factor = matrices.factor_definite(a) if self.definite else splu(a.tocsc())
        except RuntimeError:  # exactly singular
            return None
        return None if factor is None else lambda b: factor.solve(b.T).T


def for_definite(pattern: Matrix) -> BandedCholesky | SparseLU:
    """The faster kind for symmetric positive definite matrices with these entries."""
    from scipy import sparse

    banded = BandedCholesky(pattern)
    if banded.size * banded.width <= _LARGEST_BAND:
        if banded.width <= 64:
            return banded
        # Count the sparse factorization's work, on a matrix that is sure to be definite.
        links = sparse.csr_array((np.ones(pattern.nnz), pattern.indices, pattern.indptr))
        links = links + links.T
        trial = matrices.factor_definite(sparse.diags_array(links.sum(axis=1) + 1) - links)
        work = float((np.diff(trial.L.indptr).astype(float) ** 2).sum())
        if banded.size * banded.width**2 <= _BAND_ADVANTAGE * work:
            return banded
    return SparseLU(pattern, definite=True)
