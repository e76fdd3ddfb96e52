"""How the errors of the data are distributed: normally, as Student's t, or as counts' are."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchcbo import checks
from torchcbo.host import Array
from torchcbo.inverse.counts import Counts
from torchcbo.inverse.measurements import Measurements
from torchcbo.inverse.prior import Prior

# What `robust=True` means: Lange, Little and Taylor's choice (1989), with 87% of normal efficiency.
_USUAL_DEGREES = 4.0


@dataclass(frozen=True)
class Likelihood:
    """Residuals, in units of the given error, are `factor` times Student's t with `degrees`.

    With infinitely many degrees of freedom they are normal. So are the residuals of `counts`, as
    far as the energy goes. Without a `prior`, all of z is standard normal.

    >>> Likelihood(factor=2.0).energies(np.array([1.0]), np.array([6.0, -2.0]))
    array(5.5)
    """

    degrees: float = math.inf
    factor: float = 1.0
    counts: Counts | None = None
    prior: Prior | None = None

    @staticmethod
    def of(robust: Any, fit_error: bool, data: Measurements, prior: Prior) -> "Likelihood":
        """Check that the arguments of `invert` go together."""
        likelihood = replace(Likelihood.parse(robust), counts=data.counts, prior=prior)
        if likelihood.robust and data.correlated:
            raise ValueError(
                "robust needs uncorrelated errors, since whitening would spread an outlier over "
                "other data. Pass each datum's own deviation, and fit what they share, such as an "
                "offset, as a further unknown. Or leave the outliers out, as NaN in data."
            )
        if data.counts is not None and (likelihood.robust or fit_error):
            raise ValueError(
                "error='poisson' fixes the size and the tails of the errors, so it goes with "
                "neither robust nor fit_error. For large counts that scatter more, pass "
                "error=sqrt(data) with those."
            )
        return likelihood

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

    def pull(self, z: Array) -> Array:
        """The prior's residuals, (..., dim)."""
        return z if self.prior is None else np.where(self.prior.flat, 0.0, z)

    def surprise(self, z: Array) -> Array:
        """`pull`, for a test of chance: a number may well lie on the very edge of its range."""
        if self.prior is None:
            return z
        return np.where(np.where(z < 0, *self.prior.limited), z.clip(-1, 1), self.pull(z))

    def as_normal(self, residuals: Array) -> Array:
        """The (D,) residuals for a test of chance. Those of small counts are far from normal."""
        return residuals if self.counts is None else self.counts.as_normal(residuals)

    def energies(self, z: Array, residuals: Array) -> Array:
        """The negative log posterior of (..., dim) and (..., D); infinite if the model failed."""
        prior, roots = self.pull(z), self.roots(residuals)
        values = (np.square(prior).sum(axis=-1) + np.square(roots).sum(axis=-1)) / 2
        return np.where(np.isnan(values), math.inf, values)

    def weights(self, residuals: Array) -> Array:
        """With these, half the squared weighted residuals have the energy's slope, and bound it."""
        if not self.robust:
            return np.full(len(residuals), 1 / self.factor)
        squares = np.square(np.nan_to_num(residuals) / self.factor)
        return np.sqrt((self.degrees + 1) / (self.degrees + squares)) / self.factor

    def curvature_weights(self, residuals: Array) -> Array:
        """With these they have its curvature, or none where that is negative, as for an outlier."""
        if self.counts is not None:
            return self.counts.fisher_weights(residuals)
        if not self.robust:
            return self.weights(residuals)
        ratios = np.square(residuals / self.factor) / self.degrees
        return self.weights(residuals) * np.sqrt(np.maximum(1 - ratios, 0) / (1 + ratios))
