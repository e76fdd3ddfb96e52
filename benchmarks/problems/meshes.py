"""Problems at any resolution. Each function of a count gives the model on so many points."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from benchmarks.problems.flow import darcy_misfit
from benchmarks.problems.ingredients import midpoints, mode_numbers
from torchcbo import (
    CosineBasis,
    Field,
    SineBasis,
    TensorProductBasis,
    Terms,
    TraceClassNoise,
    pde,
    problems,
)
from torchcbo.bases.base import spectrum_of


def chain(modes: int = 64) -> tuple[Field, Callable]:
    """The hanging chain by the midpoint rule."""
    height = problems.chain(modes).basis

    def on(points: int) -> Callable[[Tensor], Terms]:
        u, slope = height.on(midpoints(points)), height.on(midpoints(points), derivative=1)

        def terms(swarm: Tensor) -> Terms:
            ds = (1 + slope(swarm) ** 2).sqrt() / points
            return Terms((u(swarm) * ds).sum(dim=1), zero=ds.sum(dim=1) - 4)

        return terms

    return height, on


def catenary(modes: int = 16, floor: float | None = None) -> tuple[Field, Callable]:
    """A chain of length 1.6 as a polygon. With a `floor`, it rests on eleven posts so high."""
    height = Field(SineBasis(modes), std=0.3)
    posts = height.on(np.arange(1, 12) / 12)

    def on(points: int) -> Callable[[Tensor], Terms]:
        u = height.on(np.arange(points + 1) / points)

        def terms(swarm: Tensor) -> Terms:
            y = u(swarm)
            ds = (points**-2 + y.diff().square()).sqrt()
            energy = ((y[:, 1:] + y[:, :-1]) / 2 * ds).sum(dim=1)
            below = None if floor is None else floor - posts(swarm)
            return Terms(energy, zero=ds.sum(dim=1) - 1.6, nonpositive=below)

        return terms

    return height, on


def darcy(modes: int = 256, scalar: bool = False) -> tuple[CosineBasis, Callable]:
    """The benchmark `darcy`, on a multiple of 16 cells."""
    basis, k = CosineBasis(modes), mode_numbers(modes)

    def on(cells: int) -> Callable[[Tensor], Tensor | Terms]:
        field = basis.on(midpoints(cells))

        def objective(swarm: Tensor) -> Tensor | Terms:
            residuals = torch.cat([darcy_misfit(field(swarm)), k * swarm], dim=1)
            return residuals.square().sum(dim=1) / 2 if scalar else Terms(residuals=residuals)

        return objective

    return basis, on


def l1fit(modes: int = 256) -> tuple[SineBasis, Callable]:
    """The benchmark `l1fit`, as one number."""
    basis = SineBasis(modes)

    def on(points: int) -> Callable[[Tensor], Tensor]:
        x = midpoints(points)
        values = basis.on(x)
        target = torch.exp(x) * torch.sin(math.pi * x) ** 3 * torch.sin(3 * math.pi * x**2)
        return lambda swarm: (values(swarm) - target).abs().mean(dim=1)

    return basis, on


def rod(modes: int = 64, order: int = 2) -> tuple[Field, Callable]:
    """20 temperatures of -(k u')' = 1, on a multiple of 20 cells, by a rule of order 1 or 2."""
    basis = CosineBasis(modes)
    field = Field(
        basis, std=0.5, prior=TraceClassNoise.matern(basis, 0.2, 1.5), transform=torch.exp
    )

    def on(cells: int) -> Callable[[Tensor], Tensor]:
        x = midpoints(cells) - (0.5 / cells if order == 1 else 0.0)
        k, stride = field.on(x), cells // 20
        return lambda swarm: ((1 - x) / k(swarm)).cumsum(dim=1)[:, stride - 1 :: stride] / cells

    return field, on


def aquifer() -> tuple[Field, Callable]:
    """-div(k grad u) = 10 on the unit square at 7 x 7 sensors, on a multiple of 8 cells a side."""
    import skfem
    from skfem.models.poisson import laplace, unit_load

    basis = TensorProductBasis(CosineBasis(16), CosineBasis(16))
    field = Field(
        basis, std=0.7, prior=TraceClassNoise.matern(basis, 0.3, 1.5), transform=torch.exp
    )
    sensors = np.mgrid[1:8, 1:8].reshape(2, -1) / 8

    def on(cells: int) -> Callable[[Tensor], Tensor]:
        mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
        elements = skfem.Basis(mesh, skfem.ElementQuad1())
        operator = pde.AffineOperator.from_elements(laplace.elemental(elements))
        solve = pde.DirectSolver(operator, dirichlet=elements.get_dofs())
        k, load = field.on(mesh.p[:, mesh.t].mean(axis=1).T), 10 * unit_load.assemble(elements)
        nodes = np.abs(mesh.p[:, :, None] - sensors[:, None]).sum(axis=0).argmin(axis=0)
        return lambda swarm: solve(load, k(swarm))[:, nodes]

    return field, on


def deviations(field: Field) -> Tensor:
    """(M,) those of the prior."""
    eigenvalues = spectrum_of(field)
    return (eigenvalues / eigenvalues.max()).sqrt()


def measured(field: Field, model: Callable, error: float, seed: int = 0) -> Tensor:
    """Data of a truth drawn from the prior."""
    random = np.random.default_rng(seed)
    exact = model(deviations(field) * torch.from_numpy(random.normal(size=(1, field.dim))))[0]
    return exact + error * torch.from_numpy(random.normal(size=len(exact)))
