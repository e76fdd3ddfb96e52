"""Plain vectors."""

from typing import Any

import torch
from torch import Tensor, nn

from torchcbo import checks
from torchcbo.bases import inputs, sampling
from torchcbo.bases.base import Basis, remembered
from torchcbo.checks import CPU


class EuclideanBasis(Basis):
    """Plain vectors of length `dim`: a particle is the vector itself, and all axes are alike.

    Example:
        >>> EuclideanBasis(3).dim
        3
    """

    _vector = True

    def __init__(self, dim: int) -> None:
        super().__init__(checks.count("dim", dim), None)

    @remembered
    def on(self, points: Any = None, derivative: Any = 0) -> nn.Module:
        """A module that gives the vector as it is; there are no points or derivatives."""
        if points is not None or derivative != 0:
            raise TypeError(self._why_no_points())
        return sampling.Identity(self.dim, self._like)

    def project(self, function: Any, points: Any = None) -> Tensor:
        """A copy of the vector given, which is its own coefficients."""
        if callable(function) or points is not None:
            raise TypeError(self._why_no_points())
        vector = torch.atleast_1d(inputs.precise("The vector", function))
        return inputs.coefficients(vector, self.dim, self._like)

    def extra_repr(self) -> str:
        return f"dim={self.dim}"

    def _variances(self) -> Tensor:
        return torch.full((self.dim,), 1 / self.dim, dtype=torch.float64, device=CPU)

    def _mean_squares(self) -> Tensor:
        return self._variances()

    def _why_no_points(self) -> str:
        return (
            "EuclideanBasis holds plain vectors, which have no points or frequencies. Use the "
            "coefficients as they are, or a basis of functions such as SineBasis."
        )
