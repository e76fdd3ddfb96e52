"""A spectral line on a background of unknown shape, from a detector's counts, some of them zero."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import torchcbo

energy = np.linspace(0, 20, 200)  # keV, the middle of each channel


def expected_counts(v):  # floats, and an array for the background
    line = stats.norm.pdf(energy, v["centre"], v["width"]) * (energy[1] - energy[0])
    return v["area"] * line + v["background"]


truth = {"area": 300, "centre": 6.4, "width": 0.35, "background": 30 / (1 + (energy / 4) ** 3)}
counts = np.random.default_rng(0).poisson(expected_counts(truth))
measured = pd.Series(counts, pd.Index(energy, name="energy (keV)"), name="counts")

basis = torchcbo.CosineBasis(32, domain=(0, 20))
smooth = torchcbo.TraceClassNoise.matern(basis, length_scale=10, smoothness=1.5)
background = torchcbo.Field(basis, mean=1, std=1.5, prior=smooth, transform=np.exp)
unknowns = torchcbo.Unknowns(
    area=100,
    centre=stats.norm(6, 0.5),
    width=stats.uniform(0.1, 1),
    background=background.on(energy),
)
model = torchcbo.per_particle(expected_counts, values=unknowns)
posterior = torchcbo.invert(model, measured, unknowns, error="poisson", seed=0)
print(posterior)

(folder := Path("runs/examples/spectrum")).mkdir(parents=True, exist_ok=True)
torchcbo.plot_posterior(posterior).figure.savefig(folder / "unknowns.png", dpi=80)
torchcbo.plot_posterior(posterior, fit=True).figure.savefig(folder / "fit.png", dpi=80)
table = pd.DataFrame(posterior.summary())
assert (abs(table["value"] - table["name"].map(truth)) < 3 * table["std"]).all()
