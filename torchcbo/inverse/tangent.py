"""The model's linearization, on which weights and the size of the error are fitted for free.

Student's t is fitted by iteratively reweighted least squares, and the error by MacKay's (1992)
iteration for the largest evidence. What a budget has left unmeasured counts as noise in the data,
as in Kaipio and Somersalo's approximation error.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchcbo.host import Array, Mask, Modes
from torchcbo.inverse.gaussian import Gaussian
from torchcbo.inverse.likelihood import Likelihood

# Reweighting ends once it changes the step's gain by less than this, or this share of it.
_SETTLED = 1e-5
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


@dataclass(frozen=True, eq=False)
class Tangent:
    """The Jacobian at `z` of the residuals, in units of the given error.

    Attributes:
        modes, columns: the (K,) entries of z that were measured, and their (K, D) derivatives.
        blurs: (K,) the variance of each column, over that of the model's noise.
        widest: as in `Gaussian`.
        unseen: if a budget has cut the measuring short, (P, D) rows whose outer products sum to
            the covariance of what the columns miss.
    """

    z: Array
    modes: Modes
    columns: Array
    blurs: Array
    widest: Array | None = None
    unseen: Array | None = None

    def renewed(self, modes: Modes, columns: Array, blurs: Array) -> "Tangent":
        """With these columns, in the place of any earlier ones of the same modes."""
        merged, rows = np.unique(np.append(modes, self.modes), return_index=True)
        columns, blurs = np.vstack([columns, self.columns]), np.append(blurs, self.blurs)
        return replace(self, modes=merged, columns=columns[rows], blurs=blurs[rows])

    def whitened(self, rows: Array, weights: Array) -> Array:
        """(..., D) residuals times `weights`, and then in units of all their noise."""
        if self.unseen is None:
            return rows * weights
        # So few probes miss most directions, so their variance counts again, spread over all.
        weights = weights / np.sqrt(1 + np.square(self.unseen * weights).sum(axis=0))
        _, sizes, axes = np.linalg.svd(self.unseen * weights, full_matrices=False)
        rows = rows * weights
        return rows + (rows @ axes.T * (1 / np.sqrt(1 + sizes**2) - 1)) @ axes

    def gaussian(self, weights: Array) -> Gaussian:
        """The posterior of the linear model, whose directions in the data are `whitened` ones."""
        if self.unseen is None and self.widest is None and (weights == weights[0]).all():
            return self._unweighted.reweighted(weights)
        return Gaussian.of(self.modes, self.whitened(self.columns, weights), self.widest)

    @cached_property
    def _unweighted(self) -> Gaussian:
        return Gaussian.of(self.modes, self.columns)

    def change(self, step: Array) -> Array:
        """That of the residuals, (..., D)."""
        return step[..., self.modes] @ self.columns

    def step(self, z: Array, residuals: Array, likelihood: Likelihood) -> "Step":
        """From z, with these residuals, to the least energy of the linear model."""
        move = np.zeros_like(z)
        for _ in range(_MOST_ROUNDS):
            weights = likelihood.weights(residuals + self.change(move))
            gaussian, last = self.gaussian(weights), move
            move = gaussian.step(z, self.whitened(residuals, weights))
            gain = gaussian.gain_of(move)
            if not likelihood.robust or not gaussian.gain_of(move - last) > _SETTLED * (1 + gain):
                break
        return Step(move, gain, residuals + self.change(move), weights, gaussian)

    def fit_error(
        self, z: Array, residuals: Array, likelihood: Likelihood, least: float = 0.0
    ) -> FittedError | None:
        """None if the data can't tell the factor, or if it would be no more than `least`."""
        likelihood = replace(likelihood, factor=_FROM_ABOVE * likelihood.factor)
        left = residuals
        for _ in range(_MOST_ROUNDS):
            weights = likelihood.weights(left)
            gaussian = self.gaussian(weights)
            left = residuals + self.change(gaussian.step(z, self.whitened(residuals, weights)))
            # Of each datum's noise, this share stays in its residual, and the fit takes the rest.
            shares = np.maximum(1 - gaussian.leverages(), 1e-12)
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


@dataclass(frozen=True)
class Step:
    """A (dim,) `move` and its `gain`; and at its end the `residuals`, `weights` and `gaussian`."""

    move: Array
    gain: float
    residuals: Array
    weights: Array
    gaussian: Gaussian


def typical_size(residuals: Array) -> float:
    """The residuals' deviation, from their median size, which outliers don't change."""
    return float(np.median(np.abs(residuals))) / _MEDIAN_SIZE


def stand_out(residuals: Array) -> Mask:
    """Which are outliers beside the others, whatever their error was said to be."""
    return np.abs(residuals) > OUTLIER * typical_size(residuals)
