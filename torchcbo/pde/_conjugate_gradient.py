"""Batched preconditioned conjugate gradients."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchcbo import _checks
from torchcbo.bases import _inputs
from torchcbo.pde._solver import CPU, Solver, csr, entries


class ConjugateGradient(Solver):
    """Solve symmetric positive definite systems for a batch, by sparse products on any device.

    Each particle iterates until its own residual is small, and that residual is then computed
    afresh from the solution. A particle that misses it, or whose matrix turns out not to be
    positive definite, gets NaN.

    Args:
        operator: a matrix `(n, n)` (SciPy, torch or dense) as assembled, or an `AffineOperator`.
        dirichlet: nodes where the solution is given, as numbers or a mask.
        rtol: the residual's norm relative to the load's, both as they are and divided by the
            diagonal. The error can be larger by the condition number.
        max_iterations: by default 100 more than four times the unknowns, and at most 20,000.
        preconditioner: maps residuals `(B, n)` to approximate solutions, as a `DirectSolver` of a
            similar fixed matrix with the same Dirichlet nodes does. By default, the diagonal.

    Example:
        >>> stiffness = [[2, -2, 0], [-2, 4, -2], [0, -2, 2]]
        >>> ConjugateGradient(stiffness, dirichlet=[0])([[0, 0, 1], [0, 1, 0]])
        tensor([[0.0000, 0.5000, 1.0000],
                [0.0000, 0.5000, 0.5000]], dtype=torch.float64)
    """

    def __init__(
        self,
        operator: Any,
        *,
        dirichlet: Any = None,
        rtol: float = 1e-8,
        max_iterations: int | None = None,
        preconditioner: Callable[[Tensor], Any] | None = None,
    ) -> None:
        super().__init__(operator, dirichlet)
        self.rtol = _checks.number("rtol", rtol, at_least=1e-15)
        if self.rtol >= 1:
            raise ValueError(
                f"rtol must be below 1, or zero would pass for a solution; got {rtol}."
            )
        if max_iterations is None:
            max_iterations = min(100 + 4 * len(self._free), 20_000)
        self.max_iterations = _checks.count("max_iterations", max_iterations)
        if preconditioner is not None and not callable(preconditioner):
            raise TypeError(
                "preconditioner must be callable, such as DirectSolver(matrix, dirichlet=...), "
                f"got {type(preconditioner).__name__}."
            )
        self.preconditioner = preconditioner
        if not self._symmetric or not (self._count or (self._typical.diagonal() > 0).all()):
            raise ValueError(
                "ConjugateGradient needs a symmetric positive definite operator. Give Dirichlet "
                "nodes as dirichlet= in place of changing its rows, or use DirectSolver."
            )

    def _workplace(self, device: torch.device) -> torch.device:
        return CPU if device.type == "mps" else device  # which has no float64

    def _solve(self, c: Tensor, b: Tensor) -> Tensor:
        values = entries(self._weights, c)
        if self._count:
            values = values.repeat_interleave(b.shape[1], dim=0)
        pattern = (self._typical.indptr, self._columns, np.flatnonzero(self._rows == self._columns))
        a = _Matrices(values, *(torch.as_tensor(p, device=c.device).int() for p in pattern))

        # Loads of size 1 keep squares from overflowing or underflowing.
        loads = b.flatten(0, 1)
        size = loads.abs().amax(dim=1, keepdim=True)
        loads = loads / size.where(size > 0, 1)
        goal = self.rtol * a.norms(loads)
        u, residual = torch.zeros_like(loads), loads
        budget = self.max_iterations
        # The updated residual drifts from the true one; a second run removes what is left.
        for _ in range(2):
            step, used = self._iterate(a, residual, goal, budget)
            u, budget = u + step, budget - used
            residual = loads - a.times(u)
        solved = (a.norms(residual) <= goal).all(dim=1) & (a.diagonal > 0).all(dim=1)
        return (u * size).where(solved[:, None], math.nan).reshape(b.shape)

    def _iterate(self, a: "_Matrices", r: Tensor, goal: Tensor, budget: int) -> tuple[Tensor, int]:
        """Run from zero on loads `r`, dropping rows as they finish; also count the iterations."""
        result = torch.zeros_like(r)
        rows = torch.arange(len(r), device=r.device)
        r, u, p = r.clone(), torch.zeros_like(r), torch.zeros_like(r)
        previous = r.new_ones(len(r))
        # Looking costs a pass over the residuals, and on a GPU a wait.
        look_every = 8 if self.preconditioner is None else 1
        for iteration in range(budget):
            if iteration % look_every == 0:
                going = (a.norms(r) > goal).any(dim=1)  # false for NaN, so failures stop too
                if not going.all():
                    result[rows] = u
                    if not going.any():
                        return result, iteration
                    rows, r, u, p, goal, previous = (
                        t[going] for t in (rows, r, u, p, goal, previous)
                    )
                    a = a.select(going)
            z = self._precondition(a, r)
            rz = torch.linalg.vecdot(r, z)
            exact = rz == 0  # solved between two looks: stand still
            p = z.addcmul_((rz / previous).masked_fill_(exact, 0)[:, None], p)
            ap = a.times(p)
            curvature = torch.linalg.vecdot(p, ap)
            length = (rz / curvature).where(curvature > 0, math.nan).masked_fill_(exact, 0)[:, None]
            u.addcmul_(length, p)
            r.addcmul_(length, ap, value=-1)
            previous = rz
        result[rows] = u
        return result, budget

    def _precondition(self, a: "_Matrices", r: Tensor) -> Tensor:
        if self.preconditioner is None:
            return r * a.inverse_diagonal
        free = torch.as_tensor(self._free, device=r.device)
        everywhere = r.new_zeros(len(r), self._size).index_copy_(1, free, r)
        z = _inputs.real("preconditioner", self.preconditioner(everywhere), r.dtype, r.device)
        if z.shape != everywhere.shape:
            raise ValueError(
                f"preconditioner must return the shape it is given, {tuple(everywhere.shape)}, "
                f"got {tuple(z.shape)}."
            )
        return z.detach().index_select(1, free)


class _Matrices:
    """One matrix for each row of a batch, or one for all: `values` is `(B or 1, entries)`."""

    def __init__(self, values: Tensor, starts: Tensor, columns: Tensor, diagonal: Tensor) -> None:
        self.values, self.pattern = values, (starts, columns, diagonal)
        self.diagonal = values[:, diagonal]
        self.inverse_diagonal = 1 / self.diagonal
        # Many matrices make one block-diagonal matrix, so that a product is a single call.
        (count, stored), size = values.shape, len(diagonal)
        block = torch.arange(count, dtype=torch.int32, device=values.device)[:, None]
        starts = torch.cat([starts[:1], (starts[1:] + block * stored).flatten()])
        self.matrix = csr(
            starts, (columns + block * size).flatten(), values.flatten(), count * size
        )

    def times(self, u: Tensor) -> Tensor:
        if len(self.values) == len(u):
            return torch.mv(self.matrix, u.flatten()).view_as(u)
        return (self.matrix @ u.T).T.contiguous()

    def norms(self, r: Tensor) -> Tensor:
        """Two norms `(B, 2)`: with coefficients of high contrast, either alone misses errors."""
        return torch.stack(
            [vector_norm(r, dim=1), vector_norm(r * self.inverse_diagonal, dim=1)], 1
        )

    def select(self, rows: Tensor) -> "_Matrices":
        return self if len(self.values) == 1 else _Matrices(self.values[rows], *self.pattern)
