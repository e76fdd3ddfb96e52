"""An aquifer's permeability from 49 wells, with error bars, for a few solves on the fine mesh."""

from pathlib import Path

import numpy as np
import skfem
import torch
from matplotlib.figure import Figure
from skfem.models.poisson import laplace, unit_load

import torchcbo
from torchcbo.pde import AffineOperator, DirectSolver

ERROR, WELLS = 0.01, np.mgrid[1:8, 1:8].reshape(2, -1) / 8
basis = torchcbo.TensorProductBasis(torchcbo.CosineBasis(16), torchcbo.CosineBasis(16))
prior = torchcbo.TraceClassNoise.matern(basis, length_scale=0.3, smoothness=1.5)
permeability = torchcbo.Field(basis, std=0.7, prior=prior, transform=torch.exp)


def heads(cells):
    """The model of -div(k grad u) = 10 on a mesh of so many cells a side: u at the wells."""
    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    elements = skfem.Basis(mesh, skfem.ElementQuad1())
    operator = AffineOperator.from_elements(laplace.elemental(elements))
    solve = DirectSolver(operator, dirichlet=elements.get_dofs())
    k, load = permeability.on(mesh.p[:, mesh.t].mean(axis=1).T), 10 * unit_load.assemble(elements)
    at_wells = torch.tensor(elements.probes(WELLS).toarray())
    return lambda swarm: solve(load, k(swarm)) @ at_wells.T


def lens_and_channel(points):
    x, y = points.T
    lens = torch.exp(-((x - 0.3) ** 2 + (y - 0.7) ** 2) / 0.03)
    return torch.exp(torch.exp(-((y - 0.6 * x) ** 2) / 0.03) - 1.3 * lens)


truth = permeability.project(lens_and_channel)
torch.manual_seed(0)
data = heads(96)(truth[None])[0] + ERROR * torch.randn(49)
posterior = torchcbo.invert([heads(16), heads(32), heads(64)], data, permeability, error=ERROR)
print(posterior)

grid = torch.cartesian_prod(*[torch.linspace(0, 1, 65, dtype=torch.float64)] * 2)
true, draws = lens_and_channel(grid), permeability(posterior.draw(400), grid)
figure = Figure(figsize=(12, 3.3), layout="constrained")
left, middle, right = figure.subplots(1, 3)
torchcbo.plot_field(grid, true, limits=(0, 3), label="permeability", ax=left)
left.plot(*WELLS, "w.", markersize=3)
left.set_title("truth, and the wells")
torchcbo.plot_field(grid, draws.mean(dim=0), limits=(0, 3), label="permeability", ax=middle)
middle.set_title(f"mean, from {posterior.nfev} fine solves")
torchcbo.plot_field(grid, draws.log().std(dim=0), cmap="magma", label="of the logarithm", ax=right)
right.set_title("deviation")
(folder := Path("runs/examples/levels")).mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "levels.png", dpi=80)

low, high = draws.quantile(grid.new_tensor([0.05, 0.95]), dim=0)
covered = ((low < true) & (true < high)).double().mean()
print(f"the 90% band covers the truth at {covered:.0%} of the points; figure in {folder}")
assert posterior.success and posterior.nfev <= 20 and covered > 0.7
