"""The one door to a benchmark's energy, so that every solver is counted and stopped alike."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np
import torch

from benchmarks.problems import Benchmark
from torchcbo import Terms
from torchcbo.problems.problem import feasible_value


@dataclass(frozen=True)
class Run:
    """Evaluations and CPU seconds to the tolerance (infinite if never), and the least gap seen.

    `spent` is how far an unsolved run had counted.
    """

    evaluations: float
    seconds: float
    gap: float
    spent: int = 0


class _Finished(BaseException):
    """Not an Exception, so that no solver's error handling swallows it."""


class Meter:
    """Counts whole batches, and ends the run when one holds a solution or overruns the budget.

    Where the objective is noisy or fails, it judges the true energy of each point.
    """

    def __init__(self, benchmark: Benchmark, budget: int, seconds: float = math.inf) -> None:
        self.benchmark, self.budget = benchmark, budget
        self.deadline = time.process_time() + seconds
        self.evaluations, self.gap = 0, math.inf

    def __call__(self, swarm: torch.Tensor) -> torch.Tensor:
        self._admit(swarm)
        energies = self.benchmark.energy(swarm)
        self._judge(swarm, energies)
        return energies

    def terms(self, swarm: torch.Tensor) -> Terms:
        self._admit(swarm)
        terms = self.benchmark.terms(swarm)
        self._judge(swarm, feasible_value(terms))
        return terms

    def _admit(self, swarm: torch.Tensor) -> None:
        if self.evaluations + len(swarm) > self.budget:
            raise _Finished
        self.evaluations += len(swarm)

    def _judge(self, swarm: torch.Tensor, energies: torch.Tensor) -> None:
        if self.benchmark.noiseless is not None:
            energies = self.benchmark.noiseless(swarm)
        self.gap = min(self.gap, float(np.fmin.reduce(self.benchmark.gap_of(energies.numpy()))))
        if self.gap <= self.benchmark.tolerance or time.process_time() > self.deadline:
            raise _Finished


class Scaled:
    """A benchmark as the peers take it: minimize a numpy function from 0, with deviation 1.

    Args:
        white: give all modes one deviation, with the prior's total variance.
        modes: search only this many modes, and leave the others at the start.
    """

    def __init__(self, meter: Meter, white: bool = False, modes: int | None = None) -> None:
        benchmark = meter.benchmark
        self.meter, self.start = meter, benchmark.start.numpy()
        self.unit = benchmark.prior.numpy()[:modes]
        self.dim = len(self.unit)
        if white:
            self.unit = np.full(self.dim, np.sqrt(np.mean(self.unit**2)))
        self.bounds = None
        if "bounds" in benchmark.options:
            ends = benchmark.options["bounds"]
            self.bounds = [(end - self.start[:modes]) / self.unit for end in ends]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        inside = points if self.bounds is None else np.clip(points, *self.bounds)
        gaps = self.meter.benchmark.gap_of(self.meter(self.swarm(inside)).numpy())
        if self.bounds is not None:  # leads back a solver that has no bounds of its own
            gaps += ((points - inside) ** 2).sum(axis=1)
        return np.fmin(gaps, 1e30)

    def swarm(self, points: np.ndarray) -> torch.Tensor:
        """The points in the benchmark's own units."""
        swarm = np.tile(self.start, (len(points), 1))
        swarm[:, : self.dim] += points * self.unit
        return torch.from_numpy(swarm)

    def first_point(self, seed: int, restarts: int) -> np.ndarray:
        """Where a local solver begins: at the start, and after that at draws of the prior."""
        return np.random.default_rng(seed).normal(size=self.dim) * bool(restarts)

    def has_settled(self, gaps: np.ndarray) -> bool:
        """A stopping rule for the solvers that have none."""
        return np.ptp(gaps) < 1e-3 * self.meter.benchmark.tolerance


def measure(
    solver: Callable[..., None],
    benchmark: Benchmark,
    budget: int,
    seed: int,
    seconds: float = math.inf,
) -> Run:
    """Start `solver(meter, seed, restarts)` again and again, until it succeeds or has no budget."""
    meter = Meter(benchmark, budget, seconds)
    began = time.process_time()
    try:
        for restarts in count():
            before = meter.evaluations
            solver(meter, seed + 1000 * restarts, restarts)
            if meter.evaluations == before:
                break
    except _Finished:
        pass
    if meter.gap > benchmark.tolerance:
        return Run(math.inf, math.inf, meter.gap, meter.evaluations)
    return Run(meter.evaluations, time.process_time() - began, meter.gap)
