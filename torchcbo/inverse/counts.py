"""Counts with Poisson's law, as least squares in their deviance residuals."""

from dataclasses import dataclass

import numpy as np

from torchcbo.host import Array

# A count may be this far from a whole number, as a share of itself: single precision's rounding.
_ROUNDING = 1e-6
# Newton's steps from a residual back to its expected count. The first guess is within a factor 2.
_NEWTON_STEPS = 8
# Within this of its count's logarithm, an expectation is as good as equal to the count.
_TINY = 1e-6


@dataclass(frozen=True, eq=False)
class Counts:
    """Half a residual's square is the negative log likelihood of its count, less the least.

    >>> Counts(np.array([0.0, 3.0])).residuals(np.array([2.0, 3.0]))
    array([2., 0.])
    """

    observed: Array

    def __post_init__(self) -> None:
        counts = self.observed
        wrong = (counts.real < 0) | (np.abs(counts - counts.real.round()) > _ROUNDING * abs(counts))
        if wrong.any() or np.iscomplexobj(counts):
            raise ValueError(
                "With error='poisson', data must be whole numbers of at least 0, got "
                f"{counts[wrong.argmax()]:g}. Pass the raw counts, and put the exposure and any "
                "background in the model."
            )

    def residuals(self, expected: Array) -> Array:
        """(..., D), which are not finite where a count is impossible or an expectation negative."""
        counts, excess = self.observed, expected - self.observed
        with np.errstate(all="ignore"):
            # log1p keeps the digits of a near fit, and log those of a far one.
            logs = np.where(
                2 * expected > counts, np.log1p(excess / counts), np.log(expected / counts)
            )
            halves = np.where(counts > 0, np.maximum(excess - counts * logs, 0), expected)
            return np.copysign(np.sqrt(2 * halves), excess)

    def expected(self, residuals: Array) -> Array:
        """The inverse of `residuals`."""
        counts = self.observed
        return np.where(counts > 0, counts * np.exp(self._log_ratios(residuals)), residuals**2 / 2)

    def fisher_weights(self, residuals: Array) -> Array:
        """With these, the residuals' slopes are those of the expectations over their roots."""
        logs = self._log_ratios(residuals)
        with np.errstate(all="ignore"):
            weights = residuals / (2 * np.sqrt(self.observed) * np.sinh(logs / 2))
        return np.where(self.observed > 0, np.where(np.abs(logs) > _TINY, weights, 1), np.sqrt(2))

    def as_normal(self, residuals: Array) -> Array:
        """Dunn and Smyth's randomized quantile residuals (1996), which are exactly normal."""
        from scipy.special import ndtri
        from scipy.stats import poisson

        counts, law = self.observed.round(), poisson(self.expected(residuals))
        # A stream that no user's seed gives, and that is the same for every fit to these counts.
        shares = np.random.default_rng(0).spawn(2)[1].random(len(counts))
        fewer = law.cdf(counts - 1) + shares * law.pmf(counts)
        more = law.sf(counts) + (1 - shares) * law.pmf(counts)
        scores = np.where(fewer < more, -ndtri(fewer), ndtri(more))
        return np.where(np.isfinite(scores), scores, residuals)

    def _log_ratios(self, residuals: Array) -> Array:
        """Of the expected to the observed counts: the s with exp(s) - 1 - s = residual^2 / 2n."""
        scaled = residuals / np.sqrt(np.maximum(self.observed, 1))
        halves = scaled**2 / 2
        logs = np.where(scaled > 0, np.log1p(np.abs(scaled) + halves), scaled - halves)
        for _ in range(_NEWTON_STEPS):
            slopes = np.where(np.abs(logs) > _TINY, np.expm1(logs), np.inf)
            logs = logs - (np.expm1(logs) - logs - halves) / slopes
        return logs
