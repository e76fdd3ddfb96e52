"""Plain vectors."""

from typing import Any

import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.bases import inputs
from torchcbo.bases.base import Basis


class EuclideanBasis(Basis):
    """Plain vectors of length `dim`: a particle is the vector itself, and all axes are alike.

    Example:
        >>> EuclideanBasis(3).dim
        3
    """

    def __init__(self, dim: int) -> None:
        super().__init__(checks.count("dim", dim), None)

    def project(self, function: Any) -> Tensor:
        """A copy of the vector given, which is its own coefficients."""
        if callable(function):
            raise TypeError(self._why_no_points())
        vector = torch.atleast_1d(checks.tensor("The vector", function))
        return inputs.coefficients(vector, self.dim, self._like)

    def extra_repr(self) -> str:
        return f"dim={self.dim}"

    def _spectrum(self) -> Tensor:
        return self._like.new_full((self.dim,), 1 / self.dim)

    def _why_no_points(self) -> str:
        return (
            "EuclideanBasis holds plain vectors, which have no points or frequencies. Use the "
            "coefficients as they are, or a basis of functions such as SineBasis."
        )
