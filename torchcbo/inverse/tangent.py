"""The model's linearization, on which weights and the size of the error are fitted for free.

Student's t is fitted by iteratively reweighted least squares, and the error by MacKay's (1992)
iteration for the largest evidence.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchcbo.host import Array, Mask
from torchcbo.inverse.gaussian import Gaussian
from torchcbo.inverse.likelihood import Likelihood

# A step with less than this to gain no longer matters: it is 0.5% of a deviation long.
SETTLED = 1e-5
# The most rounds of reweighting, or of fitting the error. Each shrinks the change to about half.
_MOST_ROUNDS = 60
# The error is fitted from this many times too large, where the fit can't follow the noise.
_FROM_ABOVE = 10.0
# The error's fit ends once it changes by less than this share.
_STEADY = 1e-3
# With fewer spare data than this, the estimate of the error is worth less than a guess.
_LEAST_SPARE = 2.0
# A residual of more than so many deviations is an outlier. One normal error in 2,000 is as large.
OUTLIER = 3.5
# The median size of a standard normal number.
_MEDIAN_SIZE = 0.6745


@dataclass(frozen=True)
class FittedError:
    """The likelihood with its best factor, which is as certain as from `spare` direct samples."""

    likelihood: Likelihood
    spare: float

    @property
    def uncertainty(self) -> float:
        """The factor's deviation, as a share of itself."""
        return 1 / math.sqrt(2 * self.spare)


@dataclass(frozen=True)
class Tangent:
    """The Jacobian that `measured` holds is that of the residuals times `weights` (D,)."""

    measured: Gaussian
    weights: Array

    def gaussian(self, weights: Array) -> Gaussian:
        """The posterior of the linear model under other weights."""
        return self.measured.reweighted(weights / self.weights)

    def change(self, step: Array) -> Array:
        """That of the residuals, (D,)."""
        return self.measured.response(step) / self.weights

    def step(
        self, z: Array, residuals: Array, likelihood: Likelihood, stiffness: float = 1.0
    ) -> tuple[Array, float]:
        """The step to the least energy, with the prior's pull times `stiffness`; and its gain."""
        step = np.zeros_like(z)
        for _ in range(_MOST_ROUNDS):
            weights = likelihood.weights(residuals + self.change(step))
            gaussian, last = self.gaussian(weights), step
            step = gaussian.step(z, weights * residuals, stiffness)
            if not likelihood.robust or not gaussian.gain_of(step - last) > SETTLED:
                break
        return step, gaussian.gain_of(step)

    def fit_error(
        self, z: Array, residuals: Array, likelihood: Likelihood, least: float = 0.0
    ) -> FittedError | None:
        """None if the data can't tell the factor, or if it would be no more than `least`."""
        likelihood = replace(likelihood, factor=_FROM_ABOVE * likelihood.factor)
        left = residuals
        for _ in range(_MOST_ROUNDS):
            weights = likelihood.weights(left)
            gaussian = self.gaussian(weights)
            left = residuals + self.change(gaussian.step(z, weights * residuals))
            # Of each datum's noise, this share stays in its residual, and the fit takes the rest.
            shares = np.maximum(1 - np.square(gaussian.left) @ (1 - gaussian.widths**2), 1e-12)
            kept = np.full(len(left), True)
            if likelihood.robust:
                kept = ~stand_out(left / np.sqrt(shares))
            factor = math.sqrt(np.square(left[kept]).sum() / shares[kept].sum())
            spare = float(kept.sum() - (1 - gaussian.widths**4).sum())
            change = factor / likelihood.factor - 1
            if factor <= least or (spare < _LEAST_SPARE and change < 0):
                return None
            likelihood = replace(likelihood, factor=factor)
            if abs(change) < _STEADY:
                break
        return FittedError(likelihood, spare) if spare >= _LEAST_SPARE else None


def typical_size(residuals: Array) -> float:
    """The residuals' deviation, from their median size, which outliers don't change."""
    return float(np.median(np.abs(residuals))) / _MEDIAN_SIZE


def stand_out(residuals: Array) -> Mask:
    """Which are outliers beside the others, whatever their error was said to be."""
    return np.abs(residuals) > OUTLIER * typical_size(residuals)
