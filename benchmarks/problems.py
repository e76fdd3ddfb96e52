"""The benchmark problems, each with its start, prior and tolerance.

    benchmark = problems.darcy(256)
    opt = torchcbo.AdaptiveCBO(benchmark.basis, **benchmark.options, seed=0)
    ...
    solved = benchmark.gap(opt.best) <= benchmark.tolerance

Mode k runs from 1. A relative tolerance is a fraction of the gap at the start.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchcbo import problems
from torchcbo.bases import Basis, CosineBasis, EuclideanBasis, SineBasis
from torchcbo.bases.base import spectrum_of


@dataclass(frozen=True, eq=False)
class Benchmark:
    """A problem, and what counts as solving it.

    Attributes:
        energy: what the optimizer sees, `(N, M)` to `(N,)`, in float64.
        optimum: the value that gaps are measured from.
        tolerance: the absolute gap to reach.
        options: for our optimizers; `start` and `prior` say the same to the peers.
        noiseless: the true energy, where `energy` is noisy.
    """

    name: str
    energy: Callable[[Tensor], Tensor]
    basis: Basis
    optimum: float
    tolerance: float
    options: dict[str, Any] = field(default_factory=dict)
    noiseless: Callable[[Tensor], Tensor] | None = None

    @property
    def start(self) -> Tensor:
        """`(M,)`: the centre of the first swarm."""
        return self.options.get("init", torch.zeros(self.basis.dim, dtype=torch.float64))

    @property
    def prior(self) -> Tensor:
        """`(M,)`: the deviation of the first swarm in each mode."""
        spectrum = spectrum_of(self.basis)
        return self.options.get("scale", 1.0) * (spectrum / spectrum.max()).sqrt()

    def gap_of(self, energy):
        """How far an energy, or each of several, is from the optimum."""
        return self.optimum - energy if self.options.get("maximize") else energy - self.optimum

    def gap(self, point: Tensor) -> float:
        """The true gap at one point, `(M,)`."""
        return self.gap_of(float((self.noiseless or self.energy)(point[None])))


def source(modes: int = 64) -> Benchmark:
    """The paper's Example 2: smooth, convex and well conditioned."""
    problem = problems.step_source(modes)
    return _relative("source", problem.energy, problem.basis, problem.optimum, 1e-6, scale=3.0)


def noisy_source(modes: int = 64, seed: int = 0) -> Benchmark:
    """`source` with Gaussian noise of deviation 1e-3 on every energy."""
    clean = source(modes)
    # The offset keeps the noise independent of an optimizer that is given the same seed.
    generator = torch.Generator().manual_seed(seed + 1_000_003)

    def energy(swarm: Tensor) -> Tensor:
        noise = torch.randn(len(swarm), generator=generator, dtype=torch.float64)
        return clean.energy(swarm) + 1e-3 * noise

    return replace(
        clean, name="noisy source", energy=energy, tolerance=1e-4, noiseless=clean.energy
    )


@functools.cache
def darcy(modes: int = 64) -> Benchmark:
    """Recover a log-permeability from 15 pressures: nonlinear and ill conditioned."""
    basis, x, k = CosineBasis(modes), _midpoints(2048), _mode_numbers(modes)
    field = basis.on(x)
    data = darcy_pressures(
        0.8 * torch.sin(2 * math.pi * x) + 0.7 * ((x - 0.6).abs() < 0.15).double()
    )

    def misfit(coefficients: Tensor) -> Tensor:
        return (darcy_pressures(field(coefficients)) - data) / 0.01

    def energy(swarm: Tensor) -> Tensor:
        return (misfit(swarm).square().sum(dim=-1) + (k * swarm).square().sum(dim=-1)) / 2

    return _relative("darcy", energy, basis, float(energy(_gauss_newton(misfit, 1 / k))), 1e-5)


def darcy_pressures(log_permeability: Tensor) -> Tensor:
    """Solve -(e^a p')' = 10, p(0) = p(1) = 0, for a given by cells; return p(j / 16), j < 16.

    Integrating once gives p' = (c - 10 x) e^-a, and p(1) = 0 fixes c.
    """
    cells = log_permeability.shape[-1]
    resistance = torch.exp(-log_permeability).unflatten(-1, (16, -1))
    mass = resistance.sum(dim=-1).cumsum(dim=-1)
    moment = (resistance * _midpoints(cells).view(16, -1)).sum(dim=-1).cumsum(dim=-1)
    return (moment[..., -1:] / mass[..., -1:] * mass - moment)[..., :-1] * 10 / cells


