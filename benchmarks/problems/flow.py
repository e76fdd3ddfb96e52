"""Benchmarks that recover a permeability from pressures."""

import functools
import math
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.problems.benchmark import Benchmark, from_problem, relative, scalar_form
from benchmarks.problems.ingredients import chance, midpoints, mode_numbers
from torchcbo import CosineBasis, Terms, problems

_CELLS = 2048
_SENSORS = 15
_ERROR = 0.01  # of a measured pressure


@functools.cache
def darcy(modes: int = 64) -> Benchmark:
    """Recover a log-permeability from 15 pressures: nonlinear and ill conditioned."""
    basis, k = CosineBasis(modes), mode_numbers(modes)
    field = basis.on(midpoints(_CELLS))

    def misfit(coefficients: Tensor) -> Tensor:
        return darcy_misfit(field(coefficients))

    def energy(swarm: Tensor) -> Tensor:
        return (misfit(swarm).square().sum(dim=-1) + (k * swarm).square().sum(dim=-1)) / 2

    def terms(swarm: Tensor) -> Terms:
        return Terms(residuals=torch.cat([misfit(swarm), k * swarm], dim=-1))

    optimum = float(energy(_gauss_newton(misfit, 1 / k)))
    return relative("darcy", energy, basis, optimum, 1e-5, terms)


def darcy_misfit(log_permeability: Tensor) -> Tensor:
    """In errors of the measured pressures, from the values on any multiple of 16 cells."""
    return (darcy_pressures(log_permeability) - _measured_pressures()) / _ERROR


def noisy_darcy(modes: int = 64, seed: int = 0) -> Benchmark:
    """`darcy`, with each predicted pressure off by 1% of itself times a fresh normal draw."""
    generator, data = chance(seed), _measured_pressures() / _ERROR

    def spoil(residuals: Tensor) -> None:
        misfit = residuals[:, :_SENSORS]
        draws = torch.randn(misfit.shape, generator=generator, dtype=torch.float64)
        misfit += 0.01 * (misfit + data) * draws

    return replace(_spoiled(darcy(modes), spoil), name="darcy, 1% noise", noisy=True)


def failing_darcy(modes: int = 64, seed: int = 0) -> Benchmark:
    """`darcy`, with 3% of the solves, at random, giving NaN for every pressure."""
    generator = chance(seed)

    def spoil(residuals: Tensor) -> None:
        residuals[torch.rand(len(residuals), generator=generator) < 0.03, :_SENSORS] = math.nan

    return replace(_spoiled(darcy(modes), spoil), name="darcy, 3% failing")


def darcy_pressures(log_permeability: Tensor) -> Tensor:
    """Solve -(e^a p')' = 10, p(0) = p(1) = 0, for a given by cells; return p(j / 16), j < 16.

    Integrating once gives p' = (c - 10 x) e^-a, and p(1) = 0 fixes c.
    """
    cells = log_permeability.shape[-1]
    resistance = torch.exp(-log_permeability).unflatten(-1, (16, -1))
    mass = resistance.sum(dim=-1).cumsum(dim=-1)
    moment = (resistance * midpoints(cells).view(16, -1)).sum(dim=-1).cumsum(dim=-1)
    return (moment[..., -1:] / mass[..., -1:] * mass - moment)[..., :-1] * 10 / cells


def aristoff_bangerth() -> Benchmark:
    """The Aristoff-Bangerth benchmark, to 0.01.

    It takes the published z_hat.txt from the folder in the environment variable
    ARISTOFF_BANGERTH_DIR. Without that it makes its own measurements, and its name says so.
    """
    folder = os.environ.get("ARISTOFF_BANGERTH_DIR")
    problem = problems.aristoff_bangerth(Path(folder, "z_hat.txt") if folder else None)
    name = "Aristoff-Bangerth" if folder else "Aristoff-Bangerth, made measurements"
    return from_problem(name, problem, 1e-2)


@functools.cache
def _measured_pressures() -> Tensor:
    x = midpoints(_CELLS)
    return darcy_pressures(
        0.8 * torch.sin(2 * math.pi * x) + 0.7 * ((x - 0.6).abs() < 0.15).double()
    )


def _spoiled(clean: Benchmark, spoil: Callable[[Tensor], None]) -> Benchmark:
    def terms(swarm: Tensor) -> Terms:
        spoiled = clean.terms(swarm)
        spoil(spoiled.residuals)
        return spoiled

    return replace(clean, energy=scalar_form(terms), terms=terms, noiseless=clean.energy)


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
