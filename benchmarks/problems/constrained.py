"""Benchmarks with constraints. All are on (0, 1), with prior 1/k, and start from zero."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from benchmarks.problems.benchmark import Benchmark, from_problem, scalar_form
from benchmarks.problems.ingredients import mode_numbers
from torchcbo import CosineBasis, Terms, problems


def chain(modes: int = 64) -> Benchmark:
    """The hanging chain: a nonlinear equality, whose gradient vanishes at the start."""
    return from_problem("chain", problems.chain(modes), 1e-3)


def bryson(modes: int = 64, points: int = 101, residuals: bool = False) -> Benchmark:
    """Bryson and Denham's turn: the least half-integral of u^2, where x'' = u.

    The mass leaves x = 0 with speed 1, is back at t = 1 with speed -1, and has x <= 1/9 at `points`
    even times. The cost is an `energy`, unless `residuals` is set.
    """
    t = torch.linspace(0, 1, points, dtype=torch.float64)
    frequencies = math.pi * mode_numbers(modes - 1)[:, None]
    waves = math.sqrt(2) * (1 - torch.cos(frequencies * t)) / frequencies**2
    twice_integrated = torch.cat([t[None] ** 2 / 2, waves])

    def terms(swarm: Tensor) -> Terms:
        x, last_speed = t + swarm @ twice_integrated, 1 + swarm[..., 0]
        ends = torch.stack([x[..., -1], last_speed + 1], dim=-1)
        return Terms(swarm.square().sum(dim=-1) / 2, zero=ends, nonpositive=x - 1 / 9)

    benchmark = Benchmark("bryson", scalar_form(terms), CosineBasis(modes), 4.0, 1e-3, terms=terms)
    return _with_residuals(benchmark, 1.0) if residuals else benchmark


def obstacle(modes: int = 64, residuals: bool = False) -> Benchmark:
    """A string over an obstacle. Its tension is an `energy`, unless `residuals` is set."""
    benchmark = from_problem("obstacle", problems.obstacle(modes), 1e-4)
    return _with_residuals(benchmark, math.pi * mode_numbers(modes)) if residuals else benchmark


def rescaled(benchmark: Benchmark, power: int) -> Benchmark:
    """The same problem, with its constraints and their tolerance times 10^`power`."""
    factor = 10.0**power
    return _restated(benchmark, f"constraints times 1e{power}", lambda c: factor * c, factor)


def repeated(benchmark: Benchmark, times: int = 3) -> Benchmark:
    """The same problem, with every constraint given several times."""
    return _restated(benchmark, f"constraints {times} times over", lambda c: c.tile(times), 1.0)


def _restated(
    benchmark: Benchmark, how: str, change: Callable[[Tensor], Tensor], factor: float
) -> Benchmark:
    def terms(swarm: Tensor) -> Terms:
        given = benchmark.terms(swarm)
        parts = {"zero": given.zero, "nonpositive": given.nonpositive}
        changed = {name: change(part) for name, part in parts.items() if part is not None}
        return replace(given, **changed, tolerance=factor * given.tolerance)

    return replace(benchmark, name=f"{benchmark.name}, {how}", terms=terms)


def _with_residuals(benchmark: Benchmark, weights: Tensor | float) -> Benchmark:
    def terms(swarm: Tensor) -> Terms:
        return replace(benchmark.terms(swarm), energy=None, residuals=weights * swarm)

    return replace(benchmark, name=f"{benchmark.name}, cost as residuals", terms=terms)
