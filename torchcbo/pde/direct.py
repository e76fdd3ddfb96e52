"""Sparse direct solves."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo.checks import CPU
from torchcbo.pde import factor
from torchcbo.pde.solver import Solver

# Rounding errors grow by the condition number: past this, fewer than four digits are sure.
_WORST_CONDITION = 1e12
# Cholesky reads one triangle, so the other may differ by no more than a solve's own rounding.
_LAST_BITS = 2e-15


class DirectSolver(Solver):
    """Solve A u = f for a batch by factoring A: once if it is fixed, else once for each particle.

    The factorization runs on the CPU. A particle's matrix gets a banded Cholesky factorization, or
    SuperLU's if the band would be too wide or a term is not symmetric to the last bits.

    A matrix counts as singular if its condition number, with its rows scaled alike, is estimated
    above 1e12: a fixed one is refused, and a particle's gives that particle NaN.

    Args:
        operator: a matrix `(n, n)` (SciPy, torch or dense) as assembled, or an `AffineOperator`.
        dirichlet: nodes where the solution is given, as numbers or a mask.

    Example:
        >>> stiffness = [[2, -2, 0], [-2, 4, -2], [0, -2, 2]]
        >>> solve = DirectSolver(stiffness, dirichlet=[0, 2])
        >>> solve([[0, 1, 0], [0, 2, 0]], boundary_values=[0, 1])
        tensor([[0.0000, 0.7500, 1.0000],
                [0.0000, 1.0000, 1.0000]], dtype=torch.float64)
    """

    def __init__(self, operator: Any, *, dirichlet: Any = None) -> None:
        super().__init__(operator, dirichlet)
        self._factored: factor.Solve | None = None
        self._factor: Callable[[np.ndarray], factor.Solve | None]
        if not self._count:
            self._fixed()
        elif self._definite and self._asymmetry <= _LAST_BITS:
            self._factor = factor.for_definite(self._typical)
        else:
            self._factor = factor.SparseLU(self._typical, self._definite and self._symmetric)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_factored": None}  # SuperLU's factors don't pickle

    def _workplace(self, device: torch.device) -> torch.device:
        return device if device.type == "meta" else CPU

    def _solve(self, c: Tensor, b: Tensor) -> Tensor:
        if not self._count:
            return torch.from_numpy(self._fixed()(b[0].numpy()))[None]
        u = np.full(b.shape, np.nan)
        for s, (row, loads) in enumerate(zip(c.numpy(), b.numpy(), strict=True)):
            values = self._weights @ row
            solve = self._factor(values) if np.isfinite(values).all() else None
            if solve is not None:
                result = solve(np.vstack([self._probe_for(values), loads]))
                if _well_conditioned(result[0]):
                    u[s] = result[1:]
        return torch.from_numpy(u)

    def _fixed(self) -> factor.Solve:
        if self._factored is None:
            values = self._typical.data
            solve = factor.SparseLU(self._typical, True)(values) if self._symmetric else None
            solve = solve or factor.SparseLU(self._typical, False)(values)
            if solve is None or not _well_conditioned(solve(self._probe_for(values)[None])):
                raise ValueError(
                    "The operator is singular to working precision. Check that each part of the "
                    "mesh has a Dirichlet node, and that every node belongs to an element."
                )
            self._factored = solve
        return self._factored

    def _probe_for(self, values: np.ndarray) -> np.ndarray:
        """A load whose solution is about as large as the matrix's condition number.

        Rounding lets a singular matrix pass its factorization; this is how it shows.
        """
        with np.errstate(over="ignore"):
            return self._probe * np.add.reduceat(np.abs(values), self._typical.indptr[:-1])


def _well_conditioned(response: np.ndarray) -> bool:
    return bool(np.abs(response).max() < _WORST_CONDITION)
