"""Find a heat source in an L-shaped plate from 40 noisy thermometers.

The source is a sum of the plate's own eigenmodes, and each evaluation is a sparse finite-element
solve. Refining the mesh makes a solve dearer, but the answer and its error bars need no more.
"""

import argparse
from pathlib import Path

import numpy as np
import skfem
import torch
from matplotlib.figure import Figure
from skfem.models.poisson import laplace, mass

import torchcbo
from torchcbo.pde import DirectSolver

NOISE = 1e-3  # of a reading; the largest is about 0.1


def true_source(x):
    def bump(a, b):
        return np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.08)

    return 4 * bump(-0.5, 0.4) + 3 * bump(0.45, -0.5)


def plate(refinements):
    return skfem.Basis(skfem.MeshTri.init_lshaped().refined(refinements), skfem.ElementTriP1())


def measure():
    """Sensors (2, 40) and their readings, from a much finer discretization than the search's."""
    random = np.random.default_rng(0)
    sensors = random.uniform(-0.9, 0.9, (2, 200))
    sensors = sensors[:, sensors.min(axis=0) < -0.1][:, :40]
    fem = skfem.Basis(plate(5).mesh, skfem.ElementTriP2())
    load = mass.assemble(fem) @ true_source(fem.doflocs)
    temperature = skfem.solve(*skfem.condense(laplace.assemble(fem), load, D=fem.get_dofs()))
    return sensors, torch.tensor(fem.probes(sensors) @ temperature + random.normal(0, NOISE, 40))


def identify(fem, modes, sensors, readings):
    K, M, edge = laplace.assemble(fem), mass.assemble(fem), fem.get_dofs()
    basis = torchcbo.MeshBasis(K, M, modes, dirichlet=edge, nodes=fem.doflocs, cells=fem.mesh.t)
    prior = torchcbo.TraceClassNoise.matern(basis, length_scale=0.5, smoothness=2.0)
    load, solve = basis.on(M), DirectSolver(K, dirichlet=edge)
    probes = torch.tensor(fem.probes(sensors).toarray())

    def temperatures(swarm):
        return solve(load(swarm)) @ probes.T

    return torchcbo.invert(temperatures, readings, basis, error=NOISE, noise=prior, seed=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use coarse meshes and few modes")
    parser.add_argument("--output", type=Path, default=Path("runs/examples/l_shaped_source"))
    args = parser.parse_args()

    sensors, readings = measure()
    for refinements in (3, 4) if args.quick else (4, 5, 6):
        fem = plate(refinements)
        posterior = identify(fem, 48 if args.quick else 64, sensors, readings)
        source, truth = posterior.space.on(), true_source(fem.doflocs)
        error = np.linalg.norm(source(posterior.x).numpy() - truth) / np.linalg.norm(truth)
        print(
            f"{fem.N:,} nodes: {posterior.nfev} solves, misfit {posterior.misfit:.2f}, "
            f"error of the source {error:.0%}"
        )
        assert posterior.success and error < 0.3

    figure = Figure(figsize=(8, 6.5), layout="constrained")
    left, right = figure.subfigures(1, 2)
    (above, below), mesh = left.subplots(2), {"triangles": fem.mesh.t.T}
    miss = np.abs(source(posterior.x).numpy() - truth)
    torchcbo.plot_field(fem.doflocs.T, truth, label="true source, and sensors", ax=above, **mesh)
    torchcbo.plot_field(fem.doflocs.T, miss, label="error", cmap="magma", ax=below, **mesh)
    above.plot(*sensors, "w.", markersize=4)
    torchcbo.plot_posterior(posterior, label="the source", ax=right.subplots())
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "l-shape.png", dpi=80)
    print(f"figure: {args.output / 'l-shape.png'}")


if __name__ == "__main__":
    main()
