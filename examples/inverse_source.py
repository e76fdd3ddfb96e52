"""The paper's Example 1, as a training loop: which source steers Poisson's equation to a target?

Minimize |y - target|^2 / 2 + 0.01 |u|^2 / 2 over u, where -y'' = u and y(0) = y(1) = 0.
"""

import argparse

import torch

import torchcbo

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="log one step in ten")
parser.add_argument("--output", default="runs/examples/inverse_source", help="for the logs")
args = parser.parse_args()

basis = torchcbo.SineBasis(10)
k = torch.arange(1, basis.dim + 1, dtype=torch.float64)
laplace = (torch.pi * k) ** 2  # sine modes diagonalize the equation: y_k = u_k / laplace_k
target = torch.tensor([2, -1, 0.5] + 7 * [0], dtype=torch.float64)


def energy(swarm):  # (N, 10) -> (N,)
    return ((swarm / laplace - target) ** 2 + 0.01 * swarm**2).sum(dim=-1) / 2


minimum = float(energy(target * laplace / (1 + 0.01 * laplace**2)))

# The first swarm has deviation scale / k in mode k, so 15 k gives the paper's 15 in every mode.
noise = torchcbo.TraceClassNoise.power_law(basis.dim, decay=2.0)
opt = torchcbo.HilbertCBO(basis, noise, particles=500, lr=0.01, sigma=0.2, scale=15 * k, seed=0)

with torchcbo.TensorBoardMonitor(opt, args.output, minimum=minimum, every=10 if args.quick else 1):
    for step in range(1, 501):
        best = opt.step(energy)
        if step % 100 == 0:
            print(f"step {step}: best gap {best - minimum:.1e}, variance {opt.variance:.1e}")

gap = float(energy(opt.consensus)) - minimum
print(f"The consensus is {gap:.1e} above the minimum. See: tensorboard --logdir {args.output}")
assert 0 < gap < 2e-2
