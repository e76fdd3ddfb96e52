"""The quantities that the paper's figures show, gathered over a run."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcbo.cli.catalogue import Command
from torchcbo.objectives.table import value_of
from torchcbo.objectives.terms import Terms
from torchcbo.optim.base import SwarmOptimizer
from torchcbo.optim.hilbert import HilbertCBO
from torchcbo.problems import Problem
from torchcbo.problems.problem import violation_of


class Curves:
    """One entry a step: the variance, the consensus and the best particle's energy."""

    def __init__(self, command: Command, problem: Problem) -> None:
        self.command, self.problem = command, problem
        self.variances: list[float] = []
        self.path: list[Tensor] = []
        self.best_energies: list[float] = []

    def record(self, optimizer: SwarmOptimizer, best_energy: Tensor) -> None:
        self.variances.append(float(optimizer.variance))
        self.path.append(optimizer.consensus)
        self.best_energies.append(float(best_energy))

    def consensus_gaps(self) -> Tensor:
        """Evaluated afterwards, in one batch that is no part of the search."""
        assert self.problem.optimum is not None
        return (self.energies(torch.stack(self.path)) - self.problem.optimum).abs().cpu()

    def energies(self, points: Tensor) -> Tensor:
        """With no penalty, and finite also where a constraint is missed."""
        if self.command.constrained:
            return value_of(self._terms(points))
        return self.problem.energy(points)

    def violations(self, points: Tensor) -> Tensor | None:
        return violation_of(self._terms(points)) if self.command.constrained else None

    def _terms(self, points: Tensor) -> Terms:
        assert self.problem.terms is not None
        return self.problem.terms(points)


def run_hilbert(
    optimizer: HilbertCBO, command: Command, problem: Problem, steps: int, tick: Callable[[], Any]
) -> Curves:
    """Take a fixed number of steps, as the paper does."""
    curves = Curves(command, problem)
    objective = problem.terms if command.constrained else problem.energy
    for _ in range(steps):
        curves.record(optimizer, optimizer.step(objective))
        tick()
    return curves


def hilbert(command: Command, problem: Problem, arguments: Namespace, **options: Any) -> HilbertCBO:
    """The optimizer's defaults for `lr`, `drift` and `alpha` are the paper's settings."""
    return HilbertCBO(
        problem.basis,
        particles=arguments.particles,
        sigma=command.sigma,
        **{"seed": arguments.seed, **problem.options, **options},
    )
