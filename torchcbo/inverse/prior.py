"""The Gaussian prior, and the coordinates in which it is standard normal."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.host import Array, as_array
from torchcbo.optim.adaptive import AdaptiveCBO
from torchcbo.optim.base import Space
from torchcbo.optim.handle import Run

USE_A_FIELD = (
    "Build the limits into the unknown, with a Field and its transform: "
    "Field(basis, transform=torch.exp) is positive, and Field(basis, transform=Bounded(0, 1)) "
    "stays between 0 and 1. To hold a coefficient at its init, give it a scale of 0."
)
# A deviation must span so many of the dtype's steps, for differences to be taken within it.
_LEAST_STEPS = 1000


class Prior:
    """A point is `centre + spread * z`. The `dim` entries of z are the free modes, widest first.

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
        for name in ["bounds"] * (run.box is not None) + ["project", "constraints"]:
            if options.get(name) is not None:
                raise ValueError(f"A Gaussian prior can't respect {name}=. {USE_A_FIELD}")

        self.basis, self.layout = run.basis, run.layout
        self.dtype, self.device = run.start.centre.dtype, run.start.centre.device
        self.centre, spread = as_array(run.start.centre), as_array(run.start.spread)
        self.dim = int(np.count_nonzero(spread))
        self.free = np.argsort(-spread, kind="stable")[: self.dim]
        self.spread = spread[self.free]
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
        points = np.tile(self.centre, (*z.shape[:-1], 1))
        points[..., self.free] += self.spread * z
        return torch.from_numpy(points).to(self.dtype).to(self.device)

    def standardized(self, points: Tensor) -> Array:
        """(..., dim), from coefficients (..., M)."""
        return (as_array(points) - self.centre)[..., self.free] / self.spread
