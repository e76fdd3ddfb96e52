"""Benchmarks whose unknown is a function, with no PDE to solve and no constraint."""

import math
from dataclasses import replace

import torch
from scipy.optimize import brentq
from torch import Tensor

from benchmarks.problems.benchmark import Benchmark, from_problem, relative, scalar_form
from benchmarks.problems.ingredients import (
    chance,
    midpoints,
    mode_numbers,
    normal,
    squared_distance,
)
from torchcbo import Terms, problems
from torchcbo.bases import SineBasis, TensorProductBasis


def source(modes: int = 64) -> Benchmark:
    """The paper's Example 2: smooth, convex and well conditioned."""
    problem = problems.step_source(modes)
    return relative(
        "source", problem.energy, problem.basis, problem.optimum, 1e-6, problem.terms, scale=3.0
    )


def noisy_source(modes: int = 64, seed: int = 0) -> Benchmark:
    """`source` with Gaussian noise of deviation 1e-3 on every energy."""
    clean, generator = source(modes), chance(seed)

    def energy(swarm: Tensor) -> Tensor:
        noise = torch.randn(len(swarm), generator=generator, dtype=torch.float64)
        return clean.energy(swarm) + 1e-3 * noise

    noisy = replace(clean, energy=energy, terms=None, noiseless=clean.energy, noisy=True)
    return replace(noisy, name="noisy source", tolerance=1e-4)


def l1fit(modes: int = 256) -> Benchmark:
    """Fit a smooth function in the L1 norm: convex, with no gradient at the optimum."""
    basis, x = SineBasis(modes), midpoints(1024)
    values = basis.on(x)
    target = torch.exp(x) * torch.sin(math.pi * x) ** 3 * torch.sin(3 * math.pi * x**2)

    def energy(swarm: Tensor) -> Tensor:
        return (values(swarm) - target).abs().mean(dim=-1)

    return relative("l1fit", energy, basis, 0.0, 1e-3)


def curve_fit(points: int = 100_000, modes: int = 64) -> Benchmark:
    """Fit e^u to exact samples, with a residual for each point; u has coefficients normal / k^2."""
    basis = SineBasis(modes)
    values = basis.on(midpoints(points))
    samples = values(normal(modes) / mode_numbers(modes) ** 2).exp()

    def terms(swarm: Tensor) -> Terms:
        return Terms(residuals=(values(swarm).exp() - samples) / math.sqrt(points))

    return relative("curve fit", scalar_form(terms), basis, 0.0, 1e-6, terms)


def rough(modes: int = 64) -> Benchmark:
    """The distance to a draw from the prior, so that every mode matters."""
    centre = normal(modes) / mode_numbers(modes)
    return relative("rough", squared_distance(centre), SineBasis(modes), 0.0, 1e-6)


def hidden(modes: int = 64) -> Benchmark:
    """The distance to a point with one large fine mode, which the prior does not expect."""
    centre = torch.zeros(modes, dtype=torch.float64)
    centre[0] += 1.0
    centre[3 * modes // 4] += 0.3
    return Benchmark("hidden", squared_distance(centre), SineBasis(modes), 0.0, 1e-6)


def disc(side: int = 32) -> Benchmark:
    """Fit the indicator of a disc in `side` x `side` sines: its edge needs hundreds of them."""
    basis = TensorProductBasis(SineBasis(side), SineBasis(side))
    points = torch.cartesian_prod(midpoints(2 * side), midpoints(2 * side))
    inside = (squared_distance(points.new_tensor([0.4, 0.55]))(points) < 0.06).double()
    values = basis.on(points)

    def energy(swarm: Tensor) -> Tensor:
        return (values(swarm) - inside).square().mean(dim=-1)

    nearest = inside @ basis.evaluate(points) / len(points)  # the modes are orthonormal on them
    return Benchmark("disc", energy, basis, float(energy(nearest)), 1e-4)


def on_bound(modes: int = 64) -> Benchmark:
    """Start with every coefficient on its lower bound, where half of them must stay."""
    k = mode_numbers(modes)
    centre = (-1) ** (k - 1) / k**2
    optimum = float(centre.clamp(max=0).square().sum())
    energy, options = squared_distance(centre), {"bounds": (0.0, 2.0)}
    return Benchmark("start on a bound", energy, SineBasis(modes), optimum, 1e-6, options)


def brachistochrone(modes: int = 256) -> Benchmark:
    """The quickest slide from depth 0.1 at x = 0 to depth 0.5 at x = 1, to 0.1% of its time.

    The bead has fallen from rest at depth 0, under unit gravity. Its path is the straight line plus
    sines, and one that rises to depth 0 fails.
    """
    first, last = 0.1, 0.5
    basis = SineBasis(modes)
    x, weights = SineBasis(max(modes, 64)).quadrature()
    sag, sag_slope = basis.on(x), basis.on(x, derivative=1)

    def energy(swarm: Tensor) -> Tensor:
        depth, slope = first + (last - first) * x + sag(swarm), last - first + sag_slope(swarm)
        return (((1 + slope**2) / (2 * depth)).sqrt() @ weights).nan_to_num(math.inf, math.inf)

    def cycloid(end: float) -> tuple[float, float]:
        """The width and the time of the arc that reaches the last depth at the angle `end`."""
        radius = last / (1 - math.cos(end))
        start = math.acos(1 - first / radius)
        width = radius * (end - math.sin(end) - start + math.sin(start))
        return width, math.sqrt(radius) * (end - start)

    optimum = cycloid(brentq(lambda end: cycloid(end)[0] - 1, 1, 6))[1]
    return Benchmark("brachistochrone", energy, basis, optimum, 1e-3 * optimum, {"scale": 0.1})


def cstr(modes: int = 32) -> Benchmark:
    """The stirred tank reactor, solved only at its global minimum."""
    return from_problem("cstr", problems.cstr(modes), 2e-4)
