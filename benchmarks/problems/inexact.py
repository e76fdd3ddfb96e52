"""Two fits, the ways in which a real simulator spoils their predictions, and what they cost."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import torchcbo
from torchcbo import Terms

GAP = 0.1  # in half the sum of squares: under half a posterior deviation
BUDGET = 15_000


def printed(values: Tensor, digits: int) -> Tensor:
    """With so many significant digits.

    >>> printed(torch.tensor([1234.5, -0.012345, 0.0], dtype=torch.float64), 3).tolist()
    [1230.0, -0.0123, 0.0]
    """
    step = last_digit(values, digits)
    return torch.where((step > 0) & step.isfinite(), (values / step).round() * step, values)


def last_digit(values: Tensor, digits: int) -> Tensor:
    """The unit of the last of so many significant digits."""
    return 10 ** (values.abs().log10().floor() - digits + 1)


@dataclass(frozen=True)
class Fit:
    """`deviations` are those of the prior, which the residuals include if there is one."""

    name: str
    model: Callable[[Tensor], Tensor]
    data: Tensor
    error: float
    space: Any
    deviations: Tensor | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def terms(self, swarm: Tensor) -> Terms:
        residuals = (self.model(swarm) - self.data) / self.error
        if self.deviations is not None:
            residuals = torch.cat([residuals, swarm / self.deviations], dim=1)
        return Terms(residuals=residuals)

    def energy(self, swarm: Tensor) -> Tensor:
        return self.terms(swarm).residuals.square().sum(dim=1) / 2

    @functools.cached_property
    def least(self) -> float:
        """The least energy, by SciPy."""
        start = self.options["init"] if self.deviations is None else 0 * self.deviations
        return scipy.optimize.least_squares(
            lambda x: self.terms(torch.from_numpy(x)[None]).residuals[0].numpy(), np.asarray(start)
        ).cost

    def gap(self, point: Tensor) -> float:
        return float(self.energy(point[None])) - self.least

    def spoiled(self, how: str) -> "Fit":
        """With predictions as `SPOILS` names them."""
        return replace(self, model=lambda c: SPOILS[how](self.model(c), c, self.error))


def _rough(values: Tensor, swarm: Tensor, error: float) -> Tensor:
    """Waves too short to resolve, like the traces of an adaptive mesh. Their deviation is 1%."""
    waves = np.random.default_rng(1).normal(size=(swarm.shape[1], values.shape[1]))
    return values + 0.01 * error * 2**0.5 * torch.sin(1e6 * swarm @ torch.from_numpy(waves) + 1)


def _every_other(values: Tensor, swarm: Tensor, error: float) -> Tensor:
    return values.where(torch.arange(values.shape[1]) % 2 == 0, printed(values, 5))


# Each takes the predictions, the swarm and the data's error.
SPOILS: dict[str, Callable[[Tensor, Tensor, float], Tensor]] = {
    "exact": lambda values, *_: values,
    "float32": lambda values, *_: values.float().double(),
    "six digits": lambda values, *_: printed(values, 6),
    "five digits": lambda values, *_: printed(values, 5),
    "five digits in every other output": _every_other,
    "five decimals": lambda values, *_: values.round(decimals=5),
    "rough by 1% of `error`": _rough,
}


@functools.cache
def rod() -> Fit:
    """The README's rod, on 100 cells and in 64 modes: its conductivity, from 20 temperatures."""
    x, basis = (torch.arange(100, dtype=torch.float64) + 0.5) / 100, torchcbo.CosineBasis(64)
    prior = torchcbo.TraceClassNoise.matern(basis, length_scale=0.2, smoothness=1.5)
    conductivity = torchcbo.Field(basis, std=0.5, prior=prior, transform=torch.exp)
    on_cells = conductivity.on(x)

    def solve(k: Tensor) -> Tensor:
        return ((1 - x) / k).cumsum(dim=-1)[..., 4::5] / 100

    data = solve(1 + 0.5 * torch.cos(10 * x)) + 0.002 * _errors(20)
    deviations = (prior.eigenvalues / prior.eigenvalues.max()).sqrt()
    return Fit("rod", lambda c: solve(on_cells(c)), data, 0.002, conductivity, deviations)


@functools.cache
def peak() -> Fit:
    """The height, place and width of a Gaussian peak, from 60 samples."""
    t = torch.linspace(-5, 5, 60, dtype=torch.float64)

    def model(swarm: Tensor) -> Tensor:
        height, place, width = swarm.split(1, dim=1)
        return height * torch.exp(-((t - place) / width).square() / 2)

    data = model(torch.tensor([[30, 0.4, 1.2]], dtype=torch.float64))[0] + 0.3 * _errors(60)
    return Fit("peak", model, data, 0.3, torchcbo.EuclideanBasis(3), None, {"init": [20, 0.1, 1]})


def _errors(count: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).standard_normal(count))


def search(fit: Fit, how: str, seed: int, scalar: bool, gap: float = GAP) -> tuple[float, float]:
    """The evaluations to a true `gap`, and to an end with `success` there; or infinity."""
    spoiled, spent, found = fit.spoiled(how), 0, math.inf

    def objective(swarm: torch.Tensor):
        nonlocal spent
        spent += len(swarm)
        return spoiled.energy(swarm) if scalar else spoiled.terms(swarm)

    def watch(opt) -> bool:
        nonlocal found
        if found == math.inf and fit.gap(opt.best) < gap:
            found = spent
        return spent > BUDGET

    options = {"seed": seed, "callback": watch, "progress": False, **fit.options}
    result = torchcbo.minimize(objective, fit.space, **options)
    return found, result.nfev if result.success and fit.gap(result.x) < gap else math.inf


def inversion(fit: Fit, how: str, seed: int) -> tuple[float, float]:
    """The runs of the model, and the largest share by which a posterior deviation is off."""
    options = {"error": fit.error, "seed": seed, "progress": False}
    exact, found = (
        torchcbo.invert(fit.spoiled(name).model, fit.data, fit.space, **options)
        for name in ("exact", how)
    )
    if not (found.success and fit.gap(found.x) < GAP):
        return math.inf, math.inf
    ratios = found.draw(20_000).std(dim=0) / exact.draw(20_000).std(dim=0)
    return found.nfev, float((ratios - 1).abs().max())
