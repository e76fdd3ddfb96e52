"""Where a search starts: check `noise`, `init` and `scale`, and form the first swarm's law."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.bases import Basis, DirectSum, EuclideanBasis
from torchcbo.checks import CPU
from torchcbo.host import on_host
from torchcbo.noise import Noise, TraceClassNoise
from torchcbo.optim.box import Box, per_mode
from torchcbo.schema import saved, stored

# The first swarm's deviation, as a share of a guess's size or of a box's width.
_OF_INIT, _OF_BOX = 0.5, 0.3
# A box says nothing about units if it is this many times wider than a guess; or, with no guess,
# than 1. Bounds such as 1e20 are a habit for none.
_BEYOND_INIT, _NO_BOUND = 1e4, 1e15


@stored("start")
class Start:
    """The first swarm is `centre + spread * normal draws`, both (M,), unless `swarm` gives it.

    With a given swarm, `centre` and `spread` are its mean and deviation, for restarts. For
    parameters, `headroom` is how many times `spread` a swarm may become under noise.
    A `patient` swarm is to contract before any model takes over, and so sees past ripples.
    A `modelled` run is known to suit a model, and so needs no test for minibatches.
    """

    centre: Tensor = saved("centre", "M", finite=True)
    spread: Tensor = saved("spread", "M", finite=True)
    swarm: Tensor | None = None
    patient: bool = False
    modelled: bool = False
    headroom: Tensor | None = saved("headroom", "M", finite=True, default=None, since=3)

    @staticmethod
    def parse(
        given: Tensor | None,
        scale: Any,
        default: Tensor,
        noise: Noise,
        box: Box | None,
        plain: Tensor,
    ) -> "Start":
        """Check the arguments, on the host. `default` is the centre, unless an init is `given`.

        Without a `scale`, the entries in the (M,) mask `plain` get theirs from `given` and `box`.
        """
        dim, dtype, default = len(default), default.dtype, on_host(default)
        if scale is None:
            middle, widths = _natural(given, default, box)
            default, scale = torch.where(plain, middle, default), torch.where(plain, widths, 1.0)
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
        if given is None:
            start = Start(centre=_moved_inside(default, spread, box), spread=spread)
        elif given.ndim == 1:
            start = Start(centre=given, spread=spread)
        else:
            centre, deviation = given.mean(dim=0), given.std(dim=0)
            centre = centre if box is None else box.clamp_(centre)
            start = Start(centre=centre, spread=deviation.where(deviation > 0, spread), swarm=given)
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
        return replace(
            self, centre=self.centre.to(device), spread=self.spread.to(device), swarm=swarm
        )

    def dense(self) -> "Start":
        """The same, with a spread and a headroom for each coefficient."""
        return self


@stored("layered start")
class LayeredStart(Start):
    """To save memory, it has one spread and one headroom for each tensor, of these `sizes`."""

    spread: Tensor = saved("spread", "t", finite=True)
    headroom: Tensor | None = saved("headroom", "t", finite=True, default=None)
    sizes: list[int] = saved("sizes", "t")

    @staticmethod
    def of(centre: Tensor, scales: Tensor, sizes: list[int]) -> "LayeredStart":
        """Check the `scales` as if each tensor were one coefficient, as large as any."""
        largest, plain = (
            _largest(centre).expand(len(sizes)),
            torch.zeros(len(sizes), dtype=torch.bool),
        )
        checked = Start.parse(None, scales, largest, flat_noise(len(sizes), centre), None, plain)
        return LayeredStart(centre=centre, spread=checked.spread, sizes=sizes)

    def reach(self) -> float:
        return float(_largest(self.centre) + self.spread.max())

    def dense(self) -> Start:
        def repeated(values: Tensor) -> Tensor:
            return torch.cat(list(map(Tensor.expand, values, self.sizes)))

        headroom = None if self.headroom is None else repeated(self.headroom)
        return Start(centre=self.centre, spread=repeated(self.spread), headroom=headroom)

    def damage(self) -> str | None:
        whole = sum(self.sizes) == len(self.centre) and min(self.sizes) >= 0
        return None if whole else "the sizes don't add up to a particle"


def _largest(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, torch.inf)


def flat_noise(dim: int, like: Tensor) -> Noise:
    """Equal eigenvalues with trace 1, which take the memory of one."""
    noise = TraceClassNoise([1 / dim]).to(like.device, like.dtype)
    noise.eigenvalues = noise.eigenvalues.expand(dim)
    return noise


def plain_entries(basis: Basis | None, dim: int) -> Tensor:
    """An (M,) mask of the coefficients that are plain unknowns, with units of their own."""
    if isinstance(basis, DirectSum):
        parts = [part for part in basis.bases if isinstance(part, Basis)]
        return torch.cat([plain_entries(part, part.dim) for part in parts])
    return torch.full((dim,), isinstance(basis, EuclideanBasis), device=CPU)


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


def _natural(init: Tensor | None, default: Tensor, box: Box | None) -> tuple[Tensor, Tensor]:
    """A centre and widths in the unknowns' own units: from the box, else from `init`, else 1."""
    point = default if box is None else box.clamp_(default.clone())
    sizes = point.abs().clamp(min=1)
    if init is not None and init.ndim == 1:
        sizes = torch.where((init != 0) & init.isfinite(), _OF_INIT * init.abs(), 1.0)
    if box is None:
        return default, sizes
    span = box.upper - box.lower
    guessed = torch.tensor(False)
    if init is not None and init.ndim == 1:
        # A start on a bound says little of the unknown's size. Beside zero, the nearer bound does.
        room = torch.minimum(init - box.lower, box.upper - init)
        sizes = sizes.where(room > 0, sizes.clamp(min=1))
        guessed = (init != 0) | ((room > 0) & (span > _BEYOND_INIT * room))
    # Both sides of a box of huge numbers are huge, unlike those of a stand-in for no bound.
    meant = (span > 0) & (span < torch.where(guessed, _BEYOND_INIT, _NO_BOUND) * sizes)
    meant &= span < size_limit(span.dtype) / 10
    middle = torch.where(meant, box.lower / 2 + box.upper / 2, default)
    return middle, torch.where(meant, _OF_BOX * span, sizes)


def checked_init(init: Any, dim: int, dtype: torch.dtype, box: Box | None) -> Tensor:
    """The user's (M,) centre or (N, M) swarm, on the host."""
    init = checks.tensor("init", init, dtype, CPU)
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
    return init
