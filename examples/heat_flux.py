"""The heat flux into a 20 mm steel slab over a minute, from a noisy thermocouple on its back."""

from pathlib import Path

import torch

import torchcbo

THICKNESS, CONDUCTIVITY, CAPACITY, ERROR = 0.02, 45.0, 3.8e6, 0.1  # m, W/(m K), J/(m^3 K), K
time = 0.25 * (torch.arange(240, dtype=torch.float64) + 0.5)  # s, the middle of each step


def thermocouple(flux, cells=20):
    """Finite volumes: from fluxes (N, 240) to the insulated back's temperature, every second."""
    width, eye = THICKNESS / cells, torch.eye(cells, dtype=torch.float64)
    conduction = eye.diff() @ eye.diff().T * CONDUCTIVITY / CAPACITY / width**2
    half_step = torch.matrix_exp(-0.125 * conduction)
    slab, readings = torch.full((len(flux), cells), 293.0, dtype=torch.float64), []
    for heating in (0.25 * flux / (CAPACITY * width)).T:
        slab = (slab @ half_step + heating[:, None] * eye[0]) @ half_step
        readings.append(slab[:, -1])
    return torch.stack(readings[3::4], dim=1)


truth = 2e5 * torch.exp(-(((time - 18) / 7) ** 2)) + 1e5 * torch.exp(-(((time - 42) / 5) ** 2))
torch.manual_seed(0)
measured = thermocouple(truth[None], cells=80)[0] + ERROR * torch.randn(60)
basis = torchcbo.CosineBasis(64, domain=(0, 60))
prior = torchcbo.TraceClassNoise.matern(basis, length_scale=10.0, smoothness=1.5)
flux = torchcbo.Field(basis, mean=5e4, std=1e5, prior=prior)
posterior = torchcbo.invert(lambda c: thermocouple(flux(c, time)), measured, flux, error=ERROR)
ax = torchcbo.plot_posterior(posterior, label="heat flux (W/m²)")
ax.plot(time, truth, "k--", label="true flux")
ax.set_xlabel("time (s)")
ax.legend()
(folder := Path("runs/examples/heat_flux")).mkdir(parents=True, exist_ok=True)
ax.figure.savefig(folder / "heat-flux.png", dpi=80)
print(f"{posterior.nfev} solves, misfit {posterior.misfit:.2f}; figure in {folder}")
assert ((flux(posterior.x, time) - truth).abs() < 3 * flux(posterior.draw(999), time).std(0)).all()
