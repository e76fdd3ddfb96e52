"""The record that every ready problem is."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.bases import Basis
from torchcbo.objectives.table import value_of
from torchcbo.objectives.terms import Terms

_BLOCK = 2**16  # numbers
# By how much a constraint may be missed. The rounding of float32 alone comes to about 1e-6.
_TOLERANCES = {torch.float64: 1e-6, torch.float32: 1e-4}


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective, the space it lives on, and what is known of its optimum.

    Attributes:
        name: what the command line calls it.
        energy: maps a swarm `(N, M)` to energies `(N,)`, and one particle `(M,)` to a scalar. It is
            `inf` wherever a constraint is missed, so search a constrained problem by its `terms`.
        basis: the space to search.
        optimum: the best value of `energy` (its maximum, under `maximize`), if known.
        solution: `(M,)`, coefficients that reach it, if known.
        options: `noise`, `init`, `scale`, `bounds` and `maximize`, where the problem sets them,
            for either optimizer or for `minimize`.
        terms: maps a swarm, or one particle, to `Terms` with the value of `energy`, which take far
            fewer evaluations to minimize. None if there are neither residuals nor constraints.

    >>> from torchcbo import problems
    >>> problem = problems.inverse_source()
    >>> round(float(problem.energy(problem.solution)), 6), round(problem.optimum, 6)
    (1.580164, 1.580164)
    """

    name: str
    energy: Callable[[Tensor], Tensor]
    basis: Basis
    optimum: float | None = None
    solution: Tensor | None = None
    options: dict[str, Any] = field(default_factory=dict)
    terms: Callable[[Tensor], Terms] | None = None


class Energy(torch.nn.Module):
    """An energy that takes coefficients of any array type and any leading shape."""

    _placement: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.dim = dim
        self.register_buffer("_placement", torch.empty(0, dtype=torch.float64), persistent=False)

    def forward(self, swarm: Tensor) -> Tensor:
        rows, shape = self.rows(swarm)
        return self.evaluate(rows).reshape(shape)

    def rows(self, swarm: Any) -> tuple[Tensor, torch.Size]:
        """The coefficients as `(N, M)`, and the leading shape that they came in."""
        if not isinstance(swarm, Tensor):
            swarm = checks.tensor("swarm", swarm)
        if swarm.shape[-1:] != (self.dim,):
            raise ValueError(
                f"This energy takes coefficients of shape (N, {self.dim}), "
                f"got {tuple(swarm.shape)}."
            )
        return swarm.to(self._placement).reshape(-1, self.dim), swarm.shape[:-1]

    def evaluate(self, swarm: Tensor) -> Tensor:
        """Map `(N, M)` to `(N,)`."""
        return feasible_value(Terms(**self.parts(swarm), tolerance=_TOLERANCES[swarm.dtype]))

    def parts(self, swarm: Tensor) -> dict[str, Tensor]:
        """Map `(N, M)` to the parts of its `Terms`, by name."""
        raise NotImplementedError


class TermsOf(torch.nn.Module):
    """An energy's parts, as an objective that takes what the energy takes."""

    def __init__(self, energy: Energy) -> None:
        super().__init__()
        self.energy = energy

    def forward(self, swarm: Tensor) -> Terms:
        rows, shape = self.energy.rows(swarm)
        parts = self.energy.parts(rows)
        shaped = {name: part.reshape(shape + part.shape[1:]) for name, part in parts.items()}
        return Terms(**shaped, tolerance=_TOLERANCES[rows.dtype])


def violation_of(terms: Terms) -> Tensor | None:
    """The largest miss of a constraint, `(N,)`; None if there are none."""
    misses = [] if terms.zero is None else [terms.zero.abs()]
    misses += [] if terms.nonpositive is None else [terms.nonpositive.clamp(min=0)]
    return torch.cat(misses, dim=-1).amax(dim=-1) if misses else None


def feasible_value(terms: Terms) -> Tensor:
    """`value_of`, but `inf` where a constraint is missed or the value is NaN."""
    value, violation = value_of(terms), violation_of(terms)
    feasible = ~value.isnan()
    if violation is not None:
        feasible &= violation <= terms.tolerance
    return value.where(feasible, math.inf)


def in_blocks(energy: Callable[[Tensor], Tensor], swarm: Tensor) -> Tensor:
    """Evaluate a large swarm in blocks of rows, so that temporaries stay in a CPU's cache."""
    if swarm.numel() <= _BLOCK or not swarm.is_cpu:
        return energy(swarm)
    return torch.cat([energy(block) for block in swarm.split(max(1, _BLOCK // swarm.shape[1]))])


def placed(problem: Problem, device: torch.device | str | None, dtype: torch.dtype) -> Problem:
    """Move a problem, built in float64 on the CPU so that its optimum is exact, to its place."""
    if dtype not in _TOLERANCES:
        raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}.")

    def move(value: Any) -> Any:
        movable = isinstance(value, Tensor | torch.nn.Module)
        return value.to(device=device, dtype=dtype) if movable else value

    return replace(
        problem,
        energy=move(problem.energy),
        basis=move(problem.basis),
        solution=move(problem.solution),
        options={name: move(value) for name, value in problem.options.items()},
        terms=move(problem.terms),
    )
