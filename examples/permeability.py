"""The Aristoff-Bangerth benchmark: a permeability on 8 x 8 blocks from 13 x 13 pressures.

Every particle has its own permeability, so its own finite-element matrix to factor.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchcbo
from torchcbo.monitor import plot_convergence, plot_field

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "measurements",
    nargs="?",
    type=Path,
    help="a text file of 169 pressures, y varying fastest (default: made from the true field)",
)
parser.add_argument("--quick", action="store_true", help="stop within 20 of the minimum, not 0.01")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--output", type=Path, default=Path("runs/examples/permeability"))
args = parser.parse_args()

try:
    problem = torchcbo.problems.aristoff_bangerth(args.measurements)
except (OSError, ValueError) as error:
    parser.error(str(error))
target = problem.optimum + (20.0 if args.quick else 0.01)
result = torchcbo.minimize(
    problem.terms,  # the residuals; `problem.energy` is half their squared norm
    problem.basis,
    target=target,
    max_evaluations=30_000,
    seed=args.seed,
    **problem.options,
)
print(f"energy {result.fun:.5f} after {result.nfev:,} evaluations")
print(f"SciPy's least_squares gives {problem.optimum:.5f}")


def centres(count, margin):
    axis = torch.linspace(margin, 1 - margin, count)
    return torch.cartesian_prod(axis, axis)


figure = Figure(figsize=(12, 3.4), layout="constrained")
left, middle, right = figure.subplots(1, 3)
plot_field(centres(13, 1 / 14), problem.energy.measurements, label="pressure", ax=left)
left.set_title("measured")
blocks = centres(8, 1 / 16).flip(1)  # x varies fastest
plot_field(blocks, result.x, limits=(-2.5, 2.5), cmap="RdBu_r", label="log permeability", ax=middle)
middle.set_title("found")
plot_convergence(result.history, minimum=problem.optimum, ax=right)
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "permeability.png", dpi=80)
print(f"figure: {args.output / 'permeability.png'}")
assert result.fun <= target, result.message
