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
from torchcbo.inverse.laplace import Laplace
from torchcbo.optim.adaptive.linear import orthogonal_normals, row_norms

# The most points at which the fine model is evaluated before the probes.
_POINTS = 4
# The corrections end once they promise this gain, which is a seventh of a deviation.
_SETTLED = 0.01
# They have failed if a promise is not below this share of the last.
_CONTRACTION = 0.5
# After so many probes in all, an estimated gap below this is a true one below 0.2, most likely.
_ROUNDS = ((6, 0.05), (15, 0.14))
# After the first round, an estimate so many times above the last bar can't come down to it.
_HOPELESS = 4.0
# A probe's length, as a share of a draw: long beside a solver's rounding, short for curvature.
_LENGTH = 0.1
# The deviation of a typical quantity that the data inform may be off by this share.
_TYPICAL_ERROR = 0.1
# No one direction of a deviation's length may move the two models' residuals this far apart.
_WORST_ERROR = 0.7
# From a gap below this, the fine model's own Jacobians cost less than a search with it.
NEAR = 6.0


@dataclass
class Correction:
    """
    Attributes:
        laplace: the best point so far on the fine model, with the coarse model's Jacobian.
        aim: where the corrections would go next.
        gap: what the fine model can still gain, as far as is known.
        confirmed: whether that is little enough, and the error bars are right.
    """

    laplace: Laplace
    aim: Array
    gap: float = math.inf
    confirmed: bool = False

    @staticmethod
    def of(coarse: Laplace, helper: Forward, fine: Forward, fit_error: bool) -> "Correction":
        """Before any evaluation. `helper` is the model of the `coarse` minimum."""
        laplace = Laplace(fine, coarse.likelihood, coarse.z, fit_error, helper=helper)
        laplace.tangent, laplace.response = coarse.tangent, coarse.response
        return Correction(laplace, coarse.z)

    def run(self, random: np.random.Generator) -> None:
        """Raises `Unfinished` at a limit of the fine model. Any trouble with the helper ends it."""
        laplace, shifted, promise = self.laplace, None, math.inf
        for _ in range(_POINTS):
            residuals = laplace.forward(self.aim[None])[0]
            energy = laplace.likelihood.energies(self.aim, residuals)
            if energy == math.inf or energy > laplace.energy + NEAR:
                return
            laplace.z, laplace.residuals, last = self.aim, residuals, promise
            if (shifted := self._shifted_minimum(random)) is None:
                return
            promise, self.aim = max(laplace.energy - shifted.energy, 0.0), shifted.z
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
        laplace.tangent, laplace.response = shifted.tangent, shifted.response
        return shifted

    def _check(self, shifted: Forward, promise: float, random: np.random.Generator) -> None:
        laplace, dim = self.laplace, len(self.aim)
        normals = orthogonal_normals(random, min(_ROUNDS[-1][0], dim), dim)
        normals *= math.sqrt(dim) / row_norms(normals)[:, None]
        assert laplace.tangent is not None
        directions = laplace.tangent.gaussian(laplace.weights).shrunk(normals)
        points = laplace.z + _LENGTH * directions
        try:
            theirs = shifted(points)
        except Unfinished:
            return
        works = ~np.isnan(theirs[:, 0])
        directions, points, theirs = directions[works], points[works], theirs[works]
        pulls = laplace.likelihood.weights(laplace.residuals) ** 2 * laplace.residuals
        ours = theirs[:0]
        for count, bar in _ROUNDS:
            ours = np.vstack([ours, laplace.forward(points[len(ours) : count])])
            errors = (ours - theirs[: len(ours)]) / _LENGTH  # of the coarse Jacobian
            valid = ~np.isnan(errors[:, 0])
            if 3 * valid.sum() < 2 * min(count, dim):  # too many failed to tell
                continue
            self.gap = promise + float(np.square(errors[valid] @ pulls).mean()) / 2
            probed = directions[: len(ours)][valid]
            self.confirmed = self.gap <= bar and _bars_hold(laplace, probed, errors[valid])
            if self.confirmed or self.gap > _HOPELESS * _ROUNDS[-1][1]:
                return


def _bars_hold(laplace: Laplace, directions: Array, errors: Array) -> bool:
    """Whether the error bars are right, if the Jacobian has (N, D) `errors` in (N, dim) draws."""
    assert laplace.tangent is not None
    gaussian, errors = laplace.tangent.gaussian(laplace.weights), errors * laplace.weights
    responses, informed = gaussian.response(directions), max((1 - gaussian.widths**2).sum(), 1.0)
    # The precision's error has a mean over the informed directions, and a scatter about that.
    mean = (np.square(responses + errors) - np.square(responses)).sum(axis=1).mean() / informed
    first_order = errors @ gaussian.left * (gaussian.gains * gaussian.widths)
    scatter = 2 * math.sqrt(np.square(first_order).sum(axis=1).mean()) / informed
    # The products of two probes' errors estimate the fourth powers of their singular values.
    products = (errors @ errors.T)[np.triu_indices(len(errors), 1)]
    worst = (np.square(products).sum() / max(len(products), 1)) ** 0.25
    return bool(math.hypot(mean / 2, scatter) <= _TYPICAL_ERROR and worst <= _WORST_ERROR)
