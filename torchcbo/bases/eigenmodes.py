"""The lowest eigenpairs of a stiffness and a mass matrix, the same in every run."""

import numpy as np

from torchcbo import checks
from torchcbo.bases import matrices
from torchcbo.bases.matrices import Matrix
from torchcbo.checks import CPU

_SPARE = 12  # further pairs, so that a repeated eigenvalue at the cut is seen whole


def lowest(stiffness: Matrix, mass: Matrix, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues `(count,)`, ascending, and vectors `(n, count)` orthonormal in `mass`."""
    from scipy import linalg
    from scipy.sparse.linalg import LinearOperator, eigsh

    for name, matrix in (("stiffness", stiffness), ("mass", mass)):
        if not matrices.is_symmetric(matrix, matrices.rounding(matrix.data)):
            raise ValueError(
                f"{name} must be symmetric. Pass it as assembled, and give the Dirichlet nodes "
                "as dirichlet= in place of changing its rows."
            )
    stiffness, mass = (stiffness + stiffness.T) / 2, (mass + mass.T) / 2
    size = stiffness.shape[0]
    wanted = min(count + _SPARE, size)
    dense = size <= max(500, 6 * wanted)
    checks.fits_in_memory(
        f"Finding {count:,} modes on {size:,} nodes",
        8 * size * (5 * size if dense else 6 * wanted),
        CPU,
        "Use fewer modes.",
    )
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
    if dense:
        values, vectors = linalg.eigh(stiffness.toarray(), mass.toarray())
    else:
        inverse = LinearOperator((size, size), factor.solve, dtype=np.float64)
        start = np.random.default_rng(0).standard_normal(size)
        values, vectors = eigsh(stiffness, wanted, mass, sigma=shift, OPinv=inverse, v0=start)
    order = np.argsort(values)
    values, vectors = values[order].clip(min=0), vectors[:, order]
    _fix_directions(values - shift, vectors, count)
    return values[:count].copy(), vectors[:, :count]


def _fix_directions(values: np.ndarray, vectors: np.ndarray, count: int) -> None:
    """Turn each eigenspace, in place, to face fixed probes: solvers choose by rounding error."""
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-8 * values)
    for start, stop in zip(starts, [*starts[1:], len(values)], strict=True):
        if start >= count:
            break
        # Positive probes make the first mode, which has one sign, positive.
        probes = np.random.default_rng(start).random((stop - start, len(vectors)))
        q, r = np.linalg.qr((probes @ vectors[:, start:stop]).T)
        vectors[:, start:stop] = vectors[:, start:stop] @ (q * np.where(r.diagonal() < 0, -1, 1))
