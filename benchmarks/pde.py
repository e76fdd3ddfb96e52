"""Measure the sparse solvers and the two PDE examples, for the tables of docs/benchmarks.md.

The solvers get a lognormal coefficient on each element, in batches of 24 on the first mesh and 6 on
the others. The L-shape's errors are the worst of any node and five seeds, from 100,000 draws. Its
last row costs more because the sensors respond to the finer modes too.

DATA is the Aristoff-Bangerth benchmark's published data, in one folder: z_hat.txt, and input.N.txt
and output.N.z.txt for N = 0..9. They are in the MCMC-Laplace program of deal.II's code gallery.
"""

import argparse
import math
import statistics
import time
from pathlib import Path

import numpy as np
import skfem
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay
from skfem.models.poisson import laplace, unit_load

import torchcbo
from benchmarks import problems, report
from torchcbo.pde import AffineOperator, ConjugateGradient, DirectSolver


def milliseconds(function, *arguments):
    """The least CPU time of the calls that fit in two seconds, and the result."""
    times = []
    while sum(times) < 2:
        start = time.process_time()
        result = function(*arguments)
        times.append(time.process_time() - start)
    return 1000 * min(times), np.asarray(result)


def disc(nodes):
    """An unstructured mesh: a jittered sunflower, its nodes numbered at random."""
    random, rim = np.random.default_rng(0), int(3.5 * nodes**0.5)
    k = np.arange(nodes - rim) + 0.5
    inner = np.sqrt(k / nodes) * np.exp(1j * np.pi * (3 - 5**0.5) * k)
    inner += 0.1 * nodes**-0.5 * np.exp(2j * np.pi * random.random(len(k)))
    z = random.permutation(np.append(inner, np.exp(2j * np.pi * np.arange(rim) / rim)))
    points = np.stack([z.real, z.imag])
    mesh = skfem.MeshTri(points, np.ascontiguousarray(Delaunay(points.T).simplices.T))
    return skfem.Basis(mesh, skfem.ElementTriP1())


def speed(args):
    meshes = {"32 x 32 squares": skfem.Basis(skfem.MeshQuad().refined(5), skfem.ElementQuad1())}
    if not args.quick:
        meshes |= {"triangles": disc(10**4), "more triangles": disc(10**5)}
        cube = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 22)] * 3)
        meshes["tetrahedra"] = skfem.Basis(cube, skfem.ElementTetP1())
    header = ["mesh", "nodes", "`splu` loop", "`splu` loop, tuned", "`DirectSolver`"]
    header += ["CG, diagonal", "CG, preconditioned", "`DirectSolver`, fixed matrix"]
    return report.table(header, [[name, *speed_row(fem)] for name, fem in meshes.items()])


def speed_row(fem):
    batch = 24 if fem.N < 5000 else 6
    fields = np.random.default_rng(0).lognormal(0, 0.5, (batch, fem.nelems))
    elements, load, edge = laplace.elemental(fem), unit_load.assemble(fem), fem.get_dofs()
    free = fem.complement_dofs(edge)
    # The loops get their matrices ready made; our solvers' times include the assembly.
    entries = [(elements.data.reshape(-1, fem.nelems) * field).ravel() for field in fields]
    matrices = [sparse.csc_array((a, tuple(elements.indices)))[free][:, free] for a in entries]
    for matrix in matrices:
        matrix.eliminate_zeros()

    def loop(options):
        return [splu(matrix, **options).solve(load[free]) for matrix in matrices]

    tuned = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    plain, expected = milliseconds(loop, {})
    times = [plain, milliseconds(loop, tuned | {"diag_pivot_thresh": 0})[0]]
    operator = AffineOperator.from_elements(elements)
    poisson = DirectSolver(elements.tocsr(), dirichlet=edge)
    for solve in (
        DirectSolver(operator, dirichlet=edge),
        ConjugateGradient(operator, dirichlet=edge),
        ConjugateGradient(operator, dirichlet=edge, preconditioner=poisson),
    ):
        spent, solutions = milliseconds(solve, load, fields)
        np.testing.assert_allclose(solutions[:, free], expected, atol=1e-8 * expected.max())
        times.append(spent)
    times.append(milliseconds(poisson, np.tile(load, (batch, 1)))[0])
    return [int(fem.N), *(spent / batch for spent in times)]


