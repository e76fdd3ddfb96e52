"""The prior, and the coordinates in which it is standard normal."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.bases.numbers import Numbers
from torchcbo.bases.unknowns import limits_of, parts_of
from torchcbo.host import Array, as_array
from torchcbo.optim.adaptive import AdaptiveCBO
from torchcbo.optim.base import Space
from torchcbo.optim.box import Box
from torchcbo.optim.handle import Run

USE_A_FIELD = (
    "Build the limits into the unknown: with a distribution, as in "
    "Unknowns(rate=scipy.stats.uniform(0, 1)), or with a Field and its transform: "
    "Field(basis, transform=torch.exp) is positive, and Field(basis, transform=Bounded(0, 1)) "
    "stays between 0 and 1. To hold a coefficient at its init, give it a scale of 0."
)
# A deviation must span so many of the dtype's steps, for differences to be taken within it.
_LEAST_STEPS = 1000
# Where the data say nothing of a guess, its draws spread over so many times its size.
_WIDEST = 1000.0
# Over this much of its normal score, a coefficient is straight to 0.4%.
_SHORT = 1e-3


class Prior:
    """A point is `centre + spread * z`. The `dim` entries of z are the free modes, widest first.

    For a number with a distribution, that sum is its normal score. A guess has a flat prior: its z
    is in the units of the search, is pulled nowhere, and comes before all others.

    Attributes:
        flat, numbers: (dim,) which entries are guesses; and which guesses or distributions.
        distributed: each part of the space that has a distribution, with its columns.
        limited: (2, dim) which entries have a least, and which a largest coefficient.
        start: (dim,) where the search begins.

    >>> from torchcbo import EuclideanBasis
    >>> Prior(EuclideanBasis(3), {"init": 5.0, "scale": [1, 0, 2]}).points(np.array([1.0, -1.0]))
    tensor([4., 5., 7.], dtype=torch.float64)
    """

    def __init__(self, space: Space, options: dict[str, Any]) -> None:
        if checks.flag("maximize", options.get("maximize", False)):
            raise ValueError("invert finds the most probable point. Leave maximize out.")
        init = options.get("init")
        if init is not None and checks.tensor("init", init).ndim > 1:
            raise ValueError(
                "init is the prior's mean, of shape (M,), and can't be a swarm. For the Gaussian "
                "of an ensemble, pass init=ensemble.mean(0), and its deviation through scale."
            )
        given: dict[str, Any] = {k: options.get(k) for k in ("noise", "init", "scale", "bounds")}
        run = Run(AdaptiveCBO(space, **given, seed=0))
        named = [(part, at) for _, part, at in parts_of(run.basis) if isinstance(part, Numbers)]
        bounded = Box.parse(given["bounds"], run.layout.dim, torch.float64) is not None
        for name in ["bounds"] * bounded + ["project", "constraints"]:
            if options.get(name) is not None:
                raise ValueError(f"A Gaussian prior can't respect {name}=. {USE_A_FIELD}")

        self.basis, self.layout = run.basis, run.layout
        self.dtype, self.device = run.start.centre.dtype, run.start.centre.device
        self.distributed = [(part, at) for part, at in named if part.distribution is not None]
        self.centre, spread = self._scores(run.start.centre), as_array(run.start.spread)
        flat, numbers = np.zeros((2, len(spread)), bool)
        for part, at in named:
            flat[at], numbers[at] = part.distribution is None, True
        # `init` and `scale` can hold a number fixed, but don't change its distribution.
        exact = numbers & ~flat & (spread > 0)
        self.centre[exact], spread[exact] = 0, 1
        self.dim = int(np.count_nonzero(spread))
        self.free = np.lexsort((-spread, ~(flat & (spread > 0))))[: self.dim]
        self.spread, self.flat, self.numbers = (
            spread[self.free],
            flat[self.free],
            numbers[self.free],
        )
        limits = limits_of(run.basis)
        self.limited = np.zeros((2, self.dim), bool)
        if limits is not None:
            self.limited = np.isfinite(limits.numpy()[:, self.free])
        self.start = self.standardized(run.start.centre)
        blurred = self.spread < _LEAST_STEPS * torch.finfo(self.dtype).eps * abs(
            self.centre[self.free]
        )
        if blurred.any():
            raise ValueError(
                f"The prior of coefficient {self.free[blurred.argmax()]} is too narrow beside its "
                f"mean for {self.dtype}. Use float64, raise its scale, or fix it with a scale of 0."
            )

    def points(self, z: Array) -> Tensor:
        """New coefficients (..., M) in the space's dtype and on its device, from (..., dim)."""
        return torch.from_numpy(self._coefficients(z)).to(self.dtype).to(self.device)

    def standardized(self, points: Tensor) -> Array:
        """(..., dim), from coefficients (..., M)."""
        return (self._scores(points) - self.centre)[..., self.free] / self.spread

    def widest(self, z: Array) -> Array | None:
        """What `Gaussian.of` needs to know of the flat entries, about the point (dim,)."""
        if not self.flat.any():
            return None
        return np.where(self.flat, _WIDEST * np.maximum(np.abs(z), 1), 1.0)

    def secants(self, z: Array, moves: Array) -> Array:
        """(N, 1) how far each of (N, dim) `moves` takes its coefficient, over what the slope at z
        promises. Near an edge that is far from 1, and a difference must allow for it."""
        ratios, lengths = np.ones(len(moves)), np.abs(moves).max(axis=1, initial=0)
        rows = (np.count_nonzero(moves, axis=1) == 1) & (lengths > _SHORT)
        if self.distributed and rows.any():
            short = moves[rows] * (_SHORT / lengths[rows, None])
            far = (self._coefficients(z + moves[rows]) - self._coefficients(z)).sum(axis=1)
            near = (self._coefficients(z + short) - self._coefficients(z - short)).sum(axis=1)
            promised = near * lengths[rows] / (2 * _SHORT)
            ratios[rows] = np.divide(far, promised, out=ratios[rows], where=far * promised > 0)
        return ratios[:, None]

    def _coefficients(self, z: Array) -> Array:
        points = np.tile(self.centre, (*z.shape[:-1], 1))
        points[..., self.free] += self.spread * z
        for part, at in self.distributed:
            points[..., at] = part.from_scores(points[..., at])
        return points

    def _scores(self, points: Tensor) -> Array:
        scores = as_array(points)
        for part, at in self.distributed:
            scores[..., at] = part.scores(scores[..., at])
        return scores
