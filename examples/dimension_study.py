"""The paper's Example 2: as modes are added, isotropic noise stalls and trace-class noise does not.

Accuracy also needs a first swarm drawn from the covariance: a white one loses it with each mode.
This takes one run of each kind; `python -m torchcbo dimension-study` averages n* over five.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchcbo
from torchcbo.monitor import plot_convergence

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use a small swarm and two resolutions")
parser.add_argument("--output", type=Path, default=Path("runs/examples/dimension_study"))
args = parser.parse_args()
particles = 300 if args.quick else 20_000
resolutions = [50, 175] if args.quick else range(50, 176, 25)

cases = {
    "isotropic noise, white first swarm": (torchcbo.IsotropicNoise, True),
    "trace-class noise, white first swarm": (torchcbo.TraceClassNoise.power_law, True),
    "trace-class noise and first swarm": (torchcbo.TraceClassNoise.power_law, False),
}
figure = Figure(figsize=(12, 3.6), layout="constrained")
finest = []
for ax, (title, (noise, white)) in zip(
    figure.subplots(1, 3, sharey=True), cases.items(), strict=True
):
    for modes in resolutions:
        problem = torchcbo.problems.step_source(modes, white=white)
        # Draw the first swarm apart from the noise, so that both noises start from the same one.
        first = torchcbo.HilbertCBO(problem.basis, particles=particles, seed=0, **problem.options)
        opt = torchcbo.HilbertCBO(problem.basis, noise(modes), sigma=0.1, init=first.swarm, seed=1)
        path = []
        for _ in range(500):
            opt.step(problem.energy)
            path.append(opt.consensus)
        gaps = problem.energy(torch.stack(path)) - problem.optimum
        plateau = torchcbo.theory.plateau_iteration(gaps)
        print(f"{title}, M = {modes}: gap {gaps[0]:.3g} to {gaps[-1]:.3g}, n* = {plateau}")
        plot_convergence(gaps, label=f"M = {modes}", ax=ax).set(title=title, ylabel="energy gap")
    finest.append(float(gaps[-1]))

args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "gaps.png")
print(f"figure: {args.output / 'gaps.png'}")
assert finest[0] > 10 * finest[1] > 100 * finest[2]
