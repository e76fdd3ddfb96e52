"""Batched preconditioned conjugate gradients."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.bases import inputs
from torchcbo.checks import CPU
from torchcbo.pde.solver import Solver, csr, entries, index, largest

_LEAST_RESIDUAL = 1e-14  # relative to the solution, with each row divided by its diagonal
_WORST_CONDITION = 1e10  # so that four digits are sure
# A random load's share in any one mode is about 1 / sqrt(n): resolve this fraction of that.
_LEAST_SHARE = 0.1
_ROUNDED_ZERO = 1e-12  # of the diagonal: an entry that is zero but for its assembly's rounding


class ConjugateGradient(Solver):
    """Solve symmetric positive definite systems for a batch, by sparse products on any device.

    A small residual can hide a large error, so one or two short solves first estimate each
    matrix's condition number. A particle then iterates until that times its residual, computed
    afresh, meets `rtol`. It gets NaN if it runs out of iterations, if its matrix turns out not to
    be positive definite, or if the estimate is above 1e10. The estimate is a bound if no entry off
    the diagonal is positive, which is not so in elasticity.

    Args:
        operator: a matrix `(n, n)` (SciPy, torch or dense) as assembled, or an `AffineOperator`.
        dirichlet: nodes where the solution is given, as numbers or a mask.
        rtol: the largest error allowed, relative to the solution's largest entry. Where rounding
            forbids it, the error is up to 1e-14 times the condition number.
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
        self.rtol = checks.number("rtol", rtol, above=0)
        if self.rtol >= 1:
            raise ValueError(
                f"rtol must be below 1, or zero would pass for a solution; got {rtol}."
            )
        if max_iterations is None:
            max_iterations = min(100 + 4 * len(self._free), 20_000)
        self.max_iterations = checks.count("max_iterations", max_iterations)
        if preconditioner is not None and not callable(preconditioner):
            raise TypeError(
                "preconditioner must be callable, such as DirectSolver(matrix, dirichlet=...), "
                f"got {type(preconditioner).__name__}."
            )
        self.preconditioner = preconditioner
        self._fixed_condition: Tensor | None = None
        if not self._symmetric or not (self._count or (self._typical.diagonal() > 0).all()):
            raise ValueError(
                "ConjugateGradient needs a symmetric positive definite operator. Give Dirichlet "
                "nodes as dirichlet= in place of changing its rows, or use DirectSolver."
            )

    def _workplace(self, device: torch.device) -> torch.device:
        return device if device.type == "meta" or inputs.widest(device) == torch.float64 else CPU

    def _solve(self, c: Tensor, b: Tensor) -> Tensor:
        values = entries(self._weights, c)
        pattern = (self._typical.indptr, self._columns, np.flatnonzero(self._rows == self._columns))
        a = _Matrices(values, *(index(p, c).int() for p in pattern))

        condition = self._fixed_condition
        if condition is None:
            condition = self._condition(a)
            if not self._count and condition.isfinite().all():
                self._fixed_condition = condition
        goal = (self.rtol / condition.to(b.device)).clamp(min=_LEAST_RESIDUAL)
        if len(b) > 1 and b.shape[1] > 1:
            a = a.select(torch.arange(len(b), device=b.device).repeat_interleave(b.shape[1]))

        # Loads of size 1 keep products from overflowing or underflowing.
        loads = b.flatten(0, 1)
        size = largest(loads)[:, None]
        loads = loads / size.where(size > 0, 1)
        goal = goal[:, None].expand(b.shape[:2]).flatten()

        def missed(u: Tensor, residual: Tensor, rows: Any) -> Tensor:
            return residual - goal[rows] * largest(u)

        u, r, budget = torch.zeros_like(loads), loads.clone(), self.max_iterations
        # The updated residual drifts from the true one; a second run removes what is left.
        for _ in range(2):
            u, used = self._iterate(a, u, r, missed, budget)
            r, budget = loads - a.times(u), budget - used
        solved = missed(u, a.scaled_size(r), ...) <= 0
        return (u * size).where(solved[:, None], math.nan).reshape(b.shape)

    def _condition(self, a: "_Matrices") -> Tensor:
        """An estimate of the maximum norm of inverse(A) D, for the diagonal D; NaN if too large.

        That norm is the largest response to a load of D with some signs. For an M-matrix, which a
        diffusion on linear elements without obtuse angles gives, all signs are plus, and the
        estimate is a bound. Otherwise, as in Hager's method, they are those of the response to a
        first load, which is random so that no symmetry hides the softest mode from it.
        """
        signs = torch.ones_like(a.diagonal)
        scaled = a.values * a.inverse_diagonal[:, index(self._rows, signs)]
        if (scaled[:, index(self._rows != self._columns, signs)] > _ROUNDED_ZERO).any():
            probe = torch.from_numpy(self._probe).to(signs).expand_as(signs)
            signs = self._response(a, probe, _LEAST_SHARE / math.sqrt(len(self._probe)))
            signs = signs / signs.abs()
        estimate = 2 * largest(self._response(a, signs, 0.5))
        return estimate.where(estimate < _WORST_CONDITION, math.nan)

    def _response(self, a: "_Matrices", shape: Tensor, tolerance: float) -> Tensor:
        """The solutions for loads of `shape` times the diagonal, to that residual; or NaN."""
        load = shape * a.diagonal.where(a.diagonal > 0, math.nan)

        def missed(y: Tensor, residual: Tensor, rows: Any) -> Tensor:
            return (residual - tolerance).where(largest(y) < _WORST_CONDITION, math.nan)

        y, _ = self._iterate(a, torch.zeros_like(load), load.clone(), missed, self.max_iterations)
        sure = a.scaled_size(load - a.times(y)) < 1.02 * tolerance  # the updated residual drifts
        return y.where(sure[:, None], math.nan)

    def _iterate(
        self, a: "_Matrices", u: Tensor, r: Tensor, missed: Callable[..., Tensor], budget: int
    ) -> tuple[Tensor, int]:
        """Improve `u`, whose residual is `r`, dropping each row once `missed` is not positive.

        Overwrites both, and returns the solutions and the number of iterations.
        """
        result, p, previous = u.clone(), torch.zeros_like(r), r.new_ones(len(r))
        rows = torch.arange(len(r), device=r.device)
        # Looking costs a few passes over the batch, and on a GPU a wait.
        look_every = 8 if self.preconditioner is None else 1
        for iteration in range(budget):
            if iteration % look_every == 0:
                going = missed(u, a.scaled_size(r), rows) > 0  # false for NaN: failures stop too
                if not going.all():
                    result[rows] = u
                    if not going.any():
                        return result, iteration
                    rows, r, u, p, previous = (t[going] for t in (rows, r, u, p, previous))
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
        free = index(self._free, r)
        everywhere = r.new_zeros(len(r), self._size).index_copy_(1, free, r)
        z = inputs.real("preconditioner", self.preconditioner(everywhere), r.dtype, r.device)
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

    def scaled_size(self, r: Tensor) -> Tensor:
        """The size of residuals in the units of the solution."""
        return largest(r * self.inverse_diagonal)

    def select(self, rows: Tensor) -> "_Matrices":
        return self if len(self.values) == 1 else _Matrices(self.values[rows], *self.pattern)
