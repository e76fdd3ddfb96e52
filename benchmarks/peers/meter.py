"""The one door to a benchmark's energy, so that every solver is counted and stopped alike."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np
import torch

from benchmarks.problems import Benchmark


@dataclass(frozen=True)
class Run:
    """Evaluations and CPU seconds to the tolerance (infinite if never), and the least gap seen."""

    evaluations: float
    seconds: float
    gap: float


class _Finished(BaseException):
    """Not an Exception, so that no solver's error handling swallows it."""


class Meter:
    """Counts whole batches, and ends the run when one holds a solution or overruns the budget."""

    def __init__(self, benchmark: Benchmark, budget: int) -> None:
        self.benchmark, self.budget = benchmark, budget
        self.evaluations, self.gap = 0, math.inf

    def __call__(self, swarm: torch.Tensor) -> torch.Tensor:
        if self.evaluations + len(swarm) > self.budget:
            raise _Finished
        energies = self.benchmark.energy(swarm)
        self.evaluations += len(swarm)
        self.gap = min(self.gap, float(np.fmin.reduce(self.benchmark.gap_of(energies.numpy()))))
        if self.gap <= self.benchmark.tolerance:
            raise _Finished
        return energies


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
        swarm = np.tile(self.start, (len(points), 1))
        swarm[:, : self.dim] += inside * self.unit
        gaps = self.meter.benchmark.gap_of(self.meter(torch.from_numpy(swarm)).numpy())
        if self.bounds is not None:  # leads back a solver that has no bounds of its own
            gaps += ((points - inside) ** 2).sum(axis=1)
        return np.fmin(gaps, 1e30)

    def has_settled(self, gaps: np.ndarray) -> bool:
        """A stopping rule for the solvers that have none."""
        return np.ptp(gaps) < 1e-3 * self.meter.benchmark.tolerance


def measure(solver: Callable[..., None], benchmark: Benchmark, budget: int, seed: int) -> Run:
    """Start `solver(meter, seed, restarts)` again and again, until it succeeds or has no budget."""
    meter = Meter(benchmark, budget)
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
        return Run(math.inf, math.inf, meter.gap)
    return Run(meter.evaluations, time.process_time() - began, meter.gap)