def l1fit(modes: int = 256) -> Benchmark:
    """Fit a smooth function in the L1 norm: convex, with no gradient at the optimum."""
    basis, x = SineBasis(modes), _midpoints(1024)
    values = basis.on(x)
    target = torch.exp(x) * torch.sin(math.pi * x) ** 3 * torch.sin(3 * math.pi * x**2)

    def energy(swarm: Tensor) -> Tensor:
        return (values(swarm) - target).abs().mean(dim=-1)

    return _relative("l1fit", energy, basis, 0.0, 1e-3)


def rough(modes: int = 64) -> Benchmark:
    """The distance to a draw from the prior, so that every mode matters."""
    centre = _normal(modes) / _mode_numbers(modes)
    return _relative("rough", _squared_distance(centre), SineBasis(modes), 0.0, 1e-6)


def hidden(modes: int = 64) -> Benchmark:
    """The distance to a point with one large fine mode, which the prior does not expect."""
    centre = torch.zeros(modes, dtype=torch.float64)
    centre[0] += 1.0
    centre[3 * modes // 4] += 0.3
    return Benchmark("hidden", _squared_distance(centre), SineBasis(modes), 0.0, 1e-6)


def ellipsoid(modes: int = 20) -> Benchmark:
    """A rotated quadratic of condition 1e6."""
    draws = _normal(modes + 1, modes)
    centre, rotation = draws[0], torch.linalg.qr(draws[1:]).Q
    axes = rotation * torch.logspace(0, 3, modes, dtype=torch.float64)

    def energy(swarm: Tensor) -> Tensor:
        return ((swarm - centre) @ axes).square().sum(dim=-1)

    return Benchmark("ellipsoid", energy, EuclideanBasis(modes), 0.0, 1e-8)


def rosenbrock(modes: int = 20) -> Benchmark:
    """The chained Rosenbrock function."""

    def energy(swarm: Tensor) -> Tensor:
        head, tail = swarm[..., :-1], swarm[..., 1:]
        return (100 * (tail - head**2) ** 2 + (1 - head) ** 2).sum(dim=-1)

    return Benchmark("Rosenbrock", energy, EuclideanBasis(modes), 0.0, 1e-8, {"scale": 0.5})


def cstr(modes: int = 32) -> Benchmark:
    """The stirred tank reactor, solved only at its global minimum."""
    return from_problem("cstr", problems.cstr(modes), 2e-4)


def catalyst() -> Benchmark:
    """The catalyst blend, solved at 10.094."""
    return from_problem("catalyst", problems.catalyst_blend(), 2e-4)


def from_problem(name: str, problem: problems.Problem, tolerance: float) -> Benchmark:
    return Benchmark(
        name, problem.energy, problem.basis, problem.optimum, tolerance, problem.options
    )


def _relative(name, energy, basis, optimum, fraction, **options) -> Benchmark:
    first_gap = float(energy(torch.zeros(1, basis.dim, dtype=torch.float64))) - optimum
    return Benchmark(name, energy, basis, optimum, fraction * first_gap, options)


def _gauss_newton(misfit: Callable[[Tensor], Tensor], prior: Tensor) -> Tensor:
    """Minimize |misfit(x)|^2 + |x / prior|^2, solving only systems of the data's size."""
    x = torch.zeros_like(prior)
    for _ in range(200):
        with torch.enable_grad():
            jacobian = torch.autograd.functional.jacobian(misfit, x, vectorize=True)
        gain = prior[:, None] ** 2 * jacobian.T
        system = jacobian @ gain + torch.eye(len(jacobian), dtype=x.dtype)
        step = gain @ torch.linalg.solve(system, jacobian @ x - misfit(x)) - x
        x = x + step / max(1.0, float(step.norm()))
        if step.norm() < 1e-9:
            return x
    raise RuntimeError("Gauss-Newton did not converge, so the benchmark has no reference minimum.")


def _squared_distance(centre: Tensor) -> Callable[[Tensor], Tensor]:
    return lambda swarm: (swarm - centre).square().sum(dim=-1)


def _midpoints(cells: int) -> Tensor:
    return (torch.arange(cells, dtype=torch.float64) + 0.5) / cells


def _mode_numbers(modes: int) -> Tensor:
    return torch.arange(1, modes + 1, dtype=torch.float64)


def _normal(*shape: int) -> Tensor:
    # Far from the seeds that runs use, so that no optimizer draws the answer by accident.
    generator = torch.Generator().manual_seed(2_000_003)
    return torch.randn(shape, generator=generator, dtype=torch.float64)
