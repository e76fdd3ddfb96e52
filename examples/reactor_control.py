"""Control a stirred tank reactor: from the same start, L-BFGS stops at a local minimum that lets
the reactor run hot, and the swarm finds the global one, which cools it early."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchcbo
from torchcbo.monitor import plot_convergence, plot_function

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="stop as soon as the swarm is close")
parser.add_argument("--output", type=Path, default=Path("runs/examples/reactor_control"))
args = parser.parse_args()

problem = torchcbo.problems.cstr(modes=32)

# L-BFGS gets exact gradients, by differentiating through the integrator.
control = torch.zeros(problem.basis.dim, dtype=torch.float64, requires_grad=True)
lbfgs = torch.optim.LBFGS([control], max_iter=50, line_search_fn="strong_wolfe")


def closure():
    lbfgs.zero_grad()
    cost = problem.energy(control)
    cost.backward()
    return cost


lbfgs.step(closure)
local = float(problem.energy(control.detach()))

result = torchcbo.minimize(
    problem.terms,  # the running cost as residuals
    problem.basis,
    max_evaluations=6_000,
    target=problem.optimum + 2e-4 if args.quick else None,
    seed=0,
    **problem.options,
)
print(f"L-BFGS:      {local:.6f}")
print(f"AdaptiveCBO: {result.fun:.6f} after {result.nfev:,} evaluations")
print(f"published:   {problem.optimum:.6f}")

figure = Figure(figsize=(9, 3.6), layout="constrained")
left, right = figure.subplots(1, 2)
plot_convergence(result.history, minimum=problem.optimum, label="AdaptiveCBO", ax=left)
left.axhline(local - problem.optimum, color="C1", label="where L-BFGS stops")
left.legend()
plot_function(problem.basis, result.x, label="AdaptiveCBO", ax=right)
plot_function(problem.basis, control, label="L-BFGS", ax=right)
right.set(xlabel="fraction of the time", ylabel="cooling u")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "controls.png")
print(f"figure: {args.output / 'controls.png'}")
assert abs(local - 0.244425) < 1e-4
assert 0 < result.fun - problem.optimum < 2e-4
