"""What the data say of the prior: the evidence for other sizes and length scales of each function.

For the linearized model the data are normal, with a covariance that depends on the prior. So any
prior that has the same modes is weighed at no evaluation, as in MacKay's evidence framework (1992).
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchcbo.host import Array
from torchcbo.inverse.laplace import Laplace
from torchcbo.inverse.spectra import Spectrum

# The factors on a function's std that are weighed. All are equally likely beforehand.
_SIZES = np.geomspace(1 / 32, 32, 41)
# The priors that draws are made under.
_MEMBERS = 16
# Functions and the error are fitted in turn, in so many sweeps.
_SWEEPS = 3


@dataclass(frozen=True)
class Weighing:
    """The `logs` of the evidence for each of a spectrum's shapes, at each of the sizes."""

    spectrum: Spectrum
    logs: Array

    @cached_property
    def weights(self) -> Array:
        weights = np.exp(self.logs - self.logs.max()).ravel()
        return weights / weights.sum()

    @property
    def best(self) -> int:
        return int(self.logs.argmax())

    @property
    def log_odds(self) -> float:
        """Of the best prior against the given one, which is in the middle. If that is right, the
        odds pass k about once in k times (Wilks, 1938)."""
        return float(self.logs.max() - self.logs.flat[self.logs.size // 2])

    def ratios(self, choice: int) -> Array:
        """A prior's deviations over the given ones, for the spectrum's entries of z."""
        shape, size = divmod(choice, len(_SIZES))
        return _SIZES[size] * self.spectrum.shapes[shape]

    def factors(self) -> tuple[float, float]:
        """The mean of those on the std, and on the length scale or the decay, in logarithms."""
        weights = self.weights.reshape(self.logs.shape)
        size = weights.sum(axis=0) @ np.log(_SIZES)
        return math.exp(size), math.exp(weights.sum(axis=1) @ np.log(self.spectrum.factors))

    def __str__(self) -> str:
        (size, shape), spectrum = self.factors(), self.spectrum
        found = f"{size:.2g} times the std"
        if spectrum.parameter:
            found += f" and {shape:.2g} times the {spectrum.parameter}"
        return f"{found} that {spectrum.name or 'it'} was given"


@dataclass(frozen=True)
class Evidence:
    """Each function's `Weighing`, with the others and the error at their best, as in `laplace`."""

    laplace: Laplace
    weighings: list[Weighing]

    @staticmethod
    def of(laplace: Laplace, spectra: list[Spectrum]) -> "Evidence":
        ratios, weighings = np.ones(len(laplace.z)), list[Weighing]()
        for _ in range(_SWEEPS if len(spectra) > 1 or laplace.fitted else 1):
            if weighings and laplace.fitted:
                laplace = with_fitted_error(laplace, _under(laplace, ratios)) or laplace
            weighings = []
            for spectrum in spectra:
                weighings.append(weighing := _weighed(laplace, spectrum, ratios))
                ratios[spectrum.entries] = weighing.ratios(weighing.best)
        return Evidence(laplace, weighings)

    @cached_property
    def best(self) -> Laplace:
        """The linear model's minimum under the prior with the most evidence."""
        return self.under_best(self.laplace)

    def under_best(self, laplace: Laplace) -> Laplace:
        """The same for another minimum."""
        return _under(laplace, self._ratios([one.best for one in self.weighings]))

    def members(self) -> list[Laplace]:
        """Its minima under priors that are equally likely, given the data."""
        shares, random = (np.arange(_MEMBERS) + 0.5) / _MEMBERS, np.random.default_rng(0)
        choices = [
            np.searchsorted(one.weights.cumsum(), random.permutation(shares))
            for one in self.weighings
        ]
        return [_under(self.laplace, self._ratios(row)) for row in np.transpose(choices).tolist()]

    def _ratios(self, choices: list[int]) -> Array:
        ratios = np.ones(len(self.laplace.z))
        for one, choice in zip(self.weighings, choices, strict=True):
            ratios[one.spectrum.entries] = one.ratios(choice)
        return ratios


def log_evidence(laplace: Laplace) -> float:
    """Of the linear model, up to a constant that depends on neither the prior nor the factor."""
    step, likelihood = laplace.step(), laplace.likelihood
    energy = float(likelihood.energies(laplace.z + step.move, step.residuals))
    return step.gaussian.log_volume - energy - len(step.residuals) * math.log(likelihood.factor)


def with_fitted_error(laplace: Laplace, judge: Laplace) -> Laplace | None:
    """With the error that suits the linear model of `judge`; None if the data can't tell it."""
    fitted = judge.linear.fit_error(judge.z, judge.residuals, judge.likelihood)
    return None if fitted is None else replace(laplace, likelihood=fitted.likelihood, fitted=fitted)


def _under(laplace: Laplace, ratios: Array) -> Laplace:
    """The linear model's minimum, if the prior's deviations are (dim,) `ratios` times theirs."""
    forward, tangent = copy.copy(laplace.forward), laplace.linear
    forward.prior = copy.copy(forward.prior)
    forward.prior.spread = forward.prior.spread * ratios
    columns = tangent.columns * ratios[tangent.modes, None]
    tangent = replace(tangent, z=tangent.z / ratios, columns=columns)
    step = tangent.step(laplace.z / ratios, laplace.residuals, laplace.likelihood)
    z = laplace.z / ratios + step.move
    return replace(
        laplace, forward=forward, z=z, residuals=step.residuals, tangent=tangent, helper=None
    )


def _weighed(laplace: Laplace, spectrum: Spectrum, ratios: Array) -> Weighing:
    """The evidence for one function's priors, if all other deviations have these `ratios`."""
    gaussian, tangent, likelihood = laplace.gaussian, laplace.linear, laplace.likelihood
    # The data and the columns, in the R directions in which the model can move the data at all.
    pulls = laplace.residuals * likelihood.weights(laplace.residuals) ** 2
    weighted = np.divide(pulls, laplace.weights**2, out=0 * pulls, where=laplace.weights > 0)
    data = tangent.change(likelihood.pull(laplace.z)) - weighted
    data = tangent.whitened(data, laplace.weights) @ gaussian.left
    columns, is_own = gaussian.right.T * gaussian.gains, np.isin(tangent.modes, spectrum.entries)
    # The other unknowns are noise to this one.
    others = columns[~is_own] * ratios[tangent.modes[~is_own], None]
    _, sizes, axes = np.linalg.svd(others, full_matrices=False)
    whitening = np.eye(len(data)) + axes.T * (1 / np.hypot(1, sizes) - 1) @ axes
    data, columns = data @ whitening, columns[is_own] @ whitening

    logs, measured = [], np.isin(spectrum.entries, tangent.modes)
    for shape in spectrum.shapes:
        _, gains, axes = np.linalg.svd(columns * shape[measured, None], full_matrices=False)
        variances, along = 1 + np.square(np.outer(_SIZES, gains)), axes @ data
        unexplained = np.square(data - along @ axes).sum()
        logs.append(-((along**2 / variances + np.log(variances)).sum(axis=1) + unexplained) / 2)
    return Weighing(spectrum, np.array(logs))
