"""Find both minimizers of a double well from one swarm, which a kernel lets split in two.

Minimize the integral of 0.005 u'^2 + (u^2 - 1)^2 / 4 over u with u(0) = u(1) = 0. If u is a
minimizer, so is -u.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchcbo
from torchcbo.monitor import plot_function

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--modes", type=int, default=256)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--quick", action="store_true", help="16 modes")
parser.add_argument("--output", type=Path, default=Path("runs/examples/double_well"))
args = parser.parse_args()

LEAST = 0.09428
basis = torchcbo.SineBasis(16 if args.quick else args.modes)
points, weights = basis.quadrature()
value, slope = basis.on(points), basis.on(points, derivative=1)


def energy(swarm):
    return (0.005 * slope(swarm) ** 2 + (value(swarm) ** 2 - 1) ** 2 / 4) @ weights


noise = torchcbo.TraceClassNoise.power_law(basis.dim, decay=4, common=False)
opt = torchcbo.HilbertCBO(
    basis, noise, particles=100, lr=0.3, sigma=1.1, alpha=1e4, kernel_width=2, seed=args.seed
)
paths = []
for _ in range(300):
    paths.append(opt.swarm[:, 0].clone())
    opt.step(energy)

clusters = opt.clusters()
gaps = energy(clusters) - LEAST
for cluster, gap in zip(clusters, gaps, strict=True):
    print(f"cluster with first coefficient {cluster[0]:+.3f}: {gap:.1e} above the least energy")

figure = Figure(figsize=(9, 3.6), layout="constrained")
left, right = figure.subplots(1, 2)
nearest = torch.cdist(opt.swarm, clusters).argmin(dim=1)
for number, (cluster, gap) in enumerate(zip(clusters, gaps, strict=True)):
    members = torch.stack(paths[:41])[:, nearest == number]
    left.plot(members.numpy(), color=f"C{number}", linewidth=0.6, alpha=0.6)
    plot_function(basis, cluster, label=f"energy {LEAST + gap:.4f}", ax=right)
# Each end is a layer of tanh. They barely overlap, so their product is exact to the eye.
x = torch.linspace(0, 1, 200)
exact = (x / 0.02**0.5).tanh() * ((1 - x) / 0.02**0.5).tanh()
right.plot(x, exact, "k:", label=f"minimizers, {LEAST:.4f}")
right.plot(x, -exact, "k:")
right.legend()
left.set(xlabel="step", ylim=(-3, 3), ylabel="first sine coefficient", title="The swarm splits")
right.set(ylabel="u(x)", title=f"Its clusters after 300 steps, in {basis.dim} modes")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "double-well.png")
print(f"figure: {args.output / 'double-well.png'}")
assert clusters[0, 0] * clusters[1, 0] < 0
assert gaps[:2].abs().max() < 1e-2
