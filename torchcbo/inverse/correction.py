"""A fine model's posterior from a coarse one's: its values correct that model, and probes check it.

The coarse model is shifted to equal the fine one at the present point, and its minimum is the next
point: a defect correction (Stetter, 1978). That leaves the error of the coarse Jacobian. Along a
direction v from the posterior, half the squared slope is on average what a Newton step would gain.
So a few probes tell what is left, and how far off the error bars are, at any number of modes.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np

from torchcbo.host import Array
from torchcbo.inverse.forward import Forward, Unfinished
from torchcbo.inverse.gaussian import Gaussian
from torchcbo.inverse.laplace import Laplace
from torchcbo.optim.adaptive.linear import orthogonal_normals, row_norms

# The most points at which the fine model is evaluated before the probes.
_POINTS = 4
# The corrections end once they promise this gain, which is a seventh of a deviation.
_SETTLED = 0.01
# They have failed if a promise is not below this share of the last.
_CONTRACTION = 0.5
# After so many probes in all, an estimated gap below this is a true one below 0.2, most likely.
_ROUNDS = ((6, 0.05), (13, 0.15), (40, 0.17))
# An estimate that is more than this many of its standard errors above the last bar ends the probes.
_HOPELESS = 3.0
# A probe's length, as a share of a draw: long beside a solver's rounding, short for curvature.
_LENGTH = 0.1
# If less than this share of the probes can be evaluated, they tell nothing.
_LEAST_VALID = 0.6
# The deviation of a coefficient, and that of a typical informed direction, may be this far off.
_DEVIATION_ERROR = 0.08
# At most so many coefficients have their deviations checked by a probe of their own.
_SUSPECTS = 2
# No one direction of a deviation's length may move the two models' residuals this far apart.
_WORST_ERROR = 1.0
# From a gap below this, the fine model's own Jacobians cost less than a search with it.
NEAR = 25.0


@dataclass
class Correction:
    """
    Attributes:
        laplace: the best point so far on the fine model, with the coarse model's Jacobian.
        gap: what the fine model can still gain, as far as is known.
        confirmed: whether that is little enough, and the error bars are right.
    """

    laplace: Laplace
    gap: float = math.inf
    confirmed: bool = False

    @staticmethod
    def of(coarse: Laplace, helper: Forward, fine: Forward, fit_error: bool) -> "Correction":
        """Before any evaluation. `helper` is the model of the `coarse` minimum."""
        laplace = Laplace(fine, coarse.likelihood, coarse.z, fit_error, helper=helper)
        laplace.tangent = coarse.tangent
        return Correction(laplace)

    def run(self, random: np.random.Generator) -> None:
        """Raises `Unfinished` at a limit of the fine model. Any trouble with the helper ends it."""
        laplace, shifted, promise = self.laplace, None, math.inf
        aim = laplace.z
        for _ in range(_POINTS):
            residuals = laplace.forward(aim[None])[0]
            energy = laplace.likelihood.energies(aim, residuals)
            if energy == math.inf or energy > laplace.energy + NEAR:
                return
            laplace.z, laplace.residuals, last = aim, residuals, promise
            if (shifted := self._shifted_minimum(random)) is None:
                return
            promise, aim = max(laplace.energy - shifted.energy, 0.0), shifted.z
            if promise <= _SETTLED or promise > _CONTRACTION * last:
                break
        if shifted is not None and promise < NEAR:
            self._check(shifted.forward, promise, random)

    def _shifted_minimum(self, random: np.random.Generator) -> Laplace | None:
        """That of the helper, shifted to equal the fine model here. It lends its Jacobian."""
        laplace, helper = self.laplace, self.laplace.helper
        assert helper is not None
        shifted = copy.copy(laplace)
        try:
            offset = laplace.residuals - helper(laplace.z[None])[0]
            if np.isnan(offset[0]):
                return None
            shifted.forward = helper.shifted(offset)
            shifted.converge(random)
        except Unfinished:
            return None
        laplace.likelihood, laplace.fitted = shifted.likelihood, shifted.fitted
        laplace.tangent = shifted.tangent
        return shifted

    def _check(self, shifted: Forward, promise: float, random: np.random.Generator) -> None:
        laplace, dim = self.laplace, len(self.laplace.z)
        assert laplace.tangent is not None
        probes = _Probes(laplace, shifted, laplace.tangent.gaussian(laplace.weights))
        normals = orthogonal_normals(random, min(_ROUNDS[-1][0], dim), dim)
        directions = probes.gaussian.shrunk(normals * math.sqrt(dim) / row_norms(normals)[:, None])
        pulls = laplace.likelihood.weights(laplace.residuals) ** 2 * laplace.residuals
        errors = np.empty((0, len(pulls)))
        for count, bar in _ROUNDS:
            errors = np.vstack([errors, probes.errors(directions[len(errors) : count])])
            valid = ~np.isnan(errors[:, 0])
            if valid.mean() < _LEAST_VALID:
                continue
            self.gap = promise + float(np.square(errors[valid] @ pulls).mean()) / 2
            if self.gap <= bar:
                self.confirmed = probes.bars_hold(directions[: len(errors)][valid], errors[valid])
            hope = _ROUNDS[-1][1] * (1 + _HOPELESS * math.sqrt(2 / count))
            if not bar < self.gap < hope:
                return


@dataclass(frozen=True)
class _Probes:
    """They compare the fine model of `laplace` with the `shifted` one, which gave `gaussian`."""

    laplace: Laplace
    shifted: Forward
    gaussian: Gaussian

    def errors(self, directions: Array) -> Array:
        """The (N, D) errors of the coarse Jacobian along (N, dim); NaN where a model fails."""
        points = self.laplace.z + _LENGTH * directions
        try:
            theirs = self.shifted(points)
        except Unfinished:
            return np.full((len(points), len(self.laplace.residuals)), math.nan)
        works = ~np.isnan(theirs[:, 0])
        theirs[works] = (self.laplace.forward(points[works]) - theirs[works]) / _LENGTH
        return theirs

    def bars_hold(self, draws: Array, errors: Array) -> bool:
        """Whether the error bars are right, if the Jacobian has (N, D) `errors` along `draws`."""
        gaussian, errors = self.gaussian, errors * self.laplace.weights
        informed = max(float((1 - gaussian.widths**2).sum()), 1.0)
        typical = _added_precision(gaussian.response(draws), errors).mean() / (2 * informed)
        # The products of two probes' errors estimate the fourth powers of their singular values.
        products = (errors @ errors.T)[np.triu_indices(len(errors), 1)]
        worst = (np.square(products).sum() / max(len(products), 1)) ** 0.25
        if not (abs(typical) <= _DEVIATION_ERROR and worst <= _WORST_ERROR):
            return False
        return self._coefficients_hold(errors)

    def _coefficients_hold(self, errors: Array) -> bool:
        """The probes bound the error of each one's deviation. The most suspect are measured."""
        gaussian, stretch = self.gaussian.unstretched, self.gaussian.stretch
        responses = (gaussian.gains * gaussian.widths**2)[:, None] * gaussian.right
        deviations = np.sqrt(np.maximum(gaussian.variances(), 1e-16))
        bounds = np.sqrt(np.square(errors @ gaussian.left @ responses).mean(axis=0)) / deviations
        suspects = np.argsort(-bounds)[: min(_SUSPECTS, int((bounds > _DEVIATION_ERROR).sum()))]
        # The way that the posterior's mean moves, if a coefficient is a deviation off.
        units = np.equal.outer(gaussian.modes[suspects], np.arange(len(self.laplace.z))) * 1.0
        directions = gaussian.shrunk(gaussian.shrunk(units)) / deviations[suspects, None]
        errors = self.errors(directions * stretch) * self.laplace.weights
        changes = _added_precision(gaussian.response(directions), errors) / 2
        return bool((np.abs(changes) <= _DEVIATION_ERROR).all())


def _added_precision(responses: Array, errors: Array) -> Array:
    """(N,) along directions with these (N, D) `responses`, once their `errors` are added."""
    return (np.square(responses + errors) - np.square(responses)).sum(axis=1)
