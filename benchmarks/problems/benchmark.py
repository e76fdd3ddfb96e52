"""What a benchmark is, and what solving one costs us."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchcbo import Terms, minimize, problems
from torchcbo.bases import Basis
from torchcbo.bases.base import spectrum_of
from torchcbo.problems.problem import feasible_value


@dataclass(frozen=True, eq=False)
class Benchmark:
    """A problem, and what counts as solving it.

    Attributes:
        energy: the scalar form, `(N, M)` to `(N,)`, in float64; `inf` where a constraint is missed.
        optimum: the value that gaps are measured from.
        tolerance: the absolute gap to reach.
        options: for our optimizers; `start` and `prior` say the same to the peers.
        noiseless: the true energy, where `energy` is noisy or fails at random.
        terms: the form with residuals or constraints, each part a tensor `(N, n)`.
        noisy: whether the best sample may be a lucky one, so that the answer is the consensus.
    """

    name: str
    energy: Callable[[Tensor], Tensor]
    basis: Basis
    optimum: float
    tolerance: float
    options: dict[str, Any] = field(default_factory=dict)
    noiseless: Callable[[Tensor], Tensor] | None = None
    terms: Callable[[Tensor], Terms] | None = None
    noisy: bool = False

    @property
    def start(self) -> Tensor:
        """`(M,)`: the centre of the first swarm."""
        return self.options.get("init", torch.zeros(self.basis.dim, dtype=torch.float64))

    @property
    def prior(self) -> Tensor:
        """`(M,)`: the deviation of the first swarm in each mode."""
        noise = self.options.get("noise")
        spectrum = spectrum_of(self.basis) if noise is None else noise.eigenvalues
        return self.options.get("scale", 1.0) * (spectrum / spectrum.max()).sqrt()

    def gap_of(self, energy):
        """How far an energy, or each of several, is from the optimum."""
        return self.optimum - energy if self.options.get("maximize") else energy - self.optimum

    def gap(self, point: Tensor) -> float:
        """The true gap at one point, `(M,)`; infinite if it is not feasible."""
        return self.gap_of(float((self.noiseless or self.energy)(point[None])))


def cost(benchmark: Benchmark, budget: int, seed: int, scalar: bool = False) -> float:
    """The evaluations of one call of `minimize`, with its defaults, up to the end of the first
    step whose answer is feasible and within the tolerance; or infinity.

    It searches the benchmark's `terms`, unless it has none or `scalar` is set.
    """
    objective = benchmark.energy if scalar or benchmark.terms is None else benchmark.terms
    spent, needed = 0, math.inf

    def counted(swarm: Tensor) -> Tensor | Terms:
        nonlocal spent
        spent += len(swarm)
        return objective(swarm)

    def is_solved(opt) -> bool:
        nonlocal needed
        # The optimizer's word is only a reason to look; the look itself is no part of the search.
        if benchmark.noisy or benchmark.gap_of(float(opt.best_energy)) <= benchmark.tolerance:
            answer = opt.consensus if benchmark.noisy else opt.best
            needed = spent if benchmark.gap(answer) <= benchmark.tolerance else math.inf
        return needed < math.inf

    options = {"max_evaluations": budget, "progress": False, "seed": seed, **benchmark.options}
    minimize(counted, benchmark.basis, callback=is_solved, **options)
    return needed


def from_problem(name: str, problem: problems.Problem, tolerance: float) -> Benchmark:
    return Benchmark(
        name,
        problem.energy,
        problem.basis,
        problem.optimum,
        tolerance,
        problem.options,
        terms=problem.terms,
    )


def relative(name, energy, basis, optimum, fraction, terms=None, **options) -> Benchmark:
    """A benchmark whose tolerance is a fraction of the gap at zero."""
    first_gap = float(energy(torch.zeros(1, basis.dim, dtype=torch.float64))) - optimum
    return Benchmark(name, energy, basis, optimum, fraction * first_gap, options, terms=terms)


def scalar_form(terms: Callable[[Tensor], Terms]) -> Callable[[Tensor], Tensor]:
    return lambda swarm: feasible_value(terms(swarm))
