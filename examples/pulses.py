"""The slowness of the ground, from a pulse that passes 12 receivers.

A guess that is half a period off matches the wrong cycle, so a local search ends in a wrong basin.
"""

import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchcbo

ERROR = 0.05
depth = (torch.arange(240, dtype=torch.float64) + 0.5) / 240
time = torch.linspace(0, 1.8, 150, dtype=torch.float64)
deviations = 0.25 / torch.arange(1, 33, dtype=torch.float64)  # of the log slowness, in each mode
basis = torchcbo.CosineBasis(32)
log_slowness = basis.on(depth)


def seismograms(slowness):
    arrivals = slowness.cumsum(dim=-1)[..., 19::20, None] / 240
    lag = (9 * math.pi * (time - arrivals)).square()
    return (1 - 2 * lag) * (-lag).exp()


truth = 1.3 - 0.55 * torch.sigmoid(14 * (depth - 0.55)) + 0.1 * torch.sin(9 * depth)
torch.manual_seed(0)
data = seismograms(truth) + ERROR * torch.randn(12, 150)


def terms(swarm):
    misfit = (seismograms(log_slowness(swarm).exp()) - data) / ERROR
    return torchcbo.Terms(residuals=torch.cat([misfit.flatten(1), swarm / deviations], dim=1))


# The local search starts from one guess. Ours has a budget, which it spends on restarts.
local = torchcbo.minimize(terms, basis, scale=1e-3, tol=1e-2, seed=0)
found = torchcbo.minimize(terms, basis, scale=0.25, max_evaluations=3_000, seed=0)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(depth, truth, "k--", label="truth", zorder=3)
right.plot(time, data[-1], ".", color="0.6", label="data")
for name, result in {"local search": local, "with restarts": found}.items():
    slowness = log_slowness(result.x).exp()
    left.plot(depth, slowness, label=name)
    right.plot(time, seismograms(slowness)[-1], label=name)
    print(f"{name}: misfit {2 * result.fun / data.numel():.2f}")
left.set(xlabel="depth", ylabel="slowness")
right.set(xlabel="time", ylabel="the deepest receiver", xlim=(0.7, 1.4))
left.legend()
right.legend()
(folder := Path("runs/examples/pulses")).mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "pulses.png", dpi=80)
assert 2 * found.fun / data.numel() < 1.2 < 2 * local.fun / data.numel()
