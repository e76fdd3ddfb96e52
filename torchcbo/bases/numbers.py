"""The numbers among `Unknowns`: a guess or a distribution, as coefficients without units."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcbo.bases import inputs
from torchcbo.bases.base import Basis
from torchcbo.checks import CPU
from torchcbo.host import Array

# The width of the search about a guess, as a share of its size: that of a plain vector's `init`.
_OF_GUESS = 0.5
# A distribution whose upper half is under 5% wider than its lower half needs no logarithm.
_LEAST_BEND = 0.05
# A pole this near the lower limit, as a share of the lower quantile's distance, is that limit.
_ROUNDING = 1e-9
# The normal score beyond which float64 can't tell a probability from 1.
FARTHEST = 8.0


class Numbers(Basis):
    """Each value is `offset + factor * c`, or `offset + factor * exp(bend * c)` if it is skewed.

    A coefficient of 0 is the guess or the median, and -1 and 1 are about a deviation from it. So a
    log-uniform number is searched by its logarithm, and a finite limit is at a finite coefficient.

    Attributes:
        shape: that of the entry; () for one number.
        distribution: SciPy's, or None for a guess.
        support, limits: `(2, M)`, the least and the largest values, and their coefficients.
        is_normal: whether the distribution makes the coefficients standard normal as they are.
    """

    _linear, _vector = False, True

    def __init__(self, name: str, entry: Any) -> None:
        is_distribution = hasattr(entry, "rvs") or hasattr(entry, "icdf")
        centre = _median(name, entry) if is_distribution else _guess(name, entry)
        super().__init__(centre.size, None)
        self.name, self.shape, centre = name, centre.shape, centre.ravel()
        self.distribution: Any = entry if is_distribution else None
        self.offset, self.bend = centre, np.zeros(self.dim)
        self.factor = np.where(centre == 0, 1.0, _OF_GUESS * np.abs(centre))
        self.support = np.outer([-np.inf, np.inf], np.ones(self.dim))
        self.is_normal = False
        if is_distribution:
            self._follow_distribution()
        self.limits = self.coefficients(self.support)

    def forward(self, coefficients: Any, points: Any = None, derivative: Any = 0) -> Tensor:
        """Values `(..., M)`. A coefficient beyond a limit gives that limit."""
        return self._values(inputs.coefficients(coefficients, self.dim, self._like))

    def on(self, points: Any = None, derivative: Any = 0) -> nn.Module:
        return self

    def project(self, function: Any, points: Any = None) -> Tensor:
        """Coefficients `(..., M)` from values `(..., *shape)`."""
        values = inputs.measurements(function, None, self.shape, self._like).numpy(force=True)
        found = self.coefficients(values)
        possible = (values >= self.support[0]) & (values <= self.support[1]) & np.isfinite(found)
        if not possible.all():
            raise ValueError(
                f"it never takes the value {values[~possible][0]:g}. Give a finite one "
                "inside the range of its distribution."
            )
        return torch.from_numpy(found).to(self._like)

    def values(self, coefficients: Array) -> Array:
        """As `forward`, in float64 on the host."""
        return self._values(torch.from_numpy(coefficients)).numpy()

    def coefficients(self, values: Array) -> Array:
        """The inverse of `values`."""
        scaled = (values - self.offset) / self.factor
        with np.errstate(all="ignore"):
            return np.where(self.bend > 0, np.log(scaled) / self.bend, scaled)

    def from_scores(self, scores: Array) -> Array:
        """Coefficients `(..., M)` that follow the distribution, from standard normal `scores`."""
        return scores if self.is_normal else self.coefficients(self._quantiles(scores))

    def scores(self, coefficients: Array) -> Array:
        """The inverse of `from_scores`."""
        from scipy.special import ndtri

        if self.is_normal:
            return coefficients
        values = self.values(coefficients)
        below, above = self._call("cdf", "cdf", values), self._call("sf", "ccdf", values)
        return np.where(below < above, ndtri(below), -ndtri(above)).clip(-FARTHEST, FARTHEST)

    def extra_repr(self) -> str:
        kind = "a guess" if self.distribution is None else "a distribution"
        return f"{self.name}, {kind}" + (f" of shape {self.shape}" if self.shape else "")

    def _variances(self) -> Tensor:
        return torch.ones(self.dim, dtype=torch.float64, device=CPU)

    def _values(self, c: Tensor) -> Tensor:
        rows = np.vstack([self.offset, self.factor, self.bend, self.support, self.limits])
        offset, factor, bend, lower, upper, first, last = torch.from_numpy(rows).to(c.dtype).to(c)
        values = (offset + factor * torch.where(bend > 0, (bend * c).exp(), c)).clamp(lower, upper)
        return torch.where(c <= first, lower, torch.where(c >= last, upper, values))

    def _follow_distribution(self) -> None:
        """Fit the map to three quantiles, as for Johnson's log-normal curve (1949)."""
        self.support = np.array(
            [np.broadcast_to(end, self.shape).ravel() for end in self.distribution.support()], float
        )
        lower, ones = self.support[0], np.ones(self.dim)
        low, median, high = self._quantiles(np.outer([-1, 0, 1], ones))
        if not ((low < median) & (median < high) & np.isfinite(high - low)).all():
            raise ValueError(f"The distribution of {self.name} has no width in float64. Widen it.")
        with np.errstate(all="ignore"):
            # The logarithm of the distance to the pole spaces the quantiles evenly.
            pole = (low * (high - median) - median * (median - low)) / (low + high - 2 * median)
            pole = np.where(pole < lower - _ROUNDING * (low - lower), pole, lower)
            bend = np.log((high - pole) / (low - pole)) / 2
        bent = (high - median > (1 + _LEAST_BEND) * (median - low)) & (bend > 0)
        self.offset, self.bend = np.where(bent, pole, median), np.where(bent, bend, 0.0)
        self.factor = np.where(bent, median - pole, (high - low) / 2)
        far = np.outer([-5, 5], ones)
        self.is_normal = np.allclose(self.from_scores(far), far, rtol=1e-6)

    def _quantiles(self, scores: Array) -> Array:
        from scipy.special import ndtr

        tails = ndtr(-np.minimum(np.abs(scores), FARTHEST))
        below, above = self._call("ppf", "icdf", tails), self._call("isf", "iccdf", tails)
        return np.where(scores < 0, below, above).clip(*self.support)

    def _call(self, classic: str, recent: str, argument: Array) -> Array:
        """A method of the distribution at `(..., M)`. SciPy's two kinds name them differently."""
        method = getattr(self.distribution, classic, None) or getattr(self.distribution, recent)
        return np.reshape(
            method(argument.reshape(argument.shape[:-1] + self.shape)), argument.shape
        )


