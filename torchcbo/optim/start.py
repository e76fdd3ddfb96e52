"""Where a search starts: check `noise`, `init` and `scale`, and form the first swarm's law."""

import copy
from typing import Any

import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.checks import CPU
from torchcbo.host import on_host
from torchcbo.noise import Noise, TraceClassNoise
from torchcbo.optim.box import Box, per_mode
from torchcbo.schema import saved, stored


@stored("start")
class Start:
    """The first swarm is `centre + spread * normal draws`, both (M,), unless `swarm` gives it.

    With a given swarm, `centre` and `spread` are its mean and deviation, for restarts.
    """

    centre: Tensor = saved("centre", "M", finite=True)
    spread: Tensor = saved("spread", "M", finite=True)
    swarm: Tensor | None = None

    @staticmethod
    def parse(init: Any, scale: Any, default: Tensor, noise: Noise, box: Box | None) -> "Start":
        """Check the arguments, on the host. `default` is the centre to use without `init`."""
        dim, dtype = len(default), default.dtype
        scales = per_mode("scale", scale, dim)
        if not (scales.isfinite() & (scales >= 0)).all():
            raise ValueError("scale must be finite and positive: it is the first swarm's width.")
        eigenvalues = on_host(noise.eigenvalues).double()
        spread = (scales * (eigenvalues / eigenvalues.max()).sqrt()).to(dtype)
        if not spread.any():
            raise ValueError(
                f"scale is zero in {dtype} for every mode with noise, so the swarm would be a "
                "single point. Give a positive scale."
            )
        if init is None:
            start = Start(centre=_moved_inside(on_host(default), spread, box), spread=spread)
        else:
            start = _from_init(checks.tensor("init", init, dtype, CPU), spread, box)
        if not start.reach() < size_limit(dtype):
            raise ValueError(
                f"init and scale (or the parameters' values) must be finite and below "
                f"{size_limit(dtype):.0e} in {dtype}. Rescale the unknowns."
            )
        return start

    def reach(self) -> float:
        """The size of the first swarm's largest coefficient, roughly."""
        return float((self.centre.abs() + self.spread).max())

    def to(self, device: torch.device) -> "Start":
        swarm = None if self.swarm is None else self.swarm.to(device)
        return Start(centre=self.centre.to(device), spread=self.spread.to(device), swarm=swarm)


def size_limit(dtype: torch.dtype) -> float:
    """Coefficients below this can grow for a few more steps, and be squared, without overflow."""
    return torch.finfo(dtype).max ** (1 / 3)


def own_noise(noise: Any, spectrum: Tensor) -> Noise:
    """A checked copy of the user's noise, or the default, which has eigenvalues `spectrum`."""
    if noise is None:
        return TraceClassNoise(spectrum)
    if not isinstance(noise, Noise):
        raise TypeError(
            "noise must be a TraceClassNoise, IsotropicNoise or AnisotropicNoise, got "
            f"{type(noise).__name__}. Wrap eigenvalues as TraceClassNoise(eigenvalues), and give "
            "all later arguments by keyword."
        )
    if len(noise.eigenvalues) != len(spectrum):
        raise ValueError(
            f"noise has {len(noise.eigenvalues)} eigenvalues but the space has {len(spectrum)} "
            f"coefficients. Build the noise with dim={len(spectrum)}."
        )
    return copy.deepcopy(noise)


def _moved_inside(centre: Tensor, spread: Tensor, box: Box | None) -> Tensor:
    if box is None:
        return centre
    nearest = box.clamp_(centre.clone())
    # A centre left on a face would waste half of every swarm, so go one deviation further in.
    margin = torch.minimum(spread, (box.upper - box.lower) / 2)
    return box.clamp_(nearest + (nearest - centre).sign() * margin)


def _from_init(init: Tensor, spread: Tensor, box: Box | None) -> Start:
    dim = len(spread)
    if init.ndim == 0:
        init = init.repeat(dim)
    if init.ndim > 2 or init.shape[-1] != dim or (init.ndim == 2 and len(init) < 2):
        raise ValueError(
            f"init must have shape ({dim},) for the centre, or (N, {dim}) with N >= 2 particles "
            f"for the whole first swarm, got {tuple(init.shape)}."
        )
    if box is not None:
        # A point on a bound may have been rounded to the float just outside it.
        slack = torch.finfo(init.dtype).eps * init.abs()
        if ((init + slack < box.lower) | (init - slack > box.upper)).any():
            raise ValueError("init lies outside bounds. Clamp it to them, or leave it out.")
        box.clamp_(init)
    if init.ndim == 1:
        return Start(centre=init, spread=spread)
    centre, deviation = init.mean(dim=0), init.std(dim=0)
    if box is not None:
        box.clamp_(centre)
    return Start(centre=centre, spread=torch.where(deviation > 0, deviation, spread), swarm=init)