def spread(benchmark, seeds, scalar=False):
    counts = [problems.cost(benchmark, 50_000, seed, scalar) for seed in range(seeds)]
    if math.inf in counts:
        raise SystemExit(f"A run of {benchmark.name} missed its target.")
    return with_range(counts)


def with_range(counts):
    return report.with_range(statistics.median(counts), counts)


def l_shape(args):
    sizes = [(3, 24)] if args.quick else problems.L_SHAPES
    header = ["nodes", "modes", "evaluations", "error of the mean", "error of the deviation"]
    return report.table(
        header, [l_shape_row(problems.l_shape(*size), args.seeds) for size in sizes]
    )


def l_shape_row(benchmark, seeds):
    """The problem is linear, so least squares on its residuals gives the exact posterior."""
    basis, source = benchmark.basis, benchmark.basis.on()
    offset = benchmark.terms(benchmark.start[None]).residuals[0]
    matrix = (benchmark.terms(torch.eye(basis.dim).double()).residuals - offset).T
    mean, sensors = torch.linalg.lstsq(matrix, -offset).solution, len(matrix) - basis.dim
    deviation = source(torch.linalg.cholesky((matrix.T @ matrix).inverse()).T).norm(dim=0)
    inside, runs = deviation > 0, []
    for seed in range(seeds):
        posterior = torchcbo.invert(
            lambda swarm: swarm @ matrix[:sensors].T,
            -offset[:sensors],
            basis,
            error=1.0,
            seed=seed,
            **benchmark.options,
        )
        found = source(torch.linalg.cholesky(posterior.draw(100_000).T.cov()).T).norm(dim=0)
        errors = torch.stack([source(posterior.x - mean), found - deviation]) / deviation
        runs.append([posterior.nfev, *errors[:, inside].abs().amax(dim=1).tolist()])
    counts, *errors = zip(*runs, strict=True)
    return [len(deviation), basis.dim, with_range(counts), *(f"{max(e):.1%}" for e in errors)]


def permeability(args):
    if args.data is None:
        raise SystemExit("The permeability table needs the folder DATA; see --help.")
    problem = torchcbo.problems.aristoff_bangerth(args.data / "z_hat.txt")
    theta = np.stack([np.loadtxt(args.data / f"input.{n}.txt") for n in range(10)])
    published = np.stack([np.loadtxt(args.data / f"output.{n}.z.txt") for n in range(10)])
    error = np.abs(problem.energy.predict(np.log(theta)).numpy() - published).max()
    if not error < 1e-8:
        raise SystemExit(f"The pressures differ from the published ones by {error:.1e}.")
    benchmark = problems.from_problem("Aristoff-Bangerth", problem, 0.01)
    rows = [
        ["largest error of a pressure, over the ten published test cases", f"{error:.0e}"],
        ["minimum on the published measurements, by least squares", f"{problem.optimum:.5f}"],
        ["evaluations to come within 0.01 of it, as `Terms`", spread(benchmark, args.seeds)],
        ["the same, as one number", spread(benchmark, args.seeds, scalar=True)],
    ]
    return report.table(["measure", "value"], rows)


def main():
    tables = {"speed": speed, "l-shape": l_shape, "permeability": permeability}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.pde", description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, metavar="DATA")
    parser.add_argument("--only", choices=tables, help="measure one table")
    parser.add_argument("--quick", action="store_true", help="small cases; leave the docs alone")
    args = parser.parse_args()
    args.seeds = 1 if args.quick else 5
    torch.set_num_threads(1)
    if args.data is None and args.only is None:
        print("No DATA folder was given, so the permeability table stays as it is.")
        del tables["permeability"]
    for name in [args.only] if args.only else tables:
        report.publish(f"pde-{name}", tables[name](args), args.quick)


if __name__ == "__main__":
    main()
