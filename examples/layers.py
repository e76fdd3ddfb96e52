"""The layers of a rod, from 32 temperatures: total variation keeps the edges that a prior blurs."""

from pathlib import Path

import torch

import torchcbo

ERROR, PENALTY = 0.001, 6.0  # of a thermometer; and for each unit that log(conductivity) jumps
x = (torch.arange(64, dtype=torch.float64) + 0.5) / 64


def temperatures(k):
    """-(k u')' = 1, with u(0) = 0 and some heat let in at x = 1."""
    return ((1.2 - x) / k).cumsum(dim=-1)[..., 1::2] / 64


truth = torch.where(x < 0.31, 1.0, torch.where(x < 0.56, 2.7, 0.6)).double()
torch.manual_seed(0)
data = temperatures(truth) + ERROR * torch.randn(32)
steps = torchcbo.Field(torchcbo.HaarBasis(64), transform=torch.exp)


def terms(swarm):
    k = steps(swarm, x)
    misfits = (temperatures(k) - data) / ERROR
    return torchcbo.Terms(residuals=misfits, absolute=PENALTY * k.log().diff())


result = torchcbo.minimize(terms, steps, tol=1e-7, seed=0)
sharp = steps(result.x, x)

cosines = torchcbo.CosineBasis(64)
prior = torchcbo.TraceClassNoise.matern(cosines, length_scale=0.2, smoothness=1.5)
smooth = torchcbo.Field(cosines, std=1.0, prior=prior, transform=torch.exp)
posterior = torchcbo.invert(lambda c: temperatures(smooth(c, x)), data, smooth, error=ERROR, seed=0)
blurred = smooth(posterior.x, x)

ax = torchcbo.plot_posterior(posterior, label="conductivity")
ax.step(x, sharp, where="mid", color="tab:orange", linewidth=2)
ax.step(x, truth, "k--", where="mid", linewidth=1)
ax.legend(["smooth prior", "its 90% band", "total variation", "truth"])
(folder := Path("runs/examples/layers")).mkdir(parents=True, exist_ok=True)
ax.figure.savefig(folder / "layers.png", dpi=80)
ours, theirs = ((k / truth).log().abs().mean() for k in (sharp, blurred))
print(f"mean error {ours:.1%} by total variation, {theirs:.1%} by a smooth prior; see {folder}")
assert result.success and ours < 0.7 * theirs
