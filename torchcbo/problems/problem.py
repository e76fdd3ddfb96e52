"""The record that every ready problem is."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.bases import Basis

_BLOCK = 2**16  # numbers


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective, the space it lives on, and what is known of its optimum.

    Attributes:
        name: what the command line calls it.
        energy: maps a swarm `(N, M)` to energies `(N,)`, and one particle `(M,)` to a scalar.
        basis: the space to search.
        optimum: the best value of `energy` (its maximum, under `maximize`), if known.
        solution: `(M,)`, coefficients that reach it, if known.
        options: `noise`, `init`, `scale`, `bounds` and `maximize`, where the problem sets them,
            for either optimizer or for `minimize`.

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


class Energy(torch.nn.Module):
    """An energy that takes coefficients of any array type and any leading shape."""

    _placement: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.dim = dim
        self.register_buffer("_placement", torch.empty(0, dtype=torch.float64), persistent=False)

    def forward(self, swarm: Tensor) -> Tensor:
        if not isinstance(swarm, Tensor):
            swarm = checks.tensor("swarm", swarm)
        if swarm.shape[-1:] != (self.dim,):
            raise ValueError(
                f"This energy takes coefficients of shape (N, {self.dim}), "
                f"got {tuple(swarm.shape)}."
            )
        rows = swarm.to(self._placement).reshape(-1, self.dim)
        return self.evaluate(rows).reshape(swarm.shape[:-1])

    def evaluate(self, swarm: Tensor) -> Tensor:
        """Map `(N, M)` to `(N,)`."""
        raise NotImplementedError


def in_blocks(energy: Callable[[Tensor], Tensor], swarm: Tensor) -> Tensor:
    """Evaluate a large swarm in blocks of rows, so that temporaries stay in a CPU's cache."""
    if swarm.numel() <= _BLOCK or not swarm.is_cpu:
        return energy(swarm)
    return torch.cat([energy(block) for block in swarm.split(max(1, _BLOCK // swarm.shape[1]))])


def placed(problem: Problem, device: torch.device | str | None, dtype: torch.dtype) -> Problem:
    """Move a problem, built in float64 on the CPU so that its optimum is exact, to its place."""
    if dtype not in (torch.float32, torch.float64):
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
    )
