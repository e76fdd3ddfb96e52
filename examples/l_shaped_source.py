"""Find a heat source in an L-shaped plate from 40 noisy thermometers.

The source is a sum of the plate's own eigenmodes, and each evaluation is a sparse finite-element
solve. Refining the mesh makes a solve dearer, but the optimizer needs no more of them.
"""

import argparse
from pathlib import Path

import numpy as np
import skfem
import torch
from matplotlib.figure import Figure
from skfem.models.poisson import laplace, mass

import torchcbo
from torchcbo.monitor import plot_convergence, plot_field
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


def source_problem(fem, modes, sensors, readings):
    K, M, edge = laplace.assemble(fem), mass.assemble(fem), fem.get_dofs()
    basis = torchcbo.MeshBasis(K, M, modes, dirichlet=edge, nodes=fem.doflocs)
    prior = torchcbo.TraceClassNoise.matern(basis, length_scale=0.5, smoothness=1.0)
    load, solve = basis.on(M), DirectSolver(K, dirichlet=edge)
    probes = torch.tensor(fem.probes(sensors).toarray())

    def residuals(swarm):
        misfit = solve(load(swarm)) @ probes.T - readings
        return torch.cat([misfit / NOISE, swarm / prior.eigenvalues.sqrt()], dim=-1)

    def energy(swarm):
        return residuals(swarm).square().sum(dim=-1) / 2

    # The residuals are affine, so least squares gives the exact minimum to measure against.
    offset = residuals(torch.zeros(modes))
    exact = torch.linalg.lstsq((residuals(torch.eye(modes)) - offset).T, -offset).solution
    optimum = float(energy(exact))
    return torchcbo.problems.Problem("l-shape", energy, basis, optimum, exact, {"noise": prior})


def identify(problem, seed):
    """Run until the energy is within 0.1 of its minimum: far less than the noise accounts for."""
    return torchcbo.minimize(
        problem.energy,
        problem.basis,
        target=problem.optimum + 0.1,
        max_evaluations=50_000,
        seed=seed,
        **problem.options,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use coarse meshes and few modes")
    parser.add_argument("--output", type=Path, default=Path("runs/examples/l_shaped_source"))
    args = parser.parse_args()

    sensors, readings = measure()
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    for refinements in (3, 4) if args.quick else (4, 5, 6):
        fem = plate(refinements)
        problem = source_problem(fem, 24 if args.quick else 64, sensors, readings)
        result = identify(problem, seed=0)
        truth, found = true_source(fem.doflocs), problem.basis.on()(result.x).numpy()
        error = np.linalg.norm(found - truth) / np.linalg.norm(truth)
        print(f"{fem.N:,} nodes: {result.nfev:,} evaluations, error of the source {error:.0%}")
        plot_convergence(
            result.history, minimum=problem.optimum, label=f"{fem.N:,} nodes", ax=right
        )
        assert result.fun <= problem.optimum + 0.1 and error < 0.3

    for ax, title, source in ((left, "true source, and sensors", truth), (middle, "found", found)):
        plot_field(fem.doflocs.T, source, triangles=fem.mesh.t.T, limits=(0, 4), ax=ax)
        ax.set_title(title)
    left.plot(*sensors, "w.", markersize=4)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "l-shape.png", dpi=80)
    print(f"figure: {args.output / 'l-shape.png'}")


if __name__ == "__main__":
    main()
