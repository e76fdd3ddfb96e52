"""How the errors of the data are distributed: normally, or with the long tails of Student's t."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcbo import checks
from torchcbo.host import Array

# What `robust=True` means: Lange, Little and Taylor's choice (1989), with 87% of normal efficiency.
_USUAL_DEGREES = 4.0


@dataclass(frozen=True)
class Likelihood:
    """Residuals, in units of the given error, are `factor` times Student's t with `degrees`.

    With infinitely many degrees of freedom they are normal.

    >>> Likelihood(factor=2.0).energies(np.array([1.0]), np.array([6.0, -2.0]))
    array(5.5)
    """

    degrees: float = math.inf
    factor: float = 1.0

    @staticmethod
    def parse(robust: Any) -> "Likelihood":
        if isinstance(robust, bool | np.bool_):
            return Likelihood(_USUAL_DEGREES if robust else math.inf)
        try:
            return Likelihood(checks.number("robust", robust, above=0))
        except (TypeError, ValueError) as error:
            raise type(error)(
                "robust must be True, False, or the degrees of freedom of Student's t as a "
                f"positive number; got {robust!r}."
            ) from None

    @property
    def robust(self) -> bool:
        return self.degrees < math.inf

    @property
    def mean_square(self) -> float:
        """What the square of one of `roots` is on average, if this likelihood is right."""
        if not self.robust:
            return 1.0
        from scipy.special import digamma

        half = self.degrees / 2
        return float((self.degrees + 1) * (digamma(half + 0.5) - digamma(half)))

    def roots(self, residuals: Array) -> Array:
        """Numbers of the residuals' signs, half of whose squares is the negative log likelihood."""
        scaled = residuals / self.factor
        if not self.robust:
            return scaled
        squares = (self.degrees + 1) * np.log1p(np.square(scaled) / self.degrees)
        return np.copysign(np.sqrt(squares), scaled)

    def energies(self, z: Array, residuals: Array) -> Array:
        """The negative log posterior of (..., dim) and (..., D); infinite if the model failed."""
        values = (np.square(z).sum(axis=-1) + np.square(self.roots(residuals)).sum(axis=-1)) / 2
        return np.where(np.isnan(values), math.inf, values)

    def weights(self, residuals: Array) -> Array:
        """With these, half the squared weighted residuals have the energy's slope, and bound it."""
        if not self.robust:
            return np.full(len(residuals), 1 / self.factor)
        squares = np.square(np.nan_to_num(residuals) / self.factor)
        return np.sqrt((self.degrees + 1) / (self.degrees + squares)) / self.factor

    def curvature_weights(self, residuals: Array) -> Array:
        """With these they have its curvature, or none where that is negative, as for an outlier."""
        if not self.robust:
            return self.weights(residuals)
        ratios = np.square(residuals / self.factor) / self.degrees
        return self.weights(residuals) * np.sqrt(np.maximum(1 - ratios, 0) / (1 + ratios))
