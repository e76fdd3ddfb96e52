"""The lowest eigenpairs of a stiffness and a mass matrix, the same in every run."""

import itertools
from typing import Any

import numpy as np

from torchcbo import checks
from torchcbo.bases import matrices
from torchcbo.bases.matrices import Matrix
from torchcbo.checks import CPU

_SPARE = 12  # further pairs, so that a repeated eigenvalue at the cut is seen whole at once
_DENSE_ERROR = 1e-6  # relative to the least eigenvalues: any more would show in their modes
_SAME = 1e-8  # eigenvalues this close, relatively, have eigenvectors that rounding can mix


def lowest(stiffness: Matrix, mass: Matrix, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues `(count,)`, ascending, and vectors `(n, count)` orthonormal in `mass`."""
    from scipy import linalg

    for name, matrix in (("stiffness", stiffness), ("mass", mass)):
        if not matrices.is_symmetric(matrix, matrices.rounding(matrix.data)):
            raise ValueError(
                f"{name} must be symmetric. Pass it as assembled, and give the Dirichlet nodes "
                "as dirichlet= in place of changing its rows."
            )
    stiffness, mass = (stiffness + stiffness.T) / 2, (mass + mass.T) / 2
    size = stiffness.shape[0]
    wanted = min(count + _SPARE, size)
    dense = _goes_dense(size, wanted)
    if matrices.factor_definite(mass) is None or not mass.sum() > 1e-9 * mass.trace():
        raise ValueError(
            "mass must be positive definite. Check that stiffness comes first and mass second, "
            "and that every node belongs to an element."
        )
    # A shift below zero, since a Neumann stiffness matrix is singular. In one dimension the
    # largest eigenvalue is about size^2 times the least, and in more it is less.
    top = float(np.median(stiffness.diagonal() / mass.diagonal()))
    for fraction in (max(1 / size**2, 1e-12), 1e-6):  # the second outweighs float32's rounding
        shift = -fraction * (abs(top) or 1.0)
        if factor := matrices.factor_definite(stiffness - shift * mass):
            break
    if factor is None:
        raise ValueError(
            "stiffness must be positive semidefinite, as the matrix of minus the Laplacian is. "
            "Check its sign."
        )
    # The dense solver errs by rounding in the largest eigenvalue, which tiny cells make huge.
    largest = (stiffness.diagonal() / mass.diagonal()).max()
    if np.finfo(float).eps * largest > _DENSE_ERROR * -shift and size > 3 * wanted:
        dense = False

    # Lanczos can miss copies of a repeated eigenvalue, and a cut can split them. So search what
    # is orthogonal to the pairs in hand, until the lowest there lies beyond the last one needed.
    values, vectors, more = np.zeros(0), np.zeros((size, 0)), wanted
    while True:
        if dense:
            values, vectors = linalg.eigh(stiffness.toarray(), mass.toarray())
            new = np.full(1, np.inf)
        else:
            new, found = _lanczos(stiffness, mass, factor, shift, more, vectors)
            values, vectors = np.append(values, new), np.hstack([vectors, found])
        order = np.argsort(values)
        values, vectors = values[order], vectors[:, order]
        edges = _eigenspaces(stiffness, values, vectors, shift, count)
        if new.min() > values[edges[-1] - 1]:
            break
        more = 1 if len(values) == wanted else max(len(values) - count, _SPARE)
        dense = _goes_dense(size, len(values) + more) if more > 1 else False
    _fix_directions(vectors, edges)
    return values[:count].clip(min=0), vectors[:, :count]


def _goes_dense(size: int, wanted: int) -> bool:
    """Whether finding all pairs is the faster way; refuses what would not fit in memory."""
    dense = size <= max(500, 6 * wanted)
    checks.fits_in_memory(
        f"Finding {wanted:,} eigenvectors on {size:,} nodes",
        8 * size * (5 * size if dense else 6 * wanted),
        CPU,
        "Use fewer modes.",
    )
    return dense


def _lanczos(
    stiffness: Matrix, mass: Matrix, factor: Any, shift: float, count: int, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest `count` pairs that are orthogonal to the `known` vectors."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    weighted = mass @ known

    def solve(load: np.ndarray) -> np.ndarray:
        response = factor.solve(load - weighted @ (load @ known))
        return response - known @ (response @ weighted)

    inverse = LinearOperator(mass.shape, solve, dtype=np.float64)
    start = np.random.default_rng(known.shape[1]).standard_normal(len(known))
    return eigsh(stiffness, count, mass, sigma=shift, OPinv=inverse, v0=start)


def _eigenspaces(
    stiffness: Matrix, values: np.ndarray, vectors: np.ndarray, shift: float, count: int
) -> np.ndarray:
    """Where each eigenvalue's copies start, and where those of the last one needed end."""
    # Small eigenvalues, such as the zeros of rigid motions, are uncertain by more than _SAME: by
    # what rounding the entries can do, and by the solver's error, seen in the Rayleigh quotient.
    size = np.abs(vectors)
    error = np.finfo(float).eps * np.einsum("nk,nk->k", size, abs(stiffness) @ size)
    error += np.abs(np.einsum("nk,nk->k", vectors, stiffness @ vectors) - values)
    apart = np.diff(values) > _SAME * (values[1:] - shift) + 2 * (error[:-1] + error[1:])
    edges = np.flatnonzero([True, *apart, True])
    return edges[: np.searchsorted(edges, count) + 1]


def _fix_directions(vectors: np.ndarray, edges: np.ndarray) -> None:
    """Turn each eigenspace, in place, to face fixed probes: solvers choose by rounding error."""
    for start, stop in itertools.pairwise(edges):
        # Positive probes make the first mode, which has one sign, positive.
        probes = np.random.default_rng(start).random((stop - start, len(vectors)))
        q, r = np.linalg.qr((probes @ vectors[:, start:stop]).T)
        vectors[:, start:stop] = vectors[:, start:stop] @ (q * np.where(r.diagonal() < 0, -1, 1))
