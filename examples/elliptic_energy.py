"""The paper's Example 3: an elliptic energy on the square, with mixed boundary conditions.

The paper's modes are nearly dependent. Made orthonormal in H1 they give its scheme a smaller gap,
and AdaptiveCBO all but closes it in a few hundred evaluations.
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import torchcbo
from torchcbo.monitor import plot_convergence, plot_function

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use a small swarm")
parser.add_argument("--output", type=Path, default=Path("runs/examples/elliptic_energy"))
args = parser.parse_args()
particles = 2_000 if args.quick else 20_000

figure = Figure(figsize=(12, 3.6), layout="constrained")
left, middle, right = figure.subplots(1, 3)
gaps = {}
for form in ("raw", "orthonormal"):
    problem = torchcbo.problems.elliptic_energy(orthonormal=form == "orthonormal")
    opt = torchcbo.HilbertCBO(
        problem.basis, particles=particles, sigma=0.1, seed=0, **problem.options
    )
    energies = []
    for _ in range(800):
        opt.step(problem.energy)
        energies.append(problem.energy(opt.consensus))
    plot_convergence(energies, minimum=problem.optimum, label=f"HilbertCBO, {form}", ax=left)
    gaps[form] = float(energies[-1]) - problem.optimum
    print(f"HilbertCBO, {form}: gap {gaps[form]:.2g} after {opt.evaluations:,} evaluations")

result = torchcbo.minimize(
    problem.energy, problem.basis, target=problem.optimum + 1e-8, seed=0, **problem.options
)
gap = float(result.fun) - problem.optimum
print(f"AdaptiveCBO, orthonormal: gap {gap:.2g} after {result.nfev:,} evaluations")

plot_function(problem.basis, problem.solution, label="exact", ax=middle)
plot_function(problem.basis, opt.consensus, label="HilbertCBO, orthonormal", ax=right)
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "solution.png")
print(f"figure: {args.output / 'solution.png'}")
assert gaps["orthonormal"] < min(gaps["raw"], 0.3 if args.quick else 0.05)
assert gap <= 1e-8 and result.nfev <= 1500
