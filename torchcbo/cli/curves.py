"""The quantities that the paper's figures show, gathered over a run."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcbo.cli.catalogue import Command
from torchcbo.optim.base import SwarmOptimizer
from torchcbo.optim.hilbert import HilbertCBO
from torchcbo.problems import Problem


class Curves:
    """One entry a step: the variance, the consensus and the best particle's energy."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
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
        return (self.problem.energy(torch.stack(self.path)) - self.problem.optimum).abs().cpu()


def run_hilbert(
    optimizer: HilbertCBO, problem: Problem, steps: int, tick: Callable[[], Any]
) -> Curves:
    """Take a fixed number of steps, as the paper does."""
    curves = Curves(problem)
    for _ in range(steps):
        curves.record(optimizer, optimizer.step(problem.energy))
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
