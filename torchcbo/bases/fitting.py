"""Coefficients from measurements, which may be few, noisy or unevenly spread.

Least squares alone is wild wherever the points leave a mode undetermined. So this is Gaussian
regression, whose smoothness and noise are those that make the measurements most likely.
"""

import math

import torch
from torch import Tensor

# Powers of the default spectrum to try. In one dimension they give splines of degree 1, 3 and 5.
_SMOOTHNESS = (1, 2, 3)
# The noise's variance over the prior's, as powers of ten: from rounding error up to where
# measurements that merely vary quickly would be put down to noise.
_LEAST_NOISE, _MOST_NOISE, _NOISE_LEVELS = -27, -1, 105
# The fit passes through the measurements unless noise explains them this much better.
_EVIDENCE_OF_NOISE = math.log(20)
# A tame fit ignores what the points see with less than this share of even points' weight.
_BARELY_SEEN = 0.01
# No fit may be this much rougher than the tame one: it would swing in the gaps to gain digits.
_MOST_ROUGHNESS = 2.0


def fit(matrix: Tensor, values: Tensor, spectrum: Tensor, mean_squares: Tensor) -> Tensor:
    """Coefficients `(N, M)` of smooth functions through, or near, each row of `values`.

    Args:
        matrix: the modes at the points, `(P, M)`.
        values: `(N, P)`, with NaN for a missing measurement.
        spectrum, mean_squares: each mode's prior variance, and its mean square over the domain.
    """
    known = ~values.isnan()
    if values.isinf().any() or not known.any(dim=1).all():
        raise ValueError(
            "values must be finite, or NaN where a measurement is missing, and hold at least one "
            "measurement."
        )
    # A point where all modes vanish says nothing, and would pass for a measurement without noise.
    sizes = matrix.norm(dim=1)
    known &= sizes > 1e-10 * mean_squares.sum().sqrt().minimum(sizes.max())
    result = values.new_zeros(len(values), len(spectrum))
    for used in known.unique(dim=0) if len(values) else ():
        if used.any():
            rows = (known == used).all(dim=1)
            # So would a measurement that is listed twice.
            table = torch.cat([matrix, values[rows].T], dim=1)[used].unique(dim=0)
            a, y = table[:, : len(spectrum)], table[:, len(spectrum) :].T
            result[rows] = _fit_about_a_level(a, y, spectrum, mean_squares[0].sqrt())
    return result


def _fit_about_a_level(a: Tensor, y: Tensor, spectrum: Tensor, constant: Tensor) -> Tensor:
    """If the first mode is constant it gets no prior, so that kelvins fit as degrees Celsius do."""
    if not torch.allclose(a[:, 0].abs(), constant, atol=0):
        return _regress(a, y, spectrum, len(a))
    rest = a[:, 1:]
    c = _regress(rest - rest.mean(dim=0), y - y.mean(dim=1, keepdim=True), spectrum[1:], len(a) - 1)
    level = (y - c @ rest.T).mean(dim=1, keepdim=True)
    return torch.cat([level / a[:, 0].mean(), c], dim=1)


def _regress(a: Tensor, y: Tensor, spectrum: Tensor, freedom: int) -> Tensor:
    """The best of the candidate fits to each row of `y`, whose entries have `freedom` degrees."""
    if not freedom or not a.any():
        return y.new_zeros(len(y), len(spectrum))
    noises = torch.logspace(
        _LEAST_NOISE, _MOST_NOISE, _NOISE_LEVELS, dtype=a.dtype, device=a.device
    )
    families = [_Ridge(a, spectrum**power, freedom) for power in _SMOOTHNESS]
    tame = _BARELY_SEEN * len(a) * spectrum.min() / spectrum.sum()
    tame_level = int((noises < tame).sum().clamp(max=len(noises) - 1))

    def best(row: Tensor) -> Tensor:
        fits, costs = map(
            torch.stack, zip(*(ridge.fits(row, noises) for ridge in families), strict=True)
        )
        roughness = fits.square() @ (1 / spectrum)
        costs[roughness > _MOST_ROUGHNESS * roughness[0, tame_level]] = math.inf
        costs[:, 0] -= _EVIDENCE_OF_NOISE
        return fits.flatten(0, 1)[costs.argmin()]

    return torch.stack([best(row) for row in y])


class _Ridge:
    """Regression on the columns of `a` under one prior, for many levels of noise at once."""

    def __init__(self, a: Tensor, prior: Tensor, freedom: int) -> None:
        # Scaled so that a measurement's prior variance is 1, on average.
        deviations = (prior / (a.square() @ prior).mean()).sqrt()
        u, s, vh = torch.linalg.svd(a * deviations, full_matrices=False)
        self.u, self.s, self.back = u[:, :freedom], s[:freedom], vh[:freedom] * deviations
        self.freedom = freedom

    def fits(self, y: Tensor, noises: Tensor) -> tuple[Tensor, Tensor]:
        """For each noise, the coefficients and minus the log likelihood at the best amplitude."""
        z, variances = y @ self.u, self.s**2 + noises[:, None]
        squares, logs = (z**2 / variances).sum(dim=1), variances.log().sum(dim=1)
        if spare := self.freedom - len(z):  # directions that only noise can reach
            squares += (y - self.u @ z).square().sum() / noises
            logs += spare * noises.log()
        return (z * self.s / variances) @ self.back, (self.freedom * squares.log() + logs) / 2
