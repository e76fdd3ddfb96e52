"""The heat source in an L-shaped plate, on meshes of any fineness."""

import functools

import numpy as np
import torch
from torch import Tensor

from benchmarks.problems.benchmark import Benchmark, scalar_form
from torchcbo import MeshBasis, Terms, TraceClassNoise
from torchcbo.pde import DirectSolver

L_SHAPES = ((4, 64), (5, 64), (6, 64), (5, 256))  # (refinements, modes)
_SENSORS, _ERROR = 40, 1e-3


@functools.cache
def l_shape(refinements: int = 4, modes: int = 64) -> Benchmark:
    """Find the source from 40 noisy temperatures, under a Matérn prior, to 0.1.

    Four refinements give 833 nodes, and each further one about four times as many.
    """
    sensors, readings = _measurements()
    fem, stiffness, mass = _plate(refinements, degree=1)
    basis = MeshBasis(stiffness, mass, modes, dirichlet=fem.get_dofs(), nodes=fem.doflocs)
    prior = TraceClassNoise.matern(basis, length_scale=0.5, smoothness=1.0)
    # The temperatures are linear in the source, so one solve for each mode serves all evaluations.
    modes_as_loads = basis.on(mass)(torch.eye(modes))
    temperatures = DirectSolver(stiffness, dirichlet=fem.get_dofs())(modes_as_loads)
    response = torch.from_numpy(fem.probes(sensors) @ temperatures.numpy().T)
    matrix = torch.cat([response / _ERROR, prior.eigenvalues.rsqrt().diag()])
    data = torch.cat([readings / _ERROR, readings.new_zeros(modes)])

    def terms(swarm: Tensor) -> Terms:
        return Terms(residuals=swarm @ matrix.T - data)

    energy, name = scalar_form(terms), f"L-shaped source, {fem.N:,} nodes"
    optimum = float(energy(torch.linalg.lstsq(matrix, data).solution))
    return Benchmark(name, energy, basis, optimum, 0.1, {"noise": prior}, terms=terms)


@functools.cache
def _measurements() -> tuple[np.ndarray, Tensor]:
    """The sensors `(2, 40)`, and their readings of two bumps, from quadratic elements."""
    random = np.random.default_rng(0)
    candidates = random.uniform(-0.9, 0.9, (2, 200))
    sensors = candidates[:, candidates.min(axis=0) < -0.1][:, :_SENSORS]
    fem, stiffness, mass = _plate(5, degree=2)
    x, y = fem.doflocs
    bumps = [(4, -0.5, 0.4), (3, 0.45, -0.5)]
    source = sum(peak * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.08) for peak, a, b in bumps)
    temperature = DirectSolver(stiffness, dirichlet=fem.get_dofs())(mass @ source)
    exact = fem.probes(sensors) @ np.asarray(temperature)
    return sensors, torch.from_numpy(exact + random.normal(0, _ERROR, _SENSORS))


def _plate(refinements: int, degree: int):
    import skfem
    from skfem.models.poisson import laplace, mass

    element = skfem.ElementTriP1() if degree == 1 else skfem.ElementTriP2()
    fem = skfem.Basis(skfem.MeshTri.init_lshaped().refined(refinements), element)
    return fem, laplace.assemble(fem), mass.assemble(fem)