def _guess(name: str, entry: Any) -> Array:
    if isinstance(entry, tuple) and len(entry) == 2:
        raise TypeError(
            f"{name}={entry} may be a range or two guesses. Write a range as "
            "scipy.stats.uniform(lower, upper - lower), and guesses as a list."
        )
    try:
        guess = inputs.on_host(name, entry).numpy()
    except TypeError:
        guess = None
    if guess is None or isinstance(entry, bool):
        raise TypeError(
            f"{name} must be a real guess, a continuous distribution of SciPy's, a Field, a basis "
            f"or the result of its on(points); got {type(entry).__name__}."
        )
    if not guess.size or not np.isfinite(guess).all():
        raise ValueError(f"The guess of {name} must be one or more finite numbers, got {guess}.")
    return guess


def _median(name: str, entry: Any) -> Array:
    from scipy import stats

    kinds = {kind.__name__ for kind in type(getattr(entry, "dist", entry)).__mro__}
    if kinds.isdisjoint({"rv_continuous", "ContinuousDistribution", "Mixture"}):
        raise TypeError(
            f"The distribution of {name} must be one of SciPy's for a single continuous variable, "
            "such as scipy.stats.uniform(0, 1). For a discrete one, round inside the model."
        )
    if getattr(stats, str(getattr(entry, "name", "")), None) is entry:
        raise TypeError(f"The distribution of {name} needs its parameters: call it with them.")
    with np.errstate(all="ignore"):
        median = np.array(entry.median(), float)
    if not median.size or not np.isfinite(median).all():
        raise ValueError(
            f"The distribution of {name} has invalid parameters: its median is {median}. In SciPy, "
            "scale is a positive width, and not an upper limit."
        )
    return median
