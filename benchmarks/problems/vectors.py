"""Benchmarks on plain vectors."""

import torch
from torch import Tensor

from benchmarks.problems.benchmark import Benchmark, from_problem
from benchmarks.problems.ingredients import normal, squared_distance
from torchcbo import EuclideanBasis, problems


def sphere(modes: int = 330) -> Benchmark:
    """The distance to a normal draw."""
    energy = squared_distance(normal(modes))
    return Benchmark("sphere", energy, EuclideanBasis(modes), 0.0, 1e-6 * modes)


def coupled(modes: int = 330) -> Benchmark:
    """A quadratic of condition 100, in which each unknown is tied to its neighbours."""
    centre = normal(modes)

    def energy(swarm: Tensor) -> Tensor:
        offset = swarm - centre
        return offset.diff().square().sum(dim=-1) + 0.04 * offset.square().sum(dim=-1)

    return Benchmark("coupled quadratic", energy, EuclideanBasis(modes), 0.0, 1e-6 * modes)


def ellipsoid(modes: int = 20) -> Benchmark:
    """A rotated quadratic of condition 1e6."""
    return _rotated("ellipsoid", torch.logspace(0, 3, modes, dtype=torch.float64))


def discus(modes: int = 20) -> Benchmark:
    """A rotated quadratic with one curvature a million times the others."""
    return _rotated("discus", torch.tensor([1e3] + [1] * (modes - 1), dtype=torch.float64))


def rosenbrock(modes: int = 20) -> Benchmark:
    """The chained Rosenbrock function."""

    def energy(swarm: Tensor) -> Tensor:
        head, tail = swarm[..., :-1], swarm[..., 1:]
        return (100 * (tail - head**2) ** 2 + (1 - head) ** 2).sum(dim=-1)

    return Benchmark("Rosenbrock", energy, EuclideanBasis(modes), 0.0, 1e-8, {"scale": 0.5})


def catalyst() -> Benchmark:
    """The catalyst blend, solved at 10.094."""
    return from_problem("catalyst", problems.catalyst_blend(), 2e-4)


def _rotated(name: str, stretches: Tensor) -> Benchmark:
    modes = len(stretches)
    draws = normal(modes + 1, modes)
    centre, axes = draws[0], torch.linalg.qr(draws[1:]).Q * stretches

    def energy(swarm: Tensor) -> Tensor:
        return ((swarm - centre) @ axes).square().sum(dim=-1)

    return Benchmark(name, energy, EuclideanBasis(modes), 0.0, 1e-8)
